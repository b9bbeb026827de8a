"""The order in which things are tried for one problem: cheap first, then ever more costly."""

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.fold import fold, fold_work
from incbab.bounds.lowering import Compiled
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import Root, bound_root
from incbab.conflicts.analyser import Phases
from incbab.search import tactics
from incbab.search.domains import Domains, whole_cases
from incbab.search.problem import FEW_INPUTS
from incbab.search.tree import Context, Tree
from incbab_kernels import Detail

_ATTACK_SHARE = 0.1


class Strategy:
    def __init__(self, context: Context, net: Compiled, limits: Tensor) -> None:
        self._context, self._meter, self._net, self._limits = context, context.meter, net, limits
        problem = context.problem
        boxes = [problem.box] if problem.shares_box else [case.box for case in problem.cases]
        self._boxes = net.tensor(np.stack([box.ends for box in boxes]))

    def run(self) -> bool:
        """Whether every case is proved. Raises `Refuted` or `OutOfBudget`."""
        context, meter, net = self._context, self._meter, self._net
        case = torch.arange(len(context.problem.cases), device=net.device)
        meter.enter("attack")
        context.attack.restart(net, case, self._boxes, max(32, len(case)), 10)
        meter.enter("root")
        root = bound_root(net, context.problem.box, meter)
        domains = self._open_cases(root, case)
        split = context.options.split
        inputs = split == "input" or (split == "auto" and context.problem.free_inputs <= FEW_INPUTS)
        return self._search(
            Tree(context, root, tactics.INPUTS if inputs else tactics.PHASES, domains)
        )

    def _open_cases(self, root: Root, case: Tensor) -> Domains:
        context, net = self._context, root.net
        phases = net.phases(root.region.bounds).cpu().numpy()
        context.analyser.assume(phases[0], net.origin)
        at_root = Phases(case.cpu().numpy(), phases.repeat(len(case), 0), net.origin)
        refuted = context.analyser.propagate(at_root, solve=True).refuted
        self._meter.stats.pruned += int(refuted.sum())
        domains = whole_cases(root, case[net.tensor(~refuted)], self._limits)
        if not context.problem.shares_box:
            domains = domains._replace(box=self._boxes[domains.case])
        self._meter.stats.domains += domains.size
        bound = bound_margins(
            net, domains.region(root), domains.duals, tactics.ROOT, self._meter, detail=Detail.NONE
        )
        return domains.where(~(bound.value > 0))

    def _search(self, tree: Tree) -> bool:
        attack, meter, is_folded, restarts = self._context.attack, self._meter, False, 64
        while tree.frontier.size:
            if not is_folded and tree.work > fold_work(tree.root.net):
                meter.enter("root")
                tree.move_to(fold(tree.root, meter))
                is_folded = True
            if attack.enabled and attack.work < _ATTACK_SHARE * meter.work:
                meter.enter("attack")
                case, net = tree.frontier.domains.case.unique(), tree.root.net
                box = self._boxes if len(self._boxes) == 1 else self._boxes[case]
                attack.restart(net, case, box.index_select(2, net.tensor(net.free)), restarts, 30)
                restarts = min(2 * restarts, 1024)
            tree.step()
        return not tree.undecided
