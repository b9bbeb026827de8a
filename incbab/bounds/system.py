"""A network with a property's forms as its last layer, laid out for one device.

    z = W [x, h] + b,   h = f(z)

Whether W is a matrix or the graph's own operators is hidden in the `program`. A system never
changes, and knows neither a region nor a search. Only lowering and folding make one.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple, cast

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor

from incbab.base.matrices import widened
from incbab.base.names import NAMELESS, Names
from incbab.bounds.backend import Backend, fetch
from incbab.bounds.costs import CURVE_WORK, INPUT_WORK, NEURON_WORK, Costs
from incbab.bounds.long_sums import LongSum
from incbab.bounds.rounding import LARGEST, UNDERFLOW, LayerError, OverflowTest
from incbab.properties import ball
from incbab_kernels import (
    FUNCTIONS,
    ROUNDING,
    Kind,
    Layout,
    Program,
    SparseSystem,
    balls,
    curves,
    lines,
)
from incbab_kernels.blocks import sparse_tensor
from incbab_kernels.pairs import Partners
from incbab_kernels.reference import ReferenceProgram
from incbab_kernels.selection import compile_system

_PINNED_BYTES = 1 << 22  # torch keeps pinned memory for good, so large arrays do without


class Origin(NamedTuple):
    """What a system's variables stand for, and what is known of them for any input."""

    names: Names  # of the hidden neurons
    free: np.ndarray  # (n,) which of the graph's inputs it has, ascending
    graph_size: tuple[int, int]  # the graph's inputs, and its named neurons
    has_room: bool = False  # its scales cover the model's own rounding
    greatest: float = LARGEST  # of the variables' magnitudes: see `rounding`
    overflow: OverflowTest | None = None
    floors: Mapping[int, float] = MappingProxyType({})  # of some layers' z
    long_sums: Mapping[int, LongSum] = MappingProxyType({})  # by layer
    twins: np.ndarray | None = None  # (N,) equal numbers for neurons with the very same z
    wanted: np.ndarray | None = None  # (N,) the neurons that the rows read, if not all


def compiled(
    layout: SparseSystem, errors: list[LayerError], backend: Backend, origin: Origin
) -> "System":
    """The system for a W that is written out."""
    program = compile_system(layout, backend.device, backend.tuned, backend.threads)
    neuron_work = np.where(np.array(layout.kinds) > Kind.PRODUCT, CURVE_WORK, NEURON_WORK)
    weights_so_far = layout.weight.indptr[np.array(layout.starts[1:])]
    neurons_so_far = np.cumsum(neuron_work * np.diff(layout.starts))
    work = weights_so_far + neurons_so_far + INPUT_WORK * layout.inputs
    return System(layout, program, errors, work.tolist(), backend, origin)


