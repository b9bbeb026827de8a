"""Operators that only move, repeat or drop elements, and those that make constants."""

import math
from collections.abc import Callable

import numpy as np

from incbab.base.errors import Unsupported
from incbab.base.matrices import check_size
from incbab.network.importer.operators.call import Call, Rule
from incbab.network.importer.tensors import Value, add, joined, rearranged, scaled


def _moving(move: Callable[[Call, np.ndarray], np.ndarray]) -> Rule:
    return lambda call: rearranged(call[0], lambda array: move(call, array))


def _flatten(call: Call, array: np.ndarray) -> np.ndarray:
    return array.reshape(math.prod(array.shape[: call.get("axis", 1)]), -1)


def _reshape(call: Call, array: np.ndarray) -> np.ndarray:
    sizes = call.setting(1, "shape")
    copy_zeros = not call.get("allowzero")
    return array.reshape(
        [array.shape[i] if n == 0 and copy_zeros else n for i, n in enumerate(sizes)]
    )


def _squeeze(call: Call, array: np.ndarray) -> np.ndarray:
    axes = call.setting(1, "axes")
    return array.squeeze(tuple(axes) if axes else None)


def _slice(call: Call, array: np.ndarray) -> np.ndarray:
    starts = call.setting(1, "starts")
    ends = call.setting(2, "ends")
    axes = call.setting(3, "axes", range(len(starts)))
    steps = call.setting(4, "", [1] * len(starts))
    slices = [slice(None)] * array.ndim
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        # onnxruntime reads the largest integer as "to the end", in whichever direction that is.
        stop = None if end in (2**31 - 1, 2**63 - 1) else end
        slices[axis] = slice(max(start, -array.shape[axis]), stop, step)
    return array[tuple(slices)]


def _expand(call: Call, array: np.ndarray) -> np.ndarray:
    shape = np.broadcast_shapes(array.shape, tuple(call.constant(1).tolist()))
    check_size(math.prod(shape))
    return np.broadcast_to(array, shape)


def _pad(call: Call) -> Value:
    value = call[0]
    mode = call.get("mode", "constant")
    widths = np.zeros((value.ndim, 2), int)
    widths[call.setting(3, "", slice(None))] = np.reshape(call.setting(1, "pads"), (2, -1)).T
    check_size(math.prod((value.shape + widths.clip(0).sum(1)).tolist()))
    kept = tuple(slice(max(-a, 0), b if b < 0 else None) for a, b in widths)

    def pad(arrays: list[np.ndarray]) -> np.ndarray:
        options = {"constant_values": arrays[1].item()} if mode == "constant" else {}
        return np.asarray(np.pad(arrays[0][kept], widths.clip(0), mode, **options))

    filling = np.array(call.get("value", 0)) if call.optional(2) is None else call[2]
    return joined([value, filling], pad)


def _split(call: Call) -> list[Value]:
    axis = call.get("axis", 0)
    sizes = call.setting(1, "split") or [-(-call[0].shape[axis] // call.outputs)] * call.outputs
    parts = np.split(np.arange(call[0].shape[axis]), np.cumsum(sizes)[:-1])
    return [rearranged(call[0], lambda a, part=part: a.take(part, axis)) for part in parts]  # type: ignore[misc]


def _dropout(call: Call) -> Value:
    if call.setting(2, "", False):
        raise Unsupported("training mode is not supported; export the model in evaluation mode")
    return call[0]


def _tile(call: Call, array: np.ndarray) -> np.ndarray:
    check_size(array.size * math.prod(call.constant(1).tolist()))
    return np.tile(array, call.constant(1))


def _gather_elements(call: Call, array: np.ndarray) -> np.ndarray:
    places = list(np.indices(call[1].shape))
    places[call.get("axis", 0)] = call.constant(1)
    return np.asarray(array[tuple(places)])


def _scatter(call: Call) -> Value:
    if call.get("reduction", "none") != "none":
        raise Unsupported("a reduction is not supported")

    def scatter(arrays: list[np.ndarray]) -> np.ndarray:
        result = arrays[0].copy()
        result[tuple(np.moveaxis(call.constant(1), -1, 0))] = arrays[1]
        return result

    return joined([call[0], call[2]], scatter)


def _range(call: Call) -> Value:
    start, stop, step = (call.constant(index).item() for index in range(3))
    check_size(count := max(math.ceil((stop - start) / step), 0))
    return add(scaled(np.arange(count), call.weights(2)), call[0])


def _constant(call: Call) -> Value:
    (value,) = call.attributes.values()
    return np.asarray(value)


def _constant_of_shape(call: Call) -> Value:
    check_size(math.prod(call.constant(0).tolist()))
    return np.full(call.constant(0), np.ravel(call.get("value", 0.0))[0])


RULES: dict[str, Rule] = {
    "Concat": lambda call: joined(
        call.values, lambda parts: np.concatenate(parts, call.get("axis"))
    ),
    "Constant": _constant,
    "ConstantOfShape": _constant_of_shape,
    "Dropout": _dropout,
    "Expand": _moving(_expand),
    "Flatten": _moving(_flatten),
    "GatherElements": _moving(_gather_elements),
    "Identity": lambda call: call[0],
    "Pad": _pad,
    "Range": _range,
    "ScatterND": _scatter,
    "Size": lambda call: np.array(call[0].size),
    "Tile": _moving(_tile),
    "Reshape": _moving(_reshape),
    "Shape": lambda call: np.array(call[0].shape[call.get("start") : call.get("end")], np.int64),
    "Slice": _moving(_slice),
    "Split": _split,
    "Squeeze": _moving(_squeeze),
    "Transpose": _moving(lambda call, array: array.transpose(call.get("perm"))),
    "Unsqueeze": _moving(lambda call, array: np.expand_dims(array, call.setting(1, "axes"))),
}
