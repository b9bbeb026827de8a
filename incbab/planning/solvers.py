"""Giving a small, stalling case to clause learning and to the MILP solver, whole."""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from incbab.base.parts import Part
from incbab.bounds.neurons import Root
from incbab.exact import milp
from incbab.search.context import Context
from incbab.search.recorder import Derivation
from incbab.search.tree import Tree

if TYPE_CHECKING:
    from incbab.exact.clause_learning import ClauseLearner

_FIRST_COST = 1e10  # about a second: sooner helps `sat_relu`, and wastes time on all else
# HiGHS settles a tiny case even where the margin is a plateau that gradient steps cannot climb.
_TINY_FRONTIER = 1500  # on random networks of that size, trees that end soon stay below this
_MOST_CONFLICTS = 2000  # of clause learning: `sat_relu` needs under a thousand
_PROVING_AGAIN = 5e11  # about a minute; after it, the verdict stands without a proof


def settle(context: Context, tree: Tree, case: Tensor) -> None:
    """These cases are proved, but not by a tree. If a proof is wanted, the tree must go on."""
    if context.derivation:
        context.derivation.settled.update(case.tolist())
    else:
        tree.drop_cases(case)


class Solvers:
    def __init__(self, context: Context, root: Root) -> None:
        self.is_tiny = root.open_neurons <= milp.TINY
        self._context = context
        self._meter = context.meter
        self._cost = _FIRST_COST
        self._frontier = _TINY_FRONTIER
        self._milp_nodes = 200
        self._learns = context.options.allows(Part.CLAUSE_LEARNING)  # until it has failed once
        self._refuted: set[int] = set()

    def are_due(self, tree: Tree, work: float) -> bool:
        """Each time that this is looked into, the next time comes four times as late."""
        if self.is_tiny and tree.frontier.size > self._frontier:
            self._frontier *= 4
            return self._context.options.split != "input"
        if work <= Part.CLAUSE_LEARNING.price * self._cost:
            return False
        self._cost *= 4
        return not tree.mode.split_inputs and tree.estimated_rest() >= 100 * work

    def solve_cases(self, tree: Tree, work: float) -> None:
        """One by one, until one resists."""
        if not milp.suits_whole_cases(tree.root):
            return
        self._meter.enter("solver")
        # A tree that has closed next to nothing has no future to protect.
        self._milp_nodes *= 40 if tree.estimated_rest() > 1e5 * work or self.is_tiny else 3
        for case in tree.open_cases().split(1):
            if int(case) in self._refuted:
                continue
            box = self._context.boxes_of(case, tree.root.system)[0].cpu().numpy()
            if not (learner := self._refute(tree.root, int(case), box)):
                return
            self._refuted.add(int(case))
            settle(self._context, tree, case)
            if derivation := self._context.derivation:
                self._limit_the_proof(derivation, tree)
                if self._prove_again(learner, tree.root, case):
                    tree.drop_cases(case)

    def _limit_the_proof(self, derivation: Derivation, tree: Tree) -> None:
        """Once the verdict is certain: splitting may never reach what clause learning has."""
        if derivation.settled.issuperset(tree.open_cases().tolist()):
            meter = self._meter
            meter.most_work = min(meter.most_work, meter.work + _PROVING_AGAIN)

    def _refute(self, root: Root, case: int, box: np.ndarray) -> "ClauseLearner | None":
        """By clause learning, whose every conflict is checked. The MILP solver only proposes.

        Its point is replayed. Its `infeasible` says that long conflicts will end in a proof too.
        """
        context = self._context
        has_milp = context.options.allows(Part.MILP)
        if self._learns and not (self.is_tiny and has_milp):
            if learner := self._learn(root, case, box, patient=False):
                return learner
            self._learns = False
        if context.goals.finished or not has_milp:
            return None
        self._meter.count(Part.MILP)
        limits = context.problem.limits[case]
        nodes = min(self._milp_nodes, 2**30)
        infeasible, point = milp.solve_case(root, box, limits, nodes, self._meter.deadline)
        if point is not None:
            context.attack.replay(root.system, case, point)
        if infeasible and context.options.allows(Part.CLAUSE_LEARNING):
            return self._learn(root, case, box, patient=True)
        return None

    def _learn(
        self, root: Root, case: int, box: np.ndarray, patient: bool
    ) -> "ClauseLearner | None":
        from incbab.exact.clause_learning import ClauseLearner  # late, since it loads CaDiCaL

        self._meter.count(Part.CLAUSE_LEARNING)
        learner = ClauseLearner(root, box, self._context.problem.limits[case], self._meter)
        if learner.run(_MOST_CONFLICTS, patient):
            return learner
        if learner.point is not None:
            self._context.attack.replay(root.system, case, learner.point)
        return None

    def _prove_again(self, learner: "ClauseLearner", root: Root, case: Tensor) -> bool:
        """Clause learning writes no proof, but its conflicts give leaves that can be bounded."""
        from incbab.planning.refutation import trace_of

        context = self._context
        if not (trace := trace_of(learner, root, int(case), self._meter.deadline)):
            return False
        nothing = context.whole_cases(root, case[:0])
        tree = Tree(context, root, context.mode(root, False), nothing, replayed=trace)
        while not (tree.finished or context.goals.finished):
            tree.step()
        return tree.finished and not tree.undecided
