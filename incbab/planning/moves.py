"""Driving a tree to its end, with dearer moves as it proves hard.

No one can tell in advance whether a query needs ten domains or ten million. So the search starts
with branching alone, and buys each dearer move once it has spent a set share of what that move will
cost. An easy query then never pays for one, and a hard one loses only a constant factor by waiting.
`base/parts.py` has those shares. Cost is counted and never read off the clock, so runs repeat.

Why it is sound: a move does one of three things. It gives a root with narrower ranges, on which
the open cases start again. Or it closes a case by an exact bound, and the tree drops that case. Or
it offers a point, which counts only if the model itself confirms it. A bad choice only costs time.
"""

import math

import torch
from torch import Tensor

from incbab.attack.gradient import NearMiss
from incbab.base.errors import WithinRounding
from incbab.base.parts import Part
from incbab.bounds.hull import hull_refutes, hull_work
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import Root
from incbab.lemmas.lemma import Hints
from incbab.planning.hopeless import doubting_work, is_within_rounding
from incbab.planning.quadratic import QuadraticRival
from incbab.planning.solvers import Solvers, settle
from incbab.planning.tightening import Tightening, price
from incbab.properties.problem import FEW_INPUTS, HALVABLE_INPUTS
from incbab.search import modes
from incbab.search.context import Context
from incbab.search.domains import Domains
from incbab.search.tree import Tree
from incbab_kernels import Detail

_ATTACK_STEPS = 30
_NEW_TREE = 40  # calls: a few steps, in which a tree on a tighter root often ends
_ADOPT_AFTER = 100  # calls: about what testing old conflicts costs
_PAYING = 0.9  # of the open neurons: a deep dense network keeps fewer, a shallow one 99%
_RIVAL_INPUTS = range(4, HALVABLE_INPUTS + 1)  # with fewer, splitting inputs always wins
_RIVAL_EARLIEST = 1e8
_RIVAL_LATEST = 6e10  # ACAS Xu's trees end before that
_RIVAL_SHARE = 0.15  # of the work, while the rival looks worse
_BETTER_RIVAL_SHARE = 0.75


def inputs_first(context: Context, root: Root) -> bool:
    """A guess, from random networks, at the kind of split whose tree is smaller."""
    split = context.options.split
    inputs = context.problem.free_inputs
    if split != "auto" or inputs > FEW_INPUTS:
        return split == "input"
    return inputs < 8 or root.system.smooth_layers or root.open_neurons > 4 * inputs


def _rival_cost(context: Context, tree: Tree) -> float:
    """A guess at what the other kind of split would need."""
    inputs = context.problem.free_inputs
    if context.options.split != "auto" or inputs not in _RIVAL_INPUTS:
        return math.inf
    doublings = tree.root.open_neurons / 16 if tree.mode.split_inputs else inputs / 2
    return min(_RIVAL_EARLIEST * 2 ** min(doublings, 20), _RIVAL_LATEST)


