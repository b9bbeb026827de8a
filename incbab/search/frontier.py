"""The open domains: a stack of tensors on the device, with no Python object per domain."""

import math

import torch
from torch import Tensor

from incbab.bounds.neurons import Root
from incbab.bounds.system import System
from incbab.search.compact import Packing, Saved, restored, whole
from incbab.search.context import Context
from incbab.search.domains import Domains
from incbab.search.modes import Mode

# Worst first finds counterexamples sooner; newest first keeps the frontier small and in cache.
_WINDOW = 16  # batches at the top of the stack, among which the worst bounds go first
_SWEEP = 8  # one batch in this many takes the worst of all
_BROAD_BYTES = 16 << 20  # a larger frontier goes depth first
_CHEAP_CALLS = 4  # a batch makes about twelve, so as much arithmetic as this is hardly felt
_LEAST_ROWS = 64  # whatever the budget: one dive to a leaf needs about as many


class _Form:
    """How a frontier holds its domains, and in which order it gives them out."""

    def __init__(self, context: Context, root: Root, mode: Mode) -> None:
        system = root.system
        self._context = context
        self._root = root
        self._needs_boxes = mode.clip
        only_phases = not (mode.neurons or system.smooth_layers)
        self._packing = Packing(root) if system.on_graph and only_phases else None
        self.has_objective = context.goals.objective is not None

    def stored(self, domains: Domains) -> Domains:
        domains = domains.with_boxes(self._root) if self._needs_boxes else domains
        return self._packing.packed(domains) if self._packing else domains

    def saved(self, stored: Domains) -> Saved:
        return self._packing.saved(stored) if self._packing else whole(self._root.system, stored)

    def working(self, stored: Domains) -> Domains:
        if not self._packing:
            return stored
        cases = self._context.whole_cases(self._root, stored.case)
        return restored(self._root, self._packing.saved(stored), cases)

    def rank(self, stored: Domains) -> Tensor:
        """(D,) lower goes first."""
        if not self.has_objective:
            return stored.value
        limits = self._context.limits.amin(0)  # (rows,) as they are now
        return (self._context.objective_ends(stored) - limits).amin(1)


class Frontier:
    def __init__(self, domains: Domains, budget_bytes: int, form: _Form) -> None:
        self._form = form
        self._store = form.stored(domains)
        self._pops = 0
        self.size = self._store.size
        self.row_bytes = sum(
            math.prod(part.shape[1:]) * part.element_size() for part in self._store
        )
        self.capacity = max(budget_bytes // self.row_bytes, _LEAST_ROWS)

    @classmethod
    def of(cls, context: Context, root: Root, mode: Mode, domains: Domains) -> "Frontier":
        budget = context.options.frontier_mb << 20 or root.system.backend.spare_bytes()
        return cls(domains, budget, _Form(context, root, mode))

    @property
    def domains(self) -> Domains:
        """As they are stored: perhaps with few columns, but the rows' always come last."""
        return self._store.between(0, self.size)

    def saved(self) -> Saved:
        return self._form.saved(Domains(*(part.clone() for part in self.domains)))

    def push(self, domains: Domains) -> None:
        if domains.size:
            self._append(self._form.stored(domains))

    def _append(self, domains: Domains) -> None:
        if not self.size and domains.size > self._store.size:
            self._store = domains
            self.size = domains.size
            return
        if self.size + domains.size > self._store.size:
            self._grow(self.size + domains.size)
        for target, source in zip(self._store, domains, strict=True):
            target[self.size : self.size + domains.size] = source
        self.size += domains.size

    def retain(self, mask: Tensor) -> None:
        """In the same store: a new one would have to be faulted in, page by page."""
        kept = self.domains.where(mask)
        self.size = 0
        self._append(kept)

    def _grow(self, needed: int) -> None:
        rows = self.capacity if needed * self.row_bytes > _BROAD_BYTES else 4 * needed
        rows = max(rows, needed + needed // 8)
        try:
            larger = self._empty(rows)
        except torch.OutOfMemoryError:  # from here on, go depth first within what there is
            self.capacity = needed + needed // 8 + _LEAST_ROWS
            larger = self._empty(self.capacity)
        for target, source in zip(larger, self.domains, strict=True):
            target[: self.size] = source
        self._store = larger

    def _empty(self, rows: int) -> Domains:
        return Domains(*(part.new_empty((rows, *part.shape[1:])) for part in self._store))

    def _is_small(self) -> bool:
        return self.size * self.row_bytes < _BROAD_BYTES and 4 * self.size < self.capacity

    def pop_newest(self, count: int) -> Domains:
        batch = Domains(*(part[self.size - count : self.size].clone() for part in self._store))
        batch = self._form.working(batch)
        self.size -= count
        return batch

    def pop(self, count: int) -> Domains:
        """Up to `count` domains; fewer near the budget, down to one."""
        count = min(count, self.size, max(1, (self.capacity - self.size) // 32))
        window = min(self.size, count * (_WINDOW if self._is_small() else 1))
        self._pops += 1
        # An objective's proved bound is that of the worst domain, so only the worst raise it.
        sweeps = self._pops % _SWEEP == 0 or self._form.has_objective
        if sweeps and 4 * self.size < self.capacity:
            window = self.size
        first = self.size - window
        if window == count:
            return self.pop_newest(count)
        order = self._form.rank(self._store.between(first, self.size)).argsort(stable=True) + first
        batch = self._form.working(self._store.take(order[:count]))
        # The domains left above the new top move down into the holes.
        holes = order[:count].sort().values
        others = order[count:].sort(descending=True).values
        moved = min(count, window - count)  # any beyond those needed land above the top
        for part, rows in zip(self._store, self._store.take(others[:moved]), strict=True):
            part.index_copy_(0, holes[:moved], rows)
        self.size -= count
        return batch


class BatchSizer:
    """How many domains to take from a frontier at once."""

    def __init__(self, system: System, mode: Mode) -> None:
        self._retightens = mode.neurons
        self._costs = system.costs
        self.least_work = float(system.work[-1] * (2 * mode.margin.steps + 2))  # of one domain
        self._domain_work = 8 * self.least_work
        self._most = system.costs.most_domains
        self._fills = not system.on_graph  # there a few domains are work enough for any device
        if state := system.costs.state_bytes * (system.inputs + system.neurons):
            self._most = max(1, min(system.backend.spare_bytes() // state, self._most))

    def observe(self, work: float, domains: int) -> None:
        self._domain_work = work / domains

    def halve(self, failed: int) -> None:
        self._most = max(1, failed // 2)

    def size(self, frontier: Frontier) -> int:
        costs = self._costs
        size = min(costs.batch / self._domain_work, costs.batch_bytes / frontier.row_bytes)
        size = max(size, 1 if self._retightens else costs.lanes)
        return int(min(size, self._most, frontier.capacity // 64))

    def wanted(self) -> float:
        """Fewer domains than this take hardly less time."""
        cheap = _CHEAP_CALLS * self._costs.call / self.least_work
        cheap = cheap / 4 if self._retightens else max(cheap, self._costs.lanes)
        return min(max(cheap, self._costs.least_batch * self._fills), self._most)


class DearBatchSizer(BatchSizer):
    """For domains that each take a core for a while. The first batch is a trial, and small."""

    _size = 2

    def observe(self, work: float, domains: int) -> None:
        self._size = min(4 * self._size, self._costs.lanes // 2)

    def size(self, frontier: Frontier) -> int:
        return min(self._size, self._most)

    def wanted(self) -> float:
        return 0
