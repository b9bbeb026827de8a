"""Certified bounds on the difference of two networks' outputs, and a verdict for a tolerance.

Two searches take turns. The differential one needs a shared architecture, and halves the inputs.
The usual one takes both networks side by side as one, and also supplies the attack.
"""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from incbab.base.clock import Deadline
from incbab.base.errors import InputError, OutOfBudget
from incbab.base.files import PathLike
from incbab.base.guest import plain_torch
from incbab.base.options import Options
from incbab.base.stats import Meter, Stats
from incbab.differential.joining import difference
from incbab.differential.search import DifferenceSearch, differential_search
from incbab.fitting import fitted
from incbab.inputs.layout import image_shape
from incbab.network.load import Network
from incbab.properties.problem import HALVABLE_INPUTS
from incbab.properties.query import Case, Form, Query, Row
from incbab.properties.robustness import Robustness
from incbab.properties.vnnlib.reader import load_query
from incbab.session import Model, Question, Result, Session, loaded
from incbab.workflows.bounds import Bounds, input_region, output_bounds
from incbab.workflows.task import Task

_DEFAULT_SECONDS = 10  # without a tolerance
_CLOSE_ENOUGH = 1e-3  # of the largest difference seen
_ATTACKED_ENDS = 32
_NO_LIMIT = 1e30
_FIRST_TURN = 1.0  # seconds for the differential search; each later turn is twice as long
_SIDE_SHARE = 0.1  # of that, for the usual search, while inputs are few enough to halve
_WITHIN_ROUNDING = (
    "the models' own rounding may take them past the tolerance, and no witness was found; "
    "--arithmetic real leaves rounding out"
)


@dataclass(frozen=True, eq=False)
class Comparison:
    """All is about the other network's outputs less the first one's."""

    verdict: str | None  # with a tolerance: `unsat` if none can differ by more, `sat` if one does
    lower: np.ndarray  # proved, for each output
    upper: np.ndarray
    least_seen: np.ndarray  # at real inputs: no bound can be tighter than these
    greatest_seen: np.ndarray
    witness: np.ndarray | None  # if `sat`
    differential: bool  # whether the difference was bounded neuron by neuron
    stats: Stats
    seconds: float
    reason: str = ""  # why the verdict is `unknown`


def _about_inputs(query: Query, pair: Sequence[Network]) -> Query:
    """Its outputs are the difference's. Of two element types, it can have declared only one."""
    declared = tuple(v._replace(element="real") for v in query.variables if not v.is_output)
    for network in pair:
        fitted(replace(network, whole_model=None), replace(query, variables=declared))
    return replace(query, variables=())


