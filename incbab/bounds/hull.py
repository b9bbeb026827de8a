"""A tighter bound from the first layer's convex hull over the box.

A ReLU's triangle knows only the range of z. In the first layer, z = c + w.e over a box of e in
[-1, 1], and for any shares t in [0, 1], one for each weight,

    relu(z) <= (t * w).e + max(c + |w|.(1 - t), |w|.t).

Equal shares give the triangle's upper line. Unequal ones are far tighter where a neuron has few
inputs, as in a convolution, and no amount of splitting would gain as much.

This file only searches for good shares, so a mistake in it cannot make a verdict wrong. `cuts.py`
turns shares into valid rows, and the exact pass over a system with those rows decides.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.base.stats import Meter
from incbab.bounds.confirm import confirmed
from incbab.bounds.cuts import hull_cuts, with_cuts
from incbab.bounds.neurons import CROWN, Root
from incbab.bounds.system import System
from incbab_kernels import ALPHA, BETA, ROUNDING, Detail, Kind, Ranges, Tasks

_MOST_INPUTS = 32  # of a neuron, on average: with 27 the gain is a tenth of that with 4
# On verivital and malbeware, these come within 1% of the best.
_STEPS = 80
_RATE = 0.15
_DECAY = 0.96
_WEIGHT_WORK = 1400  # of a step in plain torch, for each weight
# The exact pass charges a first-layer neuron's error up to once more than it did with triangles,
# and a little for the cuts' rounding. An estimate that can pay it this often will be confirmed.
_ERRORS_TO_SPARE = 4


class _Lines(NamedTuple):
    """A choice of line for each open ReLU of the first layer. All its numbers are in [0, 1]."""

    slopes: Tensor  # (width,) of the lower lines
    shares: Tensor  # (entries,) of the upper lines, one for each stored weight


def hull_work(root: Root) -> float:
    """For one case; infinite where the hull does not apply."""
    system = root.system
    if system.on_graph or root.region.ball or system.layout.kinds[0] != Kind.RELU:
        return np.inf
    width = system.layout.starts[1]
    weights = int(system.matrix.weight.indptr[width])
    if weights > _MOST_INPUTS * width:
        return np.inf
    return _STEPS * (_WEIGHT_WORK * weights + 5 * system.costs.call)


@torch.inference_mode(False)  # the proposer is the one user of autograd
def hull_refutes(root: Root, ranges: Ranges, duals: Tensor, meter: Meter) -> bool:
    """Whether one domain's margin is positive, with its `duals` (1, 2, N) in the later layers."""
    system = root.system
    width = system.layout.starts[1]
    duals = duals.clone()
    duals[0, ALPHA, :width].nan_to_num_(0.5).clamp_(0, 1)
    duals[0, BETA, :width] = 0
    estimate = _Estimate(system, ranges, duals)
    if not estimate.is_promising:
        return False
    meter.work += hull_work(root)
    lines = _propose(estimate, meter)
    if lines is None:
        return False

    # Where the bound has a * h with a < 0, a cut with the weight -a takes the place of h.
    neurons = estimate.above.nonzero().squeeze(1)
    cuts = hull_cuts(system, ranges, neurons.cpu().numpy(), lines.shares.cpu().numpy())
    proposal = torch.nn.functional.pad(duals.double(), (0, len(neurons)))
    proposal[0, ALPHA, :width] = lines.slopes
    proposal[0, BETA, system.neurons :] = -estimate.a[neurons]
    return confirmed(*with_cuts(system, ranges, cuts), proposal) is not None


