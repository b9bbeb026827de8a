"""Queries written in Python."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from incbab.base.errors import InputError
from incbab.inputs.reader import numbers
from incbab.properties.query import Case, Form, Query, Row, Terms
from incbab.properties.region import Region


def make_box(lower: ArrayLike, upper: ArrayLike) -> Region:
    low, high = (numbers(end, "an input bound").astype(float).ravel() for end in (lower, upper))
    if low.shape != high.shape:
        raise InputError(f"there are {low.size} lower bounds but {high.size} upper bounds")
    for index in np.flatnonzero(~(low <= high))[:1]:
        raise InputError(
            f"input {index} has the lower bound {low[index]} and the upper bound {high[index]}"
        )
    return Region(np.stack([low, high]))


def _terms(coefficients: np.ndarray) -> Terms:
    return tuple((int(index), float(coefficients[index])) for index in np.flatnonzero(coefficients))


def make_rows(coefficients: ArrayLike, limits: ArrayLike) -> tuple[Row, ...]:
    """`coefficients @ y <= limits`."""
    matrix = np.atleast_2d(numbers(coefficients, "a coefficient").astype(float))
    vector = numbers(limits, "a limit").astype(float).ravel()
    if matrix.ndim != 2 or len(matrix) != len(vector):
        raise InputError("there must be one row of coefficients for each limit")
    if not (np.isfinite(matrix).all() and np.isfinite(vector).all()):
        raise InputError("coefficients and limits must be finite")
    pairs = zip(matrix, vector.tolist(), strict=True)
    return tuple(Row(Form((), _terms(row)), limit) for row, limit in pairs)


def constrained(query: Query, box: Region, rows: tuple[Row, ...]) -> Query:
    """`query`, with every case kept within `box` and given these rows too."""
    boxes = {old: old.intersection(box) for old in query.regions}
    cases = (Case(boxes[case.region], case.rows + rows) for case in query.cases)
    kept = tuple(case for case in cases if not case.region.empty)
    return replace(query, cases=kept, source=f"{query.source}, as constrained")


def over_box(box: Region, conjunctions: tuple[tuple[Row, ...], ...], outputs: int) -> Query:
    if not np.isfinite(box.ends).all():
        raise InputError("every input needs finite bounds")
    cases = () if box.empty else tuple(Case(box, rows) for rows in conjunctions)
    return Query(cases, box.ends.shape[1], outputs)


def linear_query(lower: ArrayLike, upper: ArrayLike, *unsafe: tuple[ArrayLike, ArrayLike]) -> Query:
    """Is there an x in [lower, upper] whose output y has `C @ y <= d`, for some pair (C, d)?"""
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in unsafe):
        raise InputError("after the bounds, each argument must be a pair (C, d)")
    widths = {np.atleast_2d(numbers(matrix, "a coefficient")).shape[-1] for matrix, _ in unsafe}
    if len(widths) != 1:
        raise InputError("give at least one pair (C, d), each C with one column for each output")
    return over_box(
        make_box(lower, upper), tuple(make_rows(*pair) for pair in unsafe), widths.pop()
    )
