"""The tensors of a symbolic run, and the steps that every operator is built from.

A step on constants is computed. A step on anything that depends on the input adds a node.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from incbab.base.matrices import check_size
from incbab.network import nodes
from incbab.network.importer import constants, ranges
from incbab.network.importer.constants import Constant, Rounded
from incbab.network.nodes import UNIT, Axis, Node
from incbab_kernels import FUNCTIONS, Kind, kind_of


@dataclass(frozen=True)
class Symbol:
    """A tensor whose row-major elements are the results of `node`."""

    node: Node
    shape: tuple[int, ...]
    ends: np.ndarray  # (2, size or 1): see `ranges`
    whole: bool = False  # every element is an integer

    @classmethod
    def of(cls, node: Node, ends: np.ndarray, *parts: "Value") -> "Symbol":
        """It is whole if it is made of `parts` that are."""
        check_size(node.size)
        ends = ends[:, :1] if (ends == ends[:, :1]).all() else ends
        return cls(node, node.shape, ends, bool(parts) and all(map(is_whole, parts)))

    @property
    def size(self) -> int:
        return self.node.size

    @property
    def ndim(self) -> int:
        return len(self.shape)


Value = Symbol | Constant


def is_whole(value: Value) -> bool:
    return value.whole if isinstance(value, Symbol) else constants.is_whole(value)


def positions_of(value: Value) -> np.ndarray:
    return np.arange(value.size, dtype=np.int32).reshape(value.shape)


def ends_in(value: Value, shape: tuple[int, ...]) -> np.ndarray:
    """Once it is broadcast to `shape`: (2, size or 1)."""
    if not isinstance(value, Symbol):
        return constants.ends_in(value, shape)
    if value.ends.shape[1] == 1:
        return value.ends
    return value.ends[:, np.broadcast_to(positions_of(value), shape).ravel()]


def rearranged(value: Value, move: Callable[[np.ndarray], np.ndarray]) -> Value:
    """Apply a numpy function that only moves or repeats elements."""
    if isinstance(value, np.ndarray):
        return np.asarray(move(value))
    return joined([value], lambda arrays: move(arrays[0]))


def joined(values: Sequence[Value], move: Callable[[list[np.ndarray]], np.ndarray]) -> Value:
    """`rearranged`, for a function of several tensors."""
    exact = [value for value in values if isinstance(value, np.ndarray)]
    if len(exact) == len(values):
        return move([v.astype(np.float64) if v.dtype.kind == "f" else v for v in exact])
    starts = np.cumsum([0, *(value.size for value in values)]).tolist()
    check_size(starts[-1])
    index = np.asarray(move([positions_of(v) + at for v, at in zip(values, starts, strict=False)]))
    check_size(index.size)
    if not index.size:
        return np.zeros(index.shape)
    symbols = [value for value in values if isinstance(value, Symbol)]
    if len(symbols) == len(values):
        return _gathered(symbols, index, values, index)
    fixed = [np.zeros(v.size) if isinstance(v, Symbol) else v for v in values]
    both = (np.concatenate([constants.parts(v)[i].ravel() for v in fixed]) for i in (0, 1))
    offset = constants.settled(*(part[index] for part in both))
    varies = np.repeat([isinstance(v, Symbol) for v in values], np.diff(starts))
    if not varies[index].any():
        return offset
    among_symbols = np.where(varies, varies.cumsum() - 1, varies.sum())[index]
    result = _gathered(symbols, among_symbols, values, index)
    return within(add(result, offset), result.ends) if isinstance(result, Symbol) else result


def _gathered(
    symbols: list[Symbol], index: np.ndarray, values: Sequence[Value], among_values: np.ndarray
) -> Value:
    first = symbols[0]
    flat = index.ravel().astype(np.int32)
    if len(values) == 1 and np.array_equal(flat, np.arange(first.size, dtype=np.int32)):
        return replace(first, shape=index.shape)
    ends = [ends_in(value, value.shape) for value in values]
    if all(np.array_equal(own, ends[0][:, :1]) for own in ends):
        taken = ends[0]
    else:
        spread = [np.broadcast_to(e, (2, v.size)) for e, v in zip(ends, values, strict=True)]
        taken = np.hstack(spread)[:, among_values.ravel()]
    if (taken[0] == taken[1]).all():  # these elements do not depend on the input
        return np.broadcast_to(taken[0], index.size).reshape(index.shape).copy()
    return Symbol.of(
        nodes.Gather(tuple(s.node for s in symbols), index.shape, flat), taken, *values
    )


def within(value: Value, ends: np.ndarray) -> Value:
    """`value`, with a range that the way it was computed would hide."""
    return replace(value, ends=ends) if isinstance(value, Symbol) else value


def _broadcast(value: Symbol, other: Value) -> Value:
    shape = np.broadcast_shapes(value.shape, other.shape)
    check_size(math.prod(shape))
    if math.prod(shape) == value.size:
        return replace(value, shape=shape)
    return rearranged(value, lambda array: np.broadcast_to(array, shape))


def add(left: Value, right: Value) -> Value:
    if not isinstance(left, Symbol):
        if isinstance(right, Symbol):
            return add(right, left)
        return constants.combined(np.add, ranges.add, left, right)
    one = _broadcast(left, right)
    if not isinstance(one, Symbol):  # its range is one point
        return add(one, right)
    if isinstance(right, np.ndarray) and not right.any():
        return one
    ends = one.ends
    if not ranges.is_unbounded(ends):
        ends = ranges.add(ends, ends_in(right, one.shape))
    if not isinstance(right, Symbol):
        return Symbol.of(
            nodes.Shift((one.node,), one.shape, constants.as_weights(right)), ends, one, right
        )
    other = _broadcast(right, one)
    if not isinstance(other, Symbol):
        return add(one, other)
    return Symbol.of(nodes.Sum((one.node, other.node), one.shape), ends, one, other)


def scaled(value: Value, constant: Constant | float) -> Value:
    factor = constant if isinstance(constant, Rounded) else np.asarray(constant)
    if not isinstance(value, Symbol):
        return constants.combined(np.multiply, ranges.multiply, value, factor)
    one = _broadcast(value, factor)
    if not isinstance(one, Symbol):  # its range is one point
        return scaled(one, factor)
    if isinstance(factor, np.ndarray) and (factor == 1).all():
        return one
    ends = one.ends
    if not ranges.is_unbounded(ends):
        ends = ranges.multiply(ends, constants.ends_in(factor, one.shape))
    return Symbol.of(
        nodes.Scale((one.node,), one.shape, constants.as_weights(factor)), ends, one, factor
    )


def subtract(left: Value, right: Value) -> Value:
    return add(left, scaled(right, -1))


def activate(name: str, value: Value) -> Value:
    """Apply a function of the table."""
    kind = kind_of(name)
    function = FUNCTIONS[kind]
    if isinstance(value, Symbol):
        floor = float(value.ends.min()) if function.partial else -math.inf
        result = Symbol.of(
            nodes.Activate((value.node,), value.shape, kind, floor), ranges.image(kind, value.ends)
        )
        keeps_whole = kind in (Kind.RELU, Kind.SQUARE) and value.whole
        return replace(result, whole=function.stairs or keeps_whole)
    if isinstance(value, np.ndarray) and (kind == Kind.RELU or function.stairs):
        return np.asarray(function.value(value), value.dtype)
    return constants.computed(function.value, value)


def product(left: Value, right: Value) -> Value:
    if not isinstance(right, Symbol):
        return scaled(left, right)
    if not isinstance(left, Symbol):
        return scaled(right, left)
    if left.node is right.node and left.shape == right.shape:
        return activate("Square", left)
    shape = np.broadcast_shapes(left.shape, right.shape)
    check_size(2 * math.prod(shape))
    pairs = joined(
        [left, right], lambda both: np.stack(np.broadcast_arrays(*both), -1).reshape(-1, 2)
    )
    if isinstance(pairs, np.ndarray):  # their ranges are single points
        return scaled(pairs[:, 0].reshape(shape), pairs[:, 1].reshape(shape))
    result = summed(activate("Product", pairs))
    assert isinstance(result, Symbol)
    ends = ranges.multiply(ends_in(left, shape), ends_in(right, shape))
    return Symbol(result.node, shape, ends, left.whole and right.whole)


def convolve(
    value: Value,
    weights: Constant,
    shape: tuple[int, ...],
    axes: Sequence[Axis] = (),
    groups: int = 1,
    transposed: bool = False,
) -> Value:
    """See `nodes.Convolution`. `shape` is the result's."""
    if not (value.size and math.prod(shape)):
        return np.zeros(shape)
    check_size(math.prod(max(axis.places, axis.windows) * axis.kernel for axis in axes))
    source = value.node if isinstance(value, Symbol) else Node((), value.shape)
    settings = (constants.as_weights(weights), tuple(axes), groups, transposed)
    node = nodes.Convolution((source,), shape, *settings)
    if isinstance(value, Symbol):
        return Symbol.of(node, ranges.through(node, value.ends), value, weights)
    result = node.apply([constants.parts(value)[0].reshape(1, -1)]).reshape(shape)
    terms = node.apply([constants.terms_of(value).reshape(1, -1)], absolute=True).reshape(shape)
    underflow = constants.underflow_of(value, weights)
    return constants.settled(result, (node.roundings + 1) * UNIT * terms + underflow)


def summed(value: Value) -> Value:
    """Over the last axis."""
    if constants.is_integer(value):
        return np.asarray(np.asarray(value).sum(-1))
    return convolve(value, np.ones((1, value.shape[-1])), value.shape[:-1])