class _Comparer:
    """Its arrays are (outputs, 2): the least of -y and of y, for each difference y."""

    def __init__(
        self,
        pair: Sequence[Network],
        question: Question,
        tolerance: float | None,
        task: Task,
        settings: dict[str, Any],
    ) -> None:
        self._pair = pair
        self._tolerance = tolerance
        self._task = task
        self._session = Session(difference(*pair), **settings)
        first = pair[0]
        self._reason = ""
        self.is_stuck = False  # at some point, the room for rounding passes the tolerance
        if isinstance(question, Robustness):
            question = question.for_outputs(
                first.outputs, first.runtime.shape, lambda: first.takes_raw_pixels
            )
        elif isinstance(question, str | os.PathLike):
            question = load_query(question, task.deadline)
        if isinstance(question, Query):
            question = _about_inputs(question, pair)
        self._region = input_region(self._session.as_query(question))
        if not self._region.cases or self._region.view:
            raise InputError(f"{self._region.source}: it must give one network's inputs a region")
        self._region.require_bounded()
        self._proved, self._seen = (np.full((first.outputs, 2), end) for end in (-np.inf, np.inf))
        self._witness: np.ndarray | None = None
        self._meter = Meter(task.deadline)
        self.search: DifferenceSearch | None = None

    @property
    def decided(self) -> bool:
        return self._witness is not None or bool((self._proved >= self._goal).all())

    @property
    def _goal(self) -> np.ndarray:
        if self._tolerance is not None:
            return np.full_like(self._seen, -self._tolerance)
        return self._seen - _CLOSE_ENOUGH * np.abs(np.nan_to_num(self._seen, posinf=0)).max() - 1e-9

    def _see(self, x: np.ndarray, y: np.ndarray) -> None:
        self._seen = np.fmin(self._seen, np.outer(y, [-1, 1]))
        if self._tolerance is not None and (np.abs(y) > self._tolerance).any():
            runtime = self._pair[0].runtime
            self._witness = x.reshape(runtime.shape).astype(runtime.dtype)

    def _note(self, result: Result) -> str:
        self._task.count(result)
        if result.witness is not None and result.output is not None:
            self._see(result.witness, result.output)
        return result.verdict

    def _beyond(self, limits: np.ndarray) -> Query:
        """Is some difference below its limit, of those that the proved bounds leave open?"""
        rows = [
            Row(Form((), ((j, 2.0 * side - 1),)), float(limits[j, side]), strict=True)
            for j, side in np.argwhere(self._proved < limits).tolist()
        ]
        cases = (Case(box, (*own, row)) for box, own, _ in self._region.cases for row in rows)
        return replace(self._region, cases=tuple(cases))

    def begin(self, options: Options) -> None:
        """The first attack, and the differential bounds over the whole region."""
        self._note(self._session.falsify(self._region, timeout=self._task.remaining))
        self._attack()
        if not self.decided:
            self.search = differential_search(
                self._pair, self._region.regions, options, self._meter
            )
        if self.search:
            self._take_over(self.search)

    def _attack(self) -> None:
        """Past the tolerance; without one, past what has been seen of each output."""
        turn = Deadline.after(self._task.remaining * (1 if self._tolerance is not None else 0.2))
        for end in range(self._seen.size if self._tolerance is None else 1):
            if self.decided or not turn.remaining or end == _ATTACKED_ENDS:
                return
            limits = self._goal
            if self._tolerance is None:
                limits = np.where(np.arange(limits.size).reshape(-1, 2) == end, limits, -np.inf)
            query = self._beyond(np.minimum(limits, _NO_LIMIT))
            self._note(self._session.falsify(query, timeout=turn.remaining))

    def _take_over(self, search: DifferenceSearch) -> None:
        self._proved = np.fmax(self._proved, search.least.reshape(-1, 2))
        for x in search.points[:32]:
            if cases := [case for case in self._region.cases if case.region.holds_rounded(x)]:
                x = (box := cases[0].region).round_into(x, self._session.input_dtype)
                y = self._session.predict(x)
                if cases[0].holds(x, y) and (not box.ball or box.ball.holds(x)):
                    self._see(x, y)

    def halve(self, turn: Deadline, report: Callable[[], None]) -> bool:
        """Say whether there is more to halve."""
        while self.search and turn.remaining and not self.decided:
            more = self.search.step(self._goal.ravel())
            self._take_over(self.search)
            report()
            if not more:
                return False
        if self.search and self._tolerance is not None and not self.decided:
            self.is_stuck = self.search.is_within_rounding(self._goal.ravel())
        return self.search is not None and not self.is_stuck

    def side_by_side(self, seconds: float, report: Callable[[], None]) -> str:
        """With a tolerance, the verdict. Each turn goes on from the last one's frontier."""

        def improve(bounds: Bounds) -> None:
            self._proved = np.fmax(self._proved, np.stack([-bounds.upper, bounds.lower], 1))
            self._seen = np.fmin(
                self._seen, np.stack([-bounds.greatest_seen, bounds.least_seen], 1)
            )
            report()

        timeout = min(seconds, self._task.remaining)
        if self._tolerance is None:
            found = output_bounds(self._session, self._region, timeout=timeout, progress=improve)
            self._task.stats.add(found.stats)
            return "timeout"
        result = self._session.verify(self._beyond(self._goal), timeout=timeout)
        verdict = self._note(result)
        self._reason = result.reason
        if verdict == "unsat":
            self._proved = np.fmax(self._proved, self._goal)
        return verdict

    def result(self, otherwise: str = "timeout") -> Comparison:
        verdict = "sat" if self._witness is not None else "unsat" if self.decided else otherwise
        reason = self._reason
        if verdict not in ("sat", "unsat") and self.is_stuck:
            verdict = "unknown"
            reason = _WITHIN_ROUNDING
        (stats := Stats()).add(self._task.stats)
        stats.add(self._meter.stats)
        ends = (self._proved[:, 1], -self._proved[:, 0], self._seen[:, 1], -self._seen[:, 0])
        rest = (self._witness, self.search is not None, stats, self._task.seconds)
        return Comparison(None if self._tolerance is None else verdict, *ends, *rest, reason)

    @property
    def few_inputs(self) -> bool:
        return all(
            np.count_nonzero(b.lower < b.upper) <= HALVABLE_INPUTS for b in self._region.regions
        )


