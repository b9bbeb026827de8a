"""Which device answers, where a GPU is allowed. The CPU takes over if its memory runs out."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch

from incbab.base.errors import OutOfBudget
from incbab.base.stats import Handover, Meter
from incbab.bounds.backend import choose_device
from incbab.engines.protocol import Engine, Screened
from incbab.network.load import Network
from incbab.properties.query import Query
from incbab.properties.witness import Witness
from incbab.reuse.store import Owners

T = TypeVar("T")

# About a second on two cores, which is what starting CUDA and checking the kernels should cost.
_CPU_WORK = 1e10


class DeviceEngine:
    """Making one does not start CUDA, and nor does a query that stays on the CPU."""

    def __init__(self, network: Network, device: str, make: Callable[[str], Engine]) -> None:
        """With `auto`, a small network stays on the CPU until a query takes long there."""
        self._network = network
        self._make = make
        self._cpu = make("cpu")
        self._gpu = make("cuda") if device == "cuda" else None

    @cached_property
    def _has_gpu(self) -> bool:
        return choose_device("auto").type == "cuda"

    def _ask(self, question: Callable[[Engine], T], meter: Meter) -> T:
        if self._gpu is None:
            if self._network.expansion or not self._has_gpu:
                meter.handover = Handover(meter.work + _CPU_WORK, lambda: self._has_gpu)
                try:
                    return question(self._cpu)
                except OutOfBudget:
                    if not (meter.deadline.remaining and meter.handover_is_due()):
                        raise
                finally:
                    meter.handover = Handover()
                meter.check()
            self._gpu = self._make("cuda")  # for good: related queries are hard too, and inherit
        try:
            return question(self._gpu)
        except torch.OutOfMemoryError:
            warnings.warn("the GPU ran out of memory; the CPU answers this query", stacklevel=2)
        self._gpu.forget()
        torch.cuda.empty_cache()
        return question(self._cpu)

    def solve(self, query: Query, owners: Owners, meter: Meter) -> tuple[str, Witness | None]:
        return self._ask(lambda engine: engine.solve(query, owners, meter), meter)

    def falsify(
        self, query: Query, start: np.ndarray | None, effort: int, meter: Meter
    ) -> Witness | None:
        return self._ask(lambda engine: engine.falsify(query, start, effort, meter), meter)

    def screen(self, queries: Sequence[Query], meter: Meter) -> Screened:
        return self._ask(lambda engine: engine.screen(queries, meter), meter)

    def enclose(self, query: Query, meter: Meter) -> np.ndarray:
        return self._ask(lambda engine: engine.enclose(query, meter), meter)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._ask(lambda engine: engine.jacobian(x), Meter())

    def forget(self) -> None:
        for engine in filter(None, (self._gpu, self._cpu)):
            engine.forget()
