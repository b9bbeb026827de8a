"""Models beyond our operators whose free inputs are all cast to integers: every value is tried.

onnxruntime computes each, so this `unsat` is about its arithmetic and not about the reals.
"""

import itertools
import math

import numpy as np

from incbab.attack.witnesses import confirm
from incbab.base.stats import Meter
from incbab.engines.fallback import FallbackEngine
from incbab.properties.query import Case, Query
from incbab.properties.region import Region
from incbab.properties.witness import Witness

_LARGEST = 2**24  # float32 holds every integer up to here
_CLEARANCE = 1e-5  # of a row's terms: by less, another order of summation might meet it


def _choices(box: Region, index: int) -> list[float]:
    """One point of the range for each integer that it is cut off to."""
    low, high = box.ends[:, index].tolist()
    return [min(max(whole, low), high) for whole in range(math.trunc(low), math.trunc(high) + 1)]


def _clearly_fails(case: Case, y: np.ndarray) -> bool:
    for row in case.rows:
        terms = [c * float(y[i]) for i, c in row.form.outputs]
        if sum(terms) - row.limit > _CLEARANCE * (sum(map(abs, terms)) + abs(row.limit)):
            return True
    return False


class EnumerationEngine(FallbackEngine):
    def _can_enumerate(self, case: Case) -> bool:
        free = case.region.lower < case.region.upper
        plain = not any(row.form.inputs for row in case.rows)
        small = (np.abs(case.region.ends[:, free]) < _LARGEST).all()
        return bool(plain and small and self._network.integers[free].all())

    def solve(self, query: Query, meter: Meter) -> tuple[str, Witness | None]:
        if not all(map(self._can_enumerate, query.cases)):
            return super().solve(query, meter)
        meter.enter("solver")
        runtime = self._network.runtime
        verdict = "unsat"
        for box in query.regions:
            cases = [case for case in query.cases if case.region is box]
            x = box.lower.copy()
            free = np.flatnonzero(box.lower < box.upper).tolist()
            for values in itertools.product(*(_choices(box, index) for index in free)):
                meter.check()
                meter.stats.domains += 1
                x[free] = values
                point = box.round_into(x, runtime.dtype)
                y = runtime(point).ravel()
                faithful = (np.trunc(point[free]) == np.trunc(values)).all()
                for case in (case for case in cases if not (faithful and _clearly_fails(case, y))):
                    if witness := confirm(runtime, case, x):
                        return "sat", witness
                    verdict = "unknown"
        return verdict, None
