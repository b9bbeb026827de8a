"""The first bound on each case, before anything is split. Most easy queries end here."""

from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import Root
from incbab.search.context import Context
from incbab.search.domains import Domains
from incbab_kernels import Detail, Schedule

_ATTACK_STEPS = 4


def bound_cases(context: Context, root: Root, cases: Domains, schedule: Schedule) -> Domains:
    """Optimise their duals in place. Attack those that stay open, and give them."""
    system = root.system
    meter = context.meter
    meter.stats.domains += cases.size
    ranges = cases.ranges(root)
    bound = bound_margins(system, ranges, cases.duals, schedule, meter, detail=Detail.INPUTS)
    is_closed = bound.value > 0
    if recorder := context.recorder(root, replayable=False):
        closed = cases.where(is_closed)
        node = recorder.plant(closed.case)
        recorder.note(node, closed.ranges(root), closed.duals)
        recorder.close(node)
    still_open = cases._replace(value=bound.value).where(~is_closed)
    if still_open.size:
        box = still_open.ranges(root).box
        slope = bound.coefficient[~is_closed]
        context.attack.from_minimisers(system, still_open.case, box, slope, _ATTACK_STEPS)
    return still_open
