"""Bounds on a property's margin: what closes a domain."""

import torch
from torch import Tensor

from incbab.base.stats import Meter
from incbab.bounds.neurons import CROWN, WALK_ENTRIES
from incbab.bounds.system import System
from incbab_kernels import Bound, Detail, Ranges, Schedule, Tasks

_FEW_ROWS = 16  # a GPU bounds as many, unused ones included, sooner than it reports which are used


def bound_margins(
    system: System,
    ranges: Ranges,
    duals: Tensor,
    schedule: Schedule,
    meter: Meter,
    exact: bool = False,
    detail: Detail = Detail.ALL,
    as_stored: bool = False,
) -> Bound:
    """Optimise `duals` (domains, 2, N) in place. A positive value is always a float64 proof.

    With `exact`, every value and coefficient is one, as clipping needs. With `as_stored` too, they
    are those of the duals as rounded to float32, which is what a checker will find.
    """
    size = _domains_at_once(system, schedule)
    if len(duals) <= size:
        return _bound_at_once(system, ranges, duals, schedule, meter, exact, detail, as_stored)
    parts = []
    for start in range(0, len(duals), size):  # so as to look at the clock between them
        meter.deadline.check()
        part = slice(start, start + size)
        own = _part_of(ranges, part)
        parts.append(
            _bound_at_once(system, own, duals[part], schedule, meter, exact, detail, as_stored)
        )
    return Bound(*map(torch.cat, zip(*parts, strict=True)))


def _domains_at_once(system: System, schedule: Schedule) -> int:
    affordable = int(2 * system.costs.chunk / (system.work[-1] * (schedule.steps + 1)))
    size = max(2 * system.costs.lanes, affordable)
    if system.walks_in_torch and not system.backend.is_gpu:
        return min(size, max(1, 2 * WALK_ENTRIES // (system.inputs + system.neurons)))
    return size


def _part_of(ranges: Ranges, part: slice) -> Ranges:
    box = ranges.box if len(ranges.box) == 1 else ranges.box[part]
    ball = ranges.ball
    if ball and len(ball.radius) > 1:
        ball = ball._replace(centre=ball.centre[part], radius=ball.radius[part])
    return Ranges(box, ranges.bounds[part], ranges.scale, ball)


def _bound_at_once(
    system: System,
    ranges: Ranges,
    duals: Tensor,
    schedule: Schedule,
    meter: Meter,
    exact: bool,
    detail: Detail,
    as_stored: bool,
) -> Bound:
    tasks = Tasks(torch.arange(len(duals), device=system.device), duals)
    costs = system.costs
    # The CPU checks only the claimed domains in float64. A GPU checks all in a last pass, since
    # asking which are claimed makes the host wait.
    last_pass = system.backend.is_gpu or (exact and as_stored)
    searches_exactly = exact and not last_pass
    search_price = costs.exact_price if searches_exactly else 1
    passes = (2 * schedule.steps + 2) * search_price + (costs.exact_price if last_pass else 0)
    meter.work += max(len(duals), min(24, costs.lanes)) * system.work[-1] * passes + 2 * costs.call
    bound = system.program.bound(ranges, tasks, schedule, searches_exactly, detail)
    if last_pass:
        checked = system.program.bound(ranges, tasks, CROWN, True, detail)
        bound = checked._replace(point=bound.point)
    elif not exact and len(claimed := (bound.value > 0).nonzero().squeeze(1)):
        tasks = Tasks(claimed, duals.index_select(0, claimed))
        bound.value[claimed] = system.program.bound(ranges, tasks, CROWN, exact=True).value
    bound.value.nan_to_num_(-torch.inf, -torch.inf, -torch.inf)
    return bound


def rows_to_bound(system: System, ranges: Ranges) -> tuple[Tensor, Tensor]:
    """The domain and the row of each of `bound_rows`'s results."""
    limits = ranges.bounds[:, 1, system.hidden :]
    if limits.is_cuda and (rows := limits.shape[1]) <= _FEW_ROWS:
        place = torch.arange(limits.numel(), device=system.device)
        return place // rows, place % rows
    domain, row = (limits < torch.inf).nonzero().unbind(1)
    return domain, row


def bound_rows(system: System, ranges: Ranges, meter: Meter) -> tuple[Tensor, Bound]:
    """Each row with a limit on its own, by CROWN: its domain, and its bound less that limit."""
    limits = ranges.bounds[:, 1, system.hidden :]
    domain, row = rows_to_bound(system, ranges)
    meter.work += len(domain) * system.work[-1] * 2 + system.costs.call
    tasks = Tasks(domain, None, -1, row + system.hidden, torch.ones_like(row))
    bound = system.program.bound(ranges, tasks, CROWN, exact=True, detail=Detail.INPUTS)
    bound.value.sub_(limits[domain, row]).nan_to_num_(-torch.inf, -torch.inf, -torch.inf)
    return domain, bound


def clipped(box: Tensor, value: Tensor, slope: Tensor) -> Tensor:
    """Shrink boxes (domains, 2, n) to where a linear lower bound is not positive.

    `value` (domains,) is its minimum over the box and `slope` (domains, n) its coefficients.
    Moving input i from its best end raises the bound by |slope_i| a unit, so it may move only
    by -value / |slope_i|.
    """
    low, high = box.unbind(1)
    reach = (-value.clamp(max=0).unsqueeze(1) / slope.abs()).nan_to_num_(torch.inf, torch.inf)
    reach = reach * (1 + 1e-12) + 1e-15 * (low.abs() + high.abs())  # outwards, past the rounding
    lower = torch.where(slope < 0, low.maximum(high - reach), low)
    return torch.stack([lower, torch.where(slope > 0, high.minimum(low + reach), high)], 1)
