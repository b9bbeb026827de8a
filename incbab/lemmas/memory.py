"""The records of earlier queries, within a memory budget; the least recently used go first."""

from collections import OrderedDict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from incbab.lemmas.lemma import Inheritance, ProvedCases, Record
from incbab.network.load import Network
from incbab.properties.problem import Problem
from incbab.properties.region import Region

# More would find a little more to inherit, and make every small query pay for the looking.
_MAX_RECORDS = 2048
_MAX_CONSULTED = 64  # of those whose boxes may contain the new one, the smallest
_BLOCKS = 16  # of a signature; it is part of the cache's format


def signature(box: Region) -> np.ndarray:
    """Sums over blocks of inputs. A box within another has no larger sum, rounded or not."""
    inputs = box.ends.shape[1]
    sums = np.add.reduceat(box.ends, np.arange(_BLOCKS) * inputs // _BLOCKS, axis=1)
    return np.concatenate([-sums[0], sums[1]])


class Subject(NamedTuple):
    """The graph that some facts are about."""

    graph: object
    architecture: tuple[int, ...]
    rounded: object  # of a graph over the reals: the one with room, if its proofs cover this one

    @classmethod
    def of(cls, network: Network) -> "Subject":
        assert network.graph
        rounded = network.rounded.identity if network.rounded else None
        return cls(network.graph.identity, network.graph.architecture, rounded)


class Entry(NamedTuple):
    subject: Subject
    owner: object
    record: Record
    nbytes: int

    def for_subject(self, subject: Subject) -> Record:
        """Its facts that hold there. A proof with room serves the reals, and never the reverse."""
        if self.subject.graph is subject.graph:
            return self.record
        has_same_names = self.subject.architecture == subject.architecture
        facts = [fact for fact in self.record.facts if fact.is_hint and has_same_names]
        if self.subject.graph is subject.rounded:
            facts += self.record.only(ProvedCases).facts
        return Record(self.record.problem, facts)


class Memory:
    def __init__(self, budget_bytes: int) -> None:
        self.nbytes = 0
        self._budget = budget_bytes
        self._slots: OrderedDict[int, Entry] = OrderedDict()
        self._free: list[int] = []
        self._signatures = np.full((_MAX_RECORDS, 2 * _BLOCKS), np.nan)
        self._latest: dict[type, int] = {}  # the slot of the newest hint of each kind

    @property
    def records(self) -> list[Record]:
        return [entry.record for entry in self._slots.values()]

    def remember(self, subject: Subject, owner: object, record: Record) -> None:
        while record.facts and (size := record.nbytes) > self._budget:
            record = Record(record.problem, record.facts[:-1])
        if not record.facts:
            return
        while self.nbytes + size > self._budget or len(self._slots) == _MAX_RECORDS:
            self._forget_oldest()
        slot = self._free.pop() if self._free else len(self._slots)
        self._slots[slot] = Entry(subject, owner, record, size)
        self._signatures[slot] = signature(record.problem.region)
        self.nbytes += size
        self._latest |= {type(fact): slot for fact in record.facts if fact.is_hint}

    def free_devices(self) -> None:
        """Drop the facts that are tensors on a device. Losing them costs only time."""
        for slot, entry in self._slots.items():
            facts = [fact for fact in entry.record.facts if not fact.is_on_device]
            record = Record(entry.record.problem, facts)
            self._slots[slot] = entry._replace(record=record, nbytes=record.nbytes)
        self.nbytes = sum(entry.nbytes for entry in self._slots.values())

    def _forget_oldest(self) -> None:
        slot, entry = self._slots.popitem(last=False)
        self._signatures[slot] = np.nan
        self._free.append(slot)
        self.nbytes -= entry.nbytes
        self._latest = {kind: own for kind, own in self._latest.items() if own != slot}

    def inheritance(
        self, subject: Subject, problem: Problem, owners: Collection[object] | None
    ) -> Inheritance:
        """From the records of `owners`, or of all queries."""
        inheritance = Inheritance.nothing(problem)
        if not self._slots or (owners is not None and not owners):
            return inheritance
        for kind, slot in self._latest.items():
            self._slots[slot].for_subject(subject).only(kind).apply(problem, inheritance)
        for slot in self._candidates(problem):
            entry = self._slots[slot]
            if owners is not None and entry.owner not in owners:
                continue
            if entry.for_subject(subject).apply(problem, inheritance):
                self._slots.move_to_end(slot)
                if inheritance.proved.all():
                    break
        return inheritance

    def _candidates(self, problem: Problem) -> list[int]:
        signatures = self._signatures[: len(self._slots) + len(self._free)]
        slots = np.flatnonzero((signatures >= signature(problem.region)).all(1))[::-1]
        return list(slots[np.argsort(signatures[slots].sum(1), kind="stable")][:_MAX_CONSULTED])
