"""A tighter bound from the first layer's convex hull over the box.

A ReLU's triangle knows only the range of z. In the first layer, z = c + w.e over a box of e in
[-1, 1], and for any shares t in [0, 1], one for each weight,

    relu(z) <= (t * w).e + max(c + |w|.(1 - t), |w|.t).

Equal shares give the triangle's upper line. Unequal ones are far tighter where a neuron has few
inputs, as in a convolution, and no amount of splitting would gain as much.
"""

import numpy as np
import torch
from torch import Tensor

from incbab.base.stats import Meter
from incbab.bounds.neurons import CROWN, Root
from incbab.bounds.rounding import growth
from incbab_kernels import ROUNDING, Detail, Kind, Ranges, Tasks

_MOST_INPUTS = 32  # of a neuron, on average: with 27 the gain is a tenth of that with 4
# On verivital and malbeware, these come within 1% of the best.
_STEPS = 80
_RATE = 0.15
_DECAY = 0.96
_WEIGHT_WORK = 1400  # of a step in plain torch, for each weight


def hull_work(root: Root) -> float:
    """For one case; infinite where the hull does not apply."""
    system = root.system
    if system.on_graph or root.ranges.ball or system.layout.kinds[0] != Kind.RELU:
        return np.inf
    weights = int(system.matrix.weight.indptr[width := system.layout.starts[1]])
    if weights > _MOST_INPUTS * width:
        return np.inf
    return _STEPS * (_WEIGHT_WORK * weights + 5 * system.costs.call)


class _FirstLayer:
    """The part of a bound that the first layer and the box contribute."""

    def __init__(self, root: Root, ranges: Ranges, coefficient: Tensor, alpha: Tensor) -> None:
        system = root.system
        width = len(alpha)
        entries = system.matrix.weight[:width].tocoo()
        (low, high) = ranges.bounds[0, :, :width]
        self._row = system.tensor(entries.row).long()
        self._column = system.tensor(entries.col).long()
        self._a = coefficient[system.inputs :][:width]
        weight = system.tensor(entries.data)
        centre = ranges.box[0].mean(0)
        radius = (ranges.box[0, 1] - ranges.box[0, 0]) / 2
        self._z = system.tensor(system.matrix.bias[:width]) + self._by_neuron(
            weight * centre[self._column]
        )
        self._weight = weight * radius[self._column]
        self._open = (low < 0) & (high > 0)
        self._above = self._open & (self._a < 0)
        chord = torch.where(self._above, high / (high - low), alpha)
        self.slope = torch.where(self._open, chord, (high > 0).double())
        self.shares = self.slope[self._row]
        on_inputs = coefficient[: system.inputs] * radius
        self._direct = on_inputs.index_add(0, self._column, -self._on_inputs(self.shares))
        lines = self.slope * torch.where(self._above, self._z - low, self._z)
        self.before = self._a @ lines - on_inputs.abs().sum()
        self.triangles = -(self._a * self.slope * -low)[self._above].sum()
        # Each z is off by its slack at most, and that also covers the arithmetic here.
        terms = coefficient[: system.inputs].abs() @ ranges.box[0].abs().amax(0)
        terms = 4 * self._a.abs() @ ranges.scale[:width] + growth(system.inputs) * terms
        self.error = ROUNDING * terms

    def _by_neuron(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self._a).index_add(0, self._row, values)

    def _on_inputs(self, shares: Tensor) -> Tensor:
        return self._a[self._row] * shares * self._weight

    def least(self, slope: Tensor, shares: Tensor) -> Tensor:
        """With any slopes for the lower lines and shares for the upper ones, all in [0, 1]."""
        slope = torch.where(self._open, slope, self.slope)
        shares = torch.where(self._above[self._row], shares, slope[self._row])
        kept, left = (self._by_neuron(part * self._weight.abs()) for part in (shares, 1 - shares))
        constants = torch.where(self._above, kept.maximum(self._z + left), slope * self._z)
        on_inputs = self._direct.index_add(0, self._column, self._on_inputs(shares))
        return self._a @ constants - on_inputs.abs().sum()


def hull_refutes(root: Root, ranges: Ranges, duals: Tensor, meter: Meter) -> bool:
    """Whether one domain's margin is positive, with its `duals` (1, 2, N) in the later layers."""
    system = root.system
    width = root.system.layout.starts[1]
    duals = duals.clone()
    duals[0, 0, :width].nan_to_num_(0.5).clamp_(0, 1)
    duals[0, 1, :width] = 0
    task = Tasks(torch.zeros(1, dtype=torch.int64, device=system.device), duals)
    bound = system.program.bound(ranges, task, CROWN, exact=True, detail=Detail.ALL)
    layer = _FirstLayer(root, ranges, bound.coefficient[0], duals[0, 0, :width].double())
    if not bound.value + layer.triangles / 2 > 0:  # the hull never wins back as much
        return False
    meter.work += hull_work(root)
    choices = [part.clone().requires_grad_() for part in (layer.slope, layer.shares)]
    means, squares = ([torch.zeros_like(part) for part in choices] for _ in range(2))
    for step in range(_STEPS):
        meter.deadline.check()
        least = layer.least(*choices)
        if 0 < bound.value + (least - layer.before) - layer.error < torch.inf:
            return True
        gradients = torch.autograd.grad(least, choices)
        with torch.no_grad():  # Adam, by hand: importing torch's takes over a second
            for part, mean, square, gradient in zip(
                choices, means, squares, gradients, strict=True
            ):
                mean.lerp_(gradient, max(0.2, 1 / (step + 1)))
                square.lerp_(gradient**2, max(0.05, 1 / (step + 1)))
                part.add_(_RATE * _DECAY**step * mean / (square.sqrt() + 1e-300)).clamp_(0, 1)
    return False
