"""The records of earlier queries, within a memory budget; the least recently used go first."""

from collections import OrderedDict
from collections.abc import Collection

import numpy as np

from incbab.properties.problem import Problem
from incbab.properties.query import Region
from incbab.reuse.facts import ConflictMultipliers, Hints, Inheritance, Record

# More would find a little more to inherit, and make every small query pay for the looking.
_MAX_RECORDS = 2048
_MAX_CONSULTED = 64  # of those whose boxes may contain the new one, the smallest
_BLOCKS = 16  # of a signature; it is part of the cache's format
_FOR_ANY_BOX = (Hints, ConflictMultipliers)


def signature(box: Region) -> np.ndarray:
    """Sums over blocks of inputs. A box within another has no larger sum, rounded or not."""
    inputs = box.ends.shape[1]
    sums = np.add.reduceat(box.ends, np.arange(_BLOCKS) * inputs // _BLOCKS, axis=1)
    return np.concatenate([-sums[0], sums[1]])


class Memory:
    def __init__(self, budget_bytes: int) -> None:
        self._budget = budget_bytes
        self.nbytes = 0
        self._slots: OrderedDict[int, tuple[object, Record, int]] = OrderedDict()  # owner, bytes
        self._free: list[int] = []
        self._signatures = np.full((_MAX_RECORDS, 2 * _BLOCKS), np.nan)
        self._latest: dict[type, int] = {}  # the slot of the newest fact that suits any box

    def remember(self, owner: object, record: Record) -> None:
        """`owner` stands for the query, so that a later one can name it."""
        while record.facts and (size := record.nbytes) > self._budget:
            record = Record(record.problem, record.facts[:-1])
        if not record.facts:
            return
        while self.nbytes + size > self._budget or len(self._slots) == _MAX_RECORDS:
            self._forget_oldest()
        slot = self._free.pop() if self._free else len(self._slots)
        self._slots[slot] = (owner, record, size)
        self._signatures[slot] = signature(record.problem.region)
        self.nbytes += size
        self._latest |= {kind: slot for kind in _FOR_ANY_BOX if record.only(kind).facts}

    def _forget_oldest(self) -> None:
        slot, (_, _, size) = self._slots.popitem(last=False)
        self._signatures[slot] = np.nan
        self._free.append(slot)
        self.nbytes -= size
        self._latest = {kind: own for kind, own in self._latest.items() if own != slot}

    def inheritance(self, problem: Problem, owners: Collection[object] | None) -> Inheritance:
        """From the records of `owners`, or of all queries."""
        inheritance = Inheritance(np.zeros(len(problem.cases), bool))
        for kind, slot in self._latest.items() if owners is None or owners else ():
            self._slots[slot][1].only(kind).apply(problem, inheritance)
        for slot in self._candidates(problem) if self._slots else ():
            owner, record, _ = self._slots[slot]
            if (owners is None or owner in owners) and record.apply(problem, inheritance):
                self._slots.move_to_end(slot)
                if inheritance.proved.all():
                    break
        return inheritance

    def _candidates(self, problem: Problem) -> list[int]:
        signatures = self._signatures[: len(self._slots) + len(self._free)]
        slots = np.flatnonzero((signatures >= signature(problem.region)).all(1))[::-1]
        return list(slots[np.argsort(signatures[slots].sum(1), kind="stable")][:_MAX_CONSULTED])
