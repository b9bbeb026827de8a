"""What a search is after, and the best that has been found.

Each case of a problem is a *goal*: to show that no point of its region meets its rows. A point that
does is a *witness*. It ends the goals of its own question, and no others.

A goal may have an *objective* to minimise. That is one more row, whose limit lies a gap below the
best value seen. A witness then only lowers the limit. Limits never rise, so whatever was closed
stays closed, and once all is closed the last limit is a proved lower bound.
"""

import math
from dataclasses import dataclass

import numpy as np

from incbab.attack import witnesses
from incbab.network.runtime import Runtime
from incbab.properties.problem import Problem
from incbab.properties.query import Case, Form, Row
from incbab.properties.witness import Witness


@dataclass
class Objective:
    form: Form
    limit: float  # only values up to this are looked for
    gap: float
    best: Witness | None = None
    least: float = -math.inf  # proved

    def improve(self, witness: Witness) -> None:
        terms = Row(self.form, self.limit).terms(witness.x.ravel(), witness.y.ravel())
        below = math.nextafter(min(sum(terms), self.limit), -math.inf)
        self.limit = below - self.gap
        self.best = witness

    def imposed_on(self, case: Case) -> Case:
        others = (row for row in case.rows if row.form != self.form or row.limit < self.limit)
        return Case(case.region, (*others, Row(self.form, self.limit)))


class Goals:
    def __init__(
        self,
        problem: Problem,
        runtime: Runtime,
        objective: Objective | None = None,
        question: np.ndarray | None = None,
    ) -> None:
        """`question` (cases,) numbers them from 0, if the cases belong to several."""
        self.problem = problem
        self.runtime = runtime
        self.objective = objective
        self.question = np.zeros(len(problem.cases), int) if question is None else question
        self.witnesses: dict[int, Witness] = {}  # by the questions that they have ended
        self.least = -math.inf  # of the objective, among the points that its limit admits
        self.questions = int(self.question[-1]) + 1
        if objective:
            self._follow(objective)

    @property
    def finished(self) -> bool:
        """Whether every question has its witness."""
        return len(self.witnesses) == self.questions

    @property
    def objective_row(self) -> int | None:
        return self.problem.forms.index(self.objective.form) if self.objective else None

    def have_ended(self, case: np.ndarray) -> np.ndarray:
        return np.isin(self.question[case], list(self.witnesses))

    def offer(self, case: int, x: np.ndarray) -> bool:
        """Try a point on the model; say whether it is a witness for this case."""
        question = int(self.question[case])
        if question in self.witnesses:
            return False
        witness = witnesses.confirm(self.runtime, self.problem.cases[case], x)
        if witness and self.objective:
            self.objective.improve(witness)
            self._follow(self.objective)
        elif witness:
            self.witnesses[question] = witness
        return witness is not None

    def _follow(self, objective: Objective) -> None:
        cases = tuple(map(objective.imposed_on, self.problem.cases))
        self.problem = Problem(self.problem.region, cases)
