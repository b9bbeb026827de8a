"""The branch-and-bound loop: one tactic over one frontier, a batch at a time."""

import math

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.lowering import CALL_WORK
from incbab.bounds.margins import bound_margins, bound_rows, clipped
from incbab.bounds.neurons import Influence, Root, tighten
from incbab.errors import OutOfBudget
from incbab.search import leaves
from incbab.search.attack import Refuted
from incbab.search.branching import RULES, Evidence
from incbab.search.context import Context
from incbab.search.domains import Domains, folded
from incbab.search.frontier import Frontier
from incbab.search.input_splits import score_inputs, split_inputs
from incbab.search.ledger import Ledger
from incbab.search.lesson import Leaves, Unfinished
from incbab.search.neuron_splits import look_ahead, rank_neurons, split_neurons
from incbab.search.resume import replayed
from incbab.search.tactics import LEAF, Tactic
from incbab_kernels import Bound, Detail

_BATCH_WORK = 1.5e9
_BATCH_BYTES = 3 << 20
_MAX_BATCH = 1024
_LANES = 32  # fewer domains than this take no less time
_TRIED_POINTS = 32
_NARROWEST = 2.0**-30  # of the root's width: below it, splitting an input only meets rounding


class Tree:
    """Between calls to `step`, the frontier, the backlog and `undecided` cover all that is open."""

    def __init__(
        self,
        context: Context,
        root: Root,
        tactic: Tactic,
        domains: Domains,
        whole: bool = True,
        backlog: Leaves | None = None,
    ) -> None:
        """`whole`: with `backlog`, an earlier tree's leaves, the domains cover their cases."""
        self._context, self._meter, self.root, self.tactic = context, context.meter, root, tactic
        self._budget, self._backlog = context.options.frontier_mb << 20, backlog
        self.frontier = Frontier(domains.with_boxes(root) if tactic.clip else domains, self._budget)
        self._ledger = Ledger(context, not (tactic.split_inputs or root.net.smooth_layers), whole)
        self.undecided: set[int] = set()  # cases with a domain that nothing could settle
        self.work = 0.0
        self._domain_work = 0.0  # measured on the last batch
        self._marks = [(0.0, self._open_share())] * 2  # work and open share, at two doublings

    @property
    def finished(self) -> bool:
        return not (self.frontier.size or self._waiting)

    @property
    def _waiting(self) -> int:
        return 0 if self._backlog is None else len(self._backlog.case)

    @property
    def step_work(self) -> float:
        """About what the next step will cost."""
        return 8 * CALL_WORK + min(self.frontier.size, self._batch_size()) * self._least_work()

    def open_cases(self) -> Tensor:
        case = self.frontier.domains.case
        return (case if self._backlog is None else torch.cat([case, self._backlog.case])).unique()

    def _open_share(self) -> float:
        waiting = 0.0 if self._backlog is None else float(self._backlog.share.sum())
        return float(self.frontier.domains.share.sum()) + waiting

    def estimated_rest(self) -> float:
        """The work still to do, if the open share goes on closing at its recent rate."""
        (work, share), still_open = self._marks[0], self._open_share()
        return (self.work - work) * still_open / max(share - still_open, 1e-12 * share, 1e-300)

    def legacy(self) -> tuple[Unfinished | None, Leaves | None]:
        """What a later query can start from: the open frontier, or else the finished tree."""
        if self.finished or self._waiting:
            return None, None if self._waiting or self.undecided else self._ledger.leaves()
        covered = np.ones(len(self._context.problem.cases), bool)
        covered[list(self.undecided)] = False
        return Unfinished(
            self.tactic, Domains(*(part.clone() for part in self.frontier.domains)), covered
        ), None

    def move_to(self, root: Root) -> None:
        """Carry on in a fold of the present root."""
        self.frontier = Frontier(folded(self.frontier.domains, self.root, root), self._budget)
        self.root = root

    def drop_case(self, case: int) -> None:
        """It was proved by other means."""
        domains = self.frontier.domains
        self.frontier = Frontier(domains.where(domains.case != case), self._budget)
        self._ledger.forget_leaves()

    def step(self) -> None:
        meter = self._meter
        meter.check()
        before, size = meter.work, int(min(self._batch_size(), meter.domains_left))
        if self._backlog is not None and self._waiting and self.frontier.size < size:
            meter.enter("reuse")
            self.frontier.push(
                replayed(self.root, self._backlog.between(0, size), self._context.limits)
            )
            self._backlog = self._backlog.between(size, None)
        meter.enter("branch")
        batch = self.frontier.pop(size)
        try:
            children = self._expand(batch)
        except (OutOfBudget, Refuted):
            self.frontier.push(batch)  # narrowed in place, but still covering the same points
            raise
        if children is not None:
            self.frontier.push(children)
        meter.work += 10 * CALL_WORK
        self.work += meter.work - before
        self._domain_work = (meter.work - before) / batch.size
        if self.work > 2 * self._marks[1][0]:
            self._marks = [self._marks[1], (self.work, self._open_share())]
        if meter.progress:
            meter.progress(meter.stats, self.frontier.size + self._waiting)

    def _batch_size(self) -> int:
        size = _BATCH_WORK / (self._domain_work or self._least_work() * 8)
        size = min(size, _BATCH_BYTES / self.frontier.row_bytes)
        least = 1 if self.tactic.neurons else 32
        return int(min(max(size, least), _MAX_BATCH, self.frontier.capacity // 128))

    def _least_work(self) -> float:
        return float(self.root.net.work[-1] * (2 * self.tactic.margin.steps + 2))

    def _expand(self, batch: Domains) -> Domains | None:
        batch = self._ledger.consult(self.root, batch)
        if not batch.size:
            return None
        self._meter.enter("bound")
        self._meter.stats.domains += batch.size
        bound, influences = self._bound(batch)
        closed = (bound.value > 0) | batch.empty()
        batch.value.copy_(bound.value)
        self._ledger.close(self.root, batch, closed)
        index = (~closed).nonzero().squeeze(1)
        if not len(index):
            return None
        self._try_minimisers(batch, bound, index)
        self._meter.enter("branch")
        if self.tactic.split_inputs:
            return self._split_inputs(batch, bound, index, influences)
        return self._split_neurons(batch, bound, index)

    def _bound(self, batch: Domains) -> tuple[Bound, list[Influence]]:
        net, tactic, region = self.root.net, self.tactic, batch.region(self.root)
        influences = []
        if tactic.neurons:
            detail = Detail.INPUTS if tactic.split_inputs else Detail.NONE
            influences = tighten(net, region, tactic.neurons, self._meter, detail)
        bound = bound_margins(net, region, batch.duals, tactic.margin, self._meter, tactic.clip)
        if tactic.clip:
            box = clipped(batch.box, bound.value, bound.coefficient[:, : net.inputs])
            if self._context.problem.conjunctive:
                domain, rows = bound_rows(net, region, self._meter)
                bound.value.scatter_reduce_(0, domain, rows.value, "amax")
                low, high = clipped(batch.box[domain], rows.value, rows.coefficient).unbind(1)
                box[:, 0].scatter_reduce_(0, domain.unsqueeze(1).expand_as(low), low, "amax")
                box[:, 1].scatter_reduce_(0, domain.unsqueeze(1).expand_as(low), high, "amin")
            batch.box.copy_(box)
        return bound, influences

    def _try_minimisers(self, batch: Domains, bound: Bound, index: Tensor) -> None:
        if len(index) > _TRIED_POINTS:
            index = index[bound.value[index].topk(_TRIED_POINTS, largest=False).indices]
        box = batch.box[index] if batch.own_boxes else self.root.region.box
        slope = bound.coefficient[index, : self.root.net.inputs]
        steps = min(batch.size // 16, 10) + 1
        self._context.attack.from_minimisers(self.root.net, batch.case[index], box, slope, steps)

    def _levels(self, parents: int) -> int:
        """Split several times at once while a batch would cost less than its overhead."""
        wanted = 4 * CALL_WORK / (self._least_work() * (4 if self.tactic.neurons else 1))
        wanted = wanted if self.tactic.neurons else max(wanted, _LANES)
        wanted = min(wanted, self._meter.domains_left) / (parents + self.frontier.size)
        return int(min(max(math.log2(max(wanted, 1)), 1), 4))

    def _split_inputs(
        self, batch: Domains, bound: Bound, index: Tensor, influences: list[Influence]
    ) -> Domains | None:
        score = score_inputs(self.root, batch, bound.coefficient, influences)
        width, root = batch.box[:, 1] - batch.box[:, 0], self.root.region.box
        splittable = width > _NARROWEST * (root[:, 1] - root[:, 0]) + 1e-14 * root.abs().amax(1)
        final = ~splittable.any(1) | (
            (batch.share < 2.0**-40) & ~self.root.net.relaxed(batch.bounds).any(1)
        )
        index = self._settle(batch, index, final)
        if not len(index):
            return None
        return split_inputs(
            batch, index, torch.where(splittable, score, -1)[index], self._levels(len(index))
        )

    def _split_neurons(self, batch: Domains, bound: Bound, index: Tensor) -> Domains | None:
        root, tactic, relaxed = self.root, self.tactic, self.root.net.relaxed(batch.bounds)
        index = self._settle(batch, index, ~relaxed.any(1))
        if not len(index):
            return None
        coefficient, relaxed = bound.coefficient[index, root.net.inputs :].float(), relaxed[index]
        evidence = Evidence(
            *batch.bounds[index].float().unbind(1),
            coefficient,
            *bound.point[index].float().unbind(1),
        )
        levels = self._levels(len(index))
        if levels > 1:
            levels = min(levels, int(relaxed.sum(1).min()))
        rule = RULES[self._context.options.branching]
        neurons = rank_neurons(
            root, evidence, relaxed, rule, levels if levels > 1 else tactic.candidates
        )
        coefficient = coefficient.gather(1, neurons)
        if levels == 1 and tactic.candidates > 1:
            return look_ahead(root, batch, index, neurons, coefficient, tactic.probe, self._meter)
        for level in range(levels):
            chosen = (part[:, level].repeat_interleave(2**level) for part in (neurons, coefficient))
            batch = split_neurons(root, batch, index, *chosen)
            index = torch.arange(batch.size, device=root.net.device)
        return batch

    def _settle(self, batch: Domains, index: Tensor, final: Tensor) -> Tensor:
        """Decide those of the open domains `index` that cannot be split; give the others."""
        final = final[index]
        if not final.any():
            return index
        self._meter.enter("solver")
        root, ends = self.root, batch.take(index[final])
        closed = (
            bound_margins(
                root.net, ends.region(root), ends.duals, LEAF, self._meter, detail=Detail.NONE
            ).value
            > 0
        )
        for position in (~closed).nonzero().squeeze(1).tolist():
            closed[position] = self._solve_leaf(ends.between(position, position + 1))
        self._ledger.close(root, ends, closed)
        self._meter.enter("branch")
        return index[~final]

    def _solve_leaf(self, leaf: Domains) -> bool:
        net, case, region = self.root.net, int(leaf.case), leaf.region(self.root)
        if not net.smooth_layers and not net.relaxed(leaf.bounds).any():
            polytope = leaves.leaf_polytope(
                self.root, region.box[0].cpu().numpy(), leaf.bounds[0].cpu().numpy()
            )
            self._meter.work += 10 * CALL_WORK + 2000 * polytope.matrix.size
            empty, points = leaves.decide(polytope, self._meter.deadline)
            if empty:
                return True
            for point in points:
                self._context.attack.replay(net, case, point)
        self.undecided.add(case)
        return False
