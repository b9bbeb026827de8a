"""From a file to a checked `Network`."""

from dataclasses import dataclass

import numpy as np
import onnx
from google.protobuf.message import DecodeError

from incbab.clock import NEVER, Deadline
from incbab.errors import InputError
from incbab.files import MAX_MODEL_BYTES, PathLike, blaming, read_bytes
from incbab.network.graph import Graph
from incbab.network.runtime import Runtime
from incbab.network.translate import translate

_TOLERANCE = 1e-3  # of the outputs' size; float32 inference is good to about 1e-5


@dataclass(frozen=True, eq=False)
class Network:
    graph: Graph
    runtime: Runtime
    source: str  # for messages
    nbytes: int  # about what keeping it loaded costs


def load_network(path: PathLike, deadline: Deadline = NEVER) -> Network:
    with blaming(path):
        return network_from_onnx(read_bytes(path, MAX_MODEL_BYTES), str(path), deadline)


def network_from_onnx(data: bytes, source: str, deadline: Deadline = NEVER) -> Network:
    model = _parse(data)
    runtime = Runtime(data)
    graph = translate(model, runtime.name, runtime.shape, deadline)
    check_import(graph, runtime)
    entries = sum(layer.weight.nnz for layer in (*graph.hidden, graph.output))
    return Network(graph, runtime, source, 2 * len(data) + 12 * entries)


def _parse(data: bytes) -> onnx.ModelProto:
    try:
        model = onnx.load_model_from_string(data)
        if model.graph.output:
            return model
    except DecodeError:
        pass
    if b"(declare-" in data[: 1 << 16]:
        raise InputError("this is a property, not a model; the network comes first")
    raise InputError("this is not an ONNX model, or it is truncated")


def check_import(graph: Graph, runtime: Runtime) -> None:
    """Refuse a graph that differs from onnxruntime at a few points of several sizes."""
    rng = np.random.default_rng(0)
    shape = (2, graph.inputs)
    points = np.concatenate([rng.random(shape), rng.normal(size=shape) * [[0.1], [3]]])
    points = points.astype(runtime.dtype)
    theirs = np.stack([runtime(x).ravel() for x in points])
    with np.errstate(all="ignore"):
        ours = graph(points)
        if ours.shape != theirs.shape:
            raise InputError("the imported graph and onnxruntime differ in the output's size")
        # Outputs that are small by cancellation carry the rounding of the terms behind them.
        nudged = graph(points * (1 + 1e-5 * rng.choice([-1, 1], points.shape)))
        allowed = _TOLERANCE * np.abs(ours).max() + np.abs(nudged - ours).max() + 1e-6
        error = np.where(np.isfinite(theirs), np.abs(ours - theirs), 0).max()
    if not error <= allowed:
        raise InputError(f"the imported graph differs from onnxruntime by {error:.3g}")