class System:
    def __init__(
        self,
        layout: Layout,
        program: Program,
        errors: list[LayerError],
        multiply_adds: Sequence[float],
        backend: Backend,
        origin: Origin,
    ) -> None:
        """`multiply_adds` are those of one pass that starts at each layer."""
        self.layout = layout
        self.program = program
        self.errors = errors
        self.backend = backend
        self.device = backend.device
        self.multiply_adds = multiply_adds[-1]  # of a whole pass
        self.work = [count * backend.costs.multiply_add for count in multiply_adds]
        self.inputs = layout.inputs
        self.hidden = layout.hidden
        self.neurons = layout.neurons
        self.kinds = np.repeat(np.array(layout.kinds, np.int8), np.diff(layout.starts))  # (N,)
        self.smooth_layers = any(kind > Kind.RELU for kind in layout.kinds)
        self.on_graph = not isinstance(layout, SparseSystem)
        self.origin = origin
        self.names = origin.names
        self.free = origin.free
        self.has_room = origin.has_room
        self.overflow = origin.overflow
        self.costs = self._costs()

    def _costs(self) -> Costs:
        is_fused = hasattr(self.program, "tighten")
        costs = self.backend.costs
        return costs if is_fused else costs.layer_by_layer(len(self.layout.kinds))

    @property
    def own_bytes(self) -> int:
        """What keeping it alive costs. A graph's weights are shared, and free."""
        if self.on_graph:
            return 0
        return int(32 * self.matrix.weight.nnz + 3000 * (self.inputs + self.neurons))

    @cached_property
    def twins(self) -> Tensor | None:
        """(N,) for each neuron, the first with the very same z."""
        if self.origin.twins is None:
            return None
        _, first, places = np.unique(self.origin.twins, return_index=True, return_inverse=True)
        return self.tensor(first[places])

    @cached_property
    def partners(self) -> dict[int, Partners]:
        """For each layer of differences, the neurons of its pairs."""
        return {layer: Partners.of(own, self.device) for layer, own in self.layout.pairs.items()}

    @cached_property
    def variable_names(self) -> Tensor:
        """Of the inputs and then the hidden neurons."""
        return self.tensor(np.concatenate([self.free, self.names.array], dtype=int))

    @cached_property
    def places(self) -> np.ndarray:
        """(N,) each neuron's number in a proof: its name less the inputs. The rows come last."""
        inputs, named = self.origin.graph_size
        hidden = np.where(self.names.array == NAMELESS, NAMELESS, self.names.array - inputs)
        return np.append(hidden, named + np.arange(self.neurons - self.hidden))

    @cached_property
    def wanted(self) -> Tensor | None:
        return None if self.origin.wanted is None else self.tensor(self.origin.wanted)

    @property
    def walks_in_torch(self) -> bool:
        """If so, a call holds the state of all its tasks at once."""
        return isinstance(self.program, ReferenceProgram)

    @cached_property
    def walk(self) -> ReferenceProgram:
        """The program as a walk over torch matrices, for what the fused kernels do not do."""
        if self.backend.is_gpu:  # there every program is one
            return cast(ReferenceProgram, self.program)
        return ReferenceProgram.of(self.matrix, self.device)

    def balls(self, given: Sequence[ball.Ball | None]) -> balls.Ball | None:
        """For the kernels, with one norm and one scale. Dropping pinned inputs widens them."""
        if not any(given):
            return None
        every = cast(Sequence[ball.Ball], given)
        centres = self.tensor(np.stack([one.centre[self.free] for one in every]))
        radii = self.tensor(np.array([one.radius for one in every], float))
        return balls.Ball(every[0].norm, centres, self.tensor(every[0].scale[self.free]), radii)

    @property
    def matrix(self) -> SparseSystem:
        """The system written out, which one on the graph is not."""
        assert isinstance(self.layout, SparseSystem)
        return self.layout

    def tensor(self, array: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(np.array(array))
        if self.device.type == "cuda" and tensor.nbytes < _PINNED_BYTES:
            return tensor.pin_memory().to(self.device, non_blocking=True)  # so the host goes on
        return tensor.to(self.device)

    def intervals(self, layer: int, values: Tensor) -> Tensor:
        """From ends (2, n + N) of x and h, a layer's lower ends, upper ends and scales."""
        result, ends = fetch(self.program.intervals(layer, values), values)
        factor, offset, weight, gain = self.errors[layer]
        with np.errstate(all="ignore"):  # NaN and overflow prove nothing
            magnitudes = np.abs(ends).max(0)
            scale = factor * result[2] + offset
            if weight is not None:
                terms = weight @ magnitudes[: weight.shape[1]]
                scale += gain * terms
                if long_sum := self.origin.long_sums.get(layer):
                    scale -= long_sum.spared(magnitudes, terms) / ROUNDING
            scale += UNDERFLOW
            scale[~(scale < LARGEST) | self.is_too_large(magnitudes.max())] = np.inf
            if layer == len(self.errors) - 1 and self.overflow and self.overflow.fails(magnitudes):
                scale[:] = np.inf  # the rows may be anything
            result[0] -= ROUNDING * scale
            result[1] += ROUNDING * scale
        result[2] = scale
        return self.tensor(result)

    def is_too_large(self, magnitude: float) -> bool:
        """Whether float64's own range may fail a bound, with a variable of this size."""
        return not (magnitude < self.origin.greatest and self.origin.greatest > 1)

    @cached_property
    def scale_map(self) -> tuple[csr_array, np.ndarray] | None:
        """M and c, if every neuron's scale is `M @ magnitudes + c`: see `rounding`."""
        parts = []
        for factor, _, weight, gain in self.errors:
            if factor or weight is None:
                return None
            parts.append(widened(gain * weight, self.inputs + self.neurons))
        offset = np.concatenate([error.offset for error in self.errors])
        return vstack(parts, format="csr"), offset + UNDERFLOW

    @cached_property
    def device_scale_map(self) -> tuple[Tensor, Tensor] | None:
        if self.scale_map is None:
            return None
        matrix, offset = self.scale_map
        return sparse_tensor(matrix, self.device, torch.float64), self.tensor(offset)

    def columns_from(self, names: Names, given: Tensor, absent: Tensor | int = 0) -> Tensor:
        """(..., N): what `given` says about the neurons `names` and the rows. It may be `given`.

        Its last axis has those neurons, and then this system's rows or none. Where it has no
        column for a neuron, the copy has `absent`.
        """
        given = given.to(self.device)
        if names is self.names and given.shape[-1] == self.neurons:
            return given
        if not given.shape[-1]:
            return given.new_zeros(*given.shape[:-1], self.neurons) + absent
        place = np.full(self.neurons, -1)
        place[: self.hidden] = names.columns_of(self.names.array)
        if given.shape[-1] > len(names):
            place[self.hidden :] = np.arange(len(names), given.shape[-1])
        own = given.gather(-1, self.tensor(place.clip(0)).expand(*given.shape[:-1], -1))
        return own if place.min() >= 0 else torch.where(self.tensor(place >= 0), own, absent)

    @cached_property
    def relu(self) -> Tensor:
        return self.tensor(self.kinds == Kind.RELU)

    @cached_property
    def smooth(self) -> Tensor:
        return self.tensor(self.kinds > Kind.RELU)

    @cached_property
    def _curved(self) -> dict[int, Tensor]:
        """The neurons of each kind that is neither linear nor a ReLU."""
        kinds = sorted(kind for kind in set(self.layout.kinds) if kind > Kind.RELU)
        return {kind: self.tensor(np.flatnonzero(self.kinds == kind)) for kind in kinds}

    def gaps(self, low: Tensor, high: Tensor, root: Tensor) -> Tensor:
        """(domains, N): about how far each such neuron lies from a line, and zero for the others.

        Of a product's gap, the operand that is wider beside its `root` bounds (2, N) gets more.
        """
        gaps = torch.zeros_like(low)
        for kind, own in self._curved.items():
            gap = lines.gap(kind, low[:, own], high[:, own])
            if kind == Kind.PRODUCT:
                share = (high - low)[:, own] / (root[1] - root[0])[own].to(low.dtype)
                gap *= (share / (share + curves.partner(share))).nan_to_num(0.5)
            gaps[:, own] = gap
        return gaps

    def split_points(self, neuron: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """A ReLU is split at zero, stairs at their middle jump, and all else in the middle."""
        points = torch.where(self.relu[neuron], 0, (low + high) / 2)
        for kind, own in self._curved.items():
            if FUNCTIONS[kind].stairs:
                first, last = curves.levels(FUNCTIONS[kind], low, high)
                jumps = torch.isin(neuron, own) & (first < last)
                points = torch.where(jumps, ((first + last - 1) / 2).floor(), points)
        return points

    def relaxed(self, bounds: Tensor) -> Tensor:
        """(domains, N): the neurons that bounds (domains, 2, N) leave non-linear."""
        low, high = bounds.unbind(1)
        is_open = (low < 0) & (high > 0) & self.relu
        if self.smooth_layers:
            is_open |= self.smooth & (high - low > 1e-9)
            for kind, own in self._curved.items():
                if FUNCTIONS[kind].stairs:
                    is_open[:, own] = lines.gap(kind, low[:, own], high[:, own]) > 0
        return is_open if self.wanted is None else is_open & self.wanted

    def phases(self, bounds: Tensor) -> Tensor:
        """(domains, N) int8: +1 where a ReLU is active, -1 where it is inactive."""
        low, high = bounds.unbind(1)
        active = (low >= 0).view(torch.int8)
        inactive = (high <= 0).view(torch.int8)
        return (active | -inactive) * self.relu.view(torch.int8)  # -1 has every bit set
