"""Bound tightening at the root, level by level.

The levels are: as imported (0), folded (1), tightened by alpha-CROWN (2), and then by a small
tree for each neuron, four times as large each time.
"""

import math

from incbab.bounds.fold import fold, fold_work
from incbab.bounds.large.root import refolded, worth_refolding
from incbab.bounds.magnitudes import rescaled
from incbab.bounds.neurons import Root, tighten, tightening_work
from incbab.bounds.probing import NeuronTrees, probe, probing_work
from incbab.exact import milp
from incbab.search import modes
from incbab.search.context import Context

_PROBED = 3
_MILP_BOOST = 4  # times as many splits, since only the neurons that HiGHS picks get any
_STALLED_PASSES = 30_000  # about a thousand domains


def _splits(level: int) -> int:
    """Of each neuron's trees, on the way up from `level`."""
    return int(6 * 4 ** (level + 1 - _PROBED))


def price(root: Root) -> float:
    """The tree work after which the next level is worth its cost.

    That is a quarter or a half of the cost: a tree that has come so far seldom ends soon.
    """
    if root.system.on_graph:  # its fold was too large
        return math.inf
    if root.level == 0:
        return fold_work(root.system)
    if root.level == 1:
        cost = tightening_work(root, modes.NEURONS) / 4
    else:
        cost = 0 if root.system.smooth_layers else probing_work(root, _splits(root.level)) / 2
    return cost + (0 if root.graph else fold_work(root.system) / 4) if cost else math.inf


class Tightening:
    """Keeps the neurons' latest trees, starting from an earlier query's."""

    def __init__(self, context: Context, neuron_trees: NeuronTrees | None) -> None:
        self._context = context
        self._meter = context.meter
        self.neuron_trees = neuron_trees

    def next_level(self, root: Root) -> Root:
        self._meter.enter("root")
        level = root.level + 1
        root = root.copy()  # an earlier query may share it
        if 1 < level <= _PROBED and (old := self.neuron_trees):
            self.neuron_trees = probe(root, _splits(_PROBED), self._meter, old) or old
            level = _PROBED
        elif level == 2:
            tighten(root.system, root.ranges, modes.NEURONS, self._meter, first_layer=1)
        elif level > 2 and self._asks_milp(root):
            self._meter.enter("solver")
            chosen = milp.worth_tightening(root, _splits(root.level), self._meter)
            probe(root, _MILP_BOOST * _splits(root.level), self._meter, chosen=chosen)
        elif level > 2:
            self.neuron_trees = probe(root, _splits(root.level), self._meter) or self.neuron_trees
        self._context.note_phases(root)
        root = rescaled(root, root.ranges)
        # A fold would keep the chance of an overflow for good, and pass room on through |W|.
        if not root.rows_are_finite or (
            root.system.log and self._context.options.arithmetic != "real"
        ):
            return root.at_level(level)
        if not root.graph:
            return fold(root, self._meter).at_level(level)
        return (refolded(root, self._meter) if worth_refolding(root) else root).at_level(level)

    def _asks_milp(self, root: Root) -> bool:
        options = self._context.options
        return options.tighten == "milp" and options.milp and milp.encodable(root)

    def after_stalling(self, root: Root) -> Root:
        """The first levels at once, where they cost less than a small tree would."""
        work = _STALLED_PASSES * root.system.work[-1]
        while root.level < _PROBED and price(root) < work:
            root = self.next_level(root)
        return root

    def up_to(self, root: Root, level: int) -> Root:
        """Take at once the levels of an earlier tree's root. Its neuron trees stand for all."""
        level = _PROBED if self.neuron_trees else level
        while root.level < level and price(root) < math.inf:
            root = self.next_level(root)
        return root
