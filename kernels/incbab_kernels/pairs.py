"""Lines for two neurons at once, where two networks are much alike. In plain torch.

Let a pair have the operands z and z', and let d = z' - z. A bound on the networks' difference has
nearly opposite coefficients a and a' on their results. If each result gets a line of its own, both
lines' gaps are lost, however small d is. So first take out the part that the two share:

    a h + a' h' = (a + shared) h + (a' - shared) h' + shared (h' - h)

By the mean value theorem, h' - h is d times a slope that f has between z and z'. So it lies in a
wedge between two lines through the origin, and a chord bounds that wedge over d's range. This gap
shrinks with d, however wide z's range is. The little that is left on h and h' goes the usual way.

Soundness. The identity holds for every `shared`, and zero gives the usual pass. So the rule that
chooses it only affects how tight the bound is. That rule is the default. Any alpha that is given
for d turns it off, so that the multipliers of a linear program without pairs keep their bound.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from incbab_kernels import lines
from incbab_kernels.functions import Kind
from incbab_kernels.interface import SHARING_REACH, Pairs
from incbab_kernels.lines import Layer
from incbab_kernels.precision import ROUNDING, TINY


class Partners(NamedTuple):
    """`Pairs` on a device."""

    kind: int
    first: Tensor  # (width,) int64
    second: Tensor

    @classmethod
    def of(cls, pairs: Pairs, device: torch.device) -> "Partners":
        first = torch.tensor(pairs.first, device=device)
        second = torch.tensor(pairs.second, device=device)
        return cls(pairs.kind, first, second)


class Wedge(NamedTuple):
    """What f does between the two operands of each pair. Each is (tasks, width)."""

    flattest: Tensor  # of its slopes
    steepest: Tensor
    reach: Tensor  # about the |d| at which lines for each neuron alone are just as good


def _wedge(partners: Partners, neurons: Layer) -> Wedge:
    both = torch.stack([partners.first, partners.second])
    lows = neurons.low[:, both]  # (tasks, 2, width)
    highs = neurons.high[:, both]
    if partners.kind == Kind.RELU:
        past_zero = highs.minimum(-lows).amax(1)  # not positive if both are stable, and so exact
        return Wedge(torch.zeros_like(past_zero), torch.ones_like(past_zero), past_zero)
    low = lows.amin(1)
    high = highs.amax(1)
    # A softplus gets ever steeper, and a sigmoid does so up to zero.
    peak = high.clamp(max=0).maximum(low) if partners.kind == Kind.SIGMOID else high
    at_low, at_high, at_peak = (lines.derivative(partners.kind, z) for z in (low, high, peak))
    return Wedge(at_low.minimum(at_high), at_peak, (high - low) / 4)


def share(partners: Partners, neurons: Layer, own: Layer) -> None:
    """Move each pair's shared coefficient to its d, in the layer `own`, and choose a line there."""
    wedge = _wedge(partners, neurons)
    below = (-own.low).clamp(min=0)  # d lies within [-below, above]
    above = own.high.clamp(min=0)
    size = below.maximum(above)

    on_first = neurons.coefficient[:, partners.first]
    on_second = neurons.coefficient[:, partners.second]
    # Of a' and -a, the one nearer to zero; and zero if their signs differ.
    opposed = on_second.clamp((-on_first).clamp(max=0), (-on_first).clamp(min=0))
    pays = (size < SHARING_REACH * wedge.reach) & own.alpha.isnan()
    shared = torch.where(pays, opposed, 0)
    neurons.coefficient.index_add_(1, partners.first, shared)
    neurons.coefficient.index_add_(1, partners.second, -shared)
    own.coefficient.copy_(shared)

    # The chord's slope lies this far along from one edge's to the other's. The gap is taken at both
    # ends of d, so it holds for any such blend. Its last term pays for the slopes' rounding.
    blend = below / (below + above + TINY)
    spread = wedge.steepest - wedge.flattest
    gap = spread * (blend * above).maximum((1 - blend) * below) + ROUNDING * size
    is_upper = shared < 0
    slope = torch.where(is_upper, wedge.steepest - blend * spread, wedge.flattest + blend * spread)
    own.slope.copy_(torch.where(pays, slope, 0))
    own.intercept.copy_(torch.where(pays, torch.where(is_upper, gap, -gap), 0))


def follow(partners: Partners, neurons: Layer, own: Layer, change: Tensor, h: Tensor) -> None:
    """Forwards: where one of a pair gave all its coefficient, its h (tasks, N) follows the other's.

    `change` (tasks, width) is h' - h along the line that `share` chose.
    """
    first = h[:, partners.first]
    second = h[:, partners.second]
    is_shared = own.coefficient != 0
    second_gave_all = neurons.coefficient[:, partners.second] == 0
    h[:, partners.second] = torch.where(is_shared & second_gave_all, first + change, second)
    h[:, partners.first] = torch.where(is_shared & ~second_gave_all, second - change, first)
