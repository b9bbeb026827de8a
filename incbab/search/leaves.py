"""The leaves of a finished tree: kept small, and turned back into domains on any root."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.neurons import Root
from incbab.search.domains import IMPLIED, Domains, meet


class Leaves(NamedTuple):
    """The leaves of trees. By their splits alone, each case's cover all inputs, so suit any box."""

    origin: np.ndarray  # (columns,) neurons of the graph
    case: Tensor  # (L,)
    path: Tensor  # (L, columns)
    duals: Tensor  # (L, 2, columns)
    value: Tensor  # (L,)
    share: Tensor  # (L,)
    box: Tensor  # (L, 2, the graph's inputs), or (L, 2, 0) where only ReLUs are split
    node: Tensor  # (L, 2) if a proof is logged: its number there, and that of its tree's top

    @property
    def own_boxes(self) -> bool:
        return self.box.shape[2] > 0

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)

    def splits_alone(self) -> "Leaves":
        """Without the phases that conflicts implied, which hold only for the old case."""
        return self._replace(path=self.path * (self.path.abs() != IMPLIED))

    def between(self, start: int, stop: int | None) -> "Leaves":
        return Leaves(self.origin, *(part[start:stop] for part in self[1:]))


def leaves_of(domains: Domains, index: Tensor, origin: np.ndarray) -> Leaves:
    parts = (domains.case, domains.path, domains.duals, domains.value, domains.share)
    case, path, duals, value, share = (part.index_select(0, index) for part in parts)
    box = value.new_empty(len(index), 2, 0)
    node = case.new_empty(len(index), 0)
    return Leaves(origin, case, path, duals.half(), value, share, box, node)


def leaves_for(parts: Sequence[Leaves], case: Tensor) -> Leaves:
    """Those of these cases, the least safe first. Parts stay apart until now, as few are wanted."""
    leaves = parts[0] if len(parts) == 1 else _joined(parts)
    index = torch.isin(leaves.case, case).nonzero().squeeze(1)
    index = index[leaves.value[index].argsort(stable=True)]
    if index.equal(torch.arange(len(leaves.case), device=index.device)):
        return leaves
    return Leaves(leaves.origin, *(part.index_select(0, index) for part in leaves[1:]))


def replayed(root: Root, leaves: Leaves, domains: Domains) -> Domains:
    """The leaves as domains, to be bounded again. `domains` has each one's whole case.

    A split on a neuron that `root` has folded away is dropped, which only widens its leaf.
    """
    system = root.system
    path = root.system.columns_from(leaves.origin, leaves.path)
    duals = system.columns_from(leaves.origin, leaves.duals, domains.duals).float()
    # A beta belongs to a bound that was reached; where the neuron is now open, it is stale.
    duals[:, 1].nan_to_num_(0, 0, 0).mul_((path != 0) | ~system.relaxed(root.ranges.bounds))
    domains = domains._replace(bounds=root.impose(domains.bounds, path), duals=duals, path=path)
    if leaves.own_boxes:
        cells = leaves.box.index_select(2, root.system.tensor(root.system.free))
        domains = domains._replace(box=meet(domains.with_boxes(root).box, cells))
    if leaves.node.numel():
        domains = domains._replace(node=leaves.node[:, 0].clone())
    return domains._replace(value=leaves.value.clone(), share=leaves.share.clone())


def _joined(parts: Sequence[Leaves]) -> Leaves:
    """On the columns of the smallest fold, which all the others have too."""
    origin = min((part.origin for part in parts), key=len)
    columns = []
    for part in parts:
        if part.origin is not origin:
            kept = torch.from_numpy(np.searchsorted(part.origin, origin)).to(part.case.device)
            path, duals = (a.gather(-1, kept.expand(*a.shape[:-1], -1)) for a in part[2:4])
            part = part._replace(path=path, duals=duals)
        columns.append(part[1:])
    return Leaves(origin, *(torch.cat(column) for column in zip(*columns, strict=True)))
