"""Where a graph's pairs of neurons lie in a system. Names say so, whatever the layout."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array

from incbab.base.names import Names
from incbab.network.graph import Graph
from incbab_kernels import Layout, Pairs, SparseSystem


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


def lone_differences(whole: Layout, is_kept: np.ndarray) -> np.ndarray:
    """(N,) bool: the differences of pairs that lose a neuron, if only `is_kept` (N,) stay."""
    is_lone = np.zeros_like(is_kept)
    for layer, pairs in whole.pairs.items():
        own = slice(*whole.starts[layer : layer + 2])
        is_lone[own] = ~(is_kept[pairs.first] & is_kept[pairs.second])
    return is_lone


def with_differences(
    whole: Layout, kept: np.ndarray, inputs: int
) -> tuple[np.ndarray, csr_array, csr_array]:
    """The ascending neurons `kept`, joined by the differences of the pairs among them.

    With that come two matrices, from the old to the new. One gives each z. The other moves each
    variable, of which the first are so many `inputs`, to its new place.
    """
    found = []  # each (3, pairs): a difference, and its two neurons
    for layer, pairs in whole.pairs.items():
        own = np.arange(*whole.starts[layer : layer + 2])
        both_stay = np.isin(pairs.first, kept) & np.isin(pairs.second, kept)
        found.append(np.stack([own, pairs.first, pairs.second])[:, both_stay])
    difference, first, second = np.hstack(found)
    more = np.union1d(kept, difference)

    def ones_at(new: np.ndarray, old: np.ndarray) -> csr_array:
        places = (np.searchsorted(more, new), np.searchsorted(kept, old))
        return csr_array((np.ones(len(new)), places), (len(more), len(kept)))

    same = ones_at(kept, kept)
    mix = same + ones_at(difference, second) - ones_at(difference, first)
    return more, mix, block_diag([eye_array(inputs), same], format="csr")


def system_of(whole: Layout, kept: np.ndarray, weight: csr_array, bias: np.ndarray) -> SparseSystem:
    """The smaller system of the neurons `kept`. Those ascend, and hold no lone difference."""
    starts = [0]
    kinds = list[int]()
    pairs = dict[int, Pairs]()
    for layer, (begin, end) in enumerate(pairwise(np.searchsorted(kept, whole.starts).tolist())):
        if begin == end:
            continue
        if old := whole.pairs.get(layer):
            places = kept[begin:end] - whole.starts[layer]
            partners = np.stack([old.first[places], old.second[places]])
            assert np.isin(partners, kept).all()
            pairs[len(kinds)] = Pairs(old.kind, *np.searchsorted(kept, partners))
        starts.append(end)
        kinds.append(whole.kinds[layer])
    return SparseSystem(weight, bias, tuple(starts), tuple(kinds), pairs)
