"""A pass over a model that keeps shapes alone, so that one too large is refused unbuilt."""

import math
from collections.abc import Sequence

import numpy as np

from incbab_check import BadFile
from incbab_check.affine import (
    MOST_ELEMENTS,
    MOST_ENTRIES,
    Builder,
    Value,
    require_elements,
    require_room,
)


def _blank(shape: Sequence[int]) -> np.ndarray:
    require_elements(shape)
    return np.broadcast_to(0.0, shape)


class Rehearsal(Builder):
    """Each step gives a constant that takes no memory."""

    def __init__(self) -> None:
        self.float32 = False
        self.variables = 0
        self._products = 0

    def activate(self, function: str, value: Value) -> Value:
        return self.new_input(value.shape)

    def new_input(self, shape: Sequence[int]) -> Value:
        self.variables += math.prod(shape)
        if self.variables > MOST_ELEMENTS:
            raise BadFile(f"the network passes the limit of {MOST_ELEMENTS:,} inputs and neurons")
        return _blank(shape)

    def add(self, left: Value, right: Value, modelled: bool = True) -> Value:
        return _blank(np.broadcast_shapes(left.shape, right.shape))

    def weighted(
        self, value: Value, places: np.ndarray, weights: Value, modelled: bool = True
    ) -> Value:
        shape = np.broadcast_shapes(places.shape, weights.shape)
        require_room(math.prod(shape))
        present = int(np.count_nonzero(places >= 0))
        self._products += present * math.prod(shape) // max(places.size, 1)
        if self._products > MOST_ENTRIES:
            raise BadFile(f"the network passes the limit of {MOST_ENTRIES:,} multiply-adds")
        return _blank(shape[:-1])

    def power(self, value: Value, exponent: float) -> Value:
        return _blank(value.shape)
