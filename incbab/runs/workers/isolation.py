"""A solver in a process of its own, so that a hang or a crash costs one job."""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from typing import IO, Any, NamedTuple

from incbab.options import Options
from incbab.process import usable_cores
from incbab.runs.jobs import Job, Output, spoils_the_solver
from incbab.runs.workers.child import Need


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


class IsolatedSolver:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._ready_for = Need.CPU

    def run(self, job: Job, seat: Seat) -> Output:
        need = _need_of(job.options)
        if self._process is None or self._process.poll() is not None or need > self._ready_for:
            self._ready_for = max(need, self._ready_for)
            self._start(seat)
        assert self._process and self._process.stdin
        start = time.perf_counter()
        limit = job.time_limit
        patience = None if limit is None else min(1.08 * limit + 0.8, threading.TIMEOUT_MAX)
        patience = None if job.check else patience  # checking is outside the time limit
        try:
            with contextlib.suppress(BrokenPipeError):
                # Wrapped, so that the child's listening thread need not import anything.
                self._process.stdin.write(pickle.dumps(pickle.dumps(job)))
                self._process.stdin.flush()
            output: Output | None = self._inbox.get(timeout=patience)
        except queue.Empty:
            seconds = time.perf_counter() - start
            self.close()
            return job.failed(
                "the solver hung past its time limit and was killed", seconds, "timeout"
            )
        if output and spoils_the_solver(output.row):
            self.close()
        return output or job.failed(
            _cause_of_death(self._process.wait()), time.perf_counter() - start
        )

    def _start(self, seat: Seat) -> None:
        self.close()
        threads = str(seat.threads or max(1, usable_cores() // seat.neighbours))
        counts = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), threads)
        command = [sys.executable, "-P", "-m", "incbab.runs.workers.child", str(seat.rank)]
        command.append(self._ready_for.name)
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | counts
        )
        self._inbox = queue.SimpleQueue()
        threading.Thread(
            target=_collect, args=(self._process.stdout, self._inbox), daemon=True
        ).start()
        if self._inbox.get() is None:
            raise RuntimeError(f"while starting, {_cause_of_death(self._process.wait())}")

    def close(self) -> None:
        process, self._process = self._process, None
        if process and process.stdin:
            process.kill()
            process.wait()
            with contextlib.suppress(BrokenPipeError):
                process.stdin.close()
