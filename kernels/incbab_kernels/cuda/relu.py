"""`lines.relax` and `lines.ascend` for a ReLU layer, each as one kernel instead of some thirty.

One program takes one task's row. `state` points at the layer's first field, and the others of
`lines.Layer` follow at steps of `field`.
"""

import triton
import triton.language as tl

from incbab_kernels import interface
from incbab_kernels.lines import Layer


def _field(name: str) -> tl.constexpr:
    return tl.constexpr(Layer._fields.index(name))


LOW, HIGH, ALPHA, BETA, COEFFICIENT = map(_field, ("low", "high", "alpha", "beta", "coefficient"))
SLOPE, INTERCEPT, MEAN_Z, MEAN_H = map(_field, ("slope", "intercept", "mean_z", "mean_h"))
MEAN, SQUARE = map(_field, ("alpha_mean", "alpha_square"))
MOMENTUM, VARIANCE, TINY = map(
    tl.constexpr, (interface.MOMENTUM, interface.VARIANCE, interface.TINY)
)


@triton.jit
def relax_kernel(
    state: tl.tensor,
    bias: tl.tensor,
    slack: tl.tensor,
    lam_out: tl.tensor,
    constant_out: tl.tensor,
    field: tl.tensor,
    row: tl.tensor,
    width: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    task, field = tl.program_id(0).to(tl.int64), field.to(tl.int64)
    total = tl.zeros([BLOCK], state.dtype.element_ty)
    for start in range(0, width, BLOCK):
        neuron = start + tl.arange(0, BLOCK)
        here, inside = state + task * row + neuron, neuron < width
        low, high = tl.load(here + LOW * field, inside, 0), tl.load(here + HIGH * field, inside, 0)
        alpha = tl.load(here + ALPHA * field, inside, 0)
        beta = tl.load(here + BETA * field, inside, 0)
        a = tl.load(here + COEFFICIENT * field, inside, 0)
        is_open = (low < 0) & (high > 0)
        chord = high / tl.where(is_open, high - low, 1)
        alpha = tl.where(
            alpha == alpha, tl.minimum(tl.maximum(alpha, 0), 1), (chord > 0.5).to(a.dtype)
        )
        slope = tl.where(is_open, tl.where(a < 0, chord, alpha), (high > 0).to(a.dtype))
        intercept = tl.where(is_open & (a < 0), -chord * low, 0)
        lam = slope * a + beta
        tl.store(here + SLOPE * field, slope, inside)
        tl.store(here + INTERCEPT * field, intercept, inside)
        tl.store(lam_out + task * width + neuron, lam, inside)
        total += a * intercept - beta * tl.where(beta > 0, high, low)
        total += lam * tl.load(bias + neuron, inside, 0)
        total -= (tl.abs(lam) + tl.abs(beta)) * tl.load(slack + neuron, inside, 0)
    tl.store(constant_out + task, tl.sum(total, 0))


@triton.jit
def ascend_kernel(
    state: tl.tensor,
    values: tl.tensor,
    typical: tl.tensor,
    running: tl.tensor,
    alpha_pace: tl.tensor,
    beta_pace: tl.tensor,
    novelty: tl.tensor,
    field: tl.tensor,
    row: tl.tensor,
    width: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """`values` comes in as z and leaves as h. A finished task's row is neither read nor written."""
    task, field = tl.program_id(0).to(tl.int64), field.to(tl.int64)
    neuron = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    here = state + task * row + neuron
    inside = neuron < width * tl.load(running + task).to(tl.int32)
    low, high = tl.load(here + LOW * field, inside, 0), tl.load(here + HIGH * field, inside, 0)
    a = tl.load(here + COEFFICIENT * field, inside, 0)
    beta = tl.load(here + BETA * field, inside, 0)
    z = tl.load(values + task * width + neuron, inside, 0)
    slope = tl.load(here + SLOPE * field, inside, 0)
    h = slope * z + tl.load(here + INTERCEPT * field, inside, 0)
    tl.store(values + task * width + neuron, h, inside)
    mean_z = tl.load(here + MEAN_Z * field, inside, 0)
    mean_h = tl.load(here + MEAN_H * field, inside, 0)
    tl.store(here + MEAN_Z * field, mean_z + novelty * (z - mean_z), inside)
    tl.store(here + MEAN_H * field, mean_h + novelty * (h - mean_h), inside)

    is_open, nearest = (low < 0) & (high > 0), tl.minimum(tl.maximum(z, low), high)
    excess = z - tl.where(beta > 0, high, tl.where(beta < 0, low, nearest))
    gradient = tl.where(is_open, tl.maximum(a, 0) * z, excess)
    mean = tl.load(here + MEAN * field, inside, 0) * MOMENTUM + gradient
    square = tl.load(here + SQUARE * field, inside, 0) * VARIANCE + gradient * gradient
    tl.store(here + MEAN * field, mean, inside)
    tl.store(here + SQUARE * field, square, inside)
    move = mean / tl.sqrt(square + TINY)

    alpha = tl.minimum(tl.maximum(slope + alpha_pace * move, 0), 1)
    tl.store(here + ALPHA * field, alpha, inside & is_open & (a > 0))
    moved = beta + beta_pace * (tl.abs(a) + tl.abs(beta) + tl.load(typical + task)) * move
    side = tl.where(beta == 0, excess, beta)
    moved = tl.where(side > 0, tl.maximum(moved, 0), tl.where(side < 0, tl.minimum(moved, 0), 0))
    tl.store(here + BETA * field, tl.where(is_open, 0, moved), inside)
