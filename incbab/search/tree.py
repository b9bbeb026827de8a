"""Branch and bound: the one loop that closes cases, a batch of domains at a time.

The *frontier* holds the open domains. Each step takes a batch from it, and

1. drops the domains that contain a known conflict;
2. bounds the rest, and closes those whose bound is positive, since no point there is unsafe;
3. tries the points where the other bounds are least, for they may be witnesses;
4. splits what is still open in two, and puts the children back.

Why it is sound: the two children of a split cover their parent, and a domain leaves only when it
is shown to have no unsafe point. So the frontier always covers all that is not proved, even if a
step is cut short, and a case with no domain left is empty.

Why it ends: with every ReLU split, the network is linear in a domain, and a linear program decides
it. Where only rounding is left to split, the case is set aside as *undecided*.

A `Mode` says how hard to bound and what to split. This file has only the order of things.
"""

import math

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.magnitudes import rescaled
from incbab.bounds.neurons import Root
from incbab.lemmas.trace import Trace
from incbab.search import compact, joint
from incbab.search.compact import Saved
from incbab.search.context import Context
from incbab.search.domains import Domains
from incbab.search.expansion import Expansion
from incbab.search.feeding import Feeder
from incbab.search.frontier import BatchSizer, DearBatchSizer, Frontier
from incbab.search.learning import ConflictLearner
from incbab.search.modes import Mode
from incbab.search.quadratic import QuadraticExpansion, QuadraticState
from incbab.search.recorder import Recorder
from incbab.search.replay import Backlog

_CALLS_A_STEP = 10  # of the Python around a batch, beside its kernels


