"""Room for the model's own rounding, and the test that nothing in it overflows.

As it runs, a model computes each node's result only to within

    share * terms + floor

where the terms are the same sum, but of absolute values. A bound that holds for every such error
holds for the model as it runs, in whichever order it adds. That assumes a number type with no
greatest number, so a proof also needs `Overflow` to show that none is passed.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from incbab.network import nodes
from incbab.network.nodes import Activate, Node


class Room(NamedTuple):
    share: float = 0.0  # in the worst case
    typical_share: float = 0.0  # on a large network, where the room is estimated
    floor: np.ndarray | float = 0.0  # (size,), or one for all elements
    greatest: float = math.inf  # that the terms may reach
    greatest_operand: float = math.inf
    summands: int = 0  # of a sum, with its bias. Its share is at least this many times the next
    sum_unit: float = 0.0


NO_ROOM = Room()
Rooms = Mapping[Node, Room]  # a node that is absent is exact

_Gains = dict[Node | None, float]  # a bound on some terms: factors on sizes, and None's on 1


def greatest_gain(node: Node) -> float:
    """The most by which an affine node's terms exceed its operands."""
    if isinstance(node, nodes.Convolution):
        return node.greatest_gain
    if isinstance(node, nodes.Scale):
        return float(node.weights.get(absolute=True).max(initial=0))
    return 1.0


def _merged(parts: Sequence[_Gains], add: bool) -> _Gains:
    """For the sum of some values or, without `add`, for whichever is the largest."""
    merged: _Gains = {}
    for part in parts:
        for key, gain in part.items():
            before = merged.get(key, 0.0)
            merged[key] = before + gain if add else max(before, gain)
    return merged


def _times(gains: _Gains, factor: float) -> _Gains:
    return {key: gain * factor for key, gain in gains.items()}


class Overflow:
    """Whether an operator's terms can pass the greatest number of its type.

    Each node's terms are at most a weighted sum of the *sizes*, the largest absolute values, of the
    input and of the activations before it. The weights over the limits are merged into one list.
    """

    def __init__(self, start: Node, steps: Sequence[Node], rooms: Rooms) -> None:
        gains: dict[Node, _Gains] = {}
        self.loads: _Gains = {}  # the share of some limit that each unit of a size may use
        for node in (start, *steps):
            room = rooms.get(node, NO_ROOM)
            operands = [gains[source] for source in node.sources]
            own: _Gains = {node: 1.0}
            if node is not start and not isinstance(node, Activate):
                own = _merged(operands, add=isinstance(node, nodes.Sum))
                own = _times(own, greatest_gain(node))
            if isinstance(node, nodes.Shift):
                own[None] = own.get(None, 0.0) + float(node.weights.get(absolute=True).max())
            own = _times(own, 1 + room.share)
            own[None] = own.get(None, 0.0) + float(np.max(room.floor))
            gains[node] = own
            self._limit([own], room.greatest)
            self._limit(operands, room.greatest_operand)

    def _limit(self, values: Sequence[_Gains], greatest: float) -> None:
        for gains in values if greatest < math.inf else ():
            for key, gain in gains.items():
                self.loads[key] = max(self.loads.get(key, 0.0), gain / greatest)

    def weights(self, tensors: Sequence[Node | None]) -> tuple[np.ndarray, float]:
        """Nothing overflows while `weights @ sizes` of these tensors stays below the number.

        They must include the input and every activation.
        """
        weights = [0.0 if node is None else self.loads.get(node, 0.0) for node in tensors]
        return np.array(weights), 1 - 1e-6 - self.loads.get(None, 0.0)
