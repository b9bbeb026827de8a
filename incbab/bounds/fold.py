"""Fold a system over its box: the same function there, with less to compute.

Pinned inputs go into the biases and inactive ReLUs go away. Active ones are linear, so they
can be multiplied out. That is done a layer at a time, and only where the product is smaller
than its factors: for dense layers it nearly always is, while a convolution stays sparse.

Each neuron's scale (see `rounding`) takes in those of the neurons multiplied into it, and the
roundings of that product. It stays with the fold, whichever smaller box the fold is used in. Where
inputs are few enough to be split, it stays a function of the remaining variables' magnitudes.
"""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from incbab.base.matrices import multiply, product_size, used_columns
from incbab.base.stats import Meter
from incbab.bounds.costs import NEURON_WORK
from incbab.bounds.magnitudes import magnitudes_in
from incbab.bounds.neurons import Root
from incbab.bounds.pairs import lone_differences, system_of
from incbab.bounds.rounding import PER_ROUNDING, LayerError
from incbab.bounds.system import Origin, System, compiled
from incbab.properties.problem import HALVABLE_INPUTS
from incbab_kernels import FUNCTIONS, ROUNDING, Kind, Ranges, SparseSystem

_NEARLY_STABLE = 4  # roundings; a z that cancels to zero gets two of them as its bounds


def fold_work(system: System) -> float:
    """What folding costs, in the meter's multiply-adds."""
    return len(system.layout.kinds) * (3e7 + 300 * system.matrix.weight.nnz)


class _Folding:
    """The rows and columns that are left. Column `inputs + i` is row i's h."""

    def __init__(self, root: Root) -> None:
        layout = root.system.matrix
        box, bounds, scale = (tensor.cpu().numpy() for tensor in root.ranges[:3])
        relu = root.system.kinds == Kind.RELU
        pinned = box[0, 0] == box[0, 1]
        pinned[0] &= not pinned.all()  # the kernels need an input
        self.free = np.flatnonzero(~pinned)
        self.neurons = np.arange(layout.neurons)
        # A ReLU whose z passes zero by no more than rounding is stable, with that much error in h.
        beyond = np.stack([-bounds[0, 0], bounds[0, 1]]).clip(0) / ROUNDING
        active, inactive = relu & (beyond <= _NEARLY_STABLE * scale) & np.isfinite(beyond)
        self.linear = (root.system.kinds == Kind.LINEAR) | active
        # A function that may be undefined stays even if unread, and keeps the bounds from proving.
        self.partial = np.array([function.partial for function in FUNCTIONS])[root.system.kinds]
        error = np.where(inactive, beyond[1], np.where(active, beyond[0], 0))
        constants = np.concatenate([np.where(pinned, box[0, 0], 0), np.zeros(layout.neurons)])
        self.bias = layout.bias + layout.weight @ constants
        # A neuron's scale is `scale + scale_weight @ magnitudes`.
        self.scale = scale.copy()
        self.scale_weight = None
        self.magnitudes = magnitudes_in(root.system, root.ranges).cpu().numpy()
        if len(self.free) <= HALVABLE_INPUTS and root.system.scale_map:
            self.scale_weight, self.scale = root.system.scale_map
        # Each z with nothing cancelling; twice that, as the kernels count both ends.
        self.terms = 2 * (abs(layout.weight) @ self.magnitudes + np.abs(layout.bias))
        self._pay_for(np.full(layout.neurons, pinned.sum()))
        if error.any():
            self.scale += 2 * (abs(layout.weight) @ np.append(np.zeros(layout.inputs), error))
        self.weight: csr_array = layout.weight
        is_lone = lone_differences(layout, ~(inactive | active))
        self._keep(~(inactive | is_lone), ~pinned)

    def _pay_for(self, roundings: np.ndarray) -> None:
        """So many more of each neuron's terms. A scale is at least its terms, but with room for
        the model's rounding it is a billion times more.
        """
        share = PER_ROUNDING * roundings
        if self.scale_weight is None:
            self.scale = self.scale + share * np.fmin(self.scale, self.terms)
        else:
            self.scale = self.scale * (1 + share)
            self.scale_weight = self.scale_weight * (1 + float(share.max()))

    def _keep(self, rows: np.ndarray, inputs: np.ndarray | None = None) -> None:
        columns = np.concatenate(
            [np.ones(len(self.free), bool) if inputs is None else inputs, rows]
        )
        self.weight = self.weight[np.flatnonzero(rows)][:, np.flatnonzero(columns)]
        if self.scale_weight is not None:  # a variable that goes keeps the root's magnitude
            self.scale = self.scale + self.scale_weight @ np.where(columns, 0, self.magnitudes)
            self.scale_weight = self.scale_weight[np.flatnonzero(rows)][:, np.flatnonzero(columns)]
            self.magnitudes = self.magnitudes[columns]
        self.neurons = self.neurons[rows]
        self.bias = self.bias[rows]
        self.scale = self.scale[rows]
        self.terms = self.terms[rows]

    def simplify(self, first: int, last: int) -> None:
        """Drop a layer's unread neurons, and multiply out its linear ones if that pays."""
        inside = (self.neurons >= first) & (self.neurons < last)
        dropped = (
            inside & ~used_columns(self.weight)[len(self.free) :] & ~self.partial[self.neurons]
        )
        linear = np.flatnonzero(inside & ~dropped & self.linear[self.neurons])
        if len(linear):
            source = self.weight[linear]
            readers = self.weight[:, len(self.free) + linear]
            saved = source.nnz + readers.nnz + NEURON_WORK * len(linear)
            if product_size(readers, source) - self._overlap(readers, source) <= saved:
                self.weight = self.weight + multiply(readers, source)
                self.bias = self.bias + readers @ self.bias[linear]
                self.scale = self.scale + abs(readers) @ self.scale[linear]
                if (own := self.scale_weight) is not None:
                    self.scale_weight = own + multiply(abs(readers), own[linear])
                self.terms = self.terms + abs(readers) @ self.terms[linear]
                self._pay_for(2 * np.diff(readers.indptr))
                dropped[linear] = True
        if dropped.any():
            self._keep(~dropped)

    def drop_lone_differences(self, layout: SparseSystem) -> None:
        is_kept = np.isin(np.arange(layout.neurons), self.neurons)
        is_lone = lone_differences(layout, is_kept)[self.neurons]
        if is_lone.any():
            self._keep(~is_lone)

    def _overlap(self, readers: csr_array, source: csr_array) -> int:
        """About how many entries of the product fall where W has one already."""
        rows = np.repeat(np.diff(readers.indptr) > 0, np.diff(self.weight.indptr))
        return int(np.count_nonzero(rows & used_columns(source)[self.weight.indices]))


