"""S-expressions, with errors that give the line and the column.

A string, a quoted symbol and a comment hide whatever they hold, one another's marks included.
"""

import re
from collections.abc import Iterator

from incbab.base.errors import InputError
from incbab.properties.vnnlib.effort import Effort

MAX_NESTING = 200
MAX_LISTS = 10_000_000
MAX_TOKENS = 50_000_000
NUMBER = re.compile(r"[+-]?([0-9]++\.?[0-9]*+|\.[0-9]++)([eE][+-]?[0-9]++)?")
_RESERVED = re.compile(r"true|false|not|and|or|let|distinct|=>|[<>=]=?|!=|[-+*/]|")
_COMMENT = re.compile(r";[^\n]*")
_QUOTED = re.compile(r'"[^"]*+"|\|[^|]*+\|')
_QUOTED_OR_COMMENT = re.compile(rf"{_QUOTED.pattern}|{_COMMENT.pattern}")
_INDICES = r'\[[^\[\]()"|]{0,200}+\]'
_TOKEN = re.compile(rf'[()]|[^\s()\["|]++(?:{_INDICES})?|{_INDICES}|{_QUOTED.pattern}|\S')
_BETWEEN_TOKENS = re.compile(r"[()]|\s(?![^\[\]()]{0,200}+\])")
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
        return InputError(f"{_place(text, offset)}: {self}")


def _place(text: str, offset: int) -> str:
    line = text.count("\n", 0, offset) + 1
    column = offset - text.rfind("\n", 0, offset)
    return f"line {line}, column {column}"


def _length(term: Node | str) -> int:
    return 1 if isinstance(term, str) else 2 + sum(map(_length, term))


def shown(term: Node | str) -> str:
    """A short, printable form of a term, for messages."""
    return ascii(term[:40]) if isinstance(term, str) else "a list"


def new_name(word: Node | str, where: Node) -> str:
    """For what a file declares or binds. `|a|` is the same name as `a`."""
    name = word.strip("|") if isinstance(word, str) else ""
    # U+FFFD stands for any byte that could not be read, so two such names might differ.
    if _RESERVED.fullmatch(name) or NUMBER.fullmatch(name) or not set(name).isdisjoint('"[\ufffd'):
        raise SyntaxProblem(where, f"{shown(word)} cannot be a name")
    return name


def without_comments(text: str) -> str:
    """Comments end their lines, so no token moves."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if '"' not in text and "|" not in text:
        return _COMMENT.sub("", text)
    # No quote is open beyond the line of the last mark, and most files have theirs at the top.
    end = text.find("\n", max(text.rfind('"'), text.rfind("|"))) % (len(text) + 1)
    head = _QUOTED_OR_COMMENT.sub(lambda match: "" if match[0][0] == ";" else match[0], text[:end])
    return head + _COMMENT.sub("", text[end:])


def _plain_pieces(text: str, start: int, stop: int) -> Iterator[list[str]]:
    """Of a stretch without strings or quoted symbols."""
    while start < stop:
        cut = _BETWEEN_TOKENS.search(text, start + _PIECE, stop)
        end = cut.start() if cut else stop
        piece = text[start:end]
        for mark in '"|':
            if mark in piece:
                where = _place(text, start + piece.index(mark))
                raise InputError(f"{where}: this {mark} is never closed")
        if "[" in piece:
            yield _TOKEN.findall(piece)
        else:
            yield piece.replace("(", " ( ").replace(")", " ) ").split()
        start = end


def _pieces(text: str, start: int) -> Iterator[list[str]]:
    last_mark = max(text.rfind('"'), text.rfind("|"))
    for quoted in _QUOTED.finditer(text, start, last_mark + 1):
        yield from _plain_pieces(text, start, quoted.start())
        yield [quoted[0]]
        start = quoted.end()
    yield from _plain_pieces(text, start, len(text))


def _check_length(text: str, start: int, effort: Effort) -> None:
    """Before anything is kept."""
    if len(text) > MAX_LISTS and text.count("(", start) > MAX_LISTS:
        raise InputError(f"the file passes the limit of {MAX_LISTS:,} brackets")
    count = 0
    for tokens in _pieces(text, start) if len(text) - start > MAX_TOKENS else ():
        effort.deadline.check()
        if (count := count + len(tokens)) > MAX_TOKENS:
            raise InputError(f"the file passes the limit of {MAX_TOKENS:,} words")


def commands(text: str, start: int, tokens_before: int, effort: Effort) -> Iterator[Node]:
    """The top-level lists from `start` on, of a text without comments, one at a time."""
    _check_length(text, start, effort)
    stack: list[Node] = []
    position = tokens_before - 1
    for tokens in _pieces(text, start):
        effort.allow_for(len(tokens))
        shared: dict[str, str] = {}  # long files repeat their words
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
                stack[-1].append(shared.setdefault(token, token))
            elif len(stack) > 1:
                finished = stack.pop()
                stack[-1].append(finished)
            else:
                yield stack.pop()
    if stack:
        raise SyntaxProblem(stack[0], "this '(' is never closed; is the file truncated?")
