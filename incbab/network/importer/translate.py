"""An ONNX model into a `Graph`, node by node."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from incbab.clock import Deadline
from incbab.errors import InputError, Unsupported
from incbab.files import blaming
from incbab.network.graph import Graph
from incbab.network.importer import constants, ranges
from incbab.network.importer.operators import OPERATORS
from incbab.network.importer.operators.call import Call
from incbab.network.importer.tensors import Symbol, Value, add, within
from incbab.network.nodes import Gather, Node

FINAL_OPERATORS = ("LogSoftmax", "Softmax")  # they keep the order of the outputs
Observer = Callable[[onnx.NodeProto, Mapping[str, Value]], None]  # sees each node, once it has run
_MALFORMED = (ValueError, TypeError, IndexError, KeyError, ArithmeticError, AttributeError)


def _array(tensor: onnx.TensorProto) -> np.ndarray:
    try:
        array = numpy_helper.to_array(tensor)
    except _MALFORMED as error:
        raise InputError(f"the tensor {tensor.name!r} is malformed ({error})") from error
    if array.dtype.kind != "f":
        return array
    if np.isnan(array).any():
        raise InputError(f"the tensor {tensor.name!r} holds NaN")
    return array.astype(np.promote_types(array.dtype, np.float32))


def _attribute(attribute: onnx.AttributeProto) -> Any:
    value = helper.get_attribute_value(attribute)
    if isinstance(value, onnx.TensorProto):
        return _array(value)
    return value.decode() if isinstance(value, bytes) else value


def _run_node(node: onnx.NodeProto, values: dict[str, Value], opset: int) -> list[Value]:
    if node.op_type not in OPERATORS or node.domain not in ("", "ai.onnx"):
        raise Unsupported(f"the operator {node.op_type} is not supported")
    with blaming(f"{node.op_type} node {node.name or node.output[0]!r}"):
        try:
            operands = [values[name] if name else None for name in node.input]
            attributes = {attribute.name: _attribute(attribute) for attribute in node.attribute}
            result = OPERATORS[node.op_type](Call(operands, attributes, opset, len(node.output)))
        except InputError:
            raise
        except _MALFORMED as error:
            raise InputError(f"malformed ({error})") from error
    return result if isinstance(result, list) else [result]


def _needed(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    wanted, nodes = {graph.output[0].name}, []
    for node in reversed(graph.node):
        if wanted.intersection(node.output):
            wanted.update(filter(None, node.input))
            nodes.append(node)
    return nodes[::-1]


def translate(
    model: onnx.ModelProto, name: str, shape: tuple[int, ...], deadline: Deadline, observe: Observer
) -> Graph:
    """`name` and `shape` are those of the model's one input."""
    opset = max((o.version for o in model.opset_import if o.domain in ("", "ai.onnx")), default=0)
    values: dict[str, Value] = {tensor.name: _array(tensor) for tensor in model.graph.initializer}
    values[name] = start = Symbol.of(Node((), shape), ranges.unbounded())
    nodes, result = _needed(model.graph), model.graph.output[0].name
    while nodes and nodes[-1].op_type == "Identity":
        result = nodes.pop().input[0]
    final = nodes.pop() if nodes and nodes[-1].op_type in FINAL_OPERATORS else None
    with np.errstate(all="ignore"):  # `_finished` refuses whatever overflowed
        for node in nodes:
            deadline.check()
            _require(values, *node.input)
            values.update(zip(node.output, _run_node(node, values, opset), strict=False))
            observe(node, values)
    result = final.input[0] if final else result
    _require(values, result)
    if final and not _spans_everything(final, values[result].shape, opset):
        raise Unsupported(f"the operator {final.op_type} is supported only over the whole output")
    return _finished(start.node, values[result], final.op_type if final else None)


def _finished(start: Node, output: Value, final: str | None) -> Graph:
    if not isinstance(output, Symbol):
        zeros = Gather((start,), output.shape, np.full(output.size, start.size, np.int32))
        ends = constants.ends_in(output, output.shape)
        output = within(add(Symbol.of(zeros, ranges.unbounded()), output), ends)
    assert isinstance(output, Symbol)
    graph = Graph(start, output.node, np.broadcast_to(output.ends, (2, output.size)), final)
    if not all(np.isfinite(weights).all() for weights in graph.weights):
        raise InputError("the weights hold NaN or infinity")
    return graph


def _require(values: dict[str, Value], *names: str) -> None:
    if missing := [name for name in names if name and name not in values]:
        raise Unsupported(f"nothing that is supported computes the tensor {missing[0]!r}")


def _spans_everything(softmax: onnx.NodeProto, shape: tuple[int, ...], opset: int) -> bool:
    axis = next((a.i for a in softmax.attribute if a.name == "axis"), -1 if opset >= 13 else 1)
    return math.prod(shape[axis:][: 1 if opset >= 13 else None]) == math.prod(shape)
