"""Which device works, where a GPU is allowed. The CPU takes over if its memory runs out."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import torch

from incbab.base.errors import HandOver
from incbab.base.options import Options
from incbab.base.parts import Part
from incbab.base.stats import Handover, Meter
from incbab.bounds.backend import Backend, choose_backend, choose_device, usable_threads
from incbab.network.load import Network

T = TypeVar("T")

# About a second on two cores, which is what starting CUDA and checking the kernels should cost.
_CPU_WORK = 1e10


class Devices:
    """Making one does not start CUDA, and nor does a query that stays on the CPU."""

    def __init__(self, options: Options) -> None:
        """With `auto`, a small network stays on the CPU until a query takes long there."""
        self._options = options
        self._threads = usable_threads()
        self._uses_gpu = options.device == "cuda"  # for good: related queries are hard too

    @cached_property
    def _cpu(self) -> Backend:
        return choose_backend(self._options.changed({"device": "cpu"}), self._threads)

    @cached_property
    def _gpu(self) -> Backend:
        return choose_backend(self._options.changed({"device": "cuda"}), self._threads)

    @cached_property
    def _has_gpu(self) -> bool:
        return choose_device("auto").type == "cuda"

    def _on_cpu(self, work: Callable[[Backend], T]) -> T:
        """On a small network, most time goes into calling torch. This mode saves a sixth."""
        with torch.inference_mode():
            return work(self._cpu)

    def run(
        self,
        network: Network,
        meter: Meter,
        work: Callable[[Backend], T],
        free_gpu: Callable[[], None],
    ) -> T:
        """If the device changes, `work` is called again. It may keep what it has found."""
        if self._options.device == "cpu":
            return self._on_cpu(work)
        if not self._uses_gpu and (network.expansion or not self._has_gpu):
            if self._options.allows(Part.HANDOVER) and meter.handover == Handover():
                due = meter.work + Part.HANDOVER.price * _CPU_WORK
                meter.handover = Handover(due, lambda: self._has_gpu)
            try:
                return self._on_cpu(work)
            except HandOver:
                meter.count(Part.HANDOVER)
        self._uses_gpu = True
        meter.handover = Handover()
        try:
            self._gpu.compile_if_untimed(meter.deadline)
            return work(self._gpu)
        except torch.OutOfMemoryError:
            warnings.warn("the GPU ran out of memory; the CPU answers this query", stacklevel=2)
        free_gpu()
        torch.cuda.empty_cache()
        return self._on_cpu(work)
