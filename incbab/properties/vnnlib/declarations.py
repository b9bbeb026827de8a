"""The variables of a VNN-LIB file, in version 1.0 or 2.0."""

import re
from collections.abc import Iterable, Iterator
from functools import cached_property

from incbab.errors import InputError
from incbab.properties.query import DeclaredNetwork, Variable, View
from incbab.properties.vnnlib.syntax import Node, SyntaxProblem, shown

INPUT, OUTPUT = 0, 1
ELEMENT_TYPES = ("real", "float16", "float32", "float64")
MAX_SIZE = 1 << 24
MAX_PRODUCTS = 10_000
_LAYOUT = re.compile(
    r"(equal-to |isomorphic-to )?(declare-input )+(declare-hidden )*(declare-output )+"
)
_INTEGER = re.compile(r"u?int(8|16|32|64)")  # an output may be a count or a label
_SCALAR = re.compile(r"([XY])_(0|[1-9][0-9]{0,8})")
_INDEXED = re.compile(r"([^\[]*)(?:\[([0-9,\s]{0,200})\])?")


def _split(text: Node | str) -> tuple[str, tuple[int, ...]] | None:
    """A name and its indices, as in `X[0,1]`; either may be empty."""
    match = _INDEXED.fullmatch(text) if isinstance(text, str) else None
    if match is None:
        return None
    return match[1], tuple(map(int, (match[2] or "").replace(",", " ").split()))


def equalities(terms: Iterable[Node | str]) -> Iterator[tuple[str, str]]:
    """The pairs of words that these commands assert to be equal, whatever else holds."""
    for term in terms:
        if isinstance(term, str) or not term:
            continue
        if term[0] in ("assert", "and"):
            yield from equalities(term[1:])
        elif term[0] in ("=", "==") and len(term) == 3 and all(isinstance(t, str) for t in term):
            yield str(term[1]), str(term[2])


