"""A fixed set of conflicts, numbered for the screening kernel and for CaDiCaL.

Each case has a variable of its own, which every conflict of that case includes. So one solver
serves all cases, and no literal is ever fixed at its root, where `propagate` would hide it.
"""

from functools import cached_property

import numpy as np
from pysat.solvers import Solver

from incbab.conflicts.pool import Conflicts
from incbab_kernels.cpu import clauses

_SOLVER = "cadical300"
_CONFLICT_BUDGET = 2000  # CaDiCaL cannot be interrupted


class ClauseSet:
    """Variables are the cases, then the neurons from the most to the least mentioned."""

    def __init__(self, conflicts: Conflicts) -> None:
        self.cases, case = np.unique(conflicts.case, return_inverse=True)
        neurons, neuron, uses = np.unique(
            np.abs(conflicts.literals) - 1, return_inverse=True, return_counts=True
        )
        order = np.argsort(-uses, kind="stable")
        self.neurons = neurons[order]
        variable = len(self.cases) + np.argsort(order)[neuron]
        padding = np.iinfo(np.int32).max
        codes = np.full((conflicts.size, 1 + conflicts.length.max()), padding, np.int32)
        codes[:, 0] = 2 * case
        present = np.arange(codes.shape[1] - 1) < conflicts.length[:, None]
        codes[:, 1:][present] = 2 * variable + (conflicts.literals < 0)
        codes.sort(1)
        codes[codes == padding] = -1
        self._codes = codes[np.lexsort(codes.T[::-1])]
        self._trie = clauses.build_trie(self._codes)

    def screen(self, assignments: np.ndarray) -> np.ndarray:
        return np.asarray(clauses.screen(self._trie, assignments))

    def implied(self, assignment: np.ndarray) -> np.ndarray | None:
        """The assignment after unit propagation, or None if that meets a conflict."""
        consistent, literals = self._propagator.propagate(_assumptions(assignment))
        if not consistent:
            return None
        extended, literals = assignment.copy(), np.array(literals, np.int64)
        extended[np.abs(literals) - 1] = np.sign(literals)
        return extended

    def refutes(self, assignment: np.ndarray) -> bool:
        """Whether a budgeted search shows that every completion meets a conflict."""
        self._searcher.conf_budget(_CONFLICT_BUDGET)
        return self._searcher.solve_limited(_assumptions(assignment)) is False

    # Searching learns and eliminates, which would change what propagation finds: two solvers.
    @cached_property
    def _propagator(self) -> Solver:
        return self._load()

    @cached_property
    def _searcher(self) -> Solver:
        return self._load()

    def _load(self) -> Solver:
        solver = Solver(name=_SOLVER)
        negated = (self._codes // 2 + 1) * (2 * (self._codes % 2) - 1)
        for clause, length in zip(
            negated.tolist(), (self._codes >= 0).sum(1).tolist(), strict=True
        ):
            solver.add_clause(clause[:length])
        return solver


def _assumptions(assignment: np.ndarray) -> list[int]:
    variables = np.flatnonzero(assignment)
    return list(((variables + 1) * assignment[variables]).tolist())
