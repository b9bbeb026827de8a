"""Compile the Triton kernels for a card that is not there: `python -m gpu_check.compiling 90`.

The product's own calls choose each kernel's types, just as they would on that card.
"""

import re
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget

from incbab_kernels import check
from incbab_kernels.cuda import fused, program

# How many versions of each kernel there are: for float32, float64 or both, and for nothing else.
VERSIONS = {
    "bound_kernel": 2,
    "tighten_kernel": 1,
    "descend_kernel": 1,
    "relax_kernel": 2,
    "ascend_kernel": 2,
}


class Resources(NamedTuple):
    """Of each thread."""

    registers: int
    stack_bytes: int  # registers that were spilled


class _AbsentCard:
    """As much of Triton's driver as compiling needs."""

    def __init__(self, capability: int) -> None:
        self._target = GPUTarget("cuda", capability, 32)

    def get_current_target(self) -> GPUTarget:
        return self._target

    def get_current_device(self) -> int:
        return 0

    def get_current_stream(self, device: int) -> int:
        return 0


def compile_for(capability: int) -> None:
    """Into Triton's cache."""

    def compile_only(kernel: Any, grid: tuple[int, ...], *arguments: Any) -> None:
        try:
            compiled = kernel.warmup(*arguments, grid=grid, **program.OPTIONS)
        except Exception as error:  # a comparison would swallow it
            sys.exit(f"{kernel.__name__} does not compile: {error}")
        if compiled.metadata.shared > 64 << 10:
            sys.exit(f"{kernel.__name__} needs more shared memory than an sm_75 has")

    triton.runtime.driver.set_active(_AbsentCard(capability))
    with patch.object(fused, "launch", compile_only), patch.object(program, "launch", compile_only):
        for _ in check.comparisons(fused.FusedProgram.of, torch.device("cpu")):
            pass  # nothing runs, so what it finds means nothing


def resources(cache: Path, kernel: str) -> list[Resources]:
    """Of each version of a kernel in Triton's cache."""
    found = []
    for binary in cache.rglob(f"{kernel}.cubin"):
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        counts = re.findall(r"REG:(\d+) STACK:(\d+)", usage)[0]
        found.append(Resources(*map(int, counts)))
    return sorted(found)


if __name__ == "__main__":
    compile_for(int(sys.argv[1]))
