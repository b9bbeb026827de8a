"""The kernels in plain torch, on any device. The other backends are tested against this one."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from incbab_kernels import lines
from incbab_kernels.balls import Ball
from incbab_kernels.blocks import Block, MatrixBlock
from incbab_kernels.functions import FUNCTIONS, JUMP_WIDTH
from incbab_kernels.interface import (
    AVERAGING,
    MOMENTUM,
    ROUNDING,
    TINY,
    VARIANCE,
    Bound,
    Descent,
    Detail,
    Layout,
    Ranges,
    Schedule,
    SparseSystem,
    Tasks,
)
from incbab_kernels.lines import Layer, Pace

BlockMaker = Callable[[int, torch.dtype], Block]  # a layer's, in one precision


def rounds_float32(device: torch.device) -> bool:
    """Whether the caller lets torch's products cut float32 short, as TF32 does to ten bits."""
    backends: Any = torch.backends
    if device.type == "cuda":
        settings = [backends.cuda.matmul]  # a convolution is told for each call
    else:
        settings = [backends.mkldnn.matmul, backends.mkldnn.conv]
    return any(setting.fp32_precision not in ("none", "ieee") for setting in settings)


class Batch:
    """The state of some tasks: `Layer`'s fields stacked as (fields, tasks, n + N)."""

    def __init__(self, system: Layout, ranges: Ranges, tasks: Tasks, dtype: torch.dtype) -> None:
        n = system.inputs
        count = len(tasks.domain)
        self.state = ranges.bounds.new_zeros(
            len(Layer._fields), count, n + system.neurons, dtype=dtype
        )
        box = ranges.box if len(ranges.box) == 1 else ranges.box.index_select(0, tasks.domain)
        self.state[:2, :, :n].copy_(box.transpose(0, 1))
        self.state[:2, :, n:].copy_(ranges.bounds.index_select(0, tasks.domain).transpose(0, 1))
        self.ball = ranges.ball.take(tasks.domain) if ranges.ball else None
        self.state[2].fill_(torch.nan)
        if tasks.duals is not None:
            self.state[2:4, :, n:].copy_(tasks.duals.transpose(0, 1))
        if tasks.neuron is not None and tasks.side is not None:
            self.state[3, :, n + system.starts[:-1][tasks.layer] :].zero_()
            self.state[3].scatter_(
                1, n + tasks.neuron.unsqueeze(1), tasks.side.unsqueeze(1).to(dtype)
            )

    def view(self, variables: slice) -> Layer:
        return Layer(*self.state[:, :, variables])


