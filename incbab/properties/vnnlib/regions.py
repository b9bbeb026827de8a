"""From rows to cases with boxes, and the reason where no input is left."""

from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction

import numpy as np

from incbab.base.errors import InputError
from incbab.properties.query import Case, Row
from incbab.properties.region import Region
from incbab.properties.vnnlib.declarations import INPUT, Declarations
from incbab.properties.vnnlib.effort import Effort, TooMuchEffort
from incbab.properties.vnnlib.formula import Disjunction
from incbab.properties.vnnlib.implied import completed, contradicting, crossed_ends
from incbab.properties.vnnlib.preamble import Preamble

MAX_BOX_ENTRIES = 1 << 27  # distinct boxes times inputs
MAX_UNNAMED_ENTRIES = 1 << 22  # the same, of inputs that a 2.0 file declares and never names
_REASON_STEPS = 5000  # to look for a contradiction that the search would find anyway

_End = tuple[Fraction, bool]  # a bound's exact limit, and whether it may be met


def is_bound(row: Row) -> bool:
    return len(row.form.inputs) == 1 and not row.form.outputs


def _narrowed(ends: np.ndarray, bounds: Iterable[Row]) -> np.ndarray:
    """Each bound's coefficient is 1 or -1. No end becomes -0.0."""
    ends = ends.copy()
    for row in bounds:
        ((index, sign),) = row.form.inputs
        if sign > 0:
            ends[1, index] = min(ends[1, index], row.limit + 0.0)
        else:
            ends[0, index] = max(ends[0, index], 0.0 - row.limit)
    return ends


def _is_delicate(bound: Row) -> bool:
    return bound.strict or bound.exact is not None


def _exact_end(bound: Row) -> _End:
    if bound.literal:
        return int(bound.form.inputs[0][1]) * Fraction(Decimal(bound.literal)), not bound.strict
    return bound.as_exact().limit, not bound.strict


