"""Less room for a long sum of ReLUs, once their ranges are known.

A sum of n terms gets room for n roundings of T, the sum of their sizes. For a dense layer behind a
convolution, that can be more than a hard property has to spare. Two facts give a quarter of it:

1. An inactive ReLU is exactly zero, and adding zero is exact. So only k additions round.
2. No ReLU is negative, so a term has its weight's sign. In whichever order they are added, a
   partial sum is no larger than M: the sum of the positive terms, or that of the negative ones.

With u the unit of rounding, the products err by u T together. Each addition errs by u times a
partial sum, which is at most (1 + u) M, the bias, and all errors so far. So while n u < 0.01, the
whole is below

    1.02 u (T + k M)

and the bias's part, for which the room is left as it was.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from incbab.network import nodes
from incbab.network.expansion import Layer
from incbab.network.graph import Graph
from incbab.network.room import NO_ROOM
from incbab_kernels import Kind

_FEWEST = 512  # summands: the room for fewer is not worth two more products at every root


class LongSum(NamedTuple):
    weight: csr_array  # (width, variables), with one entry for each of the model's terms
    summands: int
    unit: float

    @classmethod
    def of(cls, graph: Graph, layer: Layer) -> "LongSum | None":
        """If the layer's z is one such sum, and perhaps a bias."""
        node = layer.node.sources[0] if layer.node else None
        if isinstance(node, nodes.Shift):
            node = node.sources[0]
        if not isinstance(node, nodes.Convolution) or layer.linear.weight_terms is not None:
            return None
        (source,) = node.sources
        is_relu = isinstance(source, nodes.Activate) and source.kind == Kind.RELU
        room = graph.rooms.get(node, NO_ROOM)
        is_long = room.summands >= _FEWEST and room.summands * room.sum_unit < 0.01
        if not (is_relu and is_long) or source in graph.rooms:
            return None
        return cls(layer.linear.weight, room.summands, room.sum_unit)

    def spared(self, magnitudes: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """(width,) the part of its room that it does not need. `terms` is |W| @ magnitudes."""
        weight = self.weight
        magnitudes = magnitudes[: weight.shape[1]]
        larger_side = (terms + np.abs(weight @ magnitudes)) / 2
        pattern = csr_array((np.ones(weight.nnz), weight.indices, weight.indptr), weight.shape)
        rounding = pattern @ (magnitudes != 0)  # additions; one of them is the bias's
        needed = 1.02 * (terms + rounding * larger_side)
        return self.unit * np.nan_to_num(self.summands * terms - needed, posinf=0).clip(0)