class Search:
    """`tree` covers whatever is not proved, even when `run` ends in an exception."""

    def __init__(
        self,
        context: Context,
        tree: Tree,
        tightening: Tightening,
        quadratic: QuadraticRival | None = None,
    ) -> None:
        self.tree = tree
        self.work = 0.0  # of all trees with linear bounds, so far
        self._quadratic = quadratic or QuadraticRival(context, Hints(), None)
        self._context = context
        self._meter = context.meter
        self._tightening = tightening
        self._solvers = Solvers(context, tree.root)
        self._tighten_after = price(tree.root)
        self._restarts = 64  # of the next attack
        self._adopts = True
        self._ranges_pay = False
        self._hull_tried: Root | None = None
        self._rival: Tree | None = None
        self._rival_cost = _rival_cost(context, tree)
        self._doubting_cost = doubting_work(tree.root)
        self._doubted: NearMiss | None = None

    def run(self) -> None:
        """Each move looks whether it is due, and only branching always is."""
        moves = (
            self._bound_quadratically,
            self._adopt_conflicts,
            self._use_hull,
            self._tighten,
            self._attack,
            self._call_solvers,
            self._add_rival,
            self._branch,
            self._give_up_near_rounding,
        )
        while not self._is_over:
            for move in moves:
                if not self._is_over:
                    move()
        has_witness = self._context.goals.finished
        if self.tree.undecided and self.tree.root.system.has_room and not has_witness:
            raise WithinRounding

    @property
    def _is_over(self) -> bool:
        return self.tree.finished or self._context.goals.finished

    def _can_afford(self, part: Part, cost: float) -> bool:
        return self.work >= part.price * cost and self._context.options.allows(part)

    def _branch(self) -> None:
        """One step, of the rival if that has had less than its share."""
        tree = self.tree
        rival = self._rival
        if rival and not rival.finished:
            looks_better = rival.estimated_rest() < tree.estimated_rest()
            share = _BETTER_RIVAL_SHARE if looks_better else _RIVAL_SHARE
            tree = rival if rival.work < share * self.work else tree
        before = tree.work
        tree.step()
        self.work += tree.work - before
        if tree.finished and not tree.undecided:
            self.tree = tree

    def _bound_quadratically(self) -> None:
        """For as long as that has had less than its share. The attack goes on meanwhile."""
        while not self._is_over and self._quadratic.is_due(self.tree, self.work):
            before = self._meter.work
            self._quadratic.step(self.tree)
            if self._ranges_pay:  # then they serve both trees, and both save up for them
                self.work += self._meter.work - before
            if not self._is_over:
                self._attack()

    def _attack(self) -> None:
        """Its price is on all the work so far, since a witness ends every other move too."""
        attack = self._context.attack
        system = self.tree.root.system
        cost = 2 * _ATTACK_STEPS * self._restarts * system.work[-1]
        if not attack.enabled or Part.ATTACK.price * (attack.work + cost / 2) >= self._meter.work:
            return
        self._meter.enter("attack")
        self._meter.count(Part.ATTACK)
        case = self.tree.open_cases()
        boxes = self._context.boxes_of(case, system)
        attack.restart(system, case, boxes, self._restarts, _ATTACK_STEPS)
        self._restarts = min(2 * self._restarts, 1024)

    def _tighten(self) -> None:
        """A fold keeps the tree. Narrower ranges are worth more than the tree, so it restarts."""
        tree = self.tree
        if self.work <= self._tighten_after or not self._tightening.allows(tree.root):
            return
        if tree.root.level == 0:
            tree.move_to(self._tightening.next_level(tree.root))
            self._tighten_after = price(tree.root)
        elif tree.mode.split_inputs:  # it bounds the neurons in every domain anyway
            self._tighten_after = math.inf
        elif self._nearly_done():
            self._tighten_after = 1.25 * self.work
        else:
            self._restart_tighter()

    def _nearly_done(self) -> bool:
        due = price(self.tree.root)
        return self.tree.estimated_rest() < due and self.tree.work < 3 * due

    def _restart_tighter(self) -> None:
        try:
            root = self._tightening.next_level(self.tree.root)
            self._ranges_pay = root.open_neurons < _PAYING * self.tree.root.open_neurons
            self.tree = self._restarted(root, split_inputs=False)
        except torch.OutOfMemoryError:  # it worked on a copy, so the tree can go on as it is
            self._tighten_after = math.inf
            return
        due = price(root)
        first_steps = min(due / 2, _NEW_TREE * root.system.costs.call)
        self._tighten_after = max(due, self.work + first_steps)

    def _restarted(self, root: Root, split_inputs: bool) -> Tree:
        context = self._context
        domains = context.whole_cases(root, self.tree.open_cases())
        if not split_inputs:  # a tree's few steps would start far below the root's bound
            self._bound_whole(root, domains)
        return Tree(context, root, context.mode(root, split_inputs), domains)

    def _bound_whole(self, root: Root, domains: Domains) -> Tensor:
        schedule = modes.SMOOTH_ROOT if root.system.smooth_layers else modes.ROOT
        ranges = domains.ranges(root)
        duals = domains.duals
        return bound_margins(
            root.system, ranges, duals, schedule, self._meter, detail=Detail.NONE
        ).value

    def _adopt_conflicts(self) -> None:
        """A related query's, once this root is as tight as that one's was."""
        tree = self.tree
        root = tree.root
        kept = self._context.multipliers.inherited
        if not (kept and self._adopts and tree.by_path and max(root.level, 1) >= kept.level):
            return
        if not self._can_afford(Part.ADOPTION, _ADOPT_AFTER * root.system.costs.call):
            return
        self._meter.count(Part.ADOPTION)
        self._adopts = False
        case = tree.open_cases()
        if self._context.adopt_conflicts(root, case):
            tree.drop_cases(case[~self._context.unrefuted(root, case)])

    def _use_hull(self) -> None:
        """Once for each root that has been folded."""
        tree = self.tree
        root = tree.root
        if root is self._hull_tried or tree.mode.split_inputs or not root.level:
            return
        if self._solvers.is_tiny or not self._can_afford(Part.HULL, hull_work(root)):
            return
        self._hull_tried = root
        self._meter.enter("root")
        self._meter.count(Part.HULL)
        domains = self._context.whole_cases(root, tree.open_cases())
        for index in self._bound_whole(root, domains).argsort().tolist():  # the hardest first
            one = domains.between(index, index + 1)
            if not hull_refutes(root, one.ranges(root), one.duals, self._meter):
                return  # the tree is needed anyway
            settle(self._context, tree, one.case)

    def _call_solvers(self) -> None:
        if self._solvers.are_due(self.tree, self.work):
            self._solvers.solve_cases(self.tree, self.work)

    def _add_rival(self) -> None:
        """A stalling tree gets a rival that makes the other kind of split."""
        if not self._can_afford(Part.RIVAL, self._rival_cost):
            return
        if self.tree.estimated_rest() >= 20 * self.work:
            self._meter.count(Part.RIVAL)
            self._rival = self._restarted(self.tree.root, not self.tree.mode.split_inputs)
            self._rival_cost = math.inf

    def _give_up_near_rounding(self) -> None:
        """Over the reals, the margin that bounds give up is so small that a search can go on."""
        root = self.tree.root
        system = root.system
        if root.rows_are_finite and not (system.has_room or system.overflow):
            return
        may_shrink = self.tree.mode.clip and system.scale_map  # the scale, as boxes get smaller
        if self.tree.undecided or not (root.rows_are_finite or may_shrink):
            raise WithinRounding
        miss = self._context.attack.nearest
        if (
            miss
            and miss is not self._doubted
            and self._can_afford(Part.NEAR_MISS, self._doubting_cost)
        ):
            self._meter.count(Part.NEAR_MISS)
            self._doubting_cost = 2 * self.work / Part.NEAR_MISS.price  # again after as much work
            self._doubted = miss
            if is_within_rounding(self._context, root, miss):
                raise WithinRounding
