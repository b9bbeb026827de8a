"""Clause learning over the phases of a small case, for where its conflicts are short.

CaDiCaL proposes phases that meet every conflict so far. A linear program either finds a point with
them, or multipliers that refute them. The multipliers are checked here, and say which phases they
need: those are the next conflict. When CaDiCaL has resolved the conflicts into a contradiction, the
case is empty.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from pysat.solvers import Solver

from incbab.base.stats import Meter
from incbab.bounds.neurons import Root
from incbab.bounds.rounding import UNDERFLOW, growth
from incbab.exact import highs, milp
from incbab_kernels import ROUNDING

# With longer conflicts than this on average, after a few, there would be too many to list.
# On `sat_relu` they average 6 to 9.
_SHORT = 14
_TRIAL = 12
_PROGRAM_WORK = 5e6  # of solving again from the last basis
_ROUND = 50  # conflicts between looks at the keyboard
_SAT_BUDGET = 20_000  # CaDiCaL cannot be interrupted


class ClauseLearner:
    def __init__(self, root: Root, box: np.ndarray, limits: np.ndarray, meter: Meter) -> None:
        program = milp.encode_case(root, box, limits)
        assert program.integer is not None
        program.columns[:, -1] = 0  # the rows get no excess
        self._switches = np.flatnonzero(program.integer).astype(np.int32)  # 1 is the active phase
        self._program = program._replace(cost=0 * program.cost, integer=None)
        self._transposed = program.matrix.T.tocsr()
        self._meter = meter
        self._inputs = root.system.inputs
        # The program's rows allow for each neuron's own error. This is for the check's rounding:
        # with multipliers that sum to 1, no sum in it has terms beyond those of the largest row.
        sizes = abs(program.matrix) @ np.abs(program.columns).max(0)
        ends = np.abs(np.where(np.isfinite(program.rows), program.rows, 0)).max(0)
        self._margin = 16 * ROUNDING * growth(sum(program.matrix.shape)) * (sizes + ends).max()
        self._margin += UNDERFLOW
        self._patient = False
        self.conflicts: list[np.ndarray] = []  # of literals: +-(1 + a switch's number)
        self.rays: list[np.ndarray] = []  # each conflict's multipliers, on the program's rows
        self._ray = np.zeros(0)  # of the latest refutation
        self.point: np.ndarray | None = None

    def run(self, most_conflicts: float = math.inf, patient: bool = False) -> bool:
        """Whether the case is proved empty. If not, `point` may be one of its points.

        Unless it is `patient`, it gives up as soon as the conflicts turn out to be long.
        """
        self._patient = patient
        with Solver(name="cadical300") as clauses:
            clauses.set_phases((-1 - np.arange(len(self._switches))).tolist())
            while len(self.conflicts) < most_conflicts:
                if (outcome := highs.apart(partial(self._round, clauses))) is not None:
                    return outcome
        return False

    def _round(self, clauses: Solver) -> bool | None:
        solver = highs.load(self._program, self._meter.deadline, {"presolve": "off"})
        for _ in range(_ROUND):
            self._meter.deadline.check()
            clauses.conf_budget(_SAT_BUDGET)
            if not (satisfiable := clauses.solve_limited()):
                return None if satisfiable is None else True
            literals = -1 - np.arange(len(self._switches))
            model = clauses.get_model()
            literals[: len(model)] = model
            if solver is None or (conflict := self._refute(solver, literals)) is None:
                return False
            self.conflicts.append(conflict := self._minimal(solver, conflict))
            self.rays.append(self._ray)
            self._meter.stats.conflicts += 1
            if not len(conflict):
                return True
            clauses.add_clause((-conflict).tolist())
            long = sum(map(len, self.conflicts)) > _SHORT * max(len(self.conflicts), _TRIAL)
            if long and not self._patient:
                return False
        return None

    def _minimal(self, solver: Any, conflict: np.ndarray) -> np.ndarray:
        for literal in conflict.tolist():
            self._meter.deadline.check()
            if literal in conflict:
                shorter = self._refute(solver, conflict[conflict != literal])
                conflict = conflict if shorter is None else shorter
        return conflict

    def _refute(self, solver: Any, literals: np.ndarray) -> np.ndarray | None:
        """Those of the literals that a checked refutation needs; None if there is none."""
        self._meter.work += _PROGRAM_WORK
        columns = self._program.columns.copy()
        fixed = self._switches[np.abs(literals) - 1]
        columns[:, fixed] = literals > 0
        solver.changeColsBounds(len(self._switches), self._switches, *columns[:, self._switches])
        solver.run()
        if solver.getModelStatus().name != "kInfeasible":
            if len(literals) == len(self._switches) and (found := solver.getSolution()).value_valid:
                self.point = np.array(found.col_value[: self._inputs])
            return None
        # Any y gives `y @ rows <= y @ matrix @ v`; one that is not met within the columns refutes.
        low, high = self._program.rows
        y = np.asarray(solver.getDualRay()[2])
        y = np.where(np.isfinite(end := np.where(y > 0, low, high)), y, 0)
        y /= np.abs(y).sum() or 1  # so that no product below underflows unpaid
        slope = self._transposed @ y
        gap = (
            y @ np.where(y != 0, end, 0)
            - (slope * columns).max(0).sum()
            - self._margin * np.abs(y).sum()
        )
        if not 0 < gap < math.inf:
            return None
        self._ray = y
        price = (-np.sign(literals) * slope[fixed]).clip(0)  # of giving a switch its other value
        order = np.argsort(price, kind="stable")
        return literals[order[np.cumsum(price[order]) >= 0.999 * gap]]
