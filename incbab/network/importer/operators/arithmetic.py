"""Sums, products and matrix products."""

from functools import reduce

import numpy as np

from incbab.base.errors import Unsupported
from incbab.network.importer import constants
from incbab.network.importer.constants import computed, reciprocal
from incbab.network.importer.operators.call import Call, Rule
from incbab.network.importer.tensors import (
    Symbol,
    Value,
    activate,
    add,
    convolve,
    joined,
    positions_of,
    product,
    rearranged,
    scaled,
    subtract,
    summed,
)


def _swapped(value: Value) -> Value:
    return rearranged(value, lambda array: array.swapaxes(-1, -2)) if value.ndim > 1 else value


def matrix_product(left: Value, right: Value) -> Value:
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
    result = scaled(matrix_product(left, right), call.get("alpha", 1))
    offset = call.optional(2)
    if offset is None:
        return result
    return add(result, offset if (beta := call.get("beta", 1)) == 1 else scaled(offset, beta))


def _integer_quotient(value: Value, divisor: Value) -> Value:
    """It is rounded towards zero."""
    if isinstance(value, np.ndarray) and isinstance(divisor, np.ndarray):
        return np.asarray((value - np.fmod(value, divisor)) // divisor)
    if isinstance(divisor, np.ndarray):
        sign = np.sign(divisor)
        inverse = reciprocal(np.abs(divisor.astype(float)))
    elif isinstance(divisor, Symbol) and divisor.ends.min() >= 1:
        sign = np.array(1)
        inverse = activate("Reciprocal", divisor)  # type: ignore[assignment]
    else:
        raise Unsupported("an integer divisor must be a constant, or at least 1 for any input")

    def downwards(part: Value) -> Value:
        """Of a part that is not negative. The half keeps a whole quotient off the jump."""
        quotient = product(add(activate("Relu", part), np.array(0.5)), inverse)
        return scaled(activate("Ceil", scaled(quotient, -1)), -1)

    return scaled(subtract(downwards(value), downwards(scaled(value, -1))), sign)


def _divide(call: Call) -> Value:
    value = call[0]
    divisor = call[1]
    if not isinstance(divisor, Symbol) and not constants.nominal(divisor).all():
        raise ValueError("division by zero")
    if call.is_integer(0):
        return _integer_quotient(value, divisor)
    if isinstance(divisor, Symbol):
        return product(value, activate("Reciprocal", divisor))
    if isinstance(value, np.ndarray) and isinstance(divisor, np.ndarray):
        quotient = np.asarray(value.astype(float) / divisor)
        if isinstance(back := scaled(quotient, divisor), np.ndarray) and (back == value).all():
            return quotient  # exactly, as sizes are divided
    return scaled(value, reciprocal(divisor))


def _raised(base: Value, exponent: float) -> Value:
    if exponent in (-0.5, 2, 3):
        return activate({-0.5: "InverseSqrt", 2: "Square", 3: "Cube"}[exponent], base)
    if exponent in (0, 1):
        return base if exponent else np.ones(base.shape)
    if exponent < 0:
        return activate("Reciprocal", _raised(base, -exponent))
    if exponent % 1 == 0.5 and exponent < 64:
        return product(activate("Sqrt", base), _raised(base, exponent - 0.5))
    if exponent % 1 or exponent >= 64:
        return activate("Exp", scaled(activate("Log", base), exponent))
    even = activate("Square", _raised(base, exponent // 2))
    return product(even, base) if exponent % 2 else even


def _power(call: Call) -> Value:
    base = call[0]
    exponent = call[1]
    if (
        call.is_integer(0)
        and isinstance(base, Symbol)
        and not np.isin(call.constant(1), (1, 2)).all()
    ):
        raise Unsupported("of integers, only a square is supported")
    if not isinstance(exponent, np.ndarray):
        return activate("Exp", product(exponent, activate("Log", base)))
    if constants.is_integer(base):
        return np.asarray(call.constant(0) ** exponent, call.constant(0).dtype)
    if not isinstance(base, Symbol):
        return computed(lambda x: x**exponent, base)
    places, exponents = np.broadcast_arrays(positions_of(base), exponent)
    order = np.argsort(exponents, None, "stable")
    parts = []
    for one in np.unique(exponents).tolist():
        own = places[exponents == one]
        parts.append(_raised(rearranged(base, lambda a, own=own: a.ravel()[own]), one))  # type: ignore[misc]
    return joined(parts, lambda a: np.concatenate(a)[np.argsort(order)].reshape(places.shape))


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
    "Mean": lambda call: scaled(reduce(add, call.values), reciprocal(np.array(len(call.values)))),
    "Gemm": _gemm,
    "MatMul": lambda call: matrix_product(call[0], call[1]),
    "Mul": lambda call: product(call[0], call[1]),
    "Neg": lambda call: scaled(call[0], -1),
    "Pow": _power,
    "Scaler": lambda call: scaled(
        subtract(call[0], np.array(call.get("offset", 0))), np.array(call.get("scale", 1))
    ),
    "Sub": lambda call: subtract(call[0], call[1]),
    "Sum": lambda call: reduce(add, call.values),
}
