"""Settings for a process that incbab owns. The library never changes its caller's."""

import contextlib
import ctypes
import gc
import os
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's `mallopt` parameters


def tune_process() -> None:
    """Call before importing numpy or torch."""
    # Importing torch makes a million objects and no garbage; scanning them is a third of the wait.
    gc.set_threshold(100_000, 30, 100)
    # numpy's BLAS threads would spin on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if sys.platform == "linux":
        # Otherwise each batch's tensors go back to the kernel, and the next faults them in again.
        with contextlib.suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_MMAP_THRESHOLD, 32 << 20)
            mallopt(_TRIM_THRESHOLD, 512 << 20)


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
