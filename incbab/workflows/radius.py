"""Certified bounds on the distance from an input to the nearest changed prediction."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from incbab.base.clock import Deadline
from incbab.base.errors import InputError
from incbab.base.files import PathLike
from incbab.base.stats import Stats
from incbab.inputs.reader import Clip, Source, number
from incbab.inputs.reading import Reading
from incbab.properties.neighbourhood import Norm, Units
from incbab.properties.robustness import Robustness
from incbab.session import Result, Session
from incbab.workflows.evidence import evidence, search_time
from incbab.workflows.prediction import Prediction, for_each_input
from incbab.workflows.task import Task, require_positive

SCHEDULES = ("descent", "bisect")
_FIRST_TOP = 0.5  # the paper's: half the range of a pixel
_LAST_TOP = 2.0**20  # without a range to clip to, the search for any counterexample ends here
_QUERY_SHARE = 0.1  # of the time limit for one query of `bisect`, as in the paper
_FIRST_DOMAINS = 64  # for the first proof: if that needs more, a smaller radius is tried
_FIRST_REACH = 4  # in precisions: how far below a search's witness the attack looks
_FIRST_TURN = 0.04  # of the time limit, for each of `descent`'s first turns at the two ends
_CLIMB_SHARE = 0.6  # of a turn at the upper end, for the turn at the lower end that follows it
# If the lower end is still this share of itself away after so many turns, the top is out of reach.
_FAR = 0.05
_TURNS = 2
_CREEP_SHARE = 0.6  # of the time that is left, for each proof from then on


@dataclass(frozen=True, eq=False)
class Radius:
    lower: float  # proved: the prediction holds within this distance
    upper: float  # the witness's distance; infinite if there is none
    witness: np.ndarray | None
    label: int
    complete: bool  # upper - lower <= precision
    stats: Stats
    seconds: float
    proof: Path | None = None  # if one was wanted and written,
    property: Path | None = None  # and the VNN-LIB file that it proves
    reason: str = ""  # why there is none
    read: Reading | None = None  # how the input was read


class _Interval:
    """The bounds so far. Only a proof raises `lower`, and only a witness lowers `upper`."""

    def __init__(self, prediction: Prediction, precision: float, task: Task) -> None:
        self.prediction = prediction
        self.precision = precision
        self.task = task
        self.session = prediction.session
        self.lower = 0.0
        self.upper = math.inf
        self.witness: np.ndarray | None = None
        self.widest = min(prediction.around.widest, _LAST_TOP)
        self.quickest = 0.0  # seconds that a query needs at least: twice the first proof's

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

    def query(self, epsilon: float) -> Robustness:
        return self.prediction.can_change_in(self.prediction.around.covering(epsilon))

    def ask(self, epsilon: float, seconds: float, domains: int | None = None) -> str:
        timeout = min(seconds, self.task.remaining)
        result = self.session.verify(self.query(epsilon), timeout=timeout, domains=domains)
        if result.verdict == "unsat":
            self.lower = max(self.lower, epsilon)
            self.quickest = self.quickest or 2 * result.seconds
        return self._note(result)

    def attack(self, epsilon: float, seconds: float, effort: int) -> bool:
        query = self.query(epsilon)
        timeout = min(seconds, self.task.remaining)
        result = self.session.falsify(query, start=self.witness, effort=effort, timeout=timeout)
        return self._note(result) == "sat"

    def _note(self, result: Result) -> str:
        self.task.count(result)
        if result.witness is None:
            return result.verdict
        witness = result.witness
        around = self.prediction.around
        if around.norm < math.inf:  # an attack in a ball ends on its surface, however deep it got
            witness = self.prediction.pulled_back(witness, self.precision / 8)
        distance = around.distance(witness)
        if distance < self.upper:
            self.upper = distance
            self.witness = witness
            # A float32 witness may lie within a radius that holds over the reals.
            self.lower = min(self.lower, math.nextafter(self.upper, 0))
            if self.open and result.from_cache:  # then a proof below it may be there too
                self.ask(self.target, math.inf, domains=0)
        return result.verdict


def _climb(interval: _Interval, turn: Deadline, most: float = math.inf) -> None:
    """Prove ever larger radii, up to `most`. Each is cheaper than all that follow it."""
    ceiling = interval.upper
    while interval.open and turn.remaining and interval.lower < min(most, interval.widest):
        if ceiling - interval.lower < interval.precision / (2 if interval.lower else 64):
            return
        epsilon = min(max(2 * interval.lower, interval.precision), (interval.lower + ceiling) / 2)
        # The first proof may need all the time there is; a later one must leave some for a retreat.
        seconds = max(turn.remaining / 2, interval.quickest) if interval.lower else math.inf
        if interval.ask(epsilon, seconds, None if interval.lower else _FIRST_DOMAINS) != "unsat":
            ceiling = min(epsilon, interval.upper)


def _find_top(interval: _Interval, seconds: float) -> None:
    """The paper assumes a counterexample at the top of the interval; make sure of one."""
    epsilon = _FIRST_TOP
    while interval.witness is None and interval.task.remaining:
        if interval.ask(epsilon, seconds) == "timeout":
            _climb(interval, Deadline.after(seconds))
        if epsilon >= interval.widest:
            return
        epsilon *= 2


def _bisect(interval: _Interval, seconds: float) -> None:
    """The paper's algorithm: after a timeout, probe ever nearer to each end in turn."""
    ratio = 0.5
    downwards = True
    while interval.open and ratio > 2.0**-20:
        before = (interval.lower, interval.upper)
        step = ratio * (interval.upper - interval.lower)
        interval.ask(interval.upper - step if downwards else interval.lower + step, seconds)
        if (interval.lower, interval.upper) != before:
            ratio = 0.5
            downwards = True
        else:
            ratio = ratio / 2 if downwards else ratio
            downwards = not downwards


