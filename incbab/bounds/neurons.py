"""A range for every neuron, found layer by layer.

A ReLU whose z lies on one side of zero is linear. Any other is *open*, and must be replaced by
lines that enclose it over its range [l, u]. The narrower that range, the nearer the lines. So all
bounds on a property rest on ranges, and each layer's ranges rest on those of the layers before it.

There are three ways to find them, each dearer and tighter than the last:

1. Intervals: z = W v + b lies within `W centre + b -+ |W| radius`.
2. CROWN: one backward pass bounds z from below, and another bounds -z.
3. Alpha-CROWN: the same passes, with the lower lines' slopes optimised for each end.

Why it is sound: every end comes from intervals or from an exact pass, and both pay for their
rounding. A new end only ever replaces a looser one, and NaN replaces nothing. So ends that cross
mean that the domain is empty.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.base.stats import Meter
from incbab.bounds.system import System
from incbab.properties.region import Region
from incbab_kernels import (
    ALPHA,
    FUNCTIONS,
    LOWER,
    ROUNDING,
    UPPER,
    Detail,
    Kind,
    Ranges,
    Schedule,
    Tasks,
    lines,
)
from incbab_kernels.balls import Ball

CROWN = Schedule(steps=0)
_ONLY_MARGIN = 4.5 * ROUNDING  # intervals give up a margin twice at each end
_FEW_SLOPES = 16  # inputs, up to which a slope for every neuron fits in what a domain is allowed
_CHUNK_ENTRIES = 1 << 22  # tasks times variables in one call: memory against the number of calls
WALK_ENTRIES = 1 << 18  # the same in plain torch, which holds 112 bytes for each, twice


@dataclass(frozen=True, eq=False)
class Root:
    """A system with ranges that hold throughout a region, whatever the property."""

    system: System
    region: Region  # over all the graph's inputs
    ranges: Ranges  # one domain, over the system's own inputs; no row has a limit
    level: int = 0  # 0: as imported; 1: folded; above: tightened, ever more dearly
    graph: "Root | None" = None  # of a large network's fold: bounds for all that the fold left out
    case_balls: Ball | None = None  # where the region is a hull of several balls: one for each case

    @property
    def open_neurons(self) -> int:
        return int(self.system.relaxed(self.ranges.bounds).sum())

    @cached_property
    def rows_are_finite(self) -> bool:
        """If not, the model may overflow somewhere in the region."""
        return bool(self.ranges.scale[self.system.hidden :].isfinite().all())

    def impose(self, bounds: Tensor, path: Tensor) -> Tensor:
        """Cut copies (count, 2, N) of its bounds, in place, by the phases in `path` (count, N).

        An active ReLU's lower end rises to zero, and an inactive one's upper end falls to it.
        """
        low, high = self.ranges.bounds[0]
        moved_by = torch.stack([(low < 0).to(torch.int8), -(high > 0).to(torch.int8)])  # (2, N)
        return bounds.masked_fill_(path.unsqueeze(1) * moved_by > 0, 0)

    def at_level(self, level: int) -> "Root":
        return replace(self, level=level)

    def copy(self) -> "Root":
        return replace(self, ranges=self.ranges._replace(bounds=self.ranges.bounds.clone()))


class Influence(NamedTuple):
    """How much each input moves some neurons of some domains."""

    domain: Tensor  # (entries,)
    neuron: Tensor  # (entries,)
    slope: Tensor  # (entries, n), absolute


class Ends(NamedTuple):
    """What some passes found: lower bounds on z and on -z, interleaved."""

    tasks: Tasks  # with the multipliers, if any were optimised
    value: Tensor  # (tasks,)
    coefficient: Tensor  # (tasks, n) if that detail was asked for


def bound_root(system: System, region: Region, meter: Meter, known: Tensor | None = None) -> Root:
    """`known` (2, at least the hidden neurons) already holds."""
    box = system.tensor(region.ends[None, :, system.free])
    return Root(system, region, bound_boxes(system, box, system.balls([region.ball]), meter, known))


def bound_boxes(
    system: System, boxes: Tensor, ball: Ball | None, meter: Meter, known: Tensor | None = None
) -> Ranges:
    """Intervals, then CROWN where they leave a neuron open, in each of `boxes` (count, 2, n)."""
    layout = system.layout
    values = torch.nn.functional.pad(boxes, (0, system.neurons))  # the ends of x and of h
    bounds = boxes.new_full((len(boxes), 2, system.neurons), torch.inf)
    bounds[:, LOWER] = -torch.inf
    ranges = Ranges(boxes, bounds, boxes.new_empty(system.neurons), ball)
    for layer, kind in enumerate(layout.kinds):
        own = slice(*layout.starts[layer : layer + 2])
        ends, ranges.scale[own] = _intervals(system, layer, values)
        if own.stop == system.neurons:  # of the rows, only the scale is wanted
            break
        low, high = bounds[:, :, own].unbind(1)
        # An end that overflowed proves nothing.
        low.copy_(ends[:, LOWER].nan_to_num_(-torch.inf, -torch.inf, -torch.inf))
        high.copy_(ends[:, UPPER].nan_to_num_(torch.inf, torch.inf, torch.inf))
        if layer in system.origin.floors:
            low.clamp_(min=system.origin.floors[layer])
        if known is not None:
            low.clamp_(min=known[LOWER, own])
            high.clamp_(max=known[UPPER, own])
        if layer or ball:  # over a box, the first layer's intervals are exact
            tighten_layer(system, ranges, layer, meter)
        image = lines.image(
            kind, bounds[:, :, own].transpose(0, 1).flatten(1)
        )  # (2, count * width)
        values[:, :, system.inputs :][:, :, own] = image.view(2, len(boxes), -1).transpose(0, 1)
    return ranges


def hull_of(ends: Tensor) -> Tensor:
    """(2, width) around ranges (count, 2, width)."""
    return torch.stack([ends[:, LOWER].amin(0), ends[:, UPPER].amax(0)])


def _intervals(system: System, layer: int, values: Tensor) -> tuple[Tensor, Tensor]:
    """A layer's ends (count, 2, width) in each box, and a scale (width,) that serves them all."""
    if len(values) == 1:
        found = system.intervals(layer, values[0])
        return found[None, :2], found[2]
    scale = system.intervals(layer, hull_of(values))[2]
    # One margin for the sums' rounding, and one for the error that the scale states.
    margin = 2 * ROUNDING * scale
    return system.walk.ranges(layer, values) + torch.stack([-margin, margin]), scale


