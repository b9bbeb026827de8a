"""Elementwise non-linear operators. The piecewise linear ones become ReLUs exactly."""

from functools import reduce

import numpy as np
from onnx import defs

from incbab.base.errors import Unsupported
from incbab.network.importer import constants, ranges
from incbab.network.importer.constants import Constant
from incbab.network.importer.operators.call import Call, Rule
from incbab.network.importer.tensors import (
    Symbol,
    Value,
    activate,
    add,
    ends_in,
    joined,
    product,
    scaled,
    subtract,
    within,
)
from incbab_kernels import FUNCTIONS

_FAR = 1024.0  # a floor this far below zero is seldom reached, and costs ten bits if it is added


def maximum(left: Value, right: Value) -> Value:
    """max(a, b) = b + relu(a - b). A constant is b, unless it is so low that it would swamp a."""
    if not isinstance(left, Symbol):
        if isinstance(right, Symbol):
            return maximum(right, left)
        if constants.is_integer(left) and constants.is_integer(right):
            return np.asarray(np.maximum(constants.nominal(left), constants.nominal(right)))
        return constants.combined(np.maximum, np.maximum, left, right)
    shape = np.broadcast_shapes(left.shape, right.shape)
    ends = np.maximum(ends_in(left, shape), ends_in(right, shape))
    if not isinstance(right, Symbol) and (far := constants.nominal(right) < -_FAR).any():
        absent = constants.nominal(right).astype(float) <= -np.finfo(float).max
        if absent.all():
            return add(left, np.zeros(right.shape))
        left, right = (
            joined([left, right], lambda both: np.where(far & ~absent, both[1], both[0])),
            joined([left, right], lambda both: np.where(far, both[0], both[1])),
        )
    return within(add(right, activate("Relu", subtract(left, right))), ends)


def minimum(left: Value, right: Value) -> Value:
    return scaled(maximum(scaled(left, -1), scaled(right, -1)), -1)


def _leaky(value: Value, slope: Constant) -> Value:
    rest = subtract(np.array(1), slope)
    assert not isinstance(rest, Symbol)
    result = add(scaled(value, slope), scaled(activate("Relu", value), rest))
    ends = ends_in(value, result.shape)
    slopes = ends_in(slope, result.shape)
    return within(result, ranges.add(ends.clip(0), ranges.multiply(ends.clip(max=0), slopes)))


def _clip(call: Call) -> Value:
    value = call[0]
    for index, name, combine in ((1, "min", maximum), (2, "max", minimum)):
        end = np.array(call.get(name)) if name in call.attributes else call.optional(index)
        value = value if end is None else combine(value, end)
    return value


def tanh(value: Value) -> Value:
    return add(scaled(activate("Sigmoid", scaled(value, 2)), 2), np.array(-1.0))


def hard_sigmoid(value: Value, alpha: float = 0.2, beta: float = 0.5) -> Value:
    line = add(scaled(value, np.float32(alpha).item()), np.array(np.float32(beta)))
    return minimum(activate("Relu", line), np.array(1.0))


def _elu(value: Value, alpha: float) -> Value:
    if alpha == 1:
        return activate("Elu", value)
    rest = product(activate("Relu", value), subtract(np.array(1.0), np.array(alpha)))
    return add(scaled(activate("Elu", value), alpha), rest)


def _selu(call: Call) -> Value:
    alpha = call.get("alpha", 1.67326319217681884765625)
    gamma = call.get("gamma", 1.05070102214813232421875)
    return scaled(_elu(call[0], alpha), gamma)


def _celu(call: Call) -> Value:
    alpha = np.array(call.get("alpha", 1.0))
    if alpha <= 0:
        raise Unsupported("alpha must be positive")
    return scaled(activate("Elu", scaled(call[0], constants.reciprocal(alpha))), alpha)


def _gelu(call: Call) -> Value:
    if call.get("approximate", "none") == "none":
        return activate("Gelu", call[0])
    # x (1 + tanh(u)) / 2 is x sigmoid(2 u).
    factor = constants.computed(lambda pi: np.sqrt(8 / pi), np.array(np.pi))
    inner = add(call[0], scaled(activate("Cube", call[0]), 0.044715))
    return product(call[0], activate("Sigmoid", scaled(inner, factor)))


def _is_plain_operator(name: str) -> bool:
    return defs.has(name) and not defs.get_schema(name).attributes


def _from_the_table(name: str) -> Rule:
    return lambda call: activate(name, call[0])


RULES: dict[str, Rule] = {
    **{f.name: _from_the_table(f.name) for f in FUNCTIONS if _is_plain_operator(f.name)},
    "Celu": _celu,
    "Elu": lambda call: _elu(call[0], call.get("alpha", 1.0)),
    "Gelu": _gelu,
    "HardSigmoid": lambda call: hard_sigmoid(call[0], **call.attributes),
    "Selu": _selu,
    "Abs": lambda call: _leaky(call[0], np.array(-1)),
    "Clip": _clip,
    "LeakyRelu": lambda call: _leaky(call[0], np.array(call.get("alpha", np.float32(0.01)), float)),
    "Max": lambda call: reduce(maximum, call.values),
    "Min": lambda call: reduce(minimum, call.values),
    "PRelu": lambda call: _leaky(call[0], call.weights(1)),
    "Tanh": lambda call: tanh(call[0]),
}
