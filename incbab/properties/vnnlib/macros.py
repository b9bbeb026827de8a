"""`define-fun` and `let`, written out before a formula is read."""

from collections.abc import Mapping
from typing import NamedTuple

from incbab.properties.vnnlib.effort import Effort
from incbab.properties.vnnlib.syntax import MAX_NESTING, Node, SyntaxProblem, new_name, shown

_SORTS = ("Real", "Int", "Bool", "real")


class _Expanded(NamedTuple):
    term: Node | str
    size: int = 1
    depth: int = 0


def _pairs(bindings: Node | str, where: Node) -> dict[str, Node | str]:
    pairs = {new_name(b[0], where): b[1] for b in bindings if isinstance(b, Node) and len(b) == 2}
    if isinstance(bindings, str) or len(pairs) < len(bindings):
        raise SyntaxProblem(where, "expected a list of pairs, each with a name of its own first")
    return pairs


class Macros:
    def __init__(self, effort: Effort) -> None:
        self._effort = effort
        self.functions: dict[str, tuple[list[str], Node | str]] = {}

    def define(self, command: Node) -> None:
        if len(command) != 5 or (name := new_name(command[1], command)) in self.functions:
            raise SyntaxProblem(command, "expected (define-fun new-name (parameters) sort body)")
        parameters = _pairs(command[2], command)
        for sort in (*parameters.values(), command[3]):
            if sort not in _SORTS:
                raise SyntaxProblem(command, f"the sort {shown(sort)} is not supported")
        self.functions[name] = (list(parameters), command[4])

    def expand(self, term: Node | str, where: Node) -> Node | str:
        expanded = self._expand(term, {}, where, 0)
        self._effort.take(expanded.size)  # its parts are shared, but each use will be read
        return expanded.term

    def _expand(
        self, term: Node | str, scope: Mapping[str, _Expanded], where: Node, depth: int
    ) -> _Expanded:
        self._effort.take(1)
        if depth > MAX_NESTING:
            raise SyntaxProblem(where, f"nesting passes the limit of {MAX_NESTING}")
        if isinstance(term, str):
            name = term.strip("|")
            if name in self.functions and name not in scope:
                return self._call(name, [], where, depth)
            return scope.get(name) or _Expanded(term)
        if not term or not isinstance(head := term[0], str):
            raise SyntaxProblem(term, "a list must start with an operator")
        if head == "let":
            return self._let(term, scope, depth)
        if (name := head.strip("|")) in scope:
            raise SyntaxProblem(term, f"{shown(head)} is no function here")
        parts = [self._expand(part, scope, term, depth + 1) for part in term[1:]]
        if name in self.functions:
            return self._call(name, parts, term, depth)
        result = Node([head, *(part.term for part in parts)])
        result.position = term.position
        height = 1 + max((part.depth for part in parts), default=0)
        if height > MAX_NESTING:
            raise SyntaxProblem(term, f"written out, nesting passes the limit of {MAX_NESTING}")
        return _Expanded(result, 1 + sum(part.size for part in parts), height)

    def _let(self, term: Node, scope: Mapping[str, _Expanded], depth: int) -> _Expanded:
        if len(term) != 3:
            raise SyntaxProblem(term, "expected (let (pairs) body)")
        self._effort.take(2 + len(scope) // 32)
        pairs = _pairs(term[1], term).items()
        own = {name: self._expand(value, scope, term, depth + 1) for name, value in pairs}
        return self._expand(term[2], {**scope, **own}, term, depth + 1)

    def _call(self, name: str, arguments: list[_Expanded], where: Node, depth: int) -> _Expanded:
        parameters, body = self.functions[name]
        if len(parameters) != len(arguments):
            raise SyntaxProblem(where, f"{shown(name)} takes {len(parameters)} operands")
        return self._expand(body, dict(zip(parameters, arguments, strict=True)), where, depth + 1)
