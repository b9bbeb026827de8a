"""The proposer of `moments`, for one domain at a time. A variable's vector is one line of lanes.

Only the small Newton systems lie the other way round, with a neuron in each lane.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from incbab_kernels.cpu import matrix
from incbab_kernels.cpu.lanes import Vector, absolute, everywhere, larger, load, store, total, where
from incbab_kernels.cpu.matrix import COEFFICIENT, LAM, H, Packed, Z, inline, kernel, pull, push
from incbab_kernels.interface import SparseSystem
from incbab_kernels.moments import (
    DUAL_RATE,
    DUST,
    MOMENTUM,
    PIVOTS,
    RANK,
    RIDGE,
    Moments,
    Relaxation,
)

# More slots of the workspace. The last has only (1, 0, ..., 0), the vector of the constant 1.
MOVE, OLD_Z, CONSTANT = range(4, 7)
# The table is float64, with a row for each of these and a column for each neuron. Two letters name
# a dot product, and O is the constant 1.
HH, HM, MM, GH, GM, GO, HO, MO, LOW, HIGH, DAMPING, GIVE, Y, _, _, NEW, _, _ = range(18)
_TABLE_ROWS = 18
_TABLE_LANES = 8
f32: Any = np.float32  # keeps a scalar from widening to float64


class Job(NamedTuple):
    """One domain's part of `Moments` and of `Relaxation`, and the system's biases."""

    vectors: np.ndarray
    z: np.ndarray
    moves: np.ndarray
    d: np.ndarray
    y: np.ndarray
    sigma: np.ndarray  # (1,)
    mean: np.ndarray  # (1,)
    row: np.ndarray
    ends: np.ndarray
    damping: np.ndarray
    give: np.ndarray
    ball: np.ndarray
    bias: np.ndarray  # (n + N,)
    variables: np.ndarray  # (K,) each open neuron's
    starts: np.ndarray  # (layers + 1,) each layer's first open neuron


@inline
def _nonnegative_solve(
    triangle: tuple, right: tuple, guess: tuple
) -> tuple[Vector, Vector, Vector]:
    """The y >= 0 that minimises y.My / 2 - right.y, where M = [[a, b, c], [b, d, e], [c, e, f]]."""
    a, b, c, d, e, f = triangle
    r0, r1, r2 = right
    zero = a * 0
    free0, free1, free2 = guess  # each 1 or 0
    for _ in range(PIVOTS):
        # A multiplier that is held at zero has its row and column cut down to the diagonal.
        b_ = b * free0 * free1
        c_ = c * free0 * free2
        e_ = e * free1 * free2
        i00 = d * f - e_ * e_
        i01 = c_ * e_ - b_ * f
        i02 = b_ * e_ - c_ * d
        i11 = a * f - c_ * c_
        i12 = b_ * c_ - a * e_
        i22 = a * d - b_ * b_
        inverse = 1 / (a * i00 + b_ * i01 + c_ * i02)
        y0 = (i00 * r0 + i01 * r1 + i02 * r2) * inverse * free0
        y1 = (i01 * r0 + i11 * r1 + i12 * r2) * inverse * free1
        y2 = (i02 * r0 + i12 * r1 + i22 * r2) * inverse * free2
        # The first that would rather be on the other side changes sides.
        flip0 = where(r0 > b * y1 + c * y2, zero + 1, 0) - free0
        flip1 = where(r1 > b * y0 + e * y2, zero + 1, 0) - free1
        flip2 = where(r2 > c * y0 + e * y1, zero + 1, 0) - free2
        if everywhere(absolute(flip0) + absolute(flip1) + absolute(flip2) == 0):
            break
        free0 += flip0
        free1 += where(flip0 == 0, flip1, 0)
        free2 += where((flip0 == 0) & (flip1 == 0), flip2, 0)
    return larger(y0, 0), larger(y1, 0), larger(y2, 0)


@inline
def _newton_step(table: np.ndarray, line: int) -> None:
    """The constraints' gradients are (h + m, 2h - u, 2m + l) in h, and (-h, 0, -2m - l) in z."""
    hh = load(table, HH, line)
    hm = load(table, HM, line)
    mm = load(table, MM, line)
    gh = load(table, GH, line)
    gm = load(table, GM, line)
    g = load(table, GO, line)
    h = load(table, HO, line)
    m = load(table, MO, line)
    low = load(table, LOW, line)
    high = load(table, HIGH, line)
    give = load(table, GIVE, line)
    lam = load(table, Y, line)
    mu = load(table, Y + 1, line)
    nu = load(table, Y + 2, line)
    step = 1 / (2 * (lam + mu + nu) + load(table, DAMPING, line))
    stay = RIDGE * step
    nu_nu = 4 * mm + 4 * low * m + low * low
    # The part of the matrix that also draws y towards its present value.
    t00 = give * hh + stay
    t02 = give * (2 * hm + low * h)
    t22 = give * nu_nu + stay
    upper_triangle = (
        step * (hh + 2 * hm + mm) + t00,
        step * (2 * hh + 2 * hm - high * (h + m)),
        step * (2 * hm + 2 * mm + low * (h + m)) + t02,
        step * (4 * hh - 4 * high * h + high * high) + stay,
        step * (4 * hm + 2 * low * h - 2 * high * m - high * low),
        step * nu_nu + t22,
    )
    right = (
        hm - step * (gh + gm) + t00 * lam + t02 * nu,
        hh - high * h - step * (2 * gh - high * g) + stay * mu,
        mm + low * m - step * (2 * gm + low * g) + t02 * lam + t22 * nu,
    )
    one = step * 0 + 1
    guess = (
        where(lam > DUST, one, 0),
        where(mu > DUST, one, 0),
        where(nu > DUST, one, 0),
    )
    for k, new in enumerate(_nonnegative_solve(upper_triangle, right, guess)):
        store(table, NEW + k, line, new)


