"""An explanation as a PNG: the input, and beside it only the features that must stay."""

import io

import numpy as np
from PIL import Image

from incbab.inputs.layout import feature_grid
from incbab.workflows.explain import Explanation

_FREED = (0.55, 0.6, 0.65)
_UNDECIDED = (1.0, 0.6, 0.0)
_GAP = (1.0, 1.0, 1.0)
_SIDE = 256  # pixels, about


def draw_explanation(
    x: np.ndarray, explanation: Explanation, shape: tuple[int, ...], channels: str | None
) -> bytes:
    image = np.asarray(x, float).ravel()[feature_grid(shape, channels)]
    if image.min() < 0 or image.max() > 1:
        image = (image - image.min()) / (np.ptp(image) or 1)
    image = image[..., :3] if image.shape[2] >= 3 else image.mean(2, keepdims=True).repeat(3, 2)
    flat = image.reshape(-1, 3)
    kept = np.tile(_FREED, (image[..., 0].size, 1))
    kept[explanation.fixed] = flat[explanation.fixed]
    kept[explanation.undecided] = (flat[explanation.undecided] + _UNDECIDED) / 2
    both = np.hstack([image, np.tile(_GAP, (len(image), 1, 1)), kept.reshape(image.shape)])
    zoom = max(1, _SIDE // max(image.shape[:2]))
    buffer = io.BytesIO()
    Image.fromarray((255 * both).round().astype(np.uint8).repeat(zoom, 0).repeat(zoom, 1)).save(
        buffer, "PNG"
    )
    return buffer.getvalue()
