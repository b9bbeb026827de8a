"""A thin call into HiGHS."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from incbab.clock import Deadline


class LinearProgram(NamedTuple):
    """Minimise `cost @ v` with `v` within `columns` and `matrix @ v` within `rows`."""

    cost: np.ndarray
    columns: np.ndarray  # (2, variables)
    matrix: csr_array
    rows: np.ndarray  # (2, constraints)
    integer: np.ndarray | None = None  # (variables,) bool


def solve(program: LinearProgram, deadline: Deadline, **options: Any) -> Any:
    """The solver after a silent, single-threaded run; None if that failed."""
    # HiGHS keeps one scheduler for each calling thread, and refuses to change its size. On a
    # thread of its own, ours meets neither our caller's nor one that a fork has orphaned.
    with ThreadPoolExecutor(1) as apart:
        return apart.submit(_run, program, deadline, options).result()


def _run(program: LinearProgram, deadline: Deadline, options: dict[str, Any]) -> Any:
    import highspy  # most queries never get here

    deadline.check()
    model, matrix = highspy.HighsLp(), program.matrix
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_, (model.col_lower_, model.col_upper_) = program.cost, program.columns
    model.row_lower_, model.row_upper_ = program.rows
    model.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
    model.a_matrix_.value_ = matrix.data
    if program.integer is not None:
        kinds = (highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger)
        model.integrality_ = [kinds[flag] for flag in program.integer.tolist()]
    solver = highspy.Highs()
    settings = {"output_flag": False, "threads": 1, "time_limit": deadline.remaining, **options}
    statuses = [solver.setOptionValue(name, value) for name, value in settings.items()]
    if highspy.HighsStatus.kError in (*statuses, solver.passModel(model)):
        return None
    return None if solver.run() == highspy.HighsStatus.kError else solver
