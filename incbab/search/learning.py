"""A tree's dealings with conflicts: asking before a batch is bounded, recording afterwards."""

from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

from incbab.bounds.backend import fetch
from incbab.bounds.neurons import Root
from incbab.conflicts.analyser import Propagation
from incbab.conflicts.pool import Phases
from incbab.search.compact import phases_and_duals
from incbab.search.context import Context
from incbab.search.domains import IMPLIED, Domains
from incbab.search.modes import Mode
from incbab.search.recorder import Recorder
from incbab.search.shortening import shortened

# Shortened conflicts join in once there are this many more, as indexing them takes time.
_GROWTH = 1.15
_FIRST_ACTIVATION = 16
_MAX_CONFLICTS = 300_000  # of one problem: later ones would slow every propagation
# If a window of domains yields fewer propagations each than this, several windows pass unasked.
# That cuts the analyser's share of a search with 114,000 conflicts from 18% to 7%.
_WINDOW = 4096
_LEAST_YIELD = 1 / 64
_REST = 7


class _Pacer:
    """Rests the analyser while it saves less than asking costs, as behind a resumed frontier."""

    def __init__(self, rests: bool) -> None:
        self._rests = rests
        self._resting = 0  # domains still to let pass
        self._asked = self._gained = 0

    def admits(self, domains: int) -> bool:
        resting = self._resting
        self._resting = max(self._resting - domains, 0)
        return not resting

    def observe(self, domains: int, propagations: int) -> None:
        self._asked = self._asked + domains
        self._gained = self._gained + propagations
        if self._asked >= _WINDOW:
            if self._rests and self._gained < _LEAST_YIELD * self._asked:
                self._resting = _REST * self._asked
            self._asked = self._gained = 0


class ConflictLearner:
    def __init__(
        self, context: Context, by_path: bool, mode: Mode, recorder: Recorder | None
    ) -> None:
        """`by_path`: each domain assumes nothing but its case and the phases on its path.

        Where inputs are split, the conflicts are the closed boxes, which the frontier implies.
        """
        options = context.options
        self.by_path = by_path
        self._context = context
        self._meter = context.meter
        self._recorder = recorder
        self._records = by_path and options.reuse != "off"
        self._counts_boxes = mode.split_inputs and options.reuse != "off"
        self._asks = not mode.is_joint  # a conflict speaks of one case alone
        self._is_dear = mode.is_quadratic  # each domain, so that no shortcut is worth taking
        # A proof has no rule for using a conflict.
        may_use = by_path and not context.derivation
        self._shortens = may_use and options.shorten and not (options.retighten or self._is_dear)
        self._shares = may_use and self._records and self._is_dear
        self._solves = options.sat_check == "node" or self._is_dear
        self._active = 0  # recorded conflicts that the analyser uses
        # The paper's method asks about every domain.
        self._pacer = _Pacer(rests=options.reuse == "full" and not self._solves)

    @property
    def wants_short_conflicts(self) -> bool:
        """From a tree that shortens them itself."""
        return self._shares and self._records and not self._context.options.whole_paths

    def wants(self, domains: int) -> bool:
        """Whether to ask about a batch of this size. Not asking loses no soundness."""
        return self._asks and not self._context.analyser.idle and self._pacer.admits(domains)

    def question(self, root: Root, batch: Domains) -> Callable[[], Propagation]:
        """Copy the phases to the host. The function returned may run on another thread."""
        self._meter.enter("conflicts")
        context = self._context
        system = root.system
        case, signs = fetch(batch.case, system.phases(batch.bounds))
        phases = Phases(case, signs, system.names)
        return partial(context.analyser.propagate, phases, self._solves)

    def apply(self, root: Root, batch: Domains, answer: Propagation) -> Domains:
        """Drop the domains in conflict and fix the phases implied."""
        self._meter.enter("conflicts")
        (refuted, implied) = answer
        system = root.system
        stats = self._meter.stats
        place = np.flatnonzero(implied != 0)
        pruned = int(refuted.sum())
        self._pacer.observe(batch.size, len(place) + pruned)
        if len(place):
            stats.implied += len(place)
            domain, neuron = system.tensor(np.stack(np.divmod(place, system.neurons)))
            batch.fix(domain, neuron, system.tensor(IMPLIED * implied.take(place)))
        if not pruned:
            return batch
        stats.pruned += pruned
        self._keep_leaves(root, batch, system.tensor(np.flatnonzero(refuted)))
        return batch.take(system.tensor(np.flatnonzero(~refuted)))

    def needs(self, batch: Domains) -> tuple[Tensor, ...]:
        """What `close` wants on the host. The caller fetches it, along with its own."""
        return (batch.case, batch.path) if self._records or self._shortens else ()

    def close(
        self, root: Root, batch: Domains, closed: np.ndarray, needed: list[np.ndarray]
    ) -> None:
        """Note that the domains under the mask `closed` have no unsafe point."""
        if self._counts_boxes:
            self._meter.stats.conflicts += int(closed.sum())
        if self._context.analyser.recorded.size >= _MAX_CONFLICTS:
            self._stop_recording()
        if not (self._records or self._shortens):
            return
        self._meter.enter("conflicts")
        if not closed.any():
            return
        analyser = self._context.analyser
        index = root.system.tensor(np.flatnonzero(closed))
        options = self._context.options
        (case, path) = (part[closed] for part in needed)
        if self._shortens:
            (path,) = fetch(shortened(root, batch.take(index), self._meter))
        analyser.record(Phases(case, path, root.system.names))
        self._meter.stats.conflicts += len(case)
        if self._is_dear:  # the linear multipliers have closed none of them
            if self._shares and path.any():
                analyser.share(Phases(case, path, root.system.names))
            return
        self._keep_leaves(root, batch, index, self._records and not options.whole_paths)
        if self._shortens and analyser.recorded.size > _GROWTH * self._active + _FIRST_ACTIVATION:
            analyser.activate()
            self._active = analyser.recorded.size

    def _keep_leaves(self, root: Root, batch: Domains, index: Tensor, closed: bool = False) -> None:
        """`closed`: by their own multipliers, which are kept as the conflicts' too."""
        recorder = self._recorder if self._recorder and self._recorder.has_room else None
        if not (closed or recorder):
            return
        leaves = phases_and_duals(root.system, batch, index)
        if closed:
            self._context.multipliers.keep(root, leaves)
        if recorder:
            recorder.keep(leaves.domains.node, leaves.names, leaves.domains.duals)

    def _stop_recording(self) -> None:
        self._records = False
        self._shortens = False

    def distrust_paths(self) -> None:
        """Some domain now owes its box or its bounds to a split that its path does not show."""
        self.by_path = False
        self._stop_recording()
