"""Driving a tree to its end, with dearer moves as it proves hard.

Each move is made once the search has cost a set share of what the move will, so an easy query
never pays for one and a hard one loses only a constant factor by waiting.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from incbab.attack.gradient import NearMiss
from incbab.base.errors import WithinRounding
from incbab.bounds.hull import hull_refutes, hull_work
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import Root
from incbab.exact import milp
from incbab.planning.hopeless import doubting_work, is_within_rounding
from incbab.planning.tightening import Tightening, price
from incbab.properties.problem import FEW_INPUTS, HALVABLE_INPUTS
from incbab.search import modes
from incbab.search.context import Context
from incbab.search.domains import Domains
from incbab.search.tree import Tree
from incbab_kernels import Detail

if TYPE_CHECKING:
    from incbab.exact.clause_learning import ClauseLearner

# The attack's share of all work is what a true property loses; a false one waits in proportion.
_ATTACK_SHARE = 0.08
_ATTACK_STEPS = 30
_NEW_TREE = 40  # calls: a few steps, in which a tree on a tighter root often ends
_MILP_AFTER = 1e10  # about a second: sooner helps `sat_relu`, and wastes time on all else
# HiGHS settles a tiny case even where the margin is a plateau that gradient steps cannot climb.
_TINY_FRONTIER = 1500  # on random networks of that size, trees that end soon stay below this
_PROVING_AGAIN = 5e11  # about a minute; after it, the verdict stands without a proof
_ADOPT_AFTER = 100  # calls: about what testing old conflicts costs. At once, `explain` lost 12%
_DOUBT_AFTER = 10  # times what it costs to test a near miss
_MOST_CONFLICTS = 2000  # of clause learning: `sat_relu` needs under a thousand
RIVAL_INPUTS = range(4, HALVABLE_INPUTS + 1)  # with fewer, splitting inputs always wins
_RIVAL_AFTER = (1e8, 6e10)  # at the earliest and at the latest: ACAS Xu's trees end before that
_RIVAL_SHARES = (0.15, 0.75)  # of the work, while the rival looks worse and while it looks better


def inputs_first(context: Context, root: Root) -> bool:
    """A guess, from random networks, at the kind of split whose tree is smaller."""
    split = context.options.split
    inputs = context.problem.free_inputs
    if split != "auto" or inputs > FEW_INPUTS:
        return split == "input"
    return inputs < 8 or root.system.smooth_layers or root.open_neurons > 4 * inputs


def _rival_price(context: Context, tree: Tree) -> float:
    """When the other kind of split is worth a try: the sooner, the smaller its tree should be."""
    inputs = context.problem.free_inputs
    if context.options.split != "auto" or inputs not in RIVAL_INPUTS:
        return math.inf
    doublings = tree.root.open_neurons / 16 if tree.mode.split_inputs else inputs / 2
    return min(_RIVAL_AFTER[0] * 2 ** min(doublings, 20), _RIVAL_AFTER[1])


class Search:
    """`tree` covers whatever is not proved, even when `run` ends in an exception."""

    def __init__(self, context: Context, tree: Tree, tightening: Tightening) -> None:
        self._context = context
        self._meter = context.meter
        self._tightening = tightening
        self.tree = tree
        self.work = 0.0  # the work is that of all trees so far
        self._tighten_after = price(tree.root)
        self._rival_after = _rival_price(context, tree)
        self._milp_after = _MILP_AFTER
        self._milp_frontier = _TINY_FRONTIER
        self._milp_nodes = 200
        self._restarts = 64
        self._tiny = tree.root.open_neurons <= milp.TINY
        self._learns = True  # until clause learning has failed once
        self._refuter: ClauseLearner | None = None  # of the latest case
        self._rival: Tree | None = None
        self._adopts = True
        self._hull_tried: Root | None = None
        self._doubt_after = _DOUBT_AFTER * doubting_work(tree.root)
        self._doubted: NearMiss | None = None

    def run(self) -> None:
        moves = (
            self._adopt_conflicts,
            self._use_hull,
            self._tighten,
            self._attack,
            self._solve_whole,
            self._add_rival,
            self._branch,
            self._give_up_near_rounding,
        )
        while not self.tree.finished:
            for move in moves:
                if not self.tree.finished:
                    move()
        if self.tree.undecided and self.tree.root.system.has_room:
            raise WithinRounding

    def _restarted(self, root: Root, split_inputs: bool) -> Tree:
        context = self._context
        domains = context.whole_cases(root, self.tree.open_cases())
        if not split_inputs:  # a tree's few steps would start far below the root's bound
            self._bound_whole(root, domains)
        return Tree(context, root, context.mode(root, split_inputs), domains)

    def _bound_whole(self, root: Root, domains: Domains) -> Tensor:
        schedule = modes.SMOOTH_ROOT if root.system.smooth_layers else modes.ROOT
        ranges = domains.ranges(root)
        meter = self._meter
        return bound_margins(
            root.system, ranges, domains.duals, schedule, meter, detail=Detail.NONE
        ).value

    def _adopt_conflicts(self) -> None:
        """A related query's, once this root is as tight as that one's was."""
        tree = self.tree
        root = self.tree.root
        kept = self._context.multipliers.inherited
        if not (kept and self._adopts and tree.by_path and max(root.level, 1) >= kept.level):
            return
        if self.work < _ADOPT_AFTER * root.system.costs.call:
            return
        self._adopts = False
        case = tree.open_cases()
        adopted = self._context.adopt_conflicts(root, case)
        if adopted and len(refuted := case[~self._context.unrefuted(root, case)]):
            tree.drop_cases(refuted)

    def _use_hull(self) -> None:
        """Once for each root that has been folded."""
        tree = self.tree
        root = self.tree.root
        if root is self._hull_tried or tree.mode.split_inputs or not root.level or root.system.log:
            return
        if self.work < hull_work(root) / 2 or self._tiny:
            return
        self._hull_tried, domains = root, self._context.whole_cases(root, tree.open_cases())
        self._meter.enter("root")
        for index in self._bound_whole(root, domains).argsort().tolist():
            one = domains.between(index, index + 1)
            if not hull_refutes(root, one.ranges(root), one.duals, self._meter):
                return  # the tree is needed anyway
            tree.drop_cases(one.case)

    def _tighten(self) -> None:
        tree = self.tree
        if self.work <= self._tighten_after:
            return
        if tree.root.level == 0:
            tree.move_to(self._tightening.next_level(tree.root))
        elif tree.mode.split_inputs or self._nearly_done():
            # An input search bounds its neurons anyway, and a tree near its end needs no help.
            self._tighten_after = math.inf if tree.mode.split_inputs else 1.25 * self.work
            return
        else:
            try:
                self.tree = self._restarted(self._tightening.next_level(tree.root), False)
            except torch.OutOfMemoryError:  # it worked on a copy, so the tree can go on as it is
                self._tighten_after = math.inf
                return
        due = price(self.tree.root)
        if self.tree is not tree:
            due = max(due, self.work + min(due / 2, _NEW_TREE * tree.root.system.costs.call))
        self._tighten_after = due

    def _nearly_done(self) -> bool:
        due = price(self.tree.root)
        return self.tree.estimated_rest() < due and self.tree.work < 3 * due

    def _attack(self) -> None:
        attack = self._context.attack
        system = self.tree.root.system
        cost = 2 * _ATTACK_STEPS * self._restarts * system.work[-1]
        if attack.enabled and attack.work + cost / 2 < _ATTACK_SHARE * self._meter.work:
            self._meter.enter("attack")
            case = self.tree.open_cases()
            boxes = self._context.boxes_of(case, system)
            attack.restart(system, case, boxes, self._restarts, _ATTACK_STEPS)
            self._restarts = min(2 * self._restarts, 1024)

    def _milp_is_due(self) -> bool:
        tree = self.tree
        if self._tiny and tree.frontier.size > self._milp_frontier:
            self._milp_frontier *= 4
            return self._context.options.split != "input"
        if self.work <= self._milp_after:
            return False
        self._milp_after *= 4
        return not tree.mode.split_inputs and tree.estimated_rest() >= 100 * self.work

    def _solve_whole(self) -> None:
        tree = self.tree
        context = self._context
        log = self.tree.root.system.log
        if not (self._milp_is_due() and milp.suits_whole_cases(tree.root)):
            return
        self._meter.enter("solver")
        # A tree that has closed next to nothing has no future to protect.
        self._milp_nodes *= 40 if tree.estimated_rest() > 1e5 * self.work or self._tiny else 3
        for case in tree.open_cases().split(1):
            if log and int(case) in log.solved:
                continue
            box = context.boxes_of(case, tree.root.system)[0].cpu().numpy()
            if not self._solve_case(int(case), box):
                return
            if not log or self._proved_again(int(case)):
                tree.drop_cases(case)

    def _solve_case(self, case: int, box: np.ndarray) -> bool:
        """By clause learning, whose every conflict is checked. The MILP solver only proposes.

        Its point is replayed. Its `infeasible` says that long conflicts will end in a proof too.
        """
        if self._learns and not (self._tiny and self._context.options.milp):
            if self._learn(case, box, patient=False):
                return True
            self._learns = False
        if not self._context.options.milp:
            return False
        context = self._context
        root = self.tree.root
        limits = context.problem.limits[case]
        nodes = min(self._milp_nodes, 2**30)
        infeasible, point = milp.solve_case(root, box, limits, nodes, self._meter.deadline)
        if point is not None:
            context.attack.replay(root.system, case, point)
        return infeasible and self._learn(case, box, patient=True)

    def _learn(self, case: int, box: np.ndarray, patient: bool) -> bool:
        from incbab.exact.clause_learning import ClauseLearner  # loads CaDiCaL

        root = self.tree.root
        limits = self._context.problem.limits[case]
        self._refuter = learner = ClauseLearner(root, box, limits, self._meter)
        if learner.run(_MOST_CONFLICTS, patient):
            return True
        if learner.point is not None:
            self._context.attack.replay(root.system, case, learner.point)
        return False

    def _proved_again(self, case: int) -> bool:
        """Clause learning writes no proof, but its conflicts give leaves that can be bounded."""
        from incbab.planning.refutation import leaves_from

        context = self._context
        meter = self._meter
        root = self.tree.root
        assert root.system.log
        root.system.log.solved.add(case)
        meter.most_work = min(meter.most_work, meter.work + _PROVING_AGAIN)
        learner = self._refuter
        if not (leaves := learner and leaves_from(learner, root, case, meter.deadline)):
            return False
        none = context.whole_cases(root, leaves.case[:0])
        tree = Tree(context, root, context.mode(root, False), none, backlog=leaves)
        while not tree.finished:
            tree.step()
        return not tree.undecided

    def _give_up_near_rounding(self) -> None:
        """Over the reals the margin that bounds give up is so small that a search can go on."""
        root = self.tree.root
        miss = self._context.attack.nearest
        if root.rows_are_finite and not (root.system.has_room or root.system.overflow):
            return
        may_shrink = (
            self.tree.mode.clip and root.system.scale_map
        )  # the scale, as boxes get smaller
        if self.tree.undecided or not (root.rows_are_finite or may_shrink):
            raise WithinRounding
        if miss and miss is not self._doubted and self.work > self._doubt_after:
            self._doubt_after = 2 * self.work
            self._doubted = miss
            if is_within_rounding(self._context, root, miss):
                raise WithinRounding

    def _add_rival(self) -> None:
        """A stalling tree gets a rival that makes the other kind of split."""
        if self.work >= self._rival_after and self.tree.estimated_rest() >= 20 * self.work:
            self._rival = self._restarted(self.tree.root, not self.tree.mode.split_inputs)
            self._rival_after = math.inf

    def _branch(self) -> None:
        tree = self.tree
        rival = self._rival
        if rival and not rival.finished:
            share = _RIVAL_SHARES[rival.estimated_rest() < tree.estimated_rest()]
            tree = rival if rival.work < share * self.work else tree
        if not tree.finished:
            before = tree.work
            tree.step()
            self.work += tree.work - before
        if tree.finished and not tree.undecided:
            self.tree = tree
