"""A model's inputs and outputs, as a property numbers them."""

import math
from typing import NamedTuple

import onnx
from onnx import TensorProto

from incbab_check import BadFile, require
from incbab_check.allowed import FLOATS, element_name


class Port(NamedTuple):
    name: str
    element: int
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Ports(NamedTuple):
    inputs: list[Port]
    outputs: list[Port]  # the floats, which Y numbers
    labels: dict[str, int | None]  # the other outputs, each with its size if that is known


def _lengths(port: onnx.ValueInfoProto) -> list[int | None]:
    """None where a length is symbolic."""
    axes = port.type.tensor_type.shape.dim
    return [a.dim_value if a.HasField("dim_value") and a.dim_value >= 0 else None for a in axes]


def _shape(port: onnx.ValueInfoProto) -> tuple[int, ...] | None:
    """With a batch of one. None if any other length is left open."""
    lengths = _lengths(port)
    if not port.type.tensor_type.HasField("shape") or None in lengths[1:]:
        return None
    return tuple(1 if length is None else length for length in lengths)


def may_have(port: onnx.ValueInfoProto, shape: tuple[int, ...]) -> bool:
    """Whether a tensor of this shape is as it is declared."""
    if not port.type.tensor_type.HasField("shape"):
        return True
    lengths = _lengths(port)
    pairs = zip(lengths, shape, strict=False)
    return len(lengths) == len(shape) and all(stated in (None, real) for stated, real in pairs)


def inputs_of(graph: onnx.GraphProto, float32: bool) -> list[Port]:
    """One that has an initializer keeps that value, as in a run that is given X alone."""
    constants = {tensor.name for tensor in graph.initializer}
    ports = []
    for port in graph.input:
        if port.name in constants:
            continue
        element = port.type.tensor_type.elem_type
        if element not in ((TensorProto.FLOAT,) if float32 else FLOATS):
            wanted = "float32" if float32 else "floats"
            raise BadFile(f"the inputs must be {wanted}; {port.name!r} is {element_name(element)}")
        if (shape := _shape(port)) is None:
            raise BadFile(
                f"the input {port.name!r} has a symbolic length beyond its leading axis; "
                "export the model with fixed lengths"
            )
        require(all(shape), f"the empty input {port.name!r}")
        ports.append(Port(port.name, element, shape))
    require(ports, "a model without inputs")
    return ports


def is_label(port: onnx.ValueInfoProto) -> bool:
    """An output that states no type must turn out to be a float."""
    return port.type.tensor_type.elem_type not in (TensorProto.UNDEFINED, *FLOATS)


def labels_of(model: onnx.ModelProto) -> dict[str, int | None]:
    if any(is_label(port) and _shape(port) is None for port in model.graph.output):
        model = onnx.shape_inference.infer_shapes(model)
    shapes = {port.name: _shape(port) for port in model.graph.output if is_label(port)}
    return {name: None if shape is None else math.prod(shape) for name, shape in shapes.items()}
