"""The paper's Incremental Conflict Analyser: what one search has closed, the next need not open.

A *conflict* is a set of ReLU phases under which a case has no point. Its negation is a clause over
Booleans, one for each ReLU. Given the phases that a domain has fixed, unit propagation through
these clauses either meets a conflict, so that the domain is empty, or fixes further phases.

Why it is sound: a conflict holds for every case that refines the one that it was proved for, which
the caller vouches for. A point where a neuron's z is zero has both phases. Every conflict excludes
the closed set, so it holds for either choice there, and nothing is lost by treating phases as
Booleans.

Call `begin_query` first; all else is then legal in any order.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from incbab.base.names import Names
from incbab.conflicts.pool import Conflicts, Phases, Pool

if TYPE_CHECKING:
    from incbab.conflicts.clause_set import ClauseSet


class Propagation(NamedTuple):
    refuted: np.ndarray  # (domains,) bool
    implied: np.ndarray  # (domains, columns) int8: the newly fixed phases


class ConflictAnalyser:
    def __init__(self) -> None:
        self.recorded = Pool()  # this query's own conflicts
        self._inherited: list[Conflicts] | None = None
        self._clauses: ClauseSet | None = None  # those that take part in propagation
        self._shared = Pool()  # those of its own that take part at once
        self._stable = np.zeros(0, np.int8)  # by name: each phase that holds in the whole region

    def begin_query(self, inherited: Sequence[Conflicts] = ()) -> None:
        self.recorded = Pool()
        self._shared = Pool()
        self._inherited = list(inherited)
        self._stable = np.zeros(0, np.int8)
        self.activate()

    def assume(self, phases: np.ndarray, names: Names) -> None:
        """Note phases (columns,) that hold in the whole region, before a fold hides them."""
        columns = np.flatnonzero(phases)
        fixed = names.array[columns]
        missing = int(fixed.max(initial=0)) + 1 - len(self._stable)
        self._stable = np.append(self._stable, np.zeros(max(missing, 0), np.int8))
        self._stable[fixed] = phases[columns]

    def record(self, batch: Phases) -> None:
        """Store conflicts. They cannot prune their own tree, so they wait for `activate`."""
        self._require_query()
        self.recorded.add(batch)

    def share(self, batch: Phases) -> None:
        """Let some recorded conflicts take part at once. Each call indexes all such again."""
        self._shared.add(batch)
        self._use(self._shared)

    def activate(self) -> None:
        """Let every conflict so far take part in `propagate`, as after a restart."""
        self._use(self.recorded)

    def _use(self, own: Pool) -> None:
        inherited = self._require_query()
        self._clauses = None
        if own.size or any(part.size for part in inherited):
            from incbab.conflicts.clause_set import ClauseSet  # late, since it loads CaDiCaL

            self._clauses = ClauseSet(Conflicts.joined([*inherited, own.conflicts()]))

    @property
    def idle(self) -> bool:
        return self._clauses is None

    def propagate(self, batch: Phases, solve: bool = False) -> Propagation:
        """Find the domains in conflict and the phases implied; with `solve`, by search too."""
        self._require_query()
        clauses = self._clauses
        if clauses is None:
            return Propagation(np.zeros(len(batch.case), bool), np.zeros_like(batch.phases))
        assignments, columns = self._assignments(batch, clauses)
        refuted = clauses.propagate(assignments, columns)
        if solve:
            for domain in np.flatnonzero(~refuted):
                refuted[domain] = clauses.refutes(assignments[domain, columns])
        # Propagation has filled the assignments in, so what is new is the difference.
        implied = assignments[:, : batch.phases.shape[1]] - batch.phases
        implied[refuted] = 0
        return Propagation(refuted, implied)

    def _assignments(self, batch: Phases, clauses: "ClauseSet") -> tuple[np.ndarray, np.ndarray]:
        """For each domain a row of +1, -1 and 0; and the column of each of the clauses' variables.

        A row has the domain's phases, then a selector for each case, then the folded neurons.
        """
        domains, width = batch.phases.shape
        cases = len(clauses.cases)
        # Only its own case's selector is true, so only that case's conflicts bind a domain.
        selectors = np.where(batch.case[:, None] == clauses.cases, np.int8(1), np.int8(-1))
        # A neuron that the batch lacks has the phase that it has in the whole region, or none.
        column = batch.names.columns_of(clauses.neurons)
        folded = column < 0
        column[folded] = width + cases + np.arange(folded.sum())
        stable = np.append(self._stable, np.int8(0)).take(clauses.neurons[folded], mode="clip")
        rows = [batch.phases, selectors, np.broadcast_to(stable, (domains, len(stable)))]
        return np.concatenate(rows, axis=1), np.append(width + np.arange(cases), column)

    def _require_query(self) -> list[Conflicts]:
        if self._inherited is None:
            raise RuntimeError("call begin_query first")
        return self._inherited