def fold(root: Root, meter: Meter) -> Root:
    """Valid in `root`'s box and any smaller one. Columns keep their order."""
    system = root.system
    layout = root.system.matrix
    meter.work += fold_work(system)
    folding = _Folding(root)
    for layer in reversed(range(len(layout.kinds) - 1)):
        meter.deadline.check()
        if layer not in layout.pairs:  # differences stay, although nothing reads them
            folding.simplify(*layout.starts[layer : layer + 2])
    folding.drop_lone_differences(layout)
    folded = system_of(layout, folding.neurons, folding.weight, folding.bias)
    scale = folding.scale
    scale_weight = folding.scale_weight
    errors = [
        LayerError(0.0, scale[a:b], None if scale_weight is None else scale_weight[a:b])
        for a, b in pairwise(folded.starts)
    ]
    if scale_weight is not None:
        scale = scale + scale_weight @ folding.magnitudes
    twins = system.origin.twins
    origin = Origin(
        system.names.take(folding.neurons[: folded.hidden]),
        system.free[folding.free],
        system.origin.graph_size,
        system.has_room,
        twins=None if twins is None else twins[folding.neurons],
    )
    small = compiled(folded, errors, system.backend, origin)
    box = root.ranges.box.index_select(2, system.tensor(folding.free))
    bounds = root.ranges.bounds.index_select(2, system.tensor(folding.neurons))
    ranges = Ranges(box, bounds, system.tensor(scale), small.balls([root.region.ball]))
    return Root(small, root.region, ranges)
