"""What stored values are divided by, and the range that they keep.

The type and the shape choose the reading. The values can only cause a refusal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from incbab.base.errors import InputError
from incbab.inputs.held import Held

Clip = tuple[Any, Any]  # each end is one number, or one for each channel or value
Rescales = Callable[[], bool]  # whether the network itself scales pixels of 0 to 255 down

SMALLEST_IMAGE = 64  # values, where no shape says that they are an image
_SAMPLE = 1 << 16  # values that are looked at for the levels of pixels
_ROUNDING = 4 * 2.0**-23
_DIVIDE = "give --scale 255 to divide them, or --clip 0 255 if the network takes them so"


class Scale(NamedTuple):
    divisor: float
    clip: Clip | None


def never() -> bool:
    return False


def _are_levels(values: np.ndarray) -> bool:
    """Whether they are those of a byte, after a division and perhaps a shift."""
    levels = np.unique(values).astype(float)
    # Measurements are evenly spaced too, but in short decimals.
    if len(levels) > min(256, values.size - 1) or np.allclose(levels, levels.round(2), 2e-7, 0):
        return False
    if levels[0] >= 0 and levels[-1] <= 1:
        return bool(np.allclose(255 * levels, (255 * levels).round(), 0, 0.07))
    if len(levels) < 6:
        return False
    span = levels[-1] - levels[0]
    if (count := np.round(span / np.diff(levels).min())) > 256:
        return False
    steps = (levels - levels[0]) * count / span
    return bool(np.allclose(steps, steps.round(), 0, 0.02))


def _are_bytes(x: np.ndarray) -> bool:
    sample = x[: 1 + _SAMPLE // x.shape[1]]
    return bool(x.min() >= 0 and 16 < x.max() <= 255 and (sample % 1 == 0).all())


def look_like_pixels(x: np.ndarray) -> bool:
    """Of flat inputs (inputs, size)."""
    if x.shape[1] < SMALLEST_IMAGE or x.dtype.kind == "b":
        return False
    sample = x[: 1 + _SAMPLE // x.shape[1]]
    # Each channel may have a normalisation of its own, and channels may lie first or last.
    parts = (sample, sample[:, : x.shape[1] // 3], sample[:, ::3])
    return _are_bytes(x) or any(map(_are_levels, parts[: 1 if x.shape[1] % 3 else 3]))


def _remedy(x: np.ndarray) -> str:
    if x.min() >= 0 and 16 < x.max() <= 255:
        return f"they look like pixels of 0 to 255, but their scale is unknown: {_DIVIDE}"
    if x.min() >= 0 and x.max() <= 1:
        return "they look like pixels: give --clip 0 1 if they are, or else --scale 1"
    if x.dtype.kind == "f" and (x.min() < 0 or (x[0] % 1).any()):
        return (
            "they look normalised already: give the plain pixels with --mean and --std or, to "
            "measure in these units, --scale 1 or their range as --clip"
        )
    return "their scale is unknown: give --scale N to divide them by N, or their range as --clip"


def _within(held: Held, clip: Clip) -> float:
    """The divisor that puts the values into the range that the user gave."""
    low = float(np.max(clip[0]))
    high = float(np.min(clip[1]))
    if not held.white or high >= (held.white if held.is_image else held.values.max()):
        return 1
    if low < 0 or high > 1:
        raise InputError(
            f"the values reach {held.values.max()}, but the range {low:g} to {high:g} is neither "
            f"theirs nor 0 to 1; say with --scale what to divide them by, and give a further "
            "normalisation as --mean and --std"
        )
    return held.white


def _doubt(held: Held, is_image: bool) -> str:
    x = held.values
    white = held.white
    if white and not is_image and x.max() > 1:
        return (
            f"they are {x.dtype} but no image, so their scale is unknown: give --scale {white} if "
            "they are pixels, or --scale 1 to take them as they are"
        )
    if not is_image:
        return _remedy(x) if look_like_pixels(x) else ""
    if not white:
        return _remedy(x) if x.min() < -_ROUNDING or x.max() > 1 + _ROUNDING else ""
    if not (held.is_image and white == 255) and 0 < x.max() <= (white + 1) // 16:
        return (
            f"that is nearly black if white is {white}, so their scale is unknown: "
            "give the value of white as --scale"
        )
    return ""


def scale_of(
    held: Held, is_image: bool, scale: float | None, clip: Clip | None, rescales: Rescales
) -> Scale:
    """`held` has the flat inputs (inputs, size), and `scale` and `clip` are what the user gave."""
    if scale is not None and clip is None and scale != 1:
        return Scale(scale, (0.0, 1.0))
    if scale is not None and clip is None and is_image and held.white:
        return Scale(1, (0.0, float(held.white)))
    if scale is not None:
        return Scale(scale, clip)
    if clip is not None:
        return Scale(_within(held, clip), clip)
    if doubt := _doubt(held, is_image):
        x = held.values
        raise InputError(f"the values run from {x.min():.4g} to {x.max():.4g}; {doubt}")
    if not is_image:
        return Scale(1, None)
    if rescales():
        raise InputError(
            "the network seems to take pixels of 0 to 255, and to scale them itself; if it does, "
            "give such pixels with --clip 0 255, and otherwise --clip 0 1"
        )
    return Scale(held.white or 1, (0.0, 1.0))
