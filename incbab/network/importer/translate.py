"""An ONNX model into a `Graph`, node by node."""

import math
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from incbab.clock import Deadline
from incbab.errors import InputError, Unsupported
from incbab.files import blaming
from incbab.network.graph import Graph, steps_to
from incbab.network.importer import constants, ranges
from incbab.network.importer.operators import OPERATORS
from incbab.network.importer.operators.call import Call
from incbab.network.importer.operators.reductions import softmax_axes
from incbab.network.importer.tensors import Symbol, Value, add, joined, rearranged, within
from incbab.network.nodes import Activate, Gather, Node
from incbab.network.onnx_file import names_read
from incbab_kernels import FUNCTIONS, kind_of

Observer = Callable[[onnx.NodeProto, Mapping[str, Value]], None]  # sees each node, once it has run
Scope = MutableMapping[str, Value]

SOFTMAXES = ("LogSoftmax", "Softmax")
# A model's last operator is kept apart if it keeps order, so that a query can look behind it.
_FINALS = (*SOFTMAXES, "Tanh", *(f.name for f in FUNCTIONS if f.increasing and f.name in OPERATORS))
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


def _is_known(node: onnx.NodeProto) -> bool:
    return node.op_type in OPERATORS and node.domain in _DOMAINS


def _needed(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    wanted, nodes = {port.name for port in graph.output}, []
    for node in reversed(graph.node):
        if wanted.intersection(node.output):
            wanted.update(names_read(node))
            nodes.append(node)
    return nodes[::-1]


class _Lacking(Unsupported):
    """An operator that is not in the table."""


class Interpreter:
    def __init__(self, model: onnx.ModelProto, deadline: Deadline) -> None:
        versions = (entry.version for entry in model.opset_import if entry.domain in _DOMAINS[:2])
        self.opset, self._deadline = max(versions, default=0), deadline
        self.values: Scope = {tensor.name: _array(tensor) for tensor in model.graph.initializer}

    def run(self, node: onnx.NodeProto, scope: Scope) -> None:
        self._deadline.check()
        operands = [_value(scope, name) if name else None for name in node.input]
        try:
            with blaming(_described(node)), np.errstate(all="ignore"):  # overflow is refused later
                results = self._results(node, operands, scope)
        except InputError:
            raise
        except _MALFORMED as error:
            raise InputError(f"{_described(node)}: malformed ({error})") from error
        if results is None:
            raise _Lacking(_described(node))
        scope.update(zip(node.output, results, strict=False))
        _label(results, operands, _described(node))

    def _results(
        self, node: onnx.NodeProto, operands: list[Value | None], scope: Scope
    ) -> list[Value] | None:
        if not _is_known(node):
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
        for node in _needed(graph):
            self.run(node, scope)
        return [_value(scope, port.name) for port in graph.output]


def _value(scope: Scope, name: str) -> Value:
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


def _label(results: list[Value], operands: list[Value | None], origin: str) -> None:
    """Tell the new functions which of the model's nodes they came from."""
    given = {value.node for value in operands if isinstance(value, Symbol)}
    for result in results:
        for node in steps_to(result.node, given) if isinstance(result, Symbol) else ():
            if isinstance(node, Activate) and not node.origin:
                object.__setattr__(node, "origin", origin)


def _lacking(nodes: Sequence[onnx.NodeProto]) -> Iterator[str]:
    for node in nodes:
        if not _is_known(node):
            yield f"{node.op_type} (node {node.name or node.output[0]!r})"
        for attribute in node.attribute:
            yield from _lacking(attribute.g.node)


def translate(
    model: onnx.ModelProto,
    shapes: Mapping[str, tuple[int, ...]],
    deadline: Deadline,
    observe: Observer,
    pinned: np.ndarray | None = None,
) -> Graph:
    """`shapes` are those of the model's inputs. Several inputs, or outputs, are laid end to end.

    The graph holds only for inputs with the values in `pinned`, which is NaN for the free ones.
    """
    interpreter, sizes = (
        Interpreter(model, deadline),
        [math.prod(shape) for shape in shapes.values()],
    )
    start = Node((), next(iter(shapes.values())) if len(shapes) == 1 else (sum(sizes),))
    values, ends = interpreter.values, np.cumsum([0, *sizes])
    x = Symbol.of(start, ranges.unbounded())
    if pinned is not None:
        x = Symbol.of(start, np.where(np.isnan(pinned), x.ends, pinned))
    for number, (name, shape) in enumerate(shapes.items()):
        places = np.arange(*ends[number : number + 2]).reshape(shape)
        values[name] = rearranged(x, lambda _, own=places: own)  # type: ignore[misc]
    nodes = _needed(model.graph)
    for number, node in enumerate(nodes):
        if number == len(nodes) - 1 - _trailing_identities(nodes) and _is_final(
            node, model, interpreter
        ):
            return _finished(start, values[node.input[0]], node.op_type)
        try:
            interpreter.run(node, values)
        except _Lacking as error:
            first = {text.split()[0]: text for text in reversed(list(_lacking(nodes[number:])))}
            names = ", ".join(sorted(first.values()))
            raise Unsupported(
                f"the operator{'s' * (len(first) > 1)} {names} cannot be imported"
            ) from error
        observe(node, values)
    outputs = [_value(values, port.name) for port in model.graph.output]
    whole = joined(outputs, lambda parts: np.concatenate([part.ravel() for part in parts]))
    return _finished(start, whole, None)


def _trailing_identities(nodes: list[onnx.NodeProto]) -> int:
    return next((i for i, node in enumerate(reversed(nodes)) if node.op_type != "Identity"), 0)


def _is_final(node: onnx.NodeProto, model: onnx.ModelProto, interpreter: Interpreter) -> bool:
    if len(model.graph.output) > 1 or not _is_known(node) or node.op_type not in _FINALS:
        return False
    shape = _value(interpreter.values, node.input[0]).shape
    if node.op_type not in SOFTMAXES:
        return True
    axis = next((a.i for a in node.attribute if a.name == "axis"), None)
    axes = softmax_axes(axis, len(shape), interpreter.opset)
    return math.prod(shape[axes.start : axes.stop]) == math.prod(shape)


def last_function(name: str) -> Callable[[Any], Any]:
    """Of a graph's `final`, if that is elementwise."""
    return np.tanh if name == "Tanh" else FUNCTIONS[kind_of(name)].value


def with_final(graph: Graph) -> Graph:
    """The graph of the whole model, its last operator included."""
    assert graph.final
    output = Symbol(graph.output, (graph.outputs,), graph.output_range)
    with np.errstate(all="ignore"):
        result = OPERATORS[graph.final](Call([output], {}, 13, 1, lambda *_: []))
    assert not isinstance(result, list)
    _label([result], [output], f"the last node, {graph.final}")
    return _finished(graph.input, result, None)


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
