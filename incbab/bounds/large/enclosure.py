"""What a sweep knows of a tensor, beside its columns: an interval, a centre, and their errors.

Each element is `centre + columns @ (variables - their centres) + error`, and also lies within
`middle +- reach`. The error is what float64 rounded. It is bounded in two ways:

- Rigorously, by sending its absolute value through the absolute weights. That grows 10 to 40
  times in each layer, so it serves only shallow networks.
- By sending `PROBES` copies with random signs through the real weights. If the worst case
  of N roundings reaches a neuron as a vector v, they add up to at most `sqrt(N) |v|`, and each
  probe is normal with deviation `|v|`. Four all fall below `|v| / _SAFETY` once in 10^9 times,
  and real roundings stay a million times below that worst case.

The second is used only where the first has grown past `_NEGLIGIBLE`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from incbab.bounds.rounding import UNDERFLOW
from incbab.network.nodes import UNIT
from incbab_kernels import FUNCTIONS, ROUNDING, Kind, curves, lines

PROBES, _SAFETY = 4, 100
_NEGLIGIBLE = 1e-9  # of a neuron's terms
_OWN_ROUNDINGS = 16  # in relaxing a neuron and in taking its ends, beside its layer's operators
_SUM_ERROR = 1e-10  # of a sum over as many columns as any memory holds


class Enclosure(NamedTuple):
    signed: Tensor  # (2 + PROBES, size): the centre, the middle, the probes
    absolute: Tensor  # (3, size): a bound on the terms behind all the rest, the error, the reach

    @classmethod
    def of_box(cls, ends: Tensor, noise: Tensor) -> "Enclosure":
        """The ends may each be half a step from what a file says."""
        middle, terms = ends[0] / 2 + ends[1] / 2, ends.abs().amax(0)
        error = 2 * UNIT * terms
        signed = torch.cat([middle.expand(2, -1), error * noise])
        return cls(signed, torch.stack([terms, error, ends[1] / 2 - ends[0] / 2 + error]))


class Neurons:
    """A layer's z, once its operators have run. All is in the order of its tensor."""

    def __init__(
        self, z: Enclosure, radius: Tensor, roundings: float, noise: Tensor, sources: int
    ) -> None:
        """`radius` is that of the columns; `sources` counts the neurons rounded so far."""
        self.terms, error, reach = z.absolute
        self.centre, middle, self._noise = z.signed[0], z.signed[1], noise
        self._fresh = fresh = UNIT * (roundings + _OWN_ROUNDINGS) * self.terms
        fresh.add_(self.terms > 0, alpha=ROUNDING * UNDERFLOW)
        self._probes = torch.addcmul(z.signed[2:], fresh, noise)
        self._spread = self._probes.abs().amax(0)
        estimate = (_SAFETY * sources**0.5 * self._spread).maximum(_NEGLIGIBLE * self.terms)
        self.error = (error + fresh).minimum(estimate)
        self._radius, reach = radius * (1 + _SUM_ERROR), reach + fresh
        self.interval = torch.stack([middle - reach, middle + reach])

    def symbolic_ends(self) -> Tensor:
        reach = self._radius + self.error + 2 * UNIT * self.terms
        return torch.stack([self.centre - reach, self.centre + reach])

    def _classes(self, kind: int, ends: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The slopes where f is linear; the open neurons; and the ReLUs that pass zero only by
        rounding, as many in a pool do. Those count as linear, with that much more error.
        """
        low, high = ends
        if kind != Kind.RELU:
            everyone = torch.arange(len(low) * (kind != Kind.LINEAR), device=low.device)
            return torch.ones_like(low), everyone, everyone[:0]
        index = ((low < 0) & (high > 0)).nonzero().squeeze(1)
        nearly = (-low[index]).minimum(high[index]) <= 4 * self._fresh[index]
        return (high > -low).double(), index[~nearly], index[nearly]

    def activate(self, kind: int, ends: Tensor, tracked: Tensor, level: bool) -> "Activated":
        """Enclose f over `ends` between two parallel lines, or `level` ones.

        The gap between them becomes a new variable, where z moves and its columns are `tracked`.
        """
        (low, high), outer = ends, lines.image(kind, ends)
        slope, index, nearly = self._classes(kind, ends)
        moves = tracked[index] & (self._radius[index] > self._spread[index])
        narrow = self._radius[index] < 2 * (high - low)[index]  # or the columns add more than f can
        if kind == Kind.PRODUCT:
            moves, narrow = moves | curves.partner(moves), narrow & curves.partner(narrow)
        elif FUNCTIONS[kind].stairs:  # the least error can cross a jump
            moves = tracked & (outer[0] < outer[1])
        tilted = moves & narrow & (not level)
        slope[index], offset, gap = _band(kind, ends[:, index], outer[:, index], tilted)
        signed, absolute = slope.new_empty(2 + PROBES, len(low)), slope.new_empty(3, len(low))
        torch.mul(self.centre, slope, out=signed[0]).index_add_(0, index, offset)
        torch.mul(self._probes, slope, out=signed[2:])
        torch.mul(self.error, slope.abs(), out=absolute[1])
        terms = slope.abs() * (self.centre.abs() + self._radius + self.error)
        terms.index_add_(0, index, offset.abs() + gap)
        torch.maximum(terms, outer.abs().amax(0), out=absolute[0])
        torch.add(outer[0] / 2, outer[1], alpha=0.5, out=signed[1])
        torch.sub(outer[1] / 2, outer[0], alpha=0.5, out=absolute[2])
        beyond = (-low[nearly]).minimum(high[nearly])
        absolute[:2, nearly] += beyond
        signed[2:, nearly] += beyond * self._noise[:, nearly].flip(0)
        # Where z only wavers by its error, the gap is that error passed on, and so for the probes.
        still, wavering = index[~moves], gap[~moves]
        share = (self._spread + self._radius)[still] / (self.error + self._radius)[still]
        absolute[1, still] = wavering
        signed[2:, still] = (
            wavering * share.nan_to_num(1).clamp(max=1) * self._noise[:, still].flip(0)
        )
        return Activated(
            Enclosure(signed, absolute), slope * tracked, index[moves], offset[moves], gap[moves]
        )


class Activated(NamedTuple):
    h: Enclosure
    slope: Tensor  # (size,) the factor on z's columns
    variables: Tensor  # the elements that get a column of their own,
    centres: Tensor  # and the ranges of those variables
    radii: Tensor


def _band(kind: int, ends: Tensor, outer: Tensor, tilted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Slope, offset and gap with `|f(z) - slope * z - offset| <= gap`; `outer` is f's range."""
    slope, intercepts = lines.band(kind, *ends)
    slope, intercepts = torch.where(tilted, slope, 0), torch.where(tilted, intercepts, outer)
    terms = outer.abs().amax(0) + torch.where(tilted, slope.abs() * ends.abs().amax(0), 0)
    gap = (intercepts[1] - intercepts[0]) / 2 + ROUNDING * (terms * tilted + UNDERFLOW)
    return slope, intercepts.mean(0), gap + _OWN_ROUNDINGS * UNIT * terms
