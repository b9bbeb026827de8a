"""Run a model symbolically: every tensor is a constant, or affine in the variables so far."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from incbab.errors import InputError
from incbab.matrices import multiply, product_size, widened
from incbab.network.graph import Activation, Graph, Layer

MAX_ENTRIES = 1 << 28  # of one tensor or one layer's weights


class Unsupported(InputError):
    """The model is valid, but uses something that the graph cannot express."""


def check_size(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise InputError(f"a layer has {entries:,} entries, above the limit of {MAX_ENTRIES:,}")


@dataclass(frozen=True)
class Affine:
    """A tensor whose row-major elements are `weight @ variables + bias`."""

    shape: tuple[int, ...]
    weight: csr_array  # (size, variables); later variables are zero
    bias: np.ndarray  # (size,)

    @property
    def size(self) -> int:
        return len(self.bias)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def take(self, positions: np.ndarray) -> "Affine":
        """The tensor of the elements at these flat positions."""
        flat = np.asarray(positions).ravel()
        if np.array_equal(flat, np.arange(self.size)):
            return Affine(np.shape(positions), self.weight, self.bias)
        check_size(int(np.diff(self.weight.indptr)[flat].sum()))
        return Affine(np.shape(positions), self.weight[flat], self.bias[flat])


Value = Affine | np.ndarray


def positions_of(value: Value) -> np.ndarray:
    return np.arange(value.size).reshape(value.shape)


def as_affine(value: Value) -> Affine:
    if isinstance(value, Affine):
        return value
    return Affine(value.shape, csr_array((value.size, 1)), value.astype(np.float64).ravel())


def rearranged(value: Value, move: Callable[[np.ndarray], np.ndarray]) -> Value:
    """Apply a numpy function that only moves or repeats elements."""
    return (
        value.take(move(positions_of(value)))
        if isinstance(value, Affine)
        else np.asarray(move(value))
    )


def joined(values: Sequence[Value], move: Callable[[list[np.ndarray]], np.ndarray]) -> Value:
    """`rearranged`, for a function of several tensors."""
    constants = [value for value in values if isinstance(value, np.ndarray)]
    if len(constants) == len(values):
        return move(constants)
    parts = [as_affine(value) for value in values]
    width = max(part.weight.shape[1] for part in parts)
    weight = vstack([widened(part.weight, width) for part in parts], format="csr")
    whole = Affine((weight.shape[0],), weight, np.concatenate([part.bias for part in parts]))
    starts = np.cumsum([0] + [part.size for part in parts])
    return whole.take(move([positions_of(part) + starts[i] for i, part in enumerate(parts)]))


def _broadcast(value: Value, shape: tuple[int, ...]) -> Affine:
    check_size(math.prod(shape))
    return as_affine(rearranged(value, lambda array: np.broadcast_to(array, shape)))


def add(left: Value, right: Value) -> Value:
    shape = np.broadcast_shapes(left.shape, right.shape)
    if isinstance(left, np.ndarray):
        return np.asarray(left + right) if isinstance(right, np.ndarray) else add(right, left)
    left = _broadcast(left, shape)
    if isinstance(right, np.ndarray):
        return Affine(shape, left.weight, left.bias + np.broadcast_to(right, shape).ravel())
    right = _broadcast(right, shape)
    width = max(left.weight.shape[1], right.weight.shape[1])
    weight = widened(left.weight, width) + widened(right.weight, width)
    return Affine(shape, weight, left.bias + right.bias)


def scaled(value: Value, factor: np.ndarray | float) -> Value:
    if isinstance(value, np.ndarray):
        return np.asarray(value * factor)
    shape = np.broadcast_shapes(value.shape, np.shape(factor))
    value, factors = _broadcast(value, shape), np.broadcast_to(factor, shape).ravel()
    weight = value.weight.copy()
    weight.data *= np.repeat(factors, np.diff(weight.indptr))
    weight.eliminate_zeros()
    return Affine(shape, weight, value.bias * factors)


def subtract(left: Value, right: Value) -> Value:
    return add(left, scaled(right, -1))


def _locality_order(weight: csr_array) -> np.ndarray:
    """Rows that read the same variables become neighbours, which the kernels exploit."""
    if not weight.nnz:
        return np.arange(weight.shape[0])
    starts = np.minimum(weight.indptr[:-1], weight.nnz - 1)
    ends = (
        np.maximum.reduceat(weight.indices, starts),
        np.minimum.reduceat(weight.indices, starts),
    )
    return np.lexsort(ends)


class GraphBuilder:
    """Collects a layer each time a tensor passes through an activation."""

    def __init__(self, input_shape: tuple[int, ...]) -> None:
        self._inputs = self._variables = math.prod(input_shape)
        check_size(self._inputs)
        self._layers: list[Layer] = []
        self.input = Affine(
            input_shape, eye_array(self._inputs, format="csr"), np.zeros(self._inputs)
        )

    def activate(self, activation: Activation, value: Value) -> Value:
        if isinstance(value, np.ndarray):
            return np.asarray(activation(value))
        return self._add_layer(activation, value) if value.size else value

    def _add_layer(self, activation: Activation, value: Affine) -> Affine:
        order = _locality_order(value.weight)
        z = value.take(order)
        self._layers.append(Layer(activation, widened(z.weight, self._variables), z.bias))
        columns = (self._variables + np.argsort(order)).astype(np.int32)
        self._variables += value.size
        parts = (np.ones(value.size), columns, np.arange(value.size + 1, dtype=np.int32))
        return Affine(
            value.shape, csr_array(parts, (value.size, self._variables)), np.zeros(value.size)
        )

    def apply(self, matrix: csr_array, value: Value, shape: tuple[int, ...]) -> Value:
        """`matrix @ value`, flattened. Maps are merged unless that makes them much larger."""
        if isinstance(value, np.ndarray):
            return np.asarray(matrix @ value.ravel()).reshape(shape)
        if product_size(matrix, value.weight) > 2 * (matrix.nnz + value.weight.nnz) + 4096:
            value = self._add_layer(Activation.LINEAR, value)
        return Affine(shape, multiply(matrix, value.weight), matrix @ value.bias)

    def finish(self, value: Value, final: str | None = None) -> Graph:
        output = as_affine(value)
        last = Layer(Activation.LINEAR, widened(output.weight, self._variables), output.bias)
        for _, weight, bias in (*self._layers, last):
            if not (np.isfinite(weight.data).all() and np.isfinite(bias).all()):
                raise InputError("the weights hold NaN or infinity")
        return Graph(self._inputs, tuple(self._layers), last, final)
