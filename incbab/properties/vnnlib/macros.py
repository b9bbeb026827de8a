"""`define-fun` and `let`, written out before a formula is read."""

from collections.abc import Mapping
from typing import NamedTuple

from incbab.clock import Deadline
from incbab.properties.vnnlib.syntax import MAX_NESTING, Node, SyntaxProblem

MAX_TERMS = 2_000_000  # of one assertion, written out


class _Expanded(NamedTuple):
    term: Node | str
    size: int = 1
    depth: int = 0


def _pairs(bindings: Node | str, where: Node) -> dict[str, Node | str]:
    pairs = {
        b[0]: b[1]
        for b in bindings
        if isinstance(b, Node) and len(b) == 2 and isinstance(b[0], str)
    }
    if isinstance(bindings, str) or len(pairs) < len(bindings):
        raise SyntaxProblem(where, "expected a list of pairs, each with a name of its own first")
    return pairs


class Macros:
    def __init__(self, deadline: Deadline) -> None:
        self._deadline, self._functions = deadline, dict[str, tuple[list[str], Node | str]]()

    def define(self, command: Node) -> None:
        if len(command) != 5 or not isinstance(name := command[1], str) or name in self._functions:
            raise SyntaxProblem(command, "expected (define-fun new-name (parameters) sort body)")
        self._functions[name] = (list(_pairs(command[2], command)), command[4])

    def expand(self, term: Node | str, where: Node) -> Node | str:
        return self._expand(term, {}, where, 0).term

    def _expand(
        self, term: Node | str, scope: Mapping[str, _Expanded], where: Node, depth: int
    ) -> _Expanded:
        if depth > MAX_NESTING:
            raise SyntaxProblem(where, f"nesting passes the limit of {MAX_NESTING}")
        if isinstance(term, str):
            if term in self._functions and term not in scope:
                return self._call(term, [], where, depth)
            return scope.get(term) or _Expanded(term)
        self._deadline.check()
        if term[:1] == ["let"] and len(term) == 3:
            own = {
                n: self._expand(t, scope, term, depth + 1) for n, t in _pairs(term[1], term).items()
            }
            return self._expand(term[2], {**scope, **own}, term, depth + 1)
        parts, result = [self._expand(part, scope, term, depth + 1) for part in term[1:]], Node()
        if term and isinstance(term[0], str) and term[0] in self._functions:
            return self._call(term[0], parts, term, depth)
        result[:], result.position = [*term[:1], *(part.term for part in parts)], term.position
        size, height = (
            1 + sum(part.size for part in parts),
            1 + max((p.depth for p in parts), default=0),
        )
        if size > MAX_TERMS or height > MAX_NESTING:
            limits = f"{MAX_TERMS:,} terms or a nesting of {MAX_NESTING}"
            raise SyntaxProblem(term, f"written out, this passes the limit of {limits}")
        return _Expanded(result, size, height)

    def _call(self, name: str, arguments: list[_Expanded], where: Node, depth: int) -> _Expanded:
        parameters, body = self._functions[name]
        if len(parameters) != len(arguments):
            raise SyntaxProblem(where, f"'{name}' takes {len(parameters)} operands")
        return self._expand(body, dict(zip(parameters, arguments, strict=True)), where, depth + 1)
