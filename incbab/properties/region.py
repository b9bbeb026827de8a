"""Where the inputs may lie: a box, or the part of one that is within a ball."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from incbab.properties.ball import Ball

_FLOAT32_STEP = 2.0**-23


@dataclass(frozen=True, eq=False)
class Region:
    """Cases that share a region share the object."""

    ends: np.ndarray  # (2, inputs) float64: lower, upper
    ball: Ball | None = None  # if so, only the part of the box within it

    def __post_init__(self) -> None:
        self.ends.setflags(write=False)

    @classmethod
    def hull(cls, ends: np.ndarray) -> "Region":
        """The least box around several, given as (boxes, 2, inputs). It has no ball."""
        return cls(np.stack([ends[:, 0].min(0), ends[:, 1].max(0)]))

    def half(self, axis: int, upper: bool) -> "Region":
        """Both halves keep the cut."""
        ends = self.ends.copy()
        ends[int(not upper), axis] = np.mean(ends[:, axis])
        return Region(ends, self.ball)

    @property
    def lower(self) -> np.ndarray:
        return self.ends[0]

    @property
    def upper(self) -> np.ndarray:
        return self.ends[1]

    @cached_property
    def empty(self) -> bool:
        return bool((self.lower > self.upper).any())

    def contains(self, other: "Region") -> bool:
        if self.ball and not self.ball.contains(other.ends, other.ball):
            return False
        return bool((self.lower <= other.lower).all() and (other.upper <= self.upper).all())

    def overlap(self, other: "Region") -> float:
        """The share of their joint width that both have, summed over the inputs; at most 1."""
        shared = np.minimum(self.upper, other.upper) - np.maximum(self.lower, other.lower)
        spanned = np.maximum(self.upper, other.upper) - np.minimum(self.lower, other.lower)
        return float(shared.sum() / (spanned.sum() + 1e-300))

    def holds_rounded(self, x: np.ndarray, steps: int = 1) -> bool:
        """Whether `x` is in the box, or is what `round_into` could make of a point in it."""
        low, high = self.widened_for_rounding(steps).ends
        return bool((low <= x).all() and (x <= high).all())

    def widened_for_rounding(self, steps: int = 1) -> "Region":
        """An input whose range holds no float32 value has its witness just outside it."""
        return Region(self.ends + steps * np.abs(self.ends) * [[-_FLOAT32_STEP], [_FLOAT32_STEP]])

    def intersection(self, other: "Region") -> "Region":
        ends = [np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper)]
        return Region(np.stack(ends), self.ball or other.ball)

    def round_into(self, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The nearest point of `dtype` in the box; along an input that has none, the nearest.

        With a ball, x first moves towards its centre. The result may still lie outside it.
        """
        if not self.ball:
            return self._rounded(x, dtype)
        start, stop = (point.clip(*self.ends) for point in (self.ball.centre, x))
        step = self.ball.share_inside(start, stop) * (stop - start)
        for retreat in (0, 2**-22, 2**-18, 2**-12, 2**-4, 1):
            if self.ball.holds(point := self._rounded(start + (1 - retreat) * step, dtype)):
                break
        return point

    def _rounded(self, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
        with np.errstate(over="ignore"):
            point = np.minimum(np.maximum(x, self.lower), self.upper).astype(dtype)
        outside = np.flatnonzero((point < self.lower) | (point > self.upper))
        if not len(outside):
            return point
        low = self.lower[outside]
        high = self.upper[outside]
        nearest = point[outside]
        moved = np.nextafter(nearest, np.where(nearest < low, np.inf, -np.inf).astype(dtype))
        point[outside] = np.where((moved >= low) & (moved <= high), moved, nearest)
        return point
