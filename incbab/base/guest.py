"""Running inside someone else's program: their settings neither reach our work nor change.

Everything set here belongs to the calling thread alone, and is put back afterwards.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache

import torch

from incbab.base.clock import NEVER, Deadline
from incbab.base.errors import OutOfBudget

_CALLER_THREADS = ContextVar("threads", default=0)  # while torch itself is held to one


def caller_threads() -> int:
    """How many threads the caller allows torch. Engines are also made in the middle of a query."""
    return _CALLER_THREADS.get() or torch.get_num_threads()


@cache
def _torch_library() -> ctypes.CDLL:
    """Its dependencies include the OpenMP and MKL that torch itself uses."""
    return ctypes.CDLL(torch._C.__file__)


@contextmanager
def _one_torch_thread() -> Iterator[None]:
    """torch's threads meet at a barrier, which stalls on a busy host and hangs after a fork.

    `torch.set_num_threads` would reach the caller's other threads; these two calls do not.
    """
    library = _torch_library()
    before = torch.get_num_threads()
    with ExitStack() as stack:
        stack.callback(_CALLER_THREADS.reset, _CALLER_THREADS.set(caller_threads()))
        if hasattr(library, "omp_set_num_threads"):
            library.omp_set_num_threads(1)
            stack.callback(library.omp_set_num_threads, before)
        if hasattr(library, "MKL_Set_Num_Threads_Local"):
            stack.callback(library.MKL_Set_Num_Threads_Local, library.MKL_Set_Num_Threads_Local(1))
        yield


@contextmanager
def plain_torch(threaded: bool = False) -> Iterator[None]:
    """torch as it is when just imported, and on this one thread unless `threaded`."""
    with ExitStack() as stack:
        if not threaded:
            stack.enter_context(_one_torch_thread())
        if torch.empty(0).device.type != "cpu":
            stack.enter_context(torch.device("cpu"))
        if torch.is_inference_mode_enabled() or not torch.is_grad_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.enable_grad())
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


class Turns:
    """A re-entrant lock that a forked child does not inherit in its held state."""

    def __init__(self) -> None:
        self._locks = {os.getpid(): threading.RLock()}
        self._depth = 0

    @contextmanager
    def take(self, deadline: Deadline = NEVER) -> Iterator[bool]:
        """Yields whether a fork cut another thread's turn short, so that its work is half done."""
        process = os.getpid()
        forked = process not in self._locks
        lock = self._locks.setdefault(process, threading.RLock())
        if not lock.acquire(timeout=min(deadline.remaining, threading.TIMEOUT_MAX)):
            raise OutOfBudget
        interrupted = forked and self._depth > 0
        self._depth = 1 if forked else self._depth + 1
        try:
            yield interrupted
        finally:
            self._depth -= 1
            lock.release()
