"""From a file to a checked `Network`."""

from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from incbab.base.clock import NEVER, Deadline
from incbab.base.errors import InputError, Unsupported
from incbab.base.files import MAX_MODEL_BYTES, PathLike, blaming, decode, extension, read_bytes
from incbab.network.agreement import NodeCheck
from incbab.network.batches import batch_size, open_length
from incbab.network.expansion import Expansion, expand, is_small
from incbab.network.graph import Folding, Graph
from incbab.network.importer.integers import integer_inputs
from incbab.network.importer.translate import translate, with_final
from incbab.network.nnet import Header, read_nnet
from incbab.network.onnx_file import embed_weights, keep_numeric_outputs, parse_model, plain_model
from incbab.network.pairing import paired
from incbab.network.pixel_range import takes_raw_pixels
from incbab.network.runtime import Original, Runtime


@dataclass(frozen=True, eq=False)
class Network:
    graph: Graph | None  # the model as it runs; None where it is beyond our operators
    limitation: str  # why so
    runtime: Runtime
    outputs: int
    model: bytes
    source: str  # for messages
    integers: np.ndarray  # without a graph: a mask of the inputs that are read only as integers
    whole_model: bytes | None = None  # with the integer outputs that `model` leaves out, if any
    header: Header | None = None  # of a .nnet file, while its units are still in doubt
    pinned: np.ndarray | None = None  # the inputs that `graph` takes as constants; NaN for others
    rounded: Graph | None = None  # of one over the reals: the graph as it runs, if that covers it
    is_written_out: bool = False  # it gets an expansion although it is large

    @property
    def inputs(self) -> int:
        return self.runtime.inputs

    @property
    def nbytes(self) -> int:
        """About what keeping it loaded costs."""
        nodes = self.graph.nodes if self.graph else []
        expanded = 32 * sum(node.work for node in nodes) if vars(self).get("expansion") else 0
        others = (
            vars(self).get(name) for name in ("over_the_reals", "with_all_outputs", "written_out")
        )
        return 3 * len(self.model) + expanded + sum(o.nbytes for o in others if o and o is not self)

    @cached_property
    def expansion(self) -> Expansion | None:
        """The graph multiplied out, if it is small."""
        if self.graph and (self.is_written_out or is_small(self.graph)):
            return expand(self.graph)
        return None

    @cached_property
    def written_out(self) -> "Network":
        return replace(self, is_written_out=True)

    @cached_property
    def with_head(self) -> "Network":
        """With the last Softmax or increasing function in its graph."""
        assert self.graph
        return replace(self, graph=with_final(self.graph), rounded=None)

    @cached_property
    def over_the_reals(self) -> "Network":
        """Imported again, with no room for rounding and with exact arithmetic on its constants."""
        if self.graph is None or self.graph.rounds_to is None:
            return self
        rounded = self.graph if self.graph.folding == Folding.EXACT else None
        return replace(self, graph=self._imported(NEVER, rounds=False), rounded=rounded)

    @cached_property
    def with_all_outputs(self) -> "Network":
        """Its integer outputs too, in the file's order."""
        assert self.whole_model
        with blaming(self.source):
            return network_from_onnx(self.whole_model, self.source, all_outputs=True)

    @cached_property
    def all_output_shapes(self) -> dict[str, tuple[int, ...]]:
        assert self.whole_model
        with blaming(self.source):
            return Runtime(parse_model(self.whole_model), self.whole_model).output_shapes

    @cached_property
    def takes_raw_pixels(self) -> bool:
        return takes_raw_pixels(self.graph)

    def with_pinned(self, pinned: np.ndarray, deadline: Deadline) -> "Network":
        """Imported again, with the inputs that are not NaN in `pinned` taken as constants."""
        assert self.graph
        own = replace(self, pinned=pinned, rounded=None)
        return replace(own, graph=own._imported(deadline, self.graph.rounds_to is not None))

    def _imported(self, deadline: Deadline, rounds: bool) -> Graph:
        model = parse_model(self.model)
        shapes = self.runtime.shapes
        with blaming(self.source):
            graph = translate(model, shapes, deadline, lambda *_: None, rounds, self.pinned)
        return paired(graph) if self.graph and self.graph.pairs else graph

    def in_units(self, units: str) -> "Network":
        """`units` says whether a .nnet file's header applies. No other network has a choice."""
        if self.header is None or units == "auto":
            return self
        if units == "normalised":
            return replace(self, header=None)
        return network_from_onnx(self.header.raw_model, self.source)

    @cached_property
    def _batch_fault(self) -> str:
        if axis := open_length(self.runtime):
            return (
                f"the input's axis {axis} has no fixed length and is not a batch, so data could be "
                "cut into inputs in several ways; export the model with that length fixed"
            )
        if (count := batch_size(self.runtime)) > 1:
            return (
                f"the input shape {self.runtime.shape} is a batch of {count}, "
                "but a prediction is of one input; export the model with a batch size of 1"
            )
        return ""

    def require_one_input(self) -> None:
        if self._batch_fault:
            raise InputError(f"{self.source}: {self._batch_fault}")


def load_network(path: PathLike, deadline: Deadline = NEVER) -> Network:
    with blaming(path):
        data = read_bytes(path, MAX_MODEL_BYTES)
        if extension(path) != ".nnet":
            return network_from_onnx(data, str(path), deadline, Path(path).parent)
        model, header = read_nnet(decode(data))
        return replace(network_from_onnx(model, str(path), deadline), header=header)


def network_from_onnx(
    data: bytes,
    source: str,
    deadline: Deadline = NEVER,
    folder: Path | None = None,
    *,
    original: Original | None = None,
    all_outputs: bool = False,
) -> Network:
    """`original`, if the model was made from something else, is that: see `Runtime`."""
    given = parse_model(data)
    embedded = embed_weights(given, folder)
    model, changed = plain_model(given)
    data = model.SerializeToString() if embedded or changed else data
    if keep_numeric_outputs(model, integers=True):
        data = model.SerializeToString()
    whole_model = None
    if not all_outputs and keep_numeric_outputs(model, integers=False):
        whole_model = data
        data = model.SerializeToString()
    runtime = Runtime(model, data, original)
    graph = None
    limitation = ""
    integers = np.zeros(0, bool)
    try:
        check = NodeCheck(runtime)
        graph = translate(model, runtime.shapes, deadline, check.observe, rounds=True)
        check.run(model, deadline)
    except Unsupported as error:
        limitation = str(error)
        integers = integer_inputs(model, runtime.shapes, deadline)
        if not integers.any():
            require_fallback(limitation)
    outputs = graph.outputs if graph else runtime(np.zeros(runtime.shape)).size
    return Network(graph, limitation, runtime, outputs, data, source, integers, whole_model)


def require_fallback(limitation: str) -> None:
    if find_spec("onnx2torch") is None:
        raise InputError(
            f"{limitation}; install onnx2torch to look for counterexamples anyway, "
            "and auto_LiRPA as well for proofs with --engine auto_lirpa"
        )
