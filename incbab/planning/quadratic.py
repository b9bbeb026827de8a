"""A second tree, with the quadratic bound, and its share of the work.

One of its domains costs as much as a hundred linear ones. On a trained convolutional network it
mostly closes a case at once, where no number of linear domains would. On others it gains nothing.
So it starts once the search has cost as much as its first batch will, and from then on the tree
whose bounds are nearer to closing gets the greater share.

The two help each other. A case that either closes is dropped from both. This tree takes each
narrower root that the other gets, and its conflicts prune the other and fix phases there.
"""

import math

import torch

from incbab.base.parts import Part
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import Root
from incbab.bounds.quadratic.solver import first_work, suits
from incbab.lemmas.lemma import Fact, Hints
from incbab.lemmas.trace import Trace
from incbab.planning.caches import Convexity
from incbab.search import modes
from incbab.search.context import Context
from incbab.search.tree import Tree
from incbab_kernels import Detail
from incbab_kernels.warm import is_warm, warm_in_background

_LEAST_SHARE = 0.04  # of the work, for either tree
_NEARER = 3  # times: bounds that miss by this much less make up for the dearer domains
_COMPILING_SECONDS = 30
_NEARLY_DONE = 3  # times its work so far, which is what a tree expects to need still


class QuadraticRival:
    def __init__(
        self, context: Context, hints: Hints, convexity: Convexity | None, is_urgent: bool = False
    ) -> None:
        """`is_urgent`: a linear search has failed already."""
        self._is_urgent = is_urgent or bool(hints.quadratic_trees)
        self._context = context
        self._meter = context.meter
        self._hints = hints
        self._convexity = convexity
        self._tree: Tree | None = None
        self._priced: tuple[Root, float] | None = None
        self._due = 0.0  # the meter's work at which its next turn comes

    def is_due(self, linear: Tree, work: float) -> bool:
        """`work` is what the linear trees have cost."""
        if self._tree:
            return self._meter.work >= self._due and not self._tree.finished
        root = linear.root
        if not root.level or linear.mode.split_inputs:
            return False
        if not self._priced or self._priced[0] is not root:
            self._priced = (root, self._price(root))
        return work >= self._priced[1]

    def _price(self, root: Root) -> float:
        context = self._context
        if not (context.options.allows(Part.QUADRATIC) and context.problem.shares_box):
            return math.inf
        if not suits(root):
            return math.inf
        backend = root.system.backend
        has_cpu_kernels = (backend.tuned and not backend.is_gpu) or is_warm()
        if not has_cpu_kernels and self._meter.deadline.remaining < _COMPILING_SECONDS:
            warm_in_background()  # its tests need them, and a compiler cannot be interrupted
            return math.inf
        return 0 if self._is_urgent else Part.QUADRATIC.price * first_work(root)

    def step(self, linear: Tree) -> None:
        before = self._meter.work
        case = linear.open_cases()
        tree = self._tree = self._tree or self._planted(linear)
        ours = tree.open_cases()
        if len(closed := ours[~torch.isin(ours, case)]):
            tree.drop_cases(closed)
        if linear.root is not tree.root and not tree.finished and suits(linear.root):
            tree.move_to(linear.root)
        if not tree.finished:
            tree.step()
        closed = case[~torch.isin(case, tree.open_cases())]
        if len(closed):
            linear.drop_cases(closed)
        share = 1 if len(closed) else self._share(tree, linear)
        self._due = (self._due or before) + (self._meter.work - before) / share

    def _share(self, tree: Tree, linear: Tree) -> float:
        if tree.has_backlog:
            return 1 - _LEAST_SHARE
        ours = (_NEARER * tree.gap()) ** 3
        theirs = linear.gap() ** 3
        share = theirs / (ours + theirs) if ours and theirs else 0.5
        if linear.estimated_rest() < min(tree.estimated_rest(), _NEARLY_DONE * linear.work):
            share = min(share, 0.25)
        return min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)

    def _planted(self, linear: Tree) -> Tree:
        context = self._context
        root = linear.root
        self._meter.count(Part.QUADRATIC)
        case = linear.open_cases()
        replayed = self._old_trees()
        if replayed:
            replayed = replayed.about(case.cpu().numpy())
            case = case[~torch.isin(case, root.system.tensor(replayed.goal))]
            self._meter.stats.inherited += len(replayed.leaves)
        domains = context.whole_cases(root, case)
        if domains.size:  # the linear bound says which case is hardest, and how to weigh its rows
            schedule = modes.ROOT if context.problem.conjunctive else modes.WARM_ROOT
            ranges = domains.ranges(root)
            bound = bound_margins(
                root.system, ranges, domains.duals, schedule, self._meter, detail=Detail.NONE
            )
            domains = domains._replace(value=bound.value.clamp(max=0))
        tree = Tree(context, root, modes.QUADRATIC, domains, replayed=replayed)
        if tree.quadratic and self._convexity:
            tree.quadratic.convex = self._convexity.certificate
        return tree

    def _old_trees(self) -> Trace | None:
        """For a smaller box, a fresh tree is far smaller."""
        source = self._hints.quadratic_source
        region = self._context.problem.region
        is_no_smaller = source is None or region.contains(source.region)
        return self._hints.quadratic_trees if is_no_smaller else None

    def trace(self) -> Trace | None:
        """Its trees, if they have closed anything."""
        trace = self._tree.trace() if self._tree else None
        return trace if trace and trace.quadratics else None

    def lemmas(self) -> list[Fact]:
        state = self._tree.quadratic if self._tree else None
        if not (state and state.convex):
            return []
        state.convex.convex.reduced.spare_memory.clear()
        return [Convexity(state.convex)]
