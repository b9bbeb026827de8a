"""The variables of a VNN-LIB file, in version 1.0 or 2.0."""

import re

from incbab.errors import InputError
from incbab.properties.query import Variable
from incbab.properties.vnnlib.syntax import Node, SyntaxProblem, shown

INPUT, OUTPUT = 0, 1
ELEMENT_TYPES = ("real", "float16", "float32", "float64")
MAX_SIZE = 1 << 24
_INTEGER = re.compile(r"u?int(8|16|32|64)")  # an output may be a count or a label
_SCALAR = re.compile(r"([XY])_(0|[1-9][0-9]{0,8})")
_INDEXED = re.compile(r"([^\[]*)(?:\[([0-9,\s]{0,200})\])?")


def _split(text: Node | str) -> tuple[str, tuple[int, ...]] | None:
    """A name and its indices, as in `X[0,1]`; either may be empty."""
    match = _INDEXED.fullmatch(text) if isinstance(text, str) else None
    if match is None:
        return None
    return match[1], tuple(map(int, (match[2] or "").replace(",", " ").split()))


class Declarations:
    """Maps a variable's text to its side (`INPUT` or `OUTPUT`) and flat index."""

    def __init__(self) -> None:
        self.known: dict[str, tuple[int, int]] = {}
        self.network_name: str | None = None
        self.variables: tuple[Variable, ...] = ()

    def declare_scalar(self, command: Node) -> None:
        sort = ["Real"] if command[0] == "declare-const" else [[], "Real"]
        name = command[1] if command[2:] == sort else None
        match = _SCALAR.fullmatch(name) if isinstance(name, str) else None
        if match is None or self.variables:
            raise SyntaxProblem(command, "expected (declare-const X_i Real), or the same with Y_j")
        self.known[match[0]] = (INPUT if match[1] == "X" else OUTPUT, int(match[2]))

    def declare_network(self, command: Node) -> None:
        if self.variables or self.known:
            raise SyntaxProblem(command, "a property may speak of only one network")
        heads = [part[0] if isinstance(part, Node) and part else None for part in command[2:]]
        inputs, outputs = heads.count("declare-input"), heads.count("declare-output")
        ordered = heads == ["declare-input"] * inputs + ["declare-output"] * outputs
        if not (ordered and inputs and outputs and isinstance(command[1], str)):
            problem = "a network takes a name, its declare-inputs and then its declare-outputs"
            raise SyntaxProblem(command, problem)
        self.network_name = command[1]
        self.variables = tuple(_variable(part) for part in command[2:] if isinstance(part, Node))
        if len({variable.name for variable in self.variables}) < len(self.variables):
            raise SyntaxProblem(command, "two of its tensors have the same name")

    def find(self, text: str) -> tuple[int, int] | None:
        if text in self.known or not self.variables:
            return self.known.get(text)
        name, indices = _split(text) or ("", ())
        starts = [0, 0]
        for variable in self.variables:
            side = OUTPUT if variable.is_output else INPUT
            if name == variable.name and len(indices) == len(variable.shape):
                flat = 0
                for index, size in zip(indices, variable.shape, strict=True):
                    if index >= size:
                        return None
                    flat = flat * size + index
                self.known[text] = (side, starts[side] + flat)
            starts[side] += variable.size
        return self.known.get(text)

    def size(self, side: int) -> int:
        if self.variables:
            return sum(variable.size for variable in self.variables if variable.is_output == side)
        indices = {index for kind, index in self.known.values() if kind == side}
        if side == OUTPUT:  # those that the property does not use need not be declared
            return max(indices, default=-1) + 1
        missing = next(index for index in range(len(indices) + 1) if index not in indices)
        if missing < len(indices) or not indices:
            raise InputError(f"X_{missing} is not declared")
        return len(indices)


def _variable(declaration: Node) -> Variable:
    words = [word for word in declaration[1:] if isinstance(word, str)]
    typed = _split("".join(words[1:])) if len(words) == len(declaration) - 1 > 1 else None
    if typed is None:
        raise SyntaxProblem(declaration, "expected a name, an element type and a shape")
    is_output = declaration[0] == "declare-output"
    if typed[0] not in ELEMENT_TYPES and not (is_output and _INTEGER.fullmatch(typed[0])):
        raise SyntaxProblem(declaration, f"the element type {shown(typed[0])} is not supported")
    variable = Variable(words[0], *typed, is_output)
    if not 0 < variable.size <= MAX_SIZE:
        raise SyntaxProblem(declaration, f"a tensor must have 1 to {MAX_SIZE:,} elements")
    return variable
