"""What clause learning found, as a tree that a proof can hold.

Each leaf contains one conflict, and gets that conflict's multipliers. The search bounds the leaves
again, so a mistake here can only cost time.
"""

import numpy as np
import torch

from incbab.base.clock import Deadline
from incbab.bounds.neurons import Root
from incbab.exact.clause_learning import ClauseLearner
from incbab.lemmas.trace import NONE, Forest, Multipliers, Trace, unfold
from incbab.search import replay

_MOST_ENTRIES = 1 << 26  # leaves times neurons
_DEEPEST = 700  # within Python's limit on recursion


class _TooLarge(Exception):
    pass


class _Refuter:
    """DPLL with backjumping, over a `table` (conflicts, switches) of signs."""

    def __init__(self, table: np.ndarray, most_leaves: int, deadline: Deadline) -> None:
        self.child = [NONE]  # these two are by node; node 0 is the root
        self.number = [NONE]  # the switch that it splits; at a leaf, the conflict
        self._table = table
        self._most_leaves = most_leaves
        self._deadline = deadline

    def refute(
        self, node: int, alive: np.ndarray, unmet: np.ndarray, free: np.ndarray
    ) -> tuple[set[int], int]:
        """Fill in `node`. Give the switches above it that its conflicts name, and its leaves.

        The conflicts `alive` agree with the path so far, and `unmet` counts their other literals.
        """
        self._deadline.check()
        if not unmet[nearest := unmet.argmin()]:
            self.child[node] = NONE
            self.number[node] = alive[nearest]
            return set(np.flatnonzero(self._table[alive[nearest]]).tolist()), 1
        if len(free) - free.sum() > _DEEPEST:
            raise _TooLarge
        switch = self._best_switch(alive, unmet, free)
        free = free & (np.arange(len(free)) != switch)
        signs = self._table[alive, switch]
        first = len(self.child)
        self.child += [NONE, NONE]
        self.number += [NONE, NONE]
        needs = set[int]()
        leaves = 0
        for child, sign in enumerate((-1, 1), first):
            kept = signs != -sign
            own, count = self.refute(child, alive[kept], (unmet - (signs == sign))[kept], free)
            if switch not in own:  # then that child refutes this node by itself
                self.child[node] = self.child[child]
                self.number[node] = self.number[child]
                return own, count
            needs |= own
            leaves += count
        if leaves > self._most_leaves:
            raise _TooLarge
        self.child[node] = first
        self.number[node] = switch
        return needs - {switch}, leaves

    def _best_switch(self, alive: np.ndarray, unmet: np.ndarray, free: np.ndarray) -> int:
        """The last literal of a conflict; else the one that brings most near, on both sides."""
        if unmet[nearest := unmet.argmin()] == 1:
            return int((np.abs(self._table[alive[nearest]]) * free).argmax())
        weight = 0.2**unmet
        below, above = (weight @ (self._table[alive] == sign) for sign in (-1, 1))
        return int((free * (1e3 * below * above + below + above)).argmax())


def trace_of(learner: ClauseLearner, root: Root, case: int, deadline: Deadline) -> Trace | None:
    """None if the tree would be too large."""
    system = root.system
    neurons = np.flatnonzero(learner.paths.any(0))
    table = learner.paths[:, neurons]
    refuter = _Refuter(table, _MOST_ENTRIES // system.neurons, deadline)
    try:
        every = np.arange(len(table))
        refuter.refute(0, every, np.count_nonzero(table, 1), np.ones(len(neurons), bool))
    except _TooLarge:
        return None
    child = np.array(refuter.child)
    number = np.array(refuter.number)
    name = np.full(len(child), NONE)
    name[child != NONE] = system.names.array[neurons[number[child != NONE]]]
    trace = unfold(Forest(child, name, np.zeros(len(child))), np.array([case]), np.array([0]))
    leaves = trace.leaves
    paths = replay.paths(system, trace.splits_above(leaves), len(leaves)).sign().cpu().numpy()
    conflict = number[trace.source[leaves]]
    duals = np.empty((len(leaves), 2, system.neurons), np.float32)
    for own in np.unique(conflict).tolist():
        duals[conflict == own] = learner.duals_below(own, paths[conflict == own])
    trace.row[leaves] = np.arange(len(leaves))
    return trace._replace(multipliers=Multipliers(system.names, torch.from_numpy(duals)))
