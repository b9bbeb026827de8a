"""Parts of the CUDA path that need no device. `scripts/check-gpu` is for a real one."""

import importlib.util
import os
import subprocess
import sys
import threading
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
import torch

from incbab import InputError, Session, linear_query
from incbab.bounds.costs import gpu_costs
from incbab.conflicts.analyser import ConflictAnalyser
from incbab.search.context import Context
from incbab.search.frontier import BatchSizer, Frontier
from incbab.search.modes import PHASES
from incbab.search.tree import Tree
from incbab_kernels import Detail, Ranges, Schedule, Tasks, check, selection
from incbab_kernels.reference import ReferenceProgram
from oracle import as_network, least_excess, random_layers
from simulated import CUDA, SMALL_CARD, Device, mended_interpreter
from test_kernels import (
    STACKS,
    assert_attacks_within_balls,
    assert_meets_the_optimum,
    assert_pays_for_rounding,
    fresh_duals,
    random_system,
    sampled_region,
)

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="no Triton")


@needs_triton
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kinds", STACKS[:2])
def test_triton_equals_the_reference_in_the_interpreter(kinds):
    from incbab_kernels.cuda.fused import FusedProgram

    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    system, results = random_system(1, kinds), []
    ranges = sampled_region(system, 20)[0]
    duals, ranges = fresh_duals(system, ranges), Ranges(*(part.to(device) for part in ranges[:3]))
    for program in (FusedProgram, ReferenceProgram):
        tasks = Tasks(torch.arange(20, device=device), duals.to(device, copy=True))
        with mended_interpreter():
            bound = program.of(system, device).bound(ranges, tasks, Schedule(5), True, Detail.ALL)
        results.append([*bound, tasks.duals])
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4, equal_nan=True)


@needs_triton
@pytest.mark.skipif(torch.cuda.is_available(), reason="a real GPU compiles the kernels")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("norm", [1, 2])
def test_the_fused_kernels_know_balls(norm):
    from incbab_kernels.cuda.fused import FusedProgram

    cpu = torch.device("cpu")
    make = partial(FusedProgram.of, device=cpu)
    name = f"L{norm} ball"
    with mended_interpreter():
        assert_meets_the_optimum(make, norm, inputs=70, exact=True)
        assert_pays_for_rounding(make, norm)
        assert_attacks_within_balls(make, norm)
        for one in check.compare_on(name, check.SHAPES[name], FusedProgram.of, cpu):
            assert not one.fault, one.name


@needs_triton
@pytest.mark.parametrize("capability", [80, 90])
def test_triton_compiles_and_spills_no_registers(capability, tmp_path):
    from gpu_check import compiling

    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-W", "error::UserWarning", compiling.__file__, str(capability)]
    subprocess.run(command, env=environment, check=True)
    for kernel, versions in compiling.VERSIONS.items():
        found = compiling.resources(tmp_path, kernel)
        assert [one.stack_bytes for one in found] == [0] * versions, kernel
        assert max(one.registers for one in found) < 255, kernel


@needs_triton
def test_a_wrong_kernel_falls_back_with_a_warning():
    class Wrong(ReferenceProgram):
        @staticmethod
        def relax(*arguments):
            lam, constant = ReferenceProgram.relax(*arguments)
            return lam, constant + 1e-6

    with (
        Device(checks=True),
        patch("incbab_kernels.cuda.fused.FusedProgram", Wrong),
        pytest.warns(UserWarning, match="not close.*using plain torch"),
    ):
        assert selection.checked_walker(CUDA) is ReferenceProgram


@pytest.fixture(scope="module")
def hard():
    layers = random_layers(np.random.default_rng(1), [6, 16, 16, 1])
    limit = least_excess(layers, -np.ones(6), np.ones(6), [[1]], np.zeros(1)) - 0.01
    return as_network(layers), linear_query(-np.ones(6), np.ones(6), ([1], [limit]))


def test_running_out_of_memory_halves_the_batch(monkeypatch, hard):
    sizes, children = [], Tree._children

    def limited(self, batch):
        sizes.append(batch.size)
        if batch.size > 5:
            raise torch.OutOfMemoryError
        return children(self, batch)

    monkeypatch.setattr(Tree, "_children", limited)
    assert Session(hard[0], split="relu").verify(hard[1]).verdict == "unsat"
    assert 0 < sum(size > 5 for size in sizes) <= 12 < len(sizes)


def test_children_that_do_not_fit_the_frontier_end_the_search(monkeypatch, hard):
    """To go on without them would prove anything."""

    def full(self, domains):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(Frontier, "push", full)
    with pytest.raises(torch.OutOfMemoryError):
        Session(hard[0], split="relu", device="cpu").verify(hard[1])


def test_the_batch_fits_the_free_memory(monkeypatch):
    from types import SimpleNamespace

    net = SimpleNamespace(
        costs=gpu_costs(SMALL_CARD), work=[10], inputs=100, neurons=900, on_graph=False
    )
    frontier, sizes = SimpleNamespace(capacity=1 << 30, row_bytes=1), []
    for free in (1 << 30, 4 << 30):
        net.backend = SimpleNamespace(spare_bytes=lambda free=free: free)
        sizes.append(BatchSizer(net, PHASES).size(frontier))
    assert sizes[1] // 4 == sizes[0] > 100


def test_the_analyser_works_while_the_batch_before_is_bounded(monkeypatch, hard):
    context, propagate, threads = Context.on, ConflictAnalyser.propagate, set()

    def spying(*arguments, **options):
        threads.add(threading.current_thread())
        return propagate(*arguments, **options)

    monkeypatch.setattr(Context, "on", lambda *a: replace(context(*a), overlap=True))
    monkeypatch.setattr(ConflictAnalyser, "propagate", spying)
    monkeypatch.setattr(BatchSizer, "size", lambda self, frontier: 4)
    session = Session(hard[0], split="relu", reuse="conflicts")
    assert session.verify(hard[1], domains=40).verdict == "timeout"
    result = session.verify(hard[1])
    assert result.verdict == "unsat" and result.stats.propagations and len(threads) > 1


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_a_clear_error(hard):
    with pytest.raises(InputError, match="'cuda' was asked for, but"):
        Session(hard[0], device="cuda")
