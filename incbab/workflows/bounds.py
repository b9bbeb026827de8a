"""Certified bounds on every output over a property's input region."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from incbab.base.errors import InputError, OutOfBudget
from incbab.base.stats import Stats
from incbab.properties.query import Case, Form, Query
from incbab.session import Question, Session
from incbab.workflows.task import Task

_CLOSE_ENOUGH = 1e-4  # of an output's size
_FIRST_DOMAINS = 200  # for each query of the first round: few, so that every output gets a turn


@dataclass(frozen=True, eq=False)
class Bounds:
    lower: np.ndarray  # proved, for each output
    upper: np.ndarray
    least_seen: np.ndarray  # at real inputs: no bound can be tighter than these
    greatest_seen: np.ndarray
    stats: Stats
    seconds: float


def input_region(query: Query) -> Query:
    """`query` without its constraints on outputs."""
    cases = (
        Case(box, tuple(row for row in rows if not row.form.outputs))
        for box, rows, _ in query.cases
    )
    return replace(query, cases=tuple(dict.fromkeys(cases)))


class _Ends:
    """Bounds (2, outputs) on the least of y, and on the least of -y."""

    def __init__(
        self, session: Session, region: Query, task: Task, progress: Callable[[Bounds], None] | None
    ) -> None:
        self._session = session
        self._region = region
        self._task = task
        self._progress = progress
        self.proved = session.enclose(region, timeout=task.remaining) * [[1], [-1]]
        self.seen = np.full_like(self.proved, np.inf)
        self.leeway = np.full_like(self.proved, _CLOSE_ENOUGH)
        self.is_done = np.zeros(self.proved.shape, bool)
        self._last_limit = np.full_like(self.proved, np.inf)
        self._note([])
        output = task.count(session.verify(region, timeout=task.remaining)).output
        self._note([] if output is None else [output])

    def _note(self, outputs: list[np.ndarray]) -> None:
        for output in outputs:
            self.seen = np.fmin(self.seen, np.outer([1, -1], output.ravel()))
        if self._progress:
            self._progress(self.bounds())

    def bounds(self) -> Bounds:
        (lower, negated) = self.proved.copy()
        (least, greatest) = self.seen.copy()
        return Bounds(lower, -negated, least, -greatest, self._task.stats, self._task.seconds)

    def _gaps(self) -> np.ndarray:
        """(2, outputs): how near to the least value seen each bound is to come."""
        size = np.maximum(np.abs(self.seen).max(0), 1e-6)
        return np.asarray(self.leeway * size)

    def loose(self) -> np.ndarray:
        """(2, outputs) bool."""
        with np.errstate(invalid="ignore"):
            is_loose = self.proved < self._limits()
            return np.asarray(is_loose & np.isfinite(self.seen - self.proved) & ~self.is_done)

    def _limits(self) -> np.ndarray:
        return np.asarray(self.seen - self._gaps())

    def tighten(self, group: np.ndarray, domains: int) -> bool:
        """Go on with the search of some ends (count, 2); say whether its budget sufficed."""
        ends = tuple(group.T)
        forms = [Form((), ((output, 1.0 - 2 * side),)) for side, output in group.tolist()]
        # Limits only fall, so that each turn refines the last, and takes over its frontier.
        self._last_limit[ends] = np.minimum(self._limits(), self._last_limit)[ends]
        least, best, result = self._session.minimise(
            self._region,
            forms,
            self._last_limit[ends],
            self._gaps()[ends],
            timeout=self._task.remaining,
            domains=domains,
        )
        self._task.count(result)
        self.proved[ends] = np.fmax(self.proved[ends], least)
        self._note([witness.y for witness in best.values()])
        if result.verdict == "unsat":
            self.is_done[ends] = True
        elif result.verdict == "unknown":  # rounding hides so small a gap
            self.leeway[ends] *= 8
        return result.verdict != "timeout"


def output_bounds(
    session: Session,
    query: Question,
    *,
    timeout: float | None = 10,
    progress: Callable[[Bounds], None] | None = None,
) -> Bounds:
    """Bound each output over `query`'s inputs, until the time is up or the gaps close.

    `progress` gets the bounds so far, whenever they may have improved.
    """
    task = Task(timeout)
    try:
        region = input_region(session.as_query(query, task.deadline))
    except OutOfBudget:
        anything = np.full(session.outputs, np.inf)
        return Bounds(-anything, anything, anything.copy(), -anything, task.stats, task.seconds)
    if not region.cases:
        raise InputError(f"{region.source}: the input region is empty")
    return narrowed_bounds(session, region, task, progress)


def narrowed_bounds(
    session: Session,
    region: Query,
    task: Task,
    progress: Callable[[Bounds], None] | None,
    together: int = 1,
) -> Bounds:
    """Groups of so many ends take turns. Within a group, the widest gap is narrowed first."""
    ends = _Ends(session, region, task, progress)
    loose = np.argwhere(ends.loose())
    # A group never changes, since a search goes on from its frontier only for the same forms.
    groups = [loose[first : first + together] for first in range(0, len(loose), together)]
    domains = _FIRST_DOMAINS
    while task.remaining and (is_loose := ends.loose()).any():
        due = [group for group in groups if is_loose[tuple(group.T)].any()]
        sufficed = [ends.tighten(group, domains) for group in due if task.remaining]
        domains *= 2 if 2 * sum(sufficed) <= len(sufficed) else 1
    return ends.bounds()
