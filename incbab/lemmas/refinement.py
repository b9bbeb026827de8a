"""The refinement test: whatever is impossible in a case is impossible in one that refines it.

A case refines another if its box lies within the other's and each of the other's rows is, up to
a positive factor, one of its own with a limit that is no larger. The test is exact but not
complete: it does not find a row that only follows from several others.
"""

import math
from fractions import Fraction

import numpy as np

from incbab.properties.problem import Problem, problems
from incbab.properties.query import Form, Query, rounded_up

_ENTRIES = 1 << 22  # limits compared at once


def _direction(form: Form) -> tuple[tuple, Fraction]:
    """The form divided by a positive number that depends only on its scale, and that number."""
    size = max((abs(Fraction(c)) for part in form for _, c in part), default=Fraction(1))
    return tuple(tuple((i, Fraction(c) / size) for i, c in part) for part in form), size


def _limits_on(problem: Problem, forms: tuple[Form, ...]) -> np.ndarray:
    """(cases, forms): the limit that each of `problem`'s cases puts on each of these forms."""
    if forms == problem.forms:
        return problem.limits
    limits = np.full((len(problem.cases), len(forms)), np.inf)
    wanted: dict[tuple, list[tuple[int, Fraction]]] = {}
    for column, (direction, size) in enumerate(map(_direction, forms)):
        wanted.setdefault(direction, []).append((column, size))
    for own, (direction, size) in zip(
        problem.limits.T, map(_direction, problem.forms), strict=True
    ):
        for column, other in wanted.get(direction, ()):
            scaled = [
                v if v == math.inf else rounded_up(Fraction(v) * other / size) for v in own.tolist()
            ]
            limits[:, column] = np.minimum(limits[:, column], scaled)
    return limits


def refinements(new: Problem, old: Problem) -> np.ndarray:
    """(new cases, old cases): whether the one refines the other."""
    inside = (old.boxes[None, :, 0] <= new.boxes[:, None, 0]).all(2)
    inside &= (new.boxes[:, None, 1] <= old.boxes[None, :, 1]).all(2)
    inside &= not old.region.ball or old.region.ball.contains(new.region.ends, new.region.ball)
    if not inside.any():
        return np.zeros((len(new.cases), len(old.cases)), bool)
    ours = _limits_on(new, old.forms)
    step = max(1, _ENTRIES // old.limits.size)
    parts = (ours[first : first + step, None] for first in range(0, len(ours), step))
    return inside & np.concatenate([(part <= old.limits).all(2) for part in parts])


def refines(new: Query, old: Query) -> bool:
    """Whether every case of `new` refines some case of `old`."""
    earlier = list(problems(old.cases, may_pool=True))
    for problem in problems(new.cases, may_pool=True):
        found = np.zeros(len(problem.cases), bool)
        for other in earlier:
            found |= refinements(problem, other).any(1)
        if not found.all():
            return False
    return True
