"""The leaves of a trace, turned back into domains on any root."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.neurons import Root
from incbab.bounds.system import System
from incbab.lemmas.trace import NONE, Splits, Trace
from incbab.search.compact import forget_stale_betas
from incbab.search.domains import IMPLIED, Domains


def splits_inputs(trace: Trace, inputs: int) -> bool:
    name = trace.forest.name
    return bool(((name != NONE) & (name < inputs)).any())


def paths(system: System, splits: Splits, count: int) -> Tensor:
    """(count, N). A split on a neuron that is folded away is dropped, which widens its leaf."""
    path = np.zeros((count, system.neurons), np.int8)
    column = system.names.columns_of(splits.name)
    entry = np.where(splits.is_above, 1, -1) * splits.depth.clip(max=IMPLIED - 1)
    is_here = column >= 0
    path[splits.leaf[is_here], column[is_here]] = entry[is_here]
    return system.tensor(path)


def duals_at(system: System, trace: Trace, leaves: np.ndarray, default: Tensor) -> Tensor:
    """(leaves, 2, N), with `default` for whatever the trace lacks."""
    names, duals = trace.multipliers
    row = trace.row[leaves]
    if not len(duals):
        return default.expand(len(leaves), -1, -1).clone()
    own = system.columns_from(names, duals[torch.from_numpy(row.clip(0))], default).float()
    if (row == NONE).any():
        return torch.where(system.tensor(row == NONE)[:, None, None], default, own)
    return own


def _cut_boxes(system: System, splits: Splits, boxes: Tensor) -> Tensor:
    """(leaves, 2, n): `boxes`, on the leaves' sides of their splits on inputs."""
    column = np.searchsorted(system.free, splits.name).clip(max=system.inputs - 1)
    is_here = system.free[column] == splits.name
    low, high = np.full((2, len(boxes), system.inputs), np.inf) * [[[-1]], [[1]]]
    for ends, tighter, side in ((low, np.maximum, True), (high, np.minimum, False)):
        own = is_here & (splits.is_above == side)
        tighter.at(ends, (splits.leaf[own], column[own]), splits.point[own])
    cut = [boxes[:, 0].maximum(system.tensor(low)), boxes[:, 1].minimum(system.tensor(high))]
    return torch.stack(cut, 1)


class Backlog:
    """Leaves that wait for their turn. They become domains only then, to save memory."""

    def __init__(self, trace: Trace, first_node: int = 0) -> None:
        """`first_node`: the number that a recorder has given to the trace's first node."""
        self._trace = trace
        self._first_node = first_node
        self._leaves = trace.leaves

    def __len__(self) -> int:
        return len(self._leaves)

    @property
    def cases(self) -> np.ndarray:
        return np.unique(self._trace.goal[self._leaves])

    @property
    def share(self) -> float:
        return float((0.5 ** self._trace.depth[self._leaves]).sum())

    def drop_cases(self, case: np.ndarray) -> None:
        self._leaves = self._leaves[~np.isin(self._trace.goal[self._leaves], case)]

    def take(
        self, root: Root, count: int, whole_cases: Callable[[Root, Tensor], Domains]
    ) -> Domains:
        system = root.system
        trace = self._trace
        leaves = self._leaves[:count]
        domains = whole_cases(root, system.tensor(trace.goal[leaves]))
        domains = domains._replace(duals=duals_at(system, trace, leaves, domains.duals))
        if trace.depth[leaves].any():
            splits = trace.splits_above(leaves)
            path = paths(system, splits, len(leaves))
            share = system.tensor(0.5 ** trace.depth[leaves])
            bounds = root.impose(domains.bounds, path)
            domains = domains._replace(bounds=bounds, path=path, share=share)
            if (splits.name < len(root.region.lower)).any():
                boxes = domains.with_boxes(root).box
                domains = domains._replace(box=_cut_boxes(system, splits, boxes))
        domains = domains._replace(node=system.tensor(self._first_node + leaves))
        self._leaves = self._leaves[count:]  # only now, since any of the above may fail
        return forget_stale_betas(root, domains)
