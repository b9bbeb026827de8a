"""`incbab doctor`: what would be used here, and whether each kernel is right on it."""

import platform
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any

import torch

from incbab import __version__
from incbab.base.gpu import current_gpu, driver_version, gpu_obstacle
from incbab.base.guest import plain_torch
from incbab.base.process import spare_memory, usable_cores
from incbab.bounds.card import speeds_file, speeds_of
from incbab.bounds.costs import gpu_costs
from incbab.cli.progress import log, print_result
from incbab_kernels import Program, SparseSystem
from incbab_kernels.check import Maker, comparisons
from incbab_kernels.cpu.program import CpuProgram
from incbab_kernels.selection import c_compiler, triton_obstacle
from incbab_kernels.warm import is_warm, warm

_LIBRARIES = (
    "torch triton numba numpy scipy onnx onnxruntime highspy python-sat onnx2torch auto_LiRPA"
)


def _version(name: str) -> str:
    return next((found.version for found in metadata.distributions(name=name)), "not installed")


def _machine(threads: int) -> dict[str, Any]:
    facts = {
        "incbab": __version__,
        "python": platform.python_version(),
        "system": platform.platform(),
    }
    facts |= {name: _version(name) for name in _LIBRARIES.split()}
    facts |= {"torch's CUDA": torch.version.cuda or "none", "driver": driver_version() or "none"}
    facts["C compiler"] = c_compiler() or "none; Triton needs one"
    facts["cpu"] = f"{threads} threads, {spare_memory() / 2**30:.1f} GB free"
    if obstacle := gpu_obstacle():
        return facts | {"gpu": f"not used: {obstacle}"}
    for index in range(torch.cuda.device_count()):
        major, minor = torch.cuda.get_device_capability(index)
        free = f"{torch.cuda.mem_get_info(index)[0] / 2**30:.1f} GB free"
        facts[f"cuda:{index}"] = f"{torch.cuda.get_device_name(index)}, sm_{major}{minor}, {free}"
    speeds = speeds_of(current_gpu())
    price = gpu_costs(speeds).exact_price
    facts["gpu speeds"] = (
        f"a launch takes {1e6 * speeds.launch_seconds:.1f} microseconds, and float64 "
        f"{price:.1f} times as long as float32; from {speeds_file(current_gpu())}"
    )
    return facts


def _milliseconds(run: Callable[[], Any], device: torch.device) -> float:
    start = time.perf_counter()
    run()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return round(1000 * (time.perf_counter() - start), 3)


def _checks(make: Maker, device: torch.device) -> Iterator[dict[str, Any]]:
    found: dict[str, Any] = {"device": str(device), "kernel": "all", "milliseconds": None}
    try:
        for name, _, run, fault in comparisons(make, device):
            spent = None if fault else _milliseconds(run, device)
            yield found | {"kernel": name, "milliseconds": spent, "fault": fault}
    except RuntimeError as error:
        yield found | {"fault": " ".join(str(error).split())[:200]}


def _on_gpu(system: SparseSystem, device: torch.device) -> Program:
    if obstacle := triton_obstacle():
        raise RuntimeError(obstacle)
    from incbab_kernels.cuda.fused import FusedProgram

    return FusedProgram.of(system, device)


def main(args: Namespace) -> None:
    threads = min(args.threads or torch.get_num_threads(), usable_cores())
    if not is_warm():
        log("incbab: compiling the kernels; this happens once and takes about a minute")
    warm()
    with plain_torch():
        checks = list(_checks(lambda system, _: CpuProgram(system, threads), torch.device("cpu")))
        for index in range(0 if gpu_obstacle() else torch.cuda.device_count()):
            checks += _checks(_on_gpu, torch.device("cuda", index))
    machine = _machine(threads)
    lines = [*(f"{name:14}{value}" for name, value in machine.items()), ""]
    for check in checks:
        outcome = (
            f"FAILED: {check['fault']}" if check["fault"] else f"ok {check['milliseconds']:9.2f} ms"
        )
        lines.append(f"{check['device']:8}{check['kernel']:34}{outcome}")
    print_result(args, {"machine": machine, "kernels": checks}, "\n".join(lines))
    if failed := sum(bool(check["fault"]) for check in checks):
        raise RuntimeError(
            f"{failed} kernels differ from the reference; --kernels reference avoids them"
        )
