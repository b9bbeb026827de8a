"""What clause learning found, as a tree that a proof can hold.

Each leaf contains one conflict, and gets that conflict's multipliers. The search bounds the leaves
again, so a mistake here can only cost time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from incbab.base.clock import Deadline
from incbab.bounds.neurons import Root
from incbab.bounds.proof_log import ProofLog
from incbab.exact.clause_learning import ClauseLearner
from incbab.search.leaves import Leaves

_MOST_ENTRIES = 1 << 26  # leaves times neurons
_DEEPEST = 700  # within Python's limit on recursion


class _TooLarge(Exception):
    pass


class _Node(NamedTuple):
    needs: frozenset[int]  # the switches above it that its conflicts name
    leaves: int
    number: int  # the switch that it splits; at a leaf, the conflict
    children: tuple["_Node", ...] = ()


def _refute(
    table: np.ndarray,
    alive: np.ndarray,
    unmet: np.ndarray,
    free: np.ndarray,
    most: int,
    deadline: Deadline,
) -> _Node:
    """DPLL with backjumping. `table` (conflicts, switches) has signs; `unmet` counts `alive`'s."""
    deadline.check()
    if not unmet[first := unmet.argmin()]:
        return _Node(frozenset(np.flatnonzero(table[alive[first]]).tolist()), 1, alive[first])
    if len(free) - free.sum() > _DEEPEST:
        raise _TooLarge
    if unmet[first] == 1:
        switch = int((np.abs(table[alive[first]]) * free).argmax())
    else:  # the one that brings the most conflicts near, on both sides
        weight = 0.2**unmet
        signs = table[alive]
        sides = [weight @ (signs == sign) for sign in (-1, 1)]
        switch = int((free * (1e3 * sides[0] * sides[1] + sides[0] + sides[1])).argmax())
    free = free & (np.arange(len(free)) != switch)
    signs = table[alive, switch]
    children = []
    for sign in (-1, 1):
        kept = signs != -sign
        child = _refute(table, alive[kept], (unmet - (signs == sign))[kept], free, most, deadline)
        if switch not in child.needs:
            return child
        children.append(child)
    if (leaves := children[0].leaves + children[1].leaves) > most:
        raise _TooLarge
    return _Node((children[0].needs | children[1].needs) - {switch}, leaves, switch, (*children,))


def _logged(
    tree: _Node, top: int, names: np.ndarray, log: ProofLog
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Each leaf's number in the log, its conflict and its phases. `names` are the switches'."""
    waiting = [(tree, top, np.zeros(len(names), np.int8))]
    while waiting:
        node, number, phases = waiting.pop()
        if not node.children:
            yield number, node.number, phases
            continue
        (first,) = log.fork(np.array([number]), names[[node.number]], np.zeros(1))
        for above, child in enumerate(node.children):
            waiting.append((child, first + above, own := phases.copy()))
            own[node.number] = 2 * above - 1


def leaves_from(learner: ClauseLearner, root: Root, case: int, deadline: Deadline) -> Leaves | None:
    """None if the tree would be too large."""
    system = root.system
    assert system.log
    paths = learner.paths
    neurons = np.flatnonzero(paths.any(0))
    table = paths[:, neurons]
    every = np.arange(len(table))
    free = np.ones(len(neurons), bool)
    try:
        tree = _refute(
            table,
            every,
            np.count_nonzero(table, 1),
            free,
            _MOST_ENTRIES // system.neurons,
            deadline,
        )
    except _TooLarge:
        return None
    (top,) = system.log.new(1)
    names = system.log.inputs + system.origin[neurons]
    node, conflict, phases = map(np.array, zip(*_logged(tree, top, names, system.log), strict=True))
    path = np.zeros((len(node), system.neurons), np.int8)
    path[:, neurons] = phases
    duals = np.empty((len(node), 2, system.neurons), np.float32)
    for number in np.unique(conflict).tolist():
        own = conflict == number
        duals[own] = learner.duals_below(number, path[own])
    count = len(node)
    share = 0.5 ** np.count_nonzero(path, 1)
    logged = np.stack([node, np.full(count, top)], 1)
    arrays = (
        np.full(count, case),
        path,
        duals,
        -np.ones(count),
        share,
        np.zeros((count, 2, 0)),
        logged,
    )
    return Leaves(system.origin, *map(system.tensor, arrays))
