"""A graph seen as a system: layers of neurons, each computed by a few operators."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from incbab.network import nodes
from incbab.network.graph import Graph, steps_to
from incbab.network.nodes import Activate, Node
from incbab.properties.query import Form
from incbab_kernels import Kind, Layout

_CHEAP_STEPS = 3  # a shared result of no more is computed again, which is cheaper than its neurons


@dataclass(frozen=True, eq=False)
class Layer:
    """Its neurons are numbered by position and then by channel, so that neighbours read alike."""

    kind: int
    z: Node
    h: Node  # what later layers read
    steps: list[Node]  # that compute z from earlier layers; none if it is one of those

    @cached_property
    def reads(self) -> list[Node]:
        inner = set(self.steps)
        sources = (source for step in self.steps for source in step.sources if source not in inner)
        return list(dict.fromkeys(sources)) or [self.z]

    @property
    def channels(self) -> int:
        return self.h.shape[1] if len(self.h.shape) > 2 and self.h.shape[0] == 1 else 1

    @cached_property
    def may_underflow(self) -> bool:
        """If not, as in a pool, a z whose terms are zero is exactly zero."""
        return any(
            isinstance(step, nodes.Convolution)
            or (isinstance(step, nodes.Scale) and (np.abs(step.weights.value) != 1).any())
            for step in self.steps
        ) or any(isinstance(n, Activate) and n.kind > Kind.RELU for n in self.reads)

    @property
    def work(self) -> int:
        return sum(step.work for step in self.steps)

    @property
    def roundings(self) -> float:
        return sum(step.roundings for step in self.steps)


def hidden_layers(graph: Graph) -> list[Layer]:
    """One for each activation, and a linear one for each costly result that is read twice."""
    readers = Counter(source for node in graph.nodes for source in node.sources)
    variables = {graph.input}
    layers = []
    for node in graph.nodes:
        if isinstance(node, Activate):
            z = node.sources[0]
            layers.append(Layer(node.kind, z, node, steps_to(z, variables)))
            variables.add(node)
        elif readers[node] > 1:
            steps = steps_to(node, variables)
            if len(steps) > _CHEAP_STEPS or any(step.work > step.size for step in steps):
                layers.append(Layer(Kind.LINEAR, node, node, steps))
                variables.add(node)
    return layers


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
    def __init__(self, start: Node, layers: Sequence[Layer]) -> None:
        self.input = start
        self.layers = layers
        self.starts = tuple(np.cumsum([0, *(layer.z.size for layer in layers)]).tolist())
        self.kinds = tuple(layer.kind for layer in layers)
        self.places = {start: (0, 1)}  # of each variable tensor: its first column, and channels
        for layer, first in zip(layers, self.starts, strict=False):
            self.places[layer.h] = (start.size + first, layer.channels)

    @property
    def inputs(self) -> int:
        return self.input.size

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
        return {node: mask for node, mask in masks.items() if mask is not None}
