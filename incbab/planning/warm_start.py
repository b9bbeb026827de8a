"""One problem's search, started from what it inherits; and the record that it leaves in turn."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.fold import fold as folded
from incbab.bounds.large.program import GraphSystem
from incbab.bounds.large.root import bound_graph, open_cases, root_for_search, within
from incbab.bounds.neurons import Root, bound_root
from incbab.bounds.system import System
from incbab.lemmas import lemma
from incbab.lemmas.lemma import Hints, Inheritance, NeuronRanges, Record
from incbab.lemmas.trace import Multipliers, Trace
from incbab.planning.caches import BoxConflicts, ClosedDomains, Convexity, Fold, OpenFrontier
from incbab.search.compact import hides_a_split, restored
from incbab.search.context import Context
from incbab.search.domains import Domains, only_touches
from incbab.search.joint import restored_jointly
from incbab.search.replay import Backlog, splits_inputs
from incbab.search.tree import Tree


class WarmStart:
    """Without an inheritance, each method gives what a cold start would have."""

    def __init__(self, context: Context, system: System, inheritance: Inheritance) -> None:
        self.system = system
        self.hints = inheritance.get(Hints) or Hints()
        self.stalled = inheritance.get(lemma.Stalled) is not None
        self.convexity = inheritance.get(Convexity)
        self.open_cases = system.tensor(np.flatnonzero(~inheritance.proved))
        self._context = context
        self._meter = context.meter
        self._frontier = inheritance.get(BoxConflicts) or inheritance.get(OpenFrontier)
        self._old_fold = inheritance.get(Fold)
        self._old_ranges = inheritance.get(NeuronRanges)
        self._root: Root | None = None
        self._known: Tensor | None = None  # (2, hidden) the tightest ranges, on the whole system
        self._whole_cases: tuple[System, Tensor, Tensor] | None = None  # their cases and duals
        self._work = 0.0  # that the search took over
        self._meter.enter("conflicts")
        closed = inheritance.get(ClosedDomains)
        if closed and not self.hints.case_trees:  # replaying those would do the same, and more
            context.multipliers.inherited = closed.kept
        context.analyser.begin_query(inheritance.conflicts)

    @property
    def frontier_work(self) -> float:
        return self._frontier.work if self._frontier else 0.0

    def _inherited_ranges(self) -> Tensor | None:
        old = self._old_ranges
        system = self.system
        if old is None:
            return None
        if old.names is system.names:
            return old.bounds.to(system.device)
        anything = system.tensor(np.array([[-np.inf], [np.inf]]))
        return system.columns_from(old.names, old.bounds, anything)[:, : system.hidden]

    def _usable_fold(self) -> Root | None:
        root = self._old_fold.root if self._old_fold else None
        return root if root and root.system.device == self.system.device else None

    def root(self) -> Root:
        """On a large network, this also drops the cases that it refutes from `open_cases`."""
        self._meter.enter("root")
        region = self._context.problem.region
        old = self._usable_fold()
        if old and not old.system.on_graph:
            root = within(old, region, self._meter)
        elif isinstance(self.system, GraphSystem):
            root = self._large_root(self.system)
        else:
            root = bound_root(self.system, region, self._meter, self._inherited_ranges())
            root = self._as_on_another_device(root)
        self.note_ranges(root)
        self._root = root
        if self._context.derivation:
            self._context.derivation.begin_at(root)
        return root

    def _large_root(self, system: GraphSystem) -> Root:
        limits = self._context.limits[self.open_cases]
        region = self._context.problem.region
        root = bound_graph(system, region, limits, self._meter, self._inherited_ranges())
        self.note_ranges(root)
        self.open_cases = self.open_cases[open_cases(root, limits)]
        if not len(self.open_cases):
            return root
        return root_for_search(root, len(self.open_cases), self._meter)

    def _as_on_another_device(self, root: Root) -> Root:
        """The ranges have come along from there, so folding again brings back all that was done."""
        old = self._old_fold.root if self._old_fold else None
        if not (old and old.level and root.rows_are_finite):
            return root
        self.note_ranges(root)
        level = old.level if old.region is root.region else 1
        return folded(root, self._meter).at_level(level)

    def note_ranges(self, root: Root) -> None:
        """Keep its ranges on the whole system, where folding cannot lose them."""
        system = self.system
        bounds = root.ranges.bounds[0, :, : root.system.hidden]
        if root.system.names is not system.names:
            known = self._inherited_ranges() if self._known is None else self._known
            assert known is not None  # a fold comes with the ranges that it was made under
            columns = system.names.columns_of(root.system.names.array)
            named = system.tensor(np.flatnonzero(columns >= 0))
            bounds = known.index_copy(1, system.tensor(columns[columns >= 0]), bounds[:, named])
        self._known = bounds
        if not self._context.analyser.idle:
            padded = torch.nn.functional.pad(bounds, (0, system.neurons - system.hidden))
            phases = system.phases(padded[None])[0].cpu().numpy()
            self._context.analyser.assume(phases, system.names)

    def root_domains(self, root: Root) -> tuple[Domains, bool]:
        """One for each case that no conflict refutes, and whether they have old multipliers."""
        context = self._context
        case = self.open_cases[context.unrefuted(root, self.open_cases)]
        self._meter.enter("root")
        if self.hints.whole_cases and len(case):
            old = Backlog(self.hints.whole_cases.about(case.cpu().numpy()))
            if len(old) == len(case):
                return old.take(root, len(case), context.whole_cases), True
        return context.whole_cases(root, case), False

    def note_multipliers(self, root: Root, domains: Domains) -> None:
        self._whole_cases = (root.system, domains.case.clone(), domains.duals.half())

    def resumed_input_tree(self) -> Tree | None:
        """A search on inputs goes on where it stopped, with no opening attack on what is closed."""
        frontier = self._frontier
        if not (frontier and frontier.mode.split_inputs and self._covers(self.open_cases)):
            return None
        if old := self._usable_fold():  # each domain has tighter ranges than a new root would
            region = self._context.problem.region
            box = old.system.tensor(region.ends[None, :, old.system.free])
            ranges = old.ranges._replace(box=box, ball=old.system.balls([region.ball]))
            self._root = Root(old.system, region, ranges, old.level)
            self.note_ranges(self._root)
        return self.resumed_tree(self._root or self.root(), self.open_cases, split_inputs=True)

    def _covers(self, case: Tensor) -> bool:
        resumes = self._frontier.resumes if self._frontier else None
        return resumes is not None and bool((resumes[case.cpu().numpy()] >= 0).all())

    def resumed_tree(self, root: Root, case: Tensor, split_inputs: bool) -> Tree | None:
        """The inherited frontier, cut down to these cases' boxes and limits."""
        context = self._context
        frontier = self._frontier
        if not (frontier and frontier.mode.split_inputs == split_inputs and self._covers(case)):
            return None
        self._meter.enter("reuse")
        if frontier.mode.is_joint:
            domains = restored_jointly(context, root, frontier.saved, case)
            self._meter.stats.inherited += domains.size
            return Tree(context, root, frontier.mode, domains, whole=False)
        assert frontier.resumes is not None
        refined = root.system.tensor(frontier.resumes)[case]
        old_case = frontier.saved.domains.case.to(case.device)
        which, index = (refined.unsqueeze(1) == old_case).nonzero().unbind(1)
        cases = context.whole_cases(root, case[which])
        saved = frontier.saved.take(index)
        domains = restored(root, saved, cases)
        rows = len(context.problem.forms)
        by_path = frontier.by_path and not hides_a_split(
            frontier.mode, saved.domains, domains, rows
        )
        is_gone = domains.empty()
        if domains.own_boxes:
            is_gone |= only_touches(domains.box, context.boxes_of(domains.case, root.system))
        domains = domains.where(~is_gone)
        if isinstance(frontier, BoxConflicts):
            self._meter.stats.implied += domains.size
        else:
            self._meter.stats.inherited += domains.size
            self._work = frontier.work
        return Tree(context, root, frontier.mode, domains, whole=False, by_path=by_path)

    @property
    def hints_split_inputs(self) -> bool:
        trees = self.hints.case_trees
        return trees is not None and splits_inputs(trees, self.system.inputs)

    def replayed_tree(self, root: Root, case: Tensor) -> Tree:
        """A tree that begins with the hinted leaves, and with whole cases where there are none."""
        context = self._context
        assert self.hints.case_trees
        trees = self.hints.case_trees.about(case.cpu().numpy())
        has_tree = torch.isin(case, root.system.tensor(trees.goal[trees.roots]))
        others = context.whole_cases(root, case[~has_tree])
        self._meter.stats.inherited += len(trees.leaves)
        self._work = self.hints.work / 2
        return Tree(
            context, root, context.mode(root, self.hints_split_inputs), others, replayed=trees
        )

    def record(
        self, proved: np.ndarray, tree: Tree | None, work: float, found: Hints, reuse: str
    ) -> Record:
        """True wherever the search was cut short.

        `work` is what its own trees cost, `found` has the other trees, and `reuse` is the level.
        """
        context = self._context
        work += self._work
        facts: list[lemma.Fact] = [lemma.ProvedCases(proved)] if proved.any() else []
        if context.analyser.recorded.size:
            facts.append(lemma.LearnedConflicts(context.analyser.recorded))
        if multipliers := context.multipliers.kept():
            facts.append(ClosedDomains(multipliers))
        if reuse == "full" and self._known is not None:
            facts += self._what_was_found(self._known, tree, work)
            facts += self._hints(tree, work, found)
        halved = tree if tree and tree.mode.split_inputs else None
        if reuse == "conflicts" and halved and (saved := halved.open_domains()):
            covered = self._covered(halved)
            boxes = saved.boxes_alone().on_host()
            facts.append(BoxConflicts(boxes, halved.mode, covered, False, 0, None))
        return Record(context.problem, facts)

    def _covered(self, tree: Tree) -> np.ndarray:
        covered = np.ones(len(self._context.problem.cases), bool)
        covered[list(tree.undecided)] = False
        return covered

    def _what_was_found(self, known: Tensor, tree: Tree | None, work: float) -> list[lemma.Fact]:
        ranges = NeuronRanges(self.system.names, known.cpu())
        root = tree.root if tree else self._root
        saved = tree.open_domains() if tree else None
        if not (root and (saved or root.level)):  # it would only keep a compiled network alive
            return [ranges]
        fold = Fold(root, ranges)
        if not (tree and saved):
            return [ranges, fold]
        frontier = OpenFrontier(saved, tree.mode, self._covered(tree), tree.by_path, work, fold)
        return [ranges, fold, frontier]

    def _hints(self, tree: Tree | None, work: float, found: Hints) -> list[Hints]:
        if self._whole_cases is None:
            return []
        system, case, duals = self._whole_cases
        whole_cases = Trace.unsplit(case.cpu().numpy(), Multipliers(system.names, duals.cpu()))
        hints = self.hints
        # A search for a proof can take over no frontier, so an unfinished tree helps it too.
        is_wanted = tree and ((tree.finished and not tree.undecided) or self._context.derivation)
        if tree and is_wanted and (trace := tree.trace()):
            hints = Hints(None, trace, None, work, tree.root.level, self._context.problem)
        hints = replace(hints, whole_cases=whole_cases, neuron_trees=found.neuron_trees)
        if found.quadratic_trees:
            problem = self._context.problem
            hints = replace(hints, quadratic_trees=found.quadratic_trees, quadratic_source=problem)
        return [hints]
