"""The opening moves for one problem: attack, root bounds, and the choice of a first tree."""

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.lowering import Compiled
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import Root, bound_root
from incbab.conflicts.pool import Phases
from incbab.search import resume, tactics
from incbab.search.context import Context
from incbab.search.domains import Domains
from incbab.search.escalation import Escalation
from incbab.search.lesson import Inheritance, Lesson
from incbab.search.problem import FEW_INPUTS, Problem
from incbab.search.sharpening import Sharpener
from incbab.search.tree import Tree
from incbab_kernels import Detail

_TRIAL_SHARE = 1 / 16  # of the work that went into an inherited tree
_TRIAL_LIMIT = 1e9
_EAGERNESS = 0.4  # replaying a tree costs about this share of growing it
_FOLD_RANGE = 1024


def _inputs_first(root: Root, problem: Problem) -> bool:
    """A guess, from random networks, at the kind of split whose tree is smaller."""
    inputs = problem.free_inputs
    if inputs > FEW_INPUTS:
        return False
    return inputs < 8 or root.net.smooth_layers or root.open_neurons > 4 * inputs


class Strategy:
    """`run` returns, or raises `Refuted` or `OutOfBudget`; `lesson` may follow any of them."""

    def __init__(self, context: Context, net: Compiled, heir: Inheritance) -> None:
        self._context, self._meter, self._net, self._heir = context, context.meter, net, heir
        self._lesson = Lesson(context.problem, heir.proved.copy())
        self._sharpener = Sharpener(context, heir.relative.forest if heir.relative else None)
        self._search: Escalation | None = None

    def run(self) -> None:
        context, net, heir = self._context, self._net, self._heir
        case = net.tensor(np.flatnonzero(~heir.proved))
        if not self._resume_inputs(case):
            if not heir.seeded and context.attack.enabled:
                self._meter.enter("attack")
                context.attack.open(net, case, context.boxes_of(case, net))
            self._meter.check()
            root = self._bound_root()
            domains = self._open_cases(root, case)
            if not domains.size:
                return
            self._start_search(root, domains)
        assert self._search
        self._search.run()

    def lesson(self) -> Lesson:
        lesson = self._lesson
        if self._search is not None:
            tree = self._search.tree
            lesson.proved[:] = True
            lesson.proved[tree.open_cases().cpu().numpy()] = False
            lesson.root, lesson.work = tree.root, lesson.work + self._search.work
            if self._context.options.reuse == "full":
                lesson.unfinished, lesson.leaves = tree.legacy()
        lesson.forest = self._sharpener.forest
        if lesson.leaves is None and (relative := self._heir.relative):
            lesson.leaves, lesson.leaves_work = relative.leaves, relative.leaves_work
        else:
            lesson.leaves_work = lesson.work
        return lesson

    def _bound_root(self) -> Root:
        self._meter.enter("root")
        parent, box = self._heir.parent, self._context.problem.box
        neurons = None if parent is None else parent.neurons
        if parent and parent.root and self._fold_suits(parent):
            root = bound_root(parent.root.net, box, self._meter, parent.root.region.bounds[0])
            root = root.at_level(min(parent.root.level, 1))
        else:
            root = bound_root(self._net, box, self._meter, neurons)
        self._note_root(root, neurons)
        return root

    def _fold_suits(self, parent: Lesson) -> bool:
        """A fold keeps its box's rounding margin, which would swamp far smaller numbers."""
        problem = self._context.problem
        old, new = (float(np.abs(box.ends).sum()) for box in (parent.problem.box, problem.box))
        return parent.problem.forms == problem.forms and old <= _FOLD_RANGE * new

    def _note_root(self, root: Root, neurons: Tensor | None) -> None:
        """Keep the bounds by the graph's numbering, where folding cannot lose them."""
        net, full, bounds = root.net, self._net, root.region.bounds[0, :, : root.net.hidden]
        if net.neurons < full.neurons:
            assert neurons is not None
            bounds = neurons.index_copy(1, net.tensor(net.origin[: net.hidden]), bounds)
        self._lesson.root, self._lesson.neurons = root, bounds
        if not self._context.analyser.idle:
            padded = torch.nn.functional.pad(bounds, (0, full.neurons - full.hidden))
            self._context.analyser.assume(full.phases(padded[None])[0].cpu().numpy(), full.origin)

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
        domains, schedule = context.whole_cases(root, case), tactics.ROOT
        if (relative := self._heir.relative) and relative.starts:
            warm = resume.leaves_for(relative.starts, case)
            if len(warm.case) == len(case):
                domains, schedule = resume.replayed(root, warm, context.limits), tactics.WARM_ROOT
        meter.stats.domains += domains.size
        bound = bound_margins(
            net, domains.region(root), domains.duals, schedule, meter, detail=Detail.INPUTS
        )
        if context.options.reuse == "full":
            self._lesson.starts = resume.leaves_of(
                domains, torch.arange(domains.size, device=net.device), net.origin
            )
        domains = domains._replace(value=bound.value).where(~(bound.value > 0))
        self._lesson.proved[:] = True
        self._lesson.proved[domains.case.cpu().numpy()] = False
        if domains.size:
            slope = bound.coefficient[~(bound.value > 0)]
            context.attack.from_minimisers(net, domains.case, domains.region(root).box, slope, 4)
        return domains

    def _inherited_frontier(self, root: Root, case: Tensor, split_inputs: bool) -> Tree | None:
        context, parent, resumes = self._context, self._heir.parent, self._heir.resumes
        if not (parent and parent.unfinished and self._fold_suits(parent)) or resumes is None:
            return None
        (tactic, old, _, trails), refined = parent.unfinished, root.net.tensor(resumes)[case]
        if tactic.split_inputs != split_inputs or (refined < 0).any():
            return None
        self._meter.enter("reuse")
        boxes = context.boxes_of(torch.arange(len(resumes), device=case.device), root.net)
        return Tree(
            context,
            root,
            tactic,
            resume.resumed(root, old, case, refined, context.limits, boxes),
            whole=False,
            trails=trails,
        )

    def _resume_inputs(self, case: Tensor) -> bool:
        """An input search goes on where it stopped: its domains need no new root."""
        parent = self._heir.parent
        if not (parent and parent.root and parent.unfinished and self._fold_suits(parent)):
            return False
        root = resume.narrowed(parent.root, self._context.problem.box)
        if tree := self._inherited_frontier(root, case, split_inputs=True):
            self._note_root(root, parent.neurons)
            self._adopt(tree, tree.frontier.size, parent.work)
        return tree is not None

    def _adopt(self, tree: Tree, domains: int, work: float) -> None:
        self._search = Escalation(self._context, tree, self._sharpener)
        self._meter.stats.inherited += domains
        self._lesson.work = work

    def _start_search(self, root: Root, domains: Domains) -> None:
        context, split = self._context, self._context.options.split
        inputs = split == "input" or (split == "auto" and _inputs_first(root, context.problem))
        tactic = context.tactic(root, inputs)
        fresh = Tree(context, root, tactic, domains)
        self._search = Escalation(context, fresh, self._sharpener)
        parent, relative = self._heir.parent, self._heir.relative
        stopped = parent.work if parent and parent.unfinished else 0.0
        finished = relative.leaves_work if relative and relative.leaves else 0.0
        if inputs or not (stopped or finished):
            return
        # A new tree gets a short trial: it may be far smaller here, or meet a counterexample.
        trial = min(_TRIAL_SHARE * max(stopped, finished), _TRIAL_LIMIT)
        while not fresh.finished and fresh.work + fresh.step_work < trial:
            fresh.step()
        if fresh.finished or fresh.undecided:
            return
        case = fresh.open_cases()
        # The frontier of a larger box is mostly finer than this one needs.
        if stopped > 4 * finished and (
            tree := self._inherited_frontier(root, case, split_inputs=False)
        ):
            self._adopt(tree, tree.frontier.size, stopped)
        elif relative and relative.leaves and finished:
            root = self._sharpener.up_to(root, _EAGERNESS * finished)
            leaves = resume.leaves_for(relative.leaves, case)
            others = context.whole_cases(root, case[~torch.isin(case, leaves.case)])
            self._adopt(
                Tree(context, root, tactic, others, backlog=leaves),
                len(leaves.case),
                finished / 2,
            )
