"""The Incremental Conflict Analyser (ICA).

Call `begin_query` first; `propagate` and `record` are then legal in any order. The caller
vouches that each inherited conflict was proved for a case that the new one refines.

A point where a neuron's input is zero has both phases. Every conflict excludes the closed
set, so it holds for either choice, and clauses over Booleans are sound.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from incbab.conflicts.pool import Conflicts, Phases, Pool

if TYPE_CHECKING:
    from incbab.conflicts.clause_set import ClauseSet


class Propagation(NamedTuple):
    refuted: np.ndarray  # (domains,) bool
    implied: np.ndarray  # (domains, columns) int8: the newly fixed phases


class ConflictAnalyser:
    def __init__(self) -> None:
        self._inherited: list[Conflicts] | None = None
        self.recorded = Pool()
        self._clauses: ClauseSet | None = None
        self._stable = np.zeros(0, np.int8)

    def begin_query(self, inherited: Sequence[Conflicts] = ()) -> None:
        self._inherited = list(inherited)
        self.recorded = Pool()
        self._stable = np.zeros(0, np.int8)
        self.activate()

    def assume(self, phases: np.ndarray, origin: np.ndarray) -> None:
        """Note phases (columns,) that hold in the whole box, before folding hides their neurons."""
        missing = int(origin[-1]) + 1 - len(self._stable)
        self._stable = np.concatenate([self._stable, np.zeros(max(missing, 0), np.int8)])
        self._stable[origin[phases != 0]] = phases[phases != 0]

    def record(self, batch: Phases) -> None:
        """Store conflicts. They cannot prune their own tree, so they wait for `activate`."""
        self._require_query()
        self.recorded.add(batch)

    def activate(self) -> None:
        """Let every conflict so far take part in `propagate`, as after a restart."""
        inherited = self._require_query()
        self._clauses = None
        if self.recorded.size or any(part.size for part in inherited):
            from incbab.conflicts.clause_set import ClauseSet  # loads CaDiCaL

            self._clauses = ClauseSet(Conflicts.joined([*inherited, self.recorded.conflicts()]))

    @property
    def idle(self) -> bool:
        return self._clauses is None

    def propagate(self, batch: Phases, solve: bool = False) -> Propagation:
        """Find the domains in conflict and the phases implied; with `solve`, by search too."""
        self._require_query()
        if (clauses := self._clauses) is None:
            return Propagation(np.zeros(len(batch.case), bool), np.zeros_like(batch.phases))
        assignments, columns = self._assignments(batch, clauses)
        refuted = clauses.propagate(assignments, columns)
        if solve:
            for domain in np.flatnonzero(~refuted):
                refuted[domain] = clauses.refutes(assignments[domain, columns])
        implied = assignments[:, : len(batch.origin)] - batch.phases
        implied[refuted] = 0
        return Propagation(refuted, implied)

    def _assignments(self, batch: Phases, clauses: "ClauseSet") -> tuple[np.ndarray, np.ndarray]:
        """Rows of phases, selectors and folded neurons; and each variable's column among them."""
        width = len(batch.origin)
        cases = len(clauses.cases)
        column = np.searchsorted(batch.origin, clauses.neurons)
        folded = batch.origin.take(column, mode="clip") != clauses.neurons
        column[folded] = width + cases + np.arange(folded.sum())
        stable = np.append(self._stable, np.int8(0)).take(clauses.neurons[folded], mode="clip")
        selectors = np.where(batch.case[:, None] == clauses.cases, np.int8(1), np.int8(-1))
        parts = [batch.phases, selectors, np.broadcast_to(stable, (len(batch.case), len(stable)))]
        return np.concatenate(parts, 1), np.append(width + np.arange(cases), column)

    def _require_query(self) -> list[Conflicts]:
        if self._inherited is None:
            raise RuntimeError("call begin_query first")
        return self._inherited
