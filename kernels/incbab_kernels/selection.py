"""Choose the implementation of the kernels for a device."""

import torch

from incbab_kernels.check import checked_program
from incbab_kernels.interface import Program, System
from incbab_kernels.reference import ReferenceProgram


def compile_system(
    system: System, device: torch.device, tuned: bool = True, threads: int = 1
) -> Program:
    """Lay `system` out for `device`; without `tuned`, for the plain torch reference."""
    # Imported late: each backend pulls in a compiler that the others do not need.
    if tuned and device.type == "cpu":
        from incbab_kernels.cpu.program import CpuProgram

        return CpuProgram(system, threads)
    return (checked_program(device) if tuned else ReferenceProgram).of(system, device)


def walker(device: torch.device, tuned: bool) -> type[ReferenceProgram]:
    """The fastest program that walks over blocks, whatever they hold."""
    if tuned and device.type == "cuda" and checked_program(device) is not ReferenceProgram:
        from incbab_kernels.cuda.program import TritonProgram

        return TritonProgram
    return ReferenceProgram
