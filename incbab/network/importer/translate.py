"""An ONNX model into a `Graph`: its inputs, its outputs and its last operator."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import onnx

from incbab.base.clock import Deadline
from incbab.base.errors import InputError, Unsupported
from incbab.network.graph import Folding, Graph
from incbab.network.importer import constants, ranges, rounding
from incbab.network.importer.interpreter import (
    Interpreter,
    Lacking,
    is_known,
    needed_nodes,
    new_steps,
    value_of,
)
from incbab.network.importer.operators import OPERATORS
from incbab.network.importer.operators.call import Call
from incbab.network.importer.operators.reductions import softmax_axes
from incbab.network.importer.tensors import Symbol, Value, add, joined, rearranged, within
from incbab.network.nodes import Gather, Node
from incbab.network.room import Rooms
from incbab_kernels import FUNCTIONS, kind_of

# It sees each node once that has run, with the values and the types of all tensors so far.
Observer = Callable[[onnx.NodeProto, Mapping[str, Value], Mapping[str, np.dtype]], None]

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
    rounds: bool,
    pinned: np.ndarray | None = None,
) -> Graph:
    """`shapes` are those of the model's inputs. Several inputs, or outputs, are laid end to end.

    With `rounds` the graph is the model as it runs, and otherwise the model over the reals.
    The graph holds only for inputs with the values in `pinned`, which is NaN for the free ones.
    """
    interpreter = Interpreter(model, deadline, rounds)
    sizes = [math.prod(shape) for shape in shapes.values()]
    start = Node((), next(iter(shapes.values())) if len(shapes) == 1 else (sum(sizes),))
    values = interpreter.values
    ends = np.cumsum([0, *sizes])
    dtype = interpreter.types[next(iter(shapes))]
    if rounds:  # a real input is rounded on its way in
        interpreter.rooms[start] = rounding.NumberType.of(dtype).room(1)
    x = Symbol.of(start, ranges.unbounded())
    if pinned is not None:
        pinned = _as_fed(pinned, dtype) if rounds else pinned
        x = Symbol.of(start, np.where(np.isnan(pinned), x.ends, pinned))

    def finished(output: Value, name: str, final: str | None) -> Graph:
        rounds_to = interpreter.types[name] if rounds else None
        return _finished(start, output, final, interpreter.rooms, rounds_to, interpreter.folding)

    for number, (name, shape) in enumerate(shapes.items()):
        places = np.arange(*ends[number : number + 2]).reshape(shape)
        values[name] = rearranged(x, lambda _, own=places: own)  # type: ignore[misc]
    nodes = needed_nodes(model.graph)
    for number, node in enumerate(nodes):
        if number == len(nodes) - 1 - _trailing_identities(nodes) and _is_final(
            node, model, interpreter
        ):
            return finished(values[node.input[0]], node.input[0], node.op_type)
        try:
            interpreter.run(node, values)
        except Lacking as error:
            first = {text.split()[0]: text for text in reversed(list(_lacking(nodes[number:])))}
            names = ", ".join(sorted(first.values()))
            raise Unsupported(
                f"the operator{'s' * (len(first) > 1)} {names} cannot be imported"
            ) from error
        observe(node, values, interpreter.types)
    outputs = [value_of(values, port.name) for port in model.graph.output]
    whole = joined(outputs, lambda parts: np.concatenate([part.ravel() for part in parts]))
    return finished(whole, model.graph.output[0].name, None)


def _as_fed(pinned: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """An input that the type does not hold stays free, so that its room covers either value."""
    with np.errstate(over="ignore"):
        return np.where(pinned.astype(dtype) == pinned, pinned, np.nan)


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
    rooms = dict(graph.rooms)
    if isinstance(result, Symbol):
        steps = new_steps(result, [output], f"the last node, {graph.final}")
        if graph.rounds_to is not None:
            rooms |= rounding.rooms_of(graph.final, steps, [output], graph.rounds_to)
            result = rounding.as_it_runs(graph.final, result, [output], graph.rounds_to)
    return _finished(graph.input, result, None, rooms, graph.rounds_to, graph.folding)


def _finished(
    start: Node,
    output: Value,
    final: str | None,
    rooms: Rooms,
    rounds_to: np.dtype | None,
    folding: Folding,
) -> Graph:
    if not isinstance(output, Symbol):
        zeros = Gather((start,), output.shape, np.full(output.size, start.size, np.int32))
        ends = constants.ends_in(output, output.shape)
        output = within(add(Symbol.of(zeros, ranges.unbounded()), output), ends)
    assert isinstance(output, Symbol)
    ends = np.broadcast_to(output.ends, (2, output.size))
    graph = Graph(start, output.node, ends, final, rooms, rounds_to, folding)
    if not all(np.isfinite(weights).all() for weights in graph.weights):
        raise InputError("the weights hold NaN or infinity")
    return graph
