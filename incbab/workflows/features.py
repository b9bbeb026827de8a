"""What counts as one feature of an input: a pixel with all its channels, or else one value."""

import math

import numpy as np

from incbab.errors import InputError

_CHANNELS = (1, 3, 4)


def channel_axis(shape: tuple[int, ...], layout: str | None) -> int | None:
    """Of an image's three axes, the one that holds channels; None if `shape` is no such image."""
    if layout not in (None, "first", "last"):
        raise InputError(f"channels must be 'first' or 'last', not {layout!r}")
    if len(shape) != 3:
        return None
    if layout:
        return 0 if layout == "first" else 2
    first, last = shape[0] in _CHANNELS, shape[2] in _CHANNELS
    if first and last and (shape[0], shape[2]) != (1, 1):
        raise InputError(
            f"the shape {shape} may have channels first or last; say which with --channels"
        )
    return 0 if first else 2 if last else None


def image_shape(model_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Without the batch axis of an image, and flat if only one axis has any length."""
    if sum(size > 1 for size in model_shape) <= 1:
        return (math.prod(model_shape),)
    return model_shape[1:] if len(model_shape) == 4 and model_shape[0] == 1 else model_shape


def feature_grid(model_shape: tuple[int, ...], layout: str | None = None) -> np.ndarray:
    """(height, width, channels) flat input positions; features are its pixels, row-major."""
    shape = image_shape(model_shape)
    positions = np.arange(math.prod(shape))
    if len(shape) == 3 and (axis := channel_axis(shape, layout)) is not None:
        return np.moveaxis(positions.reshape(shape), axis, -1)
    sizes, side = [size for size in shape if size > 1], math.isqrt(len(positions))
    height = sizes[0] if len(sizes) == 2 else side if side * side == len(positions) else 1
    return positions.reshape(height, -1, 1)
