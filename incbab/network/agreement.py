"""Two checks that the graph computes what onnxruntime does.

At import, each node is compared alone, on random operands, so that no dead ReLU hides it. Before
a proof is believed, the whole model is compared at points of the box that the proof is about.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from onnx import ModelProto, NodeProto, helper

from incbab.base.clock import Deadline
from incbab.base.errors import InputError
from incbab.network.graph import Graph, evaluate, steps_to
from incbab.network.importer.tensors import Symbol, Value
from incbab.network.importer.translate import SOFTMAXES, last_function
from incbab.network.importer.wrapping import is_wide
from incbab.network.nodes import Activate, Node
from incbab.network.onnx_file import names_read
from incbab.network.runtime import Evaluator, Runtime, input_ports
from incbab_kernels import FUNCTIONS, Kind

_TOLERANCE = 1e-4  # of the terms in a result; float32 inference is good to about 1e-6
_FLOOR = 1e-6  # onnxruntime's sigmoid and tanh have an absolute error
_JITTER = 2e-5  # well above float32's rounding
_JITTERED_RUNS = 8  # tried only on a mismatch
_HALF = 200  # how much coarser float16 is allowed to be
_TIES = 1e-3  # of the results of stairs may differ: those that float32 puts across a jump


class _Expected(NamedTuple):
    node: NodeProto
    result: Symbol
    operands: dict[Node, np.ndarray]


class NodeCheck:
    """Watches a translation. Every tensor takes random values, whatever it is computed from."""

    def __init__(self, runtime: Runtime) -> None:
        self._random = np.random.default_rng(0)
        self._draws = dict[Node, np.ndarray]()
        self._feeds: dict[str, np.ndarray] = {}
        self._float = runtime.dtype
        self._nodes: list[NodeProto] = []
        self._expected: dict[str, _Expected] = {}

    def observe(
        self, node: NodeProto, values: Mapping[str, Value], types: Mapping[str, np.dtype]
    ) -> None:
        self._nodes.append(alone := NodeProto())
        alone.CopyFrom(node)
        symbols = {
            name: v for name in names_read(node) if isinstance(v := values.get(name), Symbol)
        }
        for name, symbol in symbols.items():
            if symbol.node not in self._draws:
                self._draws[symbol.node] = self._draw(symbol, types[name])
            draw = self._draws[symbol.node].reshape(symbol.shape)
            self._feeds[name] = draw.astype(types[name], copy=False)
        operands = {symbol.node: self._draws[symbol.node] for symbol in symbols.values()}
        for index, name in enumerate(node.output):
            if isinstance(result := values.get(name), Symbol):
                alone.output[index] = f"{name} computed alone"
                self._expected[alone.output[index]] = _Expected(node, result, operands)

    def _draw(self, symbol: Symbol, dtype: np.dtype) -> np.ndarray:
        draw = self._random.standard_normal(symbol.size, np.float32)
        if symbol.whole or dtype.kind != "f":
            return np.asarray(np.abs(1.2 * draw).round().clip(*symbol.ends.clip(-1e4, 1e4).round()))
        low, high = symbol.ends
        if (low == high).any():  # as in padding, which the import takes for the constant that it is
            draw = np.where(low == high, low, draw)
        return draw.astype(dtype) if dtype == np.float16 else draw

    def run(self, model: ModelProto, deadline: Deadline) -> None:
        """Raise at the first node that differs. `model` is taken apart for this."""
        if not self._expected:
            return
        graph = model.graph
        feeds = self._feeds
        constants = {tensor.name for tensor in graph.initializer}
        inputs = [port for port in graph.input if port.name in constants]
        inputs += input_ports(feeds)
        outputs = [helper.make_empty_tensor_value_info(name) for name in self._expected]
        for field, items in (("node", self._nodes), ("input", inputs), ("output", outputs)):
            graph.ClearField(field)  # type: ignore[arg-type]
            getattr(graph, field).extend(items)
        graph.ClearField("value_info")
        results = Evaluator(model.SerializeToString(), self._float == np.float64, optimised=False)(
            feeds
        )
        for (node, ours, operands), theirs in zip(self._expected.values(), results, strict=True):
            deadline.check()
            if difference := _difference(ours, operands, theirs):
                where = f"{node.op_type} node {node.name or node.output[0]!r}"
                raise InputError(f"{where}: the import differs from onnxruntime {difference}")


def _difference(tensor: Symbol, operands: dict[Node, np.ndarray], theirs: np.ndarray) -> str:
    if tensor.shape != theirs.shape:
        return f"in its shape, {tensor.shape} against {theirs.shape}"

    steps = steps_to(tensor.node, operands)
    coarse = _HALF if theirs.dtype == np.float16 else 1

    def ours(absolute: bool) -> np.ndarray:
        given = {n: (np.abs(x) if absolute else x)[None].astype(float) for n, x in operands.items()}
        return evaluate(steps, given, lambda node, xs: node.apply(xs, absolute))[tensor.node][0]

    with np.errstate(all="ignore"):
        floor = _FLOOR * (1 + max(float(np.abs(x).max(initial=0)) for x in operands.values()))
        error = np.abs(ours(absolute=False) - theirs.ravel())
        error -= coarse * (floor + _TOLERANCE * np.abs(theirs.ravel().astype(float)))
        if is_wide(theirs.dtype):  # where it may have wrapped around, nothing is proved anyway
            error[ours(absolute=True) >= np.iinfo(theirs.dtype).max] = 0
        error[~np.isfinite(error)] = 0  # float32 overflowed, or the function is undefined there
        if (error <= 0).all():
            return ""
        if any(isinstance(step, Activate) and FUNCTIONS[step.kind].stairs for step in steps):
            if (error > 0).mean() <= _TIES:
                return ""
        # Results that are small by cancellation carry the rounding of the terms behind them.
        elif (error <= coarse * _TOLERANCE * ours(absolute=True)).all():
            return ""
    return f"by {error.max():.3g}"


def _finished(graph: Graph, outputs: np.ndarray) -> np.ndarray:
    if graph.final is None:
        return outputs
    if graph.final not in SOFTMAXES:
        return np.asarray(last_function(graph.final)(outputs))
    logs = outputs - np.logaddexp.reduce(outputs, axis=1, keepdims=True)
    return np.asarray(np.exp(logs) if graph.final == "Softmax" else logs)


def _jittered(
    graph: Graph, points: np.ndarray, random: np.random.Generator, jitter: float
) -> np.ndarray:
    """The outputs, with noise somewhat above float32's rounding at every step."""

    def step(node: Node, operands: list[np.ndarray]) -> np.ndarray:
        result = node.apply(operands)
        if isinstance(node, Activate):
            if node.kind == Kind.RELU or FUNCTIONS[node.kind].stairs:
                return result
            size = jitter * np.abs(result) + _FLOOR
        elif node.roundings:
            size = jitter * node.apply([np.abs(x) for x in operands], absolute=True) + 1e-36
        else:
            return result
        return np.asarray(result + size * random.normal(size=result.shape))

    return _finished(graph, evaluate(graph.nodes, {graph.input: points}, step)[graph.output])


def agrees_within(graph: Graph, runtime: Runtime, ends: np.ndarray) -> bool:
    """Whether the two agree, up to float32's rounding, at two points of a box (2, inputs)."""
    random = np.random.default_rng(0)
    jitter = _JITTER * (_HALF if runtime.dtype == np.float16 else 1)
    shares = random.random((2, graph.inputs))
    shares[1] = shares[1].round()  # a corner
    with np.errstate(all="ignore"):
        points = (ends[0] * (1 - shares) + ends[1] * shares).astype(runtime.dtype).astype(float)
        ours = _finished(graph, graph(points))
        error = np.abs(ours - np.stack([runtime(x).ravel() for x in points]))
        error = np.where(np.isfinite(error), error, 0) - _TOLERANCE * np.abs(ours)
        error -= _FLOOR if graph.final else jitter * np.median(np.abs(ours))
        for _ in range(_JITTERED_RUNS):
            if not (error > 0).any():
                return True
            error = np.where(
                error > 2 * np.abs(_jittered(graph, points, random, jitter) - ours), error, 0
            )
        return not (error > 0).any()
