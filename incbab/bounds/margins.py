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
) -> Bound:
    """Optimise `duals` in place. A positive value is always a float64 proof.

    With `exact`, every value and coefficient is one, as clipping needs.
    """
    everyone = torch.arange(len(duals), device=system.device)
    size = max(
        2 * system.costs.lanes,
        int(2 * system.costs.chunk / (system.work[-1] * (schedule.steps + 1))),
    )
    if system.walks_in_torch and not system.backend.is_gpu:
        size = min(size, max(1, 2 * WALK_ENTRIES // (system.inputs + system.neurons)))
    if len(duals) > size:  # in parts, so as to look at the clock between them
        parts = []
        for start in range(0, len(duals), size):
            meter.deadline.check()
            part = slice(start, start + size)
            box = ranges.box if len(ranges.box) == 1 else ranges.box[part]
            own = Ranges(box, ranges.bounds[part], ranges.scale)
            parts.append(bound_margins(system, own, duals[part], schedule, meter, exact, detail))
        return Bound(*map(torch.cat, zip(*parts, strict=True)))
    tasks = Tasks(everyone, duals)
    # The CPU checks only the claimed domains in float64. A GPU checks all in a last pass, since
    # asking which are claimed makes the host wait. A proof needs that pass too: it is the bound
    # of the multipliers as they are stored.
    last_pass = system.backend.is_gpu or (exact and system.log is not None)
    search_price = system.costs.exact_price if exact and not last_pass else 1
    passes = (2 * schedule.steps + 2) * search_price + (
        system.costs.exact_price if last_pass else 0
    )
    meter.work += (
        max(len(duals), min(24, system.costs.lanes)) * system.work[-1] * passes
        + 2 * system.costs.call
    )
    bound = system.program.bound(ranges, tasks, schedule, exact and not last_pass, detail)
    if last_pass:
        bound = system.program.bound(ranges, tasks, CROWN, True, detail)._replace(point=bound.point)
    elif not exact and len(claimed := (bound.value > 0).nonzero().squeeze(1)):
        tasks = Tasks(claimed, duals.index_select(0, claimed))
        bound.value[claimed] = system.program.bound(ranges, tasks, CROWN, exact=True).value
    bound.value.nan_to_num_(-torch.inf, -torch.inf, -torch.inf)
    return bound


def bound_rows(system: System, ranges: Ranges, meter: Meter) -> tuple[Tensor, Bound]:
    """Each row with a limit on its own, by CROWN: its domain, and its bound less that limit."""
    limits = ranges.bounds[:, 1, system.hidden :]
    if limits.is_cuda and (rows := limits.shape[1]) <= _FEW_ROWS:
        place = torch.arange(limits.numel(), device=system.device)
        domain = place // rows
        row = place % rows
    else:
        domain, row = (limits < torch.inf).nonzero().unbind(1)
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
