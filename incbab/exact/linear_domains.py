"""Domains in which every ReLU is fixed: the network is affine there, so an LP decides them.

HiGHS only proposes. Its multipliers are checked in float64 like any other bound, and its point
is replayed like any other candidate.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from incbab.base.clock import Deadline
from incbab.base.matrices import from_dense
from incbab.bounds.neurons import Root
from incbab.exact import highs
from incbab_kernels import ROUNDING, Kind


class Polytope(NamedTuple):
    """The x in `box` with `matrix @ x + offset <= 0`; the property's rows come last.

    The matrix is a rounded product, good only for proposing. Constraint i stands for
    `side[i] * z[neuron[i]] <= limit[i]`.
    """

    box: np.ndarray  # (2, n)
    matrix: np.ndarray
    offset: np.ndarray
    neuron: np.ndarray
    side: np.ndarray
    limit: np.ndarray
    inactive: np.ndarray  # (N,) bool
    rows: int


def leaf_polytope(root: Root, box: np.ndarray, bounds: np.ndarray) -> Polytope:
    system = root.system
    layout = root.system.matrix
    n = root.system.inputs
    inactive = (system.kinds == Kind.RELU) & (bounds[1] <= 0)
    z = np.zeros((system.neurons, n + 1))  # each neuron as an affine function of x
    h = np.zeros_like(z)
    for first, last in zip(layout.starts, layout.starts[1:], strict=False):
        weight = layout.weight[first:last]
        z[first:last] = weight[:, n:] @ h + np.c_[weight[:, :n].toarray(), layout.bias[first:last]]
        h[first:last] = z[first:last] * ~inactive[first:last, None]
    split = np.flatnonzero(system.relaxed(root.ranges.bounds)[0].cpu().numpy())
    rows = system.hidden + np.flatnonzero(bounds[1, system.hidden :] < np.inf)
    limits = np.concatenate([np.zeros(len(split)), bounds[1, rows]])
    neuron = np.concatenate([split, rows])
    side = np.concatenate([np.where(inactive[split], 1, -1), np.ones(len(rows))])
    matrix = z[neuron, :n] * side[:, None]
    offset = z[neuron, n] * side - limits
    return Polytope(box, matrix, offset, neuron, side, limits, inactive, len(rows))


def _refutes(root: Root, polytope: Polytope, weights: np.ndarray) -> bool:
    """Whether the weighted sum of the constraints is positive, by one backward pass."""
    layout = root.system.matrix
    n = root.system.inputs
    lam = np.zeros(layout.neurons)
    coefficient = np.zeros(n + layout.neurons)
    lam[polytope.neuron] = weights * polytope.side
    multipliers = np.abs(lam)
    for first, last in reversed(list(pairwise(layout.starts))):
        lam[first:last] += coefficient[n + first : n + last] * ~polytope.inactive[first:last]
        coefficient += lam[first:last] @ layout.weight[first:last]
    least = (coefficient[:n] * polytope.box).min(0).sum()
    if ball := root.ranges.ball:
        least = float(
            ball.least(*map(root.system.tensor, (coefficient[None, :n], *polytope.box)))[0]
        )
    least += lam @ layout.bias - weights @ polytope.limit
    terms = (np.abs(lam) + multipliers) @ root.ranges.scale.cpu().numpy()
    return bool(ROUNDING * (terms + weights @ np.abs(polytope.limit)) < least < np.inf)


def decide(
    root: Root, polytope: Polytope, deadline: Deadline
) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """The weights that prove the polytope empty or, failing that, points that should lie in it."""
    (box, matrix, offset) = polytope[:3]
    rows = polytope.rows
    centre = box.mean(0)
    radius = (box[1] - box[0]) / 2
    unit = matrix * radius
    shifted = offset + matrix @ centre  # over [-1, 1]
    norm = np.abs(unit).sum(1) + np.abs(shifted) + 1e-300
    if not np.isfinite(norm).all():
        return None, []
    points = []
    # First the point deepest inside every constraint, then the one deepest inside the rows.
    for slack in (np.ones(len(offset)), np.arange(len(offset))[::-1] < rows):
        solution = _least_violation(unit / norm[:, None], shifted / norm, slack, deadline)
        if not (solution and solution.value_valid and solution.dual_valid):
            break
        weights = np.maximum(-np.array(solution.row_dual), 0) / norm
        if _refutes(root, polytope, weights):
            return weights, []
        points.append(centre + radius * np.array(solution.col_value[:-1]))
    deadline.check()
    return _decide_in_ball(root, polytope, points, deadline) if root.ranges.ball else (None, points)


def _decide_in_ball(
    root: Root, polytope: Polytope, deep: list[np.ndarray], deadline: Deadline
) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """By the polytope's point nearest to the centre: its multipliers, or a step towards `deep`."""
    assert root.region.ball
    ball = root.region.ball
    ball = replace(ball, centre=ball.centre[root.system.free], scale=ball.scale[root.system.free])
    unit = ball.radius / ball.scale  # x = centre + unit * (up - down), both not negative
    matrix = polytope.matrix * unit
    offset = polytope.offset + polytope.matrix @ ball.centre
    norm = np.abs(matrix).max(1) + np.abs(offset) + 1e-300
    ends = (polytope.box - ball.centre) / (unit + 1e-300)
    program = highs.LinearProgram(
        cost=np.full(2 * len(unit), 2.0 - ball.norm),
        columns=np.hstack([ends, -ends[::-1]]).clip(0),
        matrix=from_dense(np.hstack([matrix, -matrix]) / norm[:, None]),
        rows=np.stack([np.full(len(offset), -np.inf), -offset / norm]),
        squares=ball.norm == 2,
    )
    solver = highs.solve(
        program, deadline, presolve="off", qp_iteration_limit=20 * len(program.cost) + 1000
    )
    if not (solver and (solution := solver.getSolution()).value_valid and solution.dual_valid):
        return None, deep
    if _refutes(root, polytope, weights := np.maximum(-np.array(solution.row_dual), 0) / norm):
        return weights, []
    nearest = ball.centre + unit * np.subtract(*np.reshape(solution.col_value, (2, -1)))
    steps = [ball.share_inside(nearest, x) * (x - nearest) for x in [*deep, nearest]]
    return None, [nearest + share * step for share in (2**-10, 1) for step in steps]


def _least_violation(
    matrix: np.ndarray, offset: np.ndarray, slack: np.ndarray, deadline: Deadline
) -> Any:
    """Minimise t with `matrix @ x + offset <= slack * t` and x in [-1, 1]."""
    ends = np.append(np.ones(matrix.shape[1]), 2)
    program = highs.LinearProgram(
        cost=ends - 1,
        columns=np.stack([-ends, ends]),
        matrix=from_dense(np.c_[matrix, -slack.astype(float)]),
        rows=np.stack([np.full(len(offset), -np.inf), -offset]),
    )
    tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    solver = highs.solve(program, deadline, presolve="off", small_matrix_value=1e-12, **tolerances)
    return solver and solver.getSolution()
