"""A system on a device: what the root and the tree work on."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor

from incbab.base.matrices import widened
from incbab.bounds.backend import Backend, fetch
from incbab.bounds.costs import CURVE_WORK, INPUT_WORK, NEURON_WORK, Costs
from incbab.bounds.proof_log import ProofLog
from incbab.bounds.rounding import LARGEST, UNDERFLOW, LayerError, OverflowTest
from incbab.properties.ball import Ball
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
from incbab_kernels.reference import ReferenceProgram
from incbab_kernels.selection import compile_system

_PINNED_BYTES = 1 << 22  # torch keeps pinned memory for good, so large arrays do without
_WALK_WORK = 600  # of each variable in a pass by plain torch on a CPU, beyond the fused kernel's


def compiled(
    layout: SparseSystem,
    errors: list[LayerError],
    backend: Backend,
    origins: tuple[np.ndarray, np.ndarray] | None = None,
) -> "System":
    """`origins`, for a fold: which of the graph's inputs and neurons it has."""
    program = compile_system(layout, backend.device, backend.tuned, backend.threads)
    ends = np.array(layout.starts[1:])
    each = np.where(np.array(layout.kinds) > Kind.PRODUCT, CURVE_WORK, NEURON_WORK)
    work = (
        layout.weight.indptr[ends]
        + np.cumsum(each * np.diff(layout.starts))
        + INPUT_WORK * layout.inputs
    )
    system = System(layout, program, errors, work.tolist(), backend)
    if origins:
        system.free, system.origin = origins
    system.own_bytes = 32 * layout.weight.nnz + 3000 * layout.weight.shape[1]
    return system


class System:
    """A program, its error, and where its variables came from in the graph."""

    def __init__(
        self,
        layout: Layout,
        program: Program,
        errors: list[LayerError],
        multiply_adds: Sequence[float],
        backend: Backend,
    ) -> None:
        """`multiply_adds` are those of one pass that starts at each layer."""
        self.layout = layout
        self.program = program
        self.errors = errors
        self.backend = backend
        self.device = backend.device
        self.multiply_adds = multiply_adds[-1]  # of a whole pass
        self.work = [count * backend.costs.multiply_add for count in multiply_adds]
        self.costs = self._costs()
        self.inputs = layout.inputs
        self.hidden = layout.hidden
        self.neurons = layout.neurons
        self.own_bytes = 0  # what keeping it alive costs; a graph's weights are shared, and free
        self.free = np.arange(self.inputs)
        self.origin = np.arange(self.neurons)
        self.kinds = np.repeat(np.array(layout.kinds, np.int8), np.diff(layout.starts))
        self.smooth_layers = any(kind > Kind.RELU for kind in layout.kinds)
        self.on_graph = not isinstance(layout, SparseSystem)
        self.has_room = False  # its scales cover the model's own rounding
        self.greatest = LARGEST  # of the variables' magnitudes: see `rounding`
        self.overflow: OverflowTest | None = None
        self.floors: dict[int, float] = {}  # of some layers' z, for any input
        self.twins: Tensor | None = None  # (N,) for each neuron, the first with the very same z
        self.log: ProofLog | None = None  # of the one problem that this copy serves
        self.wanted: Tensor | None = None  # (N,) the neurons that the rows read, if not all
        self.ball: balls.Ball | None = None  # that `program` keeps the inputs in
        self._plain: System | None = None  # the one that it is a copy of, if it has a ball

    def _costs(self) -> Costs:
        is_fused = hasattr(self.program, "tighten")
        costs = self.backend.costs
        return costs if is_fused else costs.layer_by_layer(len(self.layout.kinds))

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

    def _program_within(self, ball: balls.Ball) -> Program:
        program = self.walk.within(ball)
        program.stops_early = self.device.type == "cpu"
        return program

    def within(self, ball: Ball | None) -> "System":
        """For inputs in this ball, whichever it had before. Dropping pinned inputs widens it."""
        if ball is None:
            return self._plain or self
        system = copy.copy(self)
        (centre, scale) = (self.tensor(v[self.free]) for v in (ball.centre, ball.scale))
        system.ball = balls.Ball(ball.norm, centre, scale, ball.radius)
        system._plain = self._plain or self
        system.program = system._plain._program_within(system.ball)
        system.costs = system._costs()
        if system.walks_in_torch and not self.backend.is_gpu:
            system.work = [
                work + _WALK_WORK * (self.inputs + self.neurons) for work in system._plain.work
            ]
        return system

    def set_twins(self, groups: np.ndarray) -> None:
        """`groups` (N,) has equal numbers for neurons with the same z."""
        _, first, places = np.unique(groups, return_index=True, return_inverse=True)
        self.twins = self.tensor(first[places])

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
                scale += gain * (weight @ magnitudes[: weight.shape[1]])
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
        return not (magnitude < self.greatest and self.greatest > 1)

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
        if self._plain:
            return self._plain.device_scale_map
        if self.scale_map is None:
            return None
        matrix, offset = self.scale_map
        return sparse_tensor(matrix, self.device, torch.float64), self.tensor(offset)

    def columns_from(self, origin: np.ndarray, rows: Tensor, absent: Tensor | int = 0) -> Tensor:
        """`rows` (..., len(origin)) over another system's neurons, as a copy over this one's."""
        place = np.searchsorted(origin, self.origin).clip(max=len(origin) - 1)
        own = rows.gather(-1, self.tensor(place).expand(*rows.shape[:-1], -1))
        shared = origin[place] == self.origin
        return own if shared.all() else torch.where(self.tensor(shared), own, absent)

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
