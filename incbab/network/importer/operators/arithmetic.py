"""Sums, products and matrix products."""

import math
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.sparse import csr_array

from incbab.errors import Unsupported
from incbab.matrices import check_size, from_dense
from incbab.network.graph import Activation
from incbab.network.importer.builder import GraphBuilder
from incbab.network.importer.operators.call import Call, Rule
from incbab.network.importer.tensors import (
    Affine,
    Value,
    add,
    as_factors,
    computed,
    constant_product,
    is_constant,
    joined,
    nominal,
    positions_of,
    rearranged,
    reciprocal,
    scaled,
    subtract,
)
from incbab.network.linear import LinearMap


def _sums_matrix(positions: np.ndarray, weights: np.ndarray, width: int) -> csr_array:
    shape = np.broadcast_shapes(positions.shape, weights.shape)
    present = (positions >= 0) & (weights != 0)
    columns = np.broadcast_to(positions.astype(np.int32), shape)[present]
    data = np.broadcast_to(weights, shape)[present].astype(np.float64)
    pointers = np.concatenate([[0], np.cumsum(present.sum(-1))]).astype(np.int32)
    return csr_array((data, columns, pointers), (len(pointers) - 1, width))


def weighted_sums(
    builder: GraphBuilder, value: Value, positions: np.ndarray, weights: Value
) -> Value:
    """Sum `weights * value.flat[positions]` over the last axis; position -1 stands for zero."""
    shape = np.broadcast_shapes(positions.shape, weights.shape)
    check_size(math.prod(shape))
    matrix = LinearMap.exact(_sums_matrix(positions, nominal(weights), value.size))
    if isinstance(weights, Affine):
        factors = as_factors(weights)
        matrix = replace(matrix, roundings=factors.roundings)
        if (factors.bias_terms != np.abs(factors.bias)).any():
            terms = _sums_matrix(positions, factors.bias_terms.reshape(weights.shape), value.size)
            matrix = replace(matrix, weight_terms=terms)
    return builder.apply(matrix, value, shape[:-1])


def _sum_over(builder: GraphBuilder, value: Value, axes: list[int], weight: Value) -> Value:
    moved = np.moveaxis(positions_of(value), axes, range(-len(axes), 0))
    positions = moved.reshape((*moved.shape[: moved.ndim - len(axes)], -1))
    return weighted_sums(builder, value, positions, weight)


def _product(builder: GraphBuilder, left: Value, right: Value) -> Value:
    if is_constant(right):
        return scaled(left, right)
    if is_constant(left):
        return scaled(right, left)
    if left is right:
        return builder.activate(Activation.SQUARE, left)
    # ab = ((a + b)^2 - (a - b)^2) / 4 leaves only functions of one variable to relax.
    both = joined([add(left, right), subtract(left, right)], np.stack)
    squares = builder.activate(Activation.SQUARE, both)
    first, second = rearranged(squares, lambda a: a[0]), rearranged(squares, lambda a: a[1])
    return scaled(subtract(first, second), 0.25)


def _matrix_product(builder: GraphBuilder, left: Value, right: Value) -> Value:
    if is_constant(left) and is_constant(right):
        return constant_product(left, right)
    if left.shape[-1] != right.shape[-min(2, right.ndim)]:
        raise ValueError(f"cannot multiply the shapes {left.shape} and {right.shape}")
    if isinstance(right, np.ndarray) and right.ndim == 2 and left.size == len(right):
        matrix = LinearMap.exact(from_dense(right.T))
        return builder.apply(matrix, left, (*left.shape[:-1], right.shape[1]))
    # Line both up as (..., rows, columns, inner), without the axis that a vector lacks.
    if left.ndim > 1 and right.ndim > 1:
        left = rearranged(left, lambda a: a[..., :, None, :])
        right = rearranged(right, lambda a: a.swapaxes(-1, -2)[..., None, :, :])
    elif right.ndim > 1:
        right = rearranged(right, lambda a: a.swapaxes(-1, -2))
    for value, weights in ((left, right), (right, left)):
        if is_constant(weights):
            return weighted_sums(builder, value, positions_of(value), weights)
    return _sum_over(builder, _product(builder, left, right), [-1], np.ones(1))


def _gemm(call: Call) -> Value:
    left, right = (
        rearranged(call[index], np.transpose) if call.get(name) else call[index]
        for index, name in enumerate(("transA", "transB"))
    )
    product, alpha = _matrix_product(call.builder, left, right), call.get("alpha", 1)
    product, offset = product if alpha == 1 else scaled(product, alpha), call.optional(2)
    if offset is None:
        return product
    return add(product, offset if (beta := call.get("beta", 1)) == 1 else scaled(offset, beta))


def _divide(call: Call) -> Value:
    value, divisor = call[0], call.constant(1)
    if not divisor.all():
        raise ValueError("division by zero")
    if isinstance(value, np.ndarray) and divisor.dtype.kind in "iu":
        return np.asarray(np.trunc(value / divisor), divisor.dtype)
    return scaled(value, reciprocal(call.weights(1)))


def _power(call: Call) -> Value:
    base, exponent = call[0], call.weights(1)
    if isinstance(exponent, Affine):
        raise Unsupported("the exponent must be exact")
    if isinstance(base, np.ndarray) and base.dtype.kind in "iu":
        return np.asarray(base**exponent, base.dtype)
    if is_constant(base):
        return computed(lambda x: x**exponent, base)
    if (exponent != 2).any():
        raise Unsupported("only the exponent 2 is supported")
    return scaled(call.builder.activate(Activation.SQUARE, base), np.ones(exponent.shape))


def _reduce(call: Call, mean: bool) -> Value:
    value, axes = call[0], call.setting(1, "axes")
    if not axes and call.get("noop_with_empty_axes"):
        return value
    axes = axes or list(range(value.ndim))
    count = math.prod(value.shape[axis] for axis in axes)
    total = _sum_over(call.builder, value, axes, reciprocal(np.array([count if mean else 1])))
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
    factor = scaled(scale, computed(lambda x: 1 / np.sqrt(x), variance))
    return add(scaled(call[0], factor), subtract(offset, scaled(mean, factor)))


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
