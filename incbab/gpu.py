"""Whether torch can use this machine's GPU and, if not, what to do about it."""

import os
import re
from pathlib import Path

import torch

_DRIVER = Path("/proc/driver/nvidia/version")
_LEAST_DRIVER = {"11": 450, "12": 525, "13": 580}  # for each major version of CUDA
_ADVICE = "install a build of torch for CUDA 12.6, as docs/install.md shows"


def driver_version() -> str:
    """Of NVIDIA's driver; empty if there is none, or if its GPUs are hidden on purpose."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") or not _DRIVER.exists():
        return ""
    found = re.search(r"\s(\d{3,4}\.[\d.]+)\s", _DRIVER.read_text())
    return found[1] if found else ""


def gpu_obstacle() -> str:
    """Empty if there is none."""
    if torch.cuda.is_available():
        major, minor = torch.cuda.get_device_capability()
        built = [int(re.sub(r"\D", "", name)) for name in torch.cuda.get_arch_list()]
        if 10 * major + minor >= min(built, default=0):
            return ""
        return f"this torch needs sm_{min(built)}, and the card is sm_{major}{minor}; {_ADVICE}"
    driver, cuda = driver_version(), torch.version.cuda
    if not cuda:
        return "this build of torch has no CUDA" + "; docs/install.md says which has" * bool(driver)
    if driver and int(driver.split(".")[0]) < (least := _LEAST_DRIVER.get(cuda.split(".")[0], 0)):
        return (
            f"this torch needs NVIDIA's driver {least}, and it is {driver}; update it, or {_ADVICE}"
        )
    return "no GPU is visible"
