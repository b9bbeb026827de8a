"""A query about the outputs of a last Softmax or increasing function, as one about its operands.

The new cases hold every point of the old ones, and perhaps a few more. A witness still faces the
old rows. As the model runs, two different operands can give equal results, and that is allowed for.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from incbab.network.importer.rounding import CURVE_ROUNDINGS, NumberType
from incbab.network.importer.translate import SOFTMAXES, last_function
from incbab.properties.query import Case, Form, Query, Row
from incbab.properties.region import Region

_REACH = 700.0  # of a threshold before the function: exp stays finite
_PAD = 1e-13  # relative: far more than our own rounding of the function, and than the limit's
# A sigmoid is ever flatter past each of these, so its rounding hides ever larger differences.
_SATURATIONS = (4.0, 8.0, 11.0)

Pair = tuple[int, int]  # the row `y[first] <= y[second]`


def _limit_before(function: Callable[[float], float], sign: float, limit: float) -> float | None:
    """A limit on `sign * z` that follows from `sign * f(z) <= limit`; None at f's very ends."""
    target = limit + _PAD * abs(limit) + 1e-300
    low = -_REACH
    high = _REACH
    if not sign * function(sign * low) < limit < target < sign * function(sign * high):
        return None
    while low < (middle := (low + high) / 2) < high and high - low > 1e-18:
        low, high = (low, middle) if sign * function(sign * middle) > target else (middle, high)
    return high


def _pair(row: Row) -> Pair | None:
    inputs, outputs, limit = row.as_exact()
    if inputs or limit or len(outputs) != 2 or outputs[0][1] != -outputs[1][1]:
        return None
    (one, sign), (other, _) = outputs
    return (one, other) if sign > 0 else (other, one)


def _difference(pair: Pair, limit: float) -> Row:
    return Row(Form((), tuple(sorted([(pair[0], 1.0), (pair[1], -1.0)]))), limit)


def _threshold_before(row: Row, final: str, number: NumberType | None) -> Row | None:
    inputs, outputs, limit = row.as_exact()
    if inputs or len(outputs) > 1 or final in SOFTMAXES:
        return None
    ((index, factor),) = outputs
    scaled = limit / abs(factor)
    if not abs(scaled) < (number.greatest / 2 if number else 1e300):
        return None
    # The result errs by at most `share * (1 + |f|)`, and the 2 pays for taking f at the limit.
    room = 2 * number.share(CURVE_ROUNDINGS) * (1 + abs(float(scaled))) if number else 0.0
    sign = math.copysign(1, factor)
    moved = _limit_before(last_function(final), sign, float(scaled) + room)
    return None if moved is None else Row(Form((), ((index, sign),)), moved)


def _sigmoid_ties(pair: Pair, final: str, number: NumberType) -> Iterator[tuple[Row, ...]]:
    """Alternatives that cover `f(z[i]) <= f(z[j])` as it is rounded.

    Unless z[j] lies above a level or z[i] below its negative, the operands have a stretch between
    them that starts within the level. If it is longer than `gap`, f rises by more than two errors.
    """
    stretch = 2 if final == "Tanh" else 1  # tanh(z) is 2 sigmoid(2 z) - 1
    errors = 4 * number.share(CURVE_ROUNDINGS)
    beyond: list[tuple[Row, ...]] = [()]
    for level in _SATURATIONS:
        gap = errors * (2 + math.exp(level + 1) + math.exp(-level))  # over the slope at level + 1
        if gap > 1:
            break
        yield from ((_difference(pair, gap / stretch), *rows) for rows in beyond)
        sides = ((pair[1], -1.0), (pair[0], 1.0))
        beyond = [(Row(Form((), (side,)), -level / stretch),) for side in sides]
    yield from beyond


class _Restater:
    def __init__(self, query: Query, final: str, number: NumberType | None, outputs: int) -> None:
        self._final = final
        self._number = number
        self._outputs = outputs
        rows = {row for case in query.cases for row in case.rows}
        self._pairs = {row: _pair(row) for row in rows}
        self._before = {row: self._row_before(row) for row in rows}
        # The comparisons that are a case by themselves, as in robustness.
        self._alone: set[tuple[Region, Pair | None]] = {
            (case.region, self._pairs[case.rows[0]]) for case in query.cases if len(case.rows) == 1
        }
        self._rivals = Counter((box, pair[0]) for box, pair in self._alone if pair)

    def _is_largest(self, index: int, pairs: list[Pair]) -> bool:
        return len({pair for pair in pairs if pair[1] == index}) == self._outputs - 1

    @property
    def _underflow(self) -> float:
        """This far below the largest score, a probability still has all its digits."""
        assert self._number
        return -math.log(self._number.least_normal * self._outputs) - 1

    def _row_before(self, row: Row) -> Row | None:
        pair = self._pairs[row]
        if not row.form.outputs or (pair and not self._number):
            return row
        if not pair:
            return _threshold_before(row, self._final, self._number)
        assert self._number
        if self._final not in SOFTMAXES or self._underflow < 1:
            return None
        # Each exponent is rounded when the largest score is taken off; the sum is common to both.
        far = self._underflow + math.log(self._outputs)
        return _difference(pair, self._number.share(2 * far + 4 * CURVE_ROUNDINGS))

    def alternatives(self, case: Case) -> list[tuple[Row, ...]] | None:
        pairs = [pair for row in case.rows if (pair := self._pairs[row])]
        others = tuple(self._before[row] for row in case.rows if not self._pairs[row])
        if None in others:
            return None
        if self._number and len(pairs) == 1 and self._final in ("Sigmoid", "Tanh"):
            ties = _sigmoid_ties(pairs[0], self._final, self._number)
            return [(*rows, *others) for rows in ties]  # type: ignore[arg-type]
        rows = tuple(self._before[row] for row in case.rows)
        if None in rows:
            return None
        escapes = self._underflows(case.region, pairs) if self._number else ()
        return [rows, *((row, *others) for row in escapes)]  # type: ignore[list-item, arg-type]

    def _underflows(self, box: Region, pairs: list[Pair]) -> Iterator[Row]:
        """Two scores far below the largest may tie, whatever their difference.

        That needs no case of its own if another has those points, or if this one's rows deny it.
        """
        own = set(pairs)
        for smaller, larger in pairs:
            if self._rivals[box, smaller] == self._outputs - 1 or self._is_largest(larger, pairs):
                continue  # the same test as below, for the two usual kinds of query
            for top in set(range(self._outputs)) - {smaller, larger}:
                if (box, (smaller, top)) not in self._alone and (top, larger) not in own:
                    yield _difference((smaller, top), -self._underflow)


def restated(
    query: Query, final: str, rounds_to: np.dtype | None = None, outputs: int = 0
) -> Query | None:
    """None where some row has no such form. Over the reals, `outputs` is not needed."""
    number = None if rounds_to is None else NumberType.of(rounds_to)
    restater = _Restater(query, final, number, outputs)
    cases = []
    for case in query.cases:
        alternatives = restater.alternatives(case)
        if alternatives is None:
            return None
        cases += [Case(case.region, rows, case.rows) for rows in alternatives]
    return replace(query, cases=tuple(cases))
