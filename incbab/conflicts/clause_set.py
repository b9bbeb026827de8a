"""A fixed set of conflicts, numbered for the propagating kernel and for CaDiCaL.

Each case has a variable of its own, which every conflict of that case includes. So one trie and
one solver serve all cases.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from pysat.solvers import Solver

from incbab.conflicts.pool import Conflicts
from incbab_kernels.cpu import clauses

_SOLVER = "cadical300"
_CONFLICT_BUDGET = 2000  # CaDiCaL cannot be interrupted


def _numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, for small integers and without a sort."""
    present = np.bincount(values) > 0
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[values]


class ClauseSet:
    """The variables are `cases`, then `neurons`."""

    def __init__(self, conflicts: Conflicts) -> None:
        self.cases, case = _numbered(conflicts.case)
        self.neurons, neuron = _numbered(np.abs(conflicts.literals) - 1)
        starts = np.append(0, np.cumsum(conflicts.length))
        codes = 2 * (len(self.cases) + neuron) + (conflicts.literals < 0)
        self._trie = clauses.build_trie(
            np.insert(codes, starts[:-1], 2 * case),
            starts + np.arange(len(starts)),
            len(self.cases) + len(self.neurons),
        )

    def propagate(self, assignments: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Extend rows, whose `columns` are the variables, in place; say which meet a conflict."""
        return np.asarray(clauses.propagate(self._trie, assignments, columns))

    def refutes(self, assignment: np.ndarray) -> bool:
        """Whether a budgeted search shows that every completion meets a conflict."""
        if clauses.coverage(self._trie, assignment) < 1 - 1e-9:
            return False  # too few to cover them, so CaDiCaL could only find a model
        variables = np.flatnonzero(assignment)
        self._solver.conf_budget(_CONFLICT_BUDGET)
        assumptions = ((variables + 1) * assignment[variables]).tolist()
        return self._solver.solve_limited(assumptions) is False

    @cached_property
    def _solver(self) -> Solver:
        return Solver(name=_SOLVER, bootstrap_with=self._clauses())

    def _clauses(self) -> Iterator[list[int]]:
        (code, depth, after) = self._trie
        clause = list[int]()
        negated = (code // 2 + 1) * (2 * (code % 2) - 1)
        leaf = after == np.arange(1, len(after) + 1)
        for literal, level, last in zip(negated.tolist(), depth.tolist(), leaf, strict=True):
            clause[level:] = [literal]
            if last:
                yield clause
