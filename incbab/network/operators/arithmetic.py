"""Sums, products and matrix products."""

import math
from functools import reduce

import numpy as np
from scipy.sparse import csr_array

from incbab.matrices import from_dense
from incbab.network.builder import (
    GraphBuilder,
    Unsupported,
    Value,
    add,
    check_size,
    joined,
    positions_of,
    rearranged,
    scaled,
    subtract,
)
from incbab.network.graph import Activation
from incbab.network.operators.call import Call, Rule


def weighted_sums(
    builder: GraphBuilder, value: Value, positions: np.ndarray, weights: np.ndarray
) -> Value:
    """Sum `weights * value.flat[positions]` over the last axis; position -1 stands for zero."""
    shape = np.broadcast_shapes(positions.shape, weights.shape)
    check_size(math.prod(shape))
    present = (positions >= 0) & (weights != 0)
    columns = np.broadcast_to(positions.astype(np.int32), shape)[present]
    data = np.broadcast_to(weights, shape)[present].astype(np.float64)
    pointers = np.concatenate([[0], np.cumsum(present.sum(-1))]).astype(np.int32)
    matrix = csr_array((data, columns, pointers), (len(pointers) - 1, value.size))
    return builder.apply(matrix, value, shape[:-1])


def _sum_over(builder: GraphBuilder, value: Value, axes: list[int], weight: float) -> Value:
    moved = np.moveaxis(positions_of(value), axes, range(-len(axes), 0))
    positions = moved.reshape((*moved.shape[: moved.ndim - len(axes)], -1))
    return weighted_sums(builder, value, positions, np.array([weight]))


def _product(builder: GraphBuilder, left: Value, right: Value) -> Value:
    if isinstance(right, np.ndarray):
        return scaled(left, right)
    if isinstance(left, np.ndarray):
        return scaled(right, left)
    if left is right:
        return builder.activate(Activation.SQUARE, left)
    # ab = ((a + b)^2 - (a - b)^2) / 4 leaves only functions of one variable to relax.
    both = joined([add(left, right), subtract(left, right)], np.stack)
    squares = builder.activate(Activation.SQUARE, both)
    first, second = rearranged(squares, lambda a: a[0]), rearranged(squares, lambda a: a[1])
    return scaled(subtract(first, second), 0.25)


def _matrix_product(builder: GraphBuilder, left: Value, right: Value) -> Value:
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return np.asarray(left @ right)
    if left.shape[-1] != right.shape[-min(2, right.ndim)]:
        raise ValueError(f"cannot multiply the shapes {left.shape} and {right.shape}")
    if isinstance(right, np.ndarray) and right.ndim == 2 and left.size == len(right):
        return builder.apply(from_dense(right.T), left, (*left.shape[:-1], right.shape[1]))
    # Line both up as (..., rows, columns, inner), without the axis that a vector lacks.
    if left.ndim > 1 and right.ndim > 1:
        left = rearranged(left, lambda a: a[..., :, None, :])
        right = rearranged(right, lambda a: a.swapaxes(-1, -2)[..., None, :, :])
    elif right.ndim > 1:
        right = rearranged(right, lambda a: a.swapaxes(-1, -2))
    for value, weights in ((left, right), (right, left)):
        if isinstance(weights, np.ndarray):
            return weighted_sums(builder, value, positions_of(value), weights)
    return _sum_over(builder, _product(builder, left, right), [-1], 1.0)


def _gemm(call: Call) -> Value:
    left, right = (
        rearranged(call[index], np.transpose) if call.get(name) else call[index]
        for index, name in enumerate(("transA", "transB"))
    )
    product, alpha = _matrix_product(call.builder, left, right), call.get("alpha", 1)
    product, offset = product if alpha == 1 else scaled(product, alpha), call.optional(2)
    return product if offset is None else add(product, scaled(offset, call.get("beta", 1)))


def _divide(call: Call) -> Value:
    value, divisor = call[0], call.constant(1)
    if not divisor.all():
        raise ValueError("division by zero")
    if isinstance(value, np.ndarray) and divisor.dtype.kind in "iu":
        return np.asarray(np.trunc(value / divisor), divisor.dtype)
    return scaled(value, 1 / divisor)


def _power(call: Call) -> Value:
    base, exponent = call[0], call.constant(1)
    if isinstance(base, np.ndarray):
        return np.asarray(base**exponent, base.dtype)
    if (exponent != 2).any():
        raise Unsupported("only the exponent 2 is supported")
    return scaled(call.builder.activate(Activation.SQUARE, base), np.ones(exponent.shape))


def _reduce(call: Call, mean: bool) -> Value:
    value, axes = call[0], call.setting(1, "axes")
    if not axes and call.get("noop_with_empty_axes"):
        return value
    axes = axes or list(range(value.ndim))
    count = math.prod(value.shape[axis] for axis in axes)
    total = _sum_over(call.builder, value, axes, 1 / count if mean else 1.0)
    return (
        rearranged(total, lambda a: np.expand_dims(a, axes)) if call.get("keepdims", 1) else total
    )


def _batch_normalization(call: Call) -> Value:
    if call.get("training_mode"):
        raise Unsupported("training mode is not supported; export the model in evaluation mode")
    shape = (-1,) + (1,) * (call[0].ndim - 2)
    scale, offset, mean, variance = (call.constant(i).reshape(shape) for i in range(1, 5))
    factor = scale / np.sqrt(variance + call.get("epsilon", float(np.float32(1e-5))))
    return add(scaled(call[0], factor), offset - mean * factor)


RULES: dict[str, Rule] = {
    "Add": lambda call: add(call[0], call[1]),
    "BatchNormalization": _batch_normalization,
    "Div": _divide,
    "Gemm": _gemm,
    "MatMul": lambda call: _matrix_product(call.builder, call[0], call[1]),
    "Mul": lambda call: _product(call.builder, call[0], call[1]),
    "Neg": lambda call: scaled(call[0], -1),
    "Pow": _power,
    "ReduceMean": lambda call: _reduce(call, mean=True),
    "ReduceSum": lambda call: _reduce(call, mean=False),
    "Sub": lambda call: subtract(call[0], call[1]),
    "Sum": lambda call: reduce(add, call.values),
}
