"""What every backend takes and returns.

A system has n inputs x and N neurons, in layers:

    z = W [x, h] + b,   h = f(z),   W strictly block lower triangular

The last layer is linear. Its neurons are the *rows* of a property: a point is unsafe when no
row exceeds its limit.

Every bound is a Lagrangian one. Going backwards, A is the coefficient on a neuron's h. A line
that lies below f on [l, u] (above, if A < 0) replaces f, alpha choosing its slope, and beta is
the multiplier of z <= u (positive) or z >= l (negative):

    lam = slope * A + beta,   constant += A * intercept - max(beta * l, beta * u) + lam * b

Any alpha and beta give a valid bound, so they may be found in float32 by any means. Only a
pass in float64 (`exact`) proves anything.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

if TYPE_CHECKING:  # reading a model needs the table of functions, but not torch
    from torch import Tensor

    from incbab_kernels.balls import Ball

# Each bound gives up this share of `Ranges.scale` for every unit of a neuron's multipliers.
# It is 8,192 float64 roundings; the caller enlarges the scale where more can occur.
ROUNDING = 2.0**-40
# Adam's two decay rates, and the weight of the past in the running mean of the minimisers.
MOMENTUM = 0.7
VARIANCE = 0.95
AVERAGING = 0.8
TINY = 1e-30
# The default alpha of a smooth neuron. At zero both ends touch, and rounding picks the gradient.
TILT = 2.0**-8


class Layout:
    """The shape of a system, however its W is held."""

    starts: tuple[int, ...]  # each layer's first neuron, then N
    kinds: tuple[int, ...]

    @property
    def inputs(self) -> int:
        raise NotImplementedError

    @property
    def neurons(self) -> int:
        return self.starts[-1]

    @property
    def hidden(self) -> int:
        """How many neurons come before the rows."""
        return self.starts[-2]


@dataclass(frozen=True, eq=False)
class SparseSystem(Layout):
    """A system with W written out, on the host."""

    weight: csr_array  # (N, n + N) float64
    bias: np.ndarray  # (N,)
    starts: tuple[int, ...]
    kinds: tuple[int, ...]

    @property
    def inputs(self) -> int:
        return int(self.weight.shape[1]) - self.neurons


class Ranges(NamedTuple):
    """A batch of domains. Axis 1 holds the lower and the upper end; all is float64."""

    box: Tensor  # (domains or 1, 2, n)
    bounds: Tensor  # (domains, 2, N); a row's upper end is its limit, inf if unused
    scale: Tensor  # (N,) ROUNDING times this covers all that is inexact about each z
    ball: Ball | None = None  # that the inputs lie in as well; its rows follow the domains


class Tasks(NamedTuple):
    """What to bound from below: each domain's margin, or `side * z[neuron]` within one layer.

    A margin is the sum of beta * (row - limit) over the rows. If it is positive throughout a
    domain, no point there keeps every row within its limit.
    """

    domain: Tensor  # (tasks,) int64, into the region
    duals: Tensor | None = None  # (tasks, 2, N) alpha (NaN: default) and beta; updated in place
    layer: int = -1
    neuron: Tensor | None = None  # (tasks,) int64
    side: Tensor | None = None  # (tasks,) int64, +1 or -1


class Schedule(NamedTuple):
    """How to optimise alpha and beta. A task stops early once its bound passes `goal`."""

    steps: int = 0
    alpha_rate: float = 0.25
    beta_rate: float = 0.1  # relative to the coefficients around the neuron
    decay: float = 0.95
    goal: float = 0.0


class Detail(IntEnum):
    """How much of a `Bound` to fill in; the rest has no columns."""

    NONE = 0
    INPUTS = 1  # the coefficients on x
    ALL = 2

    def widths(self, system: Layout) -> tuple[int, int]:
        """Of `Bound.coefficient` and of `Bound.point`."""
        neurons = system.neurons if self is Detail.ALL else 0
        return (system.inputs + neurons if self else 0), neurons


class Bound(NamedTuple):
    """Lower bounds, and how they came about."""

    value: Tensor  # (tasks,) float64; NaN where nothing is known
    coefficient: Tensor  # (tasks, n + N) on x and on h
    point: Tensor  # (tasks, 2, N) running means of z and h at the minimisers


class Descent(NamedTuple):
    """Signed gradient steps towards the unsafe set. Sizes are shares of the box's width."""

    steps: int = 0
    size: float = 0.25
    decay: float = 0.9


class Program(Protocol):
    """A system laid out for one device."""

    def intervals(self, layer: int, values: Tensor) -> Tensor:
        """From ends (2, n + N) of x and h, give a layer's (3, width) lower, upper and scale."""

    def bound(
        self,
        ranges: Ranges,
        tasks: Tasks,
        schedule: Schedule,
        exact: bool,
        detail: Detail = Detail.NONE,
    ) -> Bound:
        """Bound each task from below, in float64 if `exact` and in float32 otherwise."""

    def descend(
        self,
        points: Tensor,
        box: Tensor,
        limits: Tensor,
        descent: Descent,
        ball: Ball | None = None,
    ) -> Tensor:
        """Move float32 points (P, n) in place to the least `max(rows - limits)` seen; give it.

        `box` is (P or 1, 2, n) and `limits` is (P, rows), both float64. The rows of `ball` follow
        the points.
        """
