"""The one reader of inputs: it scales them, and puts them in the network's order."""

import os
import re
import sys
from collections.abc import Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from incbab.base.errors import InputError
from incbab.base.files import MAX_MODEL_BYTES, blaming, opened, peek
from incbab.inputs.arrays import is_arrays, read_inputs
from incbab.inputs.held import Held
from incbab.inputs.layout import (
    check_layout,
    colour_side,
    fit_array,
    is_image_shape,
    order_doubt,
    unflattened,
)
from incbab.inputs.naming import LabelColumn
from incbab.inputs.scale import Clip, Rescales, look_like_pixels, never, scale_of

Source = Any  # an array, a list, a tensor, a PIL image, or the path of an .npz, .npy or image


class Hints(NamedTuple):
    """What the user said of the inputs."""

    clip: Clip | None = None
    channels: str | None = None
    scale: float | None = None


class Inputs(NamedTuple):
    stored: np.ndarray  # (inputs, size), in the source's type
    clip: Clip | None
    divisor: float = 1
    channels: str | None = None  # where they now lie

    def __call__(self, index: int) -> np.ndarray:
        x = self.stored[index]
        if self.divisor != 1 and x.dtype.kind == "u":
            return x.astype(np.float32) / self.divisor  # as torchvision does
        return x.astype(float) / self.divisor

    @property
    def settled(self) -> Hints:
        """With these, one of the inputs is read again as it is."""
        return Hints(self.clip, self.channels, 1)

    def only(self) -> np.ndarray:
        if len(self.stored) > 1:
            raise InputError(
                f"this is a batch of {len(self.stored)} inputs; ask about one at a time"
            )
        return self(0)


class Arranged(NamedTuple):
    """Inputs in the network's order, not yet scaled."""

    held: Held  # (inputs, size)
    has_image_shape: bool
    doubt: str  # of their order, should they be images


def numbers(source: Source, name: str) -> np.ndarray:
    """An array without NaN, copied from an array, a list or a tensor on any device."""
    torch = sys.modules.get("torch")
    if torch and isinstance(source, torch.Tensor):
        source = source.detach().cpu()
        source = (source.float() if source.dtype == torch.bfloat16 else source).numpy()
    try:
        array = np.array(source)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} cannot be read as an array ({error})") from error
    if array.dtype.kind not in "fiub":
        raise InputError(
            f"{name} must hold real numbers, but is a {type(source).__name__} of {array.dtype}"
        )
    if np.isnan(array).any():
        raise InputError(f"{name} holds NaN")
    return array


def number(value: Any, name: str) -> float:
    if (array := numbers(value, name)).size != 1:
        raise InputError(f"{name} must be one number, but has the shape {array.shape}")
    return float(array.item())


def hold_file(
    file: BinaryIO, model_shape: tuple[int, ...] | None, classes: int, column: LabelColumn
) -> Held:
    """Arrays or an image."""
    if is_arrays(peek(file, 8)):
        return read_inputs(file, model_shape, classes, column).checked()
    from incbab.inputs.images import decode_image

    return decode_image(file, model_shape).checked()


def hold(source: Source) -> Held:
    """A copy of the numbers in a source. A file holds one input."""
    pillow = sys.modules.get("PIL.Image")
    if isinstance(source, str | os.PathLike):
        with blaming(source), opened(source, MAX_MODEL_BYTES) as file:
            return hold_file(file, None, 0, LabelColumn())
    if pillow and isinstance(source, pillow.Image):
        from incbab.inputs.images import image_pixels

        return image_pixels(source).checked()
    return Held.of(numbers(source, "the input")).checked()


def arrange(held: Held, model_shape: tuple[int, ...], layout: str | None) -> Arranged:
    check_layout(layout)
    if held.is_image:
        from incbab.inputs.images import fit_image

        pixels = fit_image(held, model_shape, colour_side(model_shape) or layout)
        return Arranged(held._replace(values=pixels.reshape(1, -1)), True, "")
    batch = fit_array(held.values, model_shape, layout)
    own = held.values.shape if len(batch) == 1 else (1, *held.values.shape[1:])
    flat = unflattened(batch, model_shape, layout).reshape(len(batch), -1)
    doubt = "" if layout else order_doubt(batch, model_shape)
    return Arranged(
        held._replace(values=flat), is_image_shape(own) or is_image_shape(model_shape), doubt
    )


def _joined(parts: Sequence[Held]) -> Held:
    if len(parts) == 1:
        return parts[0]
    whites = {part.white for part in parts}
    if len(whites) == 1:
        values = [part.values for part in parts]
    elif whites == {255, 65535}:
        values = [part.values.astype(np.uint16) * (65535 // part.white) for part in parts]
    else:
        raise InputError("the inputs are pixels of different types; give one kind")
    return Held(np.concatenate(values), max(whites), all(part.is_image for part in parts))


def scaled(
    parts: Sequence[Arranged],
    model_shape: tuple[int, ...],
    hints: Hints,
    rescales: Rescales = never,
    by_shape: bool = True,
) -> Inputs:
    """Unless `by_shape`, plain numbers count as an image only if they also look like pixels."""
    held = _joined([part.held for part in parts])
    is_image = any(part.has_image_shape for part in parts) and bool(
        by_shape or held.white or held.is_image or look_like_pixels(held.values)
    )
    divisor, clip = scale_of(held, is_image, hints.scale, hints.clip, rescales)
    if is_image and (doubt := max(part.doubt for part in parts)):
        raise InputError(doubt)
    return Inputs(held.values, clip, divisor, colour_side(model_shape) or hints.channels)


def one_input(
    held: Held, model_shape: tuple[int, ...], rescales: Rescales = never
) -> tuple[np.ndarray, Clip | None]:
    """A point at which to run the model, and its range. Floats are what the model reads."""
    part = arrange(held, model_shape, None)
    if held.values.dtype.kind == "f":
        return Inputs(part.held.values, None).only(), None
    inputs = scaled([part], model_shape, Hints(), rescales, by_shape=False)
    return inputs.only(), inputs.clip


def parse_indices(text: str | None, count: int) -> list[int]:
    """Comma-separated indices and ranges `A:B` (B excluded), each once; by default, all."""
    indices: dict[int, None] = {}
    for part in (":" if text is None else text).split(","):
        match = re.fullmatch(r"\s*(?:(\d+)|(\d*):(\d*))\s*", part)
        if match is None:
            raise InputError(f"--index takes indices from 0 and ranges A:B, not {part!r}")
        start = int(match[1] or match[2] or 0)
        stop = start + 1 if match[1] else int(match[3] or count)
        if not start < stop <= count:
            raise InputError(
                f"--index {part.strip()} is empty or out of range: there are {count} inputs"
            )
        indices |= dict.fromkeys(range(start, stop))
    return list(indices)
