"""L1 and L2 balls. A region is always a box, which a ball may cut down further."""

import math
from dataclasses import dataclass

import numpy as np

_DOUBT = 1e-9  # relative: far more than a norm's rounding


@dataclass(frozen=True, eq=False)
class Ball:
    """The x with `|scale * (x - centre)| <= radius`."""

    norm: int  # 1 or 2
    centre: np.ndarray  # (inputs,) float64
    scale: np.ndarray  # (inputs,) positive: a normalisation's standard deviations
    radius: float

    def distance(self, x: np.ndarray) -> float:
        return float(np.linalg.norm(self.scale * (x.ravel() - self.centre), self.norm))

    def holds(self, x: np.ndarray) -> bool:
        """The centre counts too, as rounded to x's type: a tiny ball may hold no such point."""
        return self.distance(x) <= self.radius or bool((x == self.centre.astype(x.dtype)).all())

    def contains(self, ends: np.ndarray, other: "Ball | None") -> bool:
        """Whether it holds the box `ends` (2, inputs), or that box's part in `other`."""
        reach = float(np.linalg.norm(self.scale * np.abs(ends - self.centre).max(0), self.norm))
        if other and np.array_equal(other.scale, self.scale):
            if other.norm <= self.norm and np.array_equal(other.centre, self.centre):
                return other.radius <= self.radius or reach * (1 + _DOUBT) <= self.radius
            factor = 1 if other.norm <= self.norm else math.sqrt(len(self.centre))
            reach = min(reach, self.distance(other.centre) + factor * other.radius)
        return reach * (1 + _DOUBT) <= self.radius

    def share_inside(self, start: np.ndarray, stop: np.ndarray) -> float:
        """How much of the way from `start`, which is inside, to `stop` surely stays inside."""
        near = self.distance(start)
        far = self.distance(stop)
        return 1.0 if far <= max(self.radius, near) else max(self.radius - near, 0) / (far - near)