class _Estimate:
    """About what the exact pass would give with other lines, as a function that autograd follows.

    The later layers keep their multipliers. So the bound is a constant, plus the least over the
    box of `a.h + direct.e`, with a line in place of each h of the first layer.
    """

    def __init__(self, system: System, ranges: Ranges, duals: Tensor) -> None:
        width = system.layout.starts[1]
        task = Tasks(torch.zeros(1, dtype=torch.int64, device=system.device), duals)
        bound = system.program.bound(ranges, task, CROWN, exact=True, detail=Detail.ALL)
        self.a = bound.coefficient[0, system.inputs :][:width]  # (width,) on h

        # The layer as z = c + w.e, where x = centre + radius * e.
        entries = system.matrix.weight[:width].tocoo()
        self._neuron = system.tensor(entries.row).long()  # (entries,)
        self._input = system.tensor(entries.col).long()  # (entries,)
        weight = system.tensor(entries.data)
        centre = ranges.box[0].mean(0)
        radius = (ranges.box[0, 1] - ranges.box[0, 0]) / 2
        bias = system.tensor(system.matrix.bias[:width])
        self._c = bias + self._by_neuron(weight * centre[self._input])
        self._w = weight * radius[self._input]

        # The lines that the pass took: an upper one is the chord, slope * (z - low).
        low, high = ranges.bounds[0, :, :width]
        self._open = (low < 0) & (high > 0)
        self.above = self._open & (self.a < 0)
        slopes = torch.where(self.above, high / (high - low), duals[0, ALPHA, :width].double())
        slopes = torch.where(self._open, slopes, (high > 0).double())
        intercepts = torch.where(self.above, -slopes * low, 0)
        self.triangles = _Lines(slopes, slopes[self._neuron])

        # Take those lines out of the bound again.
        on_e = bound.coefficient[0, : system.inputs] * radius
        self._direct = on_e.index_add(0, self._input, -self._on_e(self.triangles.shares))
        least = self.a @ (slopes * self._c + intercepts) - on_e.abs().sum()
        errors = ROUNDING * (self.a.abs() @ ranges.scale[:width])
        self._constant = bound.value[0] - least - _ERRORS_TO_SPARE * errors
        # In trained networks, the hull wins back under half of what the chords' intercepts cost.
        self.is_promising = bool(bound.value[0] - self.a @ intercepts / 2 > 0)

    def _by_neuron(self, values: Tensor) -> Tensor:
        """Sums (width,) of values (entries,)."""
        return torch.zeros_like(self.a).index_add(0, self._neuron, values)

    def _on_e(self, shares: Tensor) -> Tensor:
        """(entries,) what each weight adds to its input's coefficient."""
        return self.a[self._neuron] * shares * self._w

    def margin(self, lines: _Lines) -> Tensor:
        slopes = torch.where(self._open, lines.slopes, self.triangles.slopes)
        shares = torch.where(self.above[self._neuron], lines.shares, slopes[self._neuron])
        if_inactive = self._by_neuron(shares * self._w.abs())
        if_active = self._c + self._by_neuron((1 - shares) * self._w.abs())
        at_centre = torch.where(self.above, if_inactive.maximum(if_active), slopes * self._c)
        on_e = self._direct.index_add(0, self._input, self._on_e(shares))
        return self._constant + self.a @ at_centre - on_e.abs().sum()


def _propose(estimate: _Estimate, meter: Meter) -> _Lines | None:
    """The first lines whose estimate is positive, by Adam. Importing torch's takes a second."""
    lines = _Lines(*(part.clone().requires_grad_() for part in estimate.triangles))
    means = [torch.zeros_like(part) for part in lines]  # running, of the gradients
    squares = [torch.zeros_like(part) for part in lines]
    for step in range(_STEPS):
        meter.deadline.check()
        margin = estimate.margin(lines)
        if margin > 0:
            return _Lines(lines.slopes.detach(), lines.shares.detach())
        gradients = torch.autograd.grad(margin, lines)
        rate = _RATE * _DECAY**step
        with torch.no_grad():
            for part, mean, square, gradient in zip(lines, means, squares, gradients, strict=True):
                # Plain means at first, and then those of about the last 5 and 20 steps.
                mean.lerp_(gradient, max(0.2, 1 / (step + 1)))
                square.lerp_(gradient**2, max(0.05, 1 / (step + 1)))
                part.add_(rate * mean / (square.sqrt() + 1e-300)).clamp_(0, 1)
    return None
