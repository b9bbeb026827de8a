"""Elementwise non-linear operators. The piecewise linear ones become ReLUs exactly."""

from functools import reduce

import numpy as np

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
    scaled,
    subtract,
    within,
)
from incbab.network.nodes import Activation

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
    return within(add(right, activate(Activation.RELU, subtract(left, right))), ends)


def _minimum(left: Value, right: Value) -> Value:
    return scaled(maximum(scaled(left, -1), scaled(right, -1)), -1)


def _leaky(value: Value, slope: Constant) -> Value:
    rest = subtract(np.array(1), slope)
    assert not isinstance(rest, Symbol)
    result = add(scaled(value, slope), scaled(activate(Activation.RELU, value), rest))
    ends, slopes = ends_in(value, result.shape), ends_in(slope, result.shape)
    return within(result, ranges.add(ends.clip(0), ranges.multiply(ends.clip(max=0), slopes)))


def _clip(call: Call) -> Value:
    value = call[0]
    for index, name, combine in ((1, "min", maximum), (2, "max", _minimum)):
        end = np.array(call.get(name)) if name in call.attributes else call.optional(index)
        value = value if end is None else combine(value, end)
    return value


def _tanh(call: Call) -> Value:
    return add(scaled(activate(Activation.SIGMOID, scaled(call[0], 2)), 2), np.array(-1.0))


RULES: dict[str, Rule] = {
    "Abs": lambda call: _leaky(call[0], np.array(-1)),
    "Clip": _clip,
    "LeakyRelu": lambda call: _leaky(call[0], np.array(call.get("alpha", np.float32(0.01)), float)),
    "Max": lambda call: reduce(maximum, call.values),
    "Min": lambda call: reduce(_minimum, call.values),
    "PRelu": lambda call: _leaky(call[0], call.weights(1)),
    "Relu": lambda call: activate(Activation.RELU, call[0]),
    "Sigmoid": lambda call: activate(Activation.SIGMOID, call[0]),
    "Tanh": _tanh,
}
