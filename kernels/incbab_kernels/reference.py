"""The method of `interface`, in plain torch. Every other backend is tested against this one.

A bound takes two passes over the layers, again and again:

- Backwards, from the objective to the inputs, each activation gives way to a line. What is left is
  linear in x, and its least over the domain is the bound. Soundness rests on this pass alone.
- Forwards, the x that reaches this least runs through the same lines. The z that it meets on the
  way are the bound's gradient, and alpha and beta take one step up it.

An attack is the same walk with the true activations: forwards for the rows' values, backwards for
their gradient. It proves nothing, since each point that it finds is then tried on the model.

`lines` has what happens at one layer, and `blocks` the products with W: `pull` goes forwards,
`push` backwards. The *variables* are the n inputs followed by the N neurons.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from incbab_kernels import lines, pairs
from incbab_kernels.balls import Ball
from incbab_kernels.blocks import Block, MatrixBlock, in_full_precision
from incbab_kernels.functions import FUNCTIONS, JUMP_WIDTH
from incbab_kernels.interface import (
    ALPHA,
    AVERAGING,
    BETA,
    LOWER,
    MOMENTUM,
    UPPER,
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
from incbab_kernels.precision import ROUNDING, TINY

BlockMaker = Callable[[int, torch.dtype], Block]  # a layer's, in one precision

_LARGEST_BETA = 1e30  # one beyond this has run away, and is no start for the next call
_INERTIA = 0.5  # the share of an attack's velocity that carries over to its next step


class Batch:
    """All that the passes keep about some tasks, as `state` (fields, tasks, variables).

    The fields are those of `Layer`. Each task has its own copy of its domain's ranges.
    """

    def __init__(self, system: Layout, ranges: Ranges, tasks: Tasks, dtype: torch.dtype) -> None:
        shape = (len(Layer._fields), len(tasks.domain), system.inputs + system.neurons)
        self.state = ranges.bounds.new_zeros(shape, dtype=dtype)
        self.inputs = self.view(slice(system.inputs))
        self.neurons = self.view(slice(system.inputs, None))

        box = ranges.box if len(ranges.box) == 1 else ranges.box.index_select(0, tasks.domain)
        self.inputs.low.copy_(box[:, LOWER])
        self.inputs.high.copy_(box[:, UPPER])
        self.ball = None
        if ranges.ball:
            ranges.ball.require_fit(len(ranges.bounds), system.inputs)
            self.ball = ranges.ball.take(tasks.domain)

        bounds = ranges.bounds.index_select(0, tasks.domain)
        self.neurons.low.copy_(bounds[:, LOWER])
        self.neurons.high.copy_(bounds[:, UPPER])
        if tasks.duals is None:
            self.neurons.alpha.fill_(torch.nan)
        else:
            self.neurons.alpha.copy_(tasks.duals[:, ALPHA])
            self.neurons.beta.copy_(tasks.duals[:, BETA])

        # The top layer's beta is the objective. For one neuron it is the side, and zero elsewhere.
        if tasks.neuron is not None and tasks.side is not None:
            first = system.starts[:-1][tasks.layer]
            side = tasks.side.unsqueeze(1).to(dtype)
            self.neurons.beta[:, first:].zero_()
            self.neurons.beta.scatter_(1, tasks.neuron.unsqueeze(1), side)

    def view(self, variables: slice) -> Layer:
        """Some columns of the state. Writing to them changes it."""
        return Layer(*self.state[:, :, variables])


class ReferenceProgram:
    """A walk over a system's blocks. A faster backend may replace `relax` and `ascend`."""

    relax = staticmethod(lines.relax)
    ascend = staticmethod(lines.ascend)

    def __init__(self, system: Layout, block: BlockMaker) -> None:
        self.system = system
        self._block = block
        self.stops_early = False  # once every task is done; on some devices, asking costs a wait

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

    @cached_property
    def _partners(self) -> dict[int, pairs.Partners]:
        device = self._double[0].bias.device
        return {layer: pairs.Partners.of(own, device) for layer, own in self.system.pairs.items()}

    # Intervals. If each v is within r of c, then W v + b is within |W| r of W c + b.

    def intervals(self, layer: int, values: Tensor) -> Tensor:
        """From ends (2, variables), a layer's lower ends, upper ends and scales (3, width)."""
        block = self._double[layer]
        centre = block.pull(values.mean(0, keepdim=True))[0]
        half_widths = (values[UPPER] - values[LOWER]) / 2
        sizes = values.abs().sum(0)
        radius, scale = block.pull_absolute(torch.stack([half_widths, sizes]))
        scale = scale + block.bias.abs()  # at least the sum of the sizes of z's terms
        radius = radius + ROUNDING * scale
        return torch.stack([centre - radius, centre + radius, scale])

    def ranges(self, layer: int, values: Tensor) -> Tensor:
        """From ends (boxes, 2, variables), a layer's (boxes, 2, width), without their rounding."""
        block = self._double[layer]
        centre = block.pull(values.mean(1))
        radius = block.pull_absolute((values[:, UPPER] - values[:, LOWER]) / 2)
        return torch.stack([centre - radius, centre + radius], 1)

    # Bounds.

    def bound(
        self,
        ranges: Ranges,
        tasks: Tasks,
        schedule: Schedule,
        exact: bool,
        detail: Detail = Detail.NONE,
    ) -> Bound:
        """Bound each task from below, and leave its improved alpha and beta in `tasks.duals`."""
        dtype = torch.float64 if exact else torch.float32
        margins = tasks.neuron is None
        top = tasks.layer % len(self.system.kinds)
        batch = Batch(self.system, ranges, tasks, dtype)
        slack = (ROUNDING * ranges.scale).to(dtype)

        value = self._optimise(top, batch, slack, schedule, margins)
        value = torch.where(value == torch.inf, -torch.inf, value)  # an overflow proves nothing

        final = batch.neurons
        if tasks.duals is not None and schedule.steps:
            moved = self.system.starts[top + 1 if margins else top]  # a margin's weights move too
            beta = torch.where(final.beta.abs() < _LARGEST_BETA, final.beta, 0)
            tasks.duals[:, ALPHA, :moved].copy_(final.alpha[:, :moved])
            tasks.duals[:, BETA, :moved].copy_(beta[:, :moved])
        variables, neurons = detail.widths(self.system)
        coefficient = batch.view(slice(variables)).coefficient.clone()
        point = torch.stack([final.mean_z[:, :neurons], final.mean_h[:, :neurons]], 1)
        return Bound(value.double(), coefficient, point)

    def _optimise(
        self, top: int, batch: Batch, slack: Tensor, schedule: Schedule, margins: bool
    ) -> Tensor:
        """Each task's last bound (tasks,), from layer `top` down."""
        blocks = self._double if slack.dtype == torch.float64 else self._single
        blocks = blocks[: top + 1]
        value, x = self._backward(blocks, batch, slack, margins)
        for step in range(schedule.steps):
            running = ~(value > schedule.goal).unsqueeze(1)  # NaN has not reached the goal
            if self.stops_early and not running.any():
                break
            self._forward(blocks, batch, x, _pace(schedule, step, running), margins)
            value, x = self._backward(blocks, batch, slack, margins)
        return value

    def _backward(
        self, blocks: list[Block], batch: Batch, slack: Tensor, margins: bool
    ) -> tuple[Tensor, Tensor]:
        """Each task's bound (tasks,), and the x (tasks, n) that reaches it.

        After each layer, and at every point of the domain,

            objective >= value + coefficient . (the variables before that layer)

        `slack` (N,) is what each z may be off by, so it is paid for each unit of z's multiplier.
        """
        *hidden, top = blocks
        coefficient = batch.view(slice(None)).coefficient.zero_()

        # The objective is lam . z over the top layer, where z = W [x, h] + b.
        objective = batch.view(top.variables)
        lam = objective.beta.relu() if margins else objective.beta
        value = lam @ top.bias - lam.abs() @ slack[top.neurons]
        if margins:
            limit = torch.where(lam > 0, objective.high, 0)  # an unused row's is infinite
            value -= (lam * (limit + ROUNDING * limit.abs())).sum(1)
        top.push(lam, coefficient)

        # Each h gives way to a line in its z, and each z to the variables that it reads.
        for number, block in reversed(list(enumerate(hidden))):
            layer = batch.view(block.variables)
            if number in self.system.pairs:
                pairs.share(self._partners[number], batch.neurons, layer)
                lam, constant = lines.multipliers(layer, block.bias, slack[block.neurons])
            else:
                lam, constant = self.relax(block.kind, layer, block.bias, slack[block.neurons])
            block.push(lam, coefficient)
            value += constant

        inputs = batch.inputs
        if batch.ball:
            least, x = batch.ball.least(inputs.coefficient, inputs.low, inputs.high)
        else:
            x = torch.where(inputs.coefficient < 0, inputs.high, inputs.low)
            least = (inputs.coefficient * x).sum(1)
        return value + least, x

    def _forward(
        self, blocks: list[Block], batch: Batch, x: Tensor, pace: Pace, margins: bool
    ) -> None:
        """Run x through the lines that `_backward` chose, and step alpha and beta on the way."""
        *hidden, top = blocks
        values = torch.nn.functional.pad(x, (0, self.system.neurons))  # (tasks, variables)
        for number, block in enumerate(hidden):
            layer = batch.view(block.variables)
            h = self.ascend(block.kind, layer, block.pull(values), pace)
            values[:, block.variables].copy_(h)
            if number in self.system.pairs:
                every_h = values[:, self.system.inputs :]
                pairs.follow(self._partners[number], batch.neurons, layer, h, every_h)
        if margins:
            lines.reweigh(batch.view(top.variables), top.pull(values), pace)

    # Attacks.

    def descend(
        self,
        points: Tensor,
        box: Tensor,
        limits: Tensor,
        descent: Descent,
        ball: Ball | None = None,
    ) -> Tensor:
        """Walk each point downhill, leave it at the best place seen, and give its excess there."""
        low, high = box.float().unbind(1)
        x = points.clamp_(low, high).clone()
        if ball:
            ball.require_fit(len(points), self.system.inputs)
            x = ball.pulled_in(x, low, high)
        blocks = in_full_precision(points.device, lambda: self._single, lambda: self._double)
        dtype = blocks[0].bias.dtype
        velocity = torch.zeros_like(points)
        least = points.new_full((len(points),), torch.inf)
        for step in range(descent.steps + 1):
            rows, derivatives = self._evaluate(blocks, x.to(dtype))
            excess = rows - limits.to(dtype)
            worst = excess.amax(1).float()
            points.copy_(torch.where((worst < least).unsqueeze(1), x, points))
            least = least.fmin(worst)
            if step == descent.steps:
                break
            velocity = _INERTIA * velocity + self._gradient(blocks, excess, derivatives).float()
            size = descent.size * descent.decay**step
            x = _stepped(x, velocity.nan_to_num(), size, low, high, ball)
        return least

    def _evaluate(self, blocks: list[Block], x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The rows (points, rows) at x, and each hidden layer's f'(z)."""
        *hidden, top = blocks
        values = torch.nn.functional.pad(x, (0, self.system.neurons))  # (points, variables)
        derivatives = []
        for block in hidden:
            z = block.pull(values)
            values[:, block.variables].copy_(lines.activate(block.kind, z))
            if FUNCTIONS[block.kind].stairs:  # a jump has no scale of its own
                z = z / (JUMP_WIDTH * z.abs().mean(1, keepdim=True) + TINY)
            derivatives.append(lines.derivative(block.kind, z))
        return top.pull(values), derivatives

    def _gradient(self, blocks: list[Block], excess: Tensor, derivatives: list[Tensor]) -> Tensor:
        """Of a weighted sum of the rows, (points, n), by the chain rule.

        Every row must come within its limit. So the worst has the weight 1, and any other that is
        over its limit has its share of the worst's excess.
        """
        *hidden, top = blocks
        worst = excess.amax(1, keepdim=True)
        share = torch.where(excess > 0, excess / worst, 0)
        coefficient = excess.new_zeros(len(excess), self.system.inputs + self.system.neurons)
        top.push(torch.where(excess >= worst, 1, share), coefficient)
        for block, derivative in zip(hidden[::-1], derivatives[::-1], strict=True):
            block.push(coefficient[:, block.variables] * derivative, coefficient)
        return coefficient[:, : self.system.inputs]


def _stepped(
    x: Tensor, slope: Tensor, size: float, low: Tensor, high: Tensor, ball: Ball | None
) -> Tensor:
    """The points after one step down `slope`. Each stays in its box and its ball."""
    if ball is None:
        return (x - size * (high - low) * slope.sign()).clamp(low, high)
    # Frank and Wolfe's step goes part of the way to the lowest point. The set is convex, so that
    # needs no projection. From the middle, the whole way is half of the width.
    _, lowest = ball.least(slope, low, high)
    return x.lerp(lowest, min(2 * size, 1))


def _pace(schedule: Schedule, step: int, running: Tensor) -> Pace:
    """Adam keeps decaying sums of the gradients and of their squares. This makes means of them."""
    gradients = (1 - MOMENTUM ** (step + 1)) / (1 - MOMENTUM)  # the sum of their weights so far
    squares = (1 - VARIANCE ** (step + 1)) / (1 - VARIANCE)
    pace = schedule.decay**step * squares**0.5 / gradients
    novelty = 1 - AVERAGING if step else 1.0
    return Pace(schedule.alpha_rate * pace, schedule.beta_rate * pace, novelty, running)
