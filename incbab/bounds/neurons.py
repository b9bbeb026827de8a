"""Bounds on the neurons themselves: by intervals, CROWN and alpha-CROWN, layer by layer."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.compiled import Compiled
from incbab.properties.query import Box
from incbab.stats import Meter
from incbab_kernels import FUNCTIONS, ROUNDING, Bound, Detail, Kind, Region, Schedule, Tasks, lines

CROWN = Schedule(steps=0)
_ONLY_MARGIN = 4.5 * ROUNDING  # intervals give up a margin twice at each end
_FEW_SLOPES = 16  # inputs, up to which a slope for every neuron fits in what a domain is allowed
_CHUNK_ENTRIES = 1 << 22  # tasks times variables in one call: memory against the number of calls
WALK_ENTRIES = 1 << 18  # the same in plain torch, which holds 112 bytes for each, twice


@dataclass(frozen=True, eq=False)
class Root:
    """A compiled system with bounds that hold throughout a box, whatever the property."""

    net: Compiled
    box: Box  # over all the graph's inputs
    region: Region  # one domain, over the system's own inputs; no row has a limit
    level: int = 0  # 0: as imported; 1: folded; above: tightened, ever more dearly
    graph: "Root | None" = None  # of a large network's fold: bounds for all that the fold left out

    @property
    def open_neurons(self) -> int:
        return int(self.net.relaxed(self.region.bounds).sum())

    @cached_property
    def rows_are_finite(self) -> bool:
        """If not, the model may overflow somewhere in the box."""
        return bool(self.region.scale[self.net.hidden :].isfinite().all())

    def impose(self, bounds: Tensor, path: Tensor) -> Tensor:
        """Cut copies (count, 2, N) of its bounds, in place, by the phases in `path` (count, N)."""
        low, high = self.region.bounds[0]
        side = torch.stack([(low < 0).to(torch.int8), -(high > 0).to(torch.int8)])
        return bounds.masked_fill_(path.unsqueeze(1) * side > 0, 0)

    def at_level(self, level: int) -> "Root":
        return replace(self, level=level)

    def copy(self) -> "Root":
        return replace(self, region=self.region._replace(bounds=self.region.bounds.clone()))


class Influence(NamedTuple):
    """How much each input moves some neurons of some domains."""

    domain: Tensor  # (entries,)
    neuron: Tensor  # (entries,)
    slope: Tensor  # (entries, n), absolute


def bound_root(net: Compiled, box: Box, meter: Meter, known: Tensor | None = None) -> Root:
    """Intervals, then CROWN where they leave a neuron non-linear. `known` (2, N) already holds."""
    net, system, n = net.within(box.ball), net.system, net.inputs
    values = torch.zeros(2, n + net.neurons, dtype=torch.float64, device=net.device)
    values[:, :n] = ends = net.tensor(box.ends if n == box.ends.shape[1] else box.ends[:, net.free])
    state = values.new_empty(3, net.neurons)  # lower, upper, scale
    region = Region(ends.unsqueeze(0), state[:2].unsqueeze(0), state[2])
    for layer, kind in enumerate(system.kinds):
        first, last = system.starts[layer : layer + 2]
        state[:, first:last] = net.intervals(layer, values)
        low, high = bounds = state[:2, first:last]
        low.nan_to_num_(-torch.inf, -torch.inf, -torch.inf)
        high.nan_to_num_(torch.inf, torch.inf, torch.inf)
        if last == net.neurons:
            low.fill_(-torch.inf)
            high.fill_(torch.inf)
            break
        if layer in net.floors:
            low.clamp_(min=net.floors[layer])
        if known is not None:
            low.clamp_(min=known[0, first:last])
            high.clamp_(max=known[1, first:last])
        if layer or net.ball:  # over a box, intervals are exact in the first
            tighten_layer(net, region, layer, CROWN, meter)
        if net.log:
            net.log.break_ties(net, region, layer)
        values[:, n + first : n + last] = lines.image(kind, bounds)
    return Root(net, box, region)


def tightening_work(root: Root, schedule: Schedule) -> float:
    """Of `tighten` at the root, past the first layer."""
    net, relaxed = root.net, root.net.relaxed(root.region.bounds)[0].cpu().numpy()
    counts = np.add.reduceat(relaxed, net.system.starts[:-1], dtype=int)
    return float(2 * (2 * schedule.steps + 2) * counts[1:] @ net.work[:-1])


def tighten(
    net: Compiled,
    region: Region,
    schedule: Schedule,
    meter: Meter,
    detail: Detail = Detail.NONE,
    first_layer: int = 0,
) -> list[Influence]:
    """Tighten, in place, every neuron that is still non-linear in its domain."""
    influences = []
    for layer in range(first_layer, len(net.system.kinds) - 1):
        influences += tighten_layer(net, region, layer, schedule, meter, detail)
        if net.log and not schedule.steps:
            net.log.break_ties(net, region, layer)
    return influences


def is_open(kind: int, low: Tensor, high: Tensor) -> Tensor:
    """Where tighter ends would give this kind of neuron tighter lines."""
    if FUNCTIONS[kind].stairs:
        return lines.gap(kind, low, high) > 0
    return (low < 0) & (high > 0) if kind == Kind.RELU else low < high


def tighten_layer(
    net: Compiled,
    region: Region,
    layer: int,
    schedule: Schedule,
    meter: Meter,
    detail: Detail = Detail.NONE,
) -> list[Influence]:
    kind, (first, last) = net.system.kinds[layer], net.system.starts[layer : layer + 2]
    if kind == Kind.LINEAR:
        return []
    low, high = region.bounds[:, :, first:last].unbind(1)
    # Where the ends are only the margin apart, as for two zeros in a pool, no pass can help.
    chosen = is_open(kind, low, high) & (high - low > _ONLY_MARGIN * region.scale[first:last])
    chosen = chosen if net.wanted is None else chosen & net.wanted[first:last]
    twins = (
        net.twins[first:last] - first if kind == Kind.PRODUCT and net.twins is not None else None
    )
    if twins is not None:  # a matrix product repeats each operand many times: bound it once
        chosen = torch.zeros_like(low).index_add_(1, twins, chosen.double()) > 0
    if (
        not schedule.steps
        and hasattr(net.program, "tighten")
        and (not detail or net.inputs <= _FEW_SLOPES)
    ):
        return _tighten_on_device(net, region, layer, chosen, meter, detail)
    wanted = chosen.nonzero()
    if not len(wanted):
        return []
    work = net.work[max(layer - 1, 0)] * (2 * schedule.steps + 2)
    size = _chunk_size(net, work, bool(schedule.steps or detail))
    schedule = schedule._replace(goal=0.0 if kind == Kind.RELU else torch.inf)
    influences = []
    for pairs in wanted.split(size) if len(wanted) > size else (wanted,):
        meter.deadline.check()
        meter.work += 2 * len(pairs) * work + net.costs.call
        domain, neuron = pairs[:, 0], pairs[:, 1] + first
        bound = _both_sides(net, region, Tasks(domain, None, layer, neuron), schedule, detail)
        # Every bound is padded outwards, so ends that cross mean that the domain is empty.
        least, negated = bound.value.view(-1, 2).unbind(1)
        place = domain * (2 * net.neurons) + neuron
        region.bounds.put_(place, region.bounds.take(place).fmax(least))
        place += net.neurons
        region.bounds.put_(place, region.bounds.take(place).fmin(-negated))
        if detail:
            slopes = bound.coefficient.abs_()
            influences.append(Influence(domain, neuron, slopes[0::2] + slopes[1::2]))
    if twins is not None:
        low.copy_(low.fmax(low[:, twins]))
        high.copy_(high.fmin(high[:, twins]))
    return influences


def _tighten_on_device(
    net: Compiled, region: Region, layer: int, chosen: Tensor, meter: Meter, detail: Detail
) -> list[Influence]:
    """The host never learns which neurons are open. It counts a quarter, and lists them all."""
    assert hasattr(net.program, "tighten")
    meter.work += chosen.numel() * net.work[max(layer - 1, 0)] + net.costs.call
    slopes = net.program.tighten(region, layer, chosen, bool(detail))
    if not detail:
        return []
    place, width = torch.arange(chosen.numel(), device=net.device), chosen.shape[1]
    return [Influence(place // width, place % width + net.system.starts[layer], slopes.sum(1))]


def _chunk_size(net: Compiled, work: float, stores_rows: bool) -> int:
    size = net.costs.chunk / work
    if stores_rows or net.costs.state_bytes or net.walks_in_torch:
        entries = WALK_ENTRIES if net.walks_in_torch else _CHUNK_ENTRIES
        if net.backend.is_gpu:  # there a call is dear, so each takes what memory allows
            entries = net.backend.spare_bytes() // (2 * net.costs.state_bytes)
        size = min(size, entries / (net.neurons + net.inputs))
    return max(min(16, net.costs.lanes // 2), int(size))


def _both_sides(
    net: Compiled, region: Region, tasks: Tasks, schedule: Schedule, detail: Detail
) -> Bound:
    """Exact lower bounds on z and -z, interleaved."""
    assert tasks.neuron is not None
    domain, neuron = (
        torch.stack([part, part], 1).view(-1) for part in (tasks.domain, tasks.neuron)
    )
    side = torch.ones_like(domain)
    side[1::2] = -1
    tasks = Tasks(domain, None, tasks.layer, neuron, side)
    if schedule.steps:
        tasks = tasks._replace(duals=default_duals(net, len(domain)))
        net.program.bound(region, tasks, schedule, exact=False)
    bound = net.program.bound(region, tasks, CROWN, exact=True, detail=detail)
    if net.log and tasks.duals is not None:  # only a root is tightened with steps
        upper = (side < 0).long()
        better = (bound.value > side * region.bounds[0, upper, neuron]).nonzero().squeeze(1)
        node = net.log.plant_lemmas(net, (2 * neuron + upper)[better])
        net.log.bounded(net, node, region.bounds, tasks.duals[better], layer=tasks.layer)
    return bound


def default_duals(net: Compiled, count: int) -> Tensor:
    duals = torch.zeros(count, 2, net.neurons, dtype=torch.float32, device=net.device)
    duals[:, 0].fill_(torch.nan)
    return duals
