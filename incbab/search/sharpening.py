"""A root's levels: as imported (0), folded (1), tightened by alpha (2), then by growing trees."""

import math

from incbab.bounds.fold import fold, fold_work
from incbab.bounds.neurons import Root, tighten, tightening_work
from incbab.bounds.probing import Forest, probe, probe_again, probing_work
from incbab.search import milp, tactics
from incbab.search.context import Context

_PROBED = 3


def _splits(level: int) -> int:
    """Of each neuron's trees, on the way up from `level`."""
    return int(6 * 4 ** (level + 1 - _PROBED))


def price(root: Root) -> float:
    """The tree work after which the next level is worth its cost."""
    if root.level == 0:
        return fold_work(root.net)
    if root.level == 1:
        cost = tightening_work(root, tactics.NEURONS) / 4
    else:
        cost = 0 if root.net.smooth_layers else probing_work(root, _splits(root.level)) / 2
    return cost + fold_work(root.net) / 4 if cost else math.inf


class Sharpener:
    """Keeps the neurons' latest trees, starting from an earlier query's."""

    def __init__(self, context: Context, forest: Forest | None) -> None:
        self._context, self._meter, self.forest = context, context.meter, forest

    def next_level(self, root: Root) -> Root:
        self._meter.enter("root")
        level, root = root.level + 1, root.copy()  # an earlier query may share it
        if 1 < level <= _PROBED and self.forest:
            probe_again(root, self.forest, self._meter)
            level = _PROBED
        elif level == 2:
            tighten(root.net, root.region, tactics.NEURONS, self._meter, first_layer=1)
        elif level > 2 and self._context.options.tighten == "milp" and milp.encodable(root):
            self._meter.enter("solver")
            milp.tighten(root, _splits(root.level), self._meter)
        elif level > 2:
            self.forest = probe(root, _splits(root.level), self._meter) or self.forest
        self._context.note_phases(root)
        return fold(root, self._meter).at_level(level)

    def up_to(self, root: Root, work: float) -> Root:
        """Take at once the levels that a tree as costly as `work` would come to."""
        while work > price(root) or (self.forest and root.level == 1):
            root = self.next_level(root)
        return root
