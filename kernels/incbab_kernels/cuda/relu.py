"""`lines.relax` and `lines.ascend` for ReLUs: on any tile, and as one kernel each for a layer.

`here` points at some neurons' first field, and the others of `lines.Layer` follow at steps of
`field`. No kernel is specialised on a size, or it would compile again inside a time limit.
"""

from collections.abc import Callable
from inspect import signature
from typing import Any

import triton
import triton.language as tl
from triton.language import tensor as Tile

from incbab_kernels import interface, precision
from incbab_kernels.lines import Layer


def _field(name: str) -> tl.constexpr:
    return tl.constexpr(Layer._fields.index(name))


LOW, HIGH, ALPHA, BETA, COEFFICIENT = map(_field, ("low", "high", "alpha", "beta", "coefficient"))
SLOPE, INTERCEPT, MEAN_Z, MEAN_H = map(_field, ("slope", "intercept", "mean_z", "mean_h"))
MEAN, SQUARE = map(_field, ("alpha_mean", "alpha_square"))
MOMENTUM, VARIANCE, TINY = map(
    tl.constexpr, (interface.MOMENTUM, interface.VARIANCE, precision.TINY)
)


def kernel(function: Callable[..., None]) -> Any:
    names = [name for name in signature(function).parameters if name.islower()]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


@triton.jit
def line(low: Tile, high: Tile, alpha: Tile, a: Tile, linear: Tile) -> tuple[Tile, Tile]:
    """The slope and the intercept; alpha counts only if it is a number."""
    is_open = (low < 0) & (high > 0) & (linear == 0)
    chord = high / tl.where(is_open, high - low, 1)
    default = (chord > 0.5).to(a.dtype)
    alpha = tl.where(alpha == alpha, tl.minimum(tl.maximum(alpha, 0), 1), default)
    stable = ((high > 0) | (linear != 0)).to(a.dtype)
    slope = tl.where(is_open, tl.where(a < 0, chord, alpha), stable)
    return slope, tl.where(is_open & (a < 0), -chord * low, 0)


@triton.jit
def relax(
    here: Tile, inside: Tile, field: Tile, bias: Tile, slack: Tile, linear: Tile
) -> tuple[Tile, Tile]:
    """Each neuron's lam, and its share of the constant."""
    low = tl.load(here + LOW * field, inside, 0)
    high = tl.load(here + HIGH * field, inside, 0)
    beta = tl.load(here + BETA * field, inside, 0)
    a = tl.load(here + COEFFICIENT * field, inside, 0)
    slope, intercept = line(low, high, tl.load(here + ALPHA * field, inside, 0), a, linear)
    tl.store(here + SLOPE * field, slope, inside)
    tl.store(here + INTERCEPT * field, intercept, inside)
    lam = slope * a + beta
    constant = a * intercept - beta * tl.where(beta > 0, high, low) + lam * bias
    return lam, constant - (tl.abs(lam) + tl.abs(beta)) * slack


@triton.jit
def adam(here: Tile, inside: Tile, field: Tile, gradient: Tile) -> Tile:
    mean = tl.load(here + MEAN * field, inside, 0) * MOMENTUM + gradient
    square = tl.load(here + SQUARE * field, inside, 0) * VARIANCE + gradient * gradient
    tl.store(here + MEAN * field, mean, inside)
    tl.store(here + SQUARE * field, square, inside)
    return mean / tl.sqrt(square + TINY)


@triton.jit
def ascend(
    here: Tile, inside: Tile, field: Tile, z: Tile, typical: Tile, pace: Tile, linear: Tile
) -> Tile:
    """Gives h. `pace` is the first three of `lines.Pace`, and `typical` the layer's mean |A|."""
    low = tl.load(here + LOW * field, inside, 0)
    high = tl.load(here + HIGH * field, inside, 0)
    beta = tl.load(here + BETA * field, inside, 0)
    a = tl.load(here + COEFFICIENT * field, inside, 0)
    slope = tl.load(here + SLOPE * field, inside, 0)
    h = slope * z + tl.load(here + INTERCEPT * field, inside, 0)
    mean_z = tl.load(here + MEAN_Z * field, inside, 0)
    mean_h = tl.load(here + MEAN_H * field, inside, 0)
    tl.store(here + MEAN_Z * field, mean_z + pace[2] * (z - mean_z), inside)
    tl.store(here + MEAN_H * field, mean_h + pace[2] * (h - mean_h), inside)

    inside &= linear == 0
    is_open = (low < 0) & (high > 0)
    nearest = tl.minimum(tl.maximum(z, low), high)
    excess = z - tl.where(beta > 0, high, tl.where(beta < 0, low, nearest))
    move = adam(here, inside, field, tl.where(is_open, tl.maximum(a, 0) * z, excess))
    alpha = tl.minimum(tl.maximum(slope + pace[0] * move, 0), 1)
    tl.store(here + ALPHA * field, alpha, inside & is_open & (a > 0))
    moved = beta + pace[1] * (tl.abs(a) + tl.abs(beta) + typical) * move
    side = tl.where(beta == 0, excess, beta)
    moved = tl.where(side > 0, tl.maximum(moved, 0), tl.where(side < 0, tl.minimum(moved, 0), 0))
    tl.store(here + BETA * field, tl.where(is_open, 0, moved), inside)
    return h


@kernel
def relax_kernel(
    state: Tile,
    bias: Tile,
    slack: Tile,
    lam_out: Tile,
    constant_out: Tile,
    field: Tile,
    row: Tile,
    width: Tile,
    BLOCK: tl.constexpr,
) -> None:
    """One program takes one task; `row` is the step from task to task."""
    task = tl.program_id(0).to(tl.int64)
    field = field.to(tl.int64)
    total = tl.zeros([BLOCK], state.dtype.element_ty)
    for start in range(0, width, BLOCK):
        neuron = start + tl.arange(0, BLOCK)
        here = state + task * row + neuron
        inside = neuron < width
        own_bias = tl.load(bias + neuron, inside, 0)
        own_slack = tl.load(slack + neuron, inside, 0)
        lam, constant = relax(here, inside, field, own_bias, own_slack, neuron * 0)
        tl.store(lam_out + task * width + neuron, lam, inside)
        total += constant
    tl.store(constant_out + task, tl.sum(total, 0))


@kernel
def ascend_kernel(
    state: Tile,
    values: Tile,
    typical: Tile,
    running: Tile,
    pace: Tile,
    field: Tile,
    row: Tile,
    width: Tile,
    BLOCK: tl.constexpr,
) -> None:
    """`values` comes in as z and leaves as h. A finished task's row is neither read nor written."""
    task = tl.program_id(0).to(tl.int64)
    field = field.to(tl.int64)
    neuron = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    here = state + task * row + neuron
    own = values + task * width + neuron
    inside = neuron < width * tl.load(running + task).to(tl.int32)
    h = ascend(
        here, inside, field, tl.load(own, inside, 0), tl.load(typical + task), pace, neuron * 0
    )
    tl.store(own, h, inside)
