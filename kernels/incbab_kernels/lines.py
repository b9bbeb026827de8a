"""The elementwise halves of a bounding step in plain torch. See `interface` for the method."""

from typing import NamedTuple

import torch
from torch import Tensor

from incbab_kernels import curves
from incbab_kernels.curves import partner
from incbab_kernels.functions import FUNCTIONS, Kind
from incbab_kernels.interface import MOMENTUM, TILT, VARIANCE
from incbab_kernels.precision import TINY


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
    return curves.VALUES[kind](z)


def derivative(kind: int, z: Tensor) -> Tensor:
    return (z > 0).to(z.dtype) if kind == Kind.RELU else curves.DERIVATIVES[kind](z)


def image(kind: int, ends: Tensor) -> Tensor:
    """The ends (2, width) of f over the ends of z."""
    (low, high) = ends
    function = FUNCTIONS[kind]
    if kind == Kind.RELU or function.increasing:
        return activate(kind, ends)
    if kind == Kind.SQUARE:
        return torch.stack([low.clamp(min=0) + high.clamp(max=0), ends.abs().amax(0)]) ** 2
    if kind == Kind.PRODUCT:
        corners = (ends[:, None] * partner(ends)).flatten(0, 1) / 2
        return torch.stack([corners.amin(0), corners.amax(0)])
    if function.stairs:
        return torch.stack(curves.levels(function, low, high))
    sides = ends.new_tensor([[1], [-1]])
    return curves.intercept(kind, low, high, sides, torch.zeros_like(low))[0].clamp(*function.range)


def gap(kind: int, low: Tensor, high: Tensor) -> Tensor:
    """About how far f lies from a line, for choosing splits."""
    if kind == Kind.PRODUCT:
        return (high - low) * partner(high - low) / 4
    if FUNCTIONS[kind].stairs:
        first, last = curves.levels(FUNCTIONS[kind], low, high)
        return (last - first).clamp(max=1)
    shares = low.new_tensor([0, 0.2, 0.5, 0.8, 1]).view(-1, *[1] * low.ndim)
    values = activate(kind, low + shares * (high - low))
    distance = (values - values[0] - shares * (values[-1] - values[0])).abs().amax(0)
    return torch.where(curves.is_undefined(kind, low, high), 1e9, distance)


def _mccormick(layer: Layer) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each pair's two planes: the slopes on z (2, tasks, width), and the intercepts' halves."""
    (la, lb), (ua, ub) = (end.unflatten(-1, (-1, 2)).unbind(-1) for end in (layer.low, layer.high))
    above = layer.coefficient[:, ::2] < 0
    near = torch.where(above, ua, la)
    far = torch.where(above, la, ua)
    slopes = [
        torch.stack(torch.broadcast_tensors(*pair), -1).flatten(-2)
        for pair in ((lb, near), (ub, far))
    ]
    halves = [(-a * b / 2).repeat_interleave(2, -1) for a, b in ((near, lb), (far, ub))]
    return slopes[0], slopes[1], halves[0], halves[1]


def _choose_plane(layer: Layer) -> None:
    """The first neuron's alpha blends McCormick's two planes."""
    share = (0.5 + layer.alpha[:, ::2].nan_to_num(TILT)).clamp(0, 1).repeat_interleave(2, -1)
    slope, other_slope, half, other_half = _mccormick(layer)
    layer.slope.copy_((1 - share) * slope + share * other_slope)
    layer.intercept.copy_((1 - share) * half + share * other_half)


def _alpha_gradient(kind: int, layer: Layer, z: Tensor) -> Tensor:
    if kind != Kind.PRODUCT:
        return layer.coefficient * (z - layer.touch)
    slope, other_slope, half, other_half = _mccormick(layer)
    own = (other_slope - slope) * z + other_half - half
    return layer.coefficient * (own + partner(own))


def _choose_relu_line(layer: Layer) -> None:
    low = layer.low
    high = layer.high
    above = layer.coefficient < 0
    is_open = (low < 0) & (high > 0)
    chord = high / (high - low)
    alpha = torch.where(layer.alpha.isnan(), chord > 0.5, layer.alpha.clamp(0, 1))
    layer.slope.copy_(torch.where(is_open, torch.where(above, chord, alpha), high > 0))
    layer.intercept.copy_(torch.where(is_open & above, -chord * low, 0))


def _choose_smooth_line(kind: int, layer: Layer) -> None:
    """Alpha tilts the chord; the line is then moved until it only touches f."""
    low = layer.low
    high = layer.high
    above = layer.coefficient < 0
    alpha = layer.alpha.nan_to_num(TILT)
    if kind == Kind.PRODUCT:
        return _choose_plane(layer)
    if kind > Kind.PRODUCT:
        layer.slope.copy_(curves.tilted_chord(kind, low, high, alpha))
        found = curves.intercept(kind, low, high, 1 - 2 * above.to(low.dtype), layer.slope)
        layer.intercept.copy_(found[0])
        layer.touch.copy_(found[1])
        return
    if kind == Kind.SIGMOID:
        at_low = low.sigmoid()
        at_high = high.sigmoid()
        left = at_low * (1 - at_low)
        right = at_high * (1 - at_high)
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
        touch = torch.where(beyond, end, touch)
        intercept = torch.where(beyond, height, intercept)
    layer.slope.copy_(slope)
    layer.intercept.copy_(intercept)
    layer.touch.copy_(touch)


def band(kind: int, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The chord's slope, and the intercepts (2, width) of the lines below and above f with it."""
    if kind == Kind.RELU:
        slope = high / (high - low)
        return slope, torch.stack([torch.zeros_like(low), -slope * low])
    if kind == Kind.PRODUCT:  # the pair's sum lies between these, though neither alone does
        middle = (low + high) / 2
        radius = (high - low) / 2
        reach = low.new_tensor([[-1], [1]]) * radius * partner(radius)
        return partner(middle), (reach - middle * partner(middle)) / 2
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
    return multipliers(layer, bias, slack)


def multipliers(layer: Layer, bias: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
    """What `relax` gives, for lines that are already chosen."""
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
        move = _adam(layer.alpha_mean, layer.alpha_square, _alpha_gradient(kind, layer, z))
        _update(alpha, alpha.nan_to_num(TILT) + pace.alpha * move, pace)
        move = _adam(layer.beta_mean, layer.beta_square, excess)
        _update(beta, _moved_beta(beta, reach * move, excess), pace)
    return h


def reweigh(rows: Layer, z: Tensor, pace: Pace) -> None:
    """Step the rows' weights on the simplex, towards the rows furthest above their limits."""
    used = rows.high < torch.inf
    weight = rows.beta.relu()
    excess = torch.where(used, z - rows.high, 0)
    gradient = torch.where(used, excess - (weight * excess).sum(1, keepdim=True), 0)
    move = _adam(rows.beta_mean, rows.beta_square, gradient)
    weight = torch.where(used, (weight + pace.alpha * (weight + 0.02) * move).clamp(min=1e-12), 0)
    _update(rows.beta, weight / (weight.sum(1, keepdim=True) + TINY), pace)
