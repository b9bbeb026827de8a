"""Conflicts as flat arrays.

A literal uses a neuron's name, so it survives folding: `i + 1` says that the z of the neuron
named i is at least zero, and `-(i + 1)` that it is at most zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from incbab.base.names import Names

_LOOSE_BYTES = 64 << 20  # of paths not yet in the trie: memory against merging more often


class Phases(NamedTuple):
    """A batch of partial assignments."""

    case: np.ndarray  # (domains,)
    phases: np.ndarray  # (domains, columns) int8: the sign is the phase, the size its order
    names: Names  # of the columns; any further ones are zero


class Conflicts(NamedTuple):
    case: np.ndarray  # (conflicts,) the case that each was proved for
    length: np.ndarray  # (conflicts,)
    literals: np.ndarray  # (sum of lengths,) within a conflict, in the order of the splits

    @property
    def size(self) -> int:
        return len(self.case)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)

    @classmethod
    def from_phases(cls, case: np.ndarray, phases: np.ndarray, names: Names) -> "Conflicts":
        """One for each row of `phases` (conflicts, columns)."""
        place = np.flatnonzero(phases != 0)
        entry = phases.take(place).astype(np.int64)
        row = place // phases.shape[1]
        literals = (names.array + 1).take(place - row * phases.shape[1]) * np.sign(entry)
        # Row, order and literal in one integer, because sorting values is far quicker than places.
        ordered = np.sort(row << 40 | np.abs(entry) << 32 | literals & 0xFFFFFFFF)
        parts = (case, np.bincount(row, minlength=len(case)), ordered)
        return cls(*(part.astype(np.int32) for part in parts))

    @classmethod
    def joined(cls, parts: Sequence["Conflicts"]) -> "Conflicts":
        if len(parts := [part for part in parts if part.size]) == 1:
            return parts[0]
        empty = np.zeros(0, np.int32)
        return cls(*(np.concatenate([empty, *(part[i] for part in parts)]) for i in range(3)))

    def where(self, mask: np.ndarray) -> "Conflicts":
        if mask.all():
            return self
        return Conflicts(
            self.case[mask], self.length[mask], self.literals[np.repeat(mask, self.length)]
        )

    def for_case(self, old: int, new: int) -> "Conflicts":
        """Those of case `old`, handed to a case `new` that refines it."""
        chosen = self.where(self.case == old)
        return chosen._replace(case=np.full_like(chosen.case, new))


class Pool:
    """The conflicts of one query. They are packed only when read, and most never are."""

    def __init__(self, *packed: Conflicts) -> None:
        self._packed = list(packed)
        self._loose = list[Phases]()
        self.size = sum(part.size for part in packed)
        self.nbytes = sum(part.nbytes for part in packed)

    def add(self, batch: Phases) -> None:
        self._loose.append(batch)
        self.size += len(batch.case)
        self.nbytes += batch.case.nbytes + batch.phases.nbytes
        if self.nbytes > _LOOSE_BYTES:
            self._pack()

    def _pack(self) -> None:
        for batch in self._loose:
            self._packed.append(Conflicts.from_phases(*batch))
            self.nbytes += self._packed[-1].nbytes - batch.case.nbytes - batch.phases.nbytes
        self._loose = []

    def conflicts(self) -> Conflicts:
        self._pack()
        self._packed = [Conflicts.joined(self._packed)]
        return self._packed[0]
