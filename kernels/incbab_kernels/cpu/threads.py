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

_IDLE_SECONDS = 0.05  # longer than the gaps in a search: a thread for each call cost ACAS Xu 12%


def _serve(offers: "queue.SimpleQueue[Callable[[], None]]", alive: list[None]) -> None:
    with contextlib.suppress(queue.Empty):
        while True:
            offers.get(timeout=_IDLE_SECONDS)()
    alive.pop()


class Helpers:
    def __init__(self) -> None:
        self._process = -1

    def _recruit(self, count: int) -> None:
        if self._process != os.getpid():  # a forked child has none of its parent's threads
            self._process, self._alive = os.getpid(), list[None]()
            self._offers: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        with contextlib.suppress(RuntimeError):  # the process may have no more threads
            for _ in range(count - len(self._alive)):
                _thread.start_new_thread(_serve, (self._offers, self._alive))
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

        def help_with(rank: int, turn: _thread.LockType) -> None:
            if turn.acquire(blocking=False):
                try:
                    work(rank)
                except BaseException as error:
                    failures.append(error)
                finally:
                    turn.release()

        try:
            for rank, turn in enumerate(turns, 1):
                self._offers.put(partial(help_with, rank, turn))
            work(0)
        finally:
            for turn in turns:
                turn.acquire()
        if failures:
            raise failures[0]