class ReferenceProgram:
    """A walk over a system's blocks. `relax` and `ascend` are the hooks for fused versions."""

    relax = staticmethod(lines.relax)
    ascend = staticmethod(lines.ascend)

    def __init__(self, system: Layout, block: BlockMaker) -> None:
        self.system = system
        self._block = block
        self.stops_early = False  # once every task is done; asking a GPU that makes the host wait

    @classmethod
    def of(cls, system: SparseSystem, device: torch.device) -> "ReferenceProgram":
        return cls(system, lambda layer, dtype: MatrixBlock(system, layer, device, dtype))

    @classmethod
    def over(cls, layout: Layout, block: BlockMaker) -> "ReferenceProgram":
        """For a system whose W is not written out."""
        return cls(layout, block)

    @cached_property
    def _double(self) -> list[Block]:
        return [self._block(layer, torch.float64) for layer in range(len(self.system.kinds))]

    @cached_property
    def _single(self) -> list[Block]:
        return [self._block(layer, torch.float32) for layer in range(len(self.system.kinds))]

    def intervals(self, layer: int, values: Tensor) -> Tensor:
        block = self._double[layer]
        centre = block.pull(values.mean(0, keepdim=True))[0]
        radius, scale = block.pull_absolute(
            torch.stack([(values[1] - values[0]) / 2, values.abs().sum(0)])
        )
        scale = scale + block.bias.abs()
        radius = radius + ROUNDING * scale
        return torch.stack([centre - radius, centre + radius, scale])

    def ranges(self, layer: int, values: Tensor) -> Tensor:
        """From ends (boxes, 2, n + N), a layer's (boxes, 2, width), without their rounding."""
        block = self._double[layer]
        centre = block.pull(values.mean(1))
        radius = block.pull_absolute(values.diff(dim=1)[:, 0] / 2)
        return torch.stack([centre - radius, centre + radius], 1)

    def bound(
        self,
        ranges: Ranges,
        tasks: Tasks,
        schedule: Schedule,
        exact: bool,
        detail: Detail = Detail.NONE,
    ) -> Bound:
        dtype = torch.float64 if exact else torch.float32
        margins = tasks.neuron is None
        top = tasks.layer % len(self.system.kinds)
        batch = Batch(self.system, ranges, tasks, dtype)
        value = self._optimise(top, batch, (ROUNDING * ranges.scale).to(dtype), schedule, margins)
        value = torch.where(value == torch.inf, -torch.inf, value)  # a sum that overflowed
        final = batch.view(slice(self.system.inputs, None))
        if tasks.duals is not None and schedule.steps:
            known = self.system.starts[top + margins]
            beta = torch.where(final.beta.abs() < 1e30, final.beta, 0)
            tasks.duals[:, :, :known].copy_(torch.stack([final.alpha, beta], 1)[:, :, :known])
        variables, neurons = detail.widths(self.system)
        point = torch.stack([final.mean_z[:, :neurons], final.mean_h[:, :neurons]], 1)
        return Bound(value.double(), batch.view(slice(variables)).coefficient.clone(), point)

    def _optimise(
        self, top: int, batch: Batch, slack: Tensor, schedule: Schedule, margins: bool
    ) -> Tensor:
        """Each task's last bound, from layer `top` down."""
        blocks = (self._double if slack.dtype == torch.float64 else self._single)[: top + 1]
        value, x = self._backward(blocks, batch, slack, margins)
        for step in range(schedule.steps):
            running = ~(value > schedule.goal).unsqueeze(1)
            if self.stops_early and not running.any():
                break
            self._forward(blocks, batch, x, _pace(schedule, step, running), margins)
            value, x = self._backward(blocks, batch, slack, margins)
        return value

    def _backward(
        self, blocks: list[Block], batch: Batch, slack: Tensor, margins: bool
    ) -> tuple[Tensor, Tensor]:
        """Each task's bound and its minimiser. The last block's beta is the objective."""
        coefficient = batch.view(slice(None)).coefficient.zero_()
        top = blocks[-1]
        objective = batch.view(top.variables)
        lam = objective.beta.relu() if margins else objective.beta
        value = lam @ top.bias - lam.abs() @ slack[top.neurons]
        if margins:
            limit = torch.where(lam > 0, objective.high, 0)
            value -= (lam * (limit + ROUNDING * limit.abs())).sum(1)
        top.push(lam, coefficient)
        for block in reversed(blocks[:-1]):
            layer = batch.view(block.variables)
            lam, constant = self.relax(block.kind, layer, block.bias, slack[block.neurons])
            block.push(lam, coefficient)
            value += constant
        box = batch.view(slice(self.system.inputs))
        if batch.ball:
            least, x = batch.ball.least(box.coefficient, box.low, box.high)
            return value + least, x
        x = torch.where(box.coefficient < 0, box.high, box.low)
        return value + (box.coefficient * x).sum(1), x

    def _forward(
        self, blocks: list[Block], batch: Batch, x: Tensor, pace: Pace, margins: bool
    ) -> None:
        values = torch.nn.functional.pad(x, (0, self.system.neurons))
        for block in blocks[:-1]:
            h = self.ascend(block.kind, batch.view(block.variables), block.pull(values), pace)
            values[:, block.variables].copy_(h)
        if margins:
            lines.reweigh(batch.view(blocks[-1].variables), blocks[-1].pull(values), pace)

    def descend(
        self,
        points: Tensor,
        box: Tensor,
        limits: Tensor,
        descent: Descent,
        ball: Ball | None = None,
    ) -> Tensor:
        low, high = box.float().unbind(1)
        x = points.clamp_(low, high).clone()
        velocity = torch.zeros_like(points)
        x = ball.pulled_in(x, low, high) if ball else x
        least = points.new_full((len(points),), torch.inf)
        blocks = self._attack_blocks(points.device)
        dtype = blocks[0].bias.dtype
        for step in range(descent.steps + 1):
            found = self._worst_row(blocks, x.to(dtype), limits.to(dtype), step < descent.steps)
            worst, gradient = (part.float() for part in found)
            points.copy_(torch.where((worst < least).unsqueeze(1), x, points))
            least = least.fmin(worst)
            velocity = 0.5 * velocity + gradient
            size = descent.size * descent.decay**step
            slope = velocity.nan_to_num()
            if ball:  # Frank and Wolfe's step, which needs no projection
                x = x.lerp(ball.least(slope, low, high)[1], min(2 * size, 1))
            else:
                x = (x - size * (high - low) * slope.sign()).clamp(low, high)
        return least

    def _attack_blocks(self, device: torch.device) -> list[Block]:
        """A point is tried on the model only if it nearly succeeds here, so TF32 would hide some.

        A matrix product obeys the caller's global setting, which float64 escapes.
        """
        if rounds_float32(device):
            return self._double
        return [block.without_tf32() for block in self._single]

    def _worst_row(
        self, blocks: list[Block], x: Tensor, limits: Tensor, moves: bool
    ) -> tuple[Tensor, Tensor]:
        """The largest excess over a limit, and a gradient that weighs each row by its excess."""
        values = torch.nn.functional.pad(x, (0, self.system.neurons))
        slopes = []
        *hidden, top = blocks
        for block in hidden:
            z = block.pull(values)
            values[:, block.variables].copy_(lines.activate(block.kind, z))
            if FUNCTIONS[block.kind].stairs:  # a jump has no scale of its own
                z = z / (JUMP_WIDTH * z.abs().mean(1, keepdim=True) + TINY)
            slopes.append(lines.derivative(block.kind, z))
        excess = top.pull(values) - limits
        worst = excess.amax(1, keepdim=True)
        if not moves:
            return worst.squeeze(1), torch.zeros_like(x)
        coefficient = torch.zeros_like(values)
        top.push(
            torch.where(excess >= worst, 1, torch.where(excess > 0, excess / worst, 0)), coefficient
        )
        for block, slope in zip(hidden[::-1], slopes[::-1], strict=True):
            block.push(coefficient[:, block.variables] * slope, coefficient)
        return worst.squeeze(1), coefficient[:, : self.system.inputs]


def _pace(schedule: Schedule, step: int, running: Tensor) -> Pace:
    first = (1 - MOMENTUM ** (step + 1)) / (1 - MOMENTUM)
    second = (1 - VARIANCE ** (step + 1)) / (1 - VARIANCE)
    pace = schedule.decay**step * second**0.5 / first
    return Pace(
        schedule.alpha_rate * pace,
        schedule.beta_rate * pace,
        1 - AVERAGING if step else 1.0,
        running,
    )
