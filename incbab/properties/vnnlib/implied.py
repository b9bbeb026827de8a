"""Bounds on inputs that a file does not state, but that follow from its other constraints."""

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from incbab.clock import Deadline
from incbab.properties.query import Box, Row, rounded_up

_MOST_ROWS = 2000  # while eliminating; their number can square with each variable

Constraint = tuple[dict[int, Fraction], Fraction]  # terms <= limit


def _least(factor: Fraction, ends: np.ndarray) -> Fraction | None:
    """Of one term. An end may be half a step from what the file says."""
    end = float(np.nextafter(ends[0], -np.inf) if factor > 0 else np.nextafter(ends[1], np.inf))
    return factor * Fraction(end) if math.isfinite(end) else None


def _propagate(constraints: list[Constraint], ends: np.ndarray) -> bool:
    """Fill in the ends that one constraint gives from the others' ends; say if there were any."""
    missing = np.isinf(ends).sum()
    for terms, limit in constraints:
        least = {index: _least(factor, ends[:, index]) for index, factor in terms.items()}
        unknown, rest = (
            [i for i in least if least[i] is None],
            limit - sum(filter(None, least.values())),
        )
        for index in (unknown or terms) if len(unknown) < 2 else ():
            factor, end = terms[index], int(terms[index] > 0)
            if np.isinf(ends[end, index]):
                ends[end, index] = (2 * end - 1) * rounded_up(
                    (rest + (least[index] or 0)) / abs(factor)
                )
    return bool(np.isinf(ends).sum() < missing)


def _eliminated(constraints: list[Constraint], index: int) -> list[Constraint]:
    """Fourier and Motzkin's step. Dropping a constraint only loosens the rest."""
    ups, downs = ([c for c in constraints if sign * c[0].get(index, 0) > 0] for sign in (1, -1))
    kept = [constraint for constraint in constraints if index not in constraint[0]]
    for up, up_limit in ups[: _MOST_ROWS // max(len(downs), 1)]:
        for down, down_limit in downs:
            share = -up[index] / down[index]
            terms = {i: up.get(i, 0) + share * down.get(i, 0) for i in up.keys() | down.keys()}
            kept.append(({i: c for i, c in terms.items() if c}, up_limit + share * down_limit))
    return kept[:_MOST_ROWS]


def completed(box: Box, rows: Iterable[Row], deadline: Deadline) -> Box:
    exact = [row.as_exact() for row in rows if not row.form.outputs]
    constraints, ends = [(dict(row.inputs), row.limit) for row in exact], box.ends.copy()
    while _propagate(constraints, ends):
        deadline.check()
    used = {index for terms, _ in constraints for index in terms}
    for target in sorted(
        unbounded := used.intersection(np.flatnonzero(np.isinf(ends).any(0)).tolist())
    ):
        own = list(constraints)
        for index in unbounded - {target}:
            deadline.check()
            for sign in (1, -1):
                if (least := _least(Fraction(-sign), ends[:, index])) is not None:
                    own.append(({index: Fraction(sign)}, -least))
            own = _eliminated(own, index)
        _propagate(own, ends)
    return Box(ends)