def is_open(kind: int, low: Tensor, high: Tensor) -> Tensor:
    """Where tighter ends would give this kind of neuron tighter lines."""
    if FUNCTIONS[kind].stairs:
        return lines.gap(kind, low, high) > 0
    return (low < 0) & (high > 0) if kind == Kind.RELU else low < high


def _has_lines(system: System, layer: int) -> bool:
    """Whether any line depends on this layer's ranges."""
    return system.layout.kinds[layer] != Kind.LINEAR or layer in system.layout.pairs


def tighten(
    system: System, ranges: Ranges, meter: Meter, detail: Detail = Detail.NONE
) -> list[Influence]:
    """By CROWN, in place: every neuron that is still open in its domain."""
    influences = []
    for layer in range(len(system.layout.kinds) - 1):
        influences += tighten_layer(system, ranges, layer, meter, detail)
    return influences


def tighten_layer(
    system: System, ranges: Ranges, layer: int, meter: Meter, detail: Detail = Detail.NONE
) -> list[Influence]:
    if not _has_lines(system, layer):
        return []
    if hasattr(system.program, "tighten") and (not detail or system.inputs <= _FEW_SLOPES):
        return _tighten_in_one_call(system, ranges, layer, meter, detail)
    influences = []
    for ends in _narrow(system, ranges, layer, CROWN, meter, detail):
        if detail:
            assert ends.tasks.neuron is not None
            slopes = ends.coefficient.abs_()
            both = slopes[0::2] + slopes[1::2]
            influences.append(Influence(ends.tasks.domain[0::2], ends.tasks.neuron[0::2], both))
    return influences


def optimise_ranges(
    system: System, ranges: Ranges, schedule: Schedule, meter: Meter
) -> Iterator[Ends]:
    """By alpha-CROWN, in place, as far as this is run. The first layer has no slope to choose."""
    for layer in range(1, len(system.layout.kinds) - 1):
        if _has_lines(system, layer):
            yield from _narrow(system, ranges, layer, schedule, meter, Detail.NONE)


def tightening_work(root: Root, schedule: Schedule) -> float:
    """Of two passes with this schedule for each open neuron past the first layer."""
    system = root.system
    is_relaxed = system.relaxed(root.ranges.bounds)[0].cpu().numpy()
    counts = np.add.reduceat(is_relaxed, system.layout.starts[:-1], dtype=int)  # (layers,)
    return float(2 * (2 * schedule.steps + 2) * counts[1:] @ system.work[:-1])


def default_duals(system: System, count: int) -> Tensor:
    """(count, 2, N): CROWN's own slopes, which NaN stands for, and no betas."""
    duals = torch.zeros(count, 2, system.neurons, dtype=torch.float32, device=system.device)
    duals[:, ALPHA].fill_(torch.nan)
    return duals


def _twins_in(system: System, layer: int) -> Tensor | None:
    """A matrix product repeats each operand many times. (width,): the first of each one's kind."""
    if system.layout.kinds[layer] != Kind.PRODUCT or system.twins is None:
        return None
    first, last = system.layout.starts[layer : layer + 2]
    return system.twins[first:last] - first


