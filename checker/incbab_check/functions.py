"""For each activation f: the least of `a f(z) - lam z` over a range of z."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Array = np.ndarray
_BISECTIONS = 40
_LIBRARY_ERROR = 2.0**-42  # relative, of a function or its derivative: a thousand last places
_FLOOR = 1e-290  # below it, a library's error is absolute


class Curve(NamedTuple):
    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    bends: tuple[float, ...] = ()  # where it changes between convex and concave
    convex: bool = True  # before the first
    floor: float = _FLOOR  # of its value


def _sigmoid(z: Array) -> Array:
    return np.where(z < 0, np.exp(z) / (1 + np.exp(z)), 1 / (1 + np.exp(-z)))


def _erfc(z: Array) -> Array:
    from scipy.special import erfc

    return erfc(z)


def _erf(z: Array) -> Array:
    from scipy.special import erf

    return erf(z)


_ROOT_2 = 2**0.5
CURVES = {
    "Sigmoid": Curve(_sigmoid, lambda z: _sigmoid(z) * _sigmoid(-z), (0,)),
    "Exp": Curve(np.exp, np.exp),
    "Softplus": Curve(lambda z: np.logaddexp(0, z), _sigmoid),
    "Elu": Curve(lambda z: np.where(z > 0, z, np.expm1(z)), lambda z: np.exp(z.clip(max=0))),
    "Erf": Curve(_erf, lambda z: 2 / np.pi**0.5 * np.exp(-z * z), (0,)),
    "Gelu": Curve(
        lambda z: z * _erfc(-z / _ROOT_2) / 2,
        lambda z: _erfc(-z / _ROOT_2) / 2 + z * np.exp(-z * z / 2) / (2 * np.pi) ** 0.5,
        (-_ROOT_2, _ROOT_2),
        convex=False,
        floor=1e-100,  # far out, erfc magnifies the rounding of its argument by z * z
    ),
    "HardSwish": Curve(
        lambda z: z * (z + 3).clip(0, 6) / 6,
        lambda z: np.where(z < -3, 0, np.where(z > 3, 1, z / 3 + 0.5)),
        (-3, 3),
        convex=False,
    ),
}


def value_of(function: str, z: Array) -> Array:
    return np.maximum(z, 0) if function == "Relu" else CURVES[function].value(z)


def least(function: str, a: Array, lam: Array, low: Array, high: Array) -> Array:
    if function == "Relu":  # at an end, or at the kink
        ends = np.minimum(a * np.maximum(low, 0) - lam * low, a * np.maximum(high, 0) - lam * high)
        return np.minimum(ends, 0, out=ends, where=(low < 0) & (high > 0))
    if function == "Linear":
        return np.minimum((a - lam) * low, (a - lam) * high)
    curve = CURVES[function]
    result = a * curve.value(low) - lam * low
    bends = (-np.inf, *curve.bends, np.inf)
    size = np.abs(curve.value(low))
    for piece in range(len(bends) - 1):
        start, stop = (np.clip(bend, low, high) for bend in bends[piece : piece + 2])
        left = start
        right = stop
        for _ in range(_BISECTIONS):  # any point would do, but its tangent is best at the bottom
            middle = (left + right) / 2
            falls = a * curve.slope(middle) < lam
            left = np.where(falls, middle, left)
            right = np.where(falls, right, middle)
        tilt = a * curve.slope(middle) - lam
        height = a * curve.value(middle) - lam * middle
        tangent = height + np.minimum(tilt * (start - middle), tilt * (stop - middle))
        steepness = np.abs(tilt + lam) + np.abs(lam) + _FLOOR * (1 + np.abs(a))
        tangent -= _LIBRARY_ERROR * steepness * (stop - start)
        # A concave piece is least at an end, and a convex one lies above any of its tangents.
        convex = ((a > 0) == (curve.convex == (piece % 2 == 0))) & (start < stop)
        result = np.minimum(result, a * curve.value(stop) - lam * stop)
        result = np.where(convex, np.minimum(result, tangent), result)
        size = np.maximum(size, np.maximum(np.abs(curve.value(middle)), np.abs(curve.value(stop))))
    return result - _LIBRARY_ERROR * np.abs(a) * (size + curve.floor)


def image(function: str, low: Array, high: Array) -> Array:
    """The ends (2, width) of f."""
    ones = np.ones_like(low)
    return np.stack([sign * least(function, sign * ones, 0 * ones, low, high) for sign in (1, -1)])


def default_slopes(function: str, low: Array, high: Array) -> tuple[Array, Array]:
    """For a positive and for a negative `a`, where the proof names none. Any would be sound."""
    if function == "Linear":
        return np.ones_like(low), np.ones_like(low)
    if function == "Relu":  # CROWN's: the lower line that leaves the smaller area, and the chord
        chord = np.where(low >= 0, 1, np.where(high <= 0, 0, high / (high - low)))
        return ((low >= 0) | (low + high > 0)).astype(float), chord
    curve = CURVES[function]
    middle = np.clip(0, low, high) if function == "Sigmoid" else (low + high) / 2
    chord = (curve.value(high) - curve.value(low)) / (high - low)
    spread = np.ptp([chord, *map(curve.slope, (low, middle, high))], axis=0)
    slope = np.where(low < high, chord + spread / 1024, 0)
    return slope, slope
