"""Choose the implementation of the kernels for a device.

Each backend is imported late, since it pulls in a compiler that the others do not need.
"""

import contextlib
import os
import shutil
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, cast

import torch

from incbab_kernels import check
from incbab_kernels.background import compile_in_background
from incbab_kernels.interface import Program, SparseSystem
from incbab_kernels.reference import ReferenceProgram

Walker = type[ReferenceProgram]

_LEAST_TRITON = (3, 5)  # the first with matrix products in float64


def compile_system(
    system: SparseSystem, device: torch.device, tuned: bool = True, threads: int = 1
) -> Program:
    """Lay `system` out for `device`; without `tuned`, for the plain torch reference."""
    if tuned and device.type == "cpu":
        from incbab_kernels.cpu.program import CpuProgram

        return CpuProgram(system, threads)
    return fastest_walk(lambda walker: walker.of(system, device), device, tuned)


def fastest_walk(
    make: Callable[[Walker], ReferenceProgram], device: torch.device, tuned: bool
) -> ReferenceProgram:
    """What `make` gives for the fastest kind of program that walks over blocks. It never waits."""
    if not (tuned and device.type == "cuda"):
        return make(ReferenceProgram)
    return cast(ReferenceProgram, _Interim(make, device))


class _Interim:
    """A program in plain torch, which changes to Triton's kernels once those are compiled."""

    def __init__(self, make: Callable[[Walker], ReferenceProgram], device: torch.device) -> None:
        self._make = make
        self._device = device
        self._final = _is_compiled(device)
        self._program = make(checked_walker(device) if self._final else ReferenceProgram)

    def __getattr__(self, name: str) -> Any:
        if not self._final and _is_compiled(self._device):
            self._program = self._make(checked_walker(self._device))
            self._final = True
        return getattr(self._program, name)


def _is_compiled(device: torch.device) -> bool:
    """Whether nothing is left to compile. If something is, that starts in the background."""
    if triton_obstacle():
        return True
    from incbab_kernels.cuda.cache import filled_marker

    marker = filled_marker(device)
    if marker.exists():
        return True
    compile_in_background(marker, str(device))
    return False


@cache
def triton_obstacle() -> str:
    """Why the Triton kernels cannot even be defined; empty if they can."""
    try:
        import triton

        if tuple(map(int, triton.__version__.split(".")[:2])) < _LEAST_TRITON:
            least = ".".join(map(str, _LEAST_TRITON))
            return f"they need Triton {least} or later, and this is {triton.__version__}"
        import incbab_kernels.cuda.fused  # noqa: F401
    except Exception as error:  # a Triton that does not fit raises whatever it happens to
        return f"Triton cannot be imported: {error!r}"
    return ""


def _first_fault(comparisons: Iterable[check.Comparison], names_kernel: bool) -> str:
    for one in comparisons:
        if one.fault:
            kernel = f"{one.kernel}, " if names_kernel and one.kernel else ""
            return f"{kernel}{one.name}: {one.fault}"
    return ""


@cache
def torch_fault(device: torch.device) -> str:
    """Where torch's own operators on `device` give other bounds than on the CPU, if they do."""
    comparisons = check.comparisons(ReferenceProgram.of, device, proofs_only=True)
    return _first_fault(comparisons, names_kernel=False)


@cache
def checked_walker(device: torch.device) -> Walker:
    """Triton's, if each kernel matches the reference. That compiles them all, so it may be slow."""
    fault = triton_obstacle()
    if not fault:
        from incbab_kernels.cuda.cache import filled_marker
        from incbab_kernels.cuda.fused import FusedProgram

        fault = _first_fault(check.comparisons(FusedProgram.of, device), names_kernel=True)
        # After a failure too: each process then finds that out, and warns of it.
        with contextlib.suppress(OSError):
            marker = filled_marker(device)
            marker.parent.mkdir(parents=True, exist_ok=True)
            marker.touch()
        if not fault:
            return FusedProgram
        if not c_compiler():
            fault += "; Triton needs a C compiler, and none was found"
    warnings.warn(
        f"the Triton kernels failed on {device} ({fault}); using plain torch", stacklevel=2
    )
    return ReferenceProgram


def c_compiler() -> str:
    """The name of one that Triton would find; empty if there is none."""
    names = (os.environ.get("CC", ""), "gcc", "clang")
    return next((name for name in names if name and shutil.which(name)), "")
