"""Helper threads that nobody waits for unless they hold work.

A thread pool's barrier stalls whenever one member has lost its core, and does not survive a
fork. Here the caller works too, helpers live for one call, and one that starts late is sent home.
"""

import _thread  # `threading.Thread.start` waits until the new thread has had a core
import contextlib
from collections.abc import Callable


def share_work(work: Callable[[int], None], threads: int) -> None:
    """Call `work(0)` here, and `work(i)` on each further thread that starts before that ends.

    `work` must claim its tasks from a shared counter, and release the GIL.
    """
    turns = [_thread.allocate_lock() for _ in range(threads - 1)]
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
        with contextlib.suppress(RuntimeError):  # the process may have no more threads
            for rank, turn in enumerate(turns, 1):
                _thread.start_new_thread(help_with, (rank, turn))
        work(0)
    finally:
        for turn in turns:
            turn.acquire()
    if failures:
        raise failures[0]
