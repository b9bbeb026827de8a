"""The INPUTS of `radius` and `explain`: an `.npz`, an `.npy` or an image."""

import io
import math
import re
import zipfile
import zlib
from typing import NamedTuple

import numpy as np

from incbab.errors import InputError
from incbab.files import MAX_MODEL_BYTES, PathLike, blaming, read_bytes
from incbab.workflows.features import image_shape


class Inputs(NamedTuple):
    stored: np.ndarray  # (inputs, size), in the file's type
    clip: tuple[float, float] | None

    def __call__(self, index: int) -> np.ndarray:
        x = self.stored[index]
        return x if x.dtype.kind == "f" else x.astype(np.float32) / np.iinfo(x.dtype).max


def read_inputs(
    path: PathLike,
    model_shape: tuple[int, ...],
    clip: tuple[float, float] | None,
    layout: str | None,
) -> Inputs:
    if clip is not None and not -math.inf < clip[0] < clip[1] < math.inf:
        raise InputError(f"--clip needs LOW below HIGH, but got {clip[0]} and {clip[1]}")
    with blaming(path):
        data = read_bytes(path, MAX_MODEL_BYTES)
        if data.startswith((b"PK", b"\x93NUMPY")):
            batch = _fit_array(_decode_array(data), model_shape)
        else:
            from incbab.bench.images import decode_image, fit_image

            batch = fit_image(decode_image(data), model_shape, layout)[None]
        if batch.dtype.kind != "f" and batch.dtype.name not in ("uint8", "uint16"):
            raise InputError(
                f"the values are {batch.dtype}, whose scale is unknown; use uint8 or floats"
            )
        if not np.isfinite(batch).all():
            raise InputError("the inputs hold NaN or infinity")
    return Inputs(
        batch.reshape(len(batch), -1), clip or (None if batch.dtype.kind == "f" else (0.0, 1.0))
    )


def _decode_array(data: bytes) -> np.ndarray:
    try:
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        if (
            "x" in loaded.files
            and sum(i.file_size for i in loaded.zip.infolist()) <= 4 * MAX_MODEL_BYTES
        ):
            return np.asarray(loaded["x"])
    except (ValueError, OSError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"the array cannot be read ({error})") from error
    raise InputError(f"there must be an array named 'x', of at most 8 GB; there are {loaded.files}")


def _fit_array(array: np.ndarray, model_shape: tuple[int, ...]) -> np.ndarray:
    """A batch of inputs in the model's order. Only a channel axis is ever moved."""
    batch = array[None] if array.size == math.prod(model_shape) else array
    ours, theirs = (
        [size for size in shape if size > 1]
        for shape in (batch.shape[1:], image_shape(model_shape))
    )
    if batch.size and math.prod(ours) == math.prod(theirs):
        batch = batch.reshape(len(batch), *ours)
        if ours == theirs or len(ours) < 2 or len(theirs) < 2:
            return batch
        moves = [(a, b) for a, b in ((3, 1), (1, 3)) if len(ours) == 3 and batch.shape[a] in (3, 4)]
        for move in moves:
            if list(np.moveaxis(batch, *move).shape[1:]) == theirs:
                return np.moveaxis(batch, *move)
    raise InputError(f"the array's shape is {array.shape}, but the network takes {model_shape}")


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