def _push_down(interval: _Interval, floor: float, turn: Deadline) -> None:
    """Bisect by attack alone. A tighter upper bound makes the proof below it cheaper."""
    while interval.open and turn.remaining and interval.upper - floor > interval.precision / 16:
        middle = (floor + interval.upper) / 2
        before = interval.upper
        effort = 0 if before - floor < 4 * interval.precision else 1
        if not interval.attack(middle, turn.remaining, effort) or interval.upper >= before:
            floor = middle


def _prove_below_witness(interval: _Interval, turn: Deadline) -> None:
    reach = _FIRST_REACH * interval.precision
    while interval.open:
        before = interval.upper
        if interval.ask(interval.target, turn.remaining) != "sat" or interval.upper >= before:
            return
        floor = max(interval.lower, interval.upper - reach)
        _push_down(interval, floor, turn)
        # Having come down to the floor, the attack may have a long way still to go.
        arrived = interval.upper - floor < interval.precision
        reach = 4 * reach if arrived else _FIRST_REACH * interval.precision


def _creep(interval: _Interval) -> None:
    """Raise the lower end with all the time that is left.

    Near the limit of what can be proved, each step multiplies the cost. So each is chosen, from how
    the last one did that, to take a third of the time left. Little is then lost on one that fails.
    """
    step = (interval.target - interval.lower) / 8
    last_seconds = 0.0
    while interval.open and step > interval.precision / 64:
        before = interval.task.remaining
        verdict = interval.ask(min(interval.lower + step, interval.target), _CREEP_SHARE * before)
        left = interval.task.remaining
        if verdict != "unsat" or not left:
            step /= 3
            continue
        seconds = max(before - left, 1e-6)
        growth = max(seconds / last_seconds, 1.3) if last_seconds else 2
        step *= min(max(math.log(left / 3 / seconds, growth), 0.25), 2)
        last_seconds = seconds


def _descend(interval: _Interval, seconds: float) -> None:
    """Try for the one proof that completes the interval, but give the lower end its turns too."""
    _push_down(interval, interval.lower, Deadline.after(2 * seconds))
    for turns in itertools.count(1):
        if not interval.open:
            return
        _prove_below_witness(interval, turn := Deadline.after(seconds))
        if turn.remaining:  # it was not time that stopped it
            break
        _climb(interval, Deadline.after(_CLIMB_SHARE * seconds))
        if turns >= _TURNS and interval.target - interval.lower > _FAR * interval.lower > 0:
            _creep(interval)
            break
        seconds *= 2
    _bisect(interval, interval.task.remaining / 4)


@for_each_input
def radius(
    session: Session,
    x: Source,
    *,
    precision: float = 0.001,
    schedule: str = "descent",
    clip: Clip | None = None,
    channels: str | None = None,
    threshold: float | None = None,
    norm: Norm = "inf",
    mean: ArrayLike | None = None,
    std: ArrayLike | None = None,
    scale: float | None = None,
    label_column: str | None = None,
    timeout: float | None = None,
    proof: PathLike | None = None,
) -> Radius:
    """Bound the robustness radius at `x` to within `precision`, or as far as `timeout` allows."""
    precision = number(precision, "precision")
    require_positive(precision=precision)
    if schedule not in SCHEDULES:
        raise InputError(f"the schedule must be one of {', '.join(SCHEDULES)}, not {schedule!r}")
    task = Task(search_time(timeout, proof))
    units = Units.checked(clip, channels, norm, mean, std, scale)
    prediction = Prediction(session, x, units, threshold)
    interval = _Interval(prediction, precision, task)
    limit = task.remaining
    if prediction.tied:
        interval.ask(0.0, limit)
    if limit < math.inf:  # whenever the time runs out, something is proved
        _climb(interval, task.deadline, most=math.ulp(0))
    _find_top(interval, _QUERY_SHARE * limit)
    if interval.witness is not None and schedule == "bisect":
        _bisect(interval, _QUERY_SHARE * limit)
    elif interval.witness is not None:
        _descend(interval, _FIRST_TURN * limit)
    witness = None if interval.witness is None else prediction.around.in_pixels(interval.witness)
    bounds = (interval.lower, interval.upper, witness, prediction.label)
    shown = evidence(session, interval.query(interval.lower), proof, task, timeout)
    return Radius(*bounds, interval.complete, task.stats, task.seconds, *shown)
