"""Domains from an earlier search: its open frontier, or its tree's leaves."""

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.neurons import Root
from incbab.search.domains import IMPLIED, Domains, whole_cases
from incbab.search.lesson import Leaves
from incbab.spec.query import Box


def narrowed(root: Root, box: Box) -> Root:
    """`root` over a smaller box, with its bounds as they are."""
    ends = root.net.tensor(box.ends[None, :, root.net.free])
    return Root(root.net, box, root.region._replace(box=ends), root.level)


def _meet(ends: Tensor, other: Tensor) -> Tensor:
    return torch.stack([ends[:, 0].maximum(other[:, 0]), ends[:, 1].minimum(other[:, 1])], 1)


def resumed(
    root: Root, old: Domains, case: Tensor, refined: Tensor, limits: Tensor, boxes: Tensor
) -> Domains:
    """For each `case`, the domains of the `refined` one, cut down to its box and limits.

    `old` lives on `root`'s system; `boxes` is (all cases or 1, 2, the system's inputs).
    """
    which, index = (refined.unsqueeze(1) == old.case).nonzero().unbind(1)
    domains = old.take(index)._replace(case=case[which])
    bounds, hidden = _meet(domains.bounds, root.region.bounds), root.net.hidden
    bounds[:, 1, hidden:] = bounds[:, 1, hidden:].minimum(limits[domains.case])
    domains = domains._replace(bounds=bounds)
    if domains.own_boxes or len(boxes) > 1:
        own = boxes if len(boxes) == 1 else boxes[domains.case]
        domains = domains._replace(box=_meet(domains.with_boxes(root).box, own))
    return domains.where(~domains.empty())


def leaves_of(domains: Domains, index: Tensor, origin: np.ndarray) -> Leaves:
    parts = (domains.case, domains.trail, domains.duals, domains.value, domains.share)
    case, trail, duals, value, share = (part.index_select(0, index) for part in parts)
    return Leaves(origin, case, trail.fmod_(IMPLIED), duals.half(), value, share)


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
    trail = leaves.trail.index_select(1, old)
    leaf, column = trail.nonzero().unbind(1)
    domains.fix(leaf, new[column], trail[leaf, column])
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
            part = part._replace(trail=part.trail[:, kept], duals=part.duals[:, :, kept])
        columns.append(part[1:])
    return Leaves(origin, *(torch.cat(column) for column in zip(*columns, strict=True)))
