"""The variables of a VNN-LIB file, in version 1.0 or 2.0."""

import re
from collections.abc import Iterable, Iterator

from incbab.base.errors import InputError
from incbab.properties.query import DeclaredNetwork, Variable, View
from incbab.properties.vnnlib.syntax import Node, SyntaxProblem, new_name, shown

INPUT = 0
OUTPUT = 1
ELEMENT_TYPES = ("real", "float16", "float32", "float64")
MAX_SIZE = 1 << 24
MAX_PRODUCTS = 10_000
MAX_TENSORS = 10_000
_LAYOUT = re.compile(
    r"(equal-to |isomorphic-to )?(declare-input )+(declare-hidden )*(declare-output )+"
)
_INTEGER = re.compile(r"u?int(8|16|32|64)")  # an output may be a count or a label
_SCALAR = re.compile(r"([XY])_(0|[1-9][0-9]{0,8})")
_INDEXED = re.compile(r"([^\[]*+)(?:\[\s*+((?:[0-9]++\s*+,\s*+)*+[0-9]++)?+\s*+\])?")


def _split(text: Node | str) -> tuple[str, tuple[int, ...]] | None:
    """A name and its indices, as in `X[0,1]`; either may be empty."""
    match = _INDEXED.fullmatch(text) if isinstance(text, str) else None
    if match is None:
        return None
    return match[1], tuple(map(int, match[2].split(","))) if match[2] else ()


def _equalities(terms: Iterable[Node | str]) -> Iterator[tuple[str, str]]:
    """The pairs of words that these formulas assert to be equal, whatever else holds."""
    for term in terms:
        if isinstance(term, str) or not term:
            continue
        if term[0] == "and":
            yield from _equalities(term[1:])
        elif term[0] in ("=", "==") and len(term) == 3 and all(isinstance(t, str) for t in term):
            yield str(term[1]), str(term[2])


