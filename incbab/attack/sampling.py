"""Running the model itself at many points. A witness that owes all to rounding has no gradient."""

import numpy as np

from incbab.attack.goals import Goals
from incbab.base.clock import Deadline
from incbab.network.runtime import Runtime
from incbab.properties.query import Case, Query
from incbab.properties.region import Region

_BOXES_SAMPLED = 4  # of a problem's, before an `unsat`
_PATIENCE = 40  # runs without a gain, after which a climb starts again elsewhere


def _anywhere(box: Region, random: np.random.Generator) -> np.ndarray:
    """Some coordinates lie on the box's faces, where extremes often do."""
    spread = 1 + 2 * random.random() ** 2
    shares = (0.5 + spread * (random.random(len(box.lower)) - 0.5)).clip(0, 1)
    return np.asarray(box.lower * (1 - shares) + box.upper * shares)


def _run(goals: Goals, cases: list[int], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The point as the model gets it, and its outputs. The cases share a region."""
    point = goals.problem.cases[cases[0]].region.round_into(x, goals.runtime.dtype)
    y = goals.runtime(point).ravel()
    for case in cases:
        if goals.problem.cases[case].holds(point, y):
            goals.offer(case, point)
    return point, y


def sample(goals: Goals, count: int, seed: int) -> None:
    """The first two points are the lowest and the highest corner."""
    random = np.random.default_rng(seed)
    by_region: dict[Region, list[int]] = {}
    for number, case in enumerate(goals.problem.cases):
        by_region.setdefault(case.region, []).append(number)
    regions = list(by_region)
    stride = -(-len(regions) // _BOXES_SAMPLED)
    for region in regions[::stride]:
        for number in range(count):
            if goals.finished:
                return
            x = region.ends[number] if number < 2 else _anywhere(region, random)
            _run(goals, by_region[region], x)


def _excess(case: Case, x: np.ndarray, y: np.ndarray) -> float:
    """Of the row that is furthest above its limit; infinite for NaN."""
    rows = case.rows if case.stated is None else case.stated
    worst = np.max([sum(row.terms(x, y)) - row.limit for row in rows], initial=-np.inf)
    return float(np.nan_to_num(worst, nan=np.inf))


def climb(
    goals: Goals, goal: int, start: np.ndarray, count: int, seed: int, deadline: Deadline
) -> None:
    """Random steps of every length from `start`, and from random points."""
    case = goals.problem.cases[goal]
    random = np.random.default_rng(seed)
    width = case.region.upper - case.region.lower
    best = start
    least = np.inf
    stalled = 0
    for number in range(count):
        if goals.finished:
            return
        deadline.check()
        if stalled > _PATIENCE:
            best = start if random.random() < 0.5 else _anywhere(case.region, random)
            least = np.inf
            stalled = 0
        # From the whole width down to a few of float32's steps.
        step = width * 2.0 ** random.uniform(-22, 0) * random.standard_normal(len(width))
        x = _anywhere(case.region, random) if number % 4 == 3 else best + step * (least < np.inf)
        x, y = _run(goals, [goal], x)
        excess = _excess(case, x, y)
        stalled = 0 if excess < least else stalled + 1
        if excess <= least:
            best = x.astype(float)
            least = excess


def optimiser_caveat(runtime: Runtime, query: Query, witness: np.ndarray | None) -> str:
    """Says so if onnxruntime's default optimiser makes another function of the model here."""
    if not (runtime.may_be_rewritten and query.regions) or query.view:
        return ""
    box = query.regions[0]
    random = np.random.default_rng(0)
    points = [witness] if witness is not None else [*box.ends, _anywhere(box, random)]
    if not (distance := max(map(runtime.departure, points))):
        return ""
    how = f"gives outputs up to {distance:.3g} away" if distance < np.inf else "cannot run it"
    return f"the verdict is about the model's file; with its default optimiser, onnxruntime {how}"
