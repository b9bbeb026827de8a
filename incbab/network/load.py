"""From a file to a checked `Network`."""

from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from incbab.clock import NEVER, Deadline
from incbab.errors import InputError, Unsupported
from incbab.files import MAX_MODEL_BYTES, PathLike, blaming, decode, extension, read_bytes
from incbab.network.agreement import NodeCheck
from incbab.network.expansion import Expansion, expand, is_small
from incbab.network.graph import Graph
from incbab.network.importer.integers import integer_inputs
from incbab.network.importer.translate import translate
from incbab.network.nnet import nnet_to_onnx
from incbab.network.onnx_file import embed_weights, keep_numeric_outputs, parse_model
from incbab.network.runtime import Runtime


@dataclass(frozen=True, eq=False)
class Network:
    graph: Graph | None  # None where the model is beyond our operators
    limitation: str  # why so
    runtime: Runtime
    outputs: int
    model: bytes
    source: str  # for messages
    integers: np.ndarray  # without a graph: a mask of the inputs that are read only as integers

    @property
    def inputs(self) -> int:
        return self.runtime.inputs

    @property
    def nbytes(self) -> int:
        """About what keeping it loaded costs."""
        nodes = self.graph.nodes if self.graph else []
        expanded = 24 * sum(node.work for node in nodes) if vars(self).get("expansion") else 0
        return 3 * len(self.model) + expanded

    @cached_property
    def expansion(self) -> Expansion | None:
        """The graph multiplied out, if it is small."""
        return expand(self.graph) if self.graph and is_small(self.graph) else None

    @cached_property
    def batch(self) -> int:
        """How many separate inputs the model takes at once, as far as its shapes show."""
        given, result = self.runtime.shape, self.runtime(np.zeros(self.runtime.shape)).shape
        separate = len(given) > 1 and given[0] < self.inputs and result[:1] == given[:1]
        return given[0] if separate and (len(result) > 1 or len(given) > 3) else 1

    def with_pinned(self, pinned: np.ndarray, deadline: Deadline) -> "Network":
        """Imported again, with the inputs that are not NaN in `pinned` taken as constants."""
        model, shapes = parse_model(self.model), self.runtime.shapes
        with blaming(self.source):
            return replace(self, graph=translate(model, shapes, deadline, lambda *_: None, pinned))

    def require_one_input(self) -> None:
        if self.batch > 1:
            raise InputError(
                f"{self.source}: the input shape {self.runtime.shape} is a batch of {self.batch}, "
                "but a prediction is of one input; export the model with a batch size of 1"
            )


def load_network(path: PathLike, deadline: Deadline = NEVER) -> Network:
    with blaming(path):
        data = read_bytes(path, MAX_MODEL_BYTES)
        data = nnet_to_onnx(decode(data), str(path)) if extension(path) == ".nnet" else data
        return network_from_onnx(data, str(path), deadline, Path(path).parent)


def network_from_onnx(
    data: bytes, source: str, deadline: Deadline = NEVER, folder: Path | None = None
) -> Network:
    model = parse_model(data)
    if bool(embed_weights(model, folder)) | keep_numeric_outputs(model):
        data = model.SerializeToString()
    runtime, graph, limitation, integers = Runtime(model, data), None, "", np.zeros(0, bool)
    try:
        check = NodeCheck(runtime)
        graph = translate(model, runtime.shapes, deadline, check.observe)
        check.run(model, deadline)
    except Unsupported as error:
        limitation, integers = str(error), integer_inputs(model, runtime.shapes, deadline)
        if not integers.any():
            require_fallback(limitation)
    outputs = graph.outputs if graph else runtime(np.zeros(runtime.shape)).size
    return Network(graph, limitation, runtime, outputs, data, source, integers)


def require_fallback(limitation: str) -> None:
    if find_spec("onnx2torch") is None:
        raise InputError(
            f"{limitation}; install onnx2torch to look for counterexamples anyway, "
            "and auto_LiRPA as well for proofs"
        )
