"""Compile the kernels, or load them from disk: `python -m incbab_kernels.warm [DEVICE ...]`."""

import sys

import numba
import numpy as np
import torch
from scipy.sparse import csr_array

from incbab_kernels.background import compile_in_background
from incbab_kernels.balls import Ball
from incbab_kernels.cpu import (
    balls,
    bound,
    cache,
    cholesky,
    clauses,
    convolve,
    descend,
    linearised,
    matrix,
    moments,
    threads,
)
from incbab_kernels.cpu.program import CpuProgram
from incbab_kernels.functions import Kind
from incbab_kernels.interface import Descent, Ranges, Schedule, SparseSystem, Tasks
from incbab_kernels.moments import RANK, Moments, Relaxation
from incbab_kernels.selection import checked_walker


def is_warm() -> bool:
    return cache.is_filled()


def warm() -> None:
    """Run each kernel once."""
    if numba.config.DISABLE_JIT:
        return
    program = CpuProgram(
        SparseSystem(csr_array(np.eye(2, 3)), np.zeros(2), (0, 1, 2), (Kind.RELU, Kind.LINEAR))
    )
    zeros = torch.zeros(1, 2, 3, dtype=torch.float64)
    one = torch.ones(1, dtype=torch.float64)
    ball = Ball(2, one.unsqueeze(0), one, one)  # the same code serves either norm, and none
    ranges = Ranges(zeros[:, :, :1], zeros[:, :, :2], zeros[0, 0, :2], ball)
    program.intervals(0, zeros[0])
    for exact in (False, True):
        program.bound(ranges, Tasks(torch.zeros(32, dtype=torch.int64)), Schedule(), exact)
    program.descend(torch.zeros(32, 1), ranges.box, torch.zeros(32, 1).double(), Descent(), ball)
    filters = convolve.pack_filters(np.ones((1, 1, 1, 1)), np.zeros((1, 1), np.int32), 1)
    convolve.convolve(filters, np.arange(1), np.ones((1, 1, 8)), np.ones((1, 1), bool))
    threads.watch(np.zeros(1, np.int64), 0)
    trie = clauses.build_trie(np.zeros(1, np.int32), np.arange(2), 1)
    clauses.propagate(trie, np.zeros((1, 1), np.int8), np.arange(1))
    clauses.coverage(trie, np.zeros(1, np.int8))
    _warm_quadratic(program.system)
    linear = [balls, bound, clauses, convolve, descend, matrix, threads]
    cache.mark_filled([*linear, cholesky, linearised, moments])


def _warm_quadratic(system: SparseSystem) -> None:
    """It has one input, one ReLU and one row."""
    products = linearised.Linearised(system)
    products.backward(products.forward(np.ones(3), np.ones(2)), np.ones(2))
    panels = products.gram(
        np.arange(1), np.ones(1), np.ones(3), np.ones(2), linearised.memory_for(1)
    )
    products.reach(np.arange(1), np.ones((2, 2)), np.ones(2))
    signs = np.ones(linearised.LANES)
    starts = np.zeros(1, np.int64)
    cholesky.factor(panels, signs, starts)
    cholesky.solve(panels, signs, starts, signs.copy())
    shapes = [(2, RANK), (1, RANK), (2, RANK), (1,), (3, 1), (1,), (1,), (3,), (2, 1), (2,), (1,)]
    ones = [torch.ones(1, *shape, dtype=torch.float32) for shape in shapes]
    relaxation = Relaxation._make([*ones[7:], torch.ones(2, 1, dtype=torch.float32)])
    moments.CpuProposer(system, np.arange(1)).improve(Moments(*ones[:7]), relaxation, 1)


def warm_in_background() -> None:
    compile_in_background(cache.filled_marker(), "cpu")


def main(devices: list[str]) -> None:
    """For these devices; by default, for the CPU and every GPU."""
    if not devices:
        cards = torch.cuda.device_count() if torch.cuda.is_available() else 0
        devices = ["cpu", *(f"cuda:{index}" for index in range(cards))]
    for device in map(torch.device, devices):
        if device.type == "cpu":
            warm()
        else:
            checked_walker(device)


if __name__ == "__main__":
    main(sys.argv[1:])
