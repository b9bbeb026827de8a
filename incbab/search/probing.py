"""Neuron bounds tighter than any LP's, by a small search tree for each.

This does the job of one MILP per neuron, but all of a layer's trees grow together, as one batch.
Each round splits every tree's weakest leaf; a tree's bound is the least over its leaves. The
leaves cover all inputs, so a later query in any box can bound them again instead of regrowing.

They do not go through `Tree`, which takes the worst domains of all: here each tree needs its own.
"""

import numpy as np
import torch
from torch import Tensor

from incbab.base.names import Names
from incbab.base.stats import Meter
from incbab.bounds.neurons import CROWN, Root, default_duals, tightening_work
from incbab.lemmas.trace import Trace
from incbab.search import replay
from incbab.search.recorder import Recorder
from incbab_kernels import Detail, Kind, Schedule, Tasks

# More steps give tighter ends but cost in proportion, so only a cold start gets many.
_FIRST = Schedule(25, 0.4, 0.1, 0.9)
_LATER = Schedule(8, 0.15, 0.3, 0.85)
_AGAIN = Schedule(3, 0.25, 0.3, 0.85)
_REGROWTH = 1  # rounds: a tree that stopped at a stable neuron is too small for a wider box
_CHUNK_ENTRIES = 1 << 23  # trees times leaves times neurons, grown at once: memory against calls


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


def _ends_of(neuron: Tensor) -> Tensor:
    """Twice each number for its lower end, and one more for its upper end."""
    return torch.stack([2 * neuron, 2 * neuron + 1], 1).view(-1)


