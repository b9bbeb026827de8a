"""Whether a model is made for pixels of 0 to 255, as those with a rescaling layer are."""

from typing import NamedTuple

import numpy as np

from incbab.network.graph import Graph
from incbab.network.nodes import Activate, Convolution, Node, Shift

_SMALL_STEP = 1 / 32  # a division by a raw image's standard deviation, about 58, leaves less
_FAR_OFFSET = 16  # times the step; a raw image's mean is about 100


class _Step(NamedTuple):
    black: np.ndarray  # a node's values where all inputs are 0
    reach: np.ndarray  # how far inputs from 0 to 1 can move them, at most
    is_mixed: bool  # a layer has been applied


def takes_raw_pixels(graph: Graph | None) -> bool:
    """Whether inputs from 0 to 1 hardly move some step up to the first layer's activation."""
    if graph is None:
        return False
    known: dict[Node, _Step] = {
        graph.input: _Step(np.zeros((1, graph.inputs)), np.ones((1, graph.inputs)), False)
    }
    for node in graph.nodes:
        if not all(source in known for source in node.sources):
            continue
        blacks, reaches, mixed = zip(*(known[source] for source in node.sources), strict=True)
        if isinstance(node, Activate) and any(mixed):
            continue
        black = node.apply(blacks)
        # An activation that comes before any layer clips the pixels.
        keeps_reach = isinstance(node, Shift | Activate)
        reach = reaches[0] if keeps_reach else node.apply(reaches, absolute=True)
        known[node] = _Step(black, reach, any(mixed) or isinstance(node, Convolution))
        slight = (reach <= _SMALL_STEP) | (_FAR_OFFSET * reach < np.abs(black))
        if reach.any() and slight[reach > 0].all():
            return True
    return False
