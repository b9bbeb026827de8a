"""Halving the box of a large network with few free inputs.

There a domain's neuron bounds cost far more than all else. So the cases share each half, and a
half whose fold has mostly become stable gets a new one. Halving stops where it stops paying.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from incbab.bounds.large.root import refolded, within, worth_refolding
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import CROWN, Root, tighten, tightening_work
from incbab.conflicts.analyser import ConflictAnalyser
from incbab.planning.moves import RIVAL_INPUTS, Search, inputs_first
from incbab.planning.tightening import Tightening
from incbab.properties.query import Region
from incbab.search import modes
from incbab.search.context import Context
from incbab.search.domains import Domains
from incbab.search.splits import score_inputs
from incbab.search.tree import Tree
from incbab_kernels import Detail

_GAIN = 0.85  # of the gap, at most, must be left in each half; with 16 inputs about half is


class _Part(NamedTuple):
    root: Root
    domains: Domains  # the cases that are open in it, with their bounds
    coefficient: Tensor  # (1, n + N) of the worst one's bound


def suits(context: Context, root: Root) -> bool:
    few = context.problem.free_inputs < RIVAL_INPUTS.stop and context.problem.shares_box
    if root.graph is None or context.options.split == "relu" or not few:
        return False
    return tightening_work(root, CROWN) > root.system.costs.batch  # or a tree's batches do better


def _bounded(context: Context, root: Root, case: Tensor) -> _Part:
    meter = context.meter
    domains = context.whole_cases(root, case)
    meter.stats.domains += domains.size
    bound = bound_margins(root.system, domains.ranges(root), domains.duals, modes.ROOT, meter)
    domains = domains._replace(value=bound.value).where(still_open := ~(bound.value > 0))
    if domains.size:
        slope = bound.coefficient[still_open, : root.system.inputs]
        context.attack.from_minimisers(root.system, domains.case, root.ranges.box, slope, 4)
    return _Part(root, domains, bound.coefficient[bound.value.argmin(keepdim=True)])


def _halves(context: Context, part: _Part) -> list[_Part]:
    meter = context.meter
    root = part.root
    meter.enter("root")
    worst = part.domains.take(part.domains.value.argmin(keepdim=True)).with_boxes(root)
    influences = tighten(root.system, worst.ranges(root), CROWN, meter, Detail.INPUTS)
    axis = root.system.free[int(score_inputs(root, worst, part.coefficient, influences).argmax())]
    halves = []
    for end in (0, 1):
        ends = root.region.ends.copy()
        ends[end, axis] = np.mean(ends[:, axis])
        meter.enter("root")
        halves.append(
            _bounded(
                context, within(root, Region(ends, root.region.ball), meter), part.domains.case
            )
        )
    return halves


def _search(context: Context, part: _Part) -> bool:
    """What is learned in a part holds only there, so it is not kept."""
    root = part.root
    analyser = ConflictAnalyser()
    analyser.begin_query()
    options = replace(context.options, reuse="off")
    boxes = root.system.tensor(root.region.ends[None])
    context = replace(context, options=options, analyser=analyser, boxes=boxes)
    tree = Tree(context, root, context.mode(root, inputs_first(context, root)), part.domains)
    search = Search(context, tree, Tightening(context, None))
    search.run()
    return not search.tree.undecided


def prove_by_halving(context: Context, root: Root, case: Tensor) -> bool | None:
    """Whether all these cases are proved; None if already the first halving does not pay."""
    parts = [whole := _bounded(context, root, case)]
    proved = True
    while parts:
        context.meter.check()
        if not (part := parts.pop()).domains.size:
            continue
        if worth_refolding(part.root) and part is not whole:
            part = _bounded(context, refolded(part.root, context.meter), part.domains.case)
        halves = _halves(context, part) if part.domains.size and suits(context, part.root) else []
        gap = _GAIN * float(part.domains.value.min()) if halves else 0
        if halves and all((half.domains.value > gap).all() for half in halves):
            parts += halves
        elif part is whole:
            return None
        else:
            proved &= _search(context, part)
    return proved
