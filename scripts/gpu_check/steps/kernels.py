"""Each Triton kernel against the reference: from a cold cache, again and again, at awkward sizes.

A missing barrier shows only now and then, and never in the interpreter, which runs one thread.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch

from gpu_check import compiling
from gpu_check.steps import Check, Facts, Setting, figure, require
from incbab.base.guest import plain_torch
from incbab_kernels import Kind, check
from incbab_kernels.cuda import program, walks
from incbab_kernels.cuda.fused import FusedProgram
from incbab_kernels.samples import Shape
from incbab_kernels.selection import checked_walker

CUDA = torch.device("cuda", 0)
_REPEATS = 20


def _edges(simulated: bool) -> list[Shape]:
    """Just under, at and just over a tile of domains, and a block of inputs and of neurons."""
    tile = FusedProgram.tile
    block = walks.B.value
    shapes = []
    for more in (1, 0, -1):
        shapes.append(Shape(block + more, (block + more, block - more, 2), tile + more))
        shapes.append(Shape(3, (program.BLOCK + more, 5, 2), 2, Kind.SIGMOID))
    shapes.append(Shape(1, (1, 1, 1), 1))
    if not simulated:  # more programs than the card runs at once, and more rows than a block
        shapes.append(Shape(5, (2 * block + 1, block, block + 1), 300 * tile + 1))
    return shapes


class _Findings:
    """A comparison often runs several kernels, so all are made once and sorted by kernel."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._by_kernel: dict[str, list[str]] = {}  # each comparison's fault, mostly empty

    def _note(self, comparison: check.Comparison, repeats: int) -> None:
        fault = comparison.fault
        if not fault and repeats:
            first = comparison.run()
            for _ in range(repeats):
                if not all(map(_same, first, comparison.run())):
                    fault = "its result changes from run to run"
        faults = self._by_kernel.setdefault(comparison.kernel, [])
        faults.append(fault and f"{comparison.name}: {fault}")

    def first_use(self) -> Facts:
        start = time.perf_counter()
        for comparison in check.comparisons(FusedProgram.of, CUDA):
            self._note(comparison, 0)
        return {"seconds, with compiling": figure(time.perf_counter() - start)}

    def edges(self) -> Facts:
        shapes = self._setting.some(_edges(self._setting.simulated), 2)
        repeats = 0 if self._setting.simulated else _REPEATS
        for shape in shapes:
            name = f"{shape.domains} domains, {shape.inputs} inputs, layers {shape.widths}"
            for comparison in check.compare_on(name, shape, FusedProgram.of, CUDA):
                self._note(comparison, repeats)
        return {"sizes": len(shapes), "repeats": repeats}

    def judge(self, kernel: str) -> Facts:
        found = self._by_kernel.get(kernel, [])
        faults = list(filter(None, found))
        require(found, "nothing ran it")
        require(not faults, f"{len(faults)} of {len(found)} comparisons fail, first {faults[:1]}")
        return {"comparisons": len(found)}


def _same(one: torch.Tensor, other: torch.Tensor) -> bool:
    """Nearly: a sparse product may add in any order."""
    tolerance = 1e-11 if one.dtype == torch.float64 else 1e-3
    return torch.allclose(one, other, rtol=tolerance, atol=tolerance, equal_nan=True)


def _compile_for_an_h100() -> Facts:
    start = time.perf_counter()
    command = [sys.executable, "-m", compiling.__name__, "90"]
    environment = os.environ | {"TRITON_INTERPRET": "0"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    require(not done.returncode, done.stderr[-500:])
    return {"seconds": figure(time.perf_counter() - start)}


def _registers(kernel: str) -> Facts:
    found = compiling.resources(Path(os.environ["TRITON_CACHE_DIR"]), kernel)
    expected = compiling.VERSIONS[kernel]
    require(len(found) == expected, f"it has {len(found)} versions, and should have {expected}")
    registers = max(one.registers for one in found)
    spilled = max(one.stack_bytes for one in found)
    require(not spilled, f"each thread spills {spilled} bytes; it is right, but slower for that")
    return {"registers": registers, "stack bytes": spilled}


def _accepted() -> None:
    """This also tells the later steps that Triton's cache is filled."""
    require(checked_walker(CUDA) is FusedProgram, "plain torch is used instead")


def checks(setting: Setting) -> Iterator[Check]:
    setting.gpu(checks=True, true_tiles=True)
    setting.stack.enter_context(plain_torch())
    findings = _Findings(setting)
    if not (setting.simulated and setting.short):  # the interpreter takes half a minute for these
        yield Check("run the samples of a first use", findings.first_use)
    yield Check("run the sizes around a tile's edge", findings.edges)
    for kernel in compiling.VERSIONS:
        yield Check(f"{kernel} equals the reference", partial(findings.judge, kernel))
    yield Check("torch's operators equal the CPU's", partial(findings.judge, ""))
    if setting.simulated:
        yield Check("compile for sm_90", _compile_for_an_h100)
    else:
        yield Check("the product accepts them", _accepted)
    for kernel in compiling.VERSIONS:
        yield Check(f"{kernel} fits its registers", partial(_registers, kernel))
