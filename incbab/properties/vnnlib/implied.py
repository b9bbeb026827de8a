"""What follows from a file's constraints on several inputs: bounds, or a contradiction."""

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from incbab.properties.query import Row, rounded_up
from incbab.properties.region import Region
from incbab.properties.vnnlib.effort import Effort

_MOST_ROWS = 2000  # while eliminating; their number can square with each variable
_TERM_STEPS = 4  # of exact arithmetic on one term

Constraint = tuple[dict[int, Fraction], Fraction]  # terms <= limit


def _constraints(rows: Iterable[Row], effort: Effort) -> list[Constraint]:
    exact = [row.as_exact() for row in rows if not row.form.outputs]
    effort.take(sum(1 + len(row.inputs) for row in exact))
    return [(dict(row.inputs), row.limit) for row in exact]


def _least(factor: Fraction, ends: np.ndarray) -> Fraction | None:
    """Of one term. An end may be half a step from what the file says."""
    end = math.nextafter(ends[0], -math.inf) if factor > 0 else math.nextafter(ends[1], math.inf)
    return factor * Fraction(end) if math.isfinite(end) else None


def _propagate(constraints: list[Constraint], ends: np.ndarray, effort: Effort) -> bool:
    """Fill in the ends that one constraint gives from the others' ends; say if there were any."""
    found = False
    for terms, limit in constraints:
        effort.take(1 + _TERM_STEPS * len(terms))
        least = {index: _least(factor, ends[:, index]) for index, factor in terms.items()}
        unknown = [index for index in least if least[index] is None]
        if len(unknown) > 1:
            continue
        rest = limit
        for value in filter(None, least.values()):
            effort.pay_for(rest := rest - value)
        for index in unknown or terms:
            end = int(terms[index] > 0)
            if math.isinf(ends[end, index]):
                reach = rounded_up((rest + (least[index] or 0)) / abs(terms[index]))
                ends[end, index] = (2 * end - 1) * reach + 0.0
                found |= math.isfinite(reach)
    return found


def _eliminated(
    constraints: list[Constraint], index: int, ends: np.ndarray, effort: Effort
) -> list[Constraint]:
    """Fourier and Motzkin's step, with the input's ends. Dropping a constraint only loosens."""
    effort.take(_TERM_STEPS + len(constraints))
    ups, downs = ([c for c in constraints if sign * c[0].get(index, 0) > 0] for sign in (1, -1))
    for sign, own in ((1, ups), (-1, downs)):
        if (least := _least(Fraction(-sign), ends[:, index])) is not None:
            own.append(({index: Fraction(sign)}, -least))
    kept = [constraint for constraint in constraints if index not in constraint[0]]
    for up, up_limit in ups[: _MOST_ROWS // max(len(downs), 1)]:
        for down, down_limit in downs:
            share = -up[index] / down[index]
            terms = {i: up.get(i, 0) + share * down.get(i, 0) for i in up.keys() | down.keys()}
            kept.append(({i: c for i, c in terms.items() if c}, up_limit + share * down_limit))
            for number in (*terms.values(), kept[-1][1]):
                effort.pay_for(number)
            effort.take(len(terms))
    return kept[:_MOST_ROWS]


def completed(box: Region, rows: Iterable[Row], effort: Effort) -> Region:
    constraints = _constraints(rows, effort)
    ends = box.ends.copy()
    while _propagate(constraints, ends, effort):
        constraints.reverse()  # so that a chain is quick in either order
    used = {index for terms, _ in constraints for index in terms}
    unbounded = {index for index in used if np.isinf(ends[:, index]).any()}
    for target in sorted(unbounded):
        own = constraints
        for index in unbounded - {target}:
            own = _eliminated(own, index, ends, effort)
        _propagate(own, ends, effort)
    return Region(ends)


def crossed_ends(
    box: Region, rows: Iterable[Row], effort: Effort
) -> tuple[int, float, float] | None:
    """An input whose lower end these rows push above its upper end, and those ends."""
    for terms, limit in _constraints(rows, effort):
        effort.take(_TERM_STEPS * len(terms))
        least = [_least(factor, box.ends[:, index]) for index, factor in terms.items()]
        if terms and None not in least and (excess := sum(filter(None, least)) - limit) > 0:
            index, factor = next(iter(terms.items()))
            low, high = box.ends[:, index].tolist()
            shift = rounded_up(excess / abs(factor))
            return (index, low, low - shift) if factor > 0 else (index, high + shift, high)
    return None


def contradicting(box: Region, rows: Iterable[Row], effort: Effort) -> list[int]:
    """The inputs of these rows, if no point of the box meets them all."""
    constraints = _constraints(rows, effort)
    used = sorted({index for terms, _ in constraints for index in terms})
    for index in used:
        constraints = _eliminated(constraints, index, box.ends, effort)
    return used if any(limit < 0 for _, limit in constraints) else []
