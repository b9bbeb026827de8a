"""Recurrent layers, loops and branches, unrolled."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from incbab.base.errors import Unsupported
from incbab.network.importer.operators.activations import hard_sigmoid, tanh
from incbab.network.importer.operators.arithmetic import matrix_product
from incbab.network.importer.operators.call import Call, Rule
from incbab.network.importer.tensors import (
    Value,
    activate,
    add,
    joined,
    product,
    rearranged,
    subtract,
)

_MOST_TURNS = 10_000  # of a loop
_ACTIVATIONS: dict[str, Callable[[Value], Value]] = {
    "hardsigmoid": hard_sigmoid,
    "relu": partial(activate, "Relu"),
    "sigmoid": partial(activate, "Sigmoid"),
    "tanh": tanh,
}


def _part(value: Value, *index: int | slice) -> Value:
    return rearranged(value, lambda array: array[index])


class _Cell:
    """One direction's weights. Gates are numbered as ONNX stacks them."""

    def __init__(self, call: Call, direction: int, defaults: Sequence[str]) -> None:
        self._call = call
        self._direction = direction
        self._width = call[2].shape[2]
        names = (
            call.get("activations", [])[direction * len(defaults) :][: len(defaults)] or defaults
        )
        if unknown := [name for name in names if name.lower() not in _ACTIVATIONS]:
            raise Unsupported(f"the activation {unknown[0]} is not supported")
        self.functions = [_ACTIVATIONS[name.lower()] for name in names]

    def affine(self, value: Value, gate: int, recurrent: bool) -> Value:
        call = self._call
        width = self._width
        weights = self._call[1 + recurrent]
        own = _part(weights, self._direction, slice(gate * width, (gate + 1) * width))
        result = matrix_product(value, rearranged(own, np.transpose))
        if call.optional(3) is None:
            return result
        start = recurrent * weights.shape[1] + gate * width
        return add(result, _part(call[3], self._direction, slice(start, start + width)))

    def gate(self, x: Value, h: Value, gate: int) -> Value:
        return add(self.affine(x, gate, False), self.affine(h, gate, True))

    def rnn(self, x: Value, h: Value) -> list[Value]:
        return [self.functions[0](self.gate(x, h, 0))]

    def gru(self, x: Value, h: Value) -> list[Value]:
        update, reset = (self.functions[0](self.gate(x, h, gate)) for gate in (0, 1))
        if self._call.get("linear_before_reset"):
            remembered = product(reset, self.affine(h, 2, True))
        else:
            remembered = self.affine(product(reset, h), 2, True)
        fresh = self.functions[1](add(self.affine(x, 2, False), remembered))
        return [add(fresh, product(update, subtract(h, fresh)))]

    def lstm(self, x: Value, h: Value, c: Value) -> list[Value]:
        admit, emit, keep = (self.functions[0](self.gate(x, h, gate)) for gate in range(3))
        c = add(product(keep, c), product(admit, self.functions[1](self.gate(x, h, 3))))
        return [product(emit, self.functions[2](c)), c]


def _unrolled(call: Call, step: Callable[..., list[Value]], defaults: Sequence[str]) -> list[Value]:
    odd = {"activation_alpha", "activation_beta", "clip", "input_forget", "layout"}
    if odd := {name for name in odd if call.get(name)}:
        raise Unsupported(f"the attribute {min(odd)} is not supported")
    (length, batch, _) = call[0].shape
    (directions, _, width) = call[2].shape
    if call.optional(7) is not None or (
        call.optional(4) is not None and (call.constant(4) != length).any()
    ):
        raise Unsupported("peepholes and sequences of several lengths are not supported")
    sequences = []
    finals = []
    for direction in range(directions):
        cell = _Cell(call, direction, defaults)
        outputs = {}
        state = [
            np.zeros((batch, width))
            if call.optional(index) is None
            else _part(call[index], direction)
            for index in (5, 6)[: 1 + (step is _Cell.lstm)]
        ]
        for time in range(length)[:: -1 if direction or call.get("direction") == "reverse" else 1]:
            state = step(cell, _part(call[0], time), *state)
            outputs[time] = state[0]
        sequences.append(joined([outputs[time] for time in range(length)], np.stack))
        finals.append(state)
    ends = (joined(parts, np.stack) for parts in zip(*finals, strict=True))
    return [joined(sequences, lambda parts: np.stack(parts, 1)), *ends]


def _decided(condition: Value) -> bool:
    if not isinstance(condition, np.ndarray):
        raise Unsupported("its condition depends on the input")
    return bool(condition.all())


def _loop(call: Call) -> list[Value]:
    turns = np.inf if call.optional(0) is None else call.constant(0).item()
    going: Value = np.array(True) if call.optional(1) is None else call[1]
    state = [call[index] for index in range(2, len(call.operands))]
    scans = list[list[Value]]()
    while len(scans) < turns and _decided(going):
        if len(scans) == _MOST_TURNS:
            raise Unsupported(f"it runs more than {_MOST_TURNS:,} times")
        going, *results = call.run(call.get("body"), [np.array(len(scans)), going, *state])
        state, scans = results[: len(state)], [*scans, results[len(state) :]]
    return [*state, *(joined(parts, np.stack) for parts in zip(*scans, strict=True))]


RULES: dict[str, Rule] = {
    "GRU": lambda call: _unrolled(call, _Cell.gru, ("Sigmoid", "Tanh")),
    "If": lambda call: call.run(
        call.get("then_branch" if _decided(call[0]) else "else_branch"), []
    ),
    "LSTM": lambda call: _unrolled(call, _Cell.lstm, ("Sigmoid", "Tanh", "Tanh")),
    "Loop": _loop,
    "RNN": lambda call: _unrolled(call, _Cell.rnn, ("Tanh",)),
}
