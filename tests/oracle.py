"""Small dense networks, and a MILP that shares no code with the verifier."""

from itertools import pairwise

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from incbab.network.export import dense_model
from incbab.network.load import network_from_onnx


def random_layers(rng, sizes):
    return [
        (rng.normal(0, 1.5 / a**0.5, (b, a)).astype("f4"), rng.normal(0, 0.3, b).astype("f4"))
        for a, b in pairwise(sizes)
    ]


def as_network(layers):
    return network_from_onnx(dense_model(layers), "a test network")


def preactivations(layers, x):
    """Each layer's z for points x (points, inputs)."""
    result = []
    for weight, bias in layers:
        result.append(x @ weight.T.astype(float) + bias)
        x = np.maximum(result[-1], 0)
    return result


def least_excess(layers, lower, upper, matrix, limits, phases=()):
    """min over the box of max(matrix @ y - limits); infinite if no point has these phases.

    `phases` holds signed literals: +(i + 1) for hidden neuron i at least zero.
    """
    inputs, hidden = len(lower), sum(len(bias) for _, bias in layers[:-1])
    width = inputs + 2 * hidden + 1  # x, h, the binaries, the excess
    unit, rows = np.eye(width), []
    value, size, done = unit[:inputs], np.maximum(np.abs(lower), np.abs(upper)), 0
    for weight, bias in layers[:-1]:
        z, size = weight @ value, np.abs(weight) @ size + np.abs(bias) + 0.1
        value = unit[inputs + done :][: len(bias)]
        on = size[:, None] * unit[inputs + hidden + done :][: len(bias)]
        rows += [(z - value, -bias), (value - z + on, size + bias), (value - on, 0 * bias)]
        done += len(bias)
    matrix = np.atleast_2d(matrix).astype(float)
    rows.append((matrix @ layers[-1][0] @ value - unit[-1], limits - matrix @ layers[-1][1]))
    low = np.concatenate([lower, np.zeros(2 * hidden), [-np.inf]])
    high = np.concatenate([upper, np.full(hidden, np.inf), np.ones(hidden), [np.inf]])
    for literal in phases:
        (low if literal > 0 else high)[inputs + hidden + abs(literal) - 1] = literal > 0
    constraints = LinearConstraint(
        np.vstack([r[0] for r in rows]), ub=np.hstack([r[1] for r in rows])
    )
    least = np.inf
    for presolve in (False, True):  # either way, some version of HiGHS misses some optimum
        result = milp(
            unit[-1],
            constraints=constraints,
            bounds=Bounds(low, high),
            integrality=np.r_[np.zeros(inputs + hidden), np.ones(hidden), 0],
            options={"mip_rel_gap": 0, "presolve": presolve},
        )
        assert result.status in (0, 2), result.message
        least = min(least, result.fun if result.status == 0 else np.inf)
    return least
