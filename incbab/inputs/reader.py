"""The one reader of inputs: it scales pixels to [0, 1] and puts them in the network's order."""

import io
import os
import re
import sys
import zipfile
import zlib
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from incbab.errors import InputError
from incbab.files import MAX_MODEL_BYTES, blaming, read_bytes
from incbab.inputs.layout import check_layout, fit_array

Source = Any  # an array, a list, a tensor, a PIL image, or the path of an .npz, .npy or image
Clip = tuple[Any, Any]  # each end is one number, or one for each channel or value
SMALLEST_IMAGE = 64  # values
LABEL_NAMES = ("y", "labels", "label", "targets", "target", "class")
_ARRAYS = {  # the names of inputs in an .npz, the likeliest first, and those of their labels
    "x": LABEL_NAMES,
    "x_test": ("y_test",),
    "test_images": ("test_labels",),
    **dict.fromkeys(("images", "inputs", "data"), LABEL_NAMES),
    "arr_0": ("arr_1",),
}


class Held(NamedTuple):
    """A copy of the numbers in a source, before the network's shape is known."""

    values: np.ndarray
    is_image: bool = False  # then they are (height, width, channels)
    labels: np.ndarray | None = None  # that an .npz holds beside them


class Inputs(NamedTuple):
    stored: np.ndarray  # (inputs, size), in the source's type
    clip: Clip | None
    divisor: int = 1

    def __call__(self, index: int) -> np.ndarray:
        x = self.stored[index]
        return x.astype(float) if self.divisor == 1 else x.astype(np.float32) / self.divisor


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


def hold(source: Source) -> Held:
    pillow = sys.modules.get("PIL.Image")
    if isinstance(source, str | os.PathLike):
        with blaming(source):
            data = read_bytes(source, MAX_MODEL_BYTES)
            return arrays_in(data) or _image_in(data)
    if pillow and isinstance(source, pillow.Image):
        from incbab.inputs.images import image_pixels

        return _checked(Held(image_pixels(source), is_image=True))
    return _checked(Held(numbers(source, "the input")))


def arrays_in(data: bytes) -> Held | None:
    """None unless these are the bytes of an .npz or an .npy."""
    return _checked(_decode_arrays(data)) if data.startswith((b"PK", b"\x93NUMPY")) else None


def _image_in(data: bytes) -> Held:
    from incbab.inputs.images import decode_image

    return _checked(Held(decode_image(data), is_image=True))


def _checked(held: Held) -> Held:
    values = held.values
    if values.dtype.kind not in "fiub" or not values.size:
        raise InputError(f"there are no real numbers here, but {values.size} of {values.dtype}")
    if not np.isfinite(values).all():
        raise InputError("the input holds NaN or infinity")
    return held


def divisor_of(values: np.ndarray, clip: Clip | None) -> int:
    """What brings pixels to [0, 1]. A range that spans the whole type says that they stay raw."""
    if values.dtype.name not in ("uint8", "uint16"):
        return 1
    largest = int(np.iinfo(values.dtype).max)
    return 1 if clip is not None and np.min(clip[1]) >= largest else largest


def fit(held: Held, model_shape: tuple[int, ...], clip: Clip | None, layout: str | None) -> Inputs:
    check_layout(layout)
    if held.is_image:
        from incbab.inputs.images import fit_image

        batch = fit_image(held.values, model_shape, layout)[None]
    else:
        batch = fit_array(held.values, model_shape, layout)
    stored, divisor = batch.reshape(len(batch), -1), divisor_of(batch, clip)
    whole = stored.dtype.kind in "iu" and divisor == 1 and (clip is None or np.min(clip[1]) < 255)
    if whole and stored.shape[1] >= SMALLEST_IMAGE and stored.min() >= 0 and stored.max() > 1:
        raise InputError(
            f"the values are {stored.dtype}, whose scale is unknown; use uint8 or floats"
        )
    return Inputs(stored, (0.0, 1.0) if clip is None and divisor > 1 else clip, divisor)


def one_input(
    held: Held, model_shape: tuple[int, ...], clip: Clip | None = None, layout: str | None = None
) -> tuple[np.ndarray, Clip | None]:
    """The flat input, and its range: `clip`, or [0, 1] for pixels."""
    inputs = fit(held, model_shape, clip, layout)
    if len(inputs.stored) > 1:
        raise InputError(f"this is a batch of {len(inputs.stored)} inputs; ask about one at a time")
    return inputs(0), inputs.clip


def _decode_arrays(data: bytes) -> Held:
    try:
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return Held(loaded)
        names = {name.lower(): name for name in sorted(loaded.files)}
        x = next((n for n in _ARRAYS if n in names), next(iter(names)) if len(names) == 1 else "")
        if x and sum(i.file_size for i in loaded.zip.infolist()) <= 4 * MAX_MODEL_BYTES:
            labels = [names[y] for y in _ARRAYS.get(x, ()) if y in names]
            with suppress(ValueError):  # labels that are objects must not keep the inputs unread
                return Held(loaded[names[x]], labels=loaded[labels[0]] if labels else None)
            return Held(loaded[names[x]], labels=np.array([None]))
    except (ValueError, OSError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"the array cannot be read ({error})") from error
    raise InputError(f"there must be an array named 'x', of at most 8 GB; there are {loaded.files}")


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
