"""One problem's search, started from what it inherits; and the record that it leaves in turn."""

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.backend import fetch
from incbab.bounds.large.program import GraphSystem
from incbab.bounds.large.root import bound_graph, open_cases, root_for_search, within
from incbab.bounds.neurons import Root, bound_root
from incbab.bounds.probing import NeuronTrees
from incbab.bounds.system import System
from incbab.reuse import facts
from incbab.search.context import Context
from incbab.search.domains import Domains, meet, only_touches
from incbab.search.leaves import Leaves, leaves_for, leaves_of, replayed
from incbab.search.tree import Tree

_NO_HINTS = facts.Hints(None, [], 0.0, 0, None, None)


class WarmStart:
    """Without an inheritance, each method gives what a cold start would have."""

    def __init__(self, context: Context, system: System, inheritance: facts.Inheritance) -> None:
        self._context = context
        self._meter = context.meter
        self.system = system.within(context.problem.region.ball)
        self._inherited = inheritance
        self.hints = inheritance.hints or _NO_HINTS
        self.stalled = inheritance.stalled
        self.frontier_work = inheritance.frontier.work if inheritance.frontier else 0.0
        self.open_cases = system.tensor(np.flatnonzero(~inheritance.proved))
        self._fold: facts.Fold | None = None
        self._multipliers: Leaves | None = None
        self._work = 0.0  # that the search took over
        self._meter.enter("conflicts")
        if not self.hints.leaves:  # replaying those would do the same, and more
            context.multipliers.inherited = inheritance.multipliers
        context.analyser.begin_query(inheritance.conflicts)

    def root(self) -> Root:
        """On a large network, this also drops the cases that it refutes from `open_cases`."""
        self._meter.enter("root")
        fold = self._inherited.fold
        neurons = self._inherited.neurons
        box = self._context.problem.region
        known = neurons.bounds if neurons else None
        if fold and not fold.root.system.on_graph:
            root = within(fold.root, box, self._meter)
        elif isinstance(self.system, GraphSystem):
            limits = self._context.limits[self.open_cases]
            self._note_root(root := bound_graph(self.system, box, limits, self._meter, known))
            self.open_cases = self.open_cases[open_cases(root, limits)]
            if len(self.open_cases):
                root = root_for_search(root, len(self.open_cases), self._meter)
        else:
            root = bound_root(self.system, box, self._meter, known)
        self._note_root(root)
        return root

    def _note_root(self, root: Root) -> None:
        """Keep the bounds by the graph's numbering, where folding cannot lose them."""
        system = root.system
        full = self.system
        bounds = root.ranges.bounds[0, :, : root.system.hidden]
        if system.neurons < full.neurons:
            neurons = self._fold.neurons if self._fold else self._inherited.neurons
            assert neurons
            bounds = neurons.bounds.index_copy(
                1, system.tensor(system.origin[: system.hidden]), bounds
            )
        self._fold = facts.Fold(root, facts.NeuronBounds(bounds))
        if not self._context.analyser.idle:
            padded = torch.nn.functional.pad(bounds, (0, full.neurons - full.hidden))
            self._context.analyser.assume(full.phases(padded[None])[0].cpu().numpy(), full.origin)

    def root_domains(self, root: Root) -> tuple[Domains, bool]:
        """One for each case that no conflict refutes, and whether they have old multipliers."""
        context = self._context
        meter = self._meter
        case = self.open_cases
        case = case[context.unrefuted(root, case)]
        meter.enter("root")
        if self.hints.multipliers:
            warm = leaves_for([self.hints.multipliers], case)
            if len(warm.case) == len(case):
                return replayed(root, warm, context.whole_cases(root, warm.case)), True
        return context.whole_cases(root, case), False

    def note_multipliers(self, root: Root, domains: Domains) -> None:
        everyone = torch.arange(domains.size, device=root.system.device)
        self._multipliers = leaves_of(domains, everyone, root.system.origin)

    def resumed_input_tree(self) -> Tree | None:
        """A search on inputs goes on where it stopped, with no opening attack on what is closed."""
        if (boxes := self._inherited.boxes) is not None:
            return self._tree_outside_conflicts(boxes)
        frontier = self._inherited.frontier
        box = self._context.problem.region
        if not (frontier and frontier.mode.split_inputs):
            return None
        old = frontier.fold.root
        ranges = old.ranges._replace(box=old.system.tensor(box.ends[None, :, old.system.free]))
        root = Root(old.system.within(box.ball), box, ranges, old.level)
        if tree := self.resumed_tree(root, self.open_cases, split_inputs=True):
            self._note_root(root)
        return tree

    def resumed_tree(self, root: Root, case: Tensor, split_inputs: bool) -> Tree | None:
        """The inherited frontier, cut down to these cases' boxes and limits."""
        context = self._context
        frontier = self._inherited.frontier
        resumes = self._inherited.resumes
        if frontier is None or resumes is None or frontier.mode.split_inputs != split_inputs:
            return None
        if ((refined := root.system.tensor(resumes)[case]) < 0).any():
            return None
        self._meter.enter("reuse")
        which, index = (refined.unsqueeze(1) == frontier.domains.case).nonzero().unbind(1)
        domains = frontier.domains.take(index)._replace(case=case[which])
        bounds = meet(domains.bounds, root.ranges.bounds)
        hidden = root.system.hidden
        bounds[:, 1, hidden:] = bounds[:, 1, hidden:].minimum(context.limits[domains.case])
        domains = domains._replace(bounds=bounds)
        if domains.own_boxes or len(context.boxes) > 1:
            domains = self._within_cases(root, domains.with_boxes(root))
        else:
            domains = domains.where(~domains.empty())
        self._work = frontier.work
        self._meter.stats.inherited += domains.size
        return Tree(context, root, frontier.mode, domains, whole=False, by_path=frontier.by_path)

    def _within_cases(self, root: Root, domains: Domains) -> Domains:
        """An earlier tree's open domains, cut down to their new cases' boxes."""
        own = self._context.boxes_of(domains.case, root.system)
        domains = domains._replace(box=meet(domains.box, own))
        return domains.where(~(domains.empty() | only_touches(domains.box, own)))

    def _tree_outside_conflicts(self, boxes: facts.BoxConflicts) -> Tree:
        """The open cases, less the parts of their boxes that inherited conflicts exclude."""
        context = self._context
        root = self.root()
        system = root.system
        index = np.flatnonzero(np.isin(boxes.case, self.open_cases.cpu().numpy()))
        domains = context.whole_cases(root, system.tensor(boxes.case[index]))._replace(
            box=system.tensor(boxes.ends[index][:, :, system.free]),
            share=system.tensor(boxes.share[index]),
        )
        domains = self._within_cases(root, domains)
        self._meter.stats.implied += domains.size
        return Tree(context, root, context.mode(root, True), domains, whole=False)

    def _box_conflicts(
        self, tree: Tree, domains: Domains, covered: np.ndarray
    ) -> facts.BoxConflicts:
        case, own, share = fetch(domains.case, domains.box, domains.share)
        ends = self._context.problem.region.ends[None].repeat(len(case), 0)
        ends[:, :, tree.root.system.free] = own
        return facts.BoxConflicts(case, ends, share, covered)

    def replayed_tree(self, root: Root, case: Tensor) -> Tree:
        """A tree that begins with the hinted leaves, and with whole cases where there are none."""
        context = self._context
        leaves = leaves_for(self.hints.leaves, case)
        others = context.whole_cases(root, case[~torch.isin(case, leaves.case)])
        self._meter.stats.inherited += len(leaves.case)
        self._work = self.hints.work / 2
        return Tree(context, root, context.mode(root, leaves.own_boxes), others, backlog=leaves)

    def record(
        self, proved: np.ndarray, tree: Tree | None, work: float, neuron_trees: NeuronTrees | None
    ) -> facts.Record:
        """True wherever the search was cut short. `work` is what its own trees cost."""
        context = self._context
        fold = self._fold
        work = self._work + work
        kept: list[facts.Fact] = [facts.ProvedCases(proved)] if proved.any() else []
        if context.analyser.recorded.size:
            kept.append(facts.LearnedConflicts(context.analyser.recorded))
        if multipliers := context.multipliers.kept():
            kept.append(facts.ConflictMultipliers(multipliers))
        covered = np.ones_like(proved)
        covered[list(tree.undecided if tree else ())] = False
        if fold is None or context.options.reuse != "full":
            halved = tree and tree.mode.split_inputs and context.options.reuse == "conflicts"
            if tree and halved and (domains := tree.open_domains()):  # a frontier would say more
                kept.append(self._box_conflicts(tree, domains, covered))
            return facts.Record(context.problem, kept)
        fold = fold._replace(root=tree.root) if tree else fold
        domains = tree.open_domains() if tree else None
        kept.append(fold.neurons)
        if domains or fold.root.level:  # otherwise it would only keep a compiled network alive
            kept.append(fold)
        if tree and domains:
            kept.append(facts.OpenFrontier(fold, tree.mode, domains, covered, tree.by_path, work))
        if self._multipliers:
            hints = self.hints
            if tree and (leaves := tree.leaves()):
                hints = facts.Hints(None, leaves, work, tree.root.level, context.problem, None)
            kept.append(hints._replace(multipliers=self._multipliers, neuron_trees=neuron_trees))
        return facts.Record(context.problem, kept)
