"""A small system of ReLUs on a GPU, where launches would cost more than the arithmetic."""

from itertools import pairwise

import torch
from torch import Tensor

from incbab_kernels.balls import Ball
from incbab_kernels.cuda.program import TritonProgram, launch
from incbab_kernels.cuda.walks import bound_kernel, descend_kernel, tighten_kernel
from incbab_kernels.functions import Kind
from incbab_kernels.interface import Descent, Layout, Ranges, Schedule, SparseSystem
from incbab_kernels.precision import ROUNDING
from incbab_kernels.reference import Batch, BlockMaker, ReferenceProgram

_MOST_ENTRIES = 1 << 22  # of the dense W; past this a layer's product outlasts its launch
_PROGRAMS = 512  # that share one layer's tightening: a few for each multiprocessor


def _box(box: Tensor) -> tuple[Tensor, int]:
    """With the step from task to task."""
    return box.contiguous(), 0 if len(box) == 1 else 2 * box.shape[2]


def _ball(ball: Ball | None, like: Tensor) -> tuple[Tensor, int, int]:
    """Rows of centre, scale and radius; the step from task to task; and the norm, or 0 for none."""
    if ball is None:
        return like.new_empty(1, dtype=torch.float64), 0, 0
    rows = torch.cat([ball.centre, ball.scale.expand_as(ball.centre), ball.radius.unsqueeze(1)], 1)
    return rows, 0 if len(rows) == 1 else rows.shape[1], int(ball.norm)


class FusedProgram(TritonProgram):
    tile = 16  # tasks of one program: the fewest that a Triton product takes

    @classmethod
    def of(cls, system: SparseSystem, device: torch.device) -> ReferenceProgram:
        small = system.neurons * (system.inputs + system.neurons) <= _MOST_ENTRIES
        if system.pairs or not (small and set(system.kinds) <= {Kind.LINEAR, Kind.RELU}):
            return TritonProgram.of(system, device)
        program = super().of(system, device)
        n = system.inputs
        table = []
        assert isinstance(program, FusedProgram)
        for kind, (first, last) in zip(system.kinds, pairwise(system.starts), strict=True):
            read = system.weight[first:last].indices
            span = (int(read.min()), int(read.max()) + 1) if len(read) else (0, 0)
            table.append((n + first, n + last, *span, int(kind == Kind.LINEAR)))
        weights = [torch.tensor(a, device=device) for a in (system.weight.toarray(), system.bias)]
        rest = (torch.tensor(table, dtype=torch.int32, device=device), n, n + system.neurons)
        program._nets = {
            t: (*(w.to(t) for w in weights), *rest) for t in (torch.float32, torch.float64)
        }
        return program

    @classmethod
    def over(cls, layout: Layout, block: BlockMaker) -> ReferenceProgram:
        return TritonProgram(layout, block)

    _nets: dict[torch.dtype, tuple]

    def _grid(self, tasks: int) -> tuple[int]:
        return (-(-tasks // self.tile),)

    def _optimise(
        self, top: int, batch: Batch, slack: Tensor, schedule: Schedule, margins: bool
    ) -> Tensor:
        state = batch.state
        (steps, *rates) = schedule
        values = torch.empty_like(state[0])
        value = state.new_empty(tasks := state.shape[1])
        sizes = (tasks, top, int(margins), steps, tuple(map(float, rates)), self.tile)
        if tasks:
            net = self._nets[state.dtype]
            tensors = (*_ball(batch.ball, state), state, values, slack, value)
            launch(bound_kernel, self._grid(tasks), *net, *tensors, *sizes)
        return value

    def tighten(self, ranges: Ranges, layer: int, chosen: Tensor, keeps_slopes: bool) -> Tensor:
        """CROWN, in place, on a layer's `chosen` neurons (domains, width), without waiting.

        If wanted, it gives the absolute slopes (domains * width, 2, n) of each one's two bounds.
        """
        net = self._nets[torch.float64]
        n = self.system.inputs
        grid = min(self._grid(2 * chosen.numel()), (_PROGRAMS,))
        places = chosen.flatten().view(torch.uint8).argsort(descending=True, stable=True)
        scratch = ranges.scale.new_empty(grid[0] * self.tile, net[-1])
        slopes = ranges.scale.new_zeros(chosen.numel() if keeps_slopes else 1, 2, n)
        bounds = ranges.bounds
        assert bounds.is_contiguous()
        if ranges.ball:
            ranges.ball.require_fit(len(bounds), n)
        ends = (*_box(ranges.box), *_ball(ranges.ball, bounds), bounds, ROUNDING * ranges.scale)
        rest = (places, chosen.sum(), layer, scratch, slopes, int(keeps_slopes), self.tile)
        launch(tighten_kernel, grid, *net, *ends, *rest)
        return slopes

    def descend(
        self,
        points: Tensor,
        box: Tensor,
        limits: Tensor,
        descent: Descent,
        ball: Ball | None = None,
    ) -> Tensor:
        net = self._nets[torch.float32]
        count = len(points)
        if ball:
            ball.require_fit(count, self.system.inputs)
        own = points.contiguous()
        scratch = points.new_zeros(count, 3, net[-1])
        least = points.new_empty(count)
        rates = (float(descent.size), float(descent.decay))
        sizes = (count, len(self.system.kinds) - 1, descent.steps, rates, self.tile)
        if count:
            tensors = (*_box(box), *_ball(ball, box), own, limits.contiguous(), scratch, least)
            launch(descend_kernel, self._grid(count), *net, *tensors, *sizes)
        if own is not points:
            points.copy_(own)
        return least
