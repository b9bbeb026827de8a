"""A solver in a process of its own, so that a hang or a crash costs one job."""

import contextlib
import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from typing import IO, Any, NamedTuple

from incbab.base.options import Options
from incbab.base.process import usable_cores
from incbab.runs.jobs import Fault, Job, Output
from incbab.runs.tables import solved
from incbab.runs.workers.child import Need

_LOOK_SECONDS = 0.25  # between looks at the clock, while waiting for the solver
_SUSPENDED_SECONDS = 2.0  # a longer gap between two looks means that we were not running
_TRIES = 3  # of a job that is suspended each time


class NoSolver(RuntimeError):
    """A solver's process could not be started."""


class Seat(NamedTuple):
    """A worker's place on its machine, which decides its GPU and its share of the cores."""

    rank: int = 0
    neighbours: int = 1  # workers on the machine, itself included
    threads: int | None = None  # instead of that share


def _collect(replies: IO[bytes], inbox: "queue.SimpleQueue[Any]") -> None:
    with replies, contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            inbox.put(pickle.load(replies))
    inbox.put(None)


def _cause_of_death(status: int) -> str:
    if status >= 0:
        return f"the solver exited with status {status}"
    if status == -signal.SIGKILL:
        return "the solver was killed (SIGKILL), most likely for running out of memory"
    return f"the solver crashed ({signal.strsignal(-status)})"


def _need_of(options: Options) -> Need:
    if options.device == "cpu":
        return Need.CPU
    return Need.TRITON if options.kernels == "tuned" else Need.GPU


def _patience(job: Job) -> float:
    if job.time_limit is None or job.check:  # checking is outside the time limit
        return math.inf
    return 1.08 * job.time_limit + 0.8


class _Child:
    """One solver's process. Its two pipes are the only way in and out."""

    def __init__(self, seat: Seat, need: Need) -> None:
        self.rank = seat.rank
        self.was_suspended = False  # during the latest job
        threads = str(seat.threads or max(1, usable_cores() // seat.neighbours))
        counts = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), threads)
        module = "incbab.runs.workers.child"
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module, str(seat.rank), need.name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | counts | {"NUMBA_DISABLE_JIT": "0"},
        )
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(
            target=_collect, args=(self._process.stdout, self._inbox), daemon=True
        ).start()

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def wait_until_ready(self) -> None:
        if self._inbox.get() is None:
            raise NoSolver(f"while starting, {_cause_of_death(self._process.wait())}")

    def run(self, job: Job) -> Output:
        assert self._process.stdin
        start = time.perf_counter()
        with contextlib.suppress(BrokenPipeError, ValueError):  # it has died, or was killed
            # Wrapped, so that the child's listening thread need not import anything.
            self._process.stdin.write(pickle.dumps(pickle.dumps(job)))
            self._process.stdin.flush()
        try:
            output = self._reply(_patience(job))
        except TimeoutError:
            seconds = time.perf_counter() - start
            self.kill()
            cause = "the solver hung past its time limit and was killed"
            return job.failed(Fault.TIME, cause, seconds)
        if output is None:
            cause = _cause_of_death(self._process.wait())
            return job.failed(Fault.DEATH, cause, time.perf_counter() - start)
        return output

    def _reply(self, patience: float) -> Output | None:
        """None if the process has died. Time spent suspended does not count."""
        self.was_suspended = False
        while patience > 0:
            before = time.monotonic()
            try:
                return self._inbox.get(timeout=min(patience, _LOOK_SECONDS))
            except queue.Empty:
                pass
            finally:
                gap = time.monotonic() - before
                self.was_suspended |= gap > _SUSPENDED_SECONDS
            patience -= 0 if gap > _SUSPENDED_SECONDS else gap
        raise TimeoutError

    def kill(self) -> None:
        assert self._process.stdin
        self._process.kill()
        self._process.wait()
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.close()


class IsolatedSolver:
    """Runs one job at a time, and starts a new process whenever it needs one."""

    def __init__(self) -> None:
        self.closed = threading.Event()
        self._child: _Child | None = None
        self._changing = threading.Lock()
        self._ready_for = Need.CPU

    def run(self, job: Job, seat: Seat) -> Output:
        for _ in range(_TRIES):
            child = self._child_for(job, seat)
            output = child.run(job)
            # Memory stays full or fragmented, and after most CUDA errors every later call fails.
            if output.fault is Fault.INTERNAL:
                child.kill()
            # A job whose time went by while the run was suspended has not had its chance.
            if solved(output.row) or not child.was_suspended or job.timeout is None:
                break
        return output

    def _child_for(self, job: Job, seat: Seat) -> _Child:
        child = self._child
        need = _need_of(job.options)
        if child and child.is_alive and child.rank == seat.rank and need <= self._ready_for:
            return child
        self._ready_for = max(need, self._ready_for)
        with self._changing:
            if self.closed.is_set():
                raise NoSolver("the solver was closed")
            if child:
                child.kill()
            child = self._child = _Child(seat, self._ready_for)
        child.wait_until_ready()
        return child

    def close(self) -> None:
        """For good. Another thread may call this, to end the job in hand."""
        with self._changing:
            self.closed.set()
            if self._child:
                self._child.kill()
