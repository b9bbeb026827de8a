"""What a query cost, and the meter that counts it and enforces its budget."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from incbab.base.clock import NEVER, Deadline
from incbab.base.errors import HandOver, OutOfBudget
from incbab.base.parts import Part

STAGES = ("load", "root", "attack", "bound", "branch", "conflicts", "solver", "reuse")
COUNTERS = (
    "domains",
    "conflicts",
    "propagations",
    "queries",
    "pruned",
    "implied",
    "inherited",
    "cached",
)


def _portion(number: int, count: int, total: int) -> int:
    """The first few of `count` portions take the remainder."""
    return (total + count - 1 - number) // count


@dataclass
class Stats:
    """Counters for one query, or summed over a task."""

    domains: int = 0  # bounded
    conflicts: int = 0  # recorded
    pruned: int = 0  # domains that conflicts closed
    implied: int = 0  # phases that conflicts fixed
    inherited: int = 0  # cases, domains and stored witnesses taken over from earlier queries
    queries: int = 0
    cached: int = 0  # records and witnesses that the cache on disk supplied
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(STAGES, 0.0))
    moves: Counter[str] = field(default_factory=Counter)  # uses of each part, by its name

    @property
    def propagations(self) -> int:
        return self.pruned + self.implied

    def add(self, other: "Stats") -> None:
        for name in COUNTERS:
            if name != "propagations":
                setattr(self, name, getattr(self, name) + getattr(other, name))
        for stage, seconds in other.seconds.items():
            self.seconds[stage] += seconds
        self.moves.update(other.moves)

    def shared_out(self, count: int) -> list["Stats"]:
        """Equal shares for the queries of a batch. Their counters add up to these."""
        shares = [Stats(queries=1) for _ in range(count)]
        for number, share in enumerate(shares):
            portion = partial(_portion, number, count)
            for name in ("domains", "conflicts", "pruned", "implied", "inherited"):
                setattr(share, name, portion(getattr(self, name)))
            share.seconds = {stage: seconds / count for stage, seconds in self.seconds.items()}
            share.moves = +Counter({name: portion(uses) for name, uses in self.moves.items()})
        return shares

    def as_dict(self) -> dict[str, Any]:
        """The counters, then `STAGE_seconds` for each stage."""
        times = {f"{stage}_seconds": round(value, 6) for stage, value in self.seconds.items()}
        return {name: getattr(self, name) for name in COUNTERS} | times


Progress = Callable[[Stats, int], None]  # the counters so far, and the number of open domains


class Handover(NamedTuple):
    """Past this much work the query leaves its device, if there is a faster one to go to."""

    work: float = math.inf
    is_possible: Callable[[], bool] = bool  # asked only then, since asking starts CUDA


class Meter:
    """The running account of one query.

    `work` is counted as in `bounds/costs.py`. Planning reads it and never the clock, so that a
    run with a seed and a domain budget repeats exactly.
    """

    def __init__(
        self,
        deadline: Deadline = NEVER,
        domains: float = math.inf,
        progress: Progress | None = None,
    ) -> None:
        self.deadline = deadline
        self.progress = progress
        self._budget = domains
        self._domains = domains  # at which the count must stop
        self.stats = Stats(queries=1)
        self.work = 0.0
        self.most_work = math.inf
        self.handover = Handover()
        self.witness_was_stored = False
        self.cached_queries: dict[int, int] = {}  # in a batch: each one's `Stats.cached`
        self.met_rounding = False  # a search gave up at a point within rounding of unsafe
        self.reason = ""  # why the verdict is `unknown`, if there is more to say
        self._stage = "reuse"
        self._since = time.perf_counter()

    @property
    def domains_left(self) -> float:
        return self._domains - self.stats.domains

    def renew_domains(self) -> None:
        self._domains = self.stats.domains + self._budget

    def check(self) -> None:
        self.deadline.check()
        if self.domains_left <= 0 or self.work > self.most_work:
            raise OutOfBudget
        if self.work > self.handover.work and self.handover.is_possible():
            raise HandOver

    def count(self, part: Part) -> None:
        self.stats.moves[part.label] += 1

    def enter(self, stage: str) -> None:
        """Book the time since the last call, and count from now towards `stage`."""
        now = time.perf_counter()
        self.stats.seconds[self._stage] += now - self._since
        self._stage = stage
        self._since = now
