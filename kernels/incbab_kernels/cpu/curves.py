"""Lines for any function of the table, one lane at a time: `incbab_kernels.curves` in Numba."""

import math
from typing import Any

import numba
import numpy as np

from incbab_kernels.cpu.matrix import kernel
from incbab_kernels.functions import BISECTIONS, FARTHEST, FUNCTIONS, Formula, rebound
from incbab_kernels.interface import TILT

_compiled = numba.njit(error_model="numpy", _nrt=False)
_PRIMITIVES = {
    **{name: getattr(math, name) for name in ["cos", "erf", "erfc", "exp", "expm1", "sin", "tanh"]},
    **{name: getattr(np, name) for name in ("ceil", "log", "sqrt")},
    "maximum": _compiled(lambda z, limit: limit if z < limit else z),
    "minimum": _compiled(lambda z, limit: limit if z > limit else z),
    "partner": _compiled(lambda z: z),  # products have lines of their own
    "sigmoid": _compiled(lambda z: 1 / (1 + math.exp(-z))),
    "softplus": _compiled(lambda z: (z + abs(z)) / 2 + math.log1p(math.exp(-abs(z)))),
    "where": _compiled(lambda mask, chosen, other: chosen if mask else other),
}


def _chain(formulas: list[Formula]) -> Any:
    """One compiled function of a kind and z, from a formula for each kind."""
    *earlier, last = formulas
    own = _compiled(rebound(last, _PRIMITIVES))
    place = len(earlier)
    if not earlier:
        return _compiled(lambda kind, z: own(z))
    rest = _chain(earlier)
    return _compiled(lambda kind, z: own(z) if kind == place else rest(kind, z))


value = _chain([f.value for f in FUNCTIONS])
derivative = _chain([f.derivative for f in FUNCTIONS])
_BENDS = np.array([(-np.inf, *f.bends, *[np.inf] * (4 - len(f.bends))) for f in FUNCTIONS])
_CONVEX = np.array([f.convex for f in FUNCTIONS])
STAIRS = np.array([f.stairs for f in FUNCTIONS])
_RANGE = np.array([f.range for f in FUNCTIONS])
_UNDEFINED = np.array([f.undefined for f in FUNCTIONS])
_PERIOD = np.array([f.period for f in FUNCTIONS])


@kernel
def _stairs_line(kind: int, low: float, high: float, side: float, alpha: float) -> tuple:
    last = min(max(np.ceil(high), _RANGE[kind, 0]), _RANGE[kind, 1])
    first = min(max(np.floor(low) + 1, _RANGE[kind, 0]), last)
    chord = (last - first) / (high - low) if last > first else 0.0
    share = min(max(alpha - TILT + (last - first > 1), 0.0), 2.0)
    slope = chord * share
    least = np.inf
    touch = low
    for corner in range(8):  # both ends of the first two and the last two stairs
        level = min(first + corner // 2, last) if corner < 4 else max(last - (corner < 6), first)
        z = level if level < last else high
        if corner % 2 == 0:
            z = level - 1 if level > first else low
        height = side * (level - slope * z)
        if height < least:
            touch = z
        least = np.minimum(least, height)  # NaN stays
    return slope, side * least, touch


@kernel
def _dip(kind: int, side: float, slope: float, left: float, right: float) -> tuple:
    """Where `side * (f - slope * z)` is convex: a bound on it between the ends, and its place."""
    fall = side * (derivative(kind, left) - slope)
    rise = side * (derivative(kind, right) - slope)
    if fall >= 0 or rise <= 0:
        return np.inf, left
    for _ in range(BISECTIONS):
        middle = (left + right) / 2
        tilt = side * (derivative(kind, middle) - slope)
        if tilt < 0:
            left = middle
            fall = tilt
        else:
            right = middle
            rise = tilt
    one = side * (value(kind, left) - slope * left) + fall * (right - left)
    other = side * (value(kind, right) - slope * right) - rise * (right - left)
    return one if one > other else other, (left + right) / 2


@kernel
def line(kind: int, low: float, high: float, side: float, alpha: float) -> tuple:
    """Slope, intercept and touching point; below f if `side` is 1, and above it if -1."""
    if low <= _UNDEFINED[kind, 1] and high >= _UNDEFINED[kind, 0]:
        return 0.0, np.nan, low
    if STAIRS[kind]:
        return _stairs_line(kind, low, high, side, alpha)
    # At -0.0 a root's derivative has the wrong sign.
    low = low + 0.0
    high = high + 0.0
    slope = 0.0
    shift = 0.0
    period = _PERIOD[kind]
    if period and not (high - low < period and abs(low) < FARTHEST):
        low = 0.0
        high = period
    elif high > low:
        chord = flattest = steepest = (value(kind, high) - value(kind, low)) / (high - low)
        for z in (low, (low + high) / 2, high):
            tangent = derivative(kind, z)
            if abs(tangent) < np.inf:
                flattest = min(flattest, tangent)
                steepest = max(steepest, tangent)
        slope = chord + 0.25 * alpha * (steepest - flattest)
    if period:
        shift = period * np.floor((low - _BENDS[kind, 1]) / period + 0.5)
    least = side * (value(kind, low) - slope * low)
    touch = low
    for piece in range(4):
        left = max(low, _BENDS[kind, piece] + shift)
        right = min(high, _BENDS[kind, piece + 1] + shift)
        if left < right:
            height = side * (value(kind, right) - slope * right)
            place = right
            if (_CONVEX[kind] == (piece % 2 == 0)) == (side > 0):
                inner, middle = _dip(kind, side, slope, left, right)
                if inner < height:
                    place = middle
                height = np.minimum(height, inner)
            if height < least:
                touch = place
            least = np.minimum(least, height)
    return slope, side * least, touch
