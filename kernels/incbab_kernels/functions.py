"""The table of non-linearities. A new one is one entry, added at the end.

An entry gives f, its derivative, and the points where f changes between convex and concave.
Sound lines of any slope follow from those. An entry whose name is an ONNX operator is imported as
that. Formulas may use the names in `PRIMITIVES`, and must not lose digits by cancelling.
"""

import math
from collections.abc import Callable, Mapping
from enum import IntEnum
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
from numpy import ceil, cos, exp, expm1, log, maximum, minimum, sin, sqrt, tanh, where

Formula = Callable[[Any], Any]
PRIMITIVES = (
    "ceil cos erf erfc exp expm1 log maximum minimum partner sigmoid sin softplus sqrt tanh where"
)


def erf(z: Any) -> Any:
    from scipy import special

    return special.erf(z)


def erfc(z: Any) -> Any:
    from scipy import special

    return special.erfc(z)


def softplus(z: Any) -> Any:
    return np.logaddexp(0, z)


def sigmoid(z: Any) -> Any:
    return exp(-softplus(-z))


def partner(z: Any) -> Any:
    """Along the last axis, each element's neighbour in its pair."""
    return z.reshape(-1, 2)[:, ::-1].reshape(z.shape)


class Function(NamedTuple):
    name: str
    value: Formula
    derivative: Formula  # of stairs: a stand-in, for the attack
    bends: tuple[float, ...] = ()  # at most three; at a kink, give the convex side's slope
    convex: bool = True  # before the first bend
    range: tuple[float, float] = (-math.inf, math.inf)
    increasing: bool = False  # strictly, and everywhere
    period: float = 0  # if so, `bends` are half a period apart
    undefined: tuple[float, float] = (math.nan, math.nan)  # a closed interval
    stairs: bool = False  # f is ceil(z), clipped to `range`; either value may hold at a jump

    @property
    def partial(self) -> bool:
        return not math.isnan(self.undefined[0])


class Kind(IntEnum):
    """A layer's kind is its function's place in the table. These have their own, faster lines."""

    LINEAR = 0
    RELU = 1
    SIGMOID = 2
    SQUARE = 3
    PRODUCT = 4  # neurons come in pairs, and each gives half their product; both are read alike


_PI = math.pi
_ROOT_2 = math.sqrt(2)
_POSITIVE = (0.0, math.inf)
FUNCTIONS = (
    Function("Linear", lambda z: z, lambda z: 0 * z + 1, increasing=True),
    Function(
        "Relu", lambda z: maximum(z, 0), lambda z: where(z > 0, 0 * z + 1, 0), range=_POSITIVE
    ),
    Function(
        "Sigmoid",
        lambda z: sigmoid(z),
        lambda z: sigmoid(z) * sigmoid(-z),
        (0,),
        range=(0, 1),
        increasing=True,
    ),
    Function("Square", lambda z: z * z, lambda z: 2 * z, range=_POSITIVE),
    Function("Product", lambda z: z * partner(z) / 2, lambda z: partner(z)),
    Function(
        "Step",
        lambda z: where(z > 0, 0 * z + 1, 0),
        lambda z: 1 / (1 + z * z),
        range=(0, 1),
        stairs=True,
    ),
    Function("Ceil", lambda z: ceil(z), lambda z: 0 * z + 1, stairs=True),
    Function("Exp", lambda z: exp(z), lambda z: exp(z), range=_POSITIVE, increasing=True),
    Function("Log", lambda z: log(z), lambda z: 1 / z, convex=False, undefined=(-math.inf, 0)),
    Function(
        "Sqrt",
        lambda z: sqrt(z),
        lambda z: 0.5 / sqrt(z),
        convex=False,
        range=_POSITIVE,
        undefined=(-math.inf, -5e-324),
    ),
    Function(
        "InverseSqrt",
        lambda z: 1 / sqrt(z),
        lambda z: -0.5 / (z * sqrt(z)),
        range=_POSITIVE,
        undefined=(-math.inf, 0),
    ),
    Function(
        "Reciprocal", lambda z: 1 / z, lambda z: -1 / (z * z), (0,), convex=False, undefined=(0, 0)
    ),
    Function("Cube", lambda z: z * z * z, lambda z: 3 * z * z, (0,), convex=False, increasing=True),
    Function(
        "Sin", lambda z: sin(z), lambda z: cos(z), (0, _PI, 2 * _PI), range=(-1, 1), period=2 * _PI
    ),
    Function(
        "Cos",
        lambda z: cos(z),
        lambda z: -sin(z),
        (-_PI / 2, _PI / 2, 1.5 * _PI),
        range=(-1, 1),
        period=2 * _PI,
    ),
    Function(
        "Erf",
        lambda z: erf(z),
        lambda z: 2 / _PI**0.5 * exp(-z * z),
        (0,),
        range=(-1, 1),
        increasing=True,
    ),
    Function(
        "Gelu",
        lambda z: z * erfc(-z / _ROOT_2) / 2,
        lambda z: erfc(-z / _ROOT_2) / 2 + z * exp(-z * z / 2) / (2 * _PI) ** 0.5,
        (-_ROOT_2, _ROOT_2),
        convex=False,
    ),
    Function(
        "Elu",
        lambda z: maximum(z, 0) + expm1(minimum(z, 0)),
        lambda z: exp(minimum(z, 0)),
        range=(-1, math.inf),
    ),
    Function(
        "Softplus", lambda z: softplus(z), lambda z: sigmoid(z), range=_POSITIVE, increasing=True
    ),
    Function(
        "HardSwish",
        lambda z: z * minimum(maximum(z + 3, 0), 6) / 6,
        lambda z: where(z < -3, 0, where(z > 3, 1, z / 3 + 0.5)),
        (-3, 3),
        convex=False,
    ),
    Function(
        "Mish",
        lambda z: z * tanh(softplus(z)),
        lambda z: tanh(softplus(z)) + z * sigmoid(z) * (1 - tanh(softplus(z)) ** 2),
        (-2.256376396360793, 1.4905711794854284),
        convex=False,
    ),
)
JUMP_WIDTH = 0.3  # of a layer's mean |z|: how far from a jump the attack still feels it
BISECTIONS = 6  # for where a line touches: the intercept is then good to a thousandth of the gap
FARTHEST = 1e6  # from zero, at which a periodic function's bends are still placed well


def kind_of(name: str) -> int:
    return next(kind for kind, function in enumerate(FUNCTIONS) if function.name == name)


PAIRABLE = (Kind.RELU, Kind.SIGMOID, kind_of("Softplus"))  # `pairs` knows these functions' slopes


def rebound(formula: Formula, primitives: Mapping[str, Any]) -> Formula:
    """The same formula, computed with another library's primitives."""
    assert set(primitives) == set(PRIMITIVES.split())
    return FunctionType(formula.__code__, {**formula.__globals__, **primitives})