class Declarations:
    """Maps a variable's text to its side (`INPUT` or `OUTPUT`) and flat index."""

    def __init__(self) -> None:
        self.known: dict[str, tuple[int, int]] = {}
        self.networks: list[DeclaredNetwork] = []
        self.variables: tuple[Variable, ...] = ()
        self.equal: list[tuple[str, str]] = []  # inputs among these pairs become one
        self._products: dict[tuple[tuple[int, int], ...], int] = {}

    def declare_scalar(self, command: Node) -> None:
        sort = ["Real"] if command[0] == "declare-const" else [[], "Real"]
        name = command[1] if command[2:] == sort else None
        match = _SCALAR.fullmatch(name) if isinstance(name, str) else None
        if match is None or self.variables:
            raise SyntaxProblem(command, "expected (declare-const X_i Real), or the same with Y_j")
        self.known[match[0]] = (INPUT if match[1] == "X" else OUTPUT, int(match[2]))

    def declare_network(self, command: Node) -> None:
        if self.known or "ties" in vars(self):
            raise SyntaxProblem(command, "networks come before assertions, and need no other names")
        parts = [part for part in command[2:] if isinstance(part, Node) and part]
        heads = "".join(f"{part[0]} " for part in parts)
        name = command[1] if len(parts) == len(command) - 2 else None
        if not (isinstance(name, str) and _LAYOUT.fullmatch(heads)):
            problem = "a network takes a name, its declare-inputs and then its declare-outputs"
            raise SyntaxProblem(command, problem)
        files = {network.name: network.equal_to for network in self.networks}
        file = name
        if parts[0][0] != "declare-input":
            relation, *other = parts.pop(0)
            if len(other) != 1 or not isinstance(other[0], str) or other[0] not in files:
                raise SyntaxProblem(command, f"{relation} must name an earlier network")
            file = files[other[0]] if relation == "equal-to" else name
        self.networks.append(DeclaredNetwork(name, file, tuple(map(_variable, parts))))
        self.variables += self.networks[-1].variables
        if name in files or len({v.name for v in self.variables}) < len(self.variables):
            raise SyntaxProblem(command, "two networks, or two tensors, have the same name")

    def find(self, text: str) -> tuple[int, int] | None:
        if text not in self.known and (found := self._place(text)):
            self.known[text] = (
                (INPUT, self.ties.get(found[1], found[1])) if found[0] == INPUT else found
            )
        return self.known.get(text)

    def _place(self, text: str) -> tuple[int, int] | None:
        name, indices = (self.variables and _split(text)) or ("", ())
        starts = [0, 0]
        for variable in self.variables:
            side = OUTPUT if variable.is_output else INPUT
            if name == variable.name and len(indices) == len(variable.shape):
                flat = 0
                for index, size in zip(indices, variable.shape, strict=True):
                    if index >= size:
                        return None
                    flat = flat * size + index
                return side, starts[side] + flat
            starts[side] += variable.size
        return None

    @cached_property
    def ties(self) -> dict[int, int]:
        """The inputs that equal an earlier one, and that one. No attack would meet them as rows."""
        parent: dict[int, int] = {}

        def first(index: int) -> int:
            while index in parent:
                index = parent[index]
            return index

        for pair in self.equal:
            places = [place for text in pair if (place := self._place(text)) and place[0] == INPUT]
            if len(own := {first(index) for _, index in places}) == 2:
                parent[max(own)] = min(own)
        return {index: first(index) for index in parent}

    def product(self, one: tuple[int, int], other: tuple[int, int], where: Node) -> tuple[int, int]:
        """A further output that stands for the product of two variables."""
        if not self.variables:
            problem = "a product of variables is non-linear, which only VNN-LIB 2.0 allows"
            raise SyntaxProblem(where, problem)
        if len(self._products) >= MAX_PRODUCTS:
            raise SyntaxProblem(where, f"this passes the limit of {MAX_PRODUCTS:,} products")
        return OUTPUT, self._products.setdefault(tuple(sorted((one, other))), self.size(OUTPUT))

    def view(self) -> View | None:
        if (
            len(self.networks) < 2
            and not self._products
            and not any(v.node for v in self.variables)
        ):
            return None
        ties = tuple(self.ties.get(index, index) for index in range(self.size(INPUT)))
        return View(tuple(self.networks), ties, tuple(self._products))

    def size(self, side: int) -> int:
        if self.variables:
            declared = sum(v.size for v in self.variables if v.is_output == side)
            return declared + (len(self._products) if side == OUTPUT else 0)
        indices = {index for kind, index in self.known.values() if kind == side}
        if side == OUTPUT:  # those that the property does not use need not be declared
            return max(indices, default=-1) + 1
        missing = next(index for index in range(len(indices) + 1) if index not in indices)
        if missing < len(indices) or not indices:
            raise InputError(f"X_{missing} is not declared")
        return len(indices)


def _variable(declaration: Node) -> Variable:
    words = [word for word in declaration[1:] if isinstance(word, str)]
    whole, is_output = len(words) == len(declaration) - 1, declaration[0] != "declare-input"
    node = words.pop() if declaration[0] == "declare-hidden" and words else '""'
    typed = _split("".join(words[1:])) if whole and len(words) > 1 else None
    if typed is None or not re.fullmatch(r'"[^"]*"', node):
        problem = "expected a name, an element type and a shape; if hidden, then its node in quotes"
        raise SyntaxProblem(declaration, problem)
    if typed[0] not in ELEMENT_TYPES and not (is_output and _INTEGER.fullmatch(typed[0])):
        raise SyntaxProblem(declaration, f"the element type {shown(typed[0])} is not supported")
    variable = Variable(words[0], *typed, is_output, node[1:-1])
    if not 0 < variable.size <= MAX_SIZE:
        raise SyntaxProblem(declaration, f"a tensor must have 1 to {MAX_SIZE:,} elements")
    return variable
