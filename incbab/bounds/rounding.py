"""One account of everything that is inexact about a neuron: its `scale`.

A kernel gives up `ROUNDING * scale` for each unit of a neuron's multipliers. That must cover

- the kernel's own arithmetic, and half a step in each end of the box, both of which are
  relative to the absolute terms in the neuron's z;
- what merging the model's linear steps rounded, which each `LinearMap` records;
- on a large network's graph, what its operators round;
- in a fold, what folding rounded. The fold states that as a scale, valid throughout its box.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from incbab.network.linear import LinearMap
from incbab.network.nodes import UNIT
from incbab_kernels import ROUNDING

PER_ROUNDING = UNIT / ROUNDING  # what one more rounding of some terms adds to a scale
# A pass rounds at most four times for each variable, and ROUNDING allows for 8,192 roundings.
_VARIABLES_COVERED = 2000
UNDERFLOW = 1e-270  # the least scale, but for that of a z with no terms, which is exactly zero


class LayerError(NamedTuple):
    """A layer's scale is `factor * terms + offset + weight @ |variables|`."""

    factor: float
    offset: np.ndarray  # (width,)
    weight: csr_array | None = None


def growth(variables: int) -> float:
    """The factor on its terms that a neuron's scale needs in a system of this size."""
    return max(1.0, variables / _VARIABLES_COVERED)


def import_errors(layers: Sequence[LinearMap], variables: int) -> list[LayerError]:
    errors = []
    for layer in layers:
        share = PER_ROUNDING * layer.roundings
        weight = None if layer.weight_terms is None else share * layer.weight_terms
        errors.append(LayerError(growth(variables) + share, share * layer.bias_terms, weight))
    return errors
