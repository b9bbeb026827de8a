"""Image files into arrays in the layout that a network takes."""

import io
import math
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from incbab.errors import InputError
from incbab.inputs.layout import channel_axis, image_shape


def decode_image(data: bytes) -> np.ndarray:
    """(height, width, 1 or 3), as uint8 or uint16."""
    try:
        image = Image.open(
            io.BytesIO(data), formats=("PNG", "JPEG", "BMP", "TIFF", "PPM", "GIF", "WEBP")
        )
        return image_pixels(image)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError("this is not an .npz, an .npy or a readable image") from error


def image_pixels(image: Image.Image) -> np.ndarray:
    tiles: Any = getattr(image, "tile", None)  # until the pixels are loaded
    raw_mode, data = tiles[0][3] if tiles and image.format == "PNG" else None, None
    if raw_mode in ("RGB;16B", "RGBA;16B"):
        file: Any = vars(image)["fp"]
        file.seek(0)
        data = file.read()
        image = Image.open(io.BytesIO(data))  # the caller's stays unloaded, for the next reading
    pixels = _pixels(image)
    if data:
        # Pillow keeps only the high bytes of deep colour; read the other way, it gives the low.
        low = Image.open(io.BytesIO(data))
        low.tile = [low.tile[0]._replace(args=f"{str(raw_mode)[:-1]}L")]
        pixels = pixels.astype(np.uint16) << 8 | _pixels(low)
    if pixels.shape[2] in (2, 4):
        if (pixels[..., -1] != np.iinfo(pixels.dtype).max).any():
            raise InputError("the image is partly transparent; flatten it onto a background first")
        pixels = pixels[..., :-1]
    return pixels


def _pixels(image: Image.Image) -> np.ndarray:
    image = ImageOps.exif_transpose(image) or image
    if image.mode.startswith("I"):
        return np.asarray(image).clip(0, 65535).astype(np.uint16)[..., None]
    if image.mode not in ("L", "LA", "RGB", "RGBA", "F"):
        image = image.convert("RGBA")
    return np.atleast_3d(np.asarray(image))


def fit_image(pixels: np.ndarray, model_shape: tuple[int, ...], layout: str | None) -> np.ndarray:
    """Pixels (height, width, channels) in the order of the model's flattened input."""
    height, width, channels = pixels.shape
    wanted, remainder = divmod(math.prod(model_shape), height * width)
    shape, axis = image_shape(model_shape), None
    plane = [size for size in shape if size > 1]
    if len(shape) == 3 and (axis := channel_axis(shape, layout)) is not None:
        plane = list(shape[1:] if axis == 0 else shape[:2])
    if remainder or wanted not in (1, 3, 4) or (len(plane) > 1 and plane != [height, width]):
        raise InputError(
            f"the image is {width} wide and {height} high, but the network takes {model_shape}"
        )
    if wanted < channels and (pixels != pixels[..., :1]).any():
        raise InputError("the image is in colour, but the network takes one channel")
    if wanted > 1 and axis is None and layout is None:
        raise InputError(
            "the network's flat input may have channels first or last; say which with --channels"
        )
    colours = np.broadcast_to(pixels[..., :wanted], (height, width, min(wanted, 3)))
    if wanted == 4:
        colours = np.pad(
            colours, ((0, 0), (0, 0), (0, 1)), constant_values=np.iinfo(pixels.dtype).max
        )
    return (
        np.moveaxis(colours, 2, 0) if axis == 0 or (axis is None and layout == "first") else colours
    )
