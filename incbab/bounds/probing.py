"""Neuron bounds tighter than any LP's, by a small search tree for each.

This does the job of one MILP per neuron, but all of a layer's trees grow together, as one batch.
Each round splits every tree's weakest leaf; a tree's bound is the least over its leaves. The
leaves cover all inputs, so a later query in any box can bound them again instead of regrowing.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.base.stats import Meter
from incbab.bounds.neurons import CROWN, Root, default_duals, tightening_work
from incbab_kernels import Detail, Kind, Schedule, Tasks

# More steps give tighter ends but cost in proportion, so only a cold start gets many.
_FIRST = Schedule(25, 0.4, 0.1, 0.9)
_LATER = Schedule(8, 0.15, 0.3, 0.85)
_AGAIN = Schedule(3, 0.25, 0.3, 0.85)
_REGROWTH = 1  # rounds: a tree that stopped at a stable neuron is too small for a wider box
_CHUNK_ENTRIES = 1 << 23  # trees times leaves times neurons, grown at once: memory against calls
_KEPT_ENTRIES = 1 << 22  # of those kept for a later query; past this it grows its own


class NeuronTrees(NamedTuple):
    """The leaves of a root's trees, one a row."""

    origin: np.ndarray  # (columns,) neurons of the graph
    tree: Tensor  # (L,) twice the graph's neuron, plus one for its upper end
    path: Tensor  # (L, columns) int8
    duals: Tensor  # (L, 2, columns)
    node: Tensor  # as in a search's leaves

    @property
    def from_proof(self) -> bool:
        return self.node.shape[1] > 0


def probing_work(root: Root, splits: int) -> float:
    if not (first := tightening_work(root, _FIRST)):
        return 0.0
    calls = (
        8 * root.system.costs.call * len(_relu_layers(root))
    )  # of one round: all that a tiny network costs
    return first + splits * max(2 * tightening_work(root, _LATER), calls)


def _open_neurons(root: Root, layer: int) -> Tensor:
    first, last = root.system.layout.starts[layer : layer + 2]
    return first + root.system.relaxed(root.ranges.bounds)[0, first:last].nonzero().squeeze(1)


def _relu_layers(root: Root) -> list[int]:
    return [
        layer for layer, kind in enumerate(root.system.layout.kinds) if layer and kind == Kind.RELU
    ]


def _narrow(root: Root, neuron: Tensor, least: Tensor) -> None:
    """`least` (2 * neurons,) holds lower bounds on each z and -z, interleaved."""
    low, high = root.ranges.bounds[0]
    low[neuron] = low[neuron].fmax(least[0::2])
    high[neuron] = high[neuron].fmin(-least[1::2])


def _trees_of(neuron: Tensor) -> Tensor:
    return torch.stack([2 * neuron, 2 * neuron + 1], 1).view(-1)


def _bound_leaves(
    root: Root,
    layer: int,
    tree: Tensor,
    path: Tensor,
    duals: Tensor,
    schedule: Schedule,
    meter: Meter,
    node: Tensor,
    ranks: bool,
) -> tuple[Tensor, ...]:
    """Each leaf's exact bound and, if it `ranks`, the neuron to split it on, or -1.

    `tree` is in local numbers. `node` is read only where a proof is logged.
    """
    system = root.system
    (low, high) = root.ranges.bounds[0]
    meter.deadline.check()
    meter.work += (
        len(tree) * system.work[layer - 1] * (2 * schedule.steps + 6) + 4 * system.costs.call
    )
    bounds = root.impose(root.ranges.bounds.repeat(len(path), 1, 1), path)
    ranges = root.ranges._replace(bounds=bounds)
    tasks = Tasks(
        torch.arange(len(tree), device=system.device), duals, layer, tree // 2, 1 - 2 * (tree % 2)
    )
    system.program.bound(ranges, tasks, schedule, exact=False)
    bound = system.program.bound(ranges, tasks, CROWN, True, Detail.ALL if ranks else Detail.NONE)
    if system.log:
        system.log.bounded(system, node, ranges.bounds, duals, layer=layer)
    value = bound.value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    against = (high < 0).to(torch.int8) - (low > 0).to(torch.int8)
    value[(path * against).amax(1) > 0] = torch.inf  # a phase that the root excludes
    if not ranks:
        return (value,)
    height = torch.where((low < 0) & (high > 0) & system.relu, low * high / (high - low), 0)
    loss = bound.coefficient[:, system.inputs :].clamp(max=0).mul_(height)
    loss, choice = torch.where((path == 0) & (height < 0), loss, 0).max(1)
    return value, torch.where(loss > 0, choice, -1)