class Tree:
    """Between calls to `step`, the frontier, the backlog and `undecided` cover all that is open."""

    def __init__(
        self,
        context: Context,
        root: Root,
        mode: Mode,
        domains: Domains,
        whole: bool = True,
        replayed: Trace | None = None,
        by_path: bool = True,
    ) -> None:
        """`whole`: each domain is a whole case. `replayed` has earlier trees for further cases.

        `by_path`: each domain assumes nothing but its case and the phases on its path.
        """
        self.root = root
        self.mode = mode
        self.work = 0.0
        self.undecided: set[int] = set()  # cases with a domain that nothing could settle
        self._context = context
        self._meter = context.meter
        by_path = by_path and not (mode.split_inputs or root.system.smooth_layers)
        self._recorder = context.recorder(root, replayable=by_path and whole)
        if mode.is_quadratic and not self._recorder:  # it knows its domains by their nodes
            self._recorder = Recorder(root.system, room=0, proves=False)
        if self._recorder:
            assert whole  # or its trees would not cover their cases
            domains = domains._replace(node=self._recorder.plant(domains.case))
        if mode.is_joint and whole and domains.size:
            domains = joint.merged(context, root, domains.case)
        self._backlog: Backlog | None = None
        self.quadratic = QuadraticState(context) if mode.is_quadratic else None
        if replayed:
            first_node = self._recorder.graft(replayed) if self._recorder else 0
            self._backlog = Backlog(replayed, first_node)
            if self.quadratic:
                self.quadratic.expect(replayed, first_node)
        self._learner = ConflictLearner(context, by_path, mode, self._recorder)
        self._start_on(root, domains)
        # The work and the open share at the last two doublings of the work.
        self._marks = [(0.0, self._open_share())] * 2

    def _start_on(self, root: Root, domains: Domains) -> None:
        self.root = root
        self.frontier = Frontier.of(self._context, root, self.mode, domains)
        self._sizer = (DearBatchSizer if self.quadratic else BatchSizer)(root.system, self.mode)
        self._feeder = Feeder(self.frontier, self._learner, self._context.overlap)

    def step(self) -> None:
        meter = self._meter
        meter.check()
        before = meter.work
        size = int(min(self._sizer.size(self.frontier), meter.domains_left))
        if self._backlog and self.frontier.size < size:
            meter.enter("reuse")
            self._feeder.push(self._backlog.take(self.root, size, self._context.whole_cases))
        meter.enter("branch")
        # The feeder takes a batch and asks the analyser. After a failure it puts the batch back.
        if self._feeder.replace_batch(self.root, size, self._children):
            self._account(self._feeder.taken, before)
        else:  # it did not fit into memory
            self._sizer.halve(self._feeder.taken)

    def _children(self, batch: Domains) -> Domains:
        """What is left of a batch once it has been bounded and split."""
        if not batch.size:
            return batch
        # Only where boxes shrink do the values, and so their rounding, fall far below the root's.
        root = rescaled(self.root, batch.ranges(self.root)) if self.mode.clip else self.root
        given = (self._context, root, self.mode, self._learner, self._recorder, batch)
        state = self.quadratic
        expansion = QuadraticExpansion(state, *given) if state else Expansion(*given)
        expansion.bound()
        if not expansion.close():
            return batch.between(0, 0)
        expansion.try_minimisers()
        self.undecided |= expansion.settle_leaves()
        return expansion.split(self._levels)

    def _levels(self, parents: int) -> int:
        """How many times over to split each: several, while the next batch would be short."""
        wanted = min(self._sizer.wanted(), self._meter.domains_left)
        growth = wanted / (parents + self.frontier.size)
        return int(min(max(math.log2(max(growth, 1)), 1), self.root.system.costs.most_levels))

    def _account(self, domains: int, work_before: float) -> None:
        meter = self._meter
        meter.work += _CALLS_A_STEP * self.root.system.costs.call
        self.work += meter.work - work_before
        self._sizer.observe(meter.work - work_before, max(domains, 1))
        if self.work > 2 * self._marks[1][0]:
            self._marks = [self._marks[1], (self.work, self._open_share())]
        if self._context.goals.objective:
            self._raise_least()
        if meter.progress:
            meter.progress(meter.stats, self.frontier.size + len(self._backlog or ()))

    def _raise_least(self) -> None:
        """Every point below the limit is in an open domain, so the least of their ends holds."""
        goals = self._context.goals
        if not (self._backlog or self.undecided) and self.frontier.size:
            ends = self._context.objective_ends(self.frontier.domains)
            goals.raise_least(ends.amin(0).cpu().numpy())

    @property
    def finished(self) -> bool:
        return not (self.frontier.size or self._backlog)

    @property
    def has_backlog(self) -> bool:
        return bool(self._backlog)

    @property
    def by_path(self) -> bool:
        return self._learner.by_path

    @property
    def step_work(self) -> float:
        """About what the next step will cost."""
        domains = min(self.frontier.size, self._sizer.size(self.frontier))
        return 8 * self.root.system.costs.call + domains * self._sizer.least_work

    def open_cases(self) -> Tensor:
        """All that are not proved: a tree that replaces this one must cover the undecided too."""
        domains = self.frontier.domains
        case = joint.open_cases(self._context, domains) if self.mode.is_joint else domains.case
        others = [*self.undecided, *(self._backlog.cases.tolist() if self._backlog else ())]
        return torch.cat([case, case.new_tensor(others)]).unique()

    def _open_share(self) -> float:
        waiting = self._backlog.share if self._backlog else 0.0
        return float(self.frontier.domains.share.sum()) + waiting

    def gap(self) -> float:
        """By how much the bounds of split domains miss, on average by share; zero with none."""
        domains = self.frontier.domains
        share = domains.share * (domains.share < 1)
        missing = (-domains.value).nan_to_num(0, 0, 0).clamp(min=0)
        return float((share * missing).sum() / (share.sum() + 1e-300))

    def estimated_rest(self) -> float:
        """The work still to do, if the open share goes on closing at its recent rate."""
        earlier_work, earlier_share = self._marks[0]
        still_open = self._open_share()
        closed = max(earlier_share - still_open, 1e-12 * earlier_share, 1e-300)
        return (self.work - earlier_work) * still_open / closed

    def open_domains(self) -> Saved | None:
        """A copy of the frontier, if it holds all that is open but for the undecided cases."""
        return None if self.finished or self._backlog else self.frontier.saved()

    def trace(self) -> Trace | None:
        return self._recorder.trace() if self._recorder else None

    def move_to(self, fold: Root) -> None:
        """Carry on in a fold of the present root, or on one with narrower ranges."""
        old = self.frontier.domains
        if self.mode.is_joint:  # it has no path to distrust, and records no trace
            case = joint.open_cases(self._context, old)
            saved = compact.whole(self.root.system, old)
            self._start_on(fold, joint.restored_jointly(self._context, fold, saved, case))
            return
        cases = self._context.whole_cases(fold, old.case)
        new = compact.restored(fold, compact.whole(self.root.system, old), cases)
        if compact.hides_a_split(self.mode, old, new, len(self._context.problem.forms)):
            self._learner.distrust_paths()
        if self._recorder:
            self._recorder.system = fold.system
            if self.quadratic and self._context.derivation:  # narrower ranges only raise its bounds
                self._context.derivation.postpone(self._recorder)
        self._start_on(fold, new)

    def drop_cases(self, case: Tensor) -> None:
        """They were proved by other means, or are no longer this tree's to prove."""
        domains = self.frontier.domains
        if self.undecided:
            self.undecided -= set(case.tolist())
        if self.mode.is_joint:
            joint.drop_cases(self._context, domains, case)
            self._feeder.retain(joint.open_rows(self._context, domains).any(1))
        else:
            self._feeder.retain(~torch.isin(domains.case, case))
        if self._backlog:
            self._backlog.drop_cases(np.asarray(case.cpu()))
