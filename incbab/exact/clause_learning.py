"""Clause learning over the phases of a small case, for where its conflicts are short.

1. CaDiCaL picks a phase for each open ReLU, so as to avoid every conflict so far.
2. A linear program finds a point with those phases, or a *ray*: weights that refute them.
3. Phases that the refutation does not need are dropped. Those left are a proposed conflict.
4. The exact pass bounds the case with only those phases imposed, and with the ray as its
   multipliers. If the bound is positive, no witness has them all, and CaDiCaL learns that.

When CaDiCaL has resolved the conflicts into a contradiction, the case is empty. That rests on
step 4 and on CaDiCaL, and on nothing that HiGHS says.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from pysat.solvers import Solver

from incbab.base.stats import Meter
from incbab.bounds.confirm import confirmed
from incbab.bounds.neurons import Root
from incbab.exact import encoding, highs
from incbab_kernels import Ranges

# With longer conflicts than this on average, after a few, there would be too many to list.
# On `sat_relu` they average 6 to 9.
_SHORT = 14
_TRIAL = 12
_PROGRAM_WORK = 5e6  # of solving again from the last basis
_SAT_BUDGET = 20_000  # CaDiCaL cannot be interrupted
_SPENT = 0.999  # of a ray's gap, on dropping phases; the rest is left for rounding
_DEVEX = 1  # the simplex's rule for pivots: on `sat_relu` it is faster than HiGHS's own choice


class _Proposal(NamedTuple):
    """Phases, and a ray that should refute them."""

    literals: np.ndarray  # +-(1 + a switch's number), positive for the active phase
    ray: np.ndarray  # (constraints,)


class _Conflict(NamedTuple):
    """Phases that the exact pass has refuted."""

    path: np.ndarray  # (N,)
    duals: np.ndarray  # (2, N)
    lam: np.ndarray  # (N,) what those put on each z


class _Proposer:
    """The case as a linear program, in which the phases under test fix their switches."""

    def __init__(self, root: Root, box: np.ndarray, limits: np.ndarray, meter: Meter) -> None:
        program = encoding.encode_case(root, box, limits)
        assert program.integer is not None
        program.columns[:, -1] = 0  # the rows get no excess
        self._switches = np.flatnonzero(program.integer).astype(np.int32)  # their columns
        self._program = program._replace(cost=0 * program.cost, integer=None)
        self._transposed = program.matrix.T.tocsr()
        self._inputs = root.system.inputs
        self._meter = meter
        self.point: np.ndarray | None = None

    def load(self) -> Any:
        """A solver for the calling thread, or None."""
        options = {"presolve": "off", "simplex_dual_edge_weight_strategy": _DEVEX}
        return highs.load(self._program, self._meter.deadline, options)

    def proposals(self, solver: Any, literals: np.ndarray) -> list[_Proposal]:
        """Ever fewer of the literals, each left out in turn. Empty if all of them can be met."""
        first = self._propose(solver, literals)
        if first is None:
            return []
        found = [_Proposal(literals, first.ray), first]
        for literal in first.literals.tolist():
            self._meter.deadline.check()
            kept = found[-1].literals
            if literal in kept and (shorter := self._propose(solver, kept[kept != literal])):
                found.append(shorter)
        return found

    def _propose(self, solver: Any, literals: np.ndarray) -> _Proposal | None:
        self._meter.work += _PROGRAM_WORK
        columns = self._program.columns.copy()
        columns[:, self._switches[np.abs(literals) - 1]] = literals > 0
        solver.changeColsBounds(len(self._switches), self._switches, *columns[:, self._switches])
        solver.run()
        if solver.getModelStatus().name == "kInfeasible":
            return self._priced(np.asarray(solver.getDualRay()[2]), literals, columns)
        if len(literals) == len(self._switches) and (solution := solver.getSolution()).value_valid:
            self.point = np.array(solution.col_value[: self._inputs])
        return None

    def _priced(
        self, ray: np.ndarray, literals: np.ndarray, columns: np.ndarray
    ) -> _Proposal | None:
        """The ray, without the literals that it can afford to drop. None if it can afford nothing.

        The constraints ask for `ray @ matrix @ v >= ray @ ends`, and the ray's gap is how far the
        left side falls short within `columns`. Freeing a switch costs at most its slope there.
        """
        ends = np.where(ray > 0, *self._program.rows)
        ray = np.where(np.isfinite(ends), ray, 0)
        ray /= np.abs(ray).sum() or 1
        slope = self._transposed @ ray  # (variables,)
        gap = ray @ np.where(ray != 0, ends, 0) - (slope * columns).max(0).sum()
        if not gap > 0:
            return None
        price = (-np.sign(literals) * slope[self._switches[np.abs(literals) - 1]]).clip(0)
        cheapest_first = np.argsort(price, kind="stable")
        is_needed = np.cumsum(price[cheapest_first]) >= _SPENT * gap
        return _Proposal(literals[cheapest_first[is_needed]], ray)


class ClauseLearner:
    """For the case with these `limits` (rows,) in `box` (2, n), which lies within the root's."""

    def __init__(self, root: Root, box: np.ndarray, limits: np.ndarray, meter: Meter) -> None:
        system = root.system
        self._root = root
        self._limits = limits
        self._meter = meter
        self._proposer = _Proposer(root, box, limits, meter)
        _, self._neurons = encoding.live_and_open(root, system.hidden)  # each switch's
        bounds = root.ranges.bounds.clone()
        bounds[0, 1, system.hidden :] = system.tensor(limits)
        self._case = root.ranges._replace(box=system.tensor(box[None]), bounds=bounds)
        self._conflicts: list[_Conflict] = []
        self._literals = 0  # in all the conflicts

    @property
    def point(self) -> np.ndarray | None:
        """(n,) one to try, if the linear program met some phases."""
        return self._proposer.point

    @property
    def paths(self) -> np.ndarray:
        """(conflicts, N) int8: +1 where a conflict has a ReLU active, and -1 where inactive."""
        paths = np.array([conflict.path for conflict in self._conflicts], np.int8)
        return paths.reshape(-1, self._root.system.neurons)

    @property
    def duals(self) -> np.ndarray:
        """(conflicts, 2, N) float64: what closes the case, with just that conflict's phases."""
        duals = np.array([conflict.duals for conflict in self._conflicts])
        return duals.reshape(-1, 2, self._root.system.neurons)

    def duals_below(self, conflict: int, paths: np.ndarray) -> np.ndarray:
        """Proposed duals (leaves, 2, N) for paths (leaves, N) that hold this conflict, and more.

        Its own would not do: a ReLU that gets fixed loses its alpha, and needs a beta instead.
        """
        return self._duals_on(self._imposed(paths), self._conflicts[conflict].lam)

    def run(self, most_conflicts: float = math.inf, patient: bool = False) -> bool:
        """Whether the case is proved empty. If not, `point` may be one of its points.

        Unless it is `patient`, it gives up as soon as the conflicts turn out to be long.
        """
        # The solvers work on a thread of their own, which leaves this one to hear the keyboard.
        # The exact pass stays here, since torch keeps its device and settings for each thread.
        with Solver(name="cadical300") as clauses, highs.own_thread() as thread:
            solver = thread.submit(self._proposer.load).result()
            if solver is None:
                return False
            clauses.set_phases(self._all_inactive().tolist())
            while len(self._conflicts) < most_conflicts:
                self._meter.deadline.check()
                clauses.conf_budget(_SAT_BUDGET)
                satisfiable = thread.submit(clauses.solve_limited).result()
                if satisfiable is None:
                    continue  # its budget ran out
                if not satisfiable:
                    return True
                literals = self._all_inactive()
                model = clauses.get_model()  # it ends at the last switch that CaDiCaL has met
                literals[: len(model)] = model
                proposals = thread.submit(self._proposer.proposals, solver, literals).result()
                conflict = self._learn(proposals)
                if conflict is None:
                    return False
                if not len(conflict):
                    return True  # the case is empty whatever the phases
                clauses.add_clause((-conflict).tolist())
                if not patient and self._literals > _SHORT * max(len(self._conflicts), _TRIAL):
                    return False
        return False

    def _learn(self, proposals: list[_Proposal]) -> np.ndarray | None:
        """The literals of the shortest proposal that the exact pass confirms, or None.

        That is nearly always the last. But the pass pays more for rounding than the program does.
        """
        system = self._root.system
        for literals, ray in reversed(proposals):
            path = np.zeros(system.neurons, np.int8)
            path[self._neurons[np.abs(literals) - 1]] = np.sign(literals)
            ranges = self._imposed(path[None])
            lam = encoding.lam_of_ray(self._root, self._limits, ray)
            duals = confirmed(system, ranges, system.tensor(self._duals_on(ranges, lam)))
            if duals is not None:
                self._conflicts.append(_Conflict(path, duals[0].cpu().numpy(), lam))
                self._literals += len(literals)
                self._meter.stats.conflicts += 1
                return literals
        return None

    def _all_inactive(self) -> np.ndarray:
        return -1 - np.arange(len(self._neurons))

    def _imposed(self, paths: np.ndarray) -> Ranges:
        """The case, once for each of the paths (domains, N)."""
        bounds = self._case.bounds.repeat(len(paths), 1, 1)
        return self._case._replace(
            bounds=self._root.impose(bounds, self._root.system.tensor(paths))
        )

    def _duals_on(self, ranges: Ranges, lam: np.ndarray) -> np.ndarray:
        return encoding.duals_of_lam(self._root.system, ranges.bounds.cpu().numpy(), lam[None])
