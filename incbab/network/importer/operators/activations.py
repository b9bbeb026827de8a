"""Elementwise non-linear operators. The piecewise linear ones become ReLUs exactly."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from incbab.network.graph import Activation
from incbab.network.importer import ranges
from incbab.network.importer.builder import GraphBuilder
from incbab.network.importer.operators.call import Call, Rule
from incbab.network.importer.tensors import (
    Value,
    add,
    broadcast,
    is_constant,
    joined,
    nominal,
    scaled,
    subtract,
)

_FAR = 1024.0  # a floor this far below zero is seldom reached, and costs ten bits if it is added


def _within(value: Value, ends: np.ndarray) -> Value:
    """`value`, whose range the rewrite would otherwise hide."""
    return value if isinstance(value, np.ndarray) else replace(value, ends=ends)


def maximum(builder: GraphBuilder, left: Value, right: Value) -> Value:
    """max(a, b) = b + relu(a - b). A constant is b, unless it is so low that it would swamp a."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return np.asarray(np.maximum(left, right))
    if is_constant(left):
        left, right = right, left
    left, right = broadcast(left, right)
    ends = np.maximum(left.ends, right.ends)
    if is_constant(right) and (far := nominal(right) < -_FAR).any():
        absent = nominal(right) <= -np.finfo(float).max
        if absent.all():
            return left
        left, right = (
            joined([left, right], lambda both: np.where(far & ~absent, both[1], both[0])),
            joined([left, right], lambda both: np.where(far, both[0], both[1])),
        )
    return _within(add(right, builder.activate(Activation.RELU, subtract(left, right))), ends)


def _minimum(builder: GraphBuilder, left: Value, right: Value) -> Value:
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return np.asarray(np.minimum(left, right))
    return scaled(maximum(builder, scaled(left, -1), scaled(right, -1)), -1)


def _leaky(call: Call, slope: Value) -> Value:
    value, positive = call[0], call.builder.activate(Activation.RELU, call[0])
    result = add(scaled(value, slope), scaled(positive, subtract(np.array(1), slope)))
    ends, slopes = (part.ends for part in broadcast(value, slope))
    return _within(result, ranges.add(ends.clip(0), ranges.multiply(ends.clip(max=0), slopes)))


def _clip(call: Call) -> Value:
    value = call[0]
    for index, name, combine in ((1, "min", maximum), (2, "max", _minimum)):
        end = np.array(call.get(name)) if name in call.attributes else call.optional(index)
        value = value if end is None else combine(call.builder, value, end)
    return value


def _tanh(call: Call) -> Value:
    half = call.builder.activate(Activation.SIGMOID, scaled(call[0], 2))
    return add(scaled(half, 2), np.array(-1.0))


RULES: dict[str, Rule] = {
    "Abs": lambda call: _leaky(call, np.array(-1)),
    "Clip": _clip,
    "LeakyRelu": lambda call: _leaky(call, np.array(call.get("alpha", np.float32(0.01)), float)),
    "Max": lambda call: reduce(partial(maximum, call.builder), call.values),
    "Min": lambda call: reduce(partial(_minimum, call.builder), call.values),
    "PRelu": lambda call: _leaky(call, call.weights(1)),
    "Relu": lambda call: call.builder.activate(Activation.RELU, call[0]),
    "Sigmoid": lambda call: call.builder.activate(Activation.SIGMOID, call[0]),
    "Tanh": _tanh,
}
