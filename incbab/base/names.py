"""Lasting names for neurons, so that a fact outlives the layout that it was found in.

`Graph.first_names` says how they are given. They do not depend on weights, folds or devices.
"""

from functools import cached_property

import numpy as np

NAMELESS = -1  # a linear neuron that a lowering has inserted: no fact speaks of one


class Names:
    """The name of each column of some arrays, in no particular order."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array.astype(np.int32, copy=False)  # (columns,)

    def __len__(self) -> int:
        return len(self.array)

    def take(self, columns: np.ndarray) -> "Names":
        return Names(self.array[columns])

    @cached_property
    def _ascending(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns in the order of their names, and those names."""
        order = np.argsort(self.array)
        return order, self.array[order]

    def columns_of(self, wanted: np.ndarray) -> np.ndarray:
        """The column that has each of these names, or -1 where none has."""
        if not len(self):
            return np.full(len(wanted), -1)
        order, names = self._ascending
        place = np.searchsorted(names, wanted).clip(max=len(self) - 1)
        is_found = (names[place] == wanted) & (wanted != NAMELESS)
        return np.where(is_found, order[place], -1)
