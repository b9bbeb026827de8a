"""ReLUs as a mixed-integer program, and that program's multipliers as those of a bound.

The variables are x, h, and a *switch* for each open ReLU, which is 1 in its active phase. With z
written out as W [x, h] + b, and its range as [l, u], the constraints come in this order:

    h = z                       for each neuron that is not always inactive; h >= z if it is open
    h <= z - l (1 - switch)     for each open ReLU
    h <= u switch               for each open ReLU
    z <= limit                  for each row that has one, in a whole case

With its switch anywhere in [0, 1], a ReLU lies in its triangle, just as it does in a bound.
Each z may be off by its error, so that HiGHS does not propose what the exact pass must refuse.
"""

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array

from incbab.base.matrices import widened
from incbab.bounds.neurons import Root
from incbab.bounds.system import System
from incbab.exact.highs import LinearProgram, at_most
from incbab_kernels import ROUNDING, Kind

_LOOSENING = 1e-5  # of the terms in a row: one unit of excess, well above HiGHS's tolerance


def live_and_open(root: Root, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the first `count` neurons: those not always inactive, and those that have a switch."""
    low, high = root.ranges.bounds[0, :, :count].cpu().numpy()
    relu = root.system.kinds[:count] == Kind.RELU
    return np.flatnonzero(~relu | (high > 0)), np.flatnonzero(relu & (low < 0) & (high > 0))


def encode_neurons(root: Root, box: np.ndarray, count: int) -> LinearProgram:
    """The first `count` neurons over `box` (2, n), at no cost."""
    system = root.system
    variables = system.inputs + count
    low, high = root.ranges.bounds[0, :, :count].cpu().numpy()
    live, opened = live_and_open(root, count)

    h = eye_array(count, variables, k=system.inputs, format="csr")
    gap = h - system.matrix.weight[:count, :variables]  # h - z + b
    blocks = [
        [gap[live], None],
        [gap[opened], diags_array(-low[opened])],
        [h[opened], diags_array(-high[opened])],
    ]
    error = ROUNDING * root.ranges.scale[:count].cpu().numpy()
    least = system.matrix.bias[:count] - error
    most = system.matrix.bias[:count] + error
    rows = [
        np.stack([least[live], np.where(np.isin(live, opened), np.inf, most[live])]),
        at_most((most - low)[opened]),
        at_most(np.zeros(len(opened))),
    ]

    relu = system.kinds[:count] == Kind.RELU
    h_ends = np.where(relu, np.maximum([low, high], 0), [low, high])
    switch_ends = np.repeat([[0], [1]], len(opened), 1)
    columns = np.hstack([box, h_ends, switch_ends])
    integer = np.arange(columns.shape[1]) >= variables
    matrix = block_array(blocks, format="csr")
    return LinearProgram(np.zeros(len(integer)), columns, matrix, np.hstack(rows), integer)


def encode_case(root: Root, box: np.ndarray, limits: np.ndarray) -> LinearProgram:
    """With one more variable in [-1, 1]: the rows' common excess, which is minimised."""
    system = root.system
    neurons = encode_neurons(root, box, system.hidden)
    assert neurons.integer is not None
    has_limit = limits < np.inf
    rows = system.hidden + np.flatnonzero(has_limit)
    z = widened(system.matrix.weight[rows, : system.inputs + system.hidden], len(neurons.cost))
    bias = system.matrix.bias[rows]
    terms = abs(z) @ np.abs(neurons.columns).max(0) + np.abs(bias)
    excess = csr_array(-_LOOSENING * (1 + terms[:, None]))
    error = ROUNDING * (root.ranges.scale.cpu().numpy()[rows] + np.abs(limits[has_limit]))
    return LinearProgram(
        cost=np.append(neurons.cost, 1),
        columns=np.hstack([neurons.columns, [[-1], [1]]]),
        matrix=block_array([[neurons.matrix, None], [z, excess]], format="csr"),
        rows=np.hstack([neurons.rows, at_most(limits[has_limit] - bias + error)]),
        integer=np.append(neurons.integer, False),
    )


def lam_of_ray(root: Root, limits: np.ndarray, ray: np.ndarray) -> np.ndarray:
    """(N,) the weight on each z, given one on each constraint of `encode_case`.

    A ray's weight is positive on a lower end. The rows' weights are scaled to sum to 1.
    """
    system = root.system
    live, opened = live_and_open(root, system.hidden)
    rows = system.hidden + np.flatnonzero(limits < np.inf)
    lam = np.zeros(system.neurons)
    lam[live] = ray[: len(live)]
    lam[opened] += ray[len(live) :][: len(opened)]
    lam[rows] = -ray[len(live) + 2 * len(opened) :]
    return lam / (lam[rows].sum() or 1)


def duals_of_lam(system: System, bounds: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """Duals (domains, 2, N) with which a pass within `bounds` (domains, 2, N) meets `lam`.

    The pass puts `lam = slope * a + beta` on each z, where a is the coefficient on its h. Alpha
    takes as much of lam (1, N) as a slope can, and beta takes the rest. That is the best
    bound with this lam, so it is no worse than the program's, but for what rounding costs.
    """
    low = bounds[:, 0]
    high = bounds[:, 1]
    a = (lam @ system.matrix.weight)[:, system.inputs :]
    relu = system.kinds == Kind.RELU
    is_open = relu & (low < 0) & (high > 0)
    with np.errstate(all="ignore"):  # each quotient is used only where it is defined
        alpha = np.where(is_open & (a > 0), (lam / a).clip(0, 1), 0)
        chord = high / (high - low)
    slope = np.where(is_open, np.where(a < 0, chord, alpha), ~relu | (high > 0))
    return np.stack([alpha, lam - slope * a], 1)
