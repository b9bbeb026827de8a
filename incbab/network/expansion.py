"""A small graph multiplied out: layers of neurons, each reading all before it by sparse rows.

Variables are numbered once: the flattened inputs, then every layer's neurons. This costs about
100 bytes a multiply-add, so a large graph is only ever expanded within a box: see `bounds.large`.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from incbab.base.matrices import from_dense, product_size
from incbab.base.names import NAMELESS, Names
from incbab.network import nodes
from incbab.network.graph import Graph, evaluate
from incbab.network.linear import LinearMap
from incbab.network.nodes import Convolution, Node
from incbab_kernels import Kind

# Entries of an expansion. Below this, the fused kernels win by more than expanding costs.
SMALL = 4_000_000


class Layer(NamedTuple):
    kind: int
    linear: LinearMap  # (width, the variables before this layer)
    floor: float = -np.inf  # of z, for any input
    twins: np.ndarray | None = None  # (width,) for each neuron, the first with the very same z
    node: Node | None = None  # the activation, unless the layer only parts two linear steps
    elements: np.ndarray | None = None  # (width,) which of its elements each neuron is


class Expansion(NamedTuple):
    inputs: int
    hidden: tuple[Layer, ...]
    output: LinearMap
    graph: Graph | None = None  # that it computes

    @property
    def maps(self) -> list[tuple[int, LinearMap]]:
        """Each layer's kind and map, the output's last."""
        return [*(layer[:2] for layer in self.hidden), (Kind.LINEAR, self.output)]


def names_of(expansion: Expansion) -> Names:
    """Of its hidden neurons."""
    names = [np.zeros(0, int)]
    for layer in expansion.hidden:
        if expansion.graph and layer.node and layer.elements is not None:
            names.append(expansion.graph.first_names[layer.node] + layer.elements)
        else:
            names.append(np.full(len(layer.linear.bias), NAMELESS))
    return Names(np.concatenate(names))


def is_small(graph: Graph, factor: int = 1) -> bool:
    return sum(map(_entries, graph.nodes)) <= factor * SMALL


def _entries(node: Node) -> float:
    if not isinstance(node, Convolution):
        return node.size
    weights = node.weights.value
    return node.work * np.count_nonzero(weights) / max(weights.size, 1)


def locality_order(weight: csr_array) -> np.ndarray:
    """Rows that read the same variables become neighbours, which the kernels exploit."""
    if not weight.nnz:
        return np.arange(weight.shape[0])
    starts = np.minimum(weight.indptr[:-1], weight.nnz - 1)
    ends = (
        np.maximum.reduceat(weight.indices, starts),
        np.minimum.reduceat(weight.indices, starts),
    )
    return np.lexsort(ends)


def _constants(node: nodes.Weighted) -> LinearMap:
    value, terms = (np.broadcast_to(node.spread(a), node.size).astype(float) for a in (False, True))
    return LinearMap(csr_array((node.size, 1)), value, terms, None, node.weights.roundings)


def matrix_of(node: Convolution, absolute: bool = False) -> csr_array:
    filters = node.filters(absolute)
    width = node.sources[0].size
    groups, written, read, _ = filters.shape
    if node.size == written and not node.axes:
        return from_dense(filters[0, :, :, 0])
    # Both become (batch, group, channel written, position, channel read, tap).
    planes = np.arange(0, width, node.read_positions, dtype=np.int32)
    columns = planes.reshape(-1, groups, 1, 1, read, 1) + node.taps[:, None]
    data = filters[None, :, :, None]
    shape = np.broadcast_shapes(columns.shape, data.shape)
    present = np.broadcast_to((node.taps[:, None] >= 0) & (data != 0), shape)
    pointers = np.append(0, present.sum((4, 5)).cumsum()).astype(np.int32)
    data, columns = (np.broadcast_to(part, shape)[present] for part in (data, columns))
    return csr_array((data.astype(np.float64), columns, pointers), (node.size, width))


class _Expander:
    def __init__(self, inputs: int) -> None:
        self.variables = inputs
        self.layers = list[Layer]()

    def layer(self, kind: int, z: LinearMap, node: nodes.Activate | None = None) -> LinearMap:
        size = len(z.bias)
        floor = -np.inf if node is None else node.floor
        order = np.arange(size) if kind == Kind.PRODUCT else locality_order(z.weight)
        linear = z.rows(order).widened(self.variables)
        self.layers.append(Layer(kind, linear, floor, node=node, elements=order))
        columns = (self.variables + np.argsort(order)).astype(np.int32)
        self.variables += size
        parts = (np.ones(size), columns, np.arange(size + 1, dtype=np.int32))
        return LinearMap.exact(csr_array(parts, (size, self.variables)))

    def step(self, node: Node, maps: list[LinearMap]) -> LinearMap:
        """Linear steps are merged, unless that makes them much larger: then a layer parts them."""
        inner = maps[0]
        if isinstance(node, nodes.Activate):
            h = self.layer(node.kind, inner, node)
            if node.kind == Kind.PRODUCT and isinstance(pairs := node.sources[0], nodes.Gather):
                _, first, places = np.unique(pairs.index, return_index=True, return_inverse=True)
                self.layers[-1] = self.layers[-1]._replace(twins=first[places])
            return h
        if isinstance(node, nodes.Scale):
            return inner.times(_constants(node))
        if isinstance(node, nodes.Shift):
            return inner.plus(_constants(node))
        if isinstance(node, nodes.Gather):
            inner = LinearMap.stacked([*maps, LinearMap.exact(csr_array((1, 1)))])
            if np.diff(inner.weight.indptr)[node.index].sum() > 4 * inner.weight.nnz + SMALL / 16:
                inner = self.layer(Kind.LINEAR, inner)
            return inner.rows(node.index)
        if isinstance(node, Convolution):
            weight = matrix_of(node)
            zeros = np.zeros(node.size)
            terms = None if node.weights.terms is None else matrix_of(node, absolute=True)
            if product_size(weight, inner.weight) > 2 * (weight.nnz + inner.weight.nnz) + 4096:
                inner = self.layer(Kind.LINEAR, inner)
            return LinearMap(weight, zeros, zeros, terms, node.weights.roundings).after(inner)
        return inner.plus(maps[1])


def expand(graph: Graph) -> Expansion:
    expander = _Expander(graph.inputs)

    def rounded(node: Node, exact: LinearMap) -> LinearMap:
        return exact.rounded(graph.rooms[node]) if node in graph.rooms else exact

    def step(node: Node, maps: list[LinearMap]) -> LinearMap:
        return rounded(node, expander.step(node, maps))

    identity = rounded(graph.input, LinearMap.exact(eye_array(graph.inputs, format="csr")))
    with np.errstate(all="ignore"):  # what overflows proves nothing
        output = evaluate(graph.nodes, {graph.input: identity}, step)[graph.output]
    hidden = tuple(expander.layers)
    return Expansion(graph.inputs, hidden, output.widened(expander.variables), graph)
