"""Where the time goes on convolutional networks: the root, and batches of each size that fits."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import torch

import incbab
from gpu_check import models
from gpu_check.questions import endless_query, without_witnesses
from gpu_check.steps import Check, Facts, Setting, figure, require
from incbab.base.errors import OutOfBudget
from incbab.network.load import network_from_onnx
from incbab.planning import moves
from incbab.search.frontier import BatchSizer
from incbab.search.tree import Tree

_CIFAR = (3, 32, 32)
# Each network, and a radius at which a few percent of its ReLUs are open.
_REAL = {
    "CNN-A": (partial(models.convolutional, _CIFAR, (16, 32), (100, 10)), 0.03),
    "cifar100_medium": (partial(models.residual, _CIFAR, (64, 128, 128), 4, (100, 100)), 0.004),
}
_SIMULATED = {
    "a small CNN": (partial(models.convolutional, (1, 8, 8), (4, 4), (20, 3)), 0.3),
    "a small ResNet": (partial(models.residual, (1, 8, 8), (4, 4), 2, (20, 3)), 0.3),
}
_SECONDS = 70  # for one network, its root included
_SECONDS_A_SIZE = 2.0


class _Batches:
    """Stands in for the search's own choice of batch size, and times the steps."""

    def __init__(self, simulated: Any) -> None:
        self._simulated = simulated  # the device, if it is
        self._size = 4 if simulated else 64
        self._most = 16 if simulated else math.inf
        self._start = time.perf_counter()
        self._domains, self._seconds = 0, 0.0
        self.facts: Facts = {"batches": []}

    def size(self, sizer: BatchSizer, frontier: Any) -> int:
        self._most = min(self._most, sizer._most, frontier.capacity // 64)
        return int(min(self._size, self._most))

    def step(self, tree: Tree, real_step: Callable[[Tree], None]) -> None:
        if "root seconds" not in self.facts:
            self.facts["root seconds"] = figure(time.perf_counter() - self._start)
            self.facts["root peak MB"] = torch.cuda.max_memory_allocated() >> 20
            self.facts["open neurons"] = tree.root.open_neurons
        size = self.size(tree._sizer, tree.frontier)
        if tree.frontier.size < size:  # the tree is still growing
            return real_step(tree)
        if self._seconds >= (1e-9 if self._simulated else _SECONDS_A_SIZE):
            return self._finish_size(size, partial(real_step, tree))
        torch.cuda.synchronize()
        start = time.perf_counter()
        real_step(tree)
        torch.cuda.synchronize()
        self._seconds += time.perf_counter() - start
        self._domains += size

    def _finish_size(self, size: int, step: Callable[[], None]) -> None:
        rate = figure(self._domains / self._seconds)
        batch = {"size": size, "domains a second": rate}
        self.facts[f"domains a second at {size}"] = rate
        self.facts["batches"].append(batch)
        step_seconds = self._seconds * size / self._domains
        torch.cuda.reset_peak_memory_stats()
        batch |= _counted(step, self._simulated) if self._simulated else _traced(step, step_seconds)
        batch["peak MB"] = torch.cuda.max_memory_allocated() >> 20
        if size >= self._most:
            raise OutOfBudget
        self._size *= 4
        self._domains, self._seconds = 0, 0.0


def _counted(step: Callable[[], None], device: Any) -> Facts:
    launches, waits = device.launches, device.syncs
    step()
    return {"launches": device.launches - launches, "waits": device.syncs - waits}


def _traced(step: Callable[[], None], step_seconds: float) -> Facts:
    """Tracing slows the host, so the busy share is of an untraced step's time."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as trace:
        step()
        torch.cuda.synchronize()
    kernels = [one for one in trace.key_averages() if one.self_device_time_total > 0]
    kernels.sort(key=lambda one: -one.self_device_time_total)
    busy = sum(one.self_device_time_total for one in kernels) / 1e6
    dearest = [
        {"kernel": one.key[:120], "launches": one.count, "microseconds": one.self_device_time_total}
        for one in kernels[:10]
    ]
    return {
        "launches": sum(one.count for one in kernels),
        "busy share": figure(busy / step_seconds),
        "dearest kernels": dearest,
    }


def _search(make: Callable[[], bytes], epsilon: float, simulated: Any) -> Facts:
    network = network_from_onnx(make(), "a made network")
    query = endless_query(network, epsilon)
    session = incbab.Session(network, device="cuda", attack=False, reuse="off", split="relu")
    torch.cuda.reset_peak_memory_stats()
    batches, step = _Batches(simulated), Tree.step
    with (
        without_witnesses(),
        patch.object(Tree, "step", lambda tree: batches.step(tree, step)),
        patch.object(BatchSizer, "size", lambda sizer, frontier: batches.size(sizer, frontier)),
        patch.object(moves.Search, "run", _only_branch),
    ):
        result = session.verify(query, timeout=_SECONDS)
    ended = f"{result.verdict} after {result.seconds:.1f} s {result.reason}"
    require(batches.facts["batches"], f"no batch was timed: {ended}; {batches.facts}")
    return batches.facts


def _only_branch(search: moves.Search) -> None:
    """The dearer moves would start the tree again in the middle of a measurement."""
    while not search.tree.finished:
        search.tree.step()


def checks(setting: Setting) -> Iterator[Check]:
    device = setting.gpu()
    networks = _SIMULATED if setting.simulated else _REAL
    for name in setting.some(list(networks)):
        yield Check(name, partial(_search, *networks[name], device))
