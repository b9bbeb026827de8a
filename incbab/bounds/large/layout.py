"""A graph's layers and a property's rows, laid out as a system."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from incbab.network import nodes
from incbab.network.graph import Graph, steps_to
from incbab.network.layers import Layer, in_neuron_order
from incbab.network.nodes import Node
from incbab.properties.query import Form
from incbab_kernels import Kind, Layout, Pairs


def row_layer(graph: Graph, hidden: Sequence[Layer], forms: Sequence[Form]) -> Layer:
    """A file's coefficients were rounded once, to the nearest float64."""
    rows = [[*form.outputs, *((graph.outputs + i, c) for i, c in form.inputs)] for form in forms]
    sources = (graph.output, graph.input)[: 1 + any(form.inputs for form in forms)]
    shape = (len(rows), max(1, *map(len, rows)))
    index = np.full(shape, sum(source.size for source in sources), np.int32)
    coefficients = np.zeros(shape)
    for number, row in enumerate(rows):
        index[number, : len(row)], coefficients[number, : len(row)] = np.reshape(row, (-1, 2)).T
    terms = nodes.Gather(sources, shape, index.ravel())
    products = nodes.Scale((terms,), shape, nodes.Weights(coefficients, None, 1))
    z = nodes.Convolution((products,), shape[:1], nodes.Weights(np.ones((1, shape[1]))))
    return Layer(Kind.LINEAR, z, z, steps_to(z, {graph.input, *(layer.h for layer in hidden)}))


class GraphLayout(Layout):
    def __init__(self, start: Node, layers: Sequence[Layer], pairs: Mapping[int, Pairs]) -> None:
        self.input = start
        self.layers = layers
        self.pairs = pairs
        self.starts = tuple(np.cumsum([0, *(layer.z.size for layer in layers)]).tolist())
        self.kinds = tuple(layer.kind for layer in layers)
        self.places = {start: (0, 1)}  # of each variable tensor: its first column, and channels
        for layer, first in zip(layers, self.starts, strict=False):
            self.places[layer.h] = (start.size + first, layer.channels)

    @property
    def inputs(self) -> int:
        return self.input.size

    def wanted_neurons(self) -> np.ndarray | None:
        """(N,) those that the rows depend on, if not all."""
        if not any(layer.h in self.wanted for layer in self.layers):
            return None
        masks = (self.wanted.get(layer.h, np.ones(layer.h.size, bool)) for layer in self.layers)
        return np.concatenate(list(map(in_neuron_order, masks, self.layers)))

    @cached_property
    def wanted(self) -> dict[Node, np.ndarray]:
        """Masks of what the rows depend on, for the tensors where that is not everything."""
        rows = self.layers[-1].z
        masks: dict[Node, np.ndarray | None] = {rows: None}
        for node in reversed(steps_to(rows, ())):
            mask = masks[node]
            if mask is None and not isinstance(node, nodes.Gather):
                reads: Sequence[np.ndarray | None] = [None] * len(node.sources)
            else:
                reads = node.reads(np.ones(node.size, bool) if mask is None else mask)
            for source, read in zip(node.sources, reads, strict=True):
                before = masks.get(source, read)
                whole = read is None or before is None or (read := read | before).all()
                masks[source] = None if whole else read
        for layer in self.pairs:  # nothing reads a difference
            masks[self.layers[layer].h] = np.zeros(self.layers[layer].h.size, bool)
        return {node: mask for node, mask in masks.items() if mask is not None}
