"""All that a session keeps, in memory and on disk, for every graph, arithmetic and device.

A witness assumes nothing: it is run on the model again before it is believed.
"""

from collections import OrderedDict, deque
from collections.abc import Collection, Iterator
from itertools import islice, takewhile
from pathlib import Path

import numpy as np

from incbab.base.clock import Deadline
from incbab.base.options import Options
from incbab.base.parts import Part
from incbab.lemmas.disk import DiskCache, make_folder
from incbab.lemmas.lemma import Inheritance, Record
from incbab.lemmas.memory import Memory, Subject
from incbab.network.load import Network
from incbab.properties.problem import Problem

_SEEDS = 4  # witnesses kept
_SEEDED_POINTS = 16  # starts made of them: half a call's lanes
_OPEN_CACHES = 4  # one query may need so many: with and without its head, rounded and real

Owners = Collection[object] | None  # the queries to inherit from; None stands for all


class Store:
    def __init__(self, options: Options, cache: Path | None) -> None:
        self._options = options
        self._folder = cache if options.reuse != "off" else None
        self._keeps_witnesses = options.reuse == "full" and options.allows(Part.WITNESSES)
        self._disks: OrderedDict[Network, DiskCache] = OrderedDict()
        if self._folder:
            make_folder(self._folder)
        self.forget()

    def forget(self) -> None:
        self.memory = Memory(self._options.memory_mb << 20)
        self._seeds: deque[np.ndarray] = deque(maxlen=_SEEDS)

    def _disk(self, network: Network) -> DiskCache | None:
        if self._folder is None:
            return None
        if network not in self._disks:
            limit = self._options.cache_mb << 20
            self._disks[network] = DiskCache(self._folder, network, self._options.arithmetic, limit)
        self._disks.move_to_end(network)
        if len(self._disks) > _OPEN_CACHES:
            self._disks.popitem(last=False)
        return self._disks[network]

    def _allowed(self, record: Record) -> Record:
        """Its facts that the chosen level of reuse passes on."""
        options = self._options
        facts = [fact for fact in record.facts if options.reuse == "full" or fact.is_conflict]
        return Record(record.problem, [fact for fact in facts if options.allows(fact.part)])

    def keep(self, network: Network, owner: object, record: Record, deadline: Deadline) -> None:
        """`owner` stands for the query, so that a later one can name it."""
        if self._options.reuse == "off":
            return
        record = self._allowed(record)
        self.memory.remember(Subject.of(network), owner, record)
        if disk := self._disk(network):
            disk.keep_record(record, deadline)

    def inheritance(
        self, network: Network, problem: Problem, owners: Owners, deadline: Deadline
    ) -> Inheritance:
        inheritance = self.memory.inheritance(Subject.of(network), problem, owners)
        if owners is None and not inheritance.proved.all() and (disk := self._disk(network)):
            for record in disk.records(problem.region, deadline):
                inheritance.cached += self._allowed(record).apply(problem, inheritance)
                if inheritance.proved.all():
                    break
        return inheritance

    def keep_witness(
        self, network: Network, x: np.ndarray, problem: Problem, deadline: Deadline, is_new: bool
    ) -> None:
        if not self._keeps_witnesses:
            return
        if self._seeds and len(self._seeds[0]) != x.size:  # they were another network's
            self._seeds.clear()
        self._seeds.appendleft(x.ravel().astype(float))
        if is_new and (disk := self._disk(network)):
            disk.keep_witness(x, problem.region, deadline)

    def stored_witnesses(
        self, network: Network, problem: Problem, deadline: Deadline
    ) -> Iterator[np.ndarray]:
        disk = self._disk(network) if self._keeps_witnesses else None
        return disk.witnesses(problem.region, deadline) if disk else iter(())

    def seeds(self, problem: Problem) -> list[np.ndarray]:
        """The newest witnesses, as far back as they lie about as near to the box as it is wide."""
        lower, upper = problem.region.ends
        reach = 2 * (upper - lower).sum()

        def is_near(x: np.ndarray) -> bool:
            return len(x) == len(lower) and np.abs(x - x.clip(lower, upper)).sum() <= reach

        newest = islice(self._seeds, max(1, _SEEDED_POINTS // len(problem.cases)))
        return list(takewhile(is_near, newest))
