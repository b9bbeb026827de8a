"""A property's variables, as places among a model's inputs and then its outputs."""

import math
import re

from incbab_check import BadFile, require
from incbab_check.ports import Port, Ports
from incbab_check.syntax import Term, new_name, shown

_SCALAR = re.compile(r"([XY])_(0|[1-9][0-9]{0,8})")
_INDEXED = re.compile(r"([^\[]*)(?:\[\s*((?:[0-9]+\s*,\s*)*[0-9]+)?\s*\])?")
_ELEMENTS = {"real": 0, "float32": 1, "float16": 10, "float64": 11}  # as ONNX numbers them
_HEADS = ("declare-input", "declare-output")


def _split(word: str) -> tuple[str, tuple[int, ...]]:
    """A name and its indices, as in `X[0,1]`."""
    match = _INDEXED.fullmatch(word) if len(word) < 1000 else None
    if match is None:
        return "", ()
    return match[1], tuple(map(int, match[2].split(","))) if match[2] else ()


def _tensor(declaration: list[Term]) -> Port:
    words = declaration[1:]
    if len(words) not in (2, 3) or not all(isinstance(word, str) for word in words):
        raise BadFile("a tensor takes a name, an element type and a shape")
    element, shape = _split(" ".join(words[1:]))
    require(element.strip() in _ELEMENTS, f"the type {shown(' '.join(words[1:]))}")
    require(new_name(words[0]) == words[0], "a tensor's name in quotes")
    return Port(words[0], _ELEMENTS[element.strip()], shape)


def _check_tensors(declared: list[Port], real: list[Port], are_inputs: bool) -> None:
    """Each must number its elements as the model does. One flat tensor may stand for them all."""
    if len(declared) == 1 and sum(length != 1 for length in declared[0].shape) <= 1:
        declared = [declared[0]._replace(shape=port.shape) for port in real]
    if len(declared) != len(real):
        side = "inputs" if are_inputs else "outputs of floats"
        raise BadFile(f"it declares {len(declared)} {side}, but the network has {len(real)}")
    for ours, theirs in zip(declared, real, strict=True):
        one, other = ([n for n in port.shape if n != 1] for port in (ours, theirs))
        if one not in (other, [theirs.size]):
            shapes = f"{list(ours.shape)}, but the network's is {list(theirs.shape)}"
            raise BadFile(f"the shape of {shown(ours.name)} is declared as {shapes}")
        if are_inputs and ours.element not in (0, theirs.element):
            raise BadFile(f"{shown(ours.name)} is declared with another type than the network's")


class Variables:
    def __init__(self, inputs: int, outputs: int, ports: Ports | None) -> None:
        self._sizes = (inputs, outputs)
        self._ports = ports
        self._scalars: dict[str, int] = {}
        self._tensors: dict[str, tuple[int, tuple[int, ...]]] = {}  # the first place, and the shape

    def is_declared(self, name: str) -> bool:
        return name in self._scalars or name in self._tensors

    def declare_scalar(self, command: list[Term]) -> None:
        sort = ["Real"] if command[0] == "declare-const" else [[], "Real"]
        name = command[1] if command[2:] == sort else None
        match = _SCALAR.fullmatch(name) if isinstance(name, str) else None
        if match is None or self._tensors:
            raise BadFile("expected (declare-const X_i Real), or the same with Y_j")
        is_output = match[1] == "Y"
        if int(match[2]) >= (size := self._sizes[is_output]):
            self._check_labels(int(match[2]) + 1 if is_output else 0)
            raise BadFile(f"the network has no {name}: its last is {match[1]}_{size - 1}")
        self._scalars[match[0]] = is_output * self._sizes[0] + int(match[2])

    def declare_network(self, command: list[Term]) -> None:
        require(not self._scalars and not self._tensors, "a network beside other declarations")
        parts = command[2:]
        heads = [part[0] if part and isinstance(part, list) else part for part in parts]
        for head in heads:
            require(head in _HEADS, f"{shown(head)} in a network")
        if not parts or heads != sorted(heads) or not isinstance(command[1], str):
            raise BadFile("a network takes a name, its declare-inputs and then its declare-outputs")
        place = 0
        for side, head in enumerate(_HEADS):
            declared = [_tensor(part) for part in parts if part[0] == head]
            size = sum(port.size for port in declared)
            self._check_labels(size * side)
            if size != self._sizes[side] or not all(port.size for port in declared):
                what = ("inputs", "outputs")[side]
                raise BadFile(f"it declares {size} {what}; the network has {self._sizes[side]}")
            if self._ports:
                _check_tensors(
                    declared, self._ports.outputs if side else self._ports.inputs, not side
                )
            for port in declared:
                self._tensors[port.name] = place, port.shape
                place += port.size
        if len(self._tensors) < len(parts):
            raise BadFile("two tensors have the same name")

    def find(self, word: str) -> int | None:
        if not self._tensors:
            return self._scalars.get(word)
        name, indices = _split(word)
        first, shape = self._tensors.get(name, (None, ()))
        if first is None or len(indices) != len(shape):
            return None
        if any(index >= length for index, length in zip(indices, shape, strict=True)):
            return None
        return first + sum(i * math.prod(shape[axis + 1 :]) for axis, i in enumerate(indices))

    def finish(self) -> None:
        """Outputs that a 1.0 file does not use need no declaration."""
        if self._tensors:
            return
        inputs = self._sizes[0]
        places = set(self._scalars.values())
        if (missing := next((i for i in range(inputs) if i not in places), None)) is not None:
            raise BadFile(f"X_{missing} is not declared, but the network has it")
        self._check_labels(max(places) + 1 - inputs)

    def _check_labels(self, declared: int) -> None:
        """Beside a label, Y is the floats only if the count of declarations fits them alone."""
        if not (declared and self._ports and self._ports.labels):
            return
        sizes = list(self._ports.labels.values())
        if (
            declared != self._sizes[1]
            or None in sizes
            or declared in (*sizes, sum(filter(None, sizes)))
        ):
            floats = ", ".join(repr(port.name) for port in self._ports.outputs)
            labels = ", ".join(map(repr, self._ports.labels))
            raise BadFile(
                f"its {declared} declared outputs could mean the floats ({floats}, with "
                f"{self._sizes[1]} elements) or include the integers ({labels})"
            )
