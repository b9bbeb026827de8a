"""What the rest of the report was measured on."""

import platform
import time
from collections.abc import Iterator
from functools import partial
from importlib import metadata

import torch

from gpu_check.steps import Check, Facts, Setting, figure, require
from incbab import __version__
from incbab.base import gpu
from incbab.base.process import spare_memory, usable_cores
from incbab_kernels.selection import c_compiler, triton_obstacle

_LIBRARIES = ("torch", "triton", "numba", "numpy", "scipy", "onnx", "onnxruntime")
_SOLVERS = ("highspy", "python-sat")


def versions() -> Facts:
    facts = {"incbab": __version__, "python": platform.python_version()}
    for name in (*_LIBRARIES, *_SOLVERS):
        facts[name] = next((found.version for found in metadata.distributions(name=name)), None)
    missing = [name for name in _LIBRARIES if facts[name] is None]
    require(not missing, f"this python3 lacks {', '.join(missing)}")
    return facts


def host() -> Facts:
    return {
        "system": platform.platform(),
        "cores": usable_cores(),
        "free GB": figure(spare_memory() / 2**30),
        "driver": gpu.driver_version() or None,
        "CUDA": torch.version.cuda,
        "cuDNN": torch.backends.cudnn.version(),
        "float32 products": torch.backends.cuda.matmul.fp32_precision,
        "float32 convolutions": torch.backends.cudnn.conv.fp32_precision,
    }


def card() -> Facts:
    start = time.perf_counter()
    if torch.cuda.is_available():
        torch.zeros(1, device="cuda").item()
    started = time.perf_counter()
    obstacle = gpu.gpu_obstacle()
    require(not obstacle, obstacle)
    properties = torch.cuda.get_device_properties(0)
    return {
        "name": properties.name,
        "cards": torch.cuda.device_count(),
        "capability": "sm_{}{}".format(*torch.cuda.get_device_capability()),
        "multiprocessors": properties.multi_processor_count,
        "GB": figure(properties.total_memory / 2**30),
        "seconds to start CUDA": figure(started - start),
        "seconds to check torch's operators": figure(time.perf_counter() - started),
    }


def triton(setting: Setting) -> Facts:
    require(not triton_obstacle(), triton_obstacle())
    require(setting.simulated or c_compiler(), "Triton needs a C compiler, and none was found")
    return {"C compiler": c_compiler() or None}


def checks(setting: Setting) -> Iterator[Check]:
    yield Check("versions", versions)
    yield Check("host", host)
    setting.gpu(checks=True)
    yield Check("card", card)
    yield Check("Triton", partial(triton, setting))
