"""Convolutions and pools, in any number of dimensions."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from incbab.base.errors import Unsupported
from incbab.base.matrices import check_size
from incbab.network.importer.constants import reciprocal
from incbab.network.importer.operators.activations import maximum
from incbab.network.importer.operators.call import Call, Rule
from incbab.network.importer.tensors import (
    Value,
    add,
    convolve,
    joined,
    positions_of,
    rearranged,
    scaled,
    summed,
)
from incbab.network.nodes import Axis, tap_table


def _per_axis(call: Call, name: str, axis: int, default: int) -> int:
    return int(call.get(name)[axis]) if call.get(name) else default


def _split_padding(call: Call, total: int) -> tuple[int, int]:
    small = total // 2
    return (
        (small, total - small) if call.get("auto_pad") == "SAME_UPPER" else (total - small, small)
    )


def _padded_axis(call: Call, axis: int, kernel: int) -> tuple[Axis, int]:
    """With the padding after it; the last window may overhang that."""
    stride = _per_axis(call, "strides", axis, 1)
    dilation = _per_axis(call, "dilations", axis, 1)
    size = call[0].shape[2 + axis]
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
    if count < 1:
        raise ValueError("the window is larger than the padded input")
    check_size(count * kernel)
    return Axis(size, count, kernel, stride, dilation, before), after


def _transposed_axis(call: Call, axis: int, kernel: int) -> Axis:
    stride = _per_axis(call, "strides", axis, 1)
    dilation = _per_axis(call, "dilations", axis, 1)
    size = call[0].shape[2 + axis]
    rank = call[0].ndim - 2
    full = (size - 1) * stride + (kernel - 1) * dilation + 1
    full += _per_axis(call, "output_padding", axis, 0)
    before, after = (_per_axis(call, "pads", axis + k * rank, 0) for k in (0, 1))
    count = full - before - after
    if call.get("output_shape") or call.get("auto_pad", "").startswith("SAME"):
        count = _per_axis(call, "output_shape", axis - rank, min(size * stride, full))
        before, _ = _split_padding(call, max(full - count, 0))
    if count < 1:
        raise ValueError("the padding is larger than the result")
    return Axis(count, size, kernel, stride, dilation, before)


def _axes(call: Call, kernel: Sequence[int], transposed: bool = False) -> list[Axis]:
    if len(kernel) != call[0].ndim - 2:
        raise ValueError(f"a window of {len(kernel)} axes does not fit the shape {call[0].shape}")
    if transposed:
        return [_transposed_axis(call, *pair) for pair in enumerate(kernel)]
    return [_padded_axis(call, *pair)[0] for pair in enumerate(kernel)]


def _convolve(call: Call, transposed: bool) -> Value:
    weights = call.weights(1)
    groups = call.get("group", 1)
    (batch, channels) = call[0].shape[:2]
    axes = _axes(call, weights.shape[2:], transposed)
    ends = (weights.shape[0], groups * weights.shape[1])
    written, read = ends[::-1] if transposed else ends
    if read != channels or weights.shape[0] % groups:
        raise ValueError(f"the weights {weights.shape} do not fit the shape {call[0].shape}")
    shape = (batch, written, *(axis.places if transposed else axis.windows for axis in axes))
    result = convolve(call[0], weights, shape, axes, groups, transposed)
    bias = call.optional(2)
    if bias is None:
        return result
    return add(result, rearranged(bias, lambda array: array.reshape(-1, *[1] * len(axes))))


def _average_pool(call: Call) -> Value:
    kernel = call.get("kernel_shape")
    counts = []
    axes = _axes(call, kernel)
    for number, axis in enumerate(axes):
        if call.get("count_include_pad"):
            padded = axis.before + axis.places + _padded_axis(call, number, axis.kernel)[1]
            axis = axis._replace(places=padded, before=0)
        counts.append((axis.taps() >= 0).sum(1))
    shape = (*call[0].shape[:2], *(axis.windows for axis in axes))
    sums = convolve(call[0], np.ones((1, 1, *kernel)), shape, axes)  # each plane by itself
    return scaled(sums, reciprocal(reduce(np.multiply.outer, counts)))


def largest(value: Value, windows: np.ndarray) -> Value:
    """A knock-out tournament among the flat positions along the last axis of `windows`."""
    while (count := windows.shape[-1]) > 1:
        paired = count // 2 * 2
        left, right, bye = (
            _taken(value, windows[..., part])
            for part in (slice(0, paired, 2), slice(1, paired, 2), slice(paired, None))
        )
        value = maximum(left, right)
        value = joined([value, bye], lambda both: np.concatenate(both, -1)) if bye.size else value
        windows = positions_of(value)
    return _taken(value, windows[..., 0])


def _taken(value: Value, positions: np.ndarray) -> Value:
    return rearranged(value, lambda array: array.ravel()[positions])


def _max_pool(call: Call) -> Value:
    """Padding repeats an element of its window, so it never wins."""
    axes = _axes(call, call.get("kernel_shape"))
    (batch, channels) = call[0].shape[:2]
    check_size(batch * channels * math.prod(axis.windows * axis.kernel for axis in axes))
    taps = tap_table(axes)
    taps = np.where(taps < 0, taps.max(1, keepdims=True), taps)
    if (taps < 0).any():
        raise ValueError("a window lies wholly in the padding")
    planes = np.arange(0, call[0].size, math.prod(call[0].shape[2:]), dtype=np.int32)
    shape = (batch, channels, *(axis.windows for axis in axes), -1)
    return largest(call[0], (planes[:, None, None] + taps).reshape(shape))


def _whole_planes(array: np.ndarray) -> np.ndarray:
    return array.reshape(*array.shape[:2], *[1] * (array.ndim - 2), -1)


def _global_average_pool(call: Call) -> Value:
    planes = rearranged(call[0], _whole_planes)
    return scaled(summed(planes), reciprocal(np.array(planes.shape[-1])))


RULES: dict[str, Rule] = {
    "AveragePool": _average_pool,
    "Conv": lambda call: _convolve(call, transposed=False),
    "ConvTranspose": lambda call: _convolve(call, transposed=True),
    "GlobalAveragePool": _global_average_pool,
    "GlobalMaxPool": lambda call: largest(call[0], _whole_planes(positions_of(call[0]))),
    "MaxPool": _max_pool,
}
