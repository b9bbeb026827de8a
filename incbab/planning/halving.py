"""Halving the box of a large network with few free inputs, and solving each half by itself.

There a domain's neuron bounds cost far more than all else. So the cases share each half, and a
half whose fold has mostly become stable gets a new one. Halving stops where it stops paying.
"""

from dataclasses import replace

from torch import Tensor

from incbab.base.parts import Part
from incbab.bounds.large.root import refolded, within, worth_refolding
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import CROWN, Root, tighten, tightening_work
from incbab.conflicts.analyser import ConflictAnalyser
from incbab.lemmas.lemma import Hints
from incbab.planning.moves import Search, inputs_first
from incbab.planning.opening import bound_cases
from incbab.planning.tightening import Tightening
from incbab.properties.problem import HALVABLE_INPUTS
from incbab.search import modes
from incbab.search.context import Context
from incbab.search.domains import Domains
from incbab.search.splits import score_inputs
from incbab.search.tree import Tree
from incbab_kernels import Detail

_GAIN = 0.85  # of the gap, at most, must be left in each half; with 16 inputs about half is


def suits(context: Context, root: Root) -> bool:
    """Not for an objective, whose proved bound needs all open domains in one frontier."""
    problem = context.problem
    options = context.options
    if root.graph is None or options.split == "relu" or not options.allows(Part.HALVING):
        return False
    if problem.free_inputs > HALVABLE_INPUTS or not problem.shares_box or context.goals.objective:
        return False
    return tightening_work(root, CROWN) > root.system.costs.batch  # or a tree's batches do better


def prove_by_halving(context: Context, root: Root, case: Tensor) -> bool | None:
    """Whether all these cases are proved; None if already the first halving does not pay."""
    cases = _open_in(context, root, case)
    if not cases.size:
        return True
    halves = _paying_halves(context, root, cases)
    return _solve_each(context, halves) if halves else None


def _open_in(context: Context, root: Root, case: Tensor) -> Domains:
    return bound_cases(context, root, context.whole_cases(root, case), modes.ROOT)


def _solve_each(context: Context, halves: list[tuple[Root, Domains]]) -> bool:
    """An undecided half does not end this, since the other may still hold a witness."""
    proved = True
    while halves:
        proved &= _solve(context, *halves.pop())
    return proved


def _solve(context: Context, root: Root, cases: Domains) -> bool:
    if context.goals.finished:
        return False
    context.meter.check()
    if cases.size and worth_refolding(root):
        root = refolded(root, context.meter)
        cases = _open_in(context, root, cases.case)
    if not cases.size:
        return True
    if suits(context, root) and (halves := _paying_halves(context, root, cases)):
        return _solve_each(context, halves)
    return _search(context, root, cases)


def _paying_halves(context: Context, root: Root, cases: Domains) -> list[tuple[Root, Domains]]:
    """Each half with the cases that are open in it; none if their bounds gain too little."""
    meter = context.meter
    meter.count(Part.HALVING)
    axis = _most_to_blame(context, root, cases)
    halves = []
    for upper in (True, False):
        meter.enter("root")
        half = within(root, root.region.half(axis, upper), meter)
        halves.append((half, _open_in(context, half, cases.case)))
    gap = _GAIN * float(cases.value.min())
    pays = all((still_open.value > gap).all() for _, still_open in halves)
    return halves if pays else []


def _most_to_blame(context: Context, root: Root, cases: Domains) -> int:
    """The input whose width costs the worst case's bound the most."""
    meter = context.meter
    meter.enter("root")
    worst = cases.take(cases.value.argmin(keepdim=True)).with_boxes(root)
    bound = bound_margins(root.system, worst.ranges(root), worst.duals, CROWN, meter)
    influences = tighten(root.system, worst.ranges(root), meter, Detail.INPUTS)
    score = score_inputs(root, worst, bound.coefficient, influences)
    return int(root.system.free[int(score.argmax())])


def _search(context: Context, root: Root, cases: Domains) -> bool:
    """What is learned in a half holds only there, so it is not kept."""
    analyser = ConflictAnalyser()
    analyser.begin_query()
    options = replace(context.options, reuse="off")
    boxes = root.system.tensor(root.region.ends[None])
    context = replace(context, options=options, analyser=analyser, boxes=boxes)
    tree = Tree(context, root, context.mode(root, inputs_first(context, root)), cases)
    search = Search(context, tree, Tightening(context, Hints(), lambda _: None))
    search.run()
    return search.tree.finished and not search.tree.undecided
