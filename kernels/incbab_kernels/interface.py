"""What every backend computes, and why its bounds hold. `reference` does it in plain torch.

The system. It has n inputs x and N neurons, in layers. A neuron adds up a value z from the inputs
and from earlier layers, and passes on h:

    z = W [x, h] + b
    h = f(z)

The last layer is linear, and its neurons are the *rows* of a property. A point is unsafe when no
row exceeds its limit.

The question. A *domain* is a set of inputs: those of a box, and perhaps of a ball, at which every
z lies in its range [l, u]. We want a lower bound, over a domain, on a weighted sum of some z.

The idea. That sum is linear in x and h, and only f keeps it from being linear in x alone. So go
backwards, and let A be the coefficient on a neuron's h. Two facts hold throughout the domain:

1. Take a line that lies below f on [l, u], or above it if A < 0. *Alpha* chooses among such lines.

       A * h >= A * (slope * z + intercept)

2. Take any number *beta*. It brings in z <= u if positive and z >= l if negative, which is how a
   split of this neuron comes to count.

       0 >= beta * z - max(beta * l, beta * u)

Their sum has no h in it. It leaves a multiplier on z, and a constant:

    lam = slope * A + beta
    constant = A * intercept - max(beta * l, beta * u)

Now write out z. That adds lam * b to the constant, and lam * W to the coefficients on earlier
variables. After the first layer only a.x is left, whose least is at a corner of the box. `balls`
finds it where there is a ball. `pairs` adds a third fact, for two networks that are much alike.

Soundness. Both facts hold for every alpha and beta. So these may be found by any means, in float32
or from an earlier query, and a poor choice only loosens the bound. A pass in float64 (`exact`)
pays for its own rounding, by way of `Ranges.scale`. Only such a pass proves anything.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

if TYPE_CHECKING:  # reading a model needs the table of functions, but not torch
    from torch import Tensor

    from incbab_kernels.balls import Ball

# The places on an axis of length 2: of ends, and of duals.
LOWER = 0
UPPER = 1
ALPHA = 0
BETA = 1

# Alpha and beta climb by Adam's rule. Each of these is the weight of the past in a running mean:
MOMENTUM = 0.7  # of the gradients,
VARIANCE = 0.95  # of their squares,
AVERAGING = 0.8  # and of the minimisers, for `Bound.point`

# The default alpha of a smooth neuron. At zero both ends touch, and rounding picks the gradient.
TILT = 2.0**-8

# A pair shares a line while |d| is below this many times its reach: see `pairs`. On ACAS Xu a
# quarter of this loses some bounds, and more gains next to nothing.
SHARING_REACH = 1.0


class Pairs(NamedTuple):
    """Of a linear layer that nothing reads: each of its z is `z[second] - z[first]`.

    That is only further knowledge. Whatever ignores it is still sound.
    """

    kind: int  # of both neurons
    first: np.ndarray  # (width,) int64, neurons of earlier layers
    second: np.ndarray


class Layout:
    """The shape of a system, however its W is held."""

    starts: tuple[int, ...]  # each layer's first neuron, then N
    kinds: tuple[int, ...]  # each layer's f, as a `Kind`
    pairs: Mapping[int, Pairs] = MappingProxyType({})  # by layer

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
    """A system with W written out. A neuron's row is zero from its own layer on."""

    weight: csr_array  # (N, n + N) float64
    bias: np.ndarray  # (N,)
    starts: tuple[int, ...]
    kinds: tuple[int, ...]
    pairs: Mapping[int, Pairs] = field(default_factory=dict)

    @property
    def inputs(self) -> int:
        return int(self.weight.shape[1]) - self.neurons


class Ranges(NamedTuple):
    """A batch of domains. An axis of length 2 holds the `LOWER` and `UPPER` end; all is float64."""

    box: Tensor  # (domains or 1, 2, n) the ends of x
    bounds: Tensor  # (domains, 2, N) the ends of z; a row's upper end is its limit, inf if unused
    scale: Tensor  # (N,) ROUNDING times this covers all that is inexact about each z
    ball: Ball | None = None  # that the inputs lie in as well; its rows follow the domains


class Tasks(NamedTuple):
    """What to bound from below: each domain's margin, or `side * z[neuron]` within one layer.

    A margin is the sum of beta * (row - limit) over the rows, with each beta >= 0. At an unsafe
    point no term is positive. So a domain whose margin is positive throughout is safe.
    """

    domain: Tensor  # (tasks,) int64, into the `Ranges`
    duals: Tensor | None = None  # (tasks, 2, N) alpha (NaN: default) and beta; updated in place
    layer: int = -1  # of the objective; by default, the rows
    neuron: Tensor | None = None  # (tasks,) int64; None for margins
    side: Tensor | None = None  # (tasks,) int64, +1 for z's lower end and -1 for its upper


class Schedule(NamedTuple):
    """How to optimise alpha and beta. A task stops early once its bound passes `goal`."""

    steps: int = 0  # with none, there is one backward pass
    alpha_rate: float = 0.25  # a ReLU's alpha is its lower line's slope, from 0 to 1
    beta_rate: float = 0.1  # relative to the coefficients around the neuron
    decay: float = 0.95  # of both rates, at each step
    goal: float = 0.0


class Detail(IntEnum):
    """How much of a `Bound` to fill in; the rest has no columns."""

    NONE = 0
    INPUTS = 1  # the coefficients on x
    ALL = 2  # those on h too, and the point

    def widths(self, system: Layout) -> tuple[int, int]:
        """Of `Bound.coefficient` and of `Bound.point`."""
        neurons = system.neurons if self is Detail.ALL else 0
        inputs = 0 if self is Detail.NONE else system.inputs
        return inputs + neurons, neurons


class Bound(NamedTuple):
    """Lower bounds, and how they came about."""

    value: Tensor  # (tasks,) float64; NaN where nothing is known
    coefficient: Tensor  # (tasks, n + N) a on x, then A on each h
    point: Tensor  # (tasks, 2, N) running means of z and h at the minimisers


class Descent(NamedTuple):
    """An attack: steps down the gradient, towards the unsafe set."""

    steps: int = 0
    size: float = 0.25  # of the first step, as a share of the box's width
    decay: float = 0.9  # of the size, at each step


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
        """Move each point in place to the least `max(rows - limits)` seen, and give that least.

        points: (points, n) float32
        box: (points or 1, 2, n) float64
        limits: (points, rows) float64
        ball: one for all points, or one for each
        """
