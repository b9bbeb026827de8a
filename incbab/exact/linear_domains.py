"""Domains in which every ReLU is fixed: the network is affine there, so an LP decides them.

The domain's witnesses form a polytope. If that is empty, some weighted sum of its constraints is
positive throughout the region, and those weights are the betas of a bound that closes the domain.

All of this file only proposes, so none of it needs to mind rounding. Weights count once the exact
pass has confirmed them, and a point counts once it has been run on the model.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from incbab.base.clock import Deadline
from incbab.base.matrices import from_dense
from incbab.base.stats import Meter
from incbab.bounds.confirm import confirmed
from incbab.bounds.neurons import Root
from incbab.bounds.system import System
from incbab.exact import highs
from incbab.properties.ball import Ball
from incbab_kernels import BETA, Kind, Ranges

# What a leaf costs: so many calls of a kernel, and so much for each entry of its polytope.
_CALLS = 10
_ENTRY_WORK = 2000
_TOLERANCE = 1e-10  # the least that HiGHS accepts; a leaf gets here because it is near a tie
_SMALLEST_ENTRY = 1e-12  # likewise
_NUDGE = 2**-10  # of a step: off the polytope's face, and still well inside the ball
_NOT_ZERO = 1e-300


class _Polytope(NamedTuple):
    """The x in `box` with `matrix @ x + offset <= 0`.

    Constraint i keeps `side[i] * z[neuron[i]]` below zero or, for a row, below its limit.
    """

    box: np.ndarray  # (2, n)
    matrix: np.ndarray  # (constraints, n)
    offset: np.ndarray  # (constraints,)
    neuron: np.ndarray  # (constraints,)
    side: np.ndarray  # (constraints,) +1 or -1
    is_row: np.ndarray  # (constraints,) bool


class _Answer(NamedTuple):
    """What one program proposes."""

    weights: np.ndarray  # (constraints,) not negative, in case the polytope is empty
    point: np.ndarray  # (n,) in case it is not


def solve_leaf(root: Root, ranges: Ranges, meter: Meter) -> tuple[Tensor | None, list[np.ndarray]]:
    """Duals (1, 2, N) in float64 that close this one domain or, failing that, points (n,) to try.

    It gives neither unless the system is written out, and is affine in the domain.
    """
    system = root.system
    if system.on_graph or system.smooth_layers or system.relaxed(ranges.bounds).any():
        return None, []
    polytope = _polytope(root, ranges)
    meter.work += _CALLS * system.costs.call + _ENTRY_WORK * polytope.matrix.size
    if not (np.isfinite(polytope.matrix).all() and np.isfinite(polytope.offset).all()):
        return None, []

    points = []
    for answer in _deepest_points(polytope, meter.deadline):
        duals = confirmed(system, ranges, _as_duals(system, polytope, answer.weights))
        if duals is not None:
            return duals, []
        points.append(answer.point)
    meter.deadline.check()
    if root.region.ball is None:
        return None, points

    # The polytope meets the ball just if its point nearest to the centre does.
    ball = root.region.ball
    ball = replace(ball, centre=ball.centre[system.free], scale=ball.scale[system.free])
    nearest = _nearest_point(polytope, ball, meter.deadline)
    if nearest is None:
        return None, points
    duals = confirmed(system, ranges, _as_duals(system, polytope, nearest.weights))
    if duals is not None:
        return duals, []
    return None, _steps_inwards(ball, nearest.point, points)


def _polytope(root: Root, ranges: Ranges) -> _Polytope:
    """A constraint for each ReLU that is open at the root, and for each row that has a limit."""
    system = root.system
    high = ranges.bounds[0, 1].cpu().numpy()
    inactive = (system.kinds == Kind.RELU) & (high <= 0)
    split = np.flatnonzero(system.relaxed(root.ranges.bounds)[0].cpu().numpy())
    rows = system.hidden + np.flatnonzero(high[system.hidden :] < np.inf)
    neuron = np.concatenate([split, rows])
    is_row = neuron >= system.hidden
    side = np.where(is_row | inactive[neuron], 1.0, -1.0)
    limit = np.where(is_row, high[neuron], 0)
    z = side[:, None] * _affine_maps(system, inactive)[neuron]  # (constraints, n + 1)
    box = ranges.box[0].cpu().numpy()
    return _Polytope(box, z[:, :-1], z[:, -1] - limit, neuron, side, is_row)


def _affine_maps(system: System, inactive: np.ndarray) -> np.ndarray:
    """(N, n + 1): each z as a function of [x, 1], where h is z or, if `inactive` (N,), zero."""
    layout = system.matrix
    n = system.inputs
    z = np.zeros((system.neurons, n + 1))
    h = np.zeros_like(z)
    for first, last in pairwise(layout.starts):
        weight = layout.weight[first:last]
        direct = np.column_stack([weight[:, :n].toarray(), layout.bias[first:last]])
        z[first:last] = weight[:, n:] @ h + direct
        h[first:last] = z[first:last] * ~inactive[first:last, None]
    return z


def _as_duals(system: System, polytope: _Polytope, weights: np.ndarray) -> Tensor:
    """(1, 2, N). No ReLU is open, so no alpha matters."""
    duals = np.zeros((1, 2, system.neurons))
    duals[0, BETA, polytope.neuron] = weights * polytope.side
    return system.tensor(duals)


def _deepest_points(polytope: _Polytope, deadline: Deadline) -> Iterator[_Answer]:
    """The point deepest inside every constraint, and then the one deepest inside the rows.

    Each minimises t with `constraint <= slack * t`. The program is over e in [-1, 1], where
    x = centre + radius * e, and each constraint is scaled to lie in [-1, 1] there.
    """
    centre = polytope.box.mean(0)
    radius = (polytope.box[1] - polytope.box[0]) / 2
    matrix = polytope.matrix * radius
    offset = polytope.offset + polytope.matrix @ centre
    norm = np.abs(matrix).sum(1) + np.abs(offset) + _NOT_ZERO
    if not np.isfinite(norm).all():
        return
    reach = np.append(np.ones(len(centre)), 2)  # of e, and of t
    for slack in (np.ones(len(offset)), polytope.is_row.astype(float)):
        program = highs.LinearProgram(
            cost=np.append(np.zeros(len(centre)), 1),
            columns=np.stack([-reach, reach]),
            matrix=from_dense(np.column_stack([matrix / norm[:, None], -slack])),
            rows=highs.at_most(-offset / norm),
        )
        solution = _solution(
            program,
            deadline,
            small_matrix_value=_SMALLEST_ENTRY,
            primal_feasibility_tolerance=_TOLERANCE,
            dual_feasibility_tolerance=_TOLERANCE,
        )
        if solution is None:
            return
        e = np.array(solution.col_value[:-1])
        yield _Answer(_weights(solution) / norm, centre + radius * e)


def _nearest_point(polytope: _Polytope, ball: Ball, deadline: Deadline) -> _Answer | None:
    """With x = centre + unit * (up - down), minimise the sum of those two or of their squares."""
    unit = ball.radius / ball.scale
    matrix = polytope.matrix * unit
    offset = polytope.offset + polytope.matrix @ ball.centre
    norm = np.abs(matrix).max(1) + np.abs(offset) + _NOT_ZERO
    ends = (polytope.box - ball.centre) / (unit + _NOT_ZERO)  # (2, n) of up - down
    variables = 2 * len(unit)
    program = highs.LinearProgram(
        cost=np.full(variables, 1.0 if ball.norm == 1 else 0.0),
        columns=np.hstack([ends, -ends[::-1]]).clip(0),
        matrix=from_dense(np.hstack([matrix, -matrix]) / norm[:, None]),
        rows=highs.at_most(-offset / norm),
        squares=ball.norm == 2,
    )
    solution = _solution(program, deadline, qp_iteration_limit=20 * variables + 1000)
    if solution is None:
        return None
    up, down = np.reshape(solution.col_value, (2, -1))
    return _Answer(_weights(solution) / norm, ball.centre + unit * (up - down))


def _steps_inwards(ball: Ball, nearest: np.ndarray, deep: list[np.ndarray]) -> list[np.ndarray]:
    """Points from `nearest` towards each deep one, in the ball: on a face, rounding may undo it."""
    steps = [ball.share_inside(nearest, x) * (x - nearest) for x in [*deep, nearest]]
    return [nearest + share * step for share in (_NUDGE, 1) for step in steps]


def _solution(program: highs.LinearProgram, deadline: Deadline, **options: float) -> Any:
    """HiGHS's, if it has both a point and multipliers; else None."""
    solver = highs.solve(program, deadline, presolve="off", **options)
    if solver is None:
        return None
    solution = solver.getSolution()
    return solution if solution.value_valid and solution.dual_valid else None


def _weights(solution: Any) -> np.ndarray:
    """HiGHS gives a constraint that holds at its upper end a negative multiplier."""
    return np.maximum(-np.array(solution.row_dual), 0)
