"""Settings for a process that incbab owns. The library never changes its caller's."""

import contextlib
import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from pathlib import Path

# The numbers of two of glibc's `mallopt` parameters.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3


def tune_process() -> None:
    """Call before importing numpy or torch."""
    # Importing torch makes a million objects and no garbage; scanning them is a third of the wait.
    gc.set_threshold(100_000, 30, 100)
    # numpy's BLAS threads would spin on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if sys.platform == "linux":
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # torch's large tensors in huge pages
        # Otherwise each batch's tensors go back to the kernel, and the next faults them in again.
        with contextlib.suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_MMAP_THRESHOLD, 32 << 20)
            mallopt(_TRIM_THRESHOLD, 512 << 20)


def _quotas(proc: Path, mount: Path) -> Iterator[float]:
    """In cores, of this process's control groups and of those above them, in either version."""
    for line in proc.read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                text = " ".join((mount / controllers / group / file).read_text() for file in files)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield quota / period


def spare_memory(proc: Path = Path("/proc"), mount: Path = Path("/sys/fs/cgroup")) -> int:
    """Bytes, by the least of the machine's memory, the cgroup's limit and the address space's."""
    if sys.platform == "win32":
        return 8 << 30
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = list[int]()
    virtual = resident = 0
    with contextlib.suppress(OSError):
        virtual, resident = (page * int(n) for n in (proc / "self/statm").read_text().split()[:2])
        for line in (proc / "self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(name[1:])
            for group in (own, *own.parents):
                with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                    limits.append(int((mount / controllers / group / file).read_text()) - resident)
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(cap - virtual)
    return max(0, min([page * os.sysconf("SC_PHYS_PAGES") - resident, *limits]))


def usable_cores(
    proc: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> int:
    """The least of the affinity mask, the cgroup quotas and SLURM's allotment."""
    limits: list[float] = [os.cpu_count() or 1]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    with contextlib.suppress(OSError, ValueError):
        limits += _quotas(proc, mount)
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if os.environ.get(name, "").isdecimal():
            limits.append(int(os.environ[name]))
    return max(1, int(min(limits)))
