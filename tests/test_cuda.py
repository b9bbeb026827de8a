"""The CUDA path, as far as it can be shown without a GPU; tests marked `cuda` need one."""

import importlib.util
import os
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest
import torch

from incbab import InputError, Session, linear_query
from incbab.bounds.costs import gpu_costs
from incbab.conflicts.analyser import ConflictAnalyser
from incbab.engines.native import NativeEngine
from incbab.search.expansion import Expansion
from incbab.search.frontier import BatchSizer
from incbab.search.modes import PHASES
from incbab_kernels import Detail, Region, Schedule, Tasks, selection
from incbab_kernels.reference import ReferenceProgram
from oracle import as_network, least_excess, random_layers
from simulated import SMALL_CARD
from test_kernels import STACKS, fresh_duals, random_system, sampled_region
from test_verdicts import GAP, random_problem

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="no Triton")
COMPILED = """
import triton
from triton.backends.compiler import GPUTarget
from incbab_kernels.cuda import fused, program, relu, walks

SIZES = "field row width inputs variables tasks top margins steps box_step keeps"
for kernel, elements, own in (
    (relu.relax_kernel, ("fp32", "fp64"), {}),
    (relu.ascend_kernel, ("fp32", "fp64"), {"running": "*i8", "pace": ("fp32",) * 3}),
    (walks.bound_kernel, ("fp32", "fp64"), {"rates": ("fp32",) * 4}),
    (walks.tighten_kernel, ("fp64",), {"places": "*i64", "count": "*i64"}),
    (walks.descend_kernel, ("fp32",), {"rates": ("fp32",) * 2, "count": "i32"}),
):
    fixed = {"T": fused.FusedProgram.tile, "BLOCK": program.BLOCK}
    fixed = {name: value for name, value in fixed.items() if name in kernel.arg_names}
    types = dict.fromkeys(SIZES.split(), "i32") | dict.fromkeys(fixed, "constexpr") | own
    types |= {"table": "*i32", "box": "*fp64", "limits": "*fp64"}
    assert all(p.is_constexpr or p.do_not_specialize for p in kernel.params)
    for element in elements:
        signature = {name: types.get(name, f"*{element}") for name in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, signature, fixed)
        compiled = triton.compile(source, GPUTarget("cuda", CAPABILITY, 32), program.OPTIONS)
        assert f"sm_{CAPABILITY}" in compiled.asm["ptx"] and compiled.asm["cubin"]
        assert compiled.metadata.shared <= 64 << 10, "more shared memory than an sm_75 has"
"""


@needs_triton
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kinds", STACKS[:2])
def test_triton_equals_the_reference_in_the_interpreter(kinds):
    from incbab_kernels.cuda.fused import FusedProgram

    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    system, results = random_system(1, kinds), []
    region = sampled_region(system, 20)[0]
    duals, region = fresh_duals(system, region), Region(*(part.to(device) for part in region))
    for program in (FusedProgram, ReferenceProgram):
        tasks = Tasks(torch.arange(20, device=device), duals.to(device, copy=True))
        bound = program.of(system, device).bound(region, tasks, Schedule(5), True, Detail.ALL)
        results.append([*bound, tasks.duals])
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4, equal_nan=True)


@needs_triton
@pytest.mark.parametrize("capability", [80, 90])
def test_triton_compiles(capability, tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    script = COMPILED.replace("CAPABILITY", str(capability))
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


@needs_triton
def test_a_wrong_kernel_falls_back_with_a_warning(monkeypatch):
    class Wrong(ReferenceProgram):
        @staticmethod
        def relax(*arguments):
            lam, constant = ReferenceProgram.relax(*arguments)
            return lam, constant + 1e-6

    monkeypatch.setattr("incbab_kernels.cuda.fused.FusedProgram", Wrong)
    with pytest.warns(UserWarning, match="not close.*using plain torch"):
        assert selection.checked_walker.__wrapped__(torch.device("cpu")) is ReferenceProgram


@pytest.fixture(scope="module")
def hard():
    layers = random_layers(np.random.default_rng(1), [6, 16, 16, 1])
    limit = least_excess(layers, -np.ones(6), np.ones(6), [[1]], np.zeros(1)) - 0.01
    return as_network(layers), linear_query(-np.ones(6), np.ones(6), ([1], [limit]))


def test_running_out_of_memory_halves_the_batch(monkeypatch, hard):
    sizes, children = [], Expansion.children

    def limited(self, batch):
        sizes.append(batch.size)
        if batch.size > 5:
            raise torch.OutOfMemoryError
        return children(self, batch)

    monkeypatch.setattr(Expansion, "children", limited)
    assert Session(hard[0], split="relu").verify(hard[1]).verdict == "unsat"
    assert 0 < sum(size > 5 for size in sizes) <= 12 < len(sizes)


def test_the_batch_fits_the_free_memory(monkeypatch):
    from types import SimpleNamespace

    net = SimpleNamespace(
        costs=gpu_costs(SMALL_CARD), work=[1000], inputs=100, neurons=900, on_graph=False
    )
    frontier, sizes = SimpleNamespace(capacity=1 << 30, row_bytes=1), []
    for free in (1 << 30, 4 << 30):
        net.backend = SimpleNamespace(spare_bytes=lambda free=free: free)
        sizes.append(BatchSizer(net, PHASES).size(frontier))
    assert sizes[1] // 4 == sizes[0] > 100


def test_the_analyser_works_while_the_batch_before_is_bounded(monkeypatch, hard):
    context, propagate, threads = NativeEngine._context, ConflictAnalyser.propagate, set()

    def spying(*arguments, **options):
        threads.add(threading.current_thread())
        return propagate(*arguments, **options)

    monkeypatch.setattr(NativeEngine, "_context", lambda *a: replace(context(*a), overlap=True))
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


@pytest.mark.cuda
def test_triton_passes_its_check_on_the_device():
    assert selection.checked_walker(torch.device("cuda")) is not ReferenceProgram


@pytest.mark.cuda
@pytest.mark.parametrize("split", ["relu", "input"])
@pytest.mark.parametrize("seed", range(10))
def test_verdicts_on_the_device_match_the_milp(seed, split):
    layers, lower, upper, matrix = random_problem(seed)
    optimum = least_excess(layers, lower, upper, matrix, np.zeros(len(matrix)))
    session = Session(as_network(layers), split=split, device="cuda")
    for gap, verdict in ((GAP, "sat"), (-GAP, "unsat")):
        query = linear_query(lower, upper, (matrix, np.full(len(matrix), optimum + gap)))
        assert session.verify(query).verdict == verdict
