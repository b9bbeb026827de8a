"""Compile the kernels, or load them from disk: `python -m incbab_kernels.warm`."""

import contextlib
import subprocess
import sys
import time

import numpy as np
import torch
from scipy.sparse import csr_array

from incbab_kernels.check import checked_program
from incbab_kernels.cpu import cache, clauses, convolve, threads
from incbab_kernels.cpu.program import CpuProgram
from incbab_kernels.functions import Kind
from incbab_kernels.interface import Descent, Region, Schedule, System, Tasks

_COMPILE_SECONDS = 300  # a generous guess, after which a background compiler counts as dead


def is_warm() -> bool:
    return cache.filled_marker().exists()


def warm() -> None:
    """Run each kernel once."""
    program = CpuProgram(
        System(csr_array(np.eye(2, 3)), np.zeros(2), (0, 1, 2), (Kind.RELU, Kind.LINEAR))
    )
    zeros = torch.zeros(1, 2, 3, dtype=torch.float64)
    region = Region(zeros[:, :, :1], zeros[:, :, :2], zeros[0, 0, :2])
    program.intervals(0, zeros[0])
    for exact in (False, True):
        program.bound(region, Tasks(torch.zeros(32, dtype=torch.int64)), Schedule(), exact)
    program.descend(torch.zeros(32, 1), region.box, torch.zeros(32, 1).double(), Descent())
    filters = convolve.pack_filters(np.ones((1, 1, 1, 1)), np.zeros((1, 1), np.int32), 1)
    convolve.convolve(filters, np.arange(1), np.ones((1, 1, 8)), np.ones((1, 1), bool))
    threads.watch(np.zeros(1, np.int64), 0)
    trie = clauses.build_trie(np.zeros(1, np.int32), np.arange(2), 1)
    clauses.propagate(trie, np.zeros((1, 1), np.int8), np.arange(1))
    clauses.coverage(trie, np.zeros(1, np.int8))
    with contextlib.suppress(OSError):
        cache.filled_marker().touch()


def warm_in_background() -> None:
    """Start a process that fills the cache and outlives this one, unless one is at it."""
    started = cache.filled_marker().with_suffix(".started")
    with contextlib.suppress(OSError):
        if not started.exists() or time.time() - started.stat().st_mtime > _COMPILE_SECONDS:
            started.touch()
            quiet = subprocess.DEVNULL
            command = [sys.executable, "-P", "-m", "incbab_kernels.warm"]
            subprocess.Popen(
                command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True
            )


if __name__ == "__main__":
    warm()
    if torch.cuda.is_available():
        checked_program(torch.device("cuda"))