def _worth_a_pass(system: System, ranges: Ranges, layer: int) -> Tensor:
    """(domains, width) bool."""
    if partners := system.partners.get(layer):  # a difference matters while its pair is open
        first = is_open(partners.kind, *ranges.bounds[:, :, partners.first].unbind(1))
        second = is_open(partners.kind, *ranges.bounds[:, :, partners.second].unbind(1))
        is_read = True if system.wanted is None else system.wanted[partners.first]
        return (first | second) & is_read
    own = slice(*system.layout.starts[layer : layer + 2])
    low, high = ranges.bounds[:, :, own].unbind(1)
    chosen = is_open(system.layout.kinds[layer], low, high)
    # Where the ends are only the margin apart, as for two zeros in a pool, no pass can help.
    chosen &= high - low > _ONLY_MARGIN * ranges.scale[own]
    if system.wanted is not None:
        chosen &= system.wanted[own]
    if (twins := _twins_in(system, layer)) is not None:
        chosen = torch.zeros_like(low).index_add_(1, twins, chosen.double()) > 0
    return chosen


def _narrow(
    system: System, ranges: Ranges, layer: int, schedule: Schedule, meter: Meter, detail: Detail
) -> Iterator[Ends]:
    """Bound both ends of a layer's open neurons, a chunk at a time, and keep the tighter ones."""
    first, last = system.layout.starts[layer : layer + 2]
    wanted = _worth_a_pass(system, ranges, layer).nonzero()  # (pairs, 2): a domain and a neuron
    if not len(wanted):
        return
    work = system.work[max(layer - 1, 0)] * (2 * schedule.steps + 2)
    size = _chunk_size(system, work, stores_rows=bool(schedule.steps or detail))
    # An end that passes zero makes a ReLU linear, so further steps would gain nothing.
    schedule = schedule._replace(goal=0.0 if system.layout.kinds[layer] == Kind.RELU else torch.inf)
    for pairs in wanted.split(size) if len(wanted) > size else (wanted,):
        meter.deadline.check()
        meter.work += 2 * len(pairs) * work + system.costs.call
        domain = pairs[:, 0]
        neuron = pairs[:, 1] + first
        ends = _both_sides(system, ranges, Tasks(domain, None, layer, neuron), schedule, detail)
        least, negated_greatest = ends.value.view(-1, 2).unbind(1)
        place = domain * (2 * system.neurons) + neuron  # of the lower end, in the flattened bounds
        ranges.bounds.put_(place, ranges.bounds.take(place).fmax(least))
        place += system.neurons
        ranges.bounds.put_(place, ranges.bounds.take(place).fmin(-negated_greatest))
        yield ends
    if (twins := _twins_in(system, layer)) is not None:
        low, high = ranges.bounds[:, :, first:last].unbind(1)
        low.copy_(low.fmax(low[:, twins]))
        high.copy_(high.fmin(high[:, twins]))


def _both_sides(
    system: System, ranges: Ranges, tasks: Tasks, schedule: Schedule, detail: Detail
) -> Ends:
    assert tasks.neuron is not None
    domain = torch.stack([tasks.domain, tasks.domain], 1).view(-1)
    neuron = torch.stack([tasks.neuron, tasks.neuron], 1).view(-1)
    side = torch.ones_like(domain)
    side[1::2] = -1
    tasks = Tasks(domain, None, tasks.layer, neuron, side)
    if schedule.steps:  # float32 proposes the slopes
        tasks = tasks._replace(duals=default_duals(system, len(domain)))
        system.program.bound(ranges, tasks, schedule, exact=False)
    bound = system.program.bound(ranges, tasks, CROWN, exact=True, detail=detail)
    return Ends(tasks, bound.value, bound.coefficient)


def _tighten_in_one_call(
    system: System, ranges: Ranges, layer: int, meter: Meter, detail: Detail
) -> list[Influence]:
    """For a program that picks the open neurons itself. We count a quarter, and list them all."""
    assert hasattr(system.program, "tighten")
    chosen = _worth_a_pass(system, ranges, layer)
    meter.work += chosen.numel() * system.work[max(layer - 1, 0)] + system.costs.call
    slopes = system.program.tighten(ranges, layer, chosen, bool(detail))
    if not detail:
        return []
    place = torch.arange(chosen.numel(), device=system.device)
    width = chosen.shape[1]
    return [Influence(place // width, place % width + system.layout.starts[layer], slopes.sum(1))]


def _chunk_size(system: System, work: float, stores_rows: bool) -> int:
    """How many neurons one call takes, if each costs `work`."""
    costs = system.costs
    size = costs.chunk / work
    if stores_rows or costs.state_bytes or system.walks_in_torch:
        entries = WALK_ENTRIES if system.walks_in_torch else _CHUNK_ENTRIES
        if system.backend.is_gpu:  # there a call is dear, so each takes what memory allows
            entries = system.backend.spare_bytes() // (2 * costs.state_bytes)
        size = min(size, entries / (system.neurons + system.inputs))
    return max(min(16, costs.lanes // 2), int(size))
