"""The least of a linear function over the part of a box that lies in an L1 or L2 ball.

Write d = scale * (x - centre) for the step from the centre, and g = a / scale for its slope, so
that a.x = a.centre + g.d. Within the ball |d|^p <= r^p, and so for any multiplier m >= 0

    g.d >= g.d + m * (|d|^p - r^p) / p

The right side is a sum with one term for each input, so its least over the box is found input by
input. Each term is least somewhere between `near`, the step to the box's nearest point, and `far`,
the step to the corner where a.x is least:

    L2:  d = -g / m, kept between near and far
    L1:  d = far if |g| > m, and near otherwise

Every m gives a valid bound, so m may be found roughly. The best one makes |d| = r.

Rounding. Let u = 2^-53, and let T be the sum of m * r^p and, over the inputs,

    (|g| + m * |d|^(p - 1)) * (|centre| * scale + |far|)

1. g, near and far are each within 2u of themselves. That moves an input's least by at most its
   slope times |far| times 4u, and so the whole by at most 4u * T.
2. In L2, -g / m is rounded. The term is flat there, so the error is of the order u^2 * T.
3. The sizes of all that is added come to at most T, and in any order each part goes through fewer
   than n + 10 roundings: at most (n + 10) * u * T.

A bound in float64 gives up (8192 + 4n) * u * T, which is more than the three together.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from incbab_kernels.precision import ROUNDING, TINY

INPUTS_PER_ROUNDING = 2000  # each so many cost another ROUNDING, which is over 4u for each

# Newton's steps for m in L2. With many inputs, three come within 0.1% of the best bound on MNIST.
NEWTON_STEPS = 3
NEWTON_STEPS_FOR_FEW = 10
FEW_INPUTS = 64
GROWTH = 256  # the most that one step multiplies 1 / m^2 by, as it would where the length is flat

STEEP = 1e6  # m over the steepest slope, where an L1 ball misses the box: any large bound holds
HALVINGS = 32  # at most, where m is found in L1 by bisection; it mostly ends after a dozen
_RANKED = 256  # inputs among which an L1 ball's radius is spent, or eight for each unit of it


class Ball(NamedTuple):
    """The x with `|scale * (x - centre)| <= radius`: one ball for all rows, or one for each."""

    norm: int  # 1 or 2
    centre: Tensor  # (balls, n) float64
    scale: Tensor  # (n,) float64, positive
    radius: Tensor  # (balls,) float64

    def take(self, index: Tensor | slice) -> "Ball":
        """The balls of these rows."""
        if len(self.radius) == 1:
            return self
        return self._replace(centre=self.centre[index], radius=self.radius[index])

    def to(self, device: torch.device) -> "Ball":
        return Ball(
            self.norm, self.centre.to(device), self.scale.to(device), self.radius.to(device)
        )

    def require_fit(self, rows: int, inputs: int) -> None:
        """Compiled loops check no index, so a ball of another shape is refused before them."""
        tensors = (self.centre, self.scale, self.radius)
        shapes = [tuple(tensor.shape) for tensor in tensors]
        fitting = [[(balls, inputs), (inputs,), (balls,)] for balls in (1, rows)]
        if shapes not in fitting:
            raise ValueError(f"a ball of shapes {shapes} does not fit {rows} rows of {inputs}")
        if self.norm not in (1, 2) or any(tensor.dtype != torch.float64 for tensor in tensors):
            raise ValueError("a ball has the norm 1 or 2, and is in float64")

    def least(self, a: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """A lower bound (rows,) on `a.x`, and an x (rows, n) that about reaches it.

        `a` is (rows, n) and sets the precision. The box's ends are (rows or 1, n).
        """
        centre, scale, radius = self._in_precision(a.dtype)
        corner = torch.where(a < 0, high, low)
        g = a / scale
        near = (centre.clamp(low, high) - centre) * scale
        far = (corner - centre) * scale

        if self.norm == 1:
            budget = radius
            m, step = _spend_in_l1(g, near, far, budget)
            d = torch.where(g.abs() > m, far, near)
            pull = d.sign()  # the derivative of |d|^p / p
        else:
            budget = radius**2 + TINY  # a hair wider, so that m stays finite at a radius of zero
            m = _multiplier_in_l2(g, near, far, budget)
            d = (-g / m).clamp(near.minimum(far), near.maximum(far))
            step = d
            pull = d

        value = _total(a * centre + g * d) + m * (_total(pull * d) - budget) / self.norm
        if a.dtype == torch.float64:
            slopes = g.abs() + (m if self.norm == 1 else m * d.abs())
            sizes = _total(slopes * (centre.abs() * scale + far.abs())) + m * budget
            value -= ROUNDING * (1 + a.shape[1] / INPUTS_PER_ROUNDING) * sizes
        value = value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)  # an overflow proves nothing
        value = value.maximum(_total(a * corner))  # the box alone gives a bound too
        x = centre + step.nan_to_num() / scale
        return value.squeeze(1), x.clamp(low, high)

    def pulled_in(self, x: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Points (rows, n) of the box, moved straight inwards until they are in the ball.

        They move towards the box's point that is nearest to the centre. Distance is convex, so
        along the way it stays below the line between its values at the two ends.
        """
        centre, scale, radius = self._in_precision(x.dtype)
        nearest = centre.clamp(low, high)
        inner = ((nearest - centre) * scale).norm(self.norm, dim=1, keepdim=True)
        outer = ((x - centre) * scale).norm(self.norm, dim=1, keepdim=True)
        share = (radius - inner) / (outer - inner + TINY)
        return nearest.lerp(x, share.clamp(0, 1)).clamp(low, high)

    def _in_precision(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        """The centre, the scale, and the radius as a column (balls, 1)."""
        return self.centre.to(dtype), self.scale.to(dtype), self.radius.to(dtype).unsqueeze(1)


def _total(terms: Tensor) -> Tensor:
    """The sum (rows, 1) over the inputs."""
    return terms.sum(1, keepdim=True)


def _multiplier_in_l2(g: Tensor, near: Tensor, far: Tensor, budget: Tensor) -> Tensor:
    """An m (rows, 1) whose |d|^2 comes close to `budget` from below.

    With reach = 1 / m^2, an input's d^2 is g^2 * reach, kept between near^2 and far^2. So |d|^2 is
    piecewise linear in reach, and suits Newton's method. Its rate is taken as that of all inputs
    that can still grow, so that no step overshoots, and d never leaves the ball.
    """
    shortest = near * near
    longest = far * far
    squares = g * g * (longest > shortest)
    spare = (budget - _total(shortest)).clamp(min=TINY)
    reach = (spare / (_total(squares) + TINY)).clamp(max=1 / TINY)
    for _ in range(NEWTON_STEPS if g.shape[1] > FEW_INPUTS else NEWTON_STEPS_FOR_FEW):
        free = squares * reach
        spare = (budget - _total(free.clamp(shortest, longest))).clamp(min=0)
        rate = _total(squares * (free < longest))
        reach = (reach + spare / (rate + TINY)).minimum(reach * GROWTH).clamp(max=1 / TINY)
    return reach.rsqrt()


def _spend_in_l1(g: Tensor, near: Tensor, far: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """The best m (rows, 1) and the best step (rows, n).

    The radius goes to the steepest input until that has no more room, then to the next, and so on.
    m is the slope of the input at which it runs out.
    """
    room = (far - near).abs()
    spare = radius - _total(near.abs())
    slope, order = (g.abs() * (room > 0)).topk(_ranked(g.shape[1], radius))
    room = room.gather(1, order)
    left = spare - (room.cumsum(1) - room)  # when each input's turn comes
    steepest = slope[:, :1]
    m = torch.where(left >= 0, slope, STEEP * steepest + 1).amin(1, keepdim=True)
    spent = torch.zeros_like(g).scatter_(1, order, left.clamp(min=0).minimum(room))
    return m, near - g.sign() * spent


def _ranked(inputs: int, radius: Tensor) -> int:
    """How many of the steepest inputs to sort. Too few only make the bound looser."""
    if radius.device.type != "cpu" or not len(radius):  # reading it would make the host wait
        return inputs
    return int(min(inputs, max(_RANKED, 8 * float(radius.max()))))
