"""Helper threads that nobody waits for unless they hold work.

A thread pool's barrier stalls whenever one member has lost its core, and does not survive a
fork. Here the caller works too, a helper that comes late is sent home, and an idle one ends.
"""

import _thread  # `threading.Thread.start` waits until the new thread has had a core
import contextlib
import os
import queue
from collections.abc import Callable
from functools import partial

import numpy as np

from incbab_kernels.cpu.lanes import claim
from incbab_kernels.cpu.matrix import kernel

_IDLE_SECONDS = 0.05  # longer than the gaps in a search: a thread for each call cost ACAS Xu 12%
# Waking a core that has gone idle costs ACAS Xu 15%, so a thread first watches for a fifth of a
# millisecond. That is too short to keep anyone else from a busy core.
_LOOKS = 100_000


@kernel
def watch(counter: np.ndarray, awaited: int) -> None:
    """Return once `counter[0]` reaches `awaited`, or soon anyway; without the GIL."""
    for _ in range(_LOOKS):
        if claim(counter, 0) >= awaited:
            return


def _serve(
    offers: "queue.SimpleQueue[Callable[[], None]]", alive: list[None], calls: np.ndarray
) -> None:
    with contextlib.suppress(queue.Empty):
        while True:
            offers.get(timeout=_IDLE_SECONDS)()
            if offers.empty():
                watch(calls, int(calls[0]) + 1)
    alive.pop()


class Helpers:
    def __init__(self) -> None:
        self._process = -1
        self._calls = np.zeros(8, np.int64)

    def _recruit(self, count: int) -> None:
        if self._process != os.getpid():  # a forked child has none of its parent's threads
            self._process = os.getpid()
            self._alive = list[None]()
            self._offers: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        with contextlib.suppress(RuntimeError):  # the process may have no more threads
            for _ in range(count - len(self._alive)):
                _thread.start_new_thread(_serve, (self._offers, self._alive, self._calls))
                self._alive.append(None)

    def share(self, work: Callable[[int], None], threads: int) -> None:
        """Call `work(0)` here, and `work(i)` on each helper that is ready before that ends.

        `work` must claim its tasks from a shared counter, and release the GIL.
        """
        if threads == 1:
            return work(0)
        self._recruit(threads - 1)
        turns = [_thread.allocate_lock() for _ in self._alive[: threads - 1]]
        failures: list[BaseException] = []
        finished = np.zeros(1, np.int64)  # only a hint: the locks decide

        def help_with(rank: int, turn: _thread.LockType) -> None:
            if turn.acquire(blocking=False):
                try:
                    work(rank)
                except BaseException as error:
                    failures.append(error)
                finally:
                    turn.release()
                    finished[0] += 1

        try:
            for rank, turn in enumerate(turns, 1):
                self._offers.put(partial(help_with, rank, turn))
            self._calls[0] += 1
            work(0)
            done = int(finished[0])
            if busy := sum(turn.locked() for turn in turns):
                watch(finished, done + busy)
        finally:
            for turn in turns:
                turn.acquire()
        if failures:
            raise failures[0]
