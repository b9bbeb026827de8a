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
from incbab.conflicts.pool import Phases
from incbab.search.domains import Domains
from incbab.search.leaves import Leaves, leaves_of
from incbab_kernels import Detail, Tasks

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
    parts: list[Leaves]
    level: int  # of the root that they closed on; on a looser one, few would hold


class Multipliers:
    """Those behind one problem's conflicts, and those of an earlier problem's."""

    def __init__(self) -> None:
        self.inherited: Kept | None = None
        self._parts = list[Leaves]()
        self._level = 1
        self._room = _ENTRIES

    def keep(self, root: Root, closed: Leaves) -> None:
        if root.level > self._level:  # the search has started again
            self._parts = []
            self._level = root.level
            self._room = _ENTRIES
        self._room -= closed.path.numel()
        if self._room > 0:
            self._parts.append(closed)

    def kept(self) -> Kept | None:
        return Kept(list(self._parts), self._level) if self._parts else None

    def recheck(self, root: Root, domains: Domains, case: Tensor, meter: Meter) -> list[Phases]:
        """Those of the inherited conflicts, given as `domains`, that hold for some of `case`."""
        system = root.system
        found = []
        ones = [(domains, False)]
        if not domains.own_boxes and len(case) > 1:
            ones.append((domains._replace(duals=domains.duals.clone()), True))
            ones[1][0].duals[:, 1, system.hidden :] = 0
        for tested, for_all in ones:
            bound = bound_margins(
                system, tested.ranges(root), tested.duals, CROWN, meter, detail=Detail.NONE
            )
            if len(holds := (bound.value > 0).nonzero().squeeze(1)):
                closed = tested.take(holds)
                own, paths = fetch(case if for_all else closed.case, shortened(root, closed, meter))
                if for_all:
                    own, paths = own.repeat(len(paths)), np.tile(paths, (len(own), 1))
                else:
                    self.keep(root, leaves_of(tested, holds, system.origin))
                found.append(Phases(own, paths, system.origin))
        return found
