"""Projected gradient descent on the system itself, one starting point per lane."""

from typing import NamedTuple

import numpy as np

from incbab_kernels.cpu import balls, curves
from incbab_kernels.cpu.lanes import absolute, claim, filled, larger, load, smaller, store, where
from incbab_kernels.cpu.matrix import (
    COEFFICIENT,
    HIGH,
    LAM,
    LOW,
    SHARED_SLOTS,
    H,
    Packed,
    Z,
    allocating,
    clamp,
    inline,
    kernel,
    pull,
    push,
)
from incbab_kernels.cpu.passes import sigmoid
from incbab_kernels.functions import JUMP_WIDTH, Kind
from incbab_kernels.precision import TINY

BEST, VELOCITY, STATE = range(SHARED_SLOTS, SHARED_SLOTS + 3)
SLOTS = STATE + 1
LEAST = 0  # in STATE


class Job(NamedTuple):
    points: np.ndarray
    box: np.ndarray
    balls: balls.Balls
    limits: np.ndarray
    steps: int
    size: float
    decay: float
    value: np.ndarray


@inline
def _partner(packed: Packed, layer: int, i: int) -> int:
    return i + 1 - 2 * ((i - packed.starts[layer]) % 2)


@kernel
def _times_derivative(work: np.ndarray, kind: int, first: int, last: int) -> None:
    size = filled(work, 1)
    if curves.STAIRS[kind]:  # a jump has no scale of its own
        size = filled(work, TINY)
        for i in range(first, last):
            size += absolute(load(work, Z, i)) * (JUMP_WIDTH / (last - first))
    for i in range(first, last):
        store(work, Z, i, load(work, Z, i) / size)
        for lane in range(work.shape[2]):
            work[LAM, i, lane] *= curves.derivative(kind, np.float64(work[Z, i, lane]))


@kernel
def _evaluate(packed: Packed, work: np.ndarray) -> None:
    """Run the system on H's inputs, keep the best points, and seed LAM with the worst rows."""
    top = len(packed.kinds) - 1
    for layer in range(top):
        pull(packed, work, layer)
        kind = packed.kinds[layer]
        for i in range(packed.starts[layer], packed.starts[layer + 1]):
            z = load(work, Z, i)
            if kind == Kind.RELU:
                z = larger(z, 0)
            elif kind == Kind.SIGMOID:
                z = sigmoid(z)
            elif kind == Kind.SQUARE:
                z = z * z
            elif kind == Kind.PRODUCT:
                z = z * load(work, Z, _partner(packed, layer, i)) / 2
            store(work, H, i, z)
            for lane in range(work.shape[2] if kind > Kind.PRODUCT else 0):
                work[H, i, lane] = curves.value(kind, np.float64(work[Z, i, lane]))
    pull(packed, work, top)
    worst = filled(work, -np.inf)
    least = load(work, STATE, LEAST)
    for i in range(packed.starts[top], packed.starts[top + 1]):
        worst = larger(load(work, Z, i) - load(work, HIGH, i), worst)
    for i in range(packed.starts[top], packed.starts[top + 1]):
        excess = load(work, Z, i) - load(work, HIGH, i)
        share = where(excess > 0, excess / worst, 0)
        store(work, LAM, i, where(excess >= worst, 1, share))
    store(work, STATE, LEAST, smaller(worst, least))
    for i in range(packed.inputs):
        store(work, BEST, i, where(worst < least, load(work, H, i), load(work, BEST, i)))


@kernel
def _gradient(packed: Packed, work: np.ndarray) -> None:
    """From the rows' LAM to the inputs' COEFFICIENT."""
    top = len(packed.kinds) - 1
    for i in range(packed.starts[top]):
        store(work, COEFFICIENT, i, 0)
    push(packed, work, top)
    for layer in range(top - 1, -1, -1):
        kind = packed.kinds[layer]
        for i in range(packed.starts[layer], packed.starts[layer + 1]):
            a = load(work, COEFFICIENT, i)
            h = load(work, H, i)
            if kind == Kind.RELU:
                a = where(h > 0, a, 0)
            elif kind == Kind.SIGMOID:
                a = a * h * (1 - h)
            elif kind == Kind.SQUARE:
                a = 2 * a * load(work, Z, i)
            elif kind == Kind.PRODUCT:
                a = a * load(work, Z, _partner(packed, layer, i))
            store(work, LAM, i, a)
        if kind > Kind.PRODUCT:
            _times_derivative(work, kind, packed.starts[layer], packed.starts[layer + 1])
        push(packed, work, layer)


