"""Bounds on the difference of two networks, neuron by neuron. `layout` has the method."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.base.stats import Meter
from incbab.bounds.backend import Backend
from incbab.bounds.lowering import lower
from incbab.bounds.magnitudes import rescaled
from incbab.bounds.neurons import CROWN, Influence, Root, bound_root, tighten
from incbab.bounds.rounding import growth
from incbab.bounds.system import System
from incbab.differential.system import Pair, difference_system
from incbab.properties.query import Form
from incbab.properties.region import Region
from incbab_kernels import ROUNDING, Detail, Kind, Ranges, Tasks, lines

_LEAST_END = 1e-150  # of d: nothing beside any other number, yet its square is not zero
_TASK_ENTRIES = 1 << 22  # tasks times neurons in one call


class Parts(NamedTuple):
    """Boxes, with what is known in each. Rows alternate: the least of -y, and of y, for each y."""

    box: Tensor  # (P, 2, n)
    ours: Tensor  # (P, 2, N) each network's neurons
    theirs: Tensor
    d: Tensor  # (P, 2, hidden)
    value: Tensor  # (P, rows) lower bounds

    def take(self, index: Tensor) -> "Parts":
        return Parts(*(part[index] for part in self))


def _rescaled(root: Root, ranges: Ranges) -> Ranges:
    return ranges._replace(scale=rescaled(root, ranges).ranges.scale)


class Difference:
    """Bounds on y' - y. `start` must come first, with a box that holds all later ones."""

    def __init__(self, pair: Pair, backend: Backend, meter: Meter) -> None:
        outputs = range(len(pair[0].output.bias))
        forms = [Form((), ((j, sign),)) for j in outputs for sign in (-1.0, 1.0)]
        self._systems = [lower(one, forms, backend, skips_unread=False) for one in pair]
        self._meter = meter
        self.system: System = lower(difference_system(*pair), forms, backend)

    def start(self, hull: Region, boxes: np.ndarray) -> Parts:
        self._roots = [bound_root(system, hull, self._meter) for system in self._systems]
        unknown = self._roots[0].ranges.bounds.new_full((1, 2, self._systems[0].hidden), torch.inf)
        unknown[:, 0] = -torch.inf
        size = self._sizes(self._roots[0].ranges, self._roots[1].ranges, unknown)
        ends = torch.stack([-size, size])
        layers = range(len(self.system.layout.kinds))
        self._scale = torch.cat([self.system.intervals(layer, ends)[2] for layer in layers])
        if not all(root.rows_are_finite for root in self._roots):  # either may overflow
            self._scale[self.system.hidden :] = torch.inf
        ours, theirs = (root.ranges.bounds.repeat(len(boxes), 1, 1) for root in self._roots)
        unknown = unknown.repeat(len(boxes), 1, 1)
        value = ours.new_full((len(boxes), self.system.neurons - self.system.hidden), -torch.inf)
        return Parts(self.system.tensor(boxes), ours, theirs, unknown, value)

    def _sizes(self, ours: Ranges, theirs: Ranges, d: Tensor) -> Tensor:
        """Of every variable, in any of the parts. None of p, q and h' - h exceeds |d|."""
        layout = self._systems[0].layout
        sizes = [ours.box.abs().amax((0, 1))]
        for layer, kind in enumerate(layout.kinds[:-1]):
            own = slice(*layout.starts[layer : layer + 2])
            z = ours.bounds[:, :, own]
            other = theirs.bounds[:, :, own]
            hull = torch.stack([z[:, 0].amin(0), z[:, 1].amax(0)])
            sizes.append(lines.image(kind, hull).abs().amax(0))
            apart = (other - z.flip(1)).abs().amax(1).fmin(d[:, :, own].abs().amax(1))
            sizes += [(1 + ROUNDING) * apart.amax(0)] * 4
        return torch.nn.functional.pad(
            torch.cat(sizes), (0, self.system.neurons - self.system.hidden)
        )

    def _scale_in(self, ours: Ranges, theirs: Ranges, d: Tensor) -> Tensor:
        """The room for rounding follows the parts, as in `bounds.magnitudes`."""
        if self.system.device_scale_map is None or not self._scale.isfinite().all():
            return self._scale
        matrix, offset = self.system.device_scale_map
        return self._scale.fmin(matrix @ self._sizes(ours, theirs, d) + offset)

    def bound(self, parts: Parts) -> tuple[Tensor, Tensor]:
        """Narrow all that `parts` holds. For each one's rows: its slopes, and the inputs' blame."""
        ours, theirs = (
            _rescaled(root, Ranges(parts.box, bounds, root.ranges.scale))
            for bounds, root in zip((parts.ours, parts.theirs), self._roots, strict=True)
        )
        influences = tighten(self._systems[0], ours, self._meter, Detail.INPUTS)
        tighten(self._systems[1], theirs, self._meter)
        bounds = parts.box.new_zeros(len(parts.box), 2, self.system.neurons)
        ranges = Ranges(parts.box, bounds, self._scale_in(ours, theirs, parts.d))
        for layer in range(len(self._systems[0].layout.kinds) - 1):
            self._relax(parts, ranges, layer)
        count, rows = parts.value.shape
        place = torch.arange(count * rows, device=self.system.device)
        domain = place // rows
        row = place % rows
        ones = torch.ones_like(place)
        tasks = Tasks(domain, None, -1, self.system.hidden + row, ones)
        value, slope = self._least(ranges, tasks, Detail.ALL)
        value = value.fmax(self._side_by_side(ours, theirs, domain, row))
        parts.value.copy_(parts.value.fmax(value.view(count, rows)))
        slope = slope.view(count, rows, -1)
        return slope[:, :, : self.system.inputs], self._blame(parts, slope, influences)

    def _least(self, ranges: Ranges, tasks: Tasks, detail: Detail) -> tuple[Tensor, Tensor]:
        system = self.system
        size = max(16, _TASK_ENTRIES // self.system.neurons)
        found = []
        duals = torch.zeros(min(size, len(tasks.domain)), 2, system.neurons, device=system.device)
        duals[:, 0] = torch.where(self._is_pair, 0, torch.nan)
        assert tasks.neuron is not None and tasks.side is not None
        chunks = (part.split(size) for part in (tasks.domain, tasks.neuron, tasks.side))
        for domain, neuron, side in zip(*chunks, strict=True):
            self._meter.deadline.check()
            own = Tasks(domain, duals[: len(domain)], tasks.layer, neuron, side)
            found.append(system.program.bound(ranges, own, CROWN, exact=True, detail=detail)[:2])
        value, slope = map(torch.cat, zip(*found, strict=True))
        return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf), slope

    @cached_property
    def _is_pair(self) -> Tensor:
        widths = np.diff(self.system.layout.starts)
        return self.system.tensor(np.repeat(np.arange(len(widths)) % 4 == 2, widths))

    @cached_property
    def _places(self) -> Tensor:
        """(2, hidden): for each of one network's neurons, the variables h and h' - h."""
        starts = np.array(self._systems[0].layout.starts[:-1])
        widths = np.diff(starts)
        h = self.system.inputs + np.arange(starts[-1]) + 4 * starts[:-1].repeat(widths)
        return self.system.tensor(np.stack([h, h + 4 * widths.repeat(widths)]))

    def _relax(self, parts: Parts, ranges: Ranges, layer: int) -> None:
        """Fill in the four layers that stand for this one."""
        layout = self._systems[0].layout
        starts = self.system.layout.starts[4 * layer :]
        own = slice(*layout.starts[layer : layer + 2])
        kind = layout.kinds[layer]
        z = parts.ours[:, :, own]
        other = parts.theirs[:, :, own]
        d = parts.d[:, :, own]
        active = (kind == Kind.LINEAR) | (kind == Kind.RELU) & (z[:, 0].minimum(other[:, 0]) >= 0)
        inactive = (kind == Kind.RELU) & (z[:, 1].maximum(other[:, 1]) <= 0) & ~active
        domain, neuron = (~(active | inactive)).nonzero().repeat_interleave(2, 0).unbind(1)
        if len(domain):
            upper = torch.arange(len(domain), device=domain.device) % 2
            tasks = Tasks(domain, None, 4 * layer + 1, starts[1] + neuron, side := 1 - 2 * upper)
            least = self._least(ranges, tasks, Detail.NONE)[0]
            d[domain, upper, neuron] = side * least.maximum(side * d[domain, upper, neuron])
        apart = other - z.flip(1)
        d[:, 0] = d[:, 0].fmax(apart[:, 0] - ROUNDING * apart[:, 0].abs())
        d[:, 1] = d[:, 1].fmin(apart[:, 1] + ROUNDING * apart[:, 1].abs())
        # Both ends must pass zero, or the kernels would take the ReLU for a stable one.
        low = d[:, 0].clamp(max=-_LEAST_END)
        high = d[:, 1].clamp(min=_LEAST_END)
        stable = (active | inactive).unsqueeze(1)
        sign = (2.0 * active - 1).unsqueeze(1)
        p = torch.where(stable, sign, torch.stack([low, high], 1))
        q = torch.where(stable, -1, torch.stack([-high, -low], 1))
        ranges.bounds[:, :, starts[0] : starts[1]] = z
        ranges.bounds[:, :, starts[2] : starts[3]] = torch.cat([p, q], 2)

    def _side_by_side(self, ours: Ranges, theirs: Ranges, domain: Tensor, row: Tensor) -> Tensor:
        """The sum of a line for each network, which is exact once a box holds no kink."""
        box = ours.box[domain]
        total = ours.box.new_zeros(len(domain))
        slopes = []
        for system, ranges, own in zip(self._systems, (ours, theirs), (row ^ 1, row), strict=True):
            tasks = Tasks(domain, None, -1, system.hidden + own, torch.ones_like(own))
            value, slope, _ = system.program.bound(
                ranges, tasks, CROWN, exact=True, detail=Detail.INPUTS
            )
            total = total + value - ROUNDING * value.abs()
            slopes.append(slope)
        # Where the two pull opposite ways, they cannot both be at their least.
        shared = slopes[0].abs().minimum(slopes[1].abs()) * (slopes[0] * slopes[1] < 0)
        gain = (shared * (box[:, 1] - box[:, 0])).sum(1) * (
            1 - ROUNDING * growth(self.system.inputs)
        )
        return (total + gain).nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _blame(self, parts: Parts, slope: Tensor, influences: list[Influence]) -> Tensor:
        """(P, rows, n): each open pair's error, shared out as the inputs share its range."""
        n = self.system.inputs
        width = parts.box[:, 1] - parts.box[:, 0]
        blame = 0.05 * slope[:, :, :n].abs() * width.unsqueeze(1)
        if influences:
            domain, neuron, pull = (torch.cat(part) for part in zip(*influences, strict=True))
            on_h, on_change = (slope[domain, :, at[neuron]].abs() for at in self._places)
            low, high = parts.ours[domain, :, neuron].unbind(1)
            cost = on_change * parts.d[domain, :, neuron].abs().amax(1, keepdim=True)
            cost += on_h * (low * high / (low - high)).clamp(min=0).unsqueeze(1)
            pull = pull * width[domain]
            share = pull / pull.sum(1, keepdim=True)
            blame.index_add_(0, domain, (cost.unsqueeze(2) * share.unsqueeze(1)).nan_to_num(0))
        return blame