class _Forest:
    """The trees for both ends of some neurons of one layer. Their leaves are rows, in any order."""

    def __init__(self, root: Root, layer: int, neuron: Tensor, meter: Meter) -> None:
        self._root = root
        self._layer = layer
        self._meter = meter
        self._tree = _trees_of(neuron)  # in local numbers, and in the graph's:
        self._named = _trees_of(root.system.tensor(root.system.origin)[neuron])

    def plant(self, old: NeuronTrees | None, rounds: int) -> None:
        """Start from `old`'s leaves, and from a single one where it has none."""
        system = self._root.system
        named = self._named
        kept = torch.isin(old.tree, named).nonzero().squeeze(1) if old else named[:0]
        owner = torch.searchsorted(named, old.tree[kept]) if old else kept
        self._leaves = torch.zeros_like(named).index_add_(0, owner, torch.ones_like(owner))
        missing = (self._leaves == 0).nonzero().squeeze(1)
        self._leaves.clamp_(min=1)
        self._size = 0
        rows = len(kept) + len(missing) + rounds * len(named)
        self._owner, self._choice, self._node = named.new_empty(3, rows)
        self._value = self._root.ranges.scale.new_empty(rows)
        self._grows = rounds > 0
        shape = (rows * self._grows, system.neurons)  # only trees that grow need their leaves again
        self._path = named.new_empty(shape, dtype=torch.int8)
        self._duals = named.new_empty((shape[0], 2, shape[1]), dtype=torch.float32)
        if old and len(kept):
            self._plant_old(old, kept, owner)
        if len(missing):
            node = system.log.plant_lemmas(system, self._tree[missing]) if system.log else missing
            path = self._path.new_zeros(len(missing), system.neurons)
            self._bound(self._new(missing), path, default_duals(system, len(missing)), node, _FIRST)

    def _plant_old(self, old: NeuronTrees, kept: Tensor, owner: Tensor) -> None:
        system = self._root.system
        if system.log:
            system.log.plant_lemmas(system, self._tree[owner], old.node[kept, 1])
        size = max(64, int(min(system.costs.batch_bytes / 24, _CHUNK_ENTRIES) / system.neurons))
        for index, own in zip(kept.split(size), owner.split(size), strict=True):
            # A split on a neuron that this root has folded away is dropped, which widens its leaf.
            path = system.columns_from(old.origin, old.path[index])
            duals = system.columns_from(old.origin, old.duals[index], default_duals(system, 1))
            self._bound(
                self._new(own), path, duals, old.node[index, 0] if system.log else own, _AGAIN
            )

    def _new(self, owner: Tensor) -> Tensor:
        rows = torch.arange(self._size, self._size + len(owner), device=owner.device)
        self._owner[rows] = owner
        self._size = self._size + len(owner)
        return rows

    def _bound(
        self, rows: Tensor, path: Tensor, duals: Tensor, node: Tensor, schedule: Schedule
    ) -> None:
        tree = self._tree[self._owner[rows]]
        found = _bound_leaves(
            self._root, self._layer, tree, path, duals, schedule, self._meter, node, self._grows
        )
        self._value[rows] = found[0]
        if self._grows:
            self._choice[rows] = found[1]
            self._node[rows] = node
            self._path.index_copy_(0, rows, path)
            self._duals.index_copy_(0, rows, duals)

    def least(self) -> tuple[Tensor, Tensor]:
        """Each tree's bound, and the row of its weakest leaf."""
        owner = self._owner[: self._size]
        value = self._value[: self._size]
        least = value.new_full(self._tree.shape, torch.inf).scatter_reduce_(0, owner, value, "amin")
        rows = torch.where(value == least[owner], torch.arange(self._size, device=owner.device), 0)
        return least, torch.zeros_like(self._tree).scatter_reduce_(0, owner, rows, "amax")

    def split_weakest(self, splits: int) -> bool:
        """Of each tree that has had fewer `splits` and may still gain; say if there was one."""
        system = self._root.system
        (least, weakest) = self.least()
        growing = (least < 0) & (self._choice[weakest] >= 0) & (self._leaves <= splits)
        if not len(chosen := growing.nonzero().squeeze(1)):
            return False
        self._leaves += growing
        parent = weakest[chosen]
        both = parent.repeat(2)
        rows = torch.cat([parent, self._new(chosen)])
        phase = torch.ones_like(both, dtype=torch.int8)
        phase[len(chosen) :] = -1
        path = self._path[both].scatter_(1, self._choice[both, None], phase[:, None])
        node = both
        if system.log:
            variable = system.inputs + self._choice[parent]
            zero = least.new_zeros(len(chosen))
            node = system.log.split(system, self._node[parent], variable, zero).flip(1).T.flatten()
        self._bound(rows, path, self._duals[both], node, _LATER)
        self._value[rows] = self._value[rows].maximum(least[chosen].repeat(2))
        return True

    def kept(self) -> tuple[Tensor, Tensor, Tensor]:
        """All leaves, those that are empty in this box too: in another they may not be."""
        size = self._size
        return self._named[self._owner[:size]], self._path[:size], self._duals[:size]


def probe(
    root: Root,
    splits: int,
    meter: Meter,
    old: NeuronTrees | None = None,
    chosen: np.ndarray | None = None,
) -> NeuronTrees | None:
    """Tighten `root`'s open ReLUs in place; give the trees, unless they are too large to keep.

    With `old`, an earlier root's trees are bounded again, and the smaller ones grow a little.
    With `chosen` (N,), only those neurons get trees.
    """
    system = root.system
    parts = []
    entries = 0
    size = max(8, _CHUNK_ENTRIES // (2 * (splits + 1) * system.neurons))
    rounds = splits if old is None else 0 if old.from_proof else _REGROWTH
    for layer in _relu_layers(root):
        neurons = _open_neurons(root, layer)
        neurons = neurons if chosen is None else neurons[system.tensor(chosen)[neurons]]
        for neuron in filter(len, neurons.split(size)):
            forest = _Forest(root, layer, neuron, meter)
            forest.plant(old, rounds)
            for _ in range(rounds):
                if not forest.split_weakest(splits):
                    break
            _narrow(root, neuron, forest.least()[0])
            entries += (kept := forest.kept())[1].numel()
            parts += [kept] if rounds and entries <= _KEPT_ENTRIES else []
    if not parts or entries > _KEPT_ENTRIES:
        return None
    tree, paths, duals = (torch.cat(column) for column in zip(*parts, strict=True))
    return NeuronTrees(system.origin, tree, paths, duals, tree.new_empty(len(tree), 0))
