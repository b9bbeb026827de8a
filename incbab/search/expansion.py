"""One batch in, its children out: bound, try the minimisers, and split."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.backend import fetch
from incbab.bounds.margins import bound_margins, bound_rows, clipped
from incbab.bounds.neurons import CROWN, Influence, Root, tighten
from incbab.exact import linear_domains
from incbab.search.branching import RULES, Evidence
from incbab.search.context import Context
from incbab.search.domains import Domains
from incbab.search.learning import ConflictLearner
from incbab.search.modes import LINEAR_DOMAIN, LOOK_AHEAD, Mode
from incbab.search.splits import look_ahead, rank_neurons, score_inputs, split_inputs, split_neurons
from incbab_check.proof import BOUND, NARROW, NARROW_BY_ROWS
from incbab_kernels import ROUNDING, Bound, Detail

_TRIED_POINTS = 32  # of a batch's minimisers, the worst: one call's lanes hold that many
_NARROWEST = 2.0**-30  # of the root's width: below it, splitting an input only meets rounding


class Expansion:
    def __init__(
        self,
        context: Context,
        root: Root,
        mode: Mode,
        learner: ConflictLearner,
        undecided: set[int],
        room: Callable[[int], int],
    ) -> None:
        """Cases with a domain that nothing can settle are added to `undecided`.

        `room` says, for a number of open domains, how many times over to split each.
        """
        self._context = context
        self._meter = context.meter
        self._root = root
        self._mode = mode
        self._learner = learner
        self._undecided = undecided
        self._levels = room

    def children(self, batch: Domains) -> Domains:
        if not batch.size:
            return batch
        self._meter.enter("bound")
        self._meter.stats.domains += batch.size
        bound, influences = self._bound(batch)
        batch.value.copy_(bound.value)
        system = self._root.system
        mode = self._mode
        closed, final, opened, relaxed = self._sort_out(batch)
        if closed.all():
            return batch.between(0, 0)
        self._try_minimisers(batch, bound, system.tensor(np.flatnonzero(~closed)))
        by_box = (opened == 0) | mode.split_inputs
        parts = []
        self._settle(batch, np.flatnonzero(~closed & by_box & final))
        self._meter.enter("branch")
        if len(index := np.flatnonzero(~closed & ~by_box)):
            fewest = int(opened[index].min())
            parts.append(self._split_neurons(batch, bound, system.tensor(index), relaxed, fewest))
        if len(index := np.flatnonzero(~closed & by_box & ~final)):
            parts.append(self._split_inputs(batch, bound, system.tensor(index), influences))
        if len(parts) < 2:
            return parts[0] if parts else batch.between(0, 0)
        return Domains(*map(torch.cat, zip(*parts, strict=True)))

    def _sort_out(self, batch: Domains) -> tuple[np.ndarray, np.ndarray, np.ndarray, Tensor]:
        """Record the closed domains. All that the host needs comes at once, as a wait idles a GPU.

        Gives which are closed, which are past halving, and their relaxed neurons: counts and mask.
        """
        system = self._root.system
        mode = self._mode
        relaxed = self._root.system.relaxed(batch.bounds)
        counts = relaxed.view(torch.uint8).sum(1, dtype=torch.int32)
        ended = counts == 0
        # No LP decides a domain with stairs, so one whose neurons are all fixed has its box halved.
        if mode.split_inputs or (mode.clip and system.smooth_layers):
            # Where all is linear, splitting and clipping beat an LP, unless only rounding is left.
            rounding = 2 * ROUNDING * self._root.ranges.scale[system.hidden :].max()
            stuck = (batch.share < 2.0**-40) | (batch.value > -rounding)
            ended = ~self._splittable(batch).any(1) | (stuck & ended)
        shut = (batch.value > 0) | batch.empty()
        closed, final, opened, *needed = fetch(shut, ended, counts, *self._learner.needs(batch))
        self._learner.close(self._root, batch, closed, needed)
        narrowing = NARROW_BY_ROWS if self._context.problem.conjunctive else NARROW
        batch.note(system, closed, narrowing if mode.clip else BOUND)
        return closed, final, opened, relaxed

    def _bound(self, batch: Domains) -> tuple[Bound, list[Influence]]:
        system = self._root.system
        mode = self._mode
        ranges = batch.ranges(self._root)
        influences = []
        if mode.neurons:
            detail = Detail.INPUTS if mode.split_inputs else Detail.NONE
            influences = tighten(system, ranges, mode.neurons, self._meter, detail)
        bound = bound_margins(system, ranges, batch.duals, mode.margin, self._meter, mode.clip)
        if mode.clip and not system.ball:  # clipping needs the least over the whole box
            box = clipped(batch.box, bound.value, bound.coefficient[:, : system.inputs])
            if self._context.problem.conjunctive:
                domain, rows = bound_rows(system, ranges, self._meter)
                bound.value.scatter_reduce_(0, domain, rows.value, "amax")
                low, high = clipped(batch.box[domain], rows.value, rows.coefficient).unbind(1)
                box[:, 0].scatter_reduce_(0, domain.unsqueeze(1).expand_as(low), low, "amax")
                box[:, 1].scatter_reduce_(0, domain.unsqueeze(1).expand_as(low), high, "amin")
            batch.box.copy_(box)
        return bound, influences

    def _try_minimisers(self, batch: Domains, bound: Bound, index: Tensor) -> None:
        if len(index) > _TRIED_POINTS:
            index = index[bound.value[index].topk(_TRIED_POINTS, largest=False).indices]
        box = batch.box[index] if batch.own_boxes else self._root.ranges.box
        slope = bound.coefficient[index, : self._root.system.inputs]
        steps = min(batch.size // 16, 10) + 1
        self._context.attack.from_minimisers(
            self._root.system, batch.case[index], box, slope, steps
        )

    def _splittable(self, batch: Domains) -> Tensor:
        width = batch.box[:, 1] - batch.box[:, 0]
        root = self._root.ranges.box
        return width > _NARROWEST * (root[:, 1] - root[:, 0]) + 1e-14 * root.abs().amax(1)

    def _split_inputs(
        self, batch: Domains, bound: Bound, index: Tensor, influences: list[Influence]
    ) -> Domains:
        score = score_inputs(self._root, batch, bound.coefficient, influences)
        score = torch.where(self._splittable(batch), score, -1)[index]
        return split_inputs(self._root, batch, index, score, self._levels(len(index)))

    def _split_neurons(
        self, batch: Domains, bound: Bound, index: Tensor, relaxed: Tensor, fewest: int
    ) -> Domains:
        """Each of these domains has at least `fewest` relaxed neurons."""
        root = self._root
        mode = self._mode
        coefficient = bound.coefficient[index, root.system.inputs :].float()
        relaxed = relaxed[index]
        (low, high), (z, h) = (
            part.index_select(0, index).float().unbind(1) for part in (batch.bounds, bound.point)
        )
        evidence = Evidence(low, high, coefficient, z, h)
        levels = min(self._levels(len(index)), fewest)
        rule = RULES[self._context.options.branching]
        neurons = rank_neurons(
            root, evidence, relaxed, rule, levels if levels > 1 else mode.candidates
        )
        coefficient = coefficient.gather(1, neurons)
        if levels == 1 and mode.candidates > 1:
            return look_ahead(root, batch, index, neurons, coefficient, LOOK_AHEAD, self._meter)
        for level in range(levels):
            chosen = (part[:, level].repeat_interleave(2**level) for part in (neurons, coefficient))
            batch = split_neurons(root, batch, index, *chosen)
            index = torch.arange(batch.size, device=root.system.device)
        return batch

    def _settle(self, batch: Domains, index: np.ndarray) -> None:
        """Decide these open domains, which cannot be split."""
        if not len(index):
            return
        self._meter.enter("solver")
        root = self._root
        ends = batch.take(self._root.system.tensor(index))
        plain = self._context.whole_cases(
            root, ends.case
        ).duals  # the inherited may have gone astray
        closed = torch.zeros_like(ends.case, dtype=torch.bool)
        # Without a fused kernel, as in a ball, so many steps cost more than the LP does.
        long = self._mode.margin if root.system.ball and not root.system.on_graph else LINEAR_DOMAIN
        for duals, schedule in ((plain, CROWN), (ends.duals, long)):
            bound = bound_margins(
                root.system, ends.ranges(root), duals, schedule, self._meter, detail=Detail.NONE
            )
            if root.system.log:
                again = ends._replace(duals=duals).where((bound.value > 0) & ~closed)
                again._replace(node=root.system.log.follow(root.system, again.node)).note(
                    root.system
                )
            closed |= bound.value > 0
        solved, *needed = fetch(closed, *self._learner.needs(ends))
        for position in np.flatnonzero(~solved).tolist():
            solved[position] = self._solve_leaf(ends.between(position, position + 1))
        self._learner.close(root, ends, solved, needed)

    def _solve_leaf(self, leaf: Domains) -> bool:
        system = self._root.system
        case = int(leaf.case)
        duals, points = linear_domains.solve_leaf(self._root, leaf.ranges(self._root), self._meter)
        if duals is not None:
            if system.log:
                leaf._replace(node=system.log.follow(system, leaf.node), duals=duals).note(system)
            return True
        for point in points:
            self._context.attack.replay(system, case, point)
        self._undecided.add(case)
        return False
