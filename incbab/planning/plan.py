"""The plan for one problem: the opening moves in order, and then the search."""

import numpy as np
from torch import Tensor

from incbab.base.parts import Part
from incbab.bounds.neurons import Root
from incbab.lemmas.lemma import Hints, Record
from incbab.planning import halving
from incbab.planning.moves import Search, inputs_first
from incbab.planning.opening import bound_cases
from incbab.planning.quadratic import QuadraticRival
from incbab.planning.tightening import Tightening
from incbab.planning.warm_start import WarmStart
from incbab.search import modes
from incbab.search.compact import restored, whole
from incbab.search.context import Context
from incbab.search.domains import Domains
from incbab.search.tree import Tree

# A fresh tree's trial costs this share of the inherited one's work, and no more than the limit.
# A longer trial wastes more when the old tree is the better start, as it mostly is.
_TRIAL_SHARE = 1 / 16
_TRIAL_LIMIT = 1e9


class Plan:
    """`run` returns, or is ended by an exception; `record` may follow either."""

    def __init__(self, context: Context, start: WarmStart) -> None:
        self._context = context
        self._meter = context.meter
        self._start = start
        self._tightening = Tightening(context, start.hints, start.note_ranges)
        self._quadratic = QuadraticRival(context, start.hints, start.convexity, start.stalled)
        self._open_cases = start.open_cases
        self._search: Search | None = None

    def run(self, attack_first: bool) -> None:
        """Until every case is closed or undecided, or the goals have their witness."""
        context = self._context
        start = self._start
        if tree := start.resumed_input_tree():
            self._adopt(tree).run()
            return
        if attack_first:
            self._attack()
        if context.goals.finished:
            return
        self._meter.check()
        root = start.root()
        self._open_cases = start.open_cases
        if start.stalled and not inputs_first(context, root):
            root = self._tightening.after_stalling(root)
        if not len(self._open_cases):
            return
        domains = self._bound_cases(root)
        if domains.size and start.hints.quadratic_trees:
            root, domains = self._folded(root, domains)
        if domains.size and not context.goals.finished and not self._halve(root, domains.case):
            self._first_search(root, domains).run()

    @property
    def proved(self) -> np.ndarray:
        """(cases,) bool."""
        case = self._search.tree.open_cases() if self._search else self._open_cases
        proved = np.bincount(case.cpu().numpy(), minlength=len(self._context.problem.cases)) == 0
        if derivation := self._context.derivation:
            proved[list(derivation.settled)] = True
        return proved

    def record(self, reuse: str) -> Record:
        tree = self._search.tree if self._search else None
        work = self._search.work if self._search else 0.0
        found = Hints(
            neuron_trees=self._tightening.neuron_trees, quadratic_trees=self._quadratic.trace()
        )
        record = self._start.record(self.proved, tree, work, found, reuse)
        if reuse == "full":
            record.facts.extend(self._quadratic.lemmas())
        return record

    def _attack(self) -> None:
        self._meter.enter("attack")
        self._meter.count(Part.ATTACK)
        system = self._start.system
        case = self._open_cases
        self._context.attack.open(system, case, self._context.boxes_of(case, system))

    def _bound_cases(self, root: Root) -> Domains:
        """Those that stay open."""
        domains, is_warm = self._start.root_domains(root)
        if domains.size:  # unless conflicts have refuted them all
            schedule = modes.WARM_ROOT if is_warm else modes.ROOT
            still_open = bound_cases(self._context, root, domains, schedule)
            self._start.note_multipliers(root, domains)
            domains = still_open
        self._open_cases = domains.case.clone()
        return domains

    def _folded(self, root: Root, domains: Domains) -> tuple[Root, Domains]:
        """At once, since the quadratic bound has paid before, and needs a fold."""
        if root.level or not self._tightening.allows(root):
            return root, domains
        fold = self._tightening.next_level(root)
        cases = self._context.whole_cases(fold, domains.case)
        return fold, restored(fold, whole(root.system, domains), cases)

    def _halve(self, root: Root, case: Tensor) -> bool:
        """Say whether halving the box has taken the place of a search."""
        if not halving.suits(self._context, root):
            return False
        proved = halving.prove_by_halving(self._context, root, case)
        if proved:
            self._open_cases = case[:0]
        return proved is not None

    def _adopt(self, tree: Tree) -> Search:
        self._search = Search(self._context, tree, self._tightening, self._quadratic)
        return self._search

    def _first_search(self, root: Root, domains: Domains) -> Search:
        """On a fresh tree, an inherited frontier or an earlier tree's leaves."""
        context = self._context
        start = self._start
        hints = start.hints
        if start.hints_split_inputs:
            return self._adopt(start.replayed_tree(root, domains.case))
        split_inputs = inputs_first(context, root)
        has_worked = (
            hints.source is None or context.derivation
        )  # it has come from or is for a proof
        if hints.case_trees and has_worked and context.options.split != "input":
            split_inputs = False
        fresh = Tree(context, root, context.mode(root, split_inputs), domains)
        search = self._adopt(fresh)
        if split_inputs or not (start.frontier_work or hints.work):
            return search
        self._try_out(fresh)
        if fresh.finished or fresh.undecided or context.goals.finished:
            return search
        case = fresh.open_cases()
        # The frontier of a larger box is mostly finer than this one needs.
        prefers_frontier = start.frontier_work > 4 * hints.work
        if prefers_frontier and (tree := start.resumed_tree(root, case, split_inputs=False)):
            return self._adopt(tree)
        if hints.work:
            root = self._tightening.up_to(root, hints.level)
            return self._adopt(start.replayed_tree(root, case))
        return search

    def _try_out(self, fresh: Tree) -> None:
        """A fresh tree may be far smaller here than the inherited one, or meet a counterexample."""
        hints = self._start.hints
        if hints.were_for_part_of(self._context.problem):
            return
        trial = min(_TRIAL_SHARE * max(self._start.frontier_work, hints.work), _TRIAL_LIMIT)
        while fresh.work + fresh.step_work < trial:
            if fresh.finished or self._context.goals.finished:
                return
            fresh.step()