class Regions:
    """`bounds` hold in every case, as the preamble's do."""

    def __init__(
        self, preamble: Preamble, bounds: list[Row], declarations: Declarations, effort: Effort
    ) -> None:
        self._preamble = preamble
        self._bounds = bounds
        self._declarations = declarations
        self._effort = effort
        self._inputs = declarations.size(INPUT)
        self._delicate = {row.form.inputs[0][0] for row in bounds if _is_delicate(row)}
        self._tightest: dict[int, dict[float, _End]] = {}  # of the common bounds, where needed
        self._first_gap = ""

    def cases(self, conjunctions: Disjunction) -> tuple[Case, ...]:
        owns = [tuple(filter(is_bound, rows)) for rows in self._timed(conjunctions)]
        numbers: dict[tuple[Row, ...], int] = {}
        which = [numbers.setdefault(own, len(numbers)) for own in self._timed(owns)]
        self._check_boxes(max(len(numbers), 1))
        common = _narrowed(self._preamble.ends(self._inputs), self._bounds)
        if not conjunctions:
            self._box(common, ())
        boxes = [self._box(common, own) for own in self._timed(numbers)]
        # A strict bound narrows the box and stays a row, which keeps witnesses off its edge.
        cases = [
            Case(box, tuple(row for row in rows if row.strict or not is_bound(row)))
            for rows, number in zip(self._timed(conjunctions), which, strict=True)
            if (box := boxes[number])
        ]
        if all(np.isfinite(box.ends).all() for box in boxes if box):
            return tuple(cases)
        return self._with_implied_bounds(cases)

    def why_vacuous(self, cases: tuple[Case, ...]) -> str:
        """Empty unless no input lies in any case, whatever the network does."""
        if not cases:
            return self._first_gap or "the assertions are false, whatever the inputs are"
        effort = Effort(self._effort.deadline, _REASON_STEPS)
        reason = ""
        with suppress(TooMuchEffort):
            for case in cases:
                if not (own := self._contradiction(case, effort)):
                    return ""
                reason = reason or own
            return reason
        return ""

    def _contradiction(self, case: Case, effort: Effort) -> str:
        rows = [row for row in case.rows if len(row.form.inputs) > 1 and not row.form.outputs]
        if crossed := crossed_ends(case.region, rows, effort):
            return self._gap(*crossed)
        names = [self._declarations.name_of(i) for i in contradicting(case.region, rows, effort)]
        shown = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
        return f"the constraints on the inputs {shown} contradict each other" if names else ""

    def _timed(self, items: Iterable[tuple[Row, ...]]) -> Iterable[tuple[Row, ...]]:
        for item in items:
            self._effort.deadline.check()
            yield item

    def _gap(self, index: int, low: float, high: float) -> str:
        name = self._declarations.name_of(index)
        ends = f"its lower end is {low:.15g} and its upper end {high:.15g}"
        if f"{low:.15g}" == f"{high:.15g}":
            ends = f"no number lies between its lower end {low!r} and its upper end {high!r}"
        return f"the range of {name} is empty: {ends}"

    def _note_gap(self, box: Region, index: int) -> None:
        self._first_gap = self._first_gap or self._gap(index, *box.ends[:, index].tolist())

    def _box(self, common: np.ndarray, own: tuple[Row, ...]) -> Region | None:
        box = Region(_narrowed(common, own))
        index = (
            int((box.lower > box.upper).argmax()) if box.empty else self._exactly_empty(box, own)
        )
        if index is None:
            return box
        self._note_gap(box, index)
        return None

    def _exactly_empty(self, box: Region, own: tuple[Row, ...]) -> int | None:
        """An input whose ends cross by less than a rounding, or meet and are strict."""
        delicate = {row.form.inputs[0][0] for row in own if _is_delicate(row)}
        if not (delicate or self._delicate):
            return None
        with np.errstate(over="ignore"):
            close = box.upper <= np.nextafter(np.nextafter(box.lower, np.inf), np.inf)
        doubtful = (delicate | self._delicate).intersection(np.flatnonzero(close).tolist())
        if unseen := doubtful - self._tightest.keys():
            self._effort.take((len(self._bounds) + len(self._preamble.numbers)) // 8)
            common = [*self._preamble.rows(unseen), *self._bounds]
            self._tightest |= self._tightened({index: {} for index in unseen}, common)
        self._effort.take(2 * len(doubtful))
        ends = self._tightened({index: dict(self._tightest[index]) for index in doubtful}, own)
        for index, sides in sorted(ends.items()):
            if (high := sides.get(1.0)) and (low := sides.get(-1.0)):
                width = high[0] + low[0]
                closed = high[1] and low[1]
                if width < 0 or (width == 0 and not closed):
                    return index
        return None

    def _tightened(
        self, ends: dict[int, dict[float, _End]], bounds: Iterable[Row]
    ) -> dict[int, dict[float, _End]]:
        for row in bounds:
            ((index, sign),) = row.form.inputs
            if index in ends:
                end = _exact_end(row)
                self._effort.pay_for(end[0])
                ends[index][sign] = min(end, ends[index].get(sign, end))
        return ends

    def _with_implied_bounds(self, cases: list[Case]) -> tuple[Case, ...]:
        keys = [(box, tuple(row for row in rows if not row.form.outputs)) for box, rows, _ in cases]
        self._check_boxes(len(distinct := dict.fromkeys(keys)))
        try:
            boxes = {key: completed(*key, self._effort) for key in distinct}
        except TooMuchEffort as error:
            raise InputError(f"state every input's bounds; with the implied ones {error}") from None
        for box in boxes.values():
            if box.empty:
                self._note_gap(box, int((box.lower > box.upper).argmax()))
        pairs = zip(cases, map(boxes.__getitem__, keys), strict=True)
        return tuple(case._replace(region=box) for case, box in pairs if not box.empty)

    def _check_boxes(self, boxes: int) -> None:
        unnamed = self._inputs - len(self._declarations.known)
        if boxes * unnamed > MAX_UNNAMED_ENTRIES:
            raise InputError(
                f"it declares {self._inputs:,} inputs and bounds few of them or none; "
                f"such inputs, times boxes, pass the limit of {MAX_UNNAMED_ENTRIES:,}"
            )
        if boxes * self._inputs > MAX_BOX_ENTRIES:
            raise InputError(f"boxes times inputs passes the limit of {MAX_BOX_ENTRIES:,}")
