"""How many domains to take at once."""

import math

import torch

from incbab.bounds.lowering import CALL_WORK, Compiled
from incbab.options import Options
from incbab.search.frontier import Frontier
from incbab.search.tactics import Tactic

_CPU_FRONTIER = 1 << 30
_CPU_BYTES = 3 << 20  # of a batch: it stays in cache, and a depth-first frontier stays small
_STATE_BYTES = 400  # per variable of a domain, while a GPU bounds it


def _free_bytes(device: torch.device) -> int:
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(torch.cuda.mem_get_info(device)[0] + unused)


def frontier_bytes(options: Options, device: torch.device) -> int:
    return options.frontier_mb << 20 or (
        _free_bytes(device) // 3 if device.type == "cuda" else _CPU_FRONTIER
    )


class BatchSizer:
    def __init__(self, net: Compiled, tactic: Tactic) -> None:
        self._retightens, self._on_gpu = tactic.neurons is not None, net.device.type == "cuda"
        self.least_work = float(net.work[-1] * (2 * tactic.margin.steps + 2))  # of one domain
        self._domain_work = 8 * self.least_work
        # The work between looks at the clock, the most domains, and how many run side by side.
        self._work, self._most, self._width = 1.5e9, 1024, 32
        if self._on_gpu:
            fitting = _free_bytes(net.device) // 3 // (_STATE_BYTES * (net.inputs + net.neurons))
            self._work, self._most, self._width = 1.5e11, max(1, min(fitting, 1 << 15)), 512

    def observe(self, work: float, domains: int) -> None:
        self._domain_work = work / domains

    def halve(self, failed: int) -> None:
        self._most = max(1, failed // 2)

    def size(self, frontier: Frontier) -> int:
        size = min(
            self._work / self._domain_work,
            math.inf if self._on_gpu else _CPU_BYTES / frontier.row_bytes,
        )
        return int(
            min(
                max(size, 1 if self._retightens else self._width),
                self._most,
                frontier.capacity // 64,
            )
        )

    def wanted(self) -> float:
        """Fewer domains than this take hardly less time."""
        cheap = 4 * CALL_WORK / self.least_work * self._width / 32
        return min(cheap / 4 if self._retightens else max(cheap, self._width), self._most)
