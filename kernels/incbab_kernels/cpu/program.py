"""Tensors in, arrays to the compiled loops, tensors out; all without copying."""

from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from incbab_kernels.balls import Ball
from incbab_kernels.cpu import balls, bound, descend, matrix
from incbab_kernels.cpu.lanes import LINE_BYTES
from incbab_kernels.cpu.threads import Helpers
from incbab_kernels.interface import Bound, Descent, Detail, Ranges, Schedule, SparseSystem, Tasks
from incbab_kernels.precision import ROUNDING

# Weights times lines of lanes times passes, for which a thread is worth waking: about 0.1 ms.
_THREAD_WORK = 1e5


Job = bound.Job | descend.Job


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy()


def _indices(tensor: Tensor | None) -> np.ndarray:
    return np.empty(0, np.int64) if tensor is None else _array(tensor)


class CpuProgram:
    """A system packed for the Numba kernels, with its workspace. Not for concurrent calls."""

    def __init__(self, system: SparseSystem, threads: int = 1) -> None:
        self.system = system
        self._threads = threads
        self._helpers = Helpers()
        self._double = matrix.packed(system)
        with np.errstate(over="ignore"):
            self._single = self._double._replace(
                weights=self._double.weights.astype(np.float32),
                bias=self._double.bias.astype(np.float32),
            )
        self._memory = np.empty(0, np.uint8)

    def intervals(self, layer: int, values: Tensor) -> Tensor:
        result = matrix.intervals(self._double, layer, _array(values))
        result[0] -= ROUNDING * result[2]
        result[1] += ROUNDING * result[2]
        return torch.from_numpy(result)

    def bound(
        self,
        ranges: Ranges,
        tasks: Tasks,
        schedule: Schedule,
        exact: bool,
        detail: Detail = Detail.NONE,
    ) -> Bound:
        packed = self._double if exact else self._single
        count = len(tasks.domain)
        dtype = packed.bias.dtype
        variables, neurons = detail.widths(self.system)
        job = bound.Job(
            _array(ranges.box),
            _array(ranges.bounds),
            _array(ranges.scale),
            self._balls(ranges.ball, len(ranges.bounds)),
            _array(tasks.domain),
            np.empty((0, 2, 0), np.float32) if tasks.duals is None else tasks.duals.numpy(),
            _indices(tasks.neuron),
            _indices(tasks.side),
            tasks.layer % len(packed.kinds),
            schedule.steps,
            np.array(schedule[1:4]),
            float(schedule.goal),
            np.empty(count),
            np.empty((count, variables), dtype),
            np.empty((count, 2, neurons), dtype),
        )
        self._run(bound, packed, job, count, 2 * schedule.steps + 1)
        return Bound(*map(torch.from_numpy, job[-3:]))

    def descend(
        self,
        points: Tensor,
        box: Tensor,
        limits: Tensor,
        descent: Descent,
        ball: Ball | None = None,
    ) -> Tensor:
        steps, size, decay = descent
        value = np.empty(len(points), np.float32)
        job = descend.Job(
            points.numpy(),
            _array(box),
            self._balls(ball, len(points)),
            _array(limits),
            steps,
            float(size),
            float(decay),
            value,
        )
        self._run(descend, self._single, job, len(points), 2 * steps + 1)
        return torch.from_numpy(value)

    def _balls(self, ball: Ball | None, rows: int) -> balls.Balls:
        if ball is None:
            return balls.Balls(0, np.empty((0, 0)), np.empty(0), np.empty(0))
        ball.require_fit(rows, self.system.inputs)
        return balls.Balls(
            int(ball.norm), _array(ball.centre), _array(ball.scale), _array(ball.radius)
        )

    def _run(
        self,
        loop: ModuleType,
        packed: matrix.Packed,
        job: Job,
        count: int,
        passes: int,
    ) -> None:
        lanes = LINE_BYTES // packed.bias.itemsize
        lines = -(-count // lanes)
        cost = lines * passes * (packed.weights.size + 20 * len(packed.bias))
        threads = max(1, min(self._threads, lines, int(cost / _THREAD_WORK)))
        variables = len(packed.bias) | 1  # an odd stride spreads the slots over the cache's sets
        slots = loop.SLOTS + (balls.SLOTS if job.balls.norm else 0)
        size = threads * slots * variables * LINE_BYTES
        if len(self._memory) < size:
            self._memory = matrix.zeroed_lines((size,), np.uint8)
        work = self._memory[:size].view(packed.bias.dtype).reshape(threads, -1, variables, lanes)
        cursor = np.zeros(1, np.int64)  # the first task that no thread has claimed
        self._helpers.share(lambda rank: loop.run_share(packed, job, work[rank], cursor), threads)
