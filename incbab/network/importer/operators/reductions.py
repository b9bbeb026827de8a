"""Operators that combine the elements along some axes: sums, extremes, Softmax and norms."""

from collections.abc import Callable, Sequence

import numpy as np

from incbab.network.importer.constants import reciprocal
from incbab.network.importer.operators.call import Call, Rule
from incbab.network.importer.operators.windows import largest
from incbab.network.importer.tensors import (
    Value,
    activate,
    add,
    positions_of,
    product,
    rearranged,
    scaled,
    subtract,
    summed,
    within,
)

_PAIRWISE = 4096  # exponentials of differences, up to which a Softmax needs no product
_FROM_ONE = np.array([[1.0], [np.inf]])

Along = Callable[[Value], Value]  # works on the last axis


def _to_last(array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    moved = np.moveaxis(array, axes, range(-len(axes), 0))
    return moved.reshape(*moved.shape[: array.ndim - len(axes)], -1)


def along(function: Along, value: Value, axes: Sequence[int]) -> Value:
    """For a function that keeps the shape."""
    places = _to_last(positions_of(value), axes)
    result = function(rearranged(value, lambda array: _to_last(array, axes)))
    return rearranged(result, lambda a: a.ravel()[np.argsort(places, None)].reshape(value.shape))


def reduced(function: Along, value: Value, axes: Sequence[int], keep: bool) -> Value:
    """For a function that drops the last axis."""
    result = function(rearranged(value, lambda array: _to_last(array, axes)))
    return rearranged(result, lambda array: np.expand_dims(array, tuple(axes))) if keep else result


def _reduction(function: Along) -> Rule:
    def rule(call: Call) -> Value:
        axes = call.setting(1, "axes")
        if not axes and call.get("noop_with_empty_axes"):
            return reduced(function, rearranged(call[0], lambda a: a[..., None]), [-1], False)
        return reduced(function, call[0], axes or range(call[0].ndim), call.get("keepdims", 1))

    return rule


def _mean(value: Value) -> Value:
    return scaled(summed(value), reciprocal(np.array(value.shape[-1])))


def _greatest(value: Value) -> Value:
    return largest(value, positions_of(value))


def _column(value: Value) -> Value:
    return rearranged(value, lambda array: array[..., None])


def _is_short(scores: Value) -> bool:
    return scores.size * scores.shape[-1] <= _PAIRWISE


def _inverse_probabilities(scores: Value) -> Value:
    """The sum over j of exp(z_j - z_i): tight, since it has no product, but quadratic in size."""
    count = scores.shape[-1]
    others = (np.arange(count)[:, None] + np.arange(1, count)) % count
    differences = subtract(rearranged(scores, lambda array: array[..., others]), _column(scores))
    return within(add(summed(activate("Exp", differences)), np.array(1.0)), _FROM_ONE)


def _centred(scores: Value) -> tuple[Value, Value, Value]:
    """The scores less their mean, their exponentials, and the sum of those: one is at least 1."""
    scores = subtract(scores, _column(_mean(scores)))
    powers = activate("Exp", scores)
    return scores, powers, _column(within(summed(powers), _FROM_ONE))


def softmax(scores: Value) -> Value:
    if scores.shape[-1] == 2:
        return activate("Sigmoid", subtract(scores, rearranged(scores, lambda a: a[..., ::-1])))
    if _is_short(scores):
        result = activate("Reciprocal", _inverse_probabilities(scores))
    else:
        _, powers, total = _centred(scores)
        result = product(powers, activate("Reciprocal", total))
    return within(result, np.array([[0.0], [1.0]]))


def log_softmax(scores: Value) -> Value:
    if _is_short(scores):
        return scaled(activate("Log", _inverse_probabilities(scores)), -1)
    centred, _, total = _centred(scores)
    return subtract(centred, activate("Log", total))


def softmax_axes(axis: int | None, rank: int, opset: int) -> range:
    first = ((-1 if opset >= 13 else 1) if axis is None else axis) % rank
    return range(first, first + 1 if opset >= 13 else rank)


def _over_softmax_axes(function: Along) -> Rule:
    return lambda call: along(
        function, call[0], softmax_axes(call.get("axis"), call[0].ndim, call.opset)
    )


def _standardised(call: Call, axes: range) -> Value:
    def standardise(value: Value) -> Value:
        value = subtract(value, _column(_mean(value)))
        variance = add(
            _mean(activate("Square", value)), np.array(np.float32(call.get("epsilon", 1e-5)))
        )
        return product(value, _column(activate("InverseSqrt", variance)))

    return along(standardise, call[0], axes)


def _layer_normalization(call: Call) -> Value:
    axes = range(call.get("axis", -1) % call[0].ndim, call[0].ndim)
    result = product(_standardised(call, axes), call[1])
    return result if call.optional(2) is None else add(result, call[2])


def _instance_normalization(call: Call) -> Value:
    rank = call[0].ndim
    scale, offset = (
        rearranged(call[i], lambda a: a.reshape(-1, *[1] * (rank - 2))) for i in (1, 2)
    )
    return add(product(_standardised(call, range(2, rank)), scale), offset)


RULES: dict[str, Rule] = {
    "InstanceNormalization": _instance_normalization,
    "LayerNormalization": _layer_normalization,
    "LogSoftmax": _over_softmax_axes(log_softmax),
    "ReduceL2": _reduction(lambda value: activate("Sqrt", summed(activate("Square", value)))),
    "ReduceMax": _reduction(_greatest),
    "ReduceMean": _reduction(_mean),
    "ReduceMin": _reduction(lambda value: scaled(_greatest(scaled(value, -1)), -1)),
    "ReduceSum": _reduction(summed),
    "Softmax": _over_softmax_axes(softmax),
}
