"""Bounds on the neurons themselves: by intervals, CROWN and alpha-CROWN, layer by layer."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.base.stats import Meter
from incbab.bounds.system import System
from incbab.properties.query import Region
from incbab_kernels import FUNCTIONS, ROUNDING, Bound, Detail, Kind, Ranges, Schedule, Tasks, lines

CROWN = Schedule(steps=0)
_ONLY_MARGIN = 4.5 * ROUNDING  # intervals give up a margin twice at each end
_FEW_SLOPES = 16  # inputs, up to which a slope for every neuron fits in what a domain is allowed
_CHUNK_ENTRIES = 1 << 22  # tasks times variables in one call: memory against the number of calls
WALK_ENTRIES = 1 << 18  # the same in plain torch, which holds 112 bytes for each, twice


@dataclass(frozen=True, eq=False)
class Root:
    """A compiled system with bounds that hold throughout a box, whatever the property."""

    system: System
    region: Region  # over all the graph's inputs
    ranges: Ranges  # one domain, over the system's own inputs; no row has a limit
    level: int = 0  # 0: as imported; 1: folded; above: tightened, ever more dearly
    graph: "Root | None" = None  # of a large network's fold: bounds for all that the fold left out

    @property
    def open_neurons(self) -> int:
        return int(self.system.relaxed(self.ranges.bounds).sum())

    @cached_property
    def rows_are_finite(self) -> bool:
        """If not, the model may overflow somewhere in the box."""
        return bool(self.ranges.scale[self.system.hidden :].isfinite().all())

    def impose(self, bounds: Tensor, path: Tensor) -> Tensor:
        """Cut copies (count, 2, N) of its bounds, in place, by the phases in `path` (count, N)."""
        low, high = self.ranges.bounds[0]
        side = torch.stack([(low < 0).to(torch.int8), -(high > 0).to(torch.int8)])
        return bounds.masked_fill_(path.unsqueeze(1) * side > 0, 0)

    def at_level(self, level: int) -> "Root":
        return replace(self, level=level)

    def copy(self) -> "Root":
        return replace(self, ranges=self.ranges._replace(bounds=self.ranges.bounds.clone()))


class Influence(NamedTuple):
    """How much each input moves some neurons of some domains."""

    domain: Tensor  # (entries,)
    neuron: Tensor  # (entries,)
    slope: Tensor  # (entries, n), absolute


def bound_root(system: System, box: Region, meter: Meter, known: Tensor | None = None) -> Root:
    """Intervals, then CROWN where they leave a neuron non-linear. `known` (2, N) already holds."""
    system, layout, n = system.within(box.ball), system.layout, system.inputs
    values = torch.zeros(2, n + system.neurons, dtype=torch.float64, device=system.device)
    values[:, :n] = ends = system.tensor(
        box.ends if n == box.ends.shape[1] else box.ends[:, system.free]
    )
    state = values.new_empty(3, system.neurons)  # lower, upper, scale
    ranges = Ranges(ends.unsqueeze(0), state[:2].unsqueeze(0), state[2])
    for layer, kind in enumerate(layout.kinds):
        first, last = layout.starts[layer : layer + 2]
        state[:, first:last] = system.intervals(layer, values)
        low, high = bounds = state[:2, first:last]
        low.nan_to_num_(-torch.inf, -torch.inf, -torch.inf)
        high.nan_to_num_(torch.inf, torch.inf, torch.inf)
        if last == system.neurons:
            low.fill_(-torch.inf)
            high.fill_(torch.inf)
            break
        if layer in system.floors:
            low.clamp_(min=system.floors[layer])
        if known is not None:
            low.clamp_(min=known[0, first:last])
            high.clamp_(max=known[1, first:last])
        if layer or system.ball:  # over a box, intervals are exact in the first
            tighten_layer(system, ranges, layer, CROWN, meter)
        if system.log:
            system.log.break_ties(system, ranges, layer)
        values[:, n + first : n + last] = lines.image(kind, bounds)
    return Root(system, box, ranges)


def tightening_work(root: Root, schedule: Schedule) -> float:
    """Of `tighten` at the root, past the first layer."""
    system = root.system
    relaxed = root.system.relaxed(root.ranges.bounds)[0].cpu().numpy()
    counts = np.add.reduceat(relaxed, system.layout.starts[:-1], dtype=int)
    return float(2 * (2 * schedule.steps + 2) * counts[1:] @ system.work[:-1])


def tighten(
    system: System,
    ranges: Ranges,
    schedule: Schedule,
    meter: Meter,
    detail: Detail = Detail.NONE,
    first_layer: int = 0,
) -> list[Influence]:
    """Tighten, in place, every neuron that is still non-linear in its domain."""
    influences = []
    for layer in range(first_layer, len(system.layout.kinds) - 1):
        influences += tighten_layer(system, ranges, layer, schedule, meter, detail)
        if system.log and not schedule.steps:
            system.log.break_ties(system, ranges, layer)
    return influences


def is_open(kind: int, low: Tensor, high: Tensor) -> Tensor:
    """Where tighter ends would give this kind of neuron tighter lines."""
    if FUNCTIONS[kind].stairs:
        return lines.gap(kind, low, high) > 0
    return (low < 0) & (high > 0) if kind == Kind.RELU else low < high


def tighten_layer(
    system: System,
    ranges: Ranges,
    layer: int,
    schedule: Schedule,
    meter: Meter,
    detail: Detail = Detail.NONE,
) -> list[Influence]:
    kind = system.layout.kinds[layer]
    (first, last) = system.layout.starts[layer : layer + 2]
    if kind == Kind.LINEAR:
        return []
    low, high = ranges.bounds[:, :, first:last].unbind(1)
    # Where the ends are only the margin apart, as for two zeros in a pool, no pass can help.
    chosen = is_open(kind, low, high) & (high - low > _ONLY_MARGIN * ranges.scale[first:last])
    chosen = chosen if system.wanted is None else chosen & system.wanted[first:last]
    twins = (
        system.twins[first:last] - first
        if kind == Kind.PRODUCT and system.twins is not None
        else None
    )
    if twins is not None:  # a matrix product repeats each operand many times: bound it once
        chosen = torch.zeros_like(low).index_add_(1, twins, chosen.double()) > 0
    if (
        not schedule.steps
        and hasattr(system.program, "tighten")
        and (not detail or system.inputs <= _FEW_SLOPES)
    ):
        return _tighten_on_device(system, ranges, layer, chosen, meter, detail)
    wanted = chosen.nonzero()
    if not len(wanted):
        return []
    work = system.work[max(layer - 1, 0)] * (2 * schedule.steps + 2)
    size = _chunk_size(system, work, bool(schedule.steps or detail))
    schedule = schedule._replace(goal=0.0 if kind == Kind.RELU else torch.inf)
    influences = []
    for pairs in wanted.split(size) if len(wanted) > size else (wanted,):
        meter.deadline.check()
        meter.work += 2 * len(pairs) * work + system.costs.call
        domain = pairs[:, 0]
        neuron = pairs[:, 1] + first
        bound = _both_sides(system, ranges, Tasks(domain, None, layer, neuron), schedule, detail)
        # Every bound is padded outwards, so ends that cross mean that the domain is empty.
        least, negated = bound.value.view(-1, 2).unbind(1)
        place = domain * (2 * system.neurons) + neuron
        ranges.bounds.put_(place, ranges.bounds.take(place).fmax(least))
        place += system.neurons
        ranges.bounds.put_(place, ranges.bounds.take(place).fmin(-negated))
        if detail:
            slopes = bound.coefficient.abs_()
            influences.append(Influence(domain, neuron, slopes[0::2] + slopes[1::2]))
    if twins is not None:
        low.copy_(low.fmax(low[:, twins]))
        high.copy_(high.fmin(high[:, twins]))
    return influences


def _tighten_on_device(
    system: System, ranges: Ranges, layer: int, chosen: Tensor, meter: Meter, detail: Detail
) -> list[Influence]:
    """The host never learns which neurons are open. It counts a quarter, and lists them all."""
    assert hasattr(system.program, "tighten")
    meter.work += chosen.numel() * system.work[max(layer - 1, 0)] + system.costs.call
    slopes = system.program.tighten(ranges, layer, chosen, bool(detail))
    if not detail:
        return []
    place = torch.arange(chosen.numel(), device=system.device)
    width = chosen.shape[1]
    return [Influence(place // width, place % width + system.layout.starts[layer], slopes.sum(1))]


def _chunk_size(system: System, work: float, stores_rows: bool) -> int:
    size = system.costs.chunk / work
    if stores_rows or system.costs.state_bytes or system.walks_in_torch:
        entries = WALK_ENTRIES if system.walks_in_torch else _CHUNK_ENTRIES
        if system.backend.is_gpu:  # there a call is dear, so each takes what memory allows
            entries = system.backend.spare_bytes() // (2 * system.costs.state_bytes)
        size = min(size, entries / (system.neurons + system.inputs))
    return max(min(16, system.costs.lanes // 2), int(size))


def _both_sides(
    system: System, ranges: Ranges, tasks: Tasks, schedule: Schedule, detail: Detail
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
        tasks = tasks._replace(duals=default_duals(system, len(domain)))
        system.program.bound(ranges, tasks, schedule, exact=False)
    bound = system.program.bound(ranges, tasks, CROWN, exact=True, detail=detail)
    if system.log and tasks.duals is not None:  # only a root is tightened with steps
        upper = (side < 0).long()
        better = (bound.value > side * ranges.bounds[0, upper, neuron]).nonzero().squeeze(1)
        node = system.log.plant_lemmas(system, (2 * neuron + upper)[better])
        system.log.bounded(system, node, ranges.bounds, tasks.duals[better], layer=tasks.layer)
    return bound


def default_duals(system: System, count: int) -> Tensor:
    duals = torch.zeros(count, 2, system.neurons, dtype=torch.float32, device=system.device)
    duals[:, 0].fill_(torch.nan)
    return duals
