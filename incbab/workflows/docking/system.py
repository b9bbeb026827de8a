"""The spacecraft, its sets, and the 680 queries that prove a certificate.

The state is (x, y, vx, vy) relative to the target, and the force is clipped to [-1, 1].
"""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from incbab.network.export import Dense, ModelWriter
from incbab.properties.build import linear_query
from incbab.properties.query import Query

MASS = 12.0  # kg
MEAN_MOTION = 0.001027  # rad/s; a step is one second
GOAL = 0.35
MAX_SPEED = 0.5
DECREASE = 1e-7


def dynamics() -> tuple[np.ndarray, np.ndarray]:
    """A and B of s' = A s + B u: the Clohessy-Wiltshire equations, with u held over the step."""
    n = MEAN_MOTION
    rates = np.zeros((6, 6))
    rates[0, 2] = rates[1, 3] = 1
    rates[2, 0] = 3 * n * n
    rates[2, 3] = 2 * n
    rates[3, 2] = -2 * n
    rates[2, 4] = rates[3, 5] = 1 / MASS
    step = expm(rates)
    return step[:4, :4], step[:4, 4:]


def step_model(controller: Sequence[Dense], certificate: Sequence[Dense]) -> bytes:
    """s -> (V(s), V(s'), s'), in float64: the required decrease is one float32 step near 1."""
    writer = ModelWriter(4, np.float64)
    (a, b) = dynamics()
    eye = np.eye(2)
    clip = [
        (np.vstack([eye, eye]), np.array([1, 1, -1, -1])),
        (np.hstack([eye, -eye]), -np.ones(2)),
    ]
    force = writer.dense(writer.dense(writer.input, controller), clip)
    drift = writer.dense(writer.input, [(a, np.zeros(4))])
    push = writer.dense(force, [(b, np.zeros(4))])
    after = writer.node("Add", drift, push)
    values = (writer.dense(state, certificate) for state in (writer.input, after))
    return writer.finish(writer.node("Concat", *values, after, axis=1), 6)


class Cell(NamedTuple):
    model: str  # "step" or "start"
    query: Query


def _quarters(low: float, high: float) -> list[tuple[float, float]]:
    return list(pairwise([low, *np.linspace(low, high, 5)[1:-1].round(2).tolist(), high]))


def _outside_goal(reach: float) -> list[tuple[tuple[float, float], ...]]:
    side = _quarters(-reach, -GOAL) + _quarters(GOAL, reach)
    return [*product(side, _quarters(-reach, reach)), *product([(-GOAL, GOAL)], side)]


def cells(limit: float) -> list[Cell]:
    """640 cells where a step might fail, and 40 where a start might have V >= 1."""
    unit = np.eye(6)
    failures = [(unit[0] - unit[1], DECREASE)]
    for output, bound in zip(range(2, 6), (limit, limit, MAX_SPEED, MAX_SPEED), strict=True):
        failures += [(-unit[output], -bound), (unit[output], -bound)]
    unsafe = [([unit[0], row], [1, bound]) for row, bound in failures]
    speeds = _quarters(-MAX_SPEED, MAX_SPEED)
    steps = (
        [*place, *speed] for place in _outside_goal(limit) for speed in product(speeds, speeds)
    )
    starts = ([*place, (0, 0), (0, 0)] for place in _outside_goal(limit - 1))
    return [Cell("step", linear_query(*_ends(box), *unsafe)) for box in steps] + [
        Cell("start", linear_query(*_ends(box), ([-1], [-1]))) for box in starts
    ]


def _ends(box: list[tuple[float, float]]) -> tuple[list[float], list[float]]:
    return [low for low, _ in box], [high for _, high in box]
