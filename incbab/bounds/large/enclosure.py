"""What a sweep knows of a tensor, beside its columns: an interval, a centre, and their errors.

Each element is `centre + columns @ (variables - their centres) + error`, and also lies within
`middle +- reach`. The error is what float64 rounded, and it has two rigorous bounds:

- One for each element, through the absolute weights. That grows 10 to 70 times in each layer.
- One on its 2-norm over the tensor, which grows by the layer's spectral norm: see `norms`.

Only `--arithmetic estimated` adds a third, for networks that are too deep for both. It sends
`PROBES` copies of the error with random signs through the real weights. If the worst case of N
roundings reaches a neuron as a vector v, they add up to at most `sqrt(N) |v|`, and each probe is
normal with deviation `|v|`. Four all fall below `|v| / _SAFETY` once in 10^9 times.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from incbab.bounds.rounding import UNDERFLOW
from incbab.network.layers import Layer
from incbab.network.nodes import UNIT
from incbab_kernels import FUNCTIONS, ROUNDING, Kind, curves, lines

PROBES = 4
_SAFETY = 100
_NEGLIGIBLE = 1e-9  # of a neuron's terms: a rigorous bound below this needs no estimate
_OWN_ROUNDINGS = 16  # in relaxing a neuron and in taking its ends, beside its layer's operators
_SUM_ERROR = 1e-10  # of a sum over as many columns as any memory holds


class Enclosure(NamedTuple):
    signed: Tensor  # (2 + probes, size): the centre, the middle, the probes
    absolute: Tensor  # (3, size): a bound on the terms behind all the rest, the error, the reach

    @classmethod
    def of_box(cls, ends: Tensor, noise: Tensor) -> "Enclosure":
        """The ends may each be half a step from what a file says."""
        middle = ends[0] / 2 + ends[1] / 2
        terms = ends.abs().amax(0)
        error = 2 * UNIT * terms
        signed = torch.cat([middle.expand(2, -1), error * noise])
        return cls(signed, torch.stack([terms, error, ends[1] / 2 - ends[0] / 2 + error]))


class Activated(NamedTuple):
    h: Enclosure
    slope: Tensor  # (size,) the factor on z's columns
    variables: Tensor  # the elements that get a column of their own,
    centres: Tensor  # and the ranges of those variables
    radii: Tensor
    stretch: float  # h's error is at most this times z's, element by element,
    added: Tensor  # and this (size,) more


def norm_of(errors: Tensor) -> float:
    """Their 2-norm, but never less: small ones would vanish when they are squared."""
    norm = torch.linalg.vector_norm(errors).nan_to_num(torch.inf, torch.inf)
    return float(norm + 1e-150 * errors.any())


class Neurons:
    """A layer's z, once its operators have run. All is in the order of its tensor."""

    def __init__(self, z: Enclosure, radius: Tensor, layer: Layer, room: Tensor) -> None:
        """`radius` is that of the columns; `room` is for the model's own rounding."""
        self.terms, error, reach = z.absolute
        self.centre, middle = z.signed[:2]
        self.least_scale = UNDERFLOW * ((self.terms > 0) | layer.may_underflow).double()
        self.fresh = UNIT * (layer.roundings + _OWN_ROUNDINGS) * self.terms + room
        self.fresh += ROUNDING * self.least_scale
        self.error = error * (1 + UNIT * layer.roundings) + self.fresh
        self._probes = z.signed[2:]
        self._radius = radius * (1 + _SUM_ERROR)
        reach = reach + self.fresh
        self.interval = torch.stack([middle - reach, middle + reach])

    def estimate_error(self, noise: Tensor, sources: int) -> None:
        """`sources` counts the neurons rounded so far."""
        self._probes = torch.addcmul(self._probes, self.fresh, noise)
        estimate = _SAFETY * sources**0.5 * self._probes.abs().amax(0)
        self.error = self.error.minimum(estimate.maximum(_NEGLIGIBLE * self.terms))

    def error_share(self, tracked: Tensor) -> float:
        """The errors beside the values; NaN where those overflow."""
        sums = torch.stack([self.error, self.centre.abs() + self._radius, self.terms])
        error, values, terms = torch.where(tracked, sums, 0).sum(1).tolist()
        return float(error / (values + 1e-3 * terms + 1e-50))  # all the values may cancel

    def symbolic_ends(self) -> Tensor:
        reach = self._radius + self.error + 2 * UNIT * self.terms
        return torch.stack([self.centre - reach, self.centre + reach])

    def _relu(self, ends: Tensor, tracked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The slopes where a ReLU counts as linear; the error that this adds; and the open ones.

        One is linear if z has one sign, or z without its error: a ReLU stretches no difference.
        Many in a pool pass zero only by rounding. Those count too, with that much more error.
        """
        low, high = ends
        beyond = (-low).minimum(high).clamp(min=0)
        nominally = (self._radius * (1 + UNIT) - self.centre.abs()).clamp(min=0)
        by_ends = (beyond == 0) | (beyond < nominally)
        slope = torch.where(by_ends, high > -low, self.centre > 0)
        beyond = torch.where(by_ends, beyond, nominally)
        is_linear = beyond <= 4 * self.fresh
        opened = (tracked & ~is_linear).nonzero().squeeze(1)
        return slope.double(), torch.where(is_linear, beyond, 0), opened

    def activate(
        self, kind: int, ends: Tensor, tracked: Tensor, level: bool, noise: Tensor
    ) -> Activated:
        """Enclose f over `ends` between two parallel lines, or `level` ones.

        The gap between them becomes a new variable where z moves, and an error where it does not.
        Only the interval is kept of an element that is not `tracked`.
        """
        low, high = ends
        outer = lines.image(kind, ends)
        slope = torch.ones_like(low)
        added = torch.zeros_like(low)
        index = (tracked & (kind != Kind.LINEAR)).nonzero().squeeze(1)
        if kind == Kind.RELU:
            slope, added, index = self._relu(ends, tracked)
        moves, tilted = self._shapes(kind, ends[:, index], outer[:, index], index, level)
        slope[index], offset, gap = _band(kind, ends[:, index], outer[:, index], tilted)
        added[index[~moves]] = gap[~moves]
        passed = slope  # the factor on the error
        if kind == Kind.RELU:
            passed = (high > 0).double().index_copy_(0, index, slope[index])
        centre = (self.centre * slope).index_add_(0, index, offset)
        terms = slope.abs() * (self.centre.abs() + self._radius)
        terms.index_add_(0, index, offset.abs() + gap)
        error = torch.addcmul(added, self.error, passed.abs())
        probes = torch.addcmul(self._probes * passed, added, noise)
        kept = torch.where(tracked, torch.cat([torch.stack([centre, terms, error]), probes]), 0)
        signed = torch.cat([kept[:1], (outer[0] / 2 + outer[1] / 2)[None], kept[3:]])
        terms = kept[1].maximum(outer.abs().amax(0))
        absolute = torch.stack([terms, kept[2], outer[1] / 2 - outer[0] / 2])
        return Activated(
            Enclosure(signed, absolute),
            torch.where(tracked, slope, 0),
            index[moves],
            offset[moves],
            gap[moves],
            float(torch.where(tracked, passed.abs(), 0).max()),
            torch.where(tracked, added, 0),
        )

    def _shapes(
        self, kind: int, ends: Tensor, outer: Tensor, index: Tensor, level: bool
    ) -> tuple[Tensor, Tensor]:
        """Of the elements `index`: which get a variable, and which get tilted lines."""
        radius = self._radius[index]
        if FUNCTIONS[kind].stairs:  # the least error can cross a jump
            moves = outer[0] < outer[1]
        elif kind == Kind.RELU:
            moves = torch.ones_like(radius, dtype=torch.bool)
        else:
            moves = radius > self.fresh[index]
        narrow = radius < 2 * (ends[1] - ends[0])  # or the columns add more than f can
        if kind == Kind.PRODUCT:
            moves = moves | curves.partner(moves)
            narrow = narrow & curves.partner(narrow)
        # A tilted line passes on an error as it is, which keeps its norm small.
        wavers = ~moves & (not FUNCTIONS[kind].stairs)
        return moves, narrow & (wavers | (moves & (not level)))


def _band(kind: int, ends: Tensor, outer: Tensor, tilted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Slope, offset and gap with `|f(z) - slope * z - offset| <= gap`; `outer` is f's range."""
    slope, intercepts = lines.band(kind, *ends)
    slope = torch.where(tilted, slope, 0)
    intercepts = torch.where(tilted, intercepts, outer)
    terms = outer.abs().amax(0) + torch.where(tilted, slope.abs() * ends.abs().amax(0), 0)
    gap = (intercepts[1] - intercepts[0]) / 2 + ROUNDING * (terms * tilted + UNDERFLOW)
    return slope, intercepts.mean(0), gap + _OWN_ROUNDINGS * UNIT * terms
