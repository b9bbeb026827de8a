"""Runs a model's nodes on symbols and constants, one at a time."""

from collections import ChainMap
from collections.abc import MutableMapping
from functools import partial
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from incbab.clock import Deadline
from incbab.errors import InputError, Unsupported
from incbab.files import blaming
from incbab.network.graph import steps_to
from incbab.network.importer import constants
from incbab.network.importer.operators import OPERATORS
from incbab.network.importer.operators.call import Call
from incbab.network.importer.tensors import Symbol, Value
from incbab.network.nodes import Activate
from incbab.network.onnx_file import names_read

Scope = MutableMapping[str, Value]

_DOMAINS = ("", "ai.onnx", "ai.onnx.ml")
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
    if attribute.type == attribute.STRINGS:
        return [text.decode() for text in value]
    return value.decode() if isinstance(value, bytes) else value


def _described(node: onnx.NodeProto) -> str:
    return f"{node.op_type} node {node.name or node.output[0]!r}"


def is_known(node: onnx.NodeProto) -> bool:
    return node.op_type in OPERATORS and node.domain in _DOMAINS


def needed_nodes(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    wanted, nodes = {port.name for port in graph.output}, []
    for node in reversed(graph.node):
        if wanted.intersection(node.output):
            wanted.update(names_read(node))
            nodes.append(node)
    return nodes[::-1]


class Lacking(Unsupported):
    """An operator that is not in the table."""


class Interpreter:
    def __init__(self, model: onnx.ModelProto, deadline: Deadline) -> None:
        versions = (entry.version for entry in model.opset_import if entry.domain in _DOMAINS[:2])
        self.opset, self._deadline = max(versions, default=0), deadline
        self.values: Scope = {tensor.name: _array(tensor) for tensor in model.graph.initializer}

    def run(self, node: onnx.NodeProto, scope: Scope) -> None:
        self._deadline.check()
        operands = [value_of(scope, name) if name else None for name in node.input]
        try:
            with blaming(_described(node)), np.errstate(all="ignore"):  # overflow is refused later
                results = self._results(node, operands, scope)
        except InputError:
            raise
        except _MALFORMED as error:
            raise InputError(f"{_described(node)}: malformed ({error})") from error
        if results is None:
            raise Lacking(_described(node))
        scope.update(zip(node.output, results, strict=False))
        label(results, operands, _described(node))

    def _results(
        self, node: onnx.NodeProto, operands: list[Value | None], scope: Scope
    ) -> list[Value] | None:
        if not is_known(node):
            return _integer_results(node, operands, self.opset)
        attributes = {attribute.name: _attribute(attribute) for attribute in node.attribute}
        call = Call(
            operands, attributes, self.opset, len(node.output), partial(self._subgraph, scope)
        )
        result = OPERATORS[node.op_type](call)
        return result if isinstance(result, list) else [result]

    def _subgraph(self, outer: Scope, graph: onnx.GraphProto, inputs: list[Value]) -> list[Value]:
        scope: Scope = ChainMap(
            {tensor.name: _array(tensor) for tensor in graph.initializer}, outer
        )
        scope.update(zip((port.name for port in graph.input), inputs, strict=True))
        for node in needed_nodes(graph):
            self.run(node, scope)
        return [value_of(scope, port.name) for port in graph.output]


def value_of(scope: Scope, name: str) -> Value:
    if name not in scope:
        raise Unsupported(f"nothing that is supported computes the tensor {name!r}")
    return scope[name]


def _integer_results(
    node: onnx.NodeProto, operands: list[Value | None], opset: int
) -> list[Value] | None:
    """Arithmetic on shapes rounds nothing, so ONNX's own evaluator may do any of it."""
    given = {name: value for name, value in zip(node.input, operands, strict=True) if name}
    if (
        node.domain not in _DOMAINS[:2]
        or not given
        or not all(map(constants.is_integer, given.values()))
    ):
        return None
    from onnx.reference import ReferenceEvaluator

    try:
        results: Any = ReferenceEvaluator(node, opsets={"": opset}).run(None, given)
    except Exception:  # it has no common base for what it lacks
        return None
    exact = all(isinstance(r, np.ndarray | np.generic) and r.dtype.kind in "iub" for r in results)
    return [np.asarray(result) for result in results] if exact else None


def label(results: list[Value], operands: list[Value | None], origin: str) -> None:
    """Tell the new functions which of the model's nodes they came from."""
    given = {value.node for value in operands if isinstance(value, Symbol)}
    for result in results:
        for node in steps_to(result.node, given) if isinstance(result, Symbol) else ():
            if isinstance(node, Activate) and not node.origin:
                object.__setattr__(node, "origin", origin)
