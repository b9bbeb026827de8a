"""Driving a tree to its end, with dearer measures as it proves hard.

Each measure is taken once the tree has cost a set share of what the measure will, so an easy
query never pays for one and a hard one loses only a constant factor by waiting.
"""

import math

import torch

from incbab.bounds.neurons import Root
from incbab.search import milp
from incbab.search.context import Context
from incbab.search.sharpening import Sharpener, price
from incbab.search.tree import Tree

_ATTACK_SHARE, _ATTACK_STEPS = 0.08, 30
_MILP_AFTER = 1e10
# HiGHS settles a tiny case even where the margin is a plateau that gradient steps cannot climb.
_TINY_FRONTIER = 1500  # on random networks of that size, trees that end soon stay below this
_RIVAL_INPUTS = range(4, 41)  # with fewer, splitting inputs always wins; with more, never
_RIVAL_AFTER = (1e8, 6e10)  # at the earliest and at the latest


def _rival_price(root: Root, split_inputs: bool, free_inputs: int) -> float:
    """The work after which a tree of this kind is worth a try: sooner, the smaller it should be."""
    if free_inputs not in _RIVAL_INPUTS:
        return math.inf
    doublings = free_inputs / 2 if split_inputs else root.open_neurons / 16
    return min(_RIVAL_AFTER[0] * 2 ** min(doublings, 20), _RIVAL_AFTER[1])


class Escalation:
    """`tree` covers whatever is not proved, even when `run` ends in an exception."""

    def __init__(self, context: Context, tree: Tree, sharpener: Sharpener) -> None:
        self._sharpener = sharpener
        self._context, self._meter, self.tree = context, context.meter, tree
        self._rival: Tree | None = None
        self._restarts, self._tiny = 64, tree.root.open_neurons <= milp.TINY
        self._milp_after, self._milp_frontier = _MILP_AFTER, _TINY_FRONTIER
        self._milp_nodes, self._rival_after = 200, math.inf
        if context.options.split == "auto":
            other = not tree.tactic.split_inputs
            self._rival_after = _rival_price(tree.root, other, context.problem.free_inputs)
        self.work = 0.0  # of all trees so far
        self._price = price(tree.root)

    def run(self) -> None:
        while not self.tree.finished:
            if self.work > self._price:
                self._sharpen()
            self._attack()
            if self._milp_is_due():
                self._try_milp()
            self._step()

    def _step(self) -> None:
        tree = self._next_tree()
        before = tree.work
        if not tree.finished:
            tree.step()
        self.work += tree.work - before
        if tree.finished and not tree.undecided:
            self.tree = tree

    def _sharpen(self) -> None:
        tree, context = self.tree, self._context
        if tree.root.level == 0:
            tree.move_to(self._sharpener.next_level(tree.root))
        elif tree.tactic.split_inputs or self._nearly_done(tree):
            # An input search bounds its neurons anyway, and a tree near its end needs no help.
            self._price = torch.inf if tree.tactic.split_inputs else 1.25 * self.work
            return
        else:
            root = self._sharpener.next_level(tree.root)
            self.tree = Tree(
                context, root, tree.tactic, context.whole_cases(root, tree.open_cases())
            )
        self._price = price(self.tree.root)

    def _nearly_done(self, tree: Tree) -> bool:
        due = price(tree.root)
        return tree.estimated_rest() < due and tree.work < 3 * due

    def _attack(self) -> None:
        attack, net = self._context.attack, self.tree.root.net
        cost = 2 * _ATTACK_STEPS * self._restarts * net.work[-1]
        if attack.enabled and attack.work + cost / 2 < _ATTACK_SHARE * self._meter.work:
            self._meter.enter("attack")
            case = self.tree.open_cases()
            attack.restart(
                net, case, self._context.boxes_of(case, net), self._restarts, _ATTACK_STEPS
            )
            self._restarts = min(2 * self._restarts, 1024)

    def _milp_is_due(self) -> bool:
        tree = self.tree
        if self._tiny and tree.frontier.size > self._milp_frontier:
            self._milp_frontier *= 4
            return self._context.options.split != "input"
        if self.work <= self._milp_after:
            return False
        self._milp_after *= 4
        return not tree.tactic.split_inputs and tree.estimated_rest() >= 100 * self.work

    def _try_milp(self) -> None:
        tree, context, root = self.tree, self._context, self.tree.root
        if not milp.suits_whole_cases(root):
            return
        self._meter.enter("solver")
        # A tree that has closed next to nothing has no future to protect.
        self._milp_nodes *= 40 if tree.estimated_rest() > 1e5 * self.work or self._tiny else 3
        for case in tree.open_cases().split(1):
            box = context.boxes_of(case, root.net)[0].cpu().numpy()
            limits = context.problem.limits[int(case)]
            proved, point = milp.solve_case(
                root, box, limits, min(self._milp_nodes, 2**30), self._meter.deadline
            )
            if point is not None:
                context.attack.replay(root.net, int(case), point)
            if not proved:
                return
            tree.drop_case(int(case))

    def _next_tree(self) -> Tree:
        """Where either kind of split might win, a stalling tree gets a rival of the other kind."""
        tree, context = self.tree, self._context
        if self._rival is None:
            if self.work < self._rival_after or tree.estimated_rest() < 20 * self.work:
                return tree
            tactic = context.tactic(tree.root, not tree.tactic.split_inputs)
            self._rival = Tree(
                context, tree.root, tactic, context.whole_cases(tree.root, tree.open_cases())
            )
        rival = self._rival
        ahead = rival.estimated_rest() < tree.estimated_rest()
        return (
            rival
            if not rival.finished and rival.work < (0.75 if ahead else 0.15) * self.work
            else tree
        )
