"""The branch-and-bound loop: one mode over one frontier, a batch at a time."""

import math
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from incbab.bounds.magnitudes import rescaled
from incbab.bounds.neurons import Root
from incbab.search.context import Context
from incbab.search.domains import Domains, folded
from incbab.search.expansion import Expansion
from incbab.search.frontier import BatchSizer, Frontier
from incbab.search.learning import ConflictLearner
from incbab.search.leaves import Leaves, replayed
from incbab.search.modes import Mode


class Tree:
    """Between calls to `step`, the frontier, the backlog and `undecided` cover all that is open."""

    def __init__(
        self,
        context: Context,
        root: Root,
        mode: Mode,
        domains: Domains,
        whole: bool = True,
        backlog: Leaves | None = None,
        by_path: bool = True,
    ) -> None:
        """`whole`: with `backlog`, an earlier tree's leaves, the domains cover their cases.

        `by_path`: each domain assumes nothing but its case and the phases on its path.
        """
        self._context = context
        self._meter = context.meter
        self.root = root
        self.mode = mode
        self._budget = context.options.frontier_mb << 20 or root.system.backend.spare_bytes()
        self._backlog = backlog
        domains = domains.planted(root)  # a search that writes a proof inherits no frontier
        if root.system.log and backlog:
            root.system.log.plant_cases(root.system, backlog.case, backlog.node[:, 1])
        self.frontier = Frontier(domains.with_boxes(root) if mode.clip else domains, self._budget)
        by_path = by_path and not (mode.split_inputs or root.system.smooth_layers)
        self._learner = ConflictLearner(context, by_path, whole, mode.split_inputs)
        self.undecided: set[int] = set()  # cases with a domain that nothing could settle
        self.work = 0.0
        self._sizer = BatchSizer(root.system, mode)
        self._consulted = 0  # domains atop the frontier that the analyser has seen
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
        return (
            8 * self.root.system.costs.call
            + min(self.frontier.size, self._sizer.size(self.frontier)) * self._sizer.least_work
        )

    def open_cases(self) -> Tensor:
        """All that are not proved: a tree that replaces this one must cover the undecided too."""
        parts = [self.frontier.domains.case, *([self._backlog.case] if self._backlog else [])]
        return torch.cat([*parts, parts[0].new_tensor(sorted(self.undecided))]).unique()

    def _open_share(self) -> float:
        waiting = 0.0 if self._backlog is None else float(self._backlog.share.sum())
        return float(self.frontier.domains.share.sum()) + waiting

    def estimated_rest(self) -> float:
        """The work still to do, if the open share goes on closing at its recent rate."""
        (work, share) = self._marks[0]
        still_open = self._open_share()
        return (self.work - work) * still_open / max(share - still_open, 1e-12 * share, 1e-300)

    @property
    def by_path(self) -> bool:
        return self._learner.by_path

    def open_domains(self) -> Domains | None:
        """A copy of the frontier, if it holds all that is open but for the undecided cases."""
        if self.finished or self._waiting:
            return None
        return Domains(*(part.clone() for part in self.frontier.domains))

    def leaves(self) -> list[Leaves]:
        """Those of a tree that proved every case, if they were kept."""
        return self._learner.leaves() if self.finished and not self.undecided else []

    def move_to(self, root: Root) -> None:
        """Carry on in a fold of the present root."""
        old = self.frontier.domains
        new = folded(old, self.root, root)
        # The fold drops unread neurons, split or not. What such a split has narrowed stays narrow.
        if self.mode.neurons and new.path.count_nonzero() < old.path.count_nonzero():
            self._learner.distrust_paths()
        self.frontier = Frontier(new, self._budget)
        self.root = root
        self._sizer = BatchSizer(root.system, self.mode)

    def drop_cases(self, case: Tensor) -> None:
        """They were proved by other means, or are no longer this tree's to prove."""
        self.frontier.retain(~torch.isin(self.frontier.domains.case, case))
        self._consulted = 0
        self._learner.forget_leaves()

    def step(self) -> None:
        meter = self._meter
        meter.check()
        before = meter.work
        size = int(min(self._sizer.size(self.frontier), meter.domains_left))
        if self._backlog is not None and self._waiting and self.frontier.size < size:
            meter.enter("reuse")
            self._consulted = 0
            leaves = self._backlog.between(0, size).splits_alone()
            old = replayed(self.root, leaves, self._context.whole_cases(self.root, leaves.case))
            self.frontier.push(old.with_boxes(self.root) if self.mode.clip else old)
            self._backlog = self._backlog.between(size, None)
        if not (count := self._advance(size)):
            return
        meter.work += 10 * self.root.system.costs.call
        self.work += meter.work - before
        self._sizer.observe(meter.work - before, count)
        if self.work > 2 * self._marks[1][0]:
            self._marks = [self._marks[1], (self.work, self._open_share())]
        if meter.progress:
            meter.progress(meter.stats, self.frontier.size + self._waiting)

    def _advance(self, size: int) -> int:
        """Replace a batch by its children, and give its size; zero if it must be tried smaller."""
        self._meter.enter("branch")
        frontier = self.frontier
        root = self.root
        consulted = self._consulted
        self._consulted = 0
        taken = [frontier.pop_newest(min(consulted, size)) if consulted else frontier.pop(size)]
        count = taken[0].size
        try:
            batch = taken[0]
            asks = self._learner.wants(count)
            # Only where boxes shrink do the magnitudes fall far below the root's.
            own = rescaled(root, batch.ranges(root)) if self.mode.clip and count else root
            expansion = Expansion(
                self._context, own, self.mode, self._learner, self.undecided, self._levels
            )
            if asks and not consulted:
                batch = self._learner.apply(root, batch, self._learner.question(root, batch)())
            if asks and self._context.overlap and frontier.size:
                taken.append(frontier.pop(size))
                with ThreadPoolExecutor(1) as host:  # screens the next batch while this is bounded
                    answer = host.submit(self._learner.question(root, taken[1]))
                    children = expansion.children(batch)
                ahead = self._learner.apply(root, taken[1], answer.result())
                taken = [children, ahead]
                self._consulted = ahead.size
            else:
                taken = [expansion.children(batch)]
        except torch.OutOfMemoryError:
            if count == 1:
                raise
            self._sizer.halve(count)
            return 0
        finally:
            # After a failure these are still the batches, narrowed in place but losing no point.
            for domains in taken:
                frontier.push(domains)
        return count

    def _levels(self, parents: int) -> int:
        """Split several times at once while the next batch would be short."""
        wanted = min(self._sizer.wanted(), self._meter.domains_left) / (
            parents + self.frontier.size
        )
        return int(min(max(math.log2(max(wanted, 1)), 1), self.root.system.costs.most_levels))