@inline
def _measure(work: np.ndarray, flat: np.ndarray, i: int, j: int) -> None:
    """Neuron j, which is variable i, puts its dot products into the table."""
    g = load(work, COEFFICIENT, i)
    h = load(work, H, i)
    m = h - load(work, OLD_Z, i)
    flat[HH, j] = total(h * h)
    flat[HM, j] = total(h * m)
    flat[MM, j] = total(m * m)
    flat[GH, j] = total(g * h)
    flat[GM, j] = total(g * m)
    flat[GO, j] = work[COEFFICIENT, i, 0]
    flat[HO, j] = work[H, i, 0]
    flat[MO, j] = work[H, i, 0] - work[OLD_Z, i, 0]


@inline
def _respond(work: np.ndarray, flat: np.ndarray, i: int, j: int) -> None:
    """With its new multipliers, a neuron plans its h's move and pulls on its z."""
    one = load(work, CONSTANT, 0)
    lam = flat[NEW, j]
    mu = flat[NEW + 1, j]
    nu = flat[NEW + 2, j]
    for k in range(3):
        flat[Y + k, j] += DUAL_RATE * (flat[NEW + k, j] - flat[Y + k, j]) + DUST * DUST
    h = load(work, H, i)
    m = h - load(work, OLD_Z, i)
    on_mean = nu * flat[LOW, j] - mu * flat[HIGH, j]
    gradient = load(work, COEFFICIENT, i) + (lam + 2 * mu) * h + (lam + 2 * nu) * m + on_mean * one
    move = gradient * (-1 / (2 * (lam + mu + nu) + flat[DAMPING, j]))
    store(work, MOVE, i, move)
    store(work, LAM, i, -lam * (h + move) - 2 * nu * (m + move) - nu * flat[LOW, j] * one)


