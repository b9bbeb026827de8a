"""The shape of some search trees, and the multipliers that closed their leaves.

Each inner node cuts its region in two at a point of one input or one neuron. So the leaves of a
tree cover everything, whatever the weights and the region are. That makes a trace a hint that
cannot mislead: bound its leaves again, and go on below those that no longer close.
"""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.base.names import Names

NONE = -1  # no child, no parent, no split or no multipliers


class Forest(NamedTuple):
    """Nodes in any order. Those that no root leads to mean nothing."""

    child: np.ndarray  # (nodes,) the one below the point; the next node is the one above it
    name: np.ndarray  # (nodes,) of the variable that is split; NONE if there is only one child
    point: np.ndarray  # (nodes,)


class Multipliers(NamedTuple):
    names: Names
    duals: Tensor  # (rows, 2, those neurons and perhaps the property's rows), on the host


NO_MULTIPLIERS = Multipliers(Names(np.zeros(0)), torch.zeros(0, 2, 0))


class Quadratic(NamedTuple):
    """The quadratic form that closed a leaf, as in `bounds/quadratic/rule.py`. All is float32."""

    free: np.ndarray  # (n,) the inputs that it is about
    inputs: np.ndarray  # (n, 2) d and x0
    names: np.ndarray  # (K,) of its ReLUs
    neurons: np.ndarray  # (K, 5) p, s, r, h0 and lam
    weights: np.ndarray  # (rows,)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)


NO_QUADRATIC = Quadratic(
    np.zeros(0, int),
    np.zeros((0, 2), np.float32),
    np.zeros(0, int),
    np.zeros((0, 5), np.float32),
    np.zeros(0, np.float32),
)


class Splits(NamedTuple):
    """All the splits above some leaves."""

    leaf: np.ndarray  # (splits,) its place among those leaves
    name: np.ndarray
    point: np.ndarray
    is_above: np.ndarray  # the side of the point on which the leaf lies
    depth: np.ndarray  # 1 for a root's split


class Trace(NamedTuple):
    """The roots come first, and every node comes after its parent."""

    forest: Forest
    goal: np.ndarray  # (nodes,) what its tree is about: a case, or an end of a neuron
    parent: np.ndarray  # (nodes,)
    depth: np.ndarray  # (nodes,) the splits above it
    source: np.ndarray  # (nodes,) its number in the forest that it was taken from
    row: np.ndarray  # (nodes,) of `multipliers`
    multipliers: Multipliers = NO_MULTIPLIERS
    quadratics: Mapping[int, Quadratic] = MappingProxyType({})  # by `source`

    @classmethod
    def unsplit(cls, goal: np.ndarray, multipliers: Multipliers) -> "Trace":
        """A single node for each goal, with a row of multipliers each."""
        none = np.full(len(goal), NONE)
        zeros = np.zeros(len(goal), int)
        each = np.arange(len(goal))
        return cls(Forest(none, none, zeros), goal, none, zeros, each, each, multipliers)

    @property
    def nbytes(self) -> int:
        quadratics = sum(one.nbytes for one in self.quadratics.values())
        return 64 * len(self.goal) + self.multipliers.duals.nbytes + quadratics

    @property
    def roots(self) -> np.ndarray:
        return np.flatnonzero(self.parent == NONE)

    @property
    def leaves(self) -> np.ndarray:
        return np.flatnonzero(self.forest.child == NONE)

    def about(self, goals: np.ndarray) -> "Trace":
        """Only the trees for these goals."""
        is_kept = np.isin(self.goal, goals)
        if is_kept.all():
            return self
        kept = np.flatnonzero(is_kept)
        number = np.append(np.cumsum(is_kept) - 1, NONE)  # the last entry maps NONE to itself
        child, name, point = (array[kept] for array in self.forest)
        return Trace(
            Forest(number[child], name, point),
            self.goal[kept],
            number[self.parent[kept]],
            self.depth[kept],
            self.source[kept],
            self.row[kept],
            self.multipliers,
            self.quadratics,
        )

    def splits_above(self, leaves: np.ndarray) -> Splits:
        """By walking up from all of them at once."""
        leaf = np.arange(len(leaves))
        node = leaves
        steps = []
        while len(node):
            has_parent = self.parent[node] != NONE
            leaf = leaf[has_parent]
            node = node[has_parent]
            steps.append((leaf, node))
            node = self.parent[node]
        leaf, node = (np.concatenate(column) for column in zip(*steps, strict=True))
        is_split = self.forest.name[self.parent[node]] != NONE
        node = node[is_split]
        parent = self.parent[node]
        is_above = node > self.forest.child[parent]
        name = self.forest.name[parent]
        return Splits(leaf[is_split], name, self.forest.point[parent], is_above, self.depth[node])


def unfold(
    forest: Forest,
    goal: np.ndarray,
    root: np.ndarray,
    may_split: np.ndarray | None = None,
    most_leaves: float = math.inf,
    most_levels: float = math.inf,
) -> Trace:
    """The trees below `root`, without multipliers.

    A node becomes a leaf where the mask `may_split` is false, or once a limit would be passed.
    """
    source = root.astype(int)
    parent = np.full(len(root), NONE)
    depth = np.zeros(len(root), int)
    leaves = len(root)
    numbered = 0  # nodes on the levels before this one
    levels: list[tuple[np.ndarray, ...]] = []
    while len(source) or not levels:
        is_inner = forest.child[source] != NONE
        if may_split is not None:
            is_inner &= may_split[source]
        children = is_inner * (1 + (forest.name[source] != NONE))
        leaves += int(np.count_nonzero(children == 2))
        if leaves > most_leaves or len(levels) >= most_levels:
            children[:] = 0
        first = np.cumsum(children) - children  # of each one's children, on the next level
        child = np.where(children > 0, numbered + len(source) + first, NONE)
        levels.append((source, goal, parent, depth, child))
        own = np.arange(len(source)).repeat(children)  # the parent of each node on the next level
        parent = numbered + own
        numbered += len(source)
        source = forest.child[source[own]].astype(int) + np.arange(len(own)) - first[own]
        goal = goal[own]
        depth = depth[own] + (children[own] == 2)
    source, goal, parent, depth, child = map(np.concatenate, zip(*levels, strict=True))
    name = np.where(child == NONE, NONE, forest.name[source])
    no_rows = np.full(len(source), NONE)
    return Trace(Forest(child, name, forest.point[source]), goal, parent, depth, source, no_rows)
