"""From the graph of two networks side by side, to one that also has their neurons' differences.

Where the two have the same layers, each activation of one is paired with its like in the other.
Each pair gets one more layer of linear neurons, d = z' - z, that nothing reads. A bound on the
outputs' difference can then use the range of d, as the kernels' `pairs` explains.

Why it is sound: no node is changed, so the function, its rooms and its overflow stay as they are.
Each d is computed exactly from the two operands as they run, and so it carries the room of both.
What the kernels assume of a pair holds for any two neurons with the same function.
"""

from dataclasses import replace

import numpy as np

from incbab.network.graph import Graph, Pair
from incbab.network.nodes import Activate, Scale, Sum, Weights
from incbab_kernels import PAIRABLE, Kind


def can_pair(first: Graph, second: Graph) -> bool:
    """Whether two networks have the same layers, all of functions that the kernels can pair."""
    if first.final or second.final or first.architecture != second.architecture:
        return False
    return all(node.kind in PAIRABLE for node in first.activations)


def paired(graph: Graph) -> Graph:
    """`graph` computes one network and then the other, so each has half of its activations."""
    half = len(graph.activations) // 2
    pairs = []
    for first, second in zip(graph.activations[:half], graph.activations[half:], strict=False):
        if first.kind == second.kind and first.kind in PAIRABLE and first.size == second.size:
            pairs.append(Pair(first, second, _difference(first, second)))
    return replace(graph, pairs=tuple(pairs))


def _difference(first: Activate, second: Activate) -> Activate:
    negated = Scale(first.sources, first.shape, Weights(np.array(-1.0)))
    d = Sum((*second.sources, negated), first.shape)
    return Activate((d,), first.shape, Kind.LINEAR)
