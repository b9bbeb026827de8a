"""S-expressions, with errors that give the line and the column."""

import re
from collections.abc import Iterator

from incbab.clock import Deadline
from incbab.errors import InputError

MAX_NESTING = 200
_COMMENT = re.compile(r";[^\n]*")
_TOKEN = re.compile(r"[()]|[^\s()\[]++(?:\[[^\[\]()]*+\])?|\[[^\[\]()]*+\]|\[")
_PIECE = 1 << 18  # characters tokenised between looks at the clock


class Node(list["Node | str"]):
    """A parenthesised list. `position` counts the tokens before it."""

    __slots__ = ("position",)
    position: int


class SyntaxProblem(Exception):
    """A mistake at a token, found without the text at hand."""

    def __init__(self, where: Node | int, message: str, atom: str | None = None) -> None:
        super().__init__(message)
        self.position = where if isinstance(where, int) else where.position
        if isinstance(where, Node) and atom is not None and atom in where:
            self.position += 1 + sum(map(_length, where[: where.index(atom)]))

    def located(self, text: str) -> InputError:
        matches = (m for n, m in enumerate(_TOKEN.finditer(text)) if n == self.position)
        offset = next((match.start() for match in matches), len(text))
        line, column = text.count("\n", 0, offset) + 1, offset - text.rfind("\n", 0, offset)
        return InputError(f"line {line}, column {column}: {self}")


def _length(term: Node | str) -> int:
    return 1 if isinstance(term, str) else 2 + sum(map(_length, term))


def shown(term: Node | str) -> str:
    """A short, printable form of a term, for messages."""
    return ascii(term[:40]) if isinstance(term, str) else "a list"


def _pieces(text: str, deadline: Deadline) -> Iterator[list[str]]:
    start = 0
    while start < len(text):
        deadline.check()
        ends = (text.find(mark, start + _PIECE) for mark in "()")
        end = min((end for end in ends if end >= 0), default=len(text))
        piece, start = text[start:end], end
        if "[" in piece:
            yield _TOKEN.findall(piece)
        else:
            yield piece.replace("(", " ( ").replace(")", " ) ").split()


def without_comments(text: str) -> str:
    """Comments end their lines, so no token moves."""
    return _COMMENT.sub("", text)


def commands(text: str, deadline: Deadline, tokens_before: int) -> Iterator[Node]:
    """The top-level lists of a text without comments, one at a time."""
    stack: list[Node] = []
    position = tokens_before - 1
    for tokens in _pieces(text, deadline):
        for token in tokens:
            position += 1
            if token == "(":
                if len(stack) == MAX_NESTING:
                    raise SyntaxProblem(position, f"nesting passes the limit of {MAX_NESTING}")
                stack.append(Node())
                stack[-1].position = position
            elif not stack:
                raise SyntaxProblem(position, f"expected '(' but found {shown(token)}")
            elif token != ")":
                stack[-1].append(token)
            elif len(stack) > 1:
                finished = stack.pop()
                stack[-1].append(finished)
            else:
                yield stack.pop()
    if stack:
        raise SyntaxProblem(stack[0], "this '(' is never closed; is the file truncated?")