@inline
def _respond_in_phase(work: np.ndarray, flat: np.ndarray, i: int, j: int) -> None:
    """A split neuron is linear, and its z lies in a ball. MOVE holds the force that keeps it so."""
    is_active = flat[LOW, j] == 0
    centre = (flat[LOW, j] + flat[HIGH, j]) / 2
    radius = abs(centre) + DUST
    give = flat[GIVE, j]
    old = load(work, MOVE, i)
    away = load(work, OLD_Z, i) + give * old - centre * load(work, CONSTANT, 0)
    distance = math.sqrt(total(away * away)) + DUST
    strength = max(distance - radius, DUST) / give
    force = away * (strength / distance)
    store(work, MOVE, i, old + DUAL_RATE * (force - old))
    store(work, LAM, i, force + load(work, COEFFICIENT, i) * (1.0 if is_active else 0.0))
    flat[Y, j] = 0
    flat[Y + 1, j] = strength / (2 * radius) if is_active else 0
    flat[Y + 2, j] = 0 if is_active else strength / (2 * radius)


@kernel
def _backward(packed: Packed, job: Job, work: np.ndarray, table: np.ndarray) -> None:
    flat = table.reshape(_TABLE_ROWS, -1)
    one = load(work, CONSTANT, 0)
    for i in range(len(job.row)):
        store(work, COEFFICIENT, i, job.row[i] * one)
    for layer in range(len(packed.kinds) - 1, -1, -1):
        for i in range(packed.starts[layer], packed.starts[layer + 1]):
            store(work, LAM, i, load(work, COEFFICIENT, i))  # as is right for a linear neuron
        first = job.starts[layer]
        last = job.starts[layer + 1]
        for j in range(first, last):
            _measure(work, flat, job.variables[j], j)
        for line in range(first // _TABLE_LANES, -(-last // _TABLE_LANES)):
            _newton_step(table, line)
        for j in range(first, last):
            if flat[LOW, j] * flat[HIGH, j] == 0:
                _respond_in_phase(work, flat, job.variables[j], j)
            else:
                _respond(work, flat, job.variables[j], j)
        push(packed, work, layer)


@inline
def _target(job: Job, work: np.ndarray, i: int) -> tuple[Vector, float]:
    """Where an input would go without its box, and how stiffly it is drawn there."""
    stiffness = job.d[i] + job.damping[i]
    step = load(work, COEFFICIENT, i) * (f32(1) / stiffness)
    target = load(work, H, i) + MOMENTUM * load(work, MOVE, i) - step
    if not len(job.ball):
        return target, stiffness
    drawn = f32(2) * job.sigma[0] * job.ball[1, i]
    share = drawn / (stiffness + drawn)
    return target + share * (job.ball[0, i] * load(work, CONSTANT, 0) - target), stiffness + drawn


@kernel
def _fit_ball(job: Job, work: np.ndarray) -> None:
    """One Newton step on sigma, in which 1 / distance is nearly linear."""
    square = DUST
    rate = DUST
    for i in range(len(job.d)):
        target, stiffness = _target(job, work, i)
        within = target * (f32(1) / max(math.sqrt(total(target * target)), f32(1)))
        away = within - job.ball[0, i] * load(work, CONSTANT, 0)
        own = job.ball[1, i] * total(away * away)
        square += own
        rate += 2 * job.ball[1, i] * own / stiffness
    job.sigma[0] = max(job.sigma[0] + (math.sqrt(square) - 1) * square / rate, 0.0)


@kernel
def _move_inputs(job: Job, work: np.ndarray) -> None:
    rate = f32(DUAL_RATE)
    for i in range(len(job.d)):
        target, stiffness = _target(job, work, i)
        norm = max(math.sqrt(total(target * target)), f32(1))
        job.d[i] += rate * ((norm - f32(1)) * stiffness * f32(0.5) - job.d[i]) + f32(DUST * DUST)
        new = target * (f32(1) / norm) + DUST
        store(work, MOVE, i, new - load(work, H, i))
        store(work, H, i, new)


@kernel
def _forward(packed: Packed, job: Job, work: np.ndarray, table: np.ndarray) -> None:
    flat = table.reshape(_TABLE_ROWS, -1)
    one = load(work, CONSTANT, 0)
    for layer in range(len(packed.kinds)):
        pull(packed, work, layer)
        j = job.starts[layer] - 1
        for i in range(packed.starts[layer], packed.starts[layer + 1]):
            z = load(work, Z, i) + job.bias[i] * one
            if j + 1 == len(job.variables) or job.variables[j + 1] != i:
                store(work, H, i, z)
                continue
            j += 1
            if flat[LOW, j] * flat[HIGH, j] == 0:
                store(work, H, i, z * (1.0 if flat[LOW, j] == 0 else 0.0))
                store(work, OLD_Z, i, z)
                continue
            change = z - load(work, OLD_Z, i)
            resistance = 2 * (flat[Y, j] + flat[Y + 1, j] + flat[Y + 2, j]) + flat[DAMPING, j]
            slope = (flat[Y, j] + 2 * flat[Y + 2, j] + flat[DAMPING, j] / 2) / resistance
            # The mean follows by the share of the time that the neuron is active.
            h = max(flat[HO, j], 1e-9)
            m = max(flat[MO, j], 1e-9)
            slopes = slope + (h / (h + m) - slope) * one
            store(work, H, i, load(work, H, i) + load(work, MOVE, i) + slopes * change)
            store(work, OLD_Z, i, z)


@kernel
def run(packed: Packed, job: Job, work: np.ndarray, table: np.ndarray, steps: int) -> None:
    for _ in range(steps):
        _backward(packed, job, work, table)
        if len(job.ball):
            _fit_ball(job, work)
        _move_inputs(job, work)
        _forward(packed, job, work, table)


class CpuProposer:
    """Calls may overlap, and hold the GIL only to copy."""

    def __init__(self, system: SparseSystem, open_neurons: np.ndarray) -> None:
        packed = matrix.packed(system)
        weights = packed.weights.astype(np.float32)
        weights[np.abs(weights) < DUST] = 0
        self._packed = packed._replace(weights=weights, bias=np.zeros(len(packed.bias), np.float32))
        self._variables = system.inputs + open_neurons
        starts = np.searchsorted(open_neurons, system.starts)
        self._shared = (packed.bias.astype(np.float32), self._variables, starts)

    def improve(self, moments: Moments, relaxation: Relaxation, steps: int) -> None:
        arrays = [tensor.numpy() for tensor in moments]
        arrays += [tensor.numpy() for tensor in relaxation[:-1]]
        for own in zip(*arrays, strict=True):
            self._improve(Job._make([*own, relaxation.ball.numpy(), *self._shared]), steps)

    def _improve(self, job: Job, steps: int) -> None:
        n = len(job.d)
        count = len(self._variables)
        work = matrix.zeroed_lines((CONSTANT + 1, len(self._packed.bias) | 1, RANK), np.float32)
        work[H, :n] = job.vectors[:n]
        work[H, self._variables] = job.vectors[n:]
        work[OLD_Z, self._variables] = job.z
        work[MOVE, :n] = job.moves[:n]
        work[MOVE, self._variables] = job.moves[n:]
        work[CONSTANT, 0, 0] = 1
        table = np.ones((_TABLE_ROWS, -(-count // _TABLE_LANES), _TABLE_LANES))
        flat = table.reshape(_TABLE_ROWS, -1)[:, :count]
        flat[LOW : HIGH + 1] = job.ends
        flat[DAMPING] = job.damping[n:]
        flat[GIVE] = job.give
        flat[Y : Y + 3] = job.y
        run(self._packed, job, work, table, steps)
        job.vectors[:n] = work[H, :n]
        job.vectors[n:] = work[H, self._variables]
        job.z[:] = work[OLD_Z, self._variables]
        job.moves[:n] = work[MOVE, :n]
        job.moves[n:] = work[MOVE, self._variables]
        job.y[:] = flat[Y : Y + 3]
        job.mean[0] = job.row @ work[H, : len(job.row), 0]
