"""Resize and Upsample, by nearest neighbour or linearly, one axis at a time."""

from collections.abc import Callable

import numpy as np

from incbab.base.errors import Unsupported
from incbab.base.matrices import check_size
from incbab.network.importer.operators.call import Call, Rule
from incbab.network.importer.tensors import Value, add, rearranged, scaled

_ROUNDINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "round_prefer_floor": lambda at: np.ceil(at - 0.5),
    "round_prefer_ceil": lambda at: np.floor(at + 0.5),
    "floor": np.floor,
    "ceil": np.ceil,
}


def _targets(call: Call) -> dict[int, tuple[int, np.float32]]:
    """Each axis's new size and its scale."""
    shape = call[0].shape
    modern = call.opset >= 11
    axes = [axis % len(shape) for axis in call.get("axes", range(len(shape)))]
    if scales := call.setting(2 if modern else 1, "scales"):
        pairs = zip(axes, map(np.float32, scales), strict=True)
        return {axis: (int(np.float32(shape[axis]) * scale), scale) for axis, scale in pairs}
    if call.get("keep_aspect_ratio_policy", "stretch") != "stretch":
        raise Unsupported("keep_aspect_ratio_policy is not supported")
    sizes = zip(axes, call.constant(3).tolist(), strict=True)
    return {axis: (size, np.float32(size) / np.float32(shape[axis])) for axis, size in sizes}


def _sources(call: Call, old: int, new: int, scale: np.float32) -> np.ndarray:
    """Where each output lies among the inputs; in float32, since ties depend on its rounding."""
    mode = (
        call.get("coordinate_transformation_mode", "half_pixel")
        if call.opset >= 11
        else "asymmetric"
    )
    at = np.arange(new, dtype=np.float32)
    if mode == "asymmetric":
        return at / scale
    if mode == "align_corners":
        return at * (old - 1) / max(new - 1, 1)
    if mode == "pytorch_half_pixel" and new == 1:
        return at
    if mode in ("half_pixel", "pytorch_half_pixel"):
        return (at + 0.5) / scale - 0.5
    raise Unsupported(f"the coordinate mode {mode} is not supported")


def _along(call: Call, value: Value, axis: int, new: int, scale: np.float32) -> Value:
    old = value.shape[axis]
    check_size(value.size // old * new)
    at = _sources(call, old, new, scale).astype(float).clip(0, old - 1)
    if call.get("mode", "nearest") == "nearest":
        implied = "floor" if scale > 1 else "ceil"
        rounding = call.get("nearest_mode", "round_prefer_floor") if call.opset >= 11 else implied
        return rearranged(
            value, lambda array: array.take(_ROUNDINGS[rounding](at).astype(int), axis)
        )
    left = np.floor(at).astype(int)
    share = (at - left).reshape(new, *[1] * (value.ndim - axis - 1))
    lower = rearranged(value, lambda array: array.take(left, axis))
    upper = rearranged(value, lambda array: array.take((left + 1).clip(max=old - 1), axis))
    return add(scaled(lower, 1 - share), scaled(upper, share))


def _resize(call: Call) -> Value:
    if call.get("mode", "nearest") not in ("nearest", "linear") or call.get("antialias"):
        raise Unsupported("only the modes nearest and linear are supported, without antialiasing")
    value = call[0]
    targets = _targets(call)
    if all(new == value.shape[axis] for axis, (new, _) in targets.items()):
        return value  # as onnxruntime does, whatever the scales; the ONNX text would interpolate
    for axis, (new, scale) in targets.items():
        value = value if scale == 1 else _along(call, value, axis, new, scale)
    return value


RULES: dict[str, Rule] = {"Resize": _resize, "Upsample": _resize}
