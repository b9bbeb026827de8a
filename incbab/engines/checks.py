"""Holding a graph and a search's findings against the model itself."""

from collections.abc import Sequence

import numpy as np

from incbab.attack.goals import Goals
from incbab.attack.sampling import climb, sample
from incbab.base.parts import Part
from incbab.base.stats import Meter
from incbab.engines.workspace import Workspace
from incbab.network.graph import Graph
from incbab.network.load import Network
from incbab.properties.problem import Problem
from incbab.properties.query import Case
from incbab.search.context import Context

UNFAITHFUL = "the imported network differs from the model on these inputs, so nothing is proved"
_MAY_WRAP = "an integer in the model may pass the ends of its type on these inputs"
_TOO_WIDE = "some neuron's bounds come near the end of float64's range; try a smaller region"
# Runs of the model: before any `unsat`; and where rounding is in the way, at random and climbing.
_SAMPLES = 4
_SAMPLES_IN_DOUBT = 64
_CLIMB = 2000
_SMALL_RUN = 1e6  # multiply-adds, which take about as long as the call to onnxruntime around them


def without_ties(graph: Graph, cases: Sequence[Case]) -> list[Case]:
    """Bounds give up a margin, so they never refute `relu(x) < 0`. The outputs' ranges do."""
    if graph.partial:
        return list(cases)
    strict = {row for case in cases for row in case.rows if row.strict}
    impossible = {row for row in strict if row.fails_throughout(graph.output_range)}
    return [case for case in cases if not impossible or impossible.isdisjoint(case.rows)]


def undefined_in(graph: Graph, problem: Problem) -> str:
    """Samples show most ranges that leave a function's domain; the rest get NaN for a bound."""
    if not graph.partial:
        return ""
    random = np.random.default_rng(0)
    for low, high in problem.boxes:
        shares = random.uniform(-1, 2, (16, len(low))).clip(0, 1)
        if node := graph.undefined_among(low * (1 - shares) + high * shares):
            return node.doubt
    return ""


def why_unproved(graph: Graph, met_rounding: bool) -> str:
    """What else can keep a search from closing. Room for rounding is the caller's to explain."""
    if graph.partial:
        return "; ".join(dict.fromkeys(node.doubt for node in graph.partial[:3]))
    if met_rounding and not graph.rounds_to:
        return _MAY_WRAP if graph.overflow else _TOO_WIDE
    return ""


def replay_stored(space: Workspace, network: Network, goals: Goals, meter: Meter) -> None:
    """Offer the witnesses that the cache on disk has in this region."""
    for x in space.store.stored_witnesses(network, goals.problem, meter.deadline):
        y = network.runtime(x).ravel()
        for number, case in enumerate(goals.problem.cases):
            if case.holds(x, y) and case.region.holds_rounded(x) and goals.offer(number, x):
                meter.stats.inherited += 1
                meter.stats.cached += 1
                meter.count(Part.WITNESSES)
                meter.witness_was_stored = True
                return


def _runs(graph: Graph, wanted: int) -> int:
    """Of the model, in place of so many runs of a small one."""
    return max(2, int(wanted / max(1, graph.work / _SMALL_RUN)))


def sample_before_unsat(graph: Graph, goals: Goals, seed: int) -> None:
    sample(goals, _runs(graph, _SAMPLES), seed)


def sample_near_rounding(graph: Graph, context: Context) -> None:
    """A witness that owes all to rounding has no gradient, so the model itself gets a try."""
    context.meter.enter("attack")
    seed = context.options.seed
    miss = context.attack.nearest
    case = int(miss.case) if miss else 0
    start = miss.point(context.problem) if miss else context.problem.cases[0].region.ends.mean(0)
    sample(context.goals, _runs(graph, _SAMPLES_IN_DOUBT), seed)
    climb(context.goals, case, start, _runs(graph, _CLIMB), seed, context.meter.deadline)
