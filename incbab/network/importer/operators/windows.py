"""Convolutions and pools, in any number of dimensions: each is a table of windows."""

import math
from collections.abc import Sequence

import numpy as np

from incbab.errors import Unsupported
from incbab.matrices import check_size
from incbab.network.importer.operators.activations import maximum
from incbab.network.importer.operators.arithmetic import weighted_sums
from incbab.network.importer.operators.call import Call, Rule
from incbab.network.importer.tensors import Value, add, joined, positions_of, rearranged, reciprocal

_PADDING, _OVERHANG = -1, -2  # a window's positions outside the input, and outside the padding too


def _per_axis(call: Call, name: str, axis: int, default: int) -> int:
    return int(call.get(name)[axis]) if call.get(name) else default


def _split_padding(call: Call, total: int) -> tuple[int, int]:
    small = total // 2
    return (
        (small, total - small) if call.get("auto_pad") == "SAME_UPPER" else (total - small, small)
    )


def _taps(call: Call, axis: int, size: int, kernel: int) -> np.ndarray:
    """Along one axis, the input position under each (output, kernel) position."""
    stride, dilation = _per_axis(call, "strides", axis, 1), _per_axis(call, "dilations", axis, 1)
    span = (kernel - 1) * dilation + 1
    before, after = (_per_axis(call, "pads", axis + k * (call[0].ndim - 2), 0) for k in (0, 1))
    if call.get("auto_pad", "").startswith("SAME"):
        if dilation > 1:
            raise Unsupported("onnxruntime and ONNX disagree on SAME padding with dilations")
        before, after = _split_padding(
            call, max((-(-size // stride) - 1) * stride + span - size, 0)
        )
    room = size + before + after - span
    count = (-(-room // stride) if call.get("ceil_mode") else room // stride) + 1
    if call.get("ceil_mode") and (count - 1) * stride >= size + before:
        count -= 1
    check_size(count * kernel)
    taps = np.arange(count)[:, None] * stride + np.arange(kernel) * dilation - before
    outside = np.where(taps >= size + after, _OVERHANG, _PADDING)
    return np.where((taps >= 0) & (taps < size), taps, outside)


def _transposed_taps(call: Call, axis: int, size: int, kernel: int) -> np.ndarray:
    stride, dilation = _per_axis(call, "strides", axis, 1), _per_axis(call, "dilations", axis, 1)
    full = (size - 1) * stride + (kernel - 1) * dilation + 1
    full += _per_axis(call, "output_padding", axis, 0)
    rank = call[0].ndim - 2
    before, after = (_per_axis(call, "pads", axis + k * rank, 0) for k in (0, 1))
    count = full - before - after
    if call.get("output_shape") or call.get("auto_pad", "").startswith("SAME"):
        count = _per_axis(call, "output_shape", axis - rank, min(size * stride, full))
        before, _ = _split_padding(call, max(full - count, 0))
    check_size(count * kernel)
    taps, remainder = np.divmod(
        np.arange(count)[:, None] + before - np.arange(kernel) * dilation, stride
    )
    return np.where((remainder == 0) & (taps >= 0) & (taps < size), taps, _PADDING)


def _windows(call: Call, kernel: Sequence[int], transposed: bool = False) -> np.ndarray:
    """Flat input positions, (batch, channels, *outputs, window); negative outside the input."""
    batch, channels, *sizes = call[0].shape
    flat, outside = np.zeros((), int), np.zeros((), int)
    for axis, (size, length) in enumerate(zip(sizes, kernel, strict=True)):
        taps = (_transposed_taps if transposed else _taps)(call, axis, size, length)
        shape = [1] * (2 * len(sizes))
        shape[axis], shape[len(sizes) + axis] = taps.shape
        check_size(flat.size * taps.size * batch * channels)
        flat, outside = flat * size + taps.reshape(shape), np.minimum(outside, taps.reshape(shape))
    planes = np.arange(batch * channels).reshape(batch, channels, *[1] * flat.ndim)
    windows = np.where(outside < 0, outside, planes * math.prod(sizes) + flat)
    return windows.reshape(*windows.shape[: 2 + len(sizes)], -1)


def _convolve(call: Call, transposed: bool) -> Value:
    weights, groups, rank = positions_of(call.weights(1)), call.get("group", 1), call[0].ndim - 2
    windows = _windows(call, weights.shape[2:], transposed)
    batch, channels, *outputs, window = windows.shape
    weights = weights.reshape(groups, -1, weights.shape[1], window)
    if transposed:
        weights = weights.swapaxes(1, 2)
    # Both become (batch, group, filter, *outputs, channel in the group * window).
    windows = np.moveaxis(
        windows.reshape(batch, groups, channels // groups, *outputs, window), 2, -2
    )
    windows = windows.reshape(batch, groups, 1, *outputs, -1)
    weights = weights.reshape(1, groups, weights.shape[1], *[1] * rank, windows.shape[-1])
    kernel = rearranged(call[1], lambda array: array.ravel()[weights])
    sums = weighted_sums(call.builder, call[0], windows, kernel)
    result, bias = rearranged(sums, lambda a: a.reshape(batch, -1, *outputs)), call.optional(2)
    return (
        result
        if bias is None
        else add(result, rearranged(bias, lambda a: a.reshape(-1, *[1] * rank)))
    )


def _average_pool(call: Call) -> Value:
    windows = _windows(call, call.get("kernel_shape"))
    counted = windows >= (_PADDING if call.get("count_include_pad") else 0)
    return weighted_sums(call.builder, call[0], windows, reciprocal(counted.sum(-1, keepdims=True)))


def _largest(call: Call, windows: np.ndarray) -> Value:
    """A knock-out tournament in each window. Padding repeats an element, so it never wins."""
    windows = np.where(windows < 0, windows.max(-1, keepdims=True), windows)
    if (windows < 0).any():
        raise ValueError("a window lies wholly in the padding")
    value = rearranged(call[0], lambda array: array.ravel()[windows])
    while value.shape[-1] > 1:
        left, right, bye = _pair_off(value)
        value = joined([maximum(call.builder, left, right), bye], lambda a: np.concatenate(a, -1))
    return rearranged(value, lambda array: array[..., 0])


def _pair_off(value: Value) -> tuple[Value, Value, Value]:
    paired = value.shape[-1] // 2 * 2
    return (
        rearranged(value, lambda array: array[..., 0:paired:2]),
        rearranged(value, lambda array: array[..., 1:paired:2]),
        rearranged(value, lambda array: array[..., paired:]),
    )


def _whole_planes(call: Call) -> np.ndarray:
    return positions_of(call[0]).reshape(*call[0].shape[:2], *[1] * (call[0].ndim - 2), -1)


def _global_average_pool(call: Call) -> Value:
    windows = _whole_planes(call)
    return weighted_sums(call.builder, call[0], windows, reciprocal(np.array(windows.shape[-1:])))


RULES: dict[str, Rule] = {
    "AveragePool": _average_pool,
    "Conv": lambda call: _convolve(call, transposed=False),
    "ConvTranspose": lambda call: _convolve(call, transposed=True),
    "GlobalAveragePool": _global_average_pool,
    "GlobalMaxPool": lambda call: _largest(call, _whole_planes(call)),
    "MaxPool": lambda call: _largest(call, _windows(call, call.get("kernel_shape"))),
}
