"""An ONNX file as layers of neurons.

Neurons are numbered as a depth-first walk from the outputs meets them, so neither the names of
the nodes nor their order in the file matters.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from incbab_check import BadFile
from incbab_check.affine import Affine, Builder, Tensor, Value, lifted, moved, require_room
from incbab_check.operators import RULES

Form = tuple[tuple[int, float], ...]  # coefficients, by place among the inputs and then the outputs
_FLOATS = (TensorProto.FLOAT16, TensorProto.FLOAT, TensorProto.DOUBLE)
_SOFTMAXES = ("Softmax", "LogSoftmax")


class Model(NamedTuple):
    inputs: int
    layers: list[tuple[str, Affine]]
    output: Affine
    softmax: bool  # the model ends in one after `output`, which keeps the order of its elements
    builder: Builder

    @property
    def outputs(self) -> int:
        return len(self.output.bias)

    def rows(self, forms: list[Form]) -> Affine:
        """A last layer that computes these forms. A file's coefficient may be half a step off."""
        shape = (len(forms), max([1, *map(len, forms)]))
        require_room(shape[0] * shape[1])
        places, weights = np.full(shape, -1), np.zeros(shape)
        for row, form in enumerate(forms):
            places[row, : len(form)], weights[row, : len(form)] = np.reshape(form, (-1, 2)).T
        both = moved(
            [self.builder.x, Tensor(self.output, np.arange(self.outputs))], lambda *a: np.hstack(a)
        )
        return self.builder.weighted(both, places, weights, modelled=False).flat


def _in_order(graph: onnx.GraphProto, names: list[str]) -> Iterator[onnx.NodeProto]:
    makers = {name: node for node in graph.node for name in node.output if name}
    if len(makers) != sum(bool(name) for node in graph.node for name in node.output):
        raise BadFile("two nodes have the same output")
    stack, entered = [(name, False) for name in reversed(names)], set()
    while stack:
        name, ready = stack.pop()
        if ready:
            yield makers[name]
        elif name in makers and name not in entered:
            entered.update(makers[name].output)
            stack += [(name, True), *((operand, False) for operand in reversed(makers[name].input))]


def _attribute(attribute: onnx.AttributeProto) -> Any:
    value = helper.get_attribute_value(attribute)
    if isinstance(value, TensorProto):
        return _array(value, None)
    return value.decode() if isinstance(value, bytes) else value


def _array(tensor: TensorProto, folder: Path | None) -> np.ndarray:
    if tensor.data_location == TensorProto.EXTERNAL and folder is None:
        raise BadFile("these external weights are beyond the checker")
    return numpy_helper.to_array(tensor, str(folder))  # onnx keeps them within the folder


def _run(builder: Builder, node: onnx.NodeProto, values: dict[str, Value]) -> None:
    try:
        if node.op_type not in RULES or node.domain not in ("", "ai.onnx"):
            raise BadFile("the checker lacks this operator")
        named = {attribute.name: _attribute(attribute) for attribute in node.attribute}
        named |= {"num_outputs": len(node.output)} if node.op_type == "Split" else {}
        operands = [values[name] if name else None for name in node.input]
        result = RULES[node.op_type](builder, *operands, **named)
        if (
            isinstance(result, Tensor)
            and isinstance(first := operands[0], np.ndarray)
            and first.dtype.kind != "f"
        ):
            raise BadFile("this arithmetic on integers is beyond the checker")
    except (BadFile, ValueError, TypeError, IndexError, KeyError, AttributeError) as error:
        raise BadFile(f"{node.op_type} (node {node.name or node.output[0]!r}): {error}") from error
    values.update(zip(node.output, result if isinstance(result, list) else [result], strict=False))


def _read(model: onnx.ModelProto, float32: bool, folder: Path | None) -> Model:
    graph = model.graph
    values: dict[str, Value] = {tensor.name: _array(tensor, folder) for tensor in graph.initializer}
    ports = {port.name: port.type.tensor_type for port in graph.input if port.name not in values}
    floats = (TensorProto.FLOAT,) if float32 else _FLOATS
    if not ports or any(port.elem_type not in floats for port in ports.values()):
        raise BadFile(f"the inputs must be {'float32' if float32 else 'floats'}")
    shapes = [[max(size.dim_value, 1) for size in port.shape.dim] for port in ports.values()]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    builder = Builder(int(ends[-1]), float32)
    for name, shape, part in zip(ports, shapes, np.split(builder.x.picks, ends), strict=False):
        values[name] = Tensor(builder.x.source, part.reshape(shape))
    numeric = [port for port in graph.output if port.type.tensor_type.elem_type in (0, *_FLOATS)]
    names = [port.name for port in numeric or graph.output]  # a label beside them is no output
    nodes = list(_in_order(graph, names))
    while len(names) == 1 and nodes and nodes[-1].op_type == "Identity":
        names = [nodes.pop().input[0]]
    last = nodes.pop() if len(names) == 1 and nodes and nodes[-1].op_type in _SOFTMAXES else None
    for node in nodes:
        _run(builder, node, values)
    outputs = [values[name] for name in (last.input if last else names)]
    if last:
        axis, sizes = next((a.i for a in last.attribute), -1), outputs[0].shape
        if float32 or last.domain or not sizes[-1] == sizes[axis] == math.prod(sizes):
            raise BadFile("a Softmax is taken only at the end, over all outputs, and for the reals")
    output = lifted(moved(outputs, lambda *parts: np.concatenate([a.ravel() for a in parts]))).flat
    return Model(int(ends[-1]), builder.layers, output, last is not None, builder)


def read_model(data: bytes, arithmetic: str, folder: Path | None = None) -> Model:
    try:
        with np.errstate(all="ignore"):  # what overflows proves nothing
            return _read(onnx.load_model_from_string(data), arithmetic == "float32", folder)
    except (BadFile, MemoryError):
        raise
    except Exception as error:  # protobuf's and onnx's errors share no narrower base
        raise BadFile(f"this is not a whole ONNX model ({error!r})") from error
