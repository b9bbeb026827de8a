"""Elementwise non-linear operators. The piecewise linear ones become ReLUs exactly."""

from functools import partial, reduce

import numpy as np

from incbab.network.builder import GraphBuilder, Value, add, scaled, subtract
from incbab.network.graph import Activation
from incbab.network.operators.call import Call, Rule


def maximum(builder: GraphBuilder, left: Value, right: Value) -> Value:
    """max(a, b) = b + relu(a - b), with a constant as b if there is one."""
    if isinstance(left, np.ndarray):
        if isinstance(right, np.ndarray):
            return np.asarray(np.maximum(left, right))
        left, right = right, left
    return add(right, builder.activate(Activation.RELU, subtract(left, right)))


def _minimum(builder: GraphBuilder, left: Value, right: Value) -> Value:
    return scaled(maximum(builder, scaled(left, -1), scaled(right, -1)), -1)


def _leaky(call: Call, slope: np.ndarray | float) -> Value:
    positive = call.builder.activate(Activation.RELU, call[0])
    return add(scaled(call[0], slope), scaled(positive, 1 - slope))


def _clip(call: Call) -> Value:
    value = call[0]
    for index, name, combine, sign in ((1, "min", maximum, -1), (2, "max", _minimum, 1)):
        end = call.optional(index)
        end = np.array(call.get(name, sign * np.inf)) if end is None else end
        # Exporters write the largest float32 for "no limit"; adding it would swamp the value.
        if not isinstance(end, np.ndarray) or (sign * end < 3e38).any():
            value = combine(call.builder, value, end)
    return value


def _tanh(call: Call) -> Value:
    half = call.builder.activate(Activation.SIGMOID, scaled(call[0], 2))
    return add(scaled(half, 2), np.array(-1.0))


RULES: dict[str, Rule] = {
    "Abs": lambda call: _leaky(call, -1),
    "Clip": _clip,
    "LeakyRelu": lambda call: _leaky(call, call.get("alpha", float(np.float32(0.01)))),
    "Max": lambda call: reduce(partial(maximum, call.builder), call.values),
    "Min": lambda call: reduce(partial(_minimum, call.builder), call.values),
    "PRelu": lambda call: _leaky(call, call.constant(1)),
    "Relu": lambda call: call.builder.activate(Activation.RELU, call[0]),
    "Sigmoid": lambda call: call.builder.activate(Activation.SIGMOID, call[0]),
    "Tanh": _tanh,
}
