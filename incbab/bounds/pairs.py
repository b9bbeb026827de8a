"""Where a graph's pairs of neurons lie in a system. Names say so, whatever the layout."""

from collections.abc import Mapping, Sequence

import numpy as np

from incbab.base.names import Names
from incbab.network.graph import Graph
from incbab_kernels import Pairs


def pairs_in(graph: Graph, names: Names, starts: Sequence[int]) -> dict[int, Pairs]:
    """By layer, in a system that has every neuron of the graph."""
    found = {}
    for pair in graph.pairs:
        elements = np.arange(pair.difference.size)
        first, second, own = (names.columns_of(graph.first_names[n] + elements) for n in pair)
        order = own.argsort()
        layer = starts.index(int(own.min()))
        found[layer] = Pairs(pair.first.kind, first[order].astype(int), second[order].astype(int))
    return found


def lone_differences(
    pairs: Mapping[int, Pairs], starts: Sequence[int], is_kept: np.ndarray
) -> np.ndarray:
    """(N,) bool: the differences of pairs that lose a neuron, if only `is_kept` (N,) stay."""
    is_lone = np.zeros_like(is_kept)
    for layer, own in pairs.items():
        is_lone[starts[layer] : starts[layer + 1]] = ~(is_kept[own.first] & is_kept[own.second])
    return is_lone


def pairs_among(
    pairs: Mapping[int, Pairs], starts: Sequence[int], kept: np.ndarray, new_starts: Sequence[int]
) -> dict[int, Pairs]:
    """In a smaller system, of the neurons `kept`. Those ascend, and hold no lone difference."""
    found = {}
    for layer, own in pairs.items():
        begin, end = np.searchsorted(kept, starts[layer : layer + 2])
        if begin < end:
            places = kept[begin:end] - starts[layer]
            partners = np.stack([own.first[places], own.second[places]])
            assert np.isin(partners, kept).all()
            found[new_starts.index(int(begin))] = Pairs(own.kind, *np.searchsorted(kept, partners))
    return found
