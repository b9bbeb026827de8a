"""Whether torch can use this machine's GPU and, if not, what to do about it.

Once a process has started CUDA, none of its forked children can use a GPU. So each function says
whether it starts CUDA, and those that do are called only when work goes to the GPU.
"""

import os
import re
from pathlib import Path

import torch

from incbab_kernels.selection import torch_fault

_DRIVER = Path("/proc/driver/nvidia/version")
_LEAST_DRIVER = {"11": 450, "12": 525, "13": 580}  # for each major version of CUDA
_ADVICE = "install a build of torch for CUDA 12.6, as docs/install.md shows"

FORKED = "this process was forked from one that had started CUDA"


def driver_version() -> str:
    """Of NVIDIA's driver; empty if there is none, or if its GPUs are hidden on purpose."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") or not _DRIVER.exists():
        return ""
    found = re.search(r"\s(\d{3,4}\.[\d.]+)\s", _DRIVER.read_text())
    return found[1] if found else ""


def is_lost_to_fork() -> bool:
    """This does not start CUDA."""
    return bool(torch.cuda._is_in_bad_fork())


def evident_obstacle() -> str:
    """What is sure to be in the way, without starting CUDA; empty if nothing is."""
    if driver_version() and torch.backends.cuda.is_built():
        return ""
    # Either there is no driver to start, or torch counts the cards through NVML.
    return "" if torch.cuda.device_count() else _why_unavailable()


def gpu_obstacle() -> str:
    """Of the current device; empty if there is none. This starts CUDA."""
    if is_lost_to_fork():
        return FORKED
    if not torch.cuda.is_available():
        return _why_unavailable()
    try:
        return _fault_of_the_card()
    except RuntimeError as error:  # as when another process has it alone, or has filled it
        return f"CUDA fails on it ({str(error).splitlines()[0]})"


def _fault_of_the_card() -> str:
    major, minor = torch.cuda.get_device_capability()
    built = [int(re.sub(r"\D", "", name)) for name in torch.cuda.get_arch_list()]
    if 10 * major + minor < min(built, default=0):
        return f"this torch needs sm_{min(built)}, and the card is sm_{major}{minor}; {_ADVICE}"
    if fault := torch_fault(current_gpu()):
        return f"torch's own operators give other results there than on the CPU ({fault})"
    return ""


def current_gpu() -> torch.device:
    """This starts CUDA."""
    return torch.device("cuda", torch.cuda.current_device())


def take_gpu(rank: int) -> None:
    """Make a GPU current for the worker with this rank on its machine. This starts CUDA.

    Workers may list the same cards in different orders, as dask-cuda's do. So they go by name.
    """
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if count:
        listed = os.environ.get("CUDA_VISIBLE_DEVICES", "").replace(" ", "").split(",")
        names = listed if len(listed) >= count else [""] * count
        by_name = sorted(range(count), key=lambda index: (len(names[index]), names[index]))
        torch.cuda.set_device(by_name[rank % count])


def _why_unavailable() -> str:
    driver = driver_version()
    cuda = torch.version.cuda
    if not cuda:
        return "this build of torch has no CUDA" + "; docs/install.md says which has" * bool(driver)
    least = _LEAST_DRIVER.get(cuda.split(".")[0], 0)
    if driver and int(driver.split(".")[0]) < least:
        return (
            f"this torch needs NVIDIA's driver {least}, and it is {driver}; update it, or {_ADVICE}"
        )
    return "no GPU is visible"
