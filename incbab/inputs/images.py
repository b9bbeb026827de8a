"""Image files into arrays in the layout that a network takes."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from incbab.base.errors import InputError
from incbab.inputs.held import MAX_INPUT_VALUES, Held
from incbab.inputs.layout import channel_axis, image_shape

_FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "PPM", "GIF", "WEBP")
_DEEP_COLOUR = ("RGB;16B", "RGBA;16B")
_TAG = ExifTags.Base
_UPRIGHT = (  # for EXIF's orientations 2 to 8
    Image.Transpose.FLIP_LEFT_RIGHT,
    Image.Transpose.ROTATE_180,
    Image.Transpose.FLIP_TOP_BOTTOM,
    Image.Transpose.TRANSPOSE,
    Image.Transpose.ROTATE_270,
    Image.Transpose.TRANSVERSE,
    Image.Transpose.ROTATE_90,
)


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except UnidentifiedImageError as error:
        kinds = ", ".join(_FORMATS)
        raise InputError(f"this is not an .npz, an .npy or a readable image ({kinds})") from error
    except Exception as error:  # Pillow's decoders share no narrower base
        raise InputError(f"the image cannot be read ({error})") from error


def _misfit(width: int, height: int, model_shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"the image is {width} wide and {height} high, but the network takes {model_shape}"
    )


def decode_image(file: BinaryIO, model_shape: tuple[int, ...] | None) -> Held:
    """One that is too large is refused from its header."""
    with _decoding(), warnings.catch_warnings(action="ignore"):  # our own limits are lower
        image = Image.open(file, formats=_FORMATS)
    if model_shape and image.width * image.height > math.prod(model_shape):
        raise _misfit(image.width, image.height, model_shape)
    return image_pixels(image)


def image_pixels(image: Image.Image) -> Held:
    if image.width * image.height * len(image.getbands()) > MAX_INPUT_VALUES:
        raise InputError(f"the image has more than the limit of {MAX_INPUT_VALUES:,} values")
    with _decoding():
        # A camera's MPO is a JPEG with previews.
        if getattr(image, "is_animated", False) and image.format != "MPO":
            raise InputError(
                "the image has several pages or frames; save each as a file of its own"
            )
        white = _white(image)
        key = image.info.get("transparency")
        pixels = _deep_colour(image) if _raw_mode(image) in _DEEP_COLOUR else _pixels(image)
        if image.mode.startswith("I") and _is_negative(image):  # Pillow turns only 8 bits round
            pixels = white - pixels
    if pixels.shape[2] in (2, 4):
        is_opaque = (pixels[..., -1] == white).all()
        pixels = pixels[..., :-1]
    else:
        is_opaque = key is None or not (pixels == key).all(2).any()
    if not is_opaque:
        raise InputError("the image is partly transparent; flatten it onto a background first")
    return Held(pixels, white, is_image=True)


def _tiff_tags(image: Image.Image) -> Any:
    return getattr(image, "tag_v2", {})


def _is_negative(image: Image.Image) -> bool:
    return bool(_tiff_tags(image).get(_TAG.PhotometricInterpretation) == 0)


def _decoder_settings(image: Image.Image) -> Any:
    """Pillow keeps them only until the pixels are loaded."""
    tiles = getattr(image, "tile", None)
    return tiles[0][3] if tiles else None


def _raw_mode(image: Image.Image) -> Any:
    return _decoder_settings(image) if image.format == "PNG" else None


def _white(image: Image.Image) -> int:
    """The value of white; 0 for floats. Refuses what Pillow would give as other numbers."""
    tags = _tiff_tags(image)
    bits = max(tags.get(_TAG.BitsPerSample, (0,)))
    if image.mode == "F" and not _is_negative(image):
        return 0
    signed = set(tags.get(_TAG.SampleFormat, (1,))) != {1}
    if signed or (image.mode == "I" and image.format != "PPM"):
        raise InputError(
            "the image's pixels are signed or 32-bit numbers, whose scale is unknown; "
            "save it with 8 or 16 unsigned bits"
        )
    if image.mode.startswith("I"):
        return int(2 ** (bits or 16) - 1)
    settings = _decoder_settings(image)
    top = settings[-1] if image.format == "PPM" and isinstance(settings, tuple) else 255
    keyed = _raw_mode(image) in ("L;2", "L;4") and "transparency" in image.info
    if bits > 8 or keyed or _raw_mode(image) == "LA;16B" or (top > 0 and 255 % top):
        raise InputError(
            "this depth of pixels cannot be read exactly; save the image as a plain PNG"
        )
    return 65535 if _raw_mode(image) in _DEEP_COLOUR else 255


def _deep_colour(image: Image.Image) -> np.ndarray:
    """Pillow keeps only the high bytes; read the other way round, it gives the low."""
    file: Any = vars(image)["fp"]
    file.seek(0)
    data = file.read()
    high, low = (Image.open(io.BytesIO(data)) for _ in range(2))  # the caller's stays unloaded
    low.tile = [low.tile[0]._replace(args=f"{_raw_mode(low)[:-1]}L")]
    return np.asarray(_pixels(high).astype(np.uint16) << 8 | _pixels(low))


def _pixels(image: Image.Image) -> np.ndarray:
    """(height, width, channels), upright."""
    image.load()  # which turns a TIFF upright, and drops its orientation
    # Pillow's own exif_transpose writes every tag again, and fails on a mistyped one.
    if (orientation := image.getexif().get(_TAG.Orientation, 1)) in range(2, 9):
        image = image.transpose(_UPRIGHT[int(orientation) - 2])
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)[..., None]
    if image.mode not in ("L", "LA", "RGB", "RGBA", "F"):
        image = image.convert("RGBA")
    return np.atleast_3d(np.asarray(image))


def fit_image(held: Held, model_shape: tuple[int, ...], layout: str | None) -> np.ndarray:
    """Its pixels, in the order of the model's flattened input."""
    pixels = held.values
    height, width, channels = pixels.shape
    wanted, remainder = divmod(math.prod(model_shape), height * width)
    shape = image_shape(model_shape)
    axis = None
    plane = [size for size in shape if size > 1]
    sides = {"first": shape[1:], "last": shape[:2]} if len(shape) == 3 else {}
    if len(fitting := [side for side, own in sides.items() if own == (height, width)]) == 1:
        layout = fitting[0]
    if len(shape) == 3 and (axis := channel_axis(shape, layout)) is not None:
        plane = list(shape[1:] if axis == 0 else shape[:2])
    if remainder or wanted not in (1, 3, 4) or (len(plane) > 1 and plane != [height, width]):
        raise _misfit(width, height, model_shape)
    if wanted < channels and (pixels != pixels[..., :1]).any():
        raise InputError("the image is in colour, but the network takes one channel")
    if wanted > 1 and axis is None and layout is None:
        raise InputError(
            "the network's flat input may have channels first or last; say which with --channels"
        )
    colours = np.broadcast_to(pixels[..., :wanted], (height, width, min(wanted, 3)))
    if wanted == 4:
        colours = np.pad(colours, ((0, 0), (0, 0), (0, 1)), constant_values=held.white or 1)
    return (
        np.moveaxis(colours, 2, 0) if axis == 0 or (axis is None and layout == "first") else colours
    )
