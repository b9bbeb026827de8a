"""The inputs near one input: in which norm, within which range, and in which units.

Where a normalisation lies outside the model, an input, its range and all distances are in pixel
units, and the model sees `(x - mean) / std`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from incbab.base.errors import InputError
from incbab.base.numerals import parse_numbers
from incbab.inputs.layout import check_layout, per_input
from incbab.inputs.reader import Clip, Hints, Inputs, number, numbers
from incbab.properties.ball import Ball
from incbab.properties.region import Region

Norm = int | float | str
_NORMS = {"inf": math.inf, "infinity": math.inf, "2": 2, "2.0": 2, "1": 1, "1.0": 1}


def checked_epsilon(epsilon: ArrayLike) -> np.ndarray:
    texts = isinstance(epsilon, list | tuple) and any(isinstance(one, str) for one in epsilon)
    given = parse_numbers(str(epsilon)) if texts or isinstance(epsilon, str) else epsilon
    radii = numbers(given, "epsilon").astype(float)
    if not (radii.size and (radii >= 0).all() and (radii < np.inf).all()):
        raise InputError(f"epsilon must be finite and not negative, but is {epsilon!r}")
    return radii


def valid_range(
    x: np.ndarray, clip: Clip | None, shape: tuple[int, ...], channels: str | None
) -> Region:
    """`clip` for each input. The flat input `x` must lie within it."""
    low, high = (-math.inf, math.inf) if clip is None else clip
    ends = np.stack([per_input(np.asarray(end), "clip", shape, channels) for end in (low, high)])
    # An end such as -mean / std is seldom a float32, and the darkest pixel rounds just past it.
    if not Region(ends).holds_rounded(x, steps=4):
        hint = "; for pixels of 0 to 255, give --scale 255" * bool(
            x.min() >= 0 and ends[1].max() <= 1 < x.max() / 2 <= 127.5
        )
        raise InputError(f"the input has values outside the range {low} to {high}{hint}")
    return Region(np.stack([np.minimum(ends[0], x), np.maximum(ends[1], x)]))


def _checked_clip(clip: Any) -> Clip:
    if not hasattr(clip, "__len__") or len(clip) != 2:
        raise InputError(
            "clip must be a pair (low, high); each is a number, or one for each channel"
        )
    low, high = (numbers(end, "clip").astype(float) for end in clip)
    if low.shape == high.shape and (low > high).any():
        raise InputError(f"clip's low end {low} lies above its high end {high}")
    return low, high


def _sum_rounded_up(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    total = a + b
    part = total - a
    lost = (a - (total - part)) + (b - part)  # Knuth's two-sum: exactly what rounding took
    return np.where(lost > 0, np.nextafter(total, np.inf), total)


def _gaps(point: np.ndarray, centre: np.ndarray) -> np.ndarray:
    flat = point.ravel().astype(float)
    return _sum_rounded_up(np.maximum(flat, centre), -np.minimum(flat, centre))


class Units(NamedTuple):
    """How inputs are to be read, and distances measured."""

    clip: Clip | None
    channels: str | None
    norm: float
    mean: np.ndarray | None  # both or neither
    std: np.ndarray | None
    scale: float | None = None

    @classmethod
    def checked(
        cls,
        clip: Clip | None = None,
        channels: str | None = None,
        norm: Norm = "inf",
        mean: Any = None,
        std: Any = None,
        scale: Any = None,
    ) -> "Units":
        check_layout(channels)
        clip = None if clip is None else _checked_clip(clip)
        if scale is not None and not 0 < (scale := number(scale, "scale")) < math.inf:
            raise InputError(f"scale must be a positive number, but is {scale}")
        if (name := str(norm).lower().removeprefix("l")) not in _NORMS:
            raise InputError(f"the norm must be inf, 2 or 1, not {norm!r}")
        if mean is not None or std is not None:
            mean = numbers(0 if mean is None else mean, "mean").astype(float)
            std = numbers(1 if std is None else std, "std").astype(float)
            if not (np.isfinite(mean).all() and np.isfinite(std).all() and (std > 0).all()):
                raise InputError("mean must be finite, and std finite and positive")
        return cls(clip, channels, _NORMS[name], mean, std, scale)

    @property
    def hints(self) -> Hints:
        return Hints(self.clip, self.channels, self.scale)

    def of(self, inputs: Inputs) -> "Units":
        """For inputs that have been read, and must not be scaled again."""
        return self._replace(**inputs.settled._asdict())


class Neighbourhood:
    def __init__(
        self, x: np.ndarray, units: Units, shape: tuple[int, ...], dtype: np.dtype | type = float
    ) -> None:
        """`x` is flat. The centre is what a model with inputs of `dtype` sees of it."""
        self.norm = units.norm
        self.normalised = units.mean is not None
        self.x = self.centre = x.astype(dtype).astype(float)
        self._range = self.valid = valid_range(self.x, units.clip, shape, units.channels)
        self._dtype = np.dtype(dtype)
        self._mean = np.zeros(len(x))
        self._std = np.ones(len(x))
        if units.mean is None or units.std is None:
            return
        self._mean = mean = per_input(units.mean, "mean", shape, units.channels)
        self._std = per_input(units.std, "std", shape, units.channels)
        if (mean > self._range.upper).any():
            raise InputError(
                f"the mean {mean.max():g} lies above the inputs' range; for pixels that are "
                "divided by 255, divide mean and std too"
            )
        # The range is measured from the centre, so that it holds it.
        self.centre = self._seen(self.x)
        self.valid = Region(self.centre + (self._range.ends - self.x) / self._std)

    def _seen(self, pixels: np.ndarray) -> np.ndarray:
        """Normalised as torchvision does it, in the model's type."""
        x, mean, std = (part.astype(self._dtype) for part in (pixels, self._mean, self._std))
        return np.asarray((x - mean) / std, float)

    @property
    def widest(self) -> float:
        """The least radius that covers the whole range."""
        return float(np.linalg.norm(np.abs(self._range.ends - self.x).max(0), self.norm))

    def within(self, epsilon: np.ndarray | float) -> Region:
        """The region for the model. Only the L-infinity norm takes a radius for each input."""
        reach = epsilon / self._std
        ends = np.stack([self.centre - reach, self.centre + reach]).clip(*self.valid.ends)
        if self.norm == math.inf:
            return Region(ends)
        if np.ptp(epsilon):
            raise InputError("in the L1 and L2 norms, epsilon must be one number")
        return Region(ends, Ball(int(self.norm), self.centre, self._std, float(np.max(epsilon))))

    def covering(self, epsilon: float) -> Region:
        """`within`, rounded outwards: what is proved of it holds for all of `epsilon`."""
        reach = epsilon / self._std
        if self.normalised and epsilon:
            reach = np.nextafter(reach, np.inf)
        ends = np.stack(
            [-_sum_rounded_up(-self.centre, reach), _sum_rounded_up(self.centre, reach)]
        )
        ends = ends.clip(*self.valid.ends)
        if self.normalised and self.norm == math.inf:  # the normalisation rounds too
            pixels = Region(np.stack([self.x - epsilon, self.x + epsilon]).clip(*self._range.ends))
            low, high = (self._seen(pixels.round_into(end, self._dtype)) for end in pixels.ends)
            ends = np.stack([np.minimum(ends[0], low), np.maximum(ends[1], high)])
        return Region(ends, self.within(epsilon).ball)

    def distance(self, point: np.ndarray) -> float:
        """Of one of the model's inputs, rounded up."""
        steps = _gaps(point, self.centre)
        if self.normalised:  # it is stored in pixel units, which round again
            scaled = np.where(steps > 0, np.nextafter(steps * self._std, np.inf), 0)
            steps = np.maximum(scaled, _gaps(self.in_pixels(point), self.x))
        length = float(np.linalg.norm(steps, self.norm))
        return length if self.norm == math.inf else length * (1 + (len(steps) + 2) * 2.0**-52)

    def in_pixels(self, point: np.ndarray) -> np.ndarray:
        """One of the model's inputs, with the normalisation undone."""
        if not self.normalised:
            return point
        pixels = self.x + (point.ravel() - self.centre) * self._std
        return self._range.round_into(pixels, point.dtype).reshape(point.shape)
