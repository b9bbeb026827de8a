"""The paper's split and conquer: when a query runs out of budget, halve its widest input."""

import math
from dataclasses import replace

import numpy as np

from incbab.base.budget import Budget
from incbab.base.errors import InputError, OutOfBudget
from incbab.properties.query import Case, Query
from incbab.properties.region import Region
from incbab.session import Question, Result, Session
from incbab.workflows.task import Task

_MAX_DEPTH = 16  # there, a query gets all the time that is left


def _halves(query: Query) -> list[Query]:
    """Two queries that together are `query`: by its boxes if it has several."""
    if len(query.regions) > 1:
        first = set(query.regions[: len(query.regions) // 2])
        parts = (
            tuple(c for c in query.cases if (c.region in first) == side) for side in (True, False)
        )
        return [replace(query, cases=cases) for cases in parts]
    (box,) = query.regions
    widest = int(np.argmax(box.upper - box.lower))
    halves = []
    for end in (1, 0):
        ends = box.ends.copy()
        ends[end, widest] = box.lower[widest] / 2 + box.upper[widest] / 2
        half = Region(ends, box.ball)
        halves.append(replace(query, cases=tuple(Case(half, case.rows) for case in query.cases)))
    return halves


def split(
    session: Session,
    query: Question,
    *,
    first_budget: str = "5s",
    growth: float = 1.5,
    timeout: float | None = None,
) -> Result:
    """Decide `query`, giving each level `growth` times the last one's budget ("5s" or "2000d")."""
    if not 1 <= growth < math.inf:
        raise InputError(f"growth must be at least 1, but is {growth}")
    task = Task(timeout)
    first = Budget.parse(first_budget)
    verdict = "unsat"
    reason = ""
    try:
        stack = [(session.as_query(query, task.deadline), 0)]
    except OutOfBudget:
        stack = []
        verdict = "timeout"
    while stack:
        part, depth = stack.pop()
        budget = first.times(growth**depth) if depth < _MAX_DEPTH else Budget()
        seconds = min(budget.seconds, task.remaining)
        # Each half refines its ancestors, which the session finds for itself.
        result = task.count(session.verify(part, timeout=seconds, domains=budget.domains))
        if result.verdict == "sat":
            return replace(result, stats=task.stats, seconds=task.seconds, _query=None)
        if result.verdict == "timeout" and task.remaining and depth < _MAX_DEPTH:
            stack += [(half, depth + 1) for half in reversed(_halves(part))]
        elif result.verdict == "timeout":
            stack = []
            verdict = "timeout"
        elif result.verdict == "unknown":
            verdict = "unknown"
            reason = result.reason
        elif verdict == "unsat":
            reason = reason or result.reason
    outcome = Result(verdict, None, None, task.stats, task.seconds, arithmetic=session.arithmetic)
    return outcome if verdict == "timeout" else replace(outcome, reason=reason)