def _check_alike(first: Network, second: Network) -> None:
    if (first.inputs, first.outputs) != (second.inputs, second.outputs):
        raise InputError(
            f"{second.source} has {second.inputs} inputs and {second.outputs} outputs, "
            f"but {first.source} has {first.inputs} and {first.outputs}"
        )
    ours, theirs = (image_shape(one.runtime.shape) for one in (first, second))
    if len(ours) == len(theirs) == 3 and [n for n in ours if n > 1] != [n for n in theirs if n > 1]:
        raise InputError(f"{second.source} takes {theirs}, but {first.source} takes {ours}")


def _are_one_file(first: Network, second: Network) -> bool:
    return first.model == second.model and not (first.runtime.original or second.runtime.original)


def _nothing_known(outputs: int, tolerance: float | None, task: Task) -> Comparison:
    ends = (np.full(outputs, end) for end in (-np.inf, np.inf, np.inf, -np.inf))
    lower, upper, least, greatest = ends
    verdict = None if tolerance is None else "timeout"
    return Comparison(verdict, lower, upper, least, greatest, None, False, task.stats, task.seconds)


def compare(
    network: Model,
    other: Model,
    query: Question,
    *,
    tolerance: float | None = None,
    input_shape: Sequence[int] | None = None,
    timeout: float | None = None,
    progress: Callable[[Comparison], None] | None = None,
    cache: PathLike | None = None,
    **options: Any,
) -> Comparison:
    """Bound `other`'s outputs less `network`'s over `query`'s inputs.

    With a `tolerance` it stops at the verdict. Otherwise it narrows the bounds until `timeout`.
    """
    if tolerance is not None and not 0 <= tolerance < math.inf:
        raise InputError(f"the tolerance must be finite and not negative, but is {tolerance}")
    task = Task(_DEFAULT_SECONDS if timeout is None and tolerance is None else timeout)
    settings = Options().changed(options)
    pair = [loaded(model, input_shape, settings) for model in (network, other)]
    _check_alike(*pair)
    if settings.arithmetic == "model" and _are_one_file(*pair):  # then they round alike
        options |= {"arithmetic": "real"}
        settings = settings.changed(options)
    try:
        comparer = _Comparer(pair, query, tolerance, task, options | {"cache": cache})
    except OutOfBudget:
        return _nothing_known(pair[0].outputs, tolerance, task)
    verdict = "timeout"

    def report() -> None:
        if progress:
            progress(comparer.result())

    with plain_torch(), suppress(OutOfBudget):
        comparer.begin(settings)
        report()
        seconds = _FIRST_TURN
        halves = comparer.few_inputs
        while task.remaining and not comparer.decided:
            halves = halves and comparer.halve(Deadline.after(seconds), report)
            if not comparer.decided and verdict == "timeout":
                turn = _SIDE_SHARE * seconds if halves else math.inf
                verdict = comparer.side_by_side(seconds if comparer.is_stuck else turn, report)
            if not halves:
                break
            seconds *= 2
    return comparer.result(verdict if task.remaining else "timeout")
