"""Sums, products and matrix products."""

import math
from functools import reduce

import numpy as np

from incbab.errors import Unsupported
from incbab.network.importer import constants
from incbab.network.importer.constants import Rounded, computed, reciprocal
from incbab.network.importer.operators.call import Call, Rule
from incbab.network.importer.tensors import (
    Symbol,
    Value,
    activate,
    add,
    convolve,
    joined,
    rearranged,
    scaled,
    subtract,
    summed,
)
from incbab.network.nodes import Activation


def product(left: Value, right: Value) -> Value:
    if not isinstance(right, Symbol):
        return scaled(left, right)
    if not isinstance(left, Symbol):
        return scaled(right, left)
    if left is right:
        return activate(Activation.SQUARE, left)
    # ab = ((a + b)^2 - (a - b)^2) / 4 leaves only functions of one variable to relax.
    both = joined([add(left, right), subtract(left, right)], np.stack)
    squares = activate(Activation.SQUARE, both)
    first, second = rearranged(squares, lambda a: a[0]), rearranged(squares, lambda a: a[1])
    return scaled(subtract(first, second), 0.25)


def _swapped(value: Value) -> Value:
    return rearranged(value, lambda array: array.swapaxes(-1, -2)) if value.ndim > 1 else value


def _matrix_product(left: Value, right: Value) -> Value:
    if left.shape[-1] != right.shape[-min(2, right.ndim)]:
        raise ValueError(f"cannot multiply the shapes {left.shape} and {right.shape}")
    if not isinstance(right, Symbol):
        if not isinstance(left, Symbol):
            return constants.product(left, right)
        if right.ndim == 2 and not isinstance(weights := _swapped(right), Symbol):
            return convolve(left, weights, (*left.shape[:-1], right.shape[1]))
    elif not isinstance(left, Symbol) and left.ndim == 2:
        columns = _swapped(right)
        return _swapped(convolve(columns, left, (*columns.shape[:-1], left.shape[0])))
    # Line both up as (..., rows, columns, inner), without the axis that a vector lacks.
    right = _swapped(right)
    if left.ndim > 1 and right.ndim > 1:
        left = rearranged(left, lambda a: a[..., :, None, :])
        right = rearranged(right, lambda a: a[..., None, :, :])
    return summed(product(left, right))


def _gemm(call: Call) -> Value:
    left, right = (
        rearranged(call[index], np.transpose) if call.get(name) else call[index]
        for index, name in enumerate(("transA", "transB"))
    )
    result, offset = scaled(_matrix_product(left, right), call.get("alpha", 1)), call.optional(2)
    if offset is None:
        return result
    return add(result, offset if (beta := call.get("beta", 1)) == 1 else scaled(offset, beta))


def _divide(call: Call) -> Value:
    value, divisor = call[0], call.constant(1)
    if not divisor.all():
        raise ValueError("division by zero")
    if isinstance(value, np.ndarray) and divisor.dtype.kind in "iu":
        return np.asarray(np.trunc(value / divisor), divisor.dtype)
    return scaled(value, reciprocal(call.weights(1)))


def _power(call: Call) -> Value:
    base, exponent = call[0], call.weights(1)
    if isinstance(exponent, Rounded):
        raise Unsupported("the exponent must be exact")
    if isinstance(base, np.ndarray) and base.dtype.kind in "iu":
        return np.asarray(base**exponent, base.dtype)
    if not isinstance(base, Symbol):
        return computed(lambda x: x**exponent, base)
    if (exponent != 2).any():
        raise Unsupported("only the exponent 2 is supported")
    return scaled(activate(Activation.SQUARE, base), np.ones(exponent.shape))


def _merged(array: np.ndarray, last_axes: int) -> np.ndarray:
    return array.reshape(*array.shape[: array.ndim - last_axes], -1)


def _reduce(call: Call, mean: bool) -> Value:
    value, axes = call[0], call.setting(1, "axes")
    if not axes and call.get("noop_with_empty_axes"):
        return value
    axes = axes or list(range(value.ndim))
    last = range(-len(axes), 0)
    total = summed(rearranged(value, lambda a: _merged(np.moveaxis(a, axes, last), len(axes))))
    if mean:
        total = scaled(total, reciprocal(np.array(math.prod(value.shape[axis] for axis in axes))))
    return (
        rearranged(total, lambda a: np.expand_dims(a, axes)) if call.get("keepdims", 1) else total
    )


def _batch_normalization(call: Call) -> Value:
    if not call.get("spatial", 1):
        raise Unsupported("statistics for each position (spatial=0) are not supported")
    if call.get("training_mode") or call.outputs > 1:
        raise Unsupported("training mode is not supported; export the model in evaluation mode")
    shape = (-1,) + (1,) * (call[0].ndim - 2)
    scale, offset, mean, variance = (
        rearranged(call.weights(index), lambda array: array.reshape(shape)) for index in range(1, 5)
    )
    variance = add(variance, np.array(call.get("epsilon", np.float32(1e-5)), float))
    assert not isinstance(variance, Symbol)
    factor = product(scale, computed(lambda x: 1 / np.sqrt(x), variance))
    return add(product(call[0], factor), subtract(offset, product(mean, factor)))


RULES: dict[str, Rule] = {
    "Add": lambda call: add(call[0], call[1]),
    "BatchNormalization": _batch_normalization,
    "Div": _divide,
    "Gemm": _gemm,
    "MatMul": lambda call: _matrix_product(call[0], call[1]),
    "Mul": lambda call: product(call[0], call[1]),
    "Neg": lambda call: scaled(call[0], -1),
    "Pow": _power,
    "ReduceMean": lambda call: _reduce(call, mean=True),
    "ReduceSum": lambda call: _reduce(call, mean=False),
    "Sub": lambda call: subtract(call[0], call[1]),
    "Sum": lambda call: reduce(add, call.values),
}