class _Forest:
    """The trees for both ends of some neurons of one layer. Their leaves are rows, in any order."""

    def __init__(
        self, root: Root, layer: int, neuron: Tensor, meter: Meter, recorder: Recorder | None
    ) -> None:
        system = root.system
        self._root = root
        self._system = system
        self._layer = layer
        self._meter = meter
        self._recorder = recorder
        self._end = _ends_of(neuron)  # (trees,) by the system's own numbers
        self._goal = _ends_of(system.variable_names[system.inputs + neuron])  # and by names
        self._top = torch.zeros_like(self._end)  # each tree's root, as the recorder numbers it

    def plant(self, old: Trace | None, rounds: int) -> None:
        """Start from `old`'s leaves, and from a single one where it has none."""
        goals = self._goal.cpu().numpy()
        old = old.about(goals) if old else None
        tree_of = Names(goals).columns_of
        owner = tree_of(old.goal[old.leaves]) if old else goals[:0]
        counts = np.bincount(owner, minlength=len(goals))
        missing = self._system.tensor(np.flatnonzero(counts == 0))
        self._leaves = self._system.tensor(counts.clip(1))  # (trees,)
        self._make_rows(len(owner) + len(missing) + rounds * len(goals), grows=rounds > 0)
        if old and len(owner):
            first = self._recorder.graft(old) if self._recorder else 0
            planted = self._system.tensor(tree_of(old.goal[old.roots]))
            self._top[planted] = self._system.tensor(first + old.roots)
            self._plant_old(old, owner, first)
        if len(missing):
            node = self._recorder.plant(self._goal[missing]) if self._recorder else missing
            self._top[missing] = node
            path = self._path.new_zeros(len(missing), self._system.neurons)
            duals = default_duals(self._system, len(missing))
            self._bound(self._new(missing), path, duals, node, _FIRST)

    def _make_rows(self, rows: int, grows: bool) -> None:
        self._size = 0  # the rows in use
        self._grows = grows
        self._owner = self._end.new_empty(rows)  # the tree
        self._node = self._end.new_empty(rows)
        self._choice = self._end.new_empty(rows)  # the neuron to split it on, or -1
        self._value = self._root.ranges.scale.new_empty(rows)
        kept = rows if grows else 0  # only trees that grow need their leaves again
        self._path = self._end.new_empty((kept, self._system.neurons), dtype=torch.int8)
        self._duals = self._end.new_empty((kept, 2, self._system.neurons), dtype=torch.float32)

    def _plant_old(self, old: Trace, owner: np.ndarray, first_node: int) -> None:
        system = self._system
        size = max(64, int(min(system.costs.batch_bytes / 24, _CHUNK_ENTRIES) / system.neurons))
        for start in range(0, len(owner), size):
            leaves = old.leaves[start : start + size]
            path = replay.paths(system, old.splits_above(leaves), len(leaves))
            duals = replay.duals_at(system, old, leaves, default_duals(system, 1))
            rows = self._new(system.tensor(owner[start : start + size]))
            self._bound(rows, path, duals, system.tensor(first_node + leaves), _AGAIN)

    def _new(self, owner: Tensor) -> Tensor:
        rows = torch.arange(self._size, self._size + len(owner), device=owner.device)
        self._owner[rows] = owner
        self._size += len(owner)
        return rows

    def _bound(
        self, rows: Tensor, path: Tensor, duals: Tensor, node: Tensor, schedule: Schedule
    ) -> None:
        """Give these rows their leaves, each with its exact bound."""
        root = self._root
        system = self._system
        self._meter.deadline.check()
        passes = len(rows) * (2 * schedule.steps + 6)
        self._meter.work += passes * system.work[self._layer - 1] + 4 * system.costs.call
        bounds = root.impose(root.ranges.bounds.repeat(len(rows), 1, 1), path)
        ranges = root.ranges._replace(bounds=bounds)
        end = self._end[self._owner[rows]]
        everyone = torch.arange(len(rows), device=system.device)
        tasks = Tasks(everyone, duals, self._layer, neuron=end // 2, side=1 - 2 * (end % 2))
        system.program.bound(ranges, tasks, schedule, exact=False)
        detail = Detail.ALL if self._grows else Detail.NONE
        bound = system.program.bound(ranges, tasks, CROWN, True, detail)
        if self._recorder:
            self._recorder.note(node, ranges, duals, layer=self._layer)
        value = bound.value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        low, high = root.ranges.bounds[0]
        against = (high < 0).to(torch.int8) - (low > 0).to(torch.int8)
        value[(path * against).amax(1) > 0] = torch.inf  # a phase that the root excludes
        self._value[rows] = value
        if self._grows:
            self._choice[rows] = self._best_split(bound.coefficient[:, system.inputs :], path)
            self._node[rows] = node
            self._path.index_copy_(0, rows, path)
            self._duals.index_copy_(0, rows, duals)

    def _best_split(self, coefficient: Tensor, path: Tensor) -> Tensor:
        """The open ReLU whose upper line takes the most off each bound, or -1."""
        low, high = self._root.ranges.bounds[0]
        is_open = (low < 0) & (high > 0) & self._system.relu
        negated_height = torch.where(is_open, low * high / (high - low), 0)
        loss = coefficient.clamp(max=0).mul_(negated_height)
        loss, choice = torch.where((path == 0) & (negated_height < 0), loss, 0).max(1)
        return torch.where(loss > 0, choice, -1)

    def _least(self) -> tuple[Tensor, Tensor]:
        """Each tree's bound, and the row of its weakest leaf."""
        owner = self._owner[: self._size]
        value = self._value[: self._size]
        least = value.new_full(self._end.shape, torch.inf).scatter_reduce_(0, owner, value, "amin")
        rows = torch.where(value == least[owner], torch.arange(self._size, device=owner.device), 0)
        return least, torch.zeros_like(self._end).scatter_reduce_(0, owner, rows, "amax")

    def split_weakest(self, splits: int) -> bool:
        """Of each tree that has had fewer `splits` and may still gain; say if there was one."""
        least, weakest = self._least()
        growing = (least < 0) & (self._choice[weakest] >= 0) & (self._leaves <= splits)
        if not len(chosen := growing.nonzero().squeeze(1)):
            return False
        self._leaves += growing
        parent = weakest[chosen]
        both = parent.repeat(2)
        # The active child takes its parent's row, and the inactive one gets a new row.
        rows = torch.cat([parent, self._new(chosen)])
        phase = torch.ones_like(both, dtype=torch.int8)
        phase[len(chosen) :] = -1
        path = self._path[both].scatter_(1, self._choice[both, None], phase[:, None])
        node = both
        if self._recorder:
            variable = self._system.inputs + self._choice[parent]
            children = self._recorder.split(
                self._node[parent], variable, least.new_zeros(len(parent))
            )
            node = children.flip(1).T.flatten()
        self._bound(rows, path, self._duals[both], node, _LATER)
        self._value[rows] = self._value[rows].maximum(least[chosen].repeat(2))
        return True

    def finish(self) -> Tensor:
        """Each tree's bound. Empty leaves are kept too: in another box they may not be empty."""
        least, _ = self._least()
        if self._recorder:
            self._recorder.note_values(self._top, least)
            if self._grows and self._recorder.has_room:
                used = slice(self._size)
                self._recorder.keep(self._node[used], self._system.names, self._duals[used])
        return least


def probe(
    root: Root,
    splits: int,
    meter: Meter,
    recorder: Recorder | None = None,
    old: Trace | None = None,
    regrows: bool = True,
    chosen: np.ndarray | None = None,
) -> None:
    """Tighten `root`'s open ReLUs in place.

    With `old`, an earlier root's trees are bounded again and, if `regrows`, the smaller ones grow a
    little. With `chosen` (N,), only those neurons get trees.
    """
    system = root.system
    size = max(8, _CHUNK_ENTRIES // (2 * (splits + 1) * system.neurons))
    rounds = splits if old is None else _REGROWTH * regrows
    for layer in _relu_layers(root):
        neurons = _open_neurons(root, layer)
        if chosen is not None:
            neurons = neurons[system.tensor(chosen)[neurons]]
        for neuron in filter(len, neurons.split(size)):
            forest = _Forest(root, layer, neuron, meter, recorder)
            forest.plant(old, rounds)
            for _ in range(rounds):
                if not forest.split_weakest(splits):
                    break
            _narrow(root, neuron, forest.finish())
