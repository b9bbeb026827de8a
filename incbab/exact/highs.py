"""A thin call into HiGHS."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from incbab.base.clock import Deadline


class LinearProgram(NamedTuple):
    """Minimise `cost @ v` with `v` within `columns` and `matrix @ v` within `rows`."""

    cost: np.ndarray
    columns: np.ndarray  # (2, variables)
    matrix: csr_array
    rows: np.ndarray  # (2, constraints)
    integer: np.ndarray | None = None  # (variables,) bool
    squares: bool = False  # add `v @ v / 2` to the cost


def at_most(upper: np.ndarray) -> np.ndarray:
    """(2, constraints) the ends of constraints that have no lower one."""
    return np.stack([np.full(len(upper), -np.inf), upper])


def own_thread() -> ThreadPoolExecutor:
    """HiGHS keeps one scheduler for each calling thread, and refuses to change its size.

    On a thread of its own, ours meets neither our caller's nor one that a fork has orphaned.
    """
    return ThreadPoolExecutor(1)


def solve(program: LinearProgram, deadline: Deadline, **options: Any) -> Any:
    """The solver after a silent, single-threaded run; None if that failed."""

    def run() -> Any:
        solver = load(program, deadline, options)
        return None if solver is None or solver.run().name == "kError" else solver

    with own_thread() as thread:
        return thread.submit(run).result()


def load(program: LinearProgram, deadline: Deadline, options: dict[str, Any]) -> Any:
    """A solver that is ready to run, or None."""
    import highspy  # most queries never get here

    deadline.check()
    model = highspy.HighsLp()
    matrix = program.matrix
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_ = program.cost
    model.col_lower_, model.col_upper_ = program.columns
    model.row_lower_, model.row_upper_ = program.rows
    model.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    model.a_matrix_.start_ = matrix.indptr
    model.a_matrix_.index_ = matrix.indices
    model.a_matrix_.value_ = matrix.data
    if program.integer is not None:
        kinds = (highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger)
        model.integrality_ = [kinds[flag] for flag in program.integer.tolist()]
    solver = highspy.Highs()
    settings = {"output_flag": False, "threads": 1, "time_limit": deadline.remaining, **options}
    statuses = [solver.setOptionValue(name, value) for name, value in settings.items()]
    statuses.append(solver.passModel(model))
    if program.squares:
        count = len(program.cost)
        places = np.arange(count + 1, dtype=np.int32)
        form = int(highspy.HessianFormat.kTriangular)
        statuses.append(solver.passHessian(count, count, form, places, places[:-1], np.ones(count)))
    return None if highspy.HighsStatus.kError in statuses else solver
