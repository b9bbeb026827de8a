"""From a file to a checked `Network`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from incbab.clock import NEVER, Deadline
from incbab.errors import InputError
from incbab.files import MAX_MODEL_BYTES, PathLike, blaming, decode, extension, read_bytes
from incbab.network.builder import Unsupported
from incbab.network.graph import Graph
from incbab.network.nnet import nnet_to_onnx
from incbab.network.onnx_file import embed_weights, parse_model
from incbab.network.runtime import Runtime
from incbab.network.translate import translate

_TOLERANCE = 1e-3  # of the outputs' size; float32 inference is good to about 1e-5


@dataclass(frozen=True, eq=False)
class Network:
    graph: Graph | None  # None where the model is beyond our operators
    limitation: str  # why so
    runtime: Runtime
    outputs: int
    model: bytes
    source: str  # for messages

    @property
    def inputs(self) -> int:
        return self.runtime.inputs

    @property
    def nbytes(self) -> int:
        """About what keeping it loaded costs."""
        layers = (*self.graph.hidden, self.graph.output) if self.graph else ()
        return 3 * len(self.model) + 12 * sum(layer.weight.nnz for layer in layers)


def load_network(path: PathLike, deadline: Deadline = NEVER) -> Network:
    with blaming(path):
        data = read_bytes(path, MAX_MODEL_BYTES)
        data = nnet_to_onnx(decode(data)) if extension(path) == ".nnet" else data
        return network_from_onnx(data, str(path), deadline, Path(path).parent)


def network_from_onnx(
    data: bytes, source: str, deadline: Deadline = NEVER, folder: Path | None = None
) -> Network:
    model = parse_model(data)
    if embed_weights(model, folder):
        data = model.SerializeToString()
    runtime, graph, limitation = Runtime(data), None, ""
    try:
        graph = translate(model, runtime.name, runtime.shape, deadline)
        check_agreement(partial(_outputs, graph), runtime)
    except Unsupported as error:
        require_fallback(limitation := str(error))
    outputs = graph.outputs if graph else runtime(np.zeros(runtime.shape)).size
    return Network(graph, limitation, runtime, outputs, data, source)


def require_fallback(limitation: str) -> None:
    if find_spec("onnx2torch") is None:
        raise InputError(
            f"{limitation}; install onnx2torch to look for counterexamples anyway, "
            "and auto_LiRPA as well for proofs"
        )


def _outputs(graph: Graph, points: np.ndarray) -> np.ndarray:
    values = graph(points)
    if graph.final is None:
        return values
    logs = values - np.logaddexp.reduce(values, axis=1, keepdims=True)
    return np.asarray(np.exp(logs) if graph.final == "Softmax" else logs)


def check_agreement(imported: Callable[[np.ndarray], np.ndarray], runtime: Runtime) -> None:
    """Refuse a graph that differs from onnxruntime at a few points of several sizes."""
    rng = np.random.default_rng(0)
    shape = (2, runtime.inputs)
    points = np.concatenate([rng.random(shape), rng.normal(size=shape) * [[0.1], [3]]])
    points = points.astype(runtime.dtype)
    theirs = np.stack([runtime(x).ravel() for x in points])
    with np.errstate(all="ignore"):
        ours = imported(points)
        if ours.shape != theirs.shape:
            raise InputError("the imported graph and onnxruntime differ in the output's size")
        # Outputs that are small by cancellation carry the rounding of the terms behind them.
        nudged = imported(points * (1 + 1e-5 * rng.choice([-1, 1], points.shape)))
        finite = np.isfinite(theirs)
        size, change, error = (
            np.abs(v[finite]).max(initial=0) for v in (ours, nudged - ours, ours - theirs)
        )
    allowed = _TOLERANCE * size + change + 1e-6
    if not error <= allowed:
        raise InputError(f"the imported graph differs from onnxruntime by {error:.3g}")
