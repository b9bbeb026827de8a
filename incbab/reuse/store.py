"""All that a session keeps, in memory and on disk, within the chosen level of reuse.

A witness assumes nothing: it is run on the model again before it is believed.
"""

from collections import deque
from collections.abc import Collection, Iterator
from itertools import islice, takewhile
from pathlib import Path

import numpy as np

from incbab.base.clock import Deadline
from incbab.base.options import Options
from incbab.network.load import Network
from incbab.properties.problem import Problem
from incbab.reuse.disk import DiskCache
from incbab.reuse.facts import (
    BoxConflicts,
    ConflictMultipliers,
    Inheritance,
    LearnedConflicts,
    Record,
)
from incbab.reuse.memory import Memory

_SEEDS = 4  # witnesses kept
_SEEDED_POINTS = 16  # starts made of them: half a call's lanes

Owners = Collection[object] | None  # the queries to inherit from; None stands for all


class Store:
    def __init__(self, network: Network, options: Options, cache: Path | None) -> None:
        self._options = options
        self._full = options.reuse == "full"
        self._disk = None
        if cache is not None and options.reuse != "off":
            self._disk = DiskCache(cache, network, options.arithmetic, options.cache_mb << 20)
        self.forget()

    def forget(self) -> None:
        self.memory = Memory(self._options.memory_mb << 20)
        self._seeds: deque[np.ndarray] = deque(maxlen=_SEEDS)

    def _within_level(self, record: Record) -> Record:
        return (
            record
            if self._full
            else record.only(LearnedConflicts, ConflictMultipliers, BoxConflicts)
        )

    def keep(self, owner: object, record: Record, deadline: Deadline) -> None:
        if self._options.reuse != "off":
            self.memory.remember(owner, record := self._within_level(record))
            if self._disk:
                self._disk.keep_record(record, deadline)

    def inheritance(self, problem: Problem, owners: Owners, deadline: Deadline) -> Inheritance:
        inheritance = self.memory.inheritance(problem, owners)
        if self._disk and owners is None and not inheritance.proved.all():
            for record in self._disk.records(problem.region, deadline):
                inheritance.cached += self._within_level(record).apply(problem, inheritance)
                if inheritance.proved.all():
                    break
        return inheritance

    def keep_witness(
        self, x: np.ndarray, problem: Problem, deadline: Deadline, on_disk: bool = True
    ) -> None:
        if self._full:
            self._seeds.appendleft(x.ravel().astype(float))
            if self._disk and on_disk:
                self._disk.keep_witness(x, problem.region, deadline)

    def stored_witnesses(self, problem: Problem, deadline: Deadline) -> Iterator[np.ndarray]:
        return (
            self._disk.witnesses(problem.region, deadline)
            if self._disk and self._full
            else iter(())
        )

    def seeds(self, problem: Problem) -> list[np.ndarray]:
        """The newest witnesses, as far back as they lie about as near to the box as it is wide."""
        box = problem.region
        newest = islice(self._seeds, max(1, _SEEDED_POINTS // len(problem.cases)))
        width = 2 * (box.upper - box.lower).sum()
        return list(
            takewhile(lambda x: np.abs(x - x.clip(box.lower, box.upper)).sum() <= width, newest)
        )
