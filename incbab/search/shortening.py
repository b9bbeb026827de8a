"""Shorter conflicts, priced by the multipliers of the bound that closed them.

Keep a closing bound's lam, and give one split neuron its root triangle back. The constant is
then the least of `A relu(z) - lam z` at the triangle's corners, where it was zero. So dropping
the literal costs at most `max(0, lam * l, (lam - A) * u)`, even when its beta is zero, and
literals can go while their prices sum to less than the margin.

This holds only if every other bound in the domain is the root's, and so is its box.

The multipliers also name all else that a conflict needs: a bound on an input or a neuron counts
only as far as it has a coefficient. So one exact pass on another root shows whether the conflict
holds there: in a larger box, in a neighbouring one, or with no rows and so for every case.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.base.stats import Meter
from incbab.bounds.backend import fetch
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import CROWN, Root
from incbab.bounds.system import System
from incbab.conflicts.pool import Phases
from incbab.search.compact import Saved, phases_and_duals
from incbab.search.domains import Domains, joined
from incbab_kernels import BETA, Detail, Tasks

_ENTRIES = 1 << 22  # conflicts times neurons: more would cost more to test than they could save


def shortened(root: Root, closed: Domains, meter: Meter) -> Tensor:
    """The paths (domains, N) without the literals that their bounds can spare."""
    system = root.system
    tasks = Tasks(torch.arange(closed.size, device=root.system.device), closed.duals)
    meter.work += 3 * closed.size * system.work[-1] + 2 * system.costs.call
    bound = system.program.bound(closed.ranges(root), tasks, CROWN, exact=True, detail=Detail.ALL)
    longest = int(torch.count_nonzero(closed.path, 1).max())
    neuron = closed.path.abs().topk(longest).indices  # (domains, longest), literals first
    phase = closed.path.gather(1, neuron)
    a = bound.coefficient[:, system.inputs :].gather(1, neuron)
    beta = closed.duals[:, 1].gather(1, neuron)
    (low, high) = root.ranges.bounds[0][:, neuron]
    lam = torch.where(closed.bounds[:, 1].gather(1, neuron) > 0, a, 0) + beta
    price = (lam * low).maximum((lam - a) * high).clamp(min=0)
    # A split that crosses a root bound, or a beta that leans on one, is outside the argument.
    regular = (low < 0) & (high > 0) & (beta * phase <= 0)
    price = torch.where(phase == 0, 0, torch.where(regular, price, torch.inf).nan_to_num(torch.inf))
    price, order = price.sort(1)
    spared = price.cumsum(1) < 0.999 * bound.value.unsqueeze(1)
    kept = torch.where(spared, 0, phase.gather(1, order))
    return torch.zeros_like(closed.path).scatter_(1, neuron.gather(1, order), kept)


class Kept(NamedTuple):
    closed: Saved  # on the host
    level: int  # of the root that they closed on; on a looser one, few would hold


class ClosingMultipliers:
    """Those behind one problem's conflicts, and those of an earlier problem's."""

    def __init__(self) -> None:
        self.inherited: Kept | None = None
        self._parts: list[Saved] = []
        self._latest: System | None = None
        self._level = 1
        self._room = _ENTRIES

    def keep(self, root: Root, closed: Saved) -> None:
        if root.level > self._level:  # the search has started again
            self._parts = []
            self._level = root.level
            self._room = _ENTRIES
        self._room -= closed.domains.path.numel()
        if self._room > 0:
            self._parts.append(closed)
            self._latest = root.system

    def kept(self) -> Kept | None:
        """On the columns of the latest fold."""
        system = self._latest
        if not self._parts or system is None:
            return None
        parts = []
        for names, _, domains, _ in self._parts:
            if names is not system.names:
                path = system.columns_from(names, domains.path)
                domains = domains._replace(
                    path=path, duals=system.columns_from(names, domains.duals)
                )
            parts.append(domains)
        closed = Saved(system.names, system.free, joined(parts), has_ranges=False)
        return Kept(closed.on_host(), self._level)

    def recheck(self, root: Root, domains: Domains, case: Tensor, meter: Meter) -> list[Phases]:
        """Those of the inherited conflicts, given as `domains`, that hold for some of `case`."""
        system = root.system
        found = []
        if len(holds := _still_closed(root, domains, meter)):
            own, paths = fetch(domains.case[holds], shortened(root, domains.take(holds), meter))
            self.keep(root, phases_and_duals(system, domains, holds))
            found.append(Phases(own, paths, system.names))
        if domains.own_boxes or len(case) == 1:
            return found
        # One that closes with no weight on any row holds for every case.
        domains = domains._replace(duals=domains.duals.clone())
        domains.duals[:, BETA, system.hidden :] = 0
        if len(holds := _still_closed(root, domains, meter)):
            every, paths = fetch(case, shortened(root, domains.take(holds), meter))
            found.append(
                Phases(every.repeat(len(paths)), np.tile(paths, (len(every), 1)), system.names)
            )
        return found


def _still_closed(root: Root, domains: Domains, meter: Meter) -> Tensor:
    ranges = domains.ranges(root)
    bound = bound_margins(root.system, ranges, domains.duals, CROWN, meter, detail=Detail.NONE)
    return (bound.value > 0).nonzero().squeeze(1)
