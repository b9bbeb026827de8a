"""A graph seen as layers of neurons, each computed by a few of its own operators."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from incbab.base.names import NAMELESS, Names
from incbab.network import nodes
from incbab.network.graph import Graph, steps_to
from incbab.network.nodes import Activate, Node
from incbab_kernels import Kind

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
    # A pair's difference computes its operands again, so that the other layers stay as they were.
    needed = steps_to(graph.output, {graph.input})
    readers = Counter(source for node in needed for source in node.sources)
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


def in_neuron_order(values: np.ndarray, layer: Layer) -> np.ndarray:
    """(size,) from the order of the layer's tensor into that of its neurons."""
    return values.reshape(layer.channels, -1).T.ravel()


def names_in(graph: Graph, hidden: Sequence[Layer]) -> Names:
    names = [np.zeros(0, np.int32)]
    for layer in hidden:
        if (first := graph.first_names.get(layer.h)) is None:
            names.append(np.full(layer.h.size, NAMELESS, np.int32))
        else:
            names.append(in_neuron_order(first + np.arange(layer.h.size, dtype=np.int32), layer))
    return Names(np.concatenate(names))
