"""The CUDA path, as far as it can be shown without a GPU; tests marked `cuda` need one."""

import importlib.util
import os
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

from incbab import InputError, Session, linear_query
from incbab.bounds.backend import GPU
from incbab.conflicts.analyser import ConflictAnalyser
from incbab.engines.native import NativeEngine
from incbab.search.expansion import Expansion
from incbab.search.frontier import BatchSizer
from incbab.search.modes import PHASES
from incbab_kernels import Descent, Detail, Region, Schedule, Tasks
from incbab_kernels.cuda import check
from incbab_kernels.reference import ReferenceProgram
from oracle import as_network, least_excess, random_layers
from test_kernels import STACKS, random_system
from test_verdicts import GAP, random_problem

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="no Triton")
INTERPRETED = """
import torch
from incbab_kernels import *
from incbab_kernels.cuda.check import compare
from incbab_kernels.cuda.program import TritonProgram
from incbab_kernels.reference import ReferenceProgram
from test_kernels import *

compare(TritonProgram, CPU)
for kinds in STACKS[:2]:
    system, results = random_system(1, kinds), []
    region = sampled_region(system, 12)[0]
    for program in (TritonProgram, ReferenceProgram):
        tasks = Tasks(torch.arange(12), fresh_duals(system, region))
        bound = program.of(system, CPU).bound(region, tasks, Schedule(5), True, Detail.ALL)
        results.append([*bound, tasks.duals])
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4, equal_nan=True)
"""


@needs_triton
def test_triton_equals_the_reference_in_the_interpreter():
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    subprocess.run(
        [sys.executable, "-c", INTERPRETED], env=environment, cwd=Path(__file__).parent, check=True
    )


@needs_triton
@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("element", ["fp32", "fp64"])
def test_triton_compiles(capability, element, tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    import triton
    from triton.backends.compiler import GPUTarget

    from incbab_kernels.cuda import program, relu

    scalars = dict.fromkeys(("field", "row", "width"), "i32") | {
        "running": "*i8",
        "BLOCK": "constexpr",
    }
    scalars |= dict.fromkeys(("alpha_pace", "beta_pace", "novelty"), "fp32")
    for kernel in (relu.relax_kernel, relu.ascend_kernel):
        signature = {name: scalars.get(name, f"*{element}") for name in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, signature, {"BLOCK": program.BLOCK})
        compiled = triton.compile(source, GPUTarget("cuda", capability, 32))
        assert f"sm_{capability}" in compiled.asm["ptx"] and compiled.asm["cubin"]


@needs_triton
def test_a_wrong_kernel_falls_back_with_a_warning(monkeypatch):
    class Wrong(ReferenceProgram):
        @staticmethod
        def relax(*arguments):
            lam, constant = ReferenceProgram.relax(*arguments)
            return lam, constant + 1e-6

    monkeypatch.setattr("incbab_kernels.cuda.program.TritonProgram", Wrong)
    with pytest.warns(UserWarning, match="using plain torch.*not close"):
        assert check.checked_program.__wrapped__(torch.device("cpu")) is ReferenceProgram


class WithoutDeviceGuards(TorchFunctionMode):
    """A CPU build of torch refuses three methods on any CUDA tensor; their operators work."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, aten = function.__name__, torch.ops.aten
        if name in ("copy_", "__invert__"):
            return (aten.copy_ if name == "copy_" else aten.bitwise_not)(*args)
        if name != "__getitem__":
            return function(*args, **(kwargs or {}))
        tensor, index = args[0], args[1] if isinstance(args[1], tuple) else (args[1],)
        for axis, part in reversed(list(enumerate(index))):
            ends = (part.start, part.stop, part.step or 1) if isinstance(part, slice) else None
            tensor = aten.slice(tensor, axis, *ends) if ends else aten.select(tensor, axis, part)
        return tensor


@pytest.mark.parametrize("kinds", STACKS)
def test_a_step_runs_on_fake_cuda_tensors(kinds):
    system, cuda = random_system(0, kinds), torch.device("cuda", 0)
    with FakeTensorMode(), WithoutDeviceGuards():
        program = ReferenceProgram.of(system, cuda)

        def empty(*shape, dtype=torch.float64):
            return torch.empty(shape, dtype=dtype, device=cuda)

        n, neurons, index = system.inputs, system.neurons, empty(8, dtype=torch.int64)
        region = Region(empty(8, 2, n), empty(8, 2, neurons), empty(neurons))
        duals, points = empty(8, 2, neurons, dtype=torch.float32), empty(8, n, dtype=torch.float32)
        results = [
            *program.bound(region, Tasks(index, duals), Schedule(2), False, Detail.ALL),
            *program.bound(region, Tasks(index, None, -1, index, index), Schedule(), True),
            program.descend(points, region.box, empty(8, 3), Descent(2)),
            program.intervals(0, empty(2, n + neurons)),
        ]
        assert all(result.device == cuda for result in results)
        with pytest.raises(RuntimeError, match="device"):  # so the mode would have noticed
            program.descend(points, region.box, torch.empty(8, 3), Descent(2))


class Transfers(TorchFunctionMode):
    """Counts the calls that would wait for a GPU."""

    WAITING = ("cpu", "item", "tolist", "nonzero", "unique", "__bool__", "__int__", "__float__")
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function.__name__ in self.WAITING
        return function(*args, **(kwargs or {}))


@pytest.fixture(scope="module")
def hard():
    layers = random_layers(np.random.default_rng(1), [6, 16, 16, 1])
    limit = least_excess(layers, -np.ones(6), np.ones(6), [[1]], np.zeros(1)) - 0.01
    return as_network(layers), linear_query(-np.ones(6), np.ones(6), ([1], [limit]))


@pytest.mark.parametrize("split", ["relu", "input"])
def test_transfers_do_not_grow_with_the_batch(monkeypatch, split):
    counts, children = {}, Expansion.children

    def counted(self, batch):
        with Transfers() as transfers:
            result = children(self, batch)
        counts[batch.size] = transfers.count
        return result

    monkeypatch.setattr(Expansion, "children", counted)
    network = as_network(random_layers(np.random.default_rng(0), [20, 40, 40, 1]))
    query = linear_query(-np.ones(20), np.ones(20), ([1], [-9]))
    Session(network, kernels="reference", split=split).verify(query, domains=1500)
    assert max(counts) >= 128 * min(counts) and 0 < max(counts.values()) <= 16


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

    net = SimpleNamespace(costs=GPU, work=[1000], inputs=100, neurons=900)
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
    assert check.checked_program(torch.device("cuda")) is not ReferenceProgram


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
