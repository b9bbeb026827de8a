"""Collects the graph's layers while a model runs symbolically."""

import math

import numpy as np
from scipy.sparse import csr_array, eye_array

from incbab.errors import InputError
from incbab.matrices import check_size, product_size
from incbab.network.graph import Activation, Graph, Layer
from incbab.network.importer import ranges
from incbab.network.importer.tensors import Affine, Value, as_affine, computed, is_constant, settled
from incbab.network.linear import LinearMap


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
    """Adds a layer each time a tensor passes through an activation."""

    def __init__(self, input_shape: tuple[int, ...]) -> None:
        self._inputs = self._variables = size = math.prod(input_shape)
        check_size(size)
        self.layers: list[Layer] = []
        identity = LinearMap.exact(eye_array(size, format="csr"))
        self.input = Affine(input_shape, identity, ranges.unbounded(size))

    def activate(self, activation: Activation, value: Value) -> Value:
        if not value.size:
            return value
        if isinstance(value, np.ndarray) and activation is Activation.RELU:
            return np.asarray(activation(value))
        if is_constant(value):
            return computed(activation, value)
        return self._add_layer(activation, as_affine(value))

    def _add_layer(self, activation: Activation, value: Affine) -> Affine:
        order = _locality_order(value.linear.weight)
        self.layers.append(Layer(activation, value.take(order).linear.widened(self._variables)))
        columns = (self._variables + np.argsort(order)).astype(np.int32)
        self._variables += value.size
        parts = (np.ones(value.size), columns, np.arange(value.size + 1, dtype=np.int32))
        selection = LinearMap.exact(csr_array(parts, (value.size, self._variables)))
        return Affine(value.shape, selection, ranges.image(activation, value.ends))

    def apply(self, matrix: LinearMap, value: Value, shape: tuple[int, ...]) -> Value:
        """`matrix` on `value`, flattened. Maps are merged unless that makes them much larger."""
        value = as_affine(value)
        outer, inner = matrix.weight, value.linear.weight
        if product_size(outer, inner) > 2 * (outer.nnz + inner.nnz) + 4096:
            value = self._add_layer(Activation.LINEAR, value)
        if matrix.weight_terms is None and not matrix.roundings:
            ends = ranges.through(outer, value.ends)
        elif matrix.weight_terms is None and (value.ends[0] >= 0).all():
            # Rounded weights keep their signs, and so does a sum of like signs.
            ends = ranges.through(outer, np.maximum(ranges.unbounded(value.size), 0))
        else:
            ends = ranges.unbounded(outer.shape[0])
        return settled(Affine(shape, matrix.after(value.linear), ends))

    def finish(self, value: Value, final: str | None = None) -> Graph:
        output = as_affine(value)
        last = output.linear.widened(self._variables)
        for linear in (*(layer.linear for layer in self.layers), last):
            parts = (linear.weight.data, linear.bias, linear.bias_terms)
            if not all(np.isfinite(part).all() for part in parts):
                raise InputError("the weights hold NaN or infinity")
        return Graph(self._inputs, tuple(self.layers), last, output.ends, final)