class Declarations:
    """Maps a variable's text to its side (`INPUT` or `OUTPUT`) and flat index."""

    def __init__(self) -> None:
        self.known: dict[str, tuple[int, int]] = {}
        self.networks: list[DeclaredNetwork] = []
        self.variables: tuple[Variable, ...] = ()
        self.is_closed = False  # to further networks, by an assertion
        self.ties: dict[int, int] = {}  # the inputs that equal an earlier one, and that one
        self._files: dict[str, str] = {}  # for each network, the one whose file it shares
        self._tensors: dict[str, tuple[Variable, int]] = {}  # with the flat index of its first
        self._sizes = [0, 0]  # of the tensors, by side
        self._products: dict[tuple[tuple[int, int], ...], int] = {}

    def declare_scalar(self, command: Node) -> None:
        sort = ["Real"] if command[0] == "declare-const" else [[], "Real"]
        name = command[1] if command[2:] == sort else None
        match = _SCALAR.fullmatch(name) if isinstance(name, str) else None
        if match is None or self.variables:
            raise SyntaxProblem(command, "expected (declare-const X_i Real), or the same with Y_j")
        self.known[match[0]] = (INPUT if match[1] == "X" else OUTPUT, int(match[2]))

    def declare_network(self, command: Node) -> None:
        if self.known or self.is_closed:
            raise SyntaxProblem(command, "networks come before assertions, and need no other names")
        parts = [part for part in command[2:] if isinstance(part, Node) and part]
        heads = "".join(f"{part[0] if isinstance(part[0], str) else None} " for part in parts)
        name = command[1] if len(parts) == len(command) - 2 else None
        if not (isinstance(name, str) and _LAYOUT.fullmatch(heads)):
            problem = "a network takes a name, its declare-inputs and then its declare-outputs"
            raise SyntaxProblem(command, problem)
        if len(self._tensors) + len(parts) > MAX_TENSORS:
            raise SyntaxProblem(command, f"this passes the limit of {MAX_TENSORS:,} tensors")
        files = self._files
        file = name
        if parts[0][0] != "declare-input":
            relation, *other = parts.pop(0)
            if len(other) != 1 or not isinstance(other[0], str) or other[0] not in files:
                raise SyntaxProblem(command, f"{relation} must name an earlier network")
            file = files[other[0]] if relation == "equal-to" else name
        self.networks.append(DeclaredNetwork(name, file, tuple(map(_variable, parts))))
        self.variables += self.networks[-1].variables
        for variable in self.networks[-1].variables:
            self._tensors[variable.name] = variable, self._sizes[variable.is_output]
            self._sizes[variable.is_output] += variable.size
        if name in files or len(self._tensors) < len(self.variables):
            raise SyntaxProblem(command, "two networks, or two tensors, have the same name")
        files[name] = file

    def is_declared(self, name: str) -> bool:
        return name in self.known or name in self._tensors

    def find(self, text: str) -> tuple[int, int] | None:
        if text not in self.known and self._tensors and (found := self._place(text)):
            self.known[text] = (
                (INPUT, self.ties.get(found[1], found[1])) if found[0] == INPUT else found
            )
        return self.known.get(text)

    def _place(self, text: str) -> tuple[int, int] | None:
        name, indices = _split(text) or ("", ())
        variable, start = self._tensors.get(name, (None, 0))
        if variable is None or len(indices) != len(variable.shape):
            return None
        flat = 0
        for index, size in zip(indices, variable.shape, strict=True):
            if index >= size:
                return None
            flat = flat * size + index
        return OUTPUT if variable.is_output else INPUT, start + flat

    def name_of(self, index: int) -> str:
        """An input, as the file writes it."""
        for variable, start in self._tensors.values():
            if not variable.is_output and start <= index < start + variable.size:
                rest = index - start
                indices = []
                for size in reversed(variable.shape):
                    rest, own = divmod(rest, size)
                    indices.append(str(own))
                return variable.name + f"[{','.join(reversed(indices))}]" * bool(indices)
        return f"X_{index}"

    def tie(self, formulas: Iterable[Node | str]) -> None:
        """Make one of the inputs that are asserted equal. No attack would meet them as rows.

        Only a `View` passes ties on, so this is for several networks, before any formula is read.
        """
        parent: dict[int, int] = {}

        def first(index: int) -> int:
            while index in parent:
                parent[index] = parent.get(parent[index], parent[index])  # keeps chains short
                index = parent[index]
            return index

        for pair in _equalities(formulas):
            places = [place for text in pair if (place := self._place(text)) and place[0] == INPUT]
            if len(own := {first(index) for _, index in places}) == 2:
                parent[max(own)] = min(own)
        self.ties = {index: first(index) for index in list(parent)}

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
            return self._sizes[side] + (len(self._products) if side == OUTPUT else 0)
        indices = {index for kind, index in self.known.values() if kind == side}
        if side == OUTPUT:  # those that the property does not use need not be declared
            return max(indices, default=-1) + 1
        missing = next(index for index in range(len(indices) + 1) if index not in indices)
        if missing < len(indices) or not indices:
            raise InputError(f"X_{missing} is not declared")
        return len(indices)


def _variable(declaration: Node) -> Variable:
    words = [word for word in declaration[1:] if isinstance(word, str)]
    whole = len(words) == len(declaration) - 1
    is_output = declaration[0] != "declare-input"
    node = words.pop() if declaration[0] == "declare-hidden" and words else '""'
    has_own_shape = bool(words) and words[-1].startswith("[")
    typed = _split("".join(words[1:])) if whole and len(words) == 2 + has_own_shape else None
    if typed is None or not re.fullmatch(r'"[^"]*"', node):
        problem = "expected a name, an element type and a shape; if hidden, then its node in quotes"
        raise SyntaxProblem(declaration, problem)
    if typed[0] not in ELEMENT_TYPES and not (is_output and _INTEGER.fullmatch(typed[0])):
        raise SyntaxProblem(declaration, f"the element type {shown(typed[0])} is not supported")
    if new_name(words[0], declaration) != words[0]:
        raise SyntaxProblem(declaration, "a tensor's name cannot be quoted")
    variable = Variable(words[0], *typed, is_output, node[1:-1])
    if not 0 < variable.size <= MAX_SIZE:
        raise SyntaxProblem(declaration, f"a tensor must have 1 to {MAX_SIZE:,} elements")
    return variable
