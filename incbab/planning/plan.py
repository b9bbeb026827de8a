"""The plan for one problem: the opening moves in order, and then the search."""

import numpy as np

from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import Root
from incbab.planning import halving
from incbab.planning.moves import Search, inputs_first
from incbab.planning.tightening import Tightening
from incbab.reuse.facts import Record
from incbab.reuse.warm_start import WarmStart
from incbab.search import modes
from incbab.search.context import Context
from incbab.search.domains import Domains
from incbab.search.tree import Tree
from incbab_kernels import Detail

# A fresh tree's trial costs this share of the inherited one's work, and no more than the limit.
# A longer trial wastes more when the old tree is the better start, as it mostly is.
_TRIAL_SHARE = 1 / 16
_TRIAL_LIMIT = 1e9


class Plan:
    """`run` returns, or raises `Refuted` or `OutOfBudget`; `record` may follow any of them."""

    def __init__(self, context: Context, start: WarmStart) -> None:
        self._context = context
        self._meter = context.meter
        self._start = start
        self._tightening = Tightening(context, start.hints.neuron_trees)
        self._open_cases = start.open_cases
        self._search: Search | None = None

    def run(self, attack_first: bool) -> None:
        if tree := self._start.resumed_input_tree():
            return self._adopt(tree).run()
        if attack_first:
            self._attack()
        self._meter.check()
        root = self._start.root()
        self._open_cases = self._start.open_cases
        if self._start.stalled and not inputs_first(self._context, root):
            root = self._tightening.after_stalling(root)
        if not (len(self._open_cases) and (domains := self._bound_cases(root)).size):
            return
        if halving.suits(self._context, root):
            proved = halving.prove_by_halving(self._context, root, domains.case)
            if proved is not None:
                self._open_cases = domains.case[:0] if proved else domains.case
                return
        self._first_search(root, domains).run()

    @property
    def proved(self) -> np.ndarray:
        """(cases,) bool."""
        case = self._search.tree.open_cases() if self._search else self._open_cases
        return np.bincount(case.cpu().numpy(), minlength=len(self._context.problem.cases)) == 0

    def record(self) -> Record:
        tree, work = (self._search.tree, self._search.work) if self._search else (None, 0.0)
        return self._start.record(self.proved, tree, work, self._tightening.neuron_trees)

    def _attack(self) -> None:
        self._meter.enter("attack")
        context = self._context
        system = self._start.system
        case = self._open_cases
        context.attack.open(system, case, context.boxes_of(case, system))

    def _bound_cases(self, root: Root) -> Domains:
        """Bound each case whole, and attack those that stay open from their minimisers."""
        system = root.system
        meter = self._meter
        (domains, warm) = self._start.root_domains(root)
        if not domains.size:  # conflicts refuted them all
            self._open_cases = domains.case
            return domains
        meter.stats.domains += domains.size
        schedule = modes.WARM_ROOT if warm else modes.ROOT
        bound = bound_margins(
            system, domains.ranges(root), domains.duals, schedule, meter, detail=Detail.INPUTS
        )
        self._start.note_multipliers(root, domains)
        if system.log:
            domains.where(bound.value > 0).planted(root).note(system)
        domains = domains._replace(value=bound.value).where(still_open := ~(bound.value > 0))
        self._open_cases = domains.case.clone()
        if domains.size:
            box = domains.ranges(root).box
            slope = bound.coefficient[still_open]
            self._context.attack.from_minimisers(system, domains.case, box, slope, 4)
        return domains

    def _adopt(self, tree: Tree) -> Search:
        self._search = Search(self._context, tree, self._tightening)
        return self._search

    def _first_search(self, root: Root, domains: Domains) -> Search:
        """On a fresh tree, an inherited frontier or an earlier tree's leaves."""
        context = self._context
        start = self._start
        inputs = inputs_first(self._context, root)
        leaves = start.hints.leaves
        if leaves and leaves[0].own_boxes:
            return self._adopt(start.replayed_tree(root, domains.case))
        if leaves and not start.hints.multipliers and context.options.split != "input":
            inputs = False  # a proof's leaves, so splitting ReLUs has worked here
        search = self._adopt(fresh := Tree(context, root, context.mode(root, inputs), domains))
        stopped = start.frontier_work
        finished = start.hints.work
        if inputs or not (stopped or finished):
            return search
        # The fresh tree may be far smaller here, or meet a counterexample.
        harder = start.hints.were_for_part_of(context.problem)
        trial = 0 if harder else min(_TRIAL_SHARE * max(stopped, finished), _TRIAL_LIMIT)
        while not fresh.finished and fresh.work + fresh.step_work < trial:
            fresh.step()
        if fresh.finished or fresh.undecided:
            return search
        case = fresh.open_cases()
        # The frontier of a larger box is mostly finer than this one needs.
        if stopped > 4 * finished and (tree := start.resumed_tree(root, case, split_inputs=False)):
            return self._adopt(tree)
        if finished:
            root = self._tightening.up_to(root, start.hints.level)
            return self._adopt(start.replayed_tree(root, case))
        return search
