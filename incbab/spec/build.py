"""Queries written in Python."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from incbab.errors import InputError
from incbab.spec.query import Box, Case, Form, Query, Row, Terms


def make_box(lower: ArrayLike, upper: ArrayLike) -> Box:
    low, high = (np.asarray(end, np.float64).ravel() for end in (lower, upper))
    if low.shape != high.shape:
        raise InputError(f"there are {low.size} lower bounds but {high.size} upper bounds")
    ends = np.stack([low, high])
    if np.isnan(ends).any():
        raise InputError("an input bound is NaN")
    return Box(ends)


def _terms(coefficients: np.ndarray) -> Terms:
    return tuple((int(index), float(coefficients[index])) for index in np.flatnonzero(coefficients))


def make_rows(coefficients: ArrayLike, limits: ArrayLike) -> tuple[Row, ...]:
    """`coefficients @ y <= limits`."""
    matrix = np.atleast_2d(np.asarray(coefficients, np.float64))
    vector = np.asarray(limits, np.float64).ravel()
    if matrix.ndim != 2 or len(matrix) != len(vector):
        raise InputError("there must be one row of coefficients for each limit")
    if not (np.isfinite(matrix).all() and np.isfinite(vector).all()):
        raise InputError("coefficients and limits must be finite")
    pairs = zip(matrix, vector.tolist(), strict=True)
    return tuple(Row(Form((), _terms(row)), limit) for row, limit in pairs)


def constrained(query: Query, box: Box, rows: tuple[Row, ...]) -> Query:
    """`query`, with every case kept within `box` and given these rows too."""
    boxes = {old: old.intersection(box) for old in query.boxes}
    cases = (Case(boxes[case.box], case.rows + rows) for case in query.cases)
    return replace(query, cases=tuple(case for case in cases if not case.box.empty))


def _over(box: Box, conjunctions: tuple[tuple[Row, ...], ...], outputs: int) -> Query:
    if not np.isfinite(box.ends).all():
        raise InputError("every input needs finite bounds")
    cases = () if box.empty else tuple(Case(box, rows) for rows in conjunctions)
    return Query(cases, box.ends.shape[1], outputs)


def linear_query(lower: ArrayLike, upper: ArrayLike, *unsafe: tuple[ArrayLike, ArrayLike]) -> Query:
    """Is there an x in [lower, upper] whose output y has `C @ y <= d`, for some pair (C, d)?"""
    widths = {np.atleast_2d(np.asarray(coefficients)).shape[-1] for coefficients, _ in unsafe}
    if len(widths) != 1:
        raise InputError("give at least one pair (C, d), each C with one column for each output")
    return _over(make_box(lower, upper), tuple(make_rows(*pair) for pair in unsafe), widths.pop())


def ball(x: ArrayLike, epsilon: float, clip: tuple[float, float] | None) -> Box:
    """The inputs within `epsilon` of `x` in every coordinate, kept within `clip`."""
    if not 0 <= epsilon < np.inf:
        raise InputError(f"epsilon must be finite and not negative, but is {epsilon}")
    centre = np.asarray(x, np.float64).ravel()
    box = make_box(centre - epsilon, centre + epsilon)
    if clip is None:
        return box
    if centre.min() < clip[0] or centre.max() > clip[1]:
        raise InputError(f"the input has values outside the range {clip[0]} to {clip[1]}")
    return Box(box.ends.clip(*clip))


@lru_cache(maxsize=32)
def _rivals(label: int, outputs: int) -> tuple[tuple[Row, ...], ...]:
    if not 0 <= label < outputs:
        raise InputError(f"the label {label} is not one of the network's {outputs} outputs")
    forms = (sorted([(label, 1.0), (rival, -1.0)]) for rival in range(outputs) if rival != label)
    return tuple((Row(Form((), tuple(form)), 0.0),) for form in forms)


class Robustness:
    """Can another output reach the label's, within a box? Any number of outputs will do."""

    def __init__(self, box: Box, label: int) -> None:
        self._box, self._label = box, int(label)

    def for_outputs(self, outputs: int) -> Query:
        return _over(self._box, _rivals(self._label, outputs), outputs)


def robustness(
    x: ArrayLike, label: int, epsilon: float, clip: tuple[float, float] | None = None
) -> Robustness:
    """Ask whether, within `epsilon` of `x`, another output can reach `label`'s."""
    return Robustness(ball(x, epsilon, clip), label)
