"""Linear functions over the part of a box that lies in an L1 or L2 ball.

With d the scaled step from the centre and any multiplier m >= 0,

    g.d >= g.d + m * (|d|^p - r^p) / p

throughout the ball, and the right side's least over the box is found input by input. So m may be
inexact: it only decides how tight the bound is.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from incbab_kernels.interface import ROUNDING, TINY

# Newton's steps for m. With many inputs, three come within 0.1% of the best bound on MNIST.
_STEPS = 3
_STEPS_FOR_FEW = 10
_FEW = 64
_RANKED = 256  # inputs among which an L1 ball's radius is spent, or eight for each unit of it


class Ball(NamedTuple):
    """The x with `|scale * (x - centre)| <= radius`."""

    norm: int  # 1 or 2
    centre: Tensor  # (balls, n) float64; one ball for all rows, or one for each
    scale: Tensor  # (n,) float64, positive
    radius: Tensor  # (balls,) float64

    def take(self, index: Tensor | slice) -> "Ball":
        """The balls of these rows."""
        if len(self.radius) == 1:
            return self
        return self._replace(centre=self.centre[index], radius=self.radius[index])

    def to(self, device: torch.device) -> "Ball":
        return Ball(self.norm, *(part.to(device) for part in self[1:]))

    def least(self, a: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """A lower bound (tasks,) on `a.x`, and about where it is reached. `a` is (tasks, n)."""
        centre = self.centre.to(a.dtype)
        scale = self.scale.to(a.dtype)
        radius = self.radius.to(a.dtype).unsqueeze(1)
        corner = torch.where(a < 0, high, low)
        g = a / scale
        far = (corner - centre) * scale
        near = (centre.clamp(low, high) - centre) * scale
        d, step, m = (_in_l1 if self.norm == 1 else _in_l2)(g, near, far, radius)
        pull = d.sign() if self.norm == 1 else d
        budget = radius.squeeze(1) ** self.norm
        value = (a * centre + g * d).sum(1) + m * ((pull * d).sum(1) - budget) / self.norm
        if a.dtype == torch.float64:
            slopes = g.abs() + m.unsqueeze(1) * (1 if self.norm == 1 else d.abs())
            terms = (slopes * (centre.abs() * scale + far.abs())).sum(1) + m * budget
            value -= ROUNDING * (1 + a.shape[1] / 2000) * terms
        value = value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return value.maximum((a * corner).sum(1)), centre + step.nan_to_num() / scale

    def pulled_in(self, x: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Points of the box, moved straight towards the centre until they are in the ball."""
        centre = self.centre.to(x.dtype)
        scale = self.scale.to(x.dtype)
        distance = ((x - centre) * scale).norm(self.norm, dim=1, keepdim=True)
        radius = self.radius.to(x.dtype).unsqueeze(1)
        return centre.lerp(x, (radius / (distance + TINY)).clamp(max=1)).clamp(low, high)


def _in_l2(g: Tensor, near: Tensor, far: Tensor, radius: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The least d for m, twice, and m. The length squared is piecewise linear in 1 / m^2."""
    squares = g * g
    least = near * near
    most = far * far
    reach = radius**2 / ((squares * (most > 0)).sum(1, keepdim=True) + TINY)
    for _ in range(_STEPS if g.shape[1] > _FEW else _STEPS_FOR_FEW):
        lengths = (free := squares * reach).clamp(least, most)
        short = radius**2 - lengths.sum(1, keepdim=True)
        rate = (squares * (lengths == free)).sum(1, keepdim=True)
        reach = (reach + short / (rate + TINY)).clamp(reach / 256, reach * 256)
    m = reach.rsqrt()
    d = (-g / m).clamp(near.minimum(far), near.maximum(far))
    return d, d, m.squeeze(1)


def _in_l1(g: Tensor, near: Tensor, far: Tensor, radius: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The least d for m, the step that spends the radius on the steepest inputs, and m."""
    room = (far - near).abs()
    budget = radius - near.abs().sum(-1, keepdim=True)
    ranked = g.shape[1]
    if radius.device.type == "cpu" and len(radius):  # elsewhere, reading it makes the host wait
        ranked = int(min(ranked, max(_RANKED, 8 * float(radius.max()))))
    slope, index = (g.abs() * (room > 0)).topk(ranked)
    room = room.gather(1, index)
    before = room.cumsum(1) - room
    m = torch.where(before <= budget, slope, 1e6 * slope[:, :1] + 1).amin(1, keepdim=True)
    spent = torch.zeros_like(g).scatter_(1, index, (budget - before).clamp(min=0).minimum(room))
    return torch.where(g.abs() > m, far, near), near - g.sign() * spent, m.squeeze(1)
