"""Bounds on the difference of two networks, neuron by neuron. `system` has the method."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.backend import Backend
from incbab.bounds.compiled import Compiled
from incbab.bounds.lowering import lower
from incbab.bounds.magnitudes import rescaled
from incbab.bounds.neurons import CROWN, Influence, Root, bound_root, tighten
from incbab.bounds.rounding import growth
from incbab.differential.system import Pair, difference_system
from incbab.properties.query import Box, Form
from incbab.stats import Meter
from incbab_kernels import ROUNDING, Detail, Kind, Region, Tasks, lines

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


def _rescaled(root: Root, region: Region) -> Region:
    return region._replace(scale=rescaled(root, region).region.scale)


class Difference:
    """Bounds on y' - y. `start` must come first, with a box that holds all later ones."""

    def __init__(self, pair: Pair, backend: Backend, meter: Meter) -> None:
        outputs = range(len(pair[0].output.bias))
        forms = [Form((), ((j, sign),)) for j in outputs for sign in (-1.0, 1.0)]
        self._nets, self._meter = [lower(one, forms, backend) for one in pair], meter
        for net in self._nets:
            net.wanted = None  # what one network never reads, the other may
        self.net: Compiled = lower(difference_system(*pair), forms, backend)

    def start(self, hull: Box, boxes: np.ndarray) -> Parts:
        self._roots = [bound_root(net, hull, self._meter) for net in self._nets]
        unknown = self._roots[0].region.bounds.new_full((1, 2, self._nets[0].hidden), torch.inf)
        unknown[:, 0] = -torch.inf
        size = self._sizes(self._roots[0].region, self._roots[1].region, unknown)
        ends, layers = torch.stack([-size, size]), range(len(self.net.system.kinds))
        self._scale = torch.cat([self.net.intervals(layer, ends)[2] for layer in layers])
        if not all(root.rows_are_finite for root in self._roots):  # either may overflow
            self._scale[self.net.hidden :] = torch.inf
        ours, theirs = (root.region.bounds.repeat(len(boxes), 1, 1) for root in self._roots)
        unknown = unknown.repeat(len(boxes), 1, 1)
        value = ours.new_full((len(boxes), self.net.neurons - self.net.hidden), -torch.inf)
        return Parts(self.net.tensor(boxes), ours, theirs, unknown, value)

    def _sizes(self, ours: Region, theirs: Region, d: Tensor) -> Tensor:
        """Of every variable, in any of the parts. None of p, q and h' - h exceeds |d|."""
        system, sizes = self._nets[0].system, [ours.box.abs().amax((0, 1))]
        for layer, kind in enumerate(system.kinds[:-1]):
            own = slice(*system.starts[layer : layer + 2])
            z, other = ours.bounds[:, :, own], theirs.bounds[:, :, own]
            hull = torch.stack([z[:, 0].amin(0), z[:, 1].amax(0)])
            sizes.append(lines.image(kind, hull).abs().amax(0))
            apart = (other - z.flip(1)).abs().amax(1).fmin(d[:, :, own].abs().amax(1))
            sizes += [(1 + ROUNDING) * apart.amax(0)] * 4
        return torch.nn.functional.pad(torch.cat(sizes), (0, self.net.neurons - self.net.hidden))

    def _scale_in(self, ours: Region, theirs: Region, d: Tensor) -> Tensor:
        """The room for rounding follows the parts, as in `bounds.magnitudes`."""
        if self.net.device_scale_map is None or not self._scale.isfinite().all():
            return self._scale
        matrix, offset = self.net.device_scale_map
        return self._scale.fmin(matrix @ self._sizes(ours, theirs, d) + offset)

    def bound(self, parts: Parts) -> tuple[Tensor, Tensor]:
        """Narrow all that `parts` holds. For each one's rows: its slopes, and the inputs' blame."""
        ours, theirs = (
            _rescaled(root, Region(parts.box, bounds, root.region.scale))
            for bounds, root in zip((parts.ours, parts.theirs), self._roots, strict=True)
        )
        influences = tighten(self._nets[0], ours, CROWN, self._meter, Detail.INPUTS)
        tighten(self._nets[1], theirs, CROWN, self._meter)
        bounds = parts.box.new_zeros(len(parts.box), 2, self.net.neurons)
        region = Region(parts.box, bounds, self._scale_in(ours, theirs, parts.d))
        for layer in range(len(self._nets[0].system.kinds) - 1):
            self._relax(parts, region, layer)
        count, rows = parts.value.shape
        place = torch.arange(count * rows, device=self.net.device)
        domain, row, ones = place // rows, place % rows, torch.ones_like(place)
        tasks = Tasks(domain, None, -1, self.net.hidden + row, ones)
        value, slope = self._least(region, tasks, Detail.ALL)
        value = value.fmax(self._side_by_side(ours, theirs, domain, row))
        parts.value.copy_(parts.value.fmax(value.view(count, rows)))
        slope = slope.view(count, rows, -1)
        return slope[:, :, : self.net.inputs], self._blame(parts, slope, influences)

    def _least(self, region: Region, tasks: Tasks, detail: Detail) -> tuple[Tensor, Tensor]:
        net, size, found = self.net, max(16, _TASK_ENTRIES // self.net.neurons), []
        duals = torch.zeros(min(size, len(tasks.domain)), 2, net.neurons, device=net.device)
        duals[:, 0] = torch.where(self._is_pair, 0, torch.nan)
        assert tasks.neuron is not None and tasks.side is not None
        chunks = (part.split(size) for part in (tasks.domain, tasks.neuron, tasks.side))
        for domain, neuron, side in zip(*chunks, strict=True):
            self._meter.deadline.check()
            own = Tasks(domain, duals[: len(domain)], tasks.layer, neuron, side)
            found.append(net.program.bound(region, own, CROWN, exact=True, detail=detail)[:2])
        value, slope = map(torch.cat, zip(*found, strict=True))
        return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf), slope

    @cached_property
    def _is_pair(self) -> Tensor:
        widths = np.diff(self.net.system.starts)
        return self.net.tensor(np.repeat(np.arange(len(widths)) % 4 == 2, widths))

    @cached_property
    def _places(self) -> Tensor:
        """(2, hidden): for each of one network's neurons, the variables h and h' - h."""
        starts = np.array(self._nets[0].system.starts[:-1])
        widths = np.diff(starts)
        h = self.net.inputs + np.arange(starts[-1]) + 4 * starts[:-1].repeat(widths)
        return self.net.tensor(np.stack([h, h + 4 * widths.repeat(widths)]))

    def _relax(self, parts: Parts, region: Region, layer: int) -> None:
        """Fill in the four layers that stand for this one."""
        system, starts = self._nets[0].system, self.net.system.starts[4 * layer :]
        own, kind = slice(*system.starts[layer : layer + 2]), system.kinds[layer]
        z, other, d = parts.ours[:, :, own], parts.theirs[:, :, own], parts.d[:, :, own]
        active = (kind == Kind.LINEAR) | (kind == Kind.RELU) & (z[:, 0].minimum(other[:, 0]) >= 0)
        inactive = (kind == Kind.RELU) & (z[:, 1].maximum(other[:, 1]) <= 0) & ~active
        domain, neuron = (~(active | inactive)).nonzero().repeat_interleave(2, 0).unbind(1)
        if len(domain):
            upper = torch.arange(len(domain), device=domain.device) % 2
            tasks = Tasks(domain, None, 4 * layer + 1, starts[1] + neuron, side := 1 - 2 * upper)
            least = self._least(region, tasks, Detail.NONE)[0]
            d[domain, upper, neuron] = side * least.maximum(side * d[domain, upper, neuron])
        apart = other - z.flip(1)
        d[:, 0] = d[:, 0].fmax(apart[:, 0] - ROUNDING * apart[:, 0].abs())
        d[:, 1] = d[:, 1].fmin(apart[:, 1] + ROUNDING * apart[:, 1].abs())
        # Both ends must pass zero, or the kernels would take the ReLU for a stable one.
        low, high = d[:, 0].clamp(max=-_LEAST_END), d[:, 1].clamp(min=_LEAST_END)
        stable, sign = (active | inactive).unsqueeze(1), (2.0 * active - 1).unsqueeze(1)
        p = torch.where(stable, sign, torch.stack([low, high], 1))
        q = torch.where(stable, -1, torch.stack([-high, -low], 1))
        region.bounds[:, :, starts[0] : starts[1]] = z
        region.bounds[:, :, starts[2] : starts[3]] = torch.cat([p, q], 2)

    def _side_by_side(self, ours: Region, theirs: Region, domain: Tensor, row: Tensor) -> Tensor:
        """The sum of a line for each network, which is exact once a box holds no kink."""
        box, total, slopes = ours.box[domain], ours.box.new_zeros(len(domain)), []
        for net, region, own in zip(self._nets, (ours, theirs), (row ^ 1, row), strict=True):
            tasks = Tasks(domain, None, -1, net.hidden + own, torch.ones_like(own))
            value, slope, _ = net.program.bound(
                region, tasks, CROWN, exact=True, detail=Detail.INPUTS
            )
            total = total + value - ROUNDING * value.abs()
            slopes.append(slope)
        # Where the two pull opposite ways, they cannot both be at their least.
        shared = slopes[0].abs().minimum(slopes[1].abs()) * (slopes[0] * slopes[1] < 0)
        gain = (shared * (box[:, 1] - box[:, 0])).sum(1) * (1 - ROUNDING * growth(self.net.inputs))
        return (total + gain).nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _blame(self, parts: Parts, slope: Tensor, influences: list[Influence]) -> Tensor:
        """(P, rows, n): each open pair's error, shared out as the inputs share its range."""
        n, width = self.net.inputs, parts.box[:, 1] - parts.box[:, 0]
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
