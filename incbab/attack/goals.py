"""What a search is after, and the best that has been found.

Each case of a problem is a *goal*: to show that no point of its region meets its rows. A point that
does is a *witness*. It ends the goals of its own question, and no others.

A goal may have an *objective* to minimise. That is one more row, whose limit lies a gap below the
best value seen. A witness then only lowers the limit. Limits never rise, so whatever was closed
stays closed, and once all is closed the last limit is a proved lower bound.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from incbab.attack import witnesses
from incbab.network.runtime import Runtime
from incbab.properties.problem import Problem
from incbab.properties.query import Case, Form, Row
from incbab.properties.witness import Witness


class Objective:
    """Some forms, each to be minimised by itself. The arrays are (forms,)."""

    def __init__(self, forms: Sequence[Form], limits: ArrayLike, gaps: ArrayLike) -> None:
        self.forms = tuple(forms)
        self.limits = np.array(limits, float)  # only values up to these are looked for
        self.gaps = np.array(gaps, float)
        self.best: dict[Form, Witness] = {}
        self.least = np.full(len(forms), -np.inf)  # proved

    def improve(self, witness: Witness) -> None:
        x = witness.x.ravel()
        y = witness.y.ravel()
        for number, row in enumerate(self._rows()):
            if row.holds(x, y):
                below = math.nextafter(min(sum(row.terms(x, y)), row.limit), -math.inf)
                self.limits[number] = below - self.gaps[number]
                self.best[row.form] = witness

    def _rows(self) -> list[Row]:
        return list(map(Row, self.forms, self.limits.tolist()))

    def imposed_on(self, cases: Sequence[Case]) -> tuple[Case, ...]:
        """Each case once for each form, which is its last row."""
        return tuple(Case(case.region, (*case.rows, row)) for case in cases for row in self._rows())

    def renewed(self, cases: Sequence[Case]) -> tuple[Case, ...]:
        """Cases that `imposed_on` made, with the limits as they are now."""
        row_of = dict(zip(self.forms, self._rows(), strict=True))
        return tuple(Case(box, (*rows[:-1], row_of[rows[-1].form])) for box, rows, _ in cases)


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
        # Of each of the objective's forms, among the points that its limit admits.
        self.least: np.ndarray | float = -math.inf
        self.questions = int(self.question[-1]) + 1
        if objective:
            self._follow(objective)

    @property
    def finished(self) -> bool:
        """Whether every question has its witness."""
        return len(self.witnesses) == self.questions

    def raise_least(self, ends: np.ndarray) -> None:
        """`ends` are proved for the problem's forms. A form that it lacks has no point here."""
        assert self.objective
        end_of = dict(zip(self.problem.forms, ends.tolist(), strict=True))
        own = [end_of.get(form, math.inf) for form in self.objective.forms]
        self.least = np.maximum(self.least, own)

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
        cases = objective.renewed(self.problem.cases)
        self.problem = Problem(self.problem.region, cases)
