"""The elementwise halves of a bounding step in plain torch. See `interface` for the method."""

from typing import NamedTuple

import torch
from torch import Tensor

from incbab_kernels.interface import MOMENTUM, TILT, TINY, VARIANCE, Kind


class Layer(NamedTuple):
    """Views of one layer's columns in the state of a batch, each (tasks, width)."""

    low: Tensor
    high: Tensor
    alpha: Tensor
    beta: Tensor
    coefficient: Tensor
    slope: Tensor
    intercept: Tensor
    touch: Tensor
    mean_z: Tensor
    mean_h: Tensor
    alpha_mean: Tensor
    alpha_square: Tensor
    beta_mean: Tensor
    beta_square: Tensor


class Pace(NamedTuple):
    """The sizes of one step, with decay and Adam's corrections applied."""

    alpha: float
    beta: float
    novelty: float  # the weight of this step's minimiser in the running means
    running: Tensor  # (tasks, 1) bool; the others keep their state, which needs no transfer


def activate(kind: int, z: Tensor) -> Tensor:
    if kind == Kind.RELU:
        return z.relu()
    if kind == Kind.SIGMOID:
        return z.sigmoid()
    return z * z if kind == Kind.SQUARE else z


def derivative(kind: int, z: Tensor, h: Tensor) -> Tensor:
    if kind == Kind.RELU:
        return (h > 0).to(z.dtype)
    if kind == Kind.SIGMOID:
        return h * (1 - h)
    return 2 * z if kind == Kind.SQUARE else torch.ones_like(z)


def _choose_relu_line(layer: Layer) -> None:
    low, high, above = layer.low, layer.high, layer.coefficient < 0
    is_open, chord = (low < 0) & (high > 0), high / (high - low)
    alpha = torch.where(layer.alpha.isnan(), chord > 0.5, layer.alpha.clamp(0, 1))
    layer.slope.copy_(torch.where(is_open, torch.where(above, chord, alpha), high > 0))
    layer.intercept.copy_(torch.where(is_open & above, -chord * low, 0))


def _choose_smooth_line(kind: int, layer: Layer) -> None:
    """Alpha tilts the chord; the line is then moved until it only touches f."""
    low, high, above = layer.low, layer.high, layer.coefficient < 0
    alpha = layer.alpha.nan_to_num(TILT)
    if kind == Kind.SIGMOID:
        at_low, at_high = low.sigmoid(), high.sigmoid()
        left, right = at_low * (1 - at_low), at_high * (1 - at_high)
        steepest = torch.where((low < 0) & (high > 0), 0.25, left.maximum(right))
        flattest = left.minimum(right)
        chord = ((at_high - at_low) / (high - low + TINY)).clamp(flattest, steepest)
        slope = chord + 0.25 * alpha * (steepest - flattest)
        tangent = slope.clamp(1e-300, 0.25)
        turn = (2 * tangent / (1 + (1 - 4 * tangent).sqrt())).logit()  # f' = slope, convex side
        touch = torch.where(above, -turn, turn).clamp(low, high)
    else:
        slope = low + high + 0.5 * alpha * (high - low)
        touch = (slope / 2).clamp(low, high)
    intercept = activate(kind, touch) - slope * touch
    for end in (low, high):
        height = activate(kind, end) - slope * end
        beyond = torch.where(above, height > intercept, height < intercept)
        touch, intercept = torch.where(beyond, end, touch), torch.where(beyond, height, intercept)
    layer.slope.copy_(slope)
    layer.intercept.copy_(intercept)
    layer.touch.copy_(touch)


def band(kind: int, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The chord's slope, and the intercepts (2, width) of the lines below and above f with it."""
    if kind == Kind.RELU:
        slope = high / (high - low)
        return slope, torch.stack([torch.zeros_like(low), -slope * low])
    layer = Layer(*low.new_zeros(len(Layer._fields), 2, len(low)))._replace(low=low, high=high)
    layer.coefficient[1] = -1
    _choose_smooth_line(kind, layer)
    return layer.slope[0], layer.intercept


def relax(kind: int, layer: Layer, bias: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
    """Choose each neuron's line. Give lam (tasks, width) and the layer's constant (tasks,)."""
    if kind == Kind.RELU:
        _choose_relu_line(layer)
    elif kind == Kind.LINEAR:
        layer.slope.fill_(1)
        layer.intercept.zero_()
    else:
        _choose_smooth_line(kind, layer)
    lam = layer.slope * layer.coefficient + layer.beta
    held = (layer.beta * layer.low).maximum(layer.beta * layer.high)
    constant = (layer.coefficient * layer.intercept - held).sum(1) + lam @ bias
    return lam, constant - (lam.abs() + layer.beta.abs()) @ slack


def _update(target: Tensor, value: Tensor, pace: Pace) -> None:
    target.copy_(torch.where(pace.running, value, target))


def _adam(mean: Tensor, square: Tensor, gradient: Tensor) -> Tensor:
    mean.mul_(MOMENTUM).add_(gradient)
    square.mul_(VARIANCE).addcmul_(gradient, gradient)
    return mean * (square + TINY).rsqrt()


def _moved_beta(beta: Tensor, change: Tensor, gradient: Tensor) -> Tensor:
    """Beta stops at zero, and leaves it only towards a violated bound."""
    side = torch.where(beta == 0, gradient, beta).sign()
    return side * (side * (beta + change)).relu()


def ascend(kind: int, layer: Layer, z: Tensor, pace: Pace) -> Tensor:
    """Give h along the chosen lines, and step alpha and beta up their gradients."""
    low, high, alpha, beta, a = layer[:5]
    h = layer.slope * z + layer.intercept
    for mean, value in ((layer.mean_z, z), (layer.mean_h, h)):
        _update(mean, mean.lerp(value, pace.novelty), pace)
    if kind == Kind.LINEAR:
        return h
    excess = z - torch.where(beta > 0, high, torch.where(beta < 0, low, z.clamp(low, high)))
    reach = pace.beta * (a.abs() + beta.abs() + a.abs().mean(1, keepdim=True))
    if kind == Kind.RELU:
        # An open ReLU has only an alpha and a fixed one only a beta: one Adam serves both.
        is_open = (low < 0) & (high > 0)
        gradient = torch.where(is_open, a.relu() * z, excess)
        move = _adam(layer.alpha_mean, layer.alpha_square, gradient)
        moved = (layer.slope + pace.alpha * move).clamp(0, 1)
        _update(alpha, torch.where(is_open & (a > 0), moved, alpha), pace)
        _update(beta, torch.where(is_open, 0, _moved_beta(beta, reach * move, excess)), pace)
    else:
        move = _adam(layer.alpha_mean, layer.alpha_square, a * (z - layer.touch))
        _update(alpha, alpha.nan_to_num(TILT) + pace.alpha * move, pace)
        move = _adam(layer.beta_mean, layer.beta_square, excess)
        _update(beta, _moved_beta(beta, reach * move, excess), pace)
    return h


def reweigh(rows: Layer, z: Tensor, pace: Pace) -> None:
    """Step the rows' weights on the simplex, towards the rows furthest above their limits."""
    used, weight = rows.high < torch.inf, rows.beta.relu()
    excess = torch.where(used, z - rows.high, 0)
    gradient = torch.where(used, excess - (weight * excess).sum(1, keepdim=True), 0)
    move = _adam(rows.beta_mean, rows.beta_square, gradient)
    weight = torch.where(used, (weight + pace.alpha * (weight + 0.02) * move).clamp(min=1e-12), 0)
    _update(rows.beta, weight / (weight.sum(1, keepdim=True) + TINY), pace)
