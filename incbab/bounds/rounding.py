"""One account of everything that is inexact about a neuron: its `scale`.

A kernel gives up `ROUNDING * scale` for each unit of a neuron's multipliers. That must cover

- the kernel's own arithmetic, and half a step in each end of the box, both of which are
  relative to the absolute terms in the neuron's z;
- what merging the model's linear steps rounded, which each `LinearMap` records;
- on a large network's graph, what its operators round;
- in a fold, what folding rounded;
- underflow; and near overflow the scale is infinite, so that nothing is proved;
- the room for the model's own rounding, unless the question is about the reals.

All of these grow with the magnitudes of the variables. Ours are too small for that to matter, but
the room is not: a wide box's loose bounds would inflate it for good. So a system with room states
its scale as a function of the magnitudes, which a search can take from each batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from incbab.network.graph import Graph
from incbab.network.linear import LinearMap
from incbab.network.nodes import UNIT, Node
from incbab.properties.query import Form
from incbab_kernels import ROUNDING

PER_ROUNDING = UNIT / ROUNDING  # what one more rounding of some terms adds to a scale
# A pass rounds at most four times for each variable, and ROUNDING allows for 8,192 roundings.
_VARIABLES_COVERED = 2000
# A product that underflows errs by 5e-324. While no variable, times all that one layer can amplify
# it by, passes LARGEST, the least scale covers any number of those. Nor does a square overflow.
LARGEST = 1e150
UNDERFLOW = 1e-100


class LayerError(NamedTuple):
    """A layer's scale is `factor * terms + offset + gain * weight @ magnitudes`.

    The terms are those that `Program.intervals` gives, over both ends of each variable.
    """

    factor: float
    offset: np.ndarray  # (width,)
    weight: csr_array | None = None
    gain: float = 1.0


def growth(variables: int) -> float:
    """The factor on its terms that a neuron's scale needs in a system of this size."""
    return max(1.0, variables / _VARIABLES_COVERED)


def greatest_magnitude(graph: Graph, forms: Sequence[Form]) -> float:
    """That a variable may reach, in a system for this graph and these rows."""
    coefficients = (abs(c) for form in forms for _, c in (*form.inputs, *form.outputs))
    return LARGEST / graph.amplification / max([1.0, *coefficients])


def import_errors(layers: Sequence[LinearMap], variables: int, has_room: bool) -> list[LayerError]:
    errors = []
    for layer in layers:
        merging = PER_ROUNDING * layer.roundings
        factor = growth(variables) + merging
        if has_room:
            # The kernels' terms add both ends, so they are at most twice the magnitudes'.
            gain = 2 * factor + merging + layer.room_share / ROUNDING
            offset = gain * layer.bias_terms + layer.floor() / ROUNDING
            errors.append(LayerError(0.0, offset, layer.terms(), gain))
        else:
            errors.append(
                LayerError(factor, merging * layer.bias_terms, layer.weight_terms, merging)
            )
    return errors


class OverflowTest(NamedTuple):
    """Whether the model can pass the greatest number of a type, given its variables' magnitudes."""

    starts: np.ndarray  # the first variable of the input, of each hidden layer and of the rows
    weights: np.ndarray  # on the largest magnitude in each of those
    limit: float

    @classmethod
    def of(
        cls, graph: Graph, activations: Sequence[Node | None], starts: Sequence[int]
    ) -> "OverflowTest | None":
        """`activations` are those of the hidden layers. Their `starts` go on to the rows."""
        if graph.overflow is None:
            return None
        weights, limit = graph.overflow.weights([graph.input, *activations])
        return cls(
            np.append(0, graph.inputs + np.array(starts[: len(activations) + 1])), weights, limit
        )

    def fails(self, magnitudes: np.ndarray) -> bool:
        """`magnitudes` (n + N) are of x and of h."""
        sizes = np.maximum.reduceat(magnitudes, self.starts)[:-1]
        counted = self.weights > 0
        return not self.weights[counted] @ sizes[counted] < self.limit
