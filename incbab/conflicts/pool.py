"""Conflicts as flat arrays.

A literal names a neuron of the original graph, so it survives folding: `i + 1` says that
neuron i's input is at least zero, and `-(i + 1)` that it is at most zero.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np


class Conflicts(NamedTuple):
    case: np.ndarray  # (conflicts,) the case that each was proved for
    length: np.ndarray  # (conflicts,)
    literals: np.ndarray  # (sum of lengths,)

    @property
    def size(self) -> int:
        return len(self.case)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)

    @classmethod
    def from_phases(cls, case: np.ndarray, phases: np.ndarray, origin: np.ndarray) -> "Conflicts":
        """One for each row of `phases` (conflicts, columns); `origin` names the columns."""
        row, column = np.nonzero(phases)
        literals = (origin[column] + 1) * np.sign(phases[row, column])
        parts = (case, np.bincount(row, minlength=len(case)), literals)
        return cls(*(part.astype(np.int32) for part in parts))

    @classmethod
    def joined(cls, parts: Sequence["Conflicts"]) -> "Conflicts":
        empty = np.zeros(0, np.int32)
        return cls(*(np.concatenate([empty, *(part[i] for part in parts)]) for i in range(3)))

    def where(self, mask: np.ndarray) -> "Conflicts":
        return Conflicts(
            self.case[mask], self.length[mask], self.literals[np.repeat(mask, self.length)]
        )

    def for_case(self, old: int, new: int) -> "Conflicts":
        """Those of case `old`, handed to a case `new` that refines it."""
        chosen = self.where(self.case == old)
        return chosen._replace(case=np.full_like(chosen.case, new))

    def each(self) -> Iterator[tuple[int, list[int]]]:
        literals, start = self.literals.tolist(), 0
        for case, length in zip(self.case.tolist(), self.length.tolist(), strict=True):
            yield case, literals[start : start + length]
            start += length