@kernel
def _step_in_box(packed: Packed, work: np.ndarray, size: float) -> None:
    for i in range(packed.inputs):
        velocity = 0.5 * load(work, VELOCITY, i) + load(work, COEFFICIENT, i)
        store(work, VELOCITY, i, velocity)
        low = load(work, LOW, i)
        high = load(work, HIGH, i)
        x = load(work, H, i)
        reach = size * (high - low)
        x = where(velocity > 0, x - reach, where(velocity < 0, x + reach, x))
        store(work, H, i, smaller(larger(x, low), high))


@kernel
def _step_in_ball(job: Job, work: np.ndarray, size: float) -> None:
    """Frank and Wolfe's step: part of the way to the point where the velocity is least."""
    inputs = len(job.balls.scale)
    for i in range(inputs):
        velocity = 0.5 * load(work, VELOCITY, i) + load(work, COEFFICIENT, i)
        store(work, VELOCITY, i, velocity)
        store(work, COEFFICIENT, i, where(velocity == velocity, velocity, 0))
    balls.least(job.balls, work, COEFFICIENT, Z)  # an input has no z, so that slot is free
    share = min(2 * size, 1.0)
    for i in range(inputs):
        x = load(work, H, i)
        x += share * (load(work, Z, i) - x)
        store(work, H, i, clamp(x, load(work, LOW, i), load(work, HIGH, i)))


@kernel
def _begin(packed: Packed, job: Job, work: np.ndarray, first: int) -> None:
    for lane in range(np.uint64(work.shape[2])):
        point = min(first + int(np.int64(lane)), len(job.points) - 1)
        box = job.box[min(point, len(job.box) - 1)]
        start = job.points[point]
        for i in range(np.uint64(packed.inputs)):
            work[H, i, lane] = start[i]
        if len(job.box) > 1:
            for i in range(np.uint64(packed.inputs)):
                work[LOW, i, lane] = box[0, i]
                work[HIGH, i, lane] = box[1, i]
        if job.balls.norm:
            balls.copy_in(job.balls, work, np.int64(lane), point)
        for row in range(job.limits.shape[1]):
            work[HIGH, packed.starts[-2] + row, lane] = job.limits[point, row]
    for i in range(packed.inputs):
        if len(job.box) == 1:
            store(work, LOW, i, job.box[0, 0, i])
            store(work, HIGH, i, job.box[0, 1, i])
        x = smaller(larger(load(work, H, i), load(work, LOW, i)), load(work, HIGH, i))
        store(work, H, i, x)
        store(work, VELOCITY, i, 0)
    if job.balls.norm:
        balls.pull_in(job.balls, work)
    for i in range(packed.inputs):
        store(work, BEST, i, load(work, H, i))
    for i in range(packed.starts[-1], work.shape[1]):
        store(work, LAM, i, 0)
    store(work, STATE, LEAST, np.inf)


@allocating
def run_share(packed: Packed, job: Job, work: np.ndarray, cursor: np.ndarray) -> None:
    lanes = work.shape[2]
    while True:
        first = claim(cursor, lanes)
        if first >= len(job.points):
            return
        _begin(packed, job, work, first)
        _evaluate(packed, work)
        size = job.size
        for _ in range(job.steps):
            _gradient(packed, work)
            if job.balls.norm:
                _step_in_ball(job, work, size)
            else:
                _step_in_box(packed, work, size)
            _evaluate(packed, work)
            size *= job.decay
        for lane in range(np.uint64(min(lanes, len(job.points) - first))):
            job.value[first + np.int64(lane)] = work[STATE, LEAST, lane]
            best = job.points[first + np.int64(lane)]
            for i in range(np.uint64(packed.inputs)):
                best[i] = work[BEST, i, lane]
