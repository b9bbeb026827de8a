"""Narrowing the root's ranges, level by level.

The levels are: as imported (0), folded (1), tightened by alpha-CROWN (2), and then by a small
tree for each neuron, four times as large each time.
"""

import math
from collections.abc import Callable

from incbab.base.parts import Part
from incbab.bounds.fold import fold, fold_work
from incbab.bounds.large.root import refolded, worth_refolding
from incbab.bounds.magnitudes import rescaled
from incbab.bounds.neurons import Root, optimise_ranges, tightening_work
from incbab.bounds.quadratic.solver import first_work, suits
from incbab.exact import milp
from incbab.lemmas.lemma import Hints
from incbab.search import modes
from incbab.search.context import Context
from incbab.search.probing import probe, probing_work

_PROBED = 3  # the first level with trees
_MILP_BOOST = 4  # times as many splits, since only the neurons that HiGHS picks get any
_STALLED_PASSES = 30_000  # about a thousand domains


def _splits(level: int) -> int:
    """Of each neuron's trees, on the way up from `level`."""
    return int(6 * 4 ** (level + 1 - _PROBED))


def _part_after(level: int) -> Part:
    return (Part.FOLD, Part.ALPHA, Part.NEURON_TREES)[min(level, 2)]


def price(root: Root) -> float:
    """The tree work after which the next level is worth its cost."""
    system = root.system
    if root.level == 0:
        return Part.FOLD.price * fold_work(system)
    if root.level == 1:
        cost = tightening_work(root, modes.NEURONS)
    else:
        cost = 0 if system.smooth_layers else probing_work(root, _splits(root.level))
    if not cost:
        return math.inf
    folding_again = 0 if root.graph or system.on_graph else fold_work(system) / 4
    return _part_after(root.level).price * cost + folding_again


class Tightening:
    """Keeps the neurons' latest trees, starting from an earlier query's."""

    def __init__(self, context: Context, hints: Hints, before_fold: Callable[[Root], None]) -> None:
        """`before_fold` is shown each tightened root while it still has all its neurons."""
        self.neuron_trees = hints.neuron_trees
        self._regrows = hints.whole_cases is not None  # a proof's trees were large enough for it
        self._context = context
        self._meter = context.meter
        self._before_fold = before_fold

    def allows(self, root: Root) -> bool:
        return self._context.options.allows(_part_after(root.level))

    def next_level(self, root: Root) -> Root:
        self._meter.enter("root")
        root = root.copy()  # an earlier query may share it
        level = self._narrow(root)
        self._context.note_phases(root)
        self._before_fold(root)
        return self._folded(rescaled(root, root.ranges)).at_level(level)

    def _narrow(self, root: Root) -> int:
        """In place; give the level that it has reached."""
        if root.level == 0:
            return 1
        if root.level < _PROBED and self.neuron_trees:  # they stand for alpha-CROWN too
            self._probe(root, _splits(_PROBED), replays=True)
            return _PROBED
        if root.level == 1:
            self._optimise_slopes(root)
        elif self._asks_milp(root):
            self._probe_as_the_milp_proposes(root)
        else:
            self._probe(root, _splits(root.level), replays=False)
        return root.level + 1

    def _optimise_slopes(self, root: Root) -> None:
        self._meter.count(Part.ALPHA)
        system = root.system
        recorder = self._context.recorder(root, replayable=False, about_ranges=True)
        for tasks, value, _ in optimise_ranges(system, root.ranges, modes.NEURONS, self._meter):
            if recorder is None:
                continue
            assert tasks.neuron is not None and tasks.side is not None and tasks.duals is not None
            upper = (tasks.side < 0).long()
            is_in_use = value >= tasks.side * root.ranges.bounds[0, upper, tasks.neuron]
            goal = 2 * system.variable_names[system.inputs + tasks.neuron] + upper
            node = recorder.plant(goal[is_in_use])
            recorder.note(node, root.ranges, tasks.duals[is_in_use], layer=tasks.layer)
            recorder.note_values(node, value[is_in_use])

    def _probe(self, root: Root, splits: int, replays: bool) -> None:
        self._meter.count(Part.NEURON_TREES)
        old = self.neuron_trees if replays else None
        grows = self._regrows or not replays
        recorder = self._context.recorder(root, replayable=grows, about_ranges=True)
        probe(root, splits, self._meter, recorder, old, self._regrows)
        if recorder and (trees := recorder.trace()):
            self.neuron_trees = trees

    def _asks_milp(self, root: Root) -> bool:
        options = self._context.options
        return options.tighten == "milp" and options.allows(Part.MILP) and milp.encodable(root)

    def _probe_as_the_milp_proposes(self, root: Root) -> None:
        self._meter.enter("solver")
        self._meter.count(Part.MILP)
        self._meter.count(Part.NEURON_TREES)
        splits = _splits(root.level)
        chosen = milp.worth_tightening(root, splits, self._meter)
        recorder = self._context.recorder(root, replayable=False, about_ranges=True)
        probe(root, _MILP_BOOST * splits, self._meter, recorder, chosen=chosen)

    def _folded(self, root: Root) -> Root:
        # On the graph, the fold was too large. And one would keep the chance of overflow for good.
        if root.system.on_graph or not root.rows_are_finite:
            return root
        if root.graph and not worth_refolding(root):
            return root
        self._meter.count(Part.FOLD)
        return refolded(root, self._meter) if root.graph else fold(root, self._meter)

    def after_stalling(self, root: Root) -> Root:
        """The first levels at once, where they cost less than a small tree would."""
        work = _STALLED_PASSES * root.system.work[-1]
        while root.level < _PROBED and self.allows(root) and price(root) < work:
            if root.level and suits(root) and first_work(root) < price(root):
                break  # the quadratic bound is cheaper, and may need no more
            root = self.next_level(root)
        return root

    def up_to(self, root: Root, level: int) -> Root:
        """Take at once the levels of an earlier tree's root. Its neuron trees stand for all."""
        level = _PROBED if self.neuron_trees else level
        while root.level < level and self.allows(root) and price(root) < math.inf:
            root = self.next_level(root)
        return root
