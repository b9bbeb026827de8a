"""Where bounds are computed."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.base import gpu
from incbab.base.clock import Deadline
from incbab.base.errors import InputError
from incbab.base.guest import caller_threads
from incbab.base.options import Options
from incbab.base.process import spare_memory, usable_cores
from incbab.bounds.card import speeds_of
from incbab.bounds.costs import CPU, Costs, gpu_costs
from incbab_kernels.selection import checked_walker


class Backend(NamedTuple):
    device: torch.device
    tuned: bool = True  # fused kernels, or plain torch
    threads: int = 1
    budget: int = 4 << 30  # bytes, for bounding a large network
    costs: Costs = CPU

    @property
    def is_gpu(self) -> bool:
        return self.device.type == "cuda"

    def spare_bytes(self) -> int:
        """For the frontier, and as much again for a batch: a third of what a GPU has free."""
        return _free_on(self.device) // 3 if self.is_gpu else 1 << 30

    def compile_if_untimed(self, deadline: Deadline) -> None:
        """Under a time limit, plain torch stands in while Triton compiles in the background.

        Without one it waits, so that the run does not depend on when the compiler finishes.
        """
        if self.is_gpu and self.tuned and deadline.end == math.inf:
            checked_walker(self.device)


def _free_on(device: torch.device) -> int:
    """Bytes, cut to three binary digits: batches follow from this, and should repeat."""
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    free = int(torch.cuda.mem_get_info(device)[0] + unused)
    dropped = max(free.bit_length() - 3, 0)
    return free >> dropped << dropped


def fetch(*tensors: Tensor) -> list[np.ndarray]:
    """On the host, after one wait for all. Those that are there already are not copied."""
    copies = [tensor.to("cpu", non_blocking=True) for tensor in tensors]
    if tensors[0].is_cuda:
        torch.cuda.synchronize(tensors[0].device)
    return [copy.numpy() for copy in copies]


def usable_threads() -> int:
    return min(caller_threads(), usable_cores())


def choose_backend(options: Options, threads: int) -> Backend:
    """Unless the device is `cpu`, this starts CUDA."""
    device = choose_device(options.device)
    on_gpu = device.type == "cuda"
    free = _free_on(device) if on_gpu else spare_memory()
    budget = options.budget_mb << 20 or free // 2
    costs = gpu_costs(speeds_of(device)) if on_gpu else CPU
    return Backend(device, options.kernels == "tuned", threads, budget, costs)


def check_device(name: str) -> None:
    """Say at once what `choose_device` is sure to say later. This does not start CUDA."""
    wanted = name == "cuda" or (name == "auto" and gpu.driver_version())
    if wanted and not gpu.is_lost_to_fork() and (obstacle := gpu.evident_obstacle()):
        _do_without_gpu(name, obstacle)


def choose_device(name: str) -> torch.device:
    """Unless `name` is `cpu`, this starts CUDA."""
    if name != "cpu":
        obstacle = gpu.gpu_obstacle()
        if not obstacle:
            return gpu.current_gpu()
        _do_without_gpu(name, obstacle)
    return torch.device("cpu")


def _do_without_gpu(name: str, obstacle: str) -> None:
    if name == "cuda" and obstacle != gpu.FORKED:
        raise InputError(f"the device 'cuda' was asked for, but {obstacle}")
    if name == "cuda" or gpu.driver_version():
        warnings.warn(f"this machine has a GPU, but the CPU is used: {obstacle}", stacklevel=1)
