"""What a tree does with one batch: bound it, close what it can, try some points, and split."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.backend import fetch
from incbab.bounds.margins import bound_margins, bound_rows, clipped
from incbab.bounds.neurons import CROWN, Influence, Root, tighten
from incbab.exact import linear_domains
from incbab.lemmas.proofs import BOUND, NARROW, NARROW_BY_ROWS
from incbab.search import joint, splits
from incbab.search.branching import RULES, Evidence
from incbab.search.context import Context
from incbab.search.domains import Domains, joined
from incbab.search.learning import ConflictLearner
from incbab.search.modes import LINEAR_DOMAIN, LOOK_AHEAD, Mode
from incbab.search.recorder import Recorder
from incbab_kernels import BETA, LOWER, ROUNDING, UPPER, Bound, Detail

_TRIED_POINTS = 32  # of a batch's minimisers, the worst: one call's lanes hold that many
_NARROWEST = 2.0**-30  # of the root's width: below it, splitting an input only meets rounding
_SMALLEST_SHARE = 2.0**-40  # of its case: a linear domain that is still open then gets an LP
_DOUBT = 2.0**-20  # relative: covers a weight's rounding to float32, and one quotient and sum


class Expansion:
    """Call its public methods once each, in their order."""

    _bound: Bound
    _relaxed: Tensor  # (D, N) the neurons that are still open
    # These are on the host, and (D,).
    _is_open: np.ndarray
    _is_final: np.ndarray  # past halving its box
    _open_neurons: np.ndarray

    def __init__(
        self,
        context: Context,
        root: Root,
        mode: Mode,
        learner: ConflictLearner,
        recorder: Recorder | None,
        batch: Domains,
    ) -> None:
        self._context = context
        self._meter = context.meter
        self._root = root
        self._system = root.system
        self._mode = mode
        self._learner = learner
        self._recorder = recorder
        self._prover = recorder if recorder and recorder.steps else None
        self._batch = batch
        self._influences: list[Influence] = []

    def bound(self) -> None:
        """Each domain's value becomes the least excess of its rows over their limits."""
        self._meter.enter("bound")
        batch = self._batch
        mode = self._mode
        self._meter.stats.domains += batch.size
        ranges = batch.ranges(self._root)
        has_objective = self._context.goals.objective is not None
        if has_objective and not mode.is_joint:  # the limit may have fallen since the split
            batch.bounds[:, UPPER, self._system.hidden :] = self._context.limits[batch.case]
        if mode.neurons:
            detail = Detail.INPUTS if mode.split_inputs else Detail.NONE
            self._influences = tighten(self._system, ranges, self._meter, detail)
        if mode.is_joint:
            self._bound_jointly()
            return
        self._bound = bound_margins(
            self._system,
            ranges,
            batch.duals,
            mode.margin,
            self._meter,
            exact=mode.clip or has_objective,
            as_stored=self._prover is not None,
        )
        if has_objective:
            self._bound_objective()
        if mode.clip and not ranges.ball:  # clipping needs the least over the whole box
            self._clip()
        batch.value.copy_(self._bound.value)

    def _bound_jointly(self) -> None:
        """The worst row's own pass guides the split. It may clip a box that has no other row."""
        batch = self._batch
        excess = joint.bound_each_row(self._context, self._root, batch)
        ranges = batch.ranges(self._root)
        self._bound = bound_margins(self._system, ranges, batch.duals, CROWN, self._meter, True)
        if not ranges.ball:
            is_alone = joint.open_rows(self._context, batch).sum(1) == 1
            self._bound.value.masked_fill_(~is_alone, -torch.inf)
            self._clip()
        self._bound.value.copy_(excess)
        batch.value.copy_(excess)

    def _bound_objective(self) -> None:
        """The bound v says `sum(w * (row - limit)) >= v`. Where the other rows are met, their terms
        are not positive, and so `objective >= limit + v / w`.
        """
        batch = self._batch
        every = torch.arange(batch.size, device=self._system.device)
        row = self._system.hidden + self._context.objective_rows[batch.case]
        low, limit = batch.bounds[every, :, row].unbind(1)
        weight = batch.duals[every, BETA, row].double().clamp(min=0)
        below = self._bound.value.clamp(max=0) / weight
        least = limit + below * (1 + _DOUBT) - ROUNDING * limit.abs()
        batch.bounds[every, LOWER, row] = low.fmax(least)

    def _clip(self) -> None:
        """Shrink each box to where its linear bound is not positive, and so does each row's."""
        batch = self._batch
        bound = self._bound
        box = clipped(batch.box, bound.value, bound.coefficient[:, : self._system.inputs])
        if self._context.problem.conjunctive:
            domain, rows = bound_rows(self._system, batch.ranges(self._root), self._meter)
            bound.value.scatter_reduce_(0, domain, rows.value, "amax")
            low, high = clipped(batch.box[domain], rows.value, rows.coefficient).unbind(1)
            place = domain.unsqueeze(1).expand_as(low)
            box[:, LOWER].scatter_reduce_(0, place, low, "amax")
            box[:, UPPER].scatter_reduce_(0, place, high, "amin")
        batch.box.copy_(box)

    def close(self) -> bool:
        """Record the closed domains, and say whether any is open. NaN closes nothing."""
        batch = self._batch
        self._relaxed = self._system.relaxed(batch.bounds)
        counts = self._relaxed.view(torch.uint8).sum(1, dtype=torch.int32)
        shut = (batch.value > 0) | batch.empty()
        # All that the host needs comes at once, since each wait idles a GPU.
        wanted = (shut, self._past_halving(counts == 0), counts, *self._learner.needs(batch))
        closed, self._is_final, self._open_neurons, *needed = fetch(*wanted)
        self._is_open = ~closed
        self._learner.close(self._root, batch, closed, needed)
        if self._prover:
            self._note(self._prover, batch.take(self._index(closed)))
        return bool(self._is_open.any())

    def _note(self, prover: Recorder, closed: Domains) -> None:
        """A bound matters to a proof where it closed a domain, or clipped it."""
        if self._mode.clip:
            action = NARROW_BY_ROWS if self._context.problem.conjunctive else NARROW
            prover.note(self._batch.node, self._batch.ranges(self._root), self._batch.duals, action)
        else:
            prover.note(closed.node, closed.ranges(self._root), closed.duals, BOUND)
        prover.close(closed.node)

    def _past_halving(self, is_linear: Tensor) -> Tensor:
        mode = self._mode
        # No LP decides a domain with stairs, so one whose neurons are all fixed has its box halved.
        if not (mode.split_inputs or (mode.clip and self._system.smooth_layers)):
            return is_linear
        # Where all is linear, splitting and clipping beat an LP, unless only rounding is left.
        rounding = 2 * ROUNDING * self._root.ranges.scale[self._system.hidden :].max()
        is_stuck = (self._batch.share < _SMALLEST_SHARE) | (self._batch.value > -rounding)
        return ~self._splittable().any(1) | (is_stuck & is_linear)

    def _splittable(self) -> Tensor:
        """(D, n)."""
        width = self._batch.box[:, UPPER] - self._batch.box[:, LOWER]
        whole = self._root.ranges.box
        narrowest = _NARROWEST * (whole[:, UPPER] - whole[:, LOWER])
        return width > narrowest + 1e-14 * whole.abs().amax(1)

    def _index(self, mask: np.ndarray) -> Tensor:
        return self._system.tensor(np.flatnonzero(mask))

    def try_minimisers(self) -> None:
        batch = self._batch
        index = self._index(self._is_open)
        if len(index) > _TRIED_POINTS:
            index = index[self._bound.value[index].topk(_TRIED_POINTS, largest=False).indices]
        box = batch.box[index] if batch.own_boxes else self._root.ranges.box
        slope = self._bound.coefficient[index, : self._system.inputs]
        steps = min(batch.size // 16, 10) + 1
        self._context.attack.from_minimisers(self._system, batch.case[index], box, slope, steps)

    @property
    def _goes_by_box(self) -> np.ndarray:
        return np.asarray((self._open_neurons == 0) | self._mode.split_inputs)

    def settle_leaves(self) -> set[int]:
        """Decide the open domains that cannot be split. Give the cases where that fails."""
        is_leaf = self._is_open & self._goes_by_box & self._is_final
        if not is_leaf.any():
            return set()
        self._meter.enter("solver")
        leaves = self._batch.take(self._index(is_leaf))
        if self._mode.is_joint:
            leaves = joint.apart(self._context, self._root, leaves)
        solved, *needed = fetch(self._close_by_steps(leaves), *self._learner.needs(leaves))
        undecided = set()
        for place in np.flatnonzero(~solved).tolist():
            leaf = leaves.between(place, place + 1)
            solved[place] = not self._context.goals.finished and self._close_by_program(leaf)
            if not solved[place]:
                undecided.add(int(leaf.case))
        self._learner.close(self._root, leaves, solved, needed)
        return undecided

    def _close_by_steps(self, leaves: Domains) -> Tensor:
        """With plain multipliers, as the inherited may have gone astray; then with many steps."""
        plain = self._context.whole_cases(self._root, leaves.case).duals
        ranges = leaves.ranges(self._root)
        closed = torch.zeros_like(leaves.case, dtype=torch.bool)
        for duals, schedule in ((plain, CROWN), (leaves.duals, LINEAR_DOMAIN)):
            bound = bound_margins(
                self._system, ranges, duals, schedule, self._meter, detail=Detail.NONE
            )
            if self._prover:
                self._note_again(leaves._replace(duals=duals).where((bound.value > 0) & ~closed))
            closed |= bound.value > 0
        return closed

    def _close_by_program(self, leaf: Domains) -> bool:
        """An objective's limit may fall to below the leaf, which then gets another try."""
        system = self._system
        while True:
            ranges = leaf.ranges(self._root)
            duals, points = linear_domains.solve_leaf(self._root, ranges, self._meter)
            if duals is not None:
                self._note_again(leaf._replace(duals=duals))
                return True
            for point in points:
                self._context.attack.replay(system, int(leaf.case), point)
            limits = self._context.limits[leaf.case]
            if not (limits < leaf.bounds[:, UPPER, system.hidden :]).any():
                return False
            leaf.bounds[:, UPPER, system.hidden :] = limits

    def _note_again(self, closed: Domains) -> None:
        if self._prover:
            node = self._prover.follow(closed.node)
            self._prover.note(node, closed.ranges(self._root), closed.duals)
            self._prover.close(node)

    def split(self, levels: Callable[[int], int]) -> Domains:
        """`levels` says, for a number of open domains, how many times over to split each."""
        self._meter.enter("branch")
        by_neuron = self._is_open & ~self._goes_by_box
        by_input = self._is_open & self._goes_by_box & ~self._is_final
        children = []
        if count := int(by_neuron.sum()):
            fewest = int(self._open_neurons[by_neuron].min())
            children.append(self._split_neurons(self._index(by_neuron), min(levels(count), fewest)))
        if count := int(by_input.sum()):
            children.append(self._split_inputs(self._index(by_input), levels(count)))
        return joined(children) if children else self._batch.between(0, 0)

    def _split_inputs(self, index: Tensor, levels: int) -> Domains:
        batch = self._batch
        score = splits.score_inputs(self._root, batch, self._bound.coefficient, self._influences)
        score = torch.where(self._splittable(), score, -1)[index]
        return splits.split_inputs(batch, index, score, levels, self._recorder)

    def _split_neurons(self, index: Tensor, levels: int) -> Domains:
        root = self._root
        batch = self._batch
        coefficient = self._bound.coefficient[index, self._system.inputs :].float()
        low, high = batch.bounds.index_select(0, index).float().unbind(1)
        z, h = self._bound.point.index_select(0, index).float().unbind(1)
        evidence = Evidence(low, high, coefficient, z, h)
        rule = RULES[self._context.options.branching]
        count = levels if levels > 1 else self._mode.candidates
        neurons = splits.rank_neurons(root, evidence, self._relaxed[index], rule, count)
        coefficient = coefficient.gather(1, neurons)
        if levels == 1 and count > 1:
            return splits.look_ahead(
                root, batch, index, neurons, coefficient, LOOK_AHEAD, self._meter, self._recorder
            )
        for level in range(levels):  # each of the children so far is split on the next best
            neuron = neurons[:, level].repeat_interleave(2**level)
            weight = coefficient[:, level].repeat_interleave(2**level)
            batch = splits.split_neurons(root, batch, index, neuron, weight, self._recorder)
            index = torch.arange(batch.size, device=self._system.device)
        return batch
