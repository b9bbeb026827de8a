"""Models that end in a Softmax or in an increasing function, such as a Sigmoid.

A query that can be restated about the values before that operator costs no more than one about
logits. Any other is asked of the whole model.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from incbab.engines.native import NativeEngine
from incbab.engines.protocol import Screened
from incbab.network.importer.translate import SOFTMAXES, last_function, with_final
from incbab.network.load import Network
from incbab.options import Options
from incbab.properties.query import Case, Form, Query, Row
from incbab.properties.witness import Witness
from incbab.reuse.store import Owners
from incbab.stats import Meter

_REACH = 700.0  # of a threshold before the function: exp stays finite
_PAD = 1e-13  # relative: far more than the function's own rounding, and than the limit's


def _limit_before(function: Callable[[float], float], sign: float, limit: float) -> float | None:
    """A limit on `sign * z` that follows from `sign * f(z) <= limit`; None at f's very ends."""
    target, low, high = limit + _PAD * abs(limit) + 1e-300, -_REACH, _REACH
    if not sign * function(sign * low) < limit < target < sign * function(sign * high):
        return None
    while low < (middle := (low + high) / 2) < high and high - low > 1e-18:
        low, high = (low, middle) if sign * function(sign * middle) > target else (middle, high)
    return high


def _row_before(row: Row, final: str) -> Row | None:
    inputs, outputs, limit = row.as_exact()
    if not outputs or (
        not inputs and len(outputs) == 2 and outputs[0][1] == -outputs[1][1] and not limit
    ):
        return row  # it is about the inputs, or about which of two outputs is larger
    if inputs or len(outputs) > 1 or final in SOFTMAXES:
        return None
    ((index, factor),) = outputs
    sign, scaled = math.copysign(1, factor), limit / abs(factor)
    moved = (
        _limit_before(last_function(final), sign, float(scaled)) if abs(scaled) < 1e300 else None
    )
    return None if moved is None else Row(Form((), ((index, sign),)), moved)


def restated(query: Query, final: str) -> Query | None:
    """Its cases hold at least the points of the query's own; witnesses still face the old rows."""
    rows = {row: _row_before(row, final) for case in query.cases for row in case.rows}
    moved = {row: new for row, new in rows.items() if new}
    if len(moved) < len(rows):
        return None
    cases = (Case(box, tuple(moved[row] for row in own), own) for box, own, _ in query.cases)
    return replace(query, cases=tuple(cases))


class LastOperatorEngine:
    def __init__(self, network: Network, options: Options, cache: Path | None) -> None:
        assert network.graph and network.graph.final
        self._graph, self._final = network.graph, network.graph.final
        self._before, self._cache = NativeEngine(network, options, cache), cache

    @cached_property
    def _whole(self) -> NativeEngine:
        network = replace(self._before.network, graph=with_final(self._graph))
        return NativeEngine(network, self._before.options, self._cache)

    def solve(self, query: Query, owners: Owners, meter: Meter) -> tuple[str, Witness | None]:
        if before := restated(query, self._final):
            return self._before.solve(before, owners, meter, owner=query)
        return self._whole.solve(query, owners, meter)

    def falsify(
        self, query: Query, start: np.ndarray | None, effort: int, meter: Meter
    ) -> Witness | None:
        before = restated(query, self._final)
        return (self._before if before else self._whole).falsify(
            before or query, start, effort, meter
        )

    def screen(self, queries: Sequence[Query], meter: Meter) -> Screened:
        before = [own for query in queries if (own := restated(query, self._final))]
        return self._before.screen(before, meter) if len(before) == len(queries) else {}

    def enclose(self, query: Query, meter: Meter) -> np.ndarray:
        return self._whole.enclose(query, meter)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return (self._before if self._final in SOFTMAXES else self._whole).jacobian(x)

    def forget(self) -> None:
        self._before.forget()
        vars(self).pop("_whole", None)
