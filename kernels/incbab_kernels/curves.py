"""The table's functions in torch, and lines for any of them.

For a slope k, the intercept of the line below f is the least of `f(z) - k z`. On a concave piece
that is at an end. On a convex one, bisection brackets it, and a tangent bounds it from below.
"""

import torch
from torch import Tensor

from incbab_kernels.functions import (
    BISECTIONS,
    FARTHEST,
    FUNCTIONS,
    PRIMITIVES,
    Formula,
    Function,
    rebound,
)
from incbab_kernels.interface import TILT


def partner(z: Tensor) -> Tensor:
    return z.unflatten(-1, (-1, 2)).flip(-1).flatten(-2)


_PRIMITIVES = {
    **{name: getattr(torch, name) for name in PRIMITIVES.split() if hasattr(torch, name)},
    "maximum": torch.clamp_min,
    "minimum": torch.clamp_max,
    "partner": partner,
    "softplus": lambda z: torch.logaddexp(z, torch.zeros_like(z)),
}
VALUES: tuple[Formula, ...] = tuple(rebound(f.value, _PRIMITIVES) for f in FUNCTIONS)
DERIVATIVES: tuple[Formula, ...] = tuple(rebound(f.derivative, _PRIMITIVES) for f in FUNCTIONS)


def is_undefined(kind: int, low: Tensor, high: Tensor) -> Tensor:
    start, stop = FUNCTIONS[kind].undefined
    return (low <= stop) & (high >= start)


def levels(function: Function, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest and the highest stair. An end that lies on a jump was put there by a split."""
    last = high.ceil().clamp(*function.range)
    return (low.floor() + 1).clamp(min=function.range[0]).minimum(last), last


class _Least:
    """The least height so far, and its place. NaN stays."""

    def __init__(self, height: Tensor, place: Tensor) -> None:
        self.height = height
        self.place = place

    def add(self, height: Tensor, place: Tensor, valid: Tensor | None = None) -> None:
        height = height if valid is None else torch.where(valid, height, torch.inf)
        self.place = torch.where(height < self.height, place, self.place)
        self.height = self.height.minimum(height)


def _stairs(function: Function, low: Tensor, high: Tensor, side: Tensor, slope: Tensor) -> _Least:
    first, last = levels(function, low, high)
    least = _Least(side * (first - slope * low), low)
    for level in (first, (first + 1).minimum(last), (last - 1).maximum(first), last):
        for z in (
            torch.where(level == first, low, level - 1),
            torch.where(level == last, high, level),
        ):
            least.add(side * (level - slope * z), z)
    return least


def _dip(kind: int, side: Tensor, slope: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, ...]:
    """Where `side * (f - slope * z)` is convex: a bound on it, its place, and whether it dips."""
    value = VALUES[kind]
    derivative = DERIVATIVES[kind]
    fall = side * (derivative(left) - slope)
    rise = side * (derivative(right) - slope)
    dips = ~((fall >= 0) | (rise <= 0))
    for _ in range(BISECTIONS):
        middle = (left + right) / 2
        falls = (tilt := side * (derivative(middle) - slope)) < 0
        left = torch.where(falls, middle, left)
        fall = torch.where(falls, tilt, fall)
        right = torch.where(falls, right, middle)
        rise = torch.where(falls, rise, tilt)
    one = side * (value(left) - slope * left) + fall * (right - left)
    other = side * (value(right) - slope * right) - rise * (right - left)
    return torch.where(one > other, one, other), (left + right) / 2, dips


def _wraps(function: Function, low: Tensor, high: Tensor) -> Tensor:
    return ~((high - low < function.period) & (low.abs() < FARTHEST))


def _curve(kind: int, low: Tensor, high: Tensor, side: Tensor, slope: Tensor) -> _Least:
    function = FUNCTIONS[kind]
    value = VALUES[kind]
    shift = torch.zeros_like(low)
    # At -0.0 a root's derivative has the wrong sign.
    low = low + 0.0
    high = high + 0.0
    if period := function.period:
        wraps = _wraps(function, low, high)
        low = torch.where(wraps, 0, low)
        high = torch.where(wraps, period, high)
        shift = period * ((low - function.bends[0]) / period + 0.5).floor()
    least = _Least(side * (value(low) - slope * low), low)
    bends = (-torch.inf, *function.bends, torch.inf)
    for piece in range(len(bends) - 1):
        left = low.maximum(shift + bends[piece])
        right = high.minimum(shift + bends[piece + 1])
        least.add(side * (value(right) - slope * right), right, left < right)
        height, place, dips = _dip(kind, side, slope, left, right)
        convex = (side > 0) == (function.convex == (piece % 2 == 0))
        least.add(height, place, (left < right) & convex & dips)
    return least


def tilted_chord(kind: int, low: Tensor, high: Tensor, alpha: Tensor) -> Tensor:
    function = FUNCTIONS[kind]
    if function.stairs:
        first, last = levels(function, low, high)
        share = (alpha - TILT + (last - first > 1)).clamp(0, 2)  # one jump starts level
        return torch.where(last > first, (last - first) / (high - low), 0) * share
    chord = flattest = steepest = (VALUES[kind](high) - VALUES[kind](low)) / (high - low)
    for z in (low, (low + high) / 2, high):
        tangent = DERIVATIVES[kind](z)
        tangent = torch.where(tangent.isfinite(), tangent, chord)
        flattest = flattest.minimum(tangent)
        steepest = steepest.maximum(tangent)
    level = _wraps(function, low, high) | (high <= low) if function.period else high <= low
    return torch.where(level, 0, chord + 0.25 * alpha * (steepest - flattest))


def intercept(
    kind: int, low: Tensor, high: Tensor, side: Tensor, slope: Tensor
) -> tuple[Tensor, Tensor]:
    """With the touching point; below f where `side` is 1, and above it where -1."""
    if (function := FUNCTIONS[kind]).stairs:
        least = _stairs(function, low, high, side, slope)
    else:
        least = _curve(kind, low, high, side, slope)
    return torch.where(is_undefined(kind, low, high), torch.nan, side * least.height), least.place
