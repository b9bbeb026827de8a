"""Where an input's channels lie, and what one feature is: a pixel, or else one value."""

import math

import numpy as np

from incbab.base.errors import InputError

_CHANNELS = (1, 3, 4)


def check_layout(layout: str | None) -> None:
    if layout not in (None, "first", "last"):
        raise InputError(f"channels must be 'first' or 'last', not {layout!r}")


def channel_axis(shape: tuple[int, ...], layout: str | None) -> int | None:
    """Of an image's three axes, the one that holds channels; None if `shape` is no such image."""
    check_layout(layout)
    if len(shape) != 3:
        return None
    if layout:
        return 0 if layout == "first" else 2
    first = shape[0] in _CHANNELS
    last = shape[2] in _CHANNELS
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


def is_image_shape(shape: tuple[int, ...]) -> bool:
    """Whether it has a height and a width, with an axis of channels beside them or else equal."""
    sizes = [size for size in shape if size > 1]
    if len(sizes) == 3:
        return sizes[0] in _CHANNELS or sizes[2] in _CHANNELS
    if len(sizes) != 2:
        return False
    return sizes[0] == sizes[1] > 2 or shape[-1] == 1 or (len(shape) == 4 and shape[1] == 1)


def colour_side(shape: tuple[int, ...]) -> str | None:
    """Where an image's colours lie, if it has some and its shape leaves no doubt."""
    sizes = [size for size in shape if size > 1]
    if len(sizes) != 3 or (sizes[0] in _CHANNELS) == (sizes[2] in _CHANNELS):
        return None
    return "first" if sizes[0] in _CHANNELS else "last"


def feature_grid(model_shape: tuple[int, ...], layout: str | None = None) -> np.ndarray:
    """(height, width, channels) flat input positions; features are its pixels, row-major."""
    shape = image_shape(model_shape)
    positions = np.arange(math.prod(shape))
    if len(shape) == 3 and (axis := channel_axis(shape, layout)) is not None:
        return np.moveaxis(positions.reshape(shape), axis, -1)
    sizes = [size for size in shape if size > 1]
    side = math.isqrt(len(positions))
    height = sizes[0] if len(sizes) == 2 else side if side * side == len(positions) else 1
    return positions.reshape(height, -1, 1)


def fit_array(array: np.ndarray, model_shape: tuple[int, ...], layout: str | None) -> np.ndarray:
    """A batch of inputs in the model's order. Only a channel axis is ever moved."""
    batch = array[None] if array.size == math.prod(model_shape) else array
    ours, theirs = (
        [size for size in shape if size > 1]
        for shape in (batch.shape[1:], image_shape(model_shape))
    )
    if batch.size and batch.ndim and math.prod(ours) == math.prod(theirs):
        batch = batch.reshape(len(batch), *ours)
        if len(ours) == 3 and len(theirs) < 2 and layout:  # the network's shape does not say
            colour = [axis for axis in (1, 3) if batch.shape[axis] in (3, 4)]
            if len(colour) == 1:
                return np.moveaxis(batch, colour[0], 1 if layout == "first" else 3)
        if ours == theirs or len(ours) < 2 or len(theirs) < 2:
            return batch
        moves = [
            (a, b) for a, b in ((3, 1), (1, 3)) if len(ours) == 3 and batch.shape[a] in (2, 3, 4)
        ]
        for move in moves:
            if list(np.moveaxis(batch, *move).shape[1:]) == theirs:
                return np.moveaxis(batch, *move)
    raise InputError(f"the array's shape is {array.shape}, but the network takes {model_shape}")


def unflattened(batch: np.ndarray, model_shape: tuple[int, ...], layout: str | None) -> np.ndarray:
    """Flat inputs whose channels lie as `layout` says, in the order of a model of colour images."""
    side = colour_side(model_shape)
    if batch.ndim != 2 or layout is None or side in (None, layout):
        return batch
    a, b, c = (size for size in model_shape if size > 1)
    if side == "first":
        return np.moveaxis(batch.reshape(-1, b, c, a), 3, 1)
    return np.moveaxis(batch.reshape(-1, c, a, b), 1, 3)


def order_doubt(batch: np.ndarray, model_shape: tuple[int, ...]) -> str:
    """Of what `fit_array` gave. Where it or the model is flat, the colours' order is unknown."""
    if batch.ndim == 2 and colour_side(model_shape):
        whose = "these flat inputs"
    elif len(image_shape(model_shape)) == 1 and colour_side(batch.shape[1:]):
        whose = "the network's flat input"
    else:
        return ""
    return f"{whose} may have channels first or last; say which with --channels"


def per_input(
    values: np.ndarray, name: str, model_shape: tuple[int, ...], layout: str | None
) -> np.ndarray:
    """One number for all inputs, for each channel or for each input, as one for each input."""
    size = math.prod(model_shape)
    shape = image_shape(model_shape)
    if values.size == 1:
        return np.full(size, values.item())
    if values.size == size:
        return fit_array(values, model_shape, layout).ravel()
    if values.size in values.shape and size % values.size == 0:
        sides = [side for side, axis in (("first", 0), ("last", -1)) if shape[axis] == values.size]
        sides = [layout] if layout and (layout in sides or len(shape) == 1) else sides
        if sides == ["first"]:
            return values.ravel().repeat(size // values.size)
        if sides == ["last"]:
            return np.tile(values.ravel(), size // values.size)
    raise InputError(
        f"{name} has the shape {values.shape}; give one number, or one for each channel or value "
        f"of the input {model_shape}, and `channels` if that shape does not say where they are"
    )
