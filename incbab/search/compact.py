"""Domains by the names of their neurons: small, and at home on any fold and any device.

Whatever is left out only widens a domain. So a restored one holds every point of the saved one.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.base.names import Names
from incbab.bounds.neurons import Root
from incbab.bounds.system import System
from incbab.search.domains import Domains, meet
from incbab.search.modes import Mode
from incbab_kernels import BETA, LOWER

_NO_NAMES = Names(np.zeros(0))


class Saved(NamedTuple):
    """The domains' columns are the neurons `names`, and then the property's rows or none."""

    names: Names
    free: np.ndarray  # the inputs that their boxes are about
    domains: Domains
    has_ranges: bool  # if not, their bounds are about the rows at most

    @property
    def nbytes(self) -> int:
        return self.domains.nbytes

    def on_host(self) -> "Saved":
        return self._replace(domains=Domains(*(part.cpu() for part in self.domains)))

    def take(self, index: Tensor) -> "Saved":
        """A copy of these rows."""
        return self._replace(domains=self.domains.take(index.to(self.domains.case.device)))

    def boxes_alone(self) -> "Saved":
        """Without all that depends on the neurons or the rows."""
        old = self.domains
        bounds, duals, path = (part[..., :0].clone() for part in (old.bounds, old.duals, old.path))
        domains = old._replace(bounds=bounds, duals=duals, path=path)
        return Saved(_NO_NAMES, self.free, domains, has_ranges=False)


def whole(system: System, domains: Domains) -> Saved:
    return Saved(system.names, system.free, domains, has_ranges=True)


def phases_and_duals(system: System, domains: Domains, index: Tensor) -> Saved:
    """A copy of these rows, with the multipliers in half precision, and no ranges or boxes."""
    nothing = domains.bounds.new_empty(len(index), 2, 0)
    kept = Domains(
        case=domains.case.index_select(0, index),
        box=nothing,
        bounds=nothing,
        duals=domains.duals.index_select(0, index).half(),
        path=domains.path.index_select(0, index),
        value=domains.value.index_select(0, index),
        share=domains.share.index_select(0, index),
        node=domains.node.index_select(0, index),
    )
    return Saved(system.names, system.free, kept, has_ranges=False)


def restored(root: Root, saved: Saved, cases: Domains) -> Domains:
    """The saved domains on `root`, each within its row of `cases`. Both are used up."""
    system = root.system
    old = saved.domains
    path = system.columns_from(saved.names, old.path)
    duals = system.columns_from(saved.names, old.duals, cases.duals).float()
    bounds = cases.bounds
    if len(saved.names) and not saved.has_ranges:
        bounds = root.impose(bounds, path)
    if old.bounds.shape[2]:
        names = saved.names if saved.has_ranges else _NO_NAMES
        bounds = meet(bounds, system.columns_from(names, old.bounds, bounds))
    box = cases.box
    if old.own_boxes:
        box = _within_boxes(system, saved, cases.box if cases.own_boxes else root.ranges.box)
    value, share, node = (part.to(system.device) for part in (old.value, old.share, old.node))
    return Domains(cases.case, box, bounds, duals, path, value, share, node)


def hides_a_split(mode: Mode, old: Domains, new: Domains, rows: int) -> bool:
    """Whether some restored domain is narrower than its path shows, and so can be no conflict.

    A fold drops neurons, split or not. What such a split has narrowed besides stays narrow: other
    neurons' ranges, if they are bounded in each domain, or an objective's lower end.
    """
    if not old.path.shape[1]:
        return False
    if not (mode.neurons or new.bounds[:, LOWER, -rows:].isfinite().any()):
        return False
    return bool(new.path.count_nonzero() < old.path.count_nonzero().to(new.path.device))


def _within_boxes(system: System, saved: Saved, boxes: Tensor) -> Tensor:
    old = saved.domains.box.to(system.device)
    if saved.free is system.free or np.array_equal(saved.free, system.free):
        return meet(boxes, old)
    _, theirs, ours = map(system.tensor, np.intersect1d(saved.free, system.free, True, True))
    shared = meet(boxes.index_select(2, ours), old.index_select(2, theirs))
    return boxes.expand(len(old), -1, -1).index_copy(2, ours, shared)


def forget_stale_betas(root: Root, domains: Domains) -> Domains:
    """A beta belongs to an end that was reached. Where the neuron is now open, it is stale."""
    is_fixed = (domains.path != 0) | ~root.system.relaxed(root.ranges.bounds)
    domains.duals[:, BETA].nan_to_num_(0, 0, 0).mul_(is_fixed)
    return domains


class Packing:
    """For a frontier of domains that differ from the root only by their phases.

    On a large network's graph few neurons are open, and only those and the rows keep a column.
    """

    def __init__(self, root: Root) -> None:
        system = root.system
        is_open = system.relaxed(root.ranges.bounds)[0, : system.hidden].cpu().numpy()
        neurons = np.flatnonzero(is_open)
        self._system = system
        self._names = system.names.take(neurons)
        self._columns = system.tensor(np.append(neurons, np.arange(system.hidden, system.neurons)))

    def packed(self, domains: Domains) -> Domains:
        """One with a phase against the root's is empty. It goes, as its column would not stay."""
        domains = domains.where(~domains.empty())
        return domains._replace(
            bounds=domains.bounds[:, :, self._system.hidden :].clone(),
            duals=torch.index_select(domains.duals, 2, self._columns),
            path=torch.index_select(domains.path, 1, self._columns),
        )

    def saved(self, packed: Domains) -> Saved:
        return Saved(self._names, self._system.free, packed, has_ranges=False)
