"""Where bounds are computed, and what things cost there.

Work is counted in multiply-adds of a bounding pass. The CPU's figures come from the kernel
benchmark and the race on two cores. The GPU's are estimates: none has been timed.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.errors import InputError
from incbab.gpu import driver_version, gpu_obstacle
from incbab.guest import caller_threads
from incbab.options import Options
from incbab.process import spare_memory, usable_cores

# A neuron's and an input's elementwise share of a pass, beside the matrix products.
NEURON_WORK, INPUT_WORK = 40, 6
CURVE_WORK = 1000  # of a neuron whose line is found by bisection, one lane at a time


class Costs(NamedTuple):
    call: float  # of one kernel call with the Python around it, whatever its size
    chunk: float  # of one call at most: larger ones waste less, but look at the clock less often
    batch: float  # of one batch of domains; the same trade
    batch_bytes: float  # a larger batch leaves the cache, and a depth-first frontier grows with it
    most_domains: int  # in a batch
    lanes: int  # domains that run side by side, so that fewer take no less time
    state_bytes: int  # for each variable of a domain while it is bounded; 0 if that is in cache
    least_batch: int  # domains: to reach it, each is split several times over
    most_levels: int  # of such splits: more fill a batch sooner, but on an older ranking
    exact_price: int  # of a float64 pass, beside a float32 one; most cards charge 32 to 64


CPU = Costs(
    3e6, 3e9, 1.5e9, 3 << 20, 1024, 32, state_bytes=0, least_batch=0, most_levels=4, exact_price=2
)
GPU = Costs(
    3e6,
    9e10,
    1.5e11,
    math.inf,
    1 << 15,
    512,
    state_bytes=400,
    least_batch=1024,
    most_levels=7,
    exact_price=32,
)


class Backend(NamedTuple):
    device: torch.device
    tuned: bool = True  # fused kernels, or plain torch
    threads: int = 1
    budget: int = 4 << 30  # bytes, for bounding a large network

    @property
    def costs(self) -> Costs:
        return GPU if self.device.type == "cuda" else CPU

    def spare_bytes(self) -> int:
        """For the frontier, and as much again for a batch: a third of what a GPU has free."""
        if self.device.type != "cuda":
            return 1 << 30
        unused = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return int(torch.cuda.mem_get_info(self.device)[0] + unused) // 3


def fetch(*tensors: Tensor) -> list[np.ndarray]:
    """On the host, after one wait for all. Those that are there already are not copied."""
    copies = [tensor.to("cpu", non_blocking=True) for tensor in tensors]
    if tensors[0].is_cuda:
        torch.cuda.synchronize(tensors[0].device)
    return [copy.numpy() for copy in copies]


def choose_backend(options: Options) -> Backend:
    device, threads = choose_device(options.device), min(caller_threads(), usable_cores())
    backend = Backend(device, options.kernels == "tuned", threads)
    spare = 3 * backend.spare_bytes() if device.type == "cuda" else spare_memory()
    return backend._replace(budget=options.budget_mb << 20 or spare // 2)


def choose_device(name: str) -> torch.device:
    if name != "cpu" and not (obstacle := gpu_obstacle()):
        return torch.device("cuda", torch.cuda.current_device())
    if name == "cuda":
        raise InputError(f"the device 'cuda' was asked for, but {obstacle}")
    if name == "auto" and driver_version():
        warnings.warn(f"this machine has a GPU, but the CPU is used: {obstacle}", stacklevel=2)
    return torch.device("cpu")
