"""Halving the inputs, to narrow the bounds on two networks' difference. It can stop at any time."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from incbab.base.options import Options
from incbab.base.stats import Meter
from incbab.bounds.backend import choose_backend, usable_threads
from incbab.differential.bounds import Difference, Parts
from incbab.differential.system import paired
from incbab.network.agreement import agrees_within
from incbab.network.graph import Folding
from incbab.network.load import Network
from incbab.properties.region import Region

_BATCH_WORK = 2e7  # parts times a pass's multiply-adds
_NARROWEST = 2.0**-30  # of the first width
_DEFAULT_MB = 1024
_COPIES = 3  # of the open parts, which a step holds at once


class DifferenceSearch:
    """Rows are as in `Parts`. The open parts and `_settled` always cover the boxes."""

    def __init__(
        self, difference: Difference, hull: Region, ends: np.ndarray, most_bytes: int, meter: Meter
    ) -> None:
        """`ends` (boxes, 2, n) lie within `hull`.

        Past `most_bytes`, the open parts that are nearest to the goal stay as they are.
        """
        self._most_bytes = most_bytes // _COPIES
        self._difference = difference
        self._meter = meter
        parts = difference.start(hull, ends)
        self._width = difference.system.tensor(hull.upper - hull.lower)
        self._settled = torch.full_like(parts.value[0], torch.inf)
        self._size = int(min(max(_BATCH_WORK / difference.system.multiply_adds, 1), 256))
        self.points = np.empty((0, ends.shape[2]))  # where the latest bounds were least
        batches = torch.arange(len(ends), device=self._width.device).split(self._size)
        self._open, self._blame = _joined([self._bounded(parts.take(own)) for own in batches])

    @property
    def least(self) -> np.ndarray:
        """(rows,) proved throughout."""
        return torch.cat([self._open.value, self._settled[None]]).amin(0).cpu().numpy()

    def _bounded(self, parts: Parts) -> tuple[Parts, Tensor]:
        self._meter.enter("bound")
        slope, blame = self._difference.bound(parts)
        self._meter.stats.domains += len(parts.box)
        part = parts.value.argmin(0)
        own = slope[part, torch.arange(len(part), device=part.device)]
        box = parts.box[part]
        corners = torch.where(own < 0, box[:, 1], box[:, 0])
        self.points = torch.cat([corners, box.mean(1)]).cpu().numpy()
        return parts, blame

    def is_within_rounding(self, goal: np.ndarray) -> bool:
        """Whether the bounds miss `goal` even at one point: the centre of the worst open part."""
        parts = self._open
        goal_here = self._difference.system.tensor(goal)
        if not len(parts.box):
            return False
        point = parts.take((goal_here - parts.value).amax(1).argmax().view(1))
        point.box.copy_(point.box.mean(1, keepdim=True))
        for _ in range(2):  # the first narrows the magnitudes, and so the second's room
            self._difference.bound(point)
        return bool((point.value < goal_here).any())

    def step(self, goal: np.ndarray) -> bool:
        """Halve the parts that lie furthest below `goal` (rows,); say whether there were any."""
        self._meter.enter("branch")
        parts = self._open
        system = self._difference.system
        gap, row = (system.tensor(goal) - parts.value).max(1)
        width = (parts.box[:, 1] - parts.box[:, 0]) / self._width
        done = (gap <= 0) | ~(width > _NARROWEST).any(1)
        room = max(
            2, self._most_bytes // sum(part[:1].nbytes + 1 for part in (*parts, self._blame))
        )
        order = gap.masked_fill(done, -torch.inf).argsort(descending=True)
        count = min(int((~done).sum()), room)
        chosen = order[: min(count, self._size)]
        kept = order[min(count, self._size) : count]
        blame = self._blame[chosen, row[chosen]].nan_to_num(0)
        width = width[chosen].nan_to_num(0)
        score = blame + width * (0.05 * blame.amax(1, keepdim=True) + 1e-300)  # none is starved
        rest = [(parts.take(kept), self._blame[kept])]
        if count:
            axis = score.masked_fill(width <= _NARROWEST, -1).argmax(1)
            rest.append(self._bounded(_halves(parts.take(chosen), axis)))
        self._settled = torch.cat([parts.value[order[count:]], self._settled[None]]).amin(0)
        self._open, self._blame = _joined(rest)
        return count > 0


def differential_search(
    networks: Sequence[Network], boxes: Sequence[Region], options: Options, meter: Meter
) -> DifferenceSearch | None:
    """With the whole boxes bounded; None where the method does not apply."""
    if options.engine != "native":
        return None
    if not options.has_room:
        networks = [network.over_the_reals for network in networks]
    if not (pair := paired(*(network.graph for network in networks))):
        return None
    if options.arithmetic == "float32" and not all(
        one.graph and one.graph.folding < Folding.ORDERED for one in networks
    ):
        return None
    hull = Region.hull(ends := np.stack([box.ends for box in boxes]))
    if not all(one.graph and agrees_within(one.graph, one.runtime, hull.ends) for one in networks):
        return None
    backend = choose_backend(options, usable_threads())
    backend.compile_if_untimed(meter.deadline)
    most_bytes = (options.frontier_mb or _DEFAULT_MB) << 20
    return DifferenceSearch(Difference(pair, backend, meter), hull, ends, most_bytes, meter)


def _joined(batches: list[tuple[Parts, Tensor]]) -> tuple[Parts, Tensor]:
    *parts, blame = map(torch.cat, zip(*((*own, blame) for own, blame in batches), strict=True))
    return Parts(*parts), blame


def _halves(parts: Parts, axis: Tensor) -> Parts:
    place = torch.arange(2 * len(axis), device=axis.device)
    halves = parts.take(place // 2)
    axis = axis[place // 2]
    halves.box[place, 1 - place % 2, axis] = halves.box[place, :, axis].mean(1)
    return halves
