"""An ONNX model into a `Graph`: its inputs, its outputs and its last operator."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import onnx

from incbab.clock import Deadline
from incbab.errors import InputError, Unsupported
from incbab.network.graph import Graph
from incbab.network.importer import constants, ranges
from incbab.network.importer.interpreter import (
    Interpreter,
    Lacking,
    is_known,
    label,
    needed_nodes,
    value_of,
)
from incbab.network.importer.operators import OPERATORS
from incbab.network.importer.operators.call import Call
from incbab.network.importer.operators.reductions import softmax_axes
from incbab.network.importer.tensors import Symbol, Value, add, joined, rearranged, within
from incbab.network.nodes import Gather, Node
from incbab_kernels import FUNCTIONS, kind_of

Observer = Callable[[onnx.NodeProto, Mapping[str, Value]], None]  # sees each node, once it has run

SOFTMAXES = ("LogSoftmax", "Softmax")
# A model's last operator is kept apart if it keeps order, so that a query can look behind it.
_FINALS = (*SOFTMAXES, "Tanh", *(f.name for f in FUNCTIONS if f.increasing and f.name in OPERATORS))


def _lacking(nodes: Sequence[onnx.NodeProto]) -> Iterator[str]:
    for node in nodes:
        if not is_known(node):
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
    nodes = needed_nodes(model.graph)
    for number, node in enumerate(nodes):
        if number == len(nodes) - 1 - _trailing_identities(nodes) and _is_final(
            node, model, interpreter
        ):
            return _finished(start, values[node.input[0]], node.op_type)
        try:
            interpreter.run(node, values)
        except Lacking as error:
            first = {text.split()[0]: text for text in reversed(list(_lacking(nodes[number:])))}
            names = ", ".join(sorted(first.values()))
            raise Unsupported(
                f"the operator{'s' * (len(first) > 1)} {names} cannot be imported"
            ) from error
        observe(node, values)
    outputs = [value_of(values, port.name) for port in model.graph.output]
    whole = joined(outputs, lambda parts: np.concatenate([part.ravel() for part in parts]))
    return _finished(start, whole, None)


def _trailing_identities(nodes: list[onnx.NodeProto]) -> int:
    return next((i for i, node in enumerate(reversed(nodes)) if node.op_type != "Identity"), 0)


def _is_final(node: onnx.NodeProto, model: onnx.ModelProto, interpreter: Interpreter) -> bool:
    if len(model.graph.output) > 1 or not is_known(node) or node.op_type not in _FINALS:
        return False
    shape = value_of(interpreter.values, node.input[0]).shape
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
    label([result], [output], f"the last node, {graph.final}")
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
