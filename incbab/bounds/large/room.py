"""The room of a large network's layers for the model's own rounding, operator by operator."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from incbab.network import nodes
from incbab.network.graph import evaluate
from incbab.network.layers import Layer
from incbab.network.nodes import Activate, Node
from incbab.network.room import NO_ROOM, Room, Rooms, greatest_gain


class LayerRoom(NamedTuple):
    """As the model runs, a layer's z lies within `share * terms + floor` of the exact one.

    That covers the rounding of the activations that it reads, and of the input.
    """

    share: float = 0.0
    typical_share: float = 0.0  # for an estimate
    floor: np.ndarray = np.zeros(1)  # (size,) in its tensor's order, or (1,) for all

    def rounded(self, room: Room) -> "LayerRoom":
        return LayerRoom(
            self.share + room.share * (1 + self.share),
            self.typical_share + room.typical_share,
            self.floor * (1 + room.share) + room.floor,
        )


def _floor_through(node: Node, floors: Sequence[np.ndarray]) -> np.ndarray:
    if isinstance(node, nodes.Scale) and len(floors[0]) > 1:
        return np.asarray(floors[0] * node.spread(absolute=True))
    if isinstance(node, nodes.Sum | nodes.Shift):
        return np.asarray(sum(floors))
    return np.array([max(floor.max() for floor in floors) * greatest_gain(node)])


def room_of(layer: Layer, rooms: Rooms) -> LayerRoom:
    def step(node: Node, operands: list[LayerRoom]) -> LayerRoom:
        passed = LayerRoom(
            max(operand.share for operand in operands),
            max(operand.typical_share for operand in operands),
            _floor_through(node, [operand.floor for operand in operands]),
        )
        return passed.rounded(rooms.get(node, NO_ROOM))

    def read(node: Node) -> LayerRoom:
        is_paid_for = node.sources and not isinstance(node, Activate)  # as a layer of its own
        return LayerRoom() if is_paid_for else LayerRoom().rounded(rooms.get(node, NO_ROOM))

    return evaluate(layer.steps, {node: read(node) for node in layer.reads}, step)[layer.z]
