"""An ONNX model into a `Graph`, node by node."""

from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from incbab.clock import Deadline
from incbab.errors import InputError
from incbab.files import blaming
from incbab.network.builder import GraphBuilder, Unsupported, Value
from incbab.network.graph import Graph
from incbab.network.operators import OPERATORS
from incbab.network.operators.call import Call

_MALFORMED = (ValueError, TypeError, IndexError, KeyError, ArithmeticError, AttributeError)


def _array(tensor: onnx.TensorProto) -> np.ndarray:
    array = numpy_helper.to_array(tensor)
    if array.dtype.kind != "f":
        return array
    if np.isnan(array).any():
        raise InputError(f"the tensor {tensor.name!r} holds NaN")
    return array.astype(np.float64)


def _attribute(attribute: onnx.AttributeProto) -> Any:
    value = helper.get_attribute_value(attribute)
    if isinstance(value, onnx.TensorProto):
        return _array(value)
    return value.decode() if isinstance(value, bytes) else value


def _run_node(
    node: onnx.NodeProto, values: dict[str, Value], builder: GraphBuilder, opset: int
) -> list[Value]:
    if node.op_type not in OPERATORS or node.domain not in ("", "ai.onnx"):
        raise Unsupported(f"the operator {node.op_type} is not supported")
    with blaming(f"{node.op_type} node {node.name or node.output[0]!r}"):
        try:
            operands = [values[name] if name else None for name in node.input]
            attributes = {attribute.name: _attribute(attribute) for attribute in node.attribute}
            result = OPERATORS[node.op_type](
                Call(builder, operands, attributes, opset, len(node.output))
            )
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
    model: onnx.ModelProto, name: str, shape: tuple[int, ...], deadline: Deadline
) -> Graph:
    """`name` and `shape` are those of the model's one input."""
    opset = max((o.version for o in model.opset_import if o.domain in ("", "ai.onnx")), default=0)
    builder = GraphBuilder(shape)
    values: dict[str, Value] = {tensor.name: _array(tensor) for tensor in model.graph.initializer}
    values[name] = builder.input
    with np.errstate(all="ignore"):  # `finish` refuses whatever overflowed
        for node in _needed(model.graph):
            deadline.check()
            if missing := [name for name in node.input if name and name not in values]:
                raise InputError(f"nothing supported computes the tensor {missing[0]!r}")
            values.update(zip(node.output, _run_node(node, values, builder, opset), strict=False))
    if model.graph.output[0].name not in values:
        raise InputError("nothing supported computes the model's output")
    return builder.finish(values[model.graph.output[0].name])
