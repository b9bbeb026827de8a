"""Confirming a counterexample on the original model."""

import numpy as np

from incbab.network.runtime import Runtime
from incbab.properties.query import Case
from incbab.properties.witness import Witness

_THIN = 1e-4  # of the largest output: a witness by less may depend on the order of some sums


def confirm(runtime: Runtime, case: Case, x: np.ndarray) -> Witness | None:
    """The only source of witnesses: x, rounded into the box, meets every row under onnxruntime."""
    point = case.region.round_into(x, runtime.dtype)
    if not np.isfinite(point).all() or (case.region.ball and not case.region.ball.holds(point)):
        return None
    y = runtime(point)
    if case.holds(point, y.ravel()) and not _fails_when_optimised(runtime, case, point, y.ravel()):
        return Witness(point.reshape(runtime.shape), y)
    return None


def _fails_when_optimised(runtime: Runtime, case: Case, x: np.ndarray, y: np.ndarray) -> bool:
    """Whoever replays a thin witness does so with onnxruntime's optimiser, which rounds otherwise.

    Where that computes another function altogether, the file's own meaning decides.
    """
    size = _THIN * float(np.nan_to_num(np.abs(y), posinf=0).max())
    rows = case.rows if case.stated is None else case.stated
    weights = [sum(abs(c) for _, c in row.form.outputs) for row in rows]
    gaps = [row.limit - sum(row.terms(x, y)) for row in rows]
    if runtime.original or all(gap >= size * w for gap, w in zip(gaps, weights, strict=True)):
        return False
    other = runtime.optimised(x)
    return other is not None and not runtime.departure(x) and not case.holds(x, other.ravel())
