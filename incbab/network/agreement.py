"""Two checks that the graph computes what onnxruntime does.

At import, each node is compared alone, on random operands, so that no dead ReLU hides it. Before
a proof is believed, the whole model is compared at points of the box that the proof is about.
"""

import numpy as np
from onnx import ModelProto, NodeProto, helper

from incbab.errors import InputError
from incbab.network.graph import Activation, Graph, Layer
from incbab.network.importer.tensors import Affine, Value
from incbab.network.runtime import Evaluator, Runtime

_TOLERANCE = 1e-4  # of the terms in a result; float32 inference is good to about 1e-6
_FLOOR = 1e-6  # onnxruntime's sigmoid and tanh have an absolute error
_JITTER, _JITTERED_RUNS = 2e-5, 8


class NodeCheck:
    """Watches a translation. Every neuron takes a random value, whatever its own input is."""

    def __init__(self, runtime: Runtime) -> None:
        self._random = np.random.default_rng(0)
        self._variables = self._random.normal(size=(runtime.inputs, 1))
        self._feeds = {runtime.name: self._variables.reshape(runtime.shape).astype(runtime.dtype)}
        self._float64 = runtime.dtype == np.float64
        self._nodes: list[NodeProto] = []
        self._expected: dict[str, tuple[NodeProto, Affine, np.ndarray]] = {}

    def observe(self, node: NodeProto, results: list[Value], layers: list[Layer]) -> None:
        faithful = self._variables  # with this node's own neurons as they really are
        for activation, linear in layers:
            faithful = np.concatenate([faithful, activation(linear(faithful))])
        if added := len(faithful) - len(self._variables):
            fresh = self._random.normal(size=(added, 1))
            self._variables = np.concatenate([self._variables, fresh])
        self._nodes.append(alone := NodeProto())
        alone.CopyFrom(node)
        operands = [self._feeds[name] for name in node.input if name in self._feeds]
        cast = next((a.i for a in node.attribute if a.name == "to"), None)
        for index, (name, result) in enumerate(zip(node.output, results, strict=False)):
            if operands and isinstance(result, Affine):
                dtype = helper.tensor_dtype_to_np_dtype(cast) if cast else operands[0].dtype
                values = result.linear(self._variables)
                self._feeds[name] = values.reshape(result.shape).astype(dtype)
                alone.output[index] = f"{name} computed alone"
                self._expected[alone.output[index]] = (node, result, faithful)

    def run(self, model: ModelProto) -> None:
        """Raise at the first node that differs. `model` is taken apart for this."""
        if not self._expected:
            return
        graph, read = model.graph, {name for node in self._nodes for name in node.input}
        feeds = {name: values for name, values in self._feeds.items() if name in read}
        constants = {tensor.name for tensor in graph.initializer}
        inputs = [port for port in graph.input if port.name in constants]
        for name, values in feeds.items():
            element = helper.np_dtype_to_tensor_dtype(values.dtype)
            inputs.append(helper.make_tensor_value_info(name, element, values.shape))
        outputs = [helper.make_empty_tensor_value_info(name) for name in self._expected]
        for field, items in (("node", self._nodes), ("input", inputs), ("output", outputs)):
            graph.ClearField(field)  # type: ignore[arg-type]
            getattr(graph, field).extend(items)
        graph.ClearField("value_info")
        results = Evaluator(model.SerializeToString(), self._float64, optimised=False)(feeds)
        for (node, ours, variables), theirs in zip(self._expected.values(), results, strict=True):
            operands = [feeds[name] for name in node.input if name in feeds]
            if difference := _difference(ours, variables, theirs, operands):
                where = f"{node.op_type} node {node.name or node.output[0]!r}"
                raise InputError(f"{where}: the import differs from onnxruntime {difference}")


def _difference(
    tensor: Affine, variables: np.ndarray, theirs: np.ndarray, operands: list[np.ndarray]
) -> str:
    if tensor.shape != theirs.shape:
        return f"in its shape, {tensor.shape} against {theirs.shape}"
    with np.errstate(all="ignore"):
        floor = _FLOOR * (1 + max(float(np.abs(x).max(initial=0)) for x in operands))
        error = np.abs(tensor.linear(variables)[:, 0] - theirs.ravel()) - floor
        error[~np.isfinite(error)] = 0  # float32 overflowed
        # Results that are small by cancellation carry the rounding of the terms behind them.
        if (error <= 0).all() or (
            error <= _TOLERANCE * tensor.linear.size_at(variables)[:, 0]
        ).all():
            return ""
    return f"by {error.max():.3g}"


def _finished(graph: Graph, outputs: np.ndarray) -> np.ndarray:
    if graph.final is None:
        return outputs
    logs = outputs - np.logaddexp.reduce(outputs, axis=1, keepdims=True)
    return np.asarray(np.exp(logs) if graph.final == "Softmax" else logs)


def _jittered(graph: Graph, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The outputs, with noise somewhat above float32's rounding at every neuron."""
    values = points.T
    for activation, linear in (*graph.hidden, Layer(Activation.LINEAR, graph.output)):
        noise = random.normal(size=(len(linear.bias), len(points)))
        h = activation(linear(values) + noise * (_JITTER * linear.size_at(values) + 1e-36))
        h = h + _FLOOR * noise if activation is Activation.SIGMOID else h
        values = np.concatenate([values, h])
    return _finished(graph, h.T)


def agrees_within(graph: Graph, runtime: Runtime, ends: np.ndarray) -> bool:
    """Whether the two agree, up to float32's rounding, at two points of a box (2, inputs)."""
    random = np.random.default_rng(0)
    shares = random.random((2, graph.inputs))
    shares[1] = shares[1].round()  # a corner
    with np.errstate(all="ignore"):
        points = (ends[0] * (1 - shares) + ends[1] * shares).astype(runtime.dtype).astype(float)
        ours = _finished(graph, graph(points))
        error = np.abs(ours - np.stack([runtime(x).ravel() for x in points]))
        error = np.where(np.isfinite(error), error, 0) - _TOLERANCE * np.abs(ours)
        error -= _FLOOR if graph.final else 0
        if not (error > 0).any():
            return True
        runs = [_jittered(graph, points, random) for _ in range(_JITTERED_RUNS)]
        return not (error > 2 * np.abs(runs - ours).max(0)).any()
