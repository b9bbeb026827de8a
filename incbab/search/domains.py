"""Subproblems as rows of tensors."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.neurons import Root, default_duals
from incbab.bounds.system import System
from incbab_check.proof import BOUND
from incbab_kernels import Ranges

IMPLIED = 127  # the size of such an entry in a path; a split's is its depth, up to one less


class Domains(NamedTuple):
    """Each domain is a case, within a box, with some neurons' bounds narrowed by splits."""

    case: Tensor  # (D,) int64
    box: Tensor  # (D, 2, n), or (D, 2, 0) while all share the root's
    bounds: Tensor  # (D, 2, N) as in `Ranges`; they hold at every unsafe point of the domain
    duals: Tensor  # (D, 2, N) the parent's, as a warm start
    path: Tensor  # (D, N) int8: the sign is a phase, set by a split or IMPLIED by conflicts
    value: Tensor  # (D,) the parent's bound
    share: Tensor  # (D,) of its case: a half for each split
    node: Tensor  # (D,) int64: its number in the proof's log, if one is kept

    @property
    def size(self) -> int:
        return self.case.shape[0]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)

    @property
    def own_boxes(self) -> bool:
        return self.box.shape[2] > 0

    def take(self, index: Tensor) -> "Domains":
        return Domains(*(part.index_select(0, index) for part in self))

    def where(self, mask: Tensor) -> "Domains":
        return self.take(mask.nonzero().squeeze(1))

    def between(self, start: int, stop: int) -> "Domains":
        return Domains(*(part[start:stop] for part in self))

    def ranges(self, root: Root) -> Ranges:
        return Ranges(
            self.box if self.own_boxes else root.ranges.box, self.bounds, root.ranges.scale
        )

    def planted(self, root: Root) -> "Domains":
        """Whole cases, as the roots of new trees in a proof."""
        log = root.system.log
        return self._replace(node=log.plant_cases(root.system, self.case)) if log else self

    def note(self, system: System, closed: np.ndarray | None = None, action: int = BOUND) -> None:
        """Log their last bound. It matters where it closed one (by default all), or clipped it."""
        if system.log:
            shut = self if closed is None else self.take(system.tensor(np.flatnonzero(closed)))
            noted = shut if action == BOUND else self
            system.log.bounded(system, noted.node, noted.bounds, noted.duals, action)
            system.log.close(shut.node)

    def with_boxes(self, root: Root) -> "Domains":
        return (
            self if self.own_boxes else self._replace(box=root.ranges.box.repeat(self.size, 1, 1))
        )

    def empty(self) -> Tensor:
        """(D,) where some lower end has passed its upper end."""
        crossed = (self.bounds[:, 0] > self.bounds[:, 1]).any(1)
        return crossed | (self.box[:, 0] > self.box[:, 1]).any(1) if self.own_boxes else crossed

    def fix(self, domain: Tensor, neuron: Tensor, entry: Tensor) -> None:
        """Impose phases, given as a path's entries at these places, in place."""
        width = self.path.shape[1]
        inactive = entry < 0
        place = (2 * domain + inactive) * width + neuron
        old = self.bounds.take(place)
        self.bounds.put_(place, torch.where(inactive, old.clamp(max=0), old.clamp(min=0)))
        self.path.put_(domain * width + neuron, entry)


def meet(ends: Tensor, other: Tensor) -> Tensor:
    """The intersections of ranges (count, 2, width)."""
    return torch.stack([ends[:, 0].maximum(other[:, 0]), ends[:, 1].minimum(other[:, 1])], 1)


def only_touches(met: Tensor, box: Tensor) -> Tensor:
    """(count,) which intersections with `box` are flat where it is not. They can be dropped.

    From an unsafe point, some open domain reaches on into each orthant that its case's box does:
    both halves of a split keep the cut, and clipping stops short of such a point.
    """
    return ((met[:, 0] == met[:, 1]) & (box[:, 0] < box[:, 1])).any(1)


def whole_cases(root: Root, case: Tensor, limits: Tensor) -> Domains:
    """One domain for each case, given every case's limits (cases, rows)."""
    system = root.system
    count = len(case)
    limits = limits.index_select(0, case)
    bounds = root.ranges.bounds.repeat(count, 1, 1)
    duals = default_duals(system, count)
    bounds[:, 1, system.hidden :] = limits
    used = limits < torch.inf
    duals[:, 1, system.hidden :] = used / used.sum(1, keepdim=True)
    path = torch.zeros(count, system.neurons, dtype=torch.int8, device=system.device)
    ones = bounds.new_ones(count)
    box = bounds.new_empty(count, 2, 0)
    # A frontier writes into its first domains, and `case` may be that of remembered leaves.
    return Domains(case.clone(), box, bounds, duals, path, -ones, ones, case.clone())


def folded(domains: Domains, old: Root, new: Root) -> Domains:
    """The same domains on a fold of `old`. Dropping a neuron's bounds only widens a domain."""
    neurons = new.system.tensor(np.searchsorted(old.system.origin, new.system.origin))
    box = domains.box
    if domains.own_boxes:
        box = box.index_select(
            2, new.system.tensor(np.searchsorted(old.system.free, new.system.free))
        )
    bounds, duals, path = (part.index_select(-1, neurons) for part in domains[2:5])
    return domains._replace(box=box, bounds=bounds, duals=duals, path=path)
