"""Certified bounds on the difference of two networks' outputs, and a verdict for a tolerance.

The two become one network, whose outputs are the differences: see `network.joining`. A session
then answers for it as for any other.
"""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from incbab.base.errors import InputError, OutOfBudget
from incbab.base.files import PathLike
from incbab.base.options import Options
from incbab.base.stats import Stats
from incbab.fitting import fitted
from incbab.inputs.layout import image_shape
from incbab.network.joining import difference
from incbab.network.load import Network
from incbab.properties.query import Case, Form, Query, Row
from incbab.properties.robustness import Robustness
from incbab.properties.vnnlib.reader import load_query
from incbab.session import Model, Question, Result, Session, loaded
from incbab.workflows.bounds import Bounds, input_region, narrowed_bounds
from incbab.workflows.task import Task

_DEFAULT_SECONDS = 10  # without a tolerance
# Ends that share one search, where neurons are paired. Each adds a pass to a domain's hundreds.
_ENDS_TOGETHER = 32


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


def _region(question: Question, pair: Sequence[Network], session: Session, task: Task) -> Query:
    """The inputs that `question` speaks of, as a query about the difference."""
    first = pair[0]
    if isinstance(question, Robustness):
        shape = first.runtime.shape
        question = question.for_outputs(first.outputs, shape, lambda: first.takes_raw_pixels)
    elif isinstance(question, str | os.PathLike):
        question = load_query(question, task.deadline)
    if isinstance(question, Query):
        question = _about_inputs(question, pair)
    region = input_region(session.as_query(question))
    if not region.cases or region.view:
        raise InputError(f"{region.source}: it must give one network's inputs a region")
    region.require_bounded()
    return region


def _beyond(region: Query, known: Comparison, tolerance: float) -> Query:
    """Does any difference pass the tolerance, at an end that `known` leaves open?"""
    least = np.stack([-known.upper, known.lower], 1)  # (outputs, 2) of -y and of y
    rows = [
        Row(Form((), ((output, 2.0 * side - 1),)), -tolerance, strict=True)
        for output, side in np.argwhere(~(least >= -tolerance)).tolist()
    ]
    cases = (Case(box, (*own, row)) for box, own, _ in region.cases for row in rows)
    return replace(region, cases=tuple(cases))


class _Comparer:
    """`known` is all that has been found so far."""

    def __init__(
        self,
        session: Session,
        task: Task,
        known: Comparison,
        progress: Callable[[Comparison], None] | None,
    ) -> None:
        self.known = known
        self._session = session
        self._task = task
        self._progress = progress

    def _learn(self, **fields: Any) -> None:
        self.known = replace(self.known, seconds=self._task.seconds, **fields)
        if self._progress:
            self._progress(self.known)

    def narrow(self, region: Query) -> None:
        """The bounds, until the time is up or they meet what has been seen."""

        def improve(bounds: Bounds) -> None:
            self._learn(
                lower=bounds.lower,
                upper=bounds.upper,
                least_seen=bounds.least_seen,
                greatest_seen=bounds.greatest_seen,
            )

        together = _ENDS_TOGETHER if self.known.differential else 1
        improve(narrowed_bounds(self._session, region, self._task, improve, together))

    def decide(self, region: Query, tolerance: float, first: Network) -> None:
        """An attack; then bounds without a search; and then a search for the ends that are left."""
        session = self._session
        task = self._task
        self._see(session.falsify(region, timeout=task.remaining))
        result = session.falsify(_beyond(region, self.known, tolerance), timeout=task.remaining)
        self._see(result)
        if result.verdict != "sat":
            lower, upper = session.enclose(region, timeout=task.remaining)
            self._learn(lower=lower, upper=upper)
            if not (query := _beyond(region, self.known, tolerance)).cases:
                self._learn(verdict="unsat")
                return
            result = session.verify(query, timeout=task.remaining)
            self._see(result)
        if result.witness is not None:
            witness = result.witness.reshape(first.runtime.shape).astype(first.runtime.dtype)
            self._learn(verdict="sat", witness=witness)
        elif result.verdict == "unsat":
            lower = np.fmax(self.known.lower, -tolerance)
            upper = np.fmin(self.known.upper, tolerance)
            self._learn(verdict="unsat", lower=lower, upper=upper)
        else:
            self._learn(verdict=result.verdict, reason=result.reason)

    def _see(self, result: Result) -> None:
        self._task.count(result)
        if result.output is not None:
            least = np.fmin(self.known.least_seen, result.output)
            greatest = np.fmax(self.known.greatest_seen, result.output)
            self._learn(least_seen=least, greatest_seen=greatest)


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


def _nothing_known(
    joined: Network, tolerance: float | None, options: Options, task: Task
) -> Comparison:
    anything = np.full(joined.outputs, np.inf)
    return Comparison(
        verdict=None if tolerance is None else "timeout",
        lower=-anything,
        upper=anything,
        least_seen=anything.copy(),
        greatest_seen=-anything,
        witness=None,
        differential=bool(joined.graph and joined.graph.pairs) and options.engine == "native",
        stats=task.stats,
        seconds=task.seconds,
    )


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
    joined = difference(*pair)
    session = Session(joined, cache=cache, **options)
    known = _nothing_known(joined, tolerance, settings, task)
    try:
        region = _region(query, pair, session, task)
    except OutOfBudget:
        return replace(known, seconds=task.seconds)
    comparer = _Comparer(session, task, known, progress)
    if tolerance is None:
        comparer.narrow(region)
    else:
        comparer.decide(region, tolerance, pair[0])
    return comparer.known
