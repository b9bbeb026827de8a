"""The text of a VNN-LIB file as terms, with `let` and `define-fun` written out."""

import re
from collections.abc import Iterator
from typing import Any

from incbab_check import BadFile, require

Term = Any  # a word, or a list of terms
_Sized = tuple[Term, int]  # with the number of terms within it

NUMBER = re.compile(r"[+-]?([0-9]++\.?[0-9]*+|\.[0-9]++)([eE][+-]?[0-9]++)?")
_RESERVED = re.compile(r"true|false|not|and|or|let|distinct|=>|[<>=]=?|!=|[-+*/]|")
_SORTS = ("Real", "Int", "Bool", "real")
# A string, a quoted symbol and a comment hide whatever they hold, one another's marks included.
_QUOTED = r'"[^"]*+"|\|[^|]*+\|'
_COMMENT = re.compile(rf"({_QUOTED})|;[^\r\n]*+")
_INDICES = r'\[[^\[\]()"|]{0,200}+\]'
_WORD = re.compile(rf'[()]|[^\s()\["|]++(?:{_INDICES})?|{_INDICES}|{_QUOTED}|\S')
_MOST_NESTING = 200
_MOST_LISTS = 10_000_000
_MOST_WORDS = 50_000_000
_PIECE = 1 << 20
_FREE_STEPS = 1_000_000
_STEPS_PER_WORD = 20


def shown(term: Term) -> str:
    return ascii(term[:40]) if isinstance(term, str) else "a list"


class Steps:
    """Keeps the work of reading in proportion to the file's length."""

    def __init__(self) -> None:
        self.left = _FREE_STEPS

    def take(self, count: int) -> None:
        self.left -= count
        if self.left < 0:
            limit = f"{_FREE_STEPS:,} steps and {_STEPS_PER_WORD} for each word"
            raise BadFile(f"written out, it passes the limit of {limit}")


def _line_of(text: str, offset: int) -> str:
    before = max(text.count(end, 0, offset) for end in "\r\n")
    return f"line {before + 1}"


def _check_length(text: str) -> None:
    if text.count("(") > _MOST_LISTS:
        raise BadFile(f"it passes the limit of {_MOST_LISTS:,} brackets")
    count = sum(map(text.count, '"|')) // 2 + text.count("[")
    for start in range(0, len(text) if len(text) > _MOST_WORDS else 0, _PIECE):
        if (count := count + len(text[start : start + _PIECE].split())) > _MOST_WORDS:
            raise BadFile(f"it passes the limit of {_MOST_WORDS:,} words")


def commands(text: str, steps: Steps) -> Iterator[list[Term]]:
    text = _COMMENT.sub(r"\1", text)
    _check_length(text)
    stack: list[list[Term]] = []
    shared: dict[str, str] = {}  # long files repeat their words
    start = counted = 0
    for count, match in enumerate(_WORD.finditer(text)):
        word = match[0]
        if word == "(":
            start = start if stack else match.start()
            stack.append([])
            if len(stack) > _MOST_NESTING:
                raise BadFile(f"nesting passes the limit of {_MOST_NESTING}")
        elif word in ('"', "|"):
            raise BadFile(f"{_line_of(text, match.start())}: this {word} is never closed")
        elif not stack:
            raise BadFile(f"{_line_of(text, match.start())}: expected '(' but found {shown(word)}")
        elif word != ")":
            stack[-1].append(shared.setdefault(word, word))
        elif len(stack) > 1:
            stack[-2].append(stack.pop())
        else:
            steps.left += _STEPS_PER_WORD * (count - counted)
            counted = count
            yield stack.pop()
    if stack:
        raise BadFile(f"{_line_of(text, start)}: this '(' is never closed; is the file truncated?")


def new_name(word: Term) -> str:
    """For what a file declares or binds. `|a|` is the same name as `a`."""
    name = word.strip("|") if isinstance(word, str) else ""
    if _RESERVED.fullmatch(name) or NUMBER.fullmatch(name) or '"' in name or "[" in name:
        raise BadFile(f"{shown(word)} cannot be a name")
    return name


def _pairs(terms: Term) -> dict[str, Term]:
    if isinstance(terms, str) or any(isinstance(t, str) or len(t) != 2 for t in terms):
        raise BadFile("expected a list of pairs, each with a name first")
    pairs = {new_name(name): term for name, term in terms}
    if len(pairs) < len(terms):
        raise BadFile("one name is bound twice")
    return pairs


class Macros:
    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self.functions: dict[str, tuple[list[str], Term]] = {}

    def define(self, operands: list[Term]) -> None:
        if len(operands) != 4 or new_name(operands[0]) in self.functions:
            raise BadFile("expected (define-fun new-name (parameters) sort body)")
        name, parameters, result, body = operands
        sorts = _pairs(parameters)
        for sort in (*sorts.values(), result):
            require(sort in _SORTS, f"the sort {shown(sort)}")
        self.functions[new_name(name)] = list(sorts), body

    def expanded(self, term: Term) -> Term:
        term, size = self._expand(term, {})
        self._steps.take(size)  # its parts are shared, but each use will be read
        return term

    def _expand(self, term: Term, scope: dict[str, _Sized]) -> _Sized:
        self._steps.take(1)
        if isinstance(term, str):
            name = term.strip("|")
            if name in scope:
                return scope[name]
            return self._call(name, []) if name in self.functions else (term, 1)
        if not term or not isinstance(head := term[0], str):
            raise BadFile("a list must start with an operator")
        if head == "let":
            if len(term) != 3:
                raise BadFile("expected (let (pairs) body)")
            self._steps.take(2 + len(scope) // 32)
            own = {name: self._expand(value, scope) for name, value in _pairs(term[1]).items()}
            return self._expand(term[2], scope | own)
        if (name := head.strip("|")) in scope:
            raise BadFile(f"{shown(head)} is no function here")
        operands = [self._expand(part, scope) for part in term[1:]]
        if name in self.functions:
            return self._call(name, operands)
        return [head, *(part for part, _ in operands)], 1 + sum(size for _, size in operands)

    def _call(self, name: str, operands: list[_Sized]) -> _Sized:
        parameters, body = self.functions[name]
        if len(parameters) != len(operands):
            raise BadFile(f"{shown(name)} takes {len(parameters)} operands")
        return self._expand(body, dict(zip(parameters, operands, strict=True)))
