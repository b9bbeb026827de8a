"""The order in which things are tried for one problem: cheap first, then ever more costly."""

import os

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.fold import fold, fold_work
from incbab.bounds.lowering import Compiled
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import Root, bound_root
from incbab.conflicts.analyser import Phases
from incbab.search import resume, tactics
from incbab.search.context import Context
from incbab.search.domains import Domains, joined, whole_cases
from incbab.search.lesson import Inheritance, Lesson, Unfinished
from incbab.search.problem import FEW_INPUTS
from incbab.search.tree import Tree
from incbab_kernels import Detail

_ATTACK_SHARE = 0.1


class Strategy:
    """`run` raises `Refuted` or `OutOfBudget`, or returns; `lesson` may follow any of them."""

    def __init__(self, context: Context, net: Compiled, heir: Inheritance) -> None:
        self._context, self._meter, self._net, self._heir = context, context.meter, net, heir
        problem = context.problem
        self._lesson = Lesson(problem, heir.proved.copy())
        self._boxes = net.tensor(problem.boxes)
        self._tree: Tree | None = None

    def run(self) -> None:
        context, net, heir = self._context, self._net, self._heir
        case = net.tensor(np.flatnonzero(~heir.proved))
        self._meter.enter("attack")
        if heir.seeds and context.attack.enabled:
            context.attack.revisit(net, case, self._boxes_of(case, net), heir.seeds)
        self._tree = self._resumed_inputs(case)
        if self._tree is None:
            context.attack.restart(net, case, self._boxes_of(case, net), max(32, len(case)), 10)
            self._meter.check()
            root = self._bound_root()
            domains = self._open_cases(root, case)
            if not domains.size:
                return
            self._tree = self._first_tree(root, domains)
        self._search(self._tree)

    def lesson(self) -> Lesson:
        lesson, tree = self._lesson, self._tree
        if tree is not None:
            covered = np.ones_like(lesson.proved)
            covered[list(tree.undecided)] = False
            lesson.proved[:] = covered
            lesson.proved[tree.frontier.domains.case.cpu().numpy()] = False
            lesson.root = tree.root
            lesson.work += tree.work
            if self._context.options.reuse != "full":
                return lesson
            if tree.frontier.size:
                lesson.unfinished = Unfinished(tree.tactic, Domains(*(part.clone() for part in tree.frontier.domains)), covered)
            elif not tree.undecided:
                lesson.leaves = tree.ledger.leaves()
        return lesson

    def _boxes_of(self, case: Tensor, net: Compiled) -> Tensor:
        boxes = self._boxes if len(self._boxes) == 1 else self._boxes[case]
        return boxes if net.inputs == boxes.shape[2] else boxes.index_select(2, net.tensor(net.free))

    def _bound_root(self) -> Root:
        self._meter.enter("root")
        net, parent, known = self._net, self._heir.parent, None
        neurons = None if parent is None else parent.neurons
        if parent and parent.root and parent.problem.forms == self._context.problem.forms:
            net, known = parent.root.net, parent.root.region.bounds[0]
        root = bound_root(net, self._context.problem.box, self._meter, neurons if known is None else known)
        self._note_root(root, neurons)
        return root

    def _note_root(self, root: Root, neurons: Tensor | None) -> None:
        """Keep the bounds by the graph's numbering, where folding cannot lose them."""
        net, full, bounds = root.net, self._net, root.region.bounds[0, :, : root.net.hidden]
        if net.neurons < full.neurons and neurons is not None:
            bounds = neurons.index_copy(1, net.tensor(net.origin[: net.hidden]), bounds)
        self._lesson.root, self._lesson.neurons = root, bounds
        if not self._context.analyser.idle:
            padded = torch.nn.functional.pad(bounds, (0, full.neurons - full.hidden))
            self._context.analyser.assume(full.phases(padded[None])[0].cpu().numpy(), full.origin)

    def _whole_cases(self, root: Root, case: Tensor) -> Domains:
        domains = whole_cases(root, case, self._context.limits)
        if self._context.problem.shares_box:
            return domains
        return domains._replace(box=self._boxes_of(case, root.net))

    def _open_cases(self, root: Root, case: Tensor) -> Domains:
        context, meter, net = self._context, self._meter, root.net
        if not context.analyser.idle:
            meter.enter("conflicts")
            phases = net.phases(root.region.bounds).cpu().numpy().repeat(len(case), 0)
            at_root = Phases(case.cpu().numpy(), phases, net.origin)
            refuted = context.analyser.propagate(at_root, solve=True).refuted
            meter.stats.pruned += int(refuted.sum())
            case = case[net.tensor(~refuted)]
            meter.enter("root")
        domains = self._whole_cases(root, case)
        meter.stats.domains += domains.size
        bound = bound_margins(net, domains.region(root), domains.duals, tactics.ROOT, meter, detail=Detail.NONE)
        domains = domains._replace(value=bound.value).where(~(bound.value > 0))
        self._lesson.proved[:] = True
        self._lesson.proved[domains.case.cpu().numpy()] = False
        return domains

    def _inherited_frontier(self, root: Root, case: Tensor) -> Domains | None:
        parent, resumes = self._heir.parent, self._heir.resumes
        if parent is None or parent.unfinished is None or resumes is None:
            return None
        refined = root.net.tensor(resumes)[case]
        if (refined < 0).any():
            return None
        self._meter.enter("reuse")
        everyone = torch.arange(len(resumes), device=case.device)
        boxes = self._boxes_of(everyone, root.net)
        return resume.resumed(root, parent.unfinished.domains, case, refined, self._context.limits, boxes)

    def _resumed_inputs(self, case: Tensor) -> Tree | None:
        """An input search goes on where it stopped: its domains need no new root."""
        parent = self._heir.parent
        if not (parent and parent.root and parent.unfinished and parent.unfinished.tactic.split_inputs):
            return None
        root = resume.narrowed(parent.root, self._context.problem.box)
        if (domains := self._inherited_frontier(root, case)) is None:
            return None
        self._note_root(root, parent.neurons)
        self._meter.stats.inherited += domains.size
        return Tree(self._context, root, parent.unfinished.tactic, domains, whole=False)

    def _first_tree(self, root: Root, domains: Domains) -> Tree:
        context, heir, split = self._context, self._heir, self._context.options.split
        if split == "input" or (split == "auto" and context.problem.free_inputs <= FEW_INPUTS):
            return Tree(context, root, tactics.INPUTS, domains)
        if heir.parent and heir.parent.unfinished and not heir.parent.unfinished.tactic.split_inputs:
            if (frontier := self._inherited_frontier(root, domains.case)) is not None:
                self._tree = fresh = Tree(context, root, tactics.PHASES, domains)
                # In a much smaller box, a new tree may be smaller than the old one's frontier.
                until = self._meter.stats.domains + min(frontier.size, self._meter.domains_left) / 8
                while fresh.frontier.size and self._meter.stats.domains < until:
                    fresh.step()
                if not fresh.frontier.size:
                    return fresh
                self._meter.stats.inherited += frontier.size
                return Tree(context, root, heir.parent.unfinished.tactic, frontier, whole=False)
        if heir.relative and heir.relative.leaves and not os.environ.get("NOREPLAY"):
            leaves = heir.relative.leaves
            self._lesson.work = heir.relative.work
            if heir.relative.work > fold_work(root.net):
                root = fold(root, self._meter)
                domains = self._whole_cases(root, domains.case)
            self._meter.enter("reuse")
            old = resume.replayed(root, leaves, domains.case, context.limits)
            self._meter.stats.inherited += old.size
            domains = joined([old, domains.where(~torch.isin(domains.case, old.case))])
        return Tree(context, root, tactics.PHASES, domains)

    def _search(self, tree: Tree) -> None:
        attack, meter, restarts = self._context.attack, self._meter, 64
        is_folded = tree.root.net is not self._net
        while tree.frontier.size:
            if not is_folded and tree.work > fold_work(tree.root.net):
                meter.enter("root")
                tree.move_to(fold(tree.root, meter))
                is_folded = True
            if attack.enabled and attack.work < _ATTACK_SHARE * meter.work:
                meter.enter("attack")
                case, net = tree.frontier.domains.case.unique(), tree.root.net
                attack.restart(net, case, self._boxes_of(case, net), restarts, 30)
                restarts = min(2 * restarts, 1024)
            tree.step()
