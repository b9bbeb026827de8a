"""The leaves of a finished tree: kept small, and turned back into domains on any root."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.neurons import Root
from incbab.search.domains import IMPLIED, Domains, whole_cases


class Leaves(NamedTuple):
    """The leaves of ReLU trees. Each case's cover all inputs, so they suit any box."""

    origin: np.ndarray  # (columns,) neurons of the graph
    case: Tensor  # (L,)
    path: Tensor  # (L, columns) splits alone
    duals: Tensor  # (L, 2, columns)
    value: Tensor  # (L,)
    share: Tensor  # (L,)

    def between(self, start: int, stop: int | None) -> "Leaves":
        return Leaves(self.origin, *(part[start:stop] for part in self[1:]))


def leaves_of(domains: Domains, index: Tensor, origin: np.ndarray) -> Leaves:
    parts = (domains.case, domains.path, domains.duals, domains.value, domains.share)
    case, path, duals, value, share = (part.index_select(0, index) for part in parts)
    return Leaves(origin, case, path.fmod_(IMPLIED), duals.half(), value, share)


def leaves_for(leaves: Leaves, case: Tensor) -> Leaves:
    """Those of these cases, the least safe first."""
    index = torch.isin(leaves.case, case).nonzero().squeeze(1)
    index = index[leaves.value[index].argsort(stable=True)]
    return Leaves(leaves.origin, *(part.index_select(0, index) for part in leaves[1:]))


def replayed(root: Root, leaves: Leaves, limits: Tensor) -> Domains:
    """The leaves as domains, to be bounded again.

    A split on a neuron that `root` has folded away is dropped, which only widens its leaf.
    """
    domains = whole_cases(root, leaves.case, limits)
    old, new = root.net.shared_columns(leaves.origin)
    path = leaves.path.index_select(1, old)
    leaf, column = path.nonzero().unbind(1)
    domains.fix(leaf, new[column], path[leaf, column])
    duals = leaves.duals.index_select(2, old).float()
    # A beta belongs to a bound that was reached; where the neuron is now open, it is stale.
    usable = ~root.net.relaxed(domains.bounds).index_select(1, new)
    duals[:, 1] = torch.where(usable, duals[:, 1].nan_to_num(0, 0, 0), 0)
    domains.duals.index_copy_(2, new, duals)
    return domains._replace(value=leaves.value.clone(), share=leaves.share.clone())


def joined_leaves(parts: list[Leaves]) -> Leaves:
    """On the columns of the last part, which is on the smallest fold."""
    origin, columns = parts[-1].origin, []
    for part in parts:
        if part.origin is not origin:
            kept = torch.from_numpy(np.searchsorted(part.origin, origin)).to(part.case.device)
            part = part._replace(path=part.path[:, kept], duals=part.duals[:, :, kept])
        columns.append(part[1:])
    return Leaves(origin, *(torch.cat(column) for column in zip(*columns, strict=True)))
