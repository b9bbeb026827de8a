"""Certified bounds on the L-infinity distance from an input to the nearest changed prediction."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from incbab.errors import InputError
from incbab.session import Result, Session
from incbab.spec.build import Robustness, robustness
from incbab.stats import Stats
from incbab.workflows.task import Task, classified, require_positive

SCHEDULES = ("descent", "bisect")
_FIRST_TOP = 0.5
_LAST_TOP = 2.0**20  # without a range to clip to, the search for any counterexample ends here
_QUERY_SHARE = 0.1  # of the time limit for one query of `bisect`, as in the paper
_FIRST_REACH = 4  # in precisions: how far below a search's witness the attack looks
_PROOF_SHARE = 0.95  # of the time left, for `descent`'s proof; the rest finds some lower bound


@dataclass(frozen=True, eq=False)
class Radius:
    lower: float  # proved: the prediction holds within this distance
    upper: float  # the witness's distance; infinite if there is none
    witness: np.ndarray | None
    label: int
    complete: bool  # upper - lower <= precision
    stats: Stats
    seconds: float


class _Interval:
    """The bounds so far. Only a proof raises `lower`, and only a witness lowers `upper`."""

    def __init__(
        self,
        session: Session,
        x: ArrayLike,
        precision: float,
        clip: tuple[float, float] | None,
        task: Task,
    ) -> None:
        self.session, self.precision, self.clip, self.task = session, precision, clip, task
        self.x, self.label = classified(session, x)
        self.lower, self.upper = 0.0, math.inf
        self.witness: np.ndarray | None = None

    @property
    def complete(self) -> bool:
        return self.upper - self.lower <= self.precision

    @property
    def open(self) -> bool:
        return not self.complete and self.task.remaining > 0

    @property
    def target(self) -> float:
        """The least radius whose proof would complete the interval."""
        target = self.upper - self.precision
        while self.upper - target > self.precision:  # rounding
            target = math.nextafter(target, math.inf)
        return target

    def _query(self, epsilon: float) -> Robustness:
        return robustness(self.x, self.label, epsilon, self.clip)

    def ask(self, epsilon: float, seconds: float, domains: int | None = None) -> str:
        timeout = min(seconds, self.task.remaining)
        result = self.session.verify(self._query(epsilon), timeout=timeout, domains=domains)
        if result.verdict == "unsat":
            self.lower = max(self.lower, epsilon)
        return self._note(result)

    def attack(self, epsilon: float, effort: int) -> bool:
        query, timeout = self._query(epsilon), self.task.remaining
        result = self.session.falsify(query, start=self.witness, effort=effort, timeout=timeout)
        return self._note(result) == "sat"

    def _note(self, result: Result) -> str:
        self.task.count(result)
        if result.witness is None:
            return result.verdict
        distance = float(np.abs(result.witness.ravel() - self.x).max())
        if distance < self.upper:
            self.upper, self.witness = distance, result.witness
            # A float32 witness may lie within a radius that holds over the reals.
            self.lower = min(self.lower, self.upper)
            if self.open and not (result.stats.domains or result.stats.seconds["attack"]):
                # The witness came from the cache, so a proof below it may be there too.
                self.ask(self.target, math.inf, domains=0)
        return result.verdict


def _find_top(interval: _Interval, seconds: float) -> None:
    """The paper assumes a counterexample at the top of the interval; make sure of one."""
    x, clip, epsilon = interval.x, interval.clip, _FIRST_TOP
    whole = _LAST_TOP if clip is None else max(x.max() - clip[0], clip[1] - x.min())
    output = interval.session.predict(x)
    if np.count_nonzero(output == output.max()) > 1:
        interval.ask(0.0, seconds)
    while interval.witness is None and interval.task.remaining:
        interval.ask(epsilon, seconds)
        if epsilon >= whole:
            return
        epsilon *= 2


def _bisect(interval: _Interval, seconds: float) -> None:
    """The paper's algorithm: after a timeout, probe ever nearer to each end in turn."""
    ratio, downwards = 0.5, True
    while interval.open and ratio > 2.0**-20:
        before, step = (interval.lower, interval.upper), ratio * (interval.upper - interval.lower)
        interval.ask(interval.upper - step if downwards else interval.lower + step, seconds)
        if (interval.lower, interval.upper) != before:
            ratio, downwards = 0.5, True
        else:
            ratio, downwards = ratio / 2 if downwards else ratio, not downwards


def _push_down(interval: _Interval, floor: float, effort: int) -> None:
    """Bisect by attack alone. A tighter upper bound makes the proof below it cheaper."""
    while interval.open and interval.upper - floor > interval.precision / 16:
        middle, before = (floor + interval.upper) / 2, interval.upper
        near = before - floor < 4 * interval.precision
        if (
            not interval.attack(middle, 0 if near and effort == 1 else effort)
            or interval.upper >= before
        ):
            floor = middle


def _descend(interval: _Interval) -> None:
    _push_down(interval, interval.lower, 1)
    reach = _FIRST_REACH * interval.precision
    while interval.open:
        before = interval.upper
        verdict = interval.ask(interval.target, _PROOF_SHARE * interval.task.remaining)
        if verdict != "sat" or interval.upper >= before:
            break
        floor = max(interval.lower, interval.upper - reach)
        _push_down(interval, floor, 1)
        # Having come down to the floor, the attack may have a long way still to go.
        arrived = interval.upper - floor < interval.precision
        reach = 4 * reach if arrived else _FIRST_REACH * interval.precision
    _bisect(interval, interval.task.remaining / 4)


def radius(
    session: Session,
    x: ArrayLike,
    *,
    precision: float = 0.001,
    schedule: str = "descent",
    clip: tuple[float, float] | None = None,
    timeout: float | None = None,
) -> Radius:
    """Bound the robustness radius at `x` to within `precision`, or as far as `timeout` allows."""
    require_positive(precision=precision)
    if schedule not in SCHEDULES:
        raise InputError(f"the schedule must be one of {', '.join(SCHEDULES)}, not {schedule!r}")
    task = Task(timeout)
    interval, seconds = _Interval(session, x, precision, clip, task), _QUERY_SHARE * task.remaining
    _find_top(interval, seconds)
    if interval.witness is not None and schedule == "bisect":
        _bisect(interval, seconds)
    elif interval.witness is not None:
        _descend(interval)
    bounds = (interval.lower, interval.upper, interval.witness, interval.label)
    return Radius(*bounds, interval.complete, task.stats, task.seconds)
