"""Keep every lane busy: a task that is proved or out of steps hands its lane to the next."""

from typing import NamedTuple

import numpy as np

from incbab_kernels.cpu import balls
from incbab_kernels.cpu.lanes import claim, store
from incbab_kernels.cpu.matrix import COEFFICIENT, HIGH, LAM, LOW, Packed, allocating, kernel
from incbab_kernels.cpu.passes import (
    ALPHA,
    BETA,
    FIRST_CORRECTION,
    MEAN_H,
    MEAN_Z,
    PACE,
    SECOND_CORRECTION,
    STATE,
    STEP,
    VALUE,
    backward,
    forward,
)

SLOTS = STATE + 1


class Job(NamedTuple):
    """`Ranges`, `Tasks`, `Schedule` and `Bound` as arrays; an absent one is empty."""

    box: np.ndarray
    bounds: np.ndarray
    scale: np.ndarray
    balls: balls.Balls
    domain: np.ndarray
    duals: np.ndarray
    neuron: np.ndarray
    side: np.ndarray
    top: int
    steps: int
    rates: np.ndarray  # alpha's, beta's, and their decay
    goal: float
    value: np.ndarray
    coefficient: np.ndarray
    point: np.ndarray


@kernel
def _copy_in(
    source: np.ndarray, work: np.ndarray, slot: int, first: int, count: int, lane: int
) -> None:
    """Put a (2, ...) array into two consecutive slots of one lane."""
    for i in range(np.uint64(count)):
        work[slot, np.uint64(first) + i, np.uint64(lane)] = source[0, i]
        work[slot + 1, np.uint64(first) + i, np.uint64(lane)] = source[1, i]


@kernel
def _begin(packed: Packed, job: Job, work: np.ndarray, lane: int, task: int, before: int) -> None:
    """Load `task` into `lane`, which held task `before` (or -1), copying only what differs."""
    inputs = packed.inputs
    first = packed.starts[job.top]
    last = packed.starts[job.top + 1]
    domain = job.domain[task]
    margins = len(job.neuron) == 0
    count = (last if margins else first) - inputs
    if before < 0 or job.domain[before] != domain:
        _copy_in(job.bounds[domain], work, LOW, inputs, count, lane)
        if before < 0 or len(job.box) > 1:
            _copy_in(job.box[min(domain, len(job.box) - 1)], work, LOW, 0, inputs, lane)
        if job.balls.norm and (before < 0 or len(job.balls.radius) > 1):
            balls.copy_in(job.balls, work, lane, domain)
    if len(job.duals):
        _copy_in(job.duals[task], work, ALPHA, inputs, count, lane)
    elif job.steps and before >= 0:
        for i in range(inputs, first):
            work[ALPHA, i, lane] = np.nan
            work[BETA, i, lane] = 0
    if not margins:
        if before >= 0:
            work[BETA, inputs + job.neuron[before], lane] = 0
        work[BETA, inputs + job.neuron[task], lane] = job.side[task]
    work[STATE, STEP, lane] = 0
    work[STATE, PACE, lane] = 1
    work[STATE, FIRST_CORRECTION, lane] = 0
    work[STATE, SECOND_CORRECTION, lane] = 0


@kernel
def _finish(packed: Packed, job: Job, work: np.ndarray, lane: int, task: int) -> None:
    inputs = packed.inputs
    first = packed.starts[job.top]
    last = packed.starts[job.top + 1]
    value = work[STATE, VALUE, lane]
    job.value[task] = -np.inf if value == np.inf else value  # a sum that overflowed proves nothing
    stepped = work[STATE, STEP, lane] > 0
    column = np.uint64(lane)
    if len(job.duals) and stepped:
        duals = job.duals[task]
        for i in range(np.uint64((last if len(job.neuron) == 0 else first) - inputs)):
            beta = work[BETA, np.uint64(inputs) + i, column]
            duals[0, i] = work[ALPHA, np.uint64(inputs) + i, column]
            duals[1, i] = beta if abs(beta) < 1e30 else 0
    for i in range(np.uint64(min(first, job.coefficient.shape[1]))):
        job.coefficient[task, i] = work[COEFFICIENT, i, column]
    if job.point.shape[2]:
        point = job.point[task]
        for variable in range(first, job.coefficient.shape[1]):
            job.coefficient[task, variable] = 0
        known = first - inputs if stepped else 0
        for i in range(np.uint64(known)):
            point[0, i] = work[MEAN_Z, np.uint64(inputs) + i, column]
            point[1, i] = work[MEAN_H, np.uint64(inputs) + i, column]
        for neuron in range(known, point.shape[1]):
            point[0, neuron] = 0
            point[1, neuron] = 0


@allocating
def run_share(packed: Packed, job: Job, work: np.ndarray, cursor: np.ndarray) -> None:
    lanes = work.shape[2]
    _fill_lanes(packed, job, work, cursor, np.full(lanes, -1), np.zeros(lanes, np.bool_))


@kernel
def _fill_lanes(
    packed: Packed,
    job: Job,
    work: np.ndarray,
    cursor: np.ndarray,
    held: np.ndarray,
    busy: np.ndarray,
) -> None:
    """Claim tasks, a lane each, until none is left: a faster thread does more of them."""
    lanes = work.shape[2]
    margins = len(job.neuron) == 0
    tasks = len(job.domain)
    for i in range(packed.inputs, min(packed.starts[job.top + 1] + 4, work.shape[1])):
        store(work, ALPHA, i, np.nan)
        store(work, BETA, i, 0)
        store(work, LAM, i, 0)
        store(work, LOW, i, 0)
        store(work, HIGH, i, 0)
    task = 0
    running = 0
    while task < tasks or running:
        if task < tasks and running < lanes:
            task = claim(cursor, lanes - running)
        for lane in range(lanes):
            if not busy[lane] and task < tasks:
                _begin(packed, job, work, lane, task, held[lane])
                held[lane] = task
                busy[lane] = True
                task = task + 1
                running = running + 1
        if not running:
            return
        backward(packed, work, job.scale, job.balls, job.top, margins)
        for lane in range(lanes):
            done = work[STATE, VALUE, lane] > job.goal or work[STATE, STEP, lane] >= job.steps
            if busy[lane] and done:
                _finish(packed, job, work, lane, held[lane])
                busy[lane] = False
                running -= 1
        if running:
            forward(packed, work, job.top, margins, job.rates)
