"""The leaves of a finished tree: kept small, and turned back into domains on any root."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.neurons import Root
from incbab.search.domains import IMPLIED, Domains, meet


class Leaves(NamedTuple):
    """The leaves of trees. Each case's cover all inputs, so they suit any box."""

    origin: np.ndarray  # (columns,) neurons of the graph
    case: Tensor  # (L,)
    path: Tensor  # (L, columns) splits alone
    duals: Tensor  # (L, 2, columns)
    value: Tensor  # (L,)
    share: Tensor  # (L,)
    box: Tensor  # (L, 2, the graph's inputs), or (L, 2, 0) where only ReLUs are split
    node: Tensor  # (L, 2) if a proof is logged: its number there, and that of its tree's top

    @property
    def own_boxes(self) -> bool:
        return self.box.shape[2] > 0

    def between(self, start: int, stop: int | None) -> "Leaves":
        return Leaves(self.origin, *(part[start:stop] for part in self[1:]))


def leaves_of(domains: Domains, index: Tensor, origin: np.ndarray, implied: bool = False) -> Leaves:
    """`implied`: keep the phases that conflicts fixed too. Then they no longer cover a case."""
    parts = (domains.case, domains.path, domains.duals, domains.value, domains.share)
    case, path, duals, value, share = (part.index_select(0, index) for part in parts)
    box, node = value.new_empty(len(index), 2, 0), case.new_empty(len(index), 0)
    return Leaves(
        origin,
        case,
        path if implied else path.fmod_(IMPLIED),
        duals.half(),
        value,
        share,
        box,
        node,
    )


def leaves_for(leaves: Leaves, case: Tensor) -> Leaves:
    """Those of these cases, the least safe first."""
    index = torch.isin(leaves.case, case).nonzero().squeeze(1)
    index = index[leaves.value[index].argsort(stable=True)]
    return Leaves(leaves.origin, *(part.index_select(0, index) for part in leaves[1:]))


def replayed(root: Root, leaves: Leaves, domains: Domains) -> Domains:
    """The leaves as domains, to be bounded again. `domains` has each one's whole case.

    A split on a neuron that `root` has folded away is dropped, which only widens its leaf.
    """
    old, new = root.net.shared_columns(leaves.origin)
    path = leaves.path.index_select(1, old)
    leaf, column = path.nonzero().unbind(1)
    domains.fix(leaf, new[column], path[leaf, column])
    duals = leaves.duals.index_select(2, old).float()
    # A beta belongs to a bound that was reached; where the neuron is now open, it is stale.
    usable = ~root.net.relaxed(domains.bounds).index_select(1, new)
    duals[:, 1] = torch.where(usable, duals[:, 1].nan_to_num(0, 0, 0), 0)
    domains.duals.index_copy_(2, new, duals)
    if leaves.own_boxes:
        cells = leaves.box.index_select(2, root.net.tensor(root.net.free))
        domains = domains._replace(box=meet(domains.with_boxes(root).box, cells))
    if leaves.node.numel():
        domains = domains._replace(node=leaves.node[:, 0].clone())
    return domains._replace(value=leaves.value.clone(), share=leaves.share.clone())


def joined_leaves(parts: list[Leaves]) -> Leaves:
    """On the columns of the smallest fold, which all the others have too."""
    origin, columns = min((part.origin for part in parts), key=len), []
    for part in parts:
        if part.origin is not origin:
            kept = torch.from_numpy(np.searchsorted(part.origin, origin)).to(part.case.device)
            part = part._replace(path=part.path[:, kept], duals=part.duals[:, :, kept])
        columns.append(part[1:])
    return Leaves(origin, *(torch.cat(column) for column in zip(*columns, strict=True)))
