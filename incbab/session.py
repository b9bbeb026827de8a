"""One network, many queries: what each may inherit, and constraints that come and go."""

import math
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from numpy.typing import ArrayLike

from incbab.attack.goals import Objective
from incbab.attack.sampling import optimiser_caveat
from incbab.base.clock import NEVER, Deadline
from incbab.base.errors import InputError, OutOfBudget
from incbab.base.files import PathLike, blaming
from incbab.base.gpu import is_lost_to_fork
from incbab.base.guest import Turns, plain_torch
from incbab.base.options import Options
from incbab.base.stats import Meter, Progress, Stats
from incbab.base.writing import cleared, write_atomically
from incbab.bounds.backend import choose_device
from incbab.engines.engine import Engine, check_options
from incbab.engines.solve import Request
from incbab.fitting import fitted
from incbab.inputs.reader import Source, hold, one_input
from incbab.lemmas.refinement import refines
from incbab.network.load import Network, load_network, network_from_onnx
from incbab.network.modules import network_from_module
from incbab.properties.build import constrained, make_box, make_rows
from incbab.properties.query import Case, Form, Query, Row
from incbab.properties.region import Region
from incbab.properties.robustness import Robustness
from incbab.properties.vnnlib.reader import load_query
from incbab.properties.witness import Witness

Model = PathLike | onnx.ModelProto | torch.nn.Module | Network
Question = Query | Robustness | PathLike


@dataclass(frozen=True, eq=False)
class Result:
    """The answer to one query."""

    verdict: str  # sat, unsat, unknown or timeout
    witness: np.ndarray | None  # if sat: the input, in the model's shape and type
    output: np.ndarray | None  # and what onnxruntime gives for it
    stats: Stats
    seconds: float
    _query: Query | None = field(default=None, repr=False)  # with the pushed constraints
    _session: object = field(default=None, repr=False)  # which session answered
    from_cache: bool = False  # the witness was one that the cache on disk had kept
    reason: str = ""  # why the verdict is unknown or has no proof; or what else to know about it
    proof: Path | None = None  # the file, if one was wanted and written
    arithmetic: str = "model"  # what an unsat covers

    def __bool__(self) -> bool:
        """Only `unsat` is true, so that `assert session.verify(query)` means what it seems to."""
        return self.verdict == "unsat"


def loaded(model: Any, input_shape: Sequence[Any] | None, options: Options) -> Network:
    if isinstance(model, torch.nn.Module):
        return network_from_module(model, input_shape)
    if isinstance(model, onnx.ModelProto):
        with blaming("the ONNX model"):
            return network_from_onnx(model.SerializeToString(), "the ONNX model")
    if not isinstance(model, Network | str | os.PathLike):
        kind = type(model).__name__
        raise InputError(f"a path, an ONNX model or a torch module is needed, not a {kind}")
    network = model if isinstance(model, Network) else load_network(model)
    return network.in_units(options.nnet_units)


class Session:
    """Answers queries about one network, reusing what earlier ones proved. Threads take turns.

    Keyword options are the command line's: `reuse`, `device`, `split`, `attack`, `seed`, ...
    """

    def __init__(
        self,
        network: Model | Mapping[str, Model],
        input_shape: Sequence[int] | Sequence[Sequence[int]] | None = None,
        *,
        cache: PathLike | None = None,
        **options: Any,
    ) -> None:
        check_options(settings := Options().changed(options))
        given = network if isinstance(network, Mapping) and network else {"": network}
        networks = {name: loaded(model, input_shape, settings) for name, model in given.items()}
        self._network = next(iter(networks.values()))
        self._options = settings
        folder = None if cache is None else Path(cache)
        self._make_engine = partial(Engine, networks, cache=folder)
        self._engine = self._make_engine(settings)
        self._identity = object()
        self._turns = Turns()
        self._pushed: list[tuple[Region, tuple[Row, ...]]] = []  # each includes those below it

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self._network.runtime.shape

    @property
    def input_dtype(self) -> np.dtype:
        return self._network.runtime.dtype

    @property
    def outputs(self) -> int:
        return self._network.outputs

    @property
    def arithmetic(self) -> str:
        return self._options.arithmetic

    @property
    def reuse(self) -> str:
        return self._options.reuse

    def predict(self, x: Source) -> np.ndarray:
        """The original model's flattened output."""
        return self._network.runtime(self._point(x)).ravel()

    def gradient(self, x: Source) -> np.ndarray:
        """Of each output, before any final Softmax: (outputs, inputs)."""
        with self._turn():
            return self._engine.jacobian(self._point(x))

    def push(
        self,
        *,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
        outputs: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        """Until the matching `pop`, ask only about `lower <= x <= upper` and `C @ y <= d`."""
        network = self._network
        box = make_box(
            *(np.full(network.inputs, e) if np.ndim(e) == 0 else e for e in (lower, upper))
        )
        if len(box.lower) != network.inputs:
            raise InputError(f"there are {len(box.lower)} bounds for {network.inputs} inputs")
        if outputs is not None and np.shape(outputs[0])[-1:] != (network.outputs,):
            raise InputError(f"C must have a column for each of the {network.outputs} outputs")
        rows = () if outputs is None else make_rows(*outputs)
        with self._turn():
            if self._pushed:
                box = box.intersection(self._pushed[-1][0])
                rows = self._pushed[-1][1] + rows
            self._pushed.append((box, rows))

    def forget(self) -> None:
        """Drop what earlier queries left in memory. The network stays loaded."""
        with self._turn():
            self._engine.forget()

    def pop(self) -> None:
        with self._turn():
            if not self._pushed:
                raise InputError("pop has no matching push")
            self._pushed.pop()

    def verify(
        self,
        query: Question | None = None,
        *,
        timeout: float | None = None,
        domains: int | None = None,
        inherit: Iterable[Result] | None = None,
        progress: Progress | None = None,
        proof: PathLike | None = None,
        start_from: PathLike | None = None,
    ) -> Result:
        """Decide `query` under the pushed constraints, or those constraints alone.

        `timeout` (seconds) and `domains` are budgets. By default the query inherits from every
        earlier one that it refines; `inherit` names them instead, and raises if one is not refined.
        With `proof`, an `unsat` is written to that file for `incbab-check`.
        `start_from` may name a proof for other weights or another property, as a hint.
        """
        if not (domains is None or isinstance(domains, Real)):
            raise InputError(f"domains must be a number, but is {domains!r}")
        # Read first, since `proof` may name the same file.
        old = None if start_from is None else self._engine.old_proof(Path(start_from))
        path = None if proof is None else cleared(Path(proof), keep=start_from)
        start = time.perf_counter()
        meter = Meter(Deadline.after(timeout), math.inf if domains is None else domains, progress)
        resolved = None
        try:
            with self._turn(meter.deadline):
                meter.enter("load")
                resolved = self._resolve(query, meter.deadline)
                owners = None if inherit is None else [self._refined(resolved, r) for r in inherit]
                writer = self._engine.proof_writer(resolved) if path else None
                verdict, witness = self._engine.solve(Request(resolved, owners, writer, old), meter)
                written = writer.finish() if writer and verdict == "unsat" else None
        except OutOfBudget:
            return self._result("timeout", None, resolved, meter, start)
        if verdict == "unsat":
            resolved.require_bounded()
        if path and written:
            write_atomically(path, written)
        result = self._result(verdict, witness, resolved, meter, start)
        if writer and verdict == "unsat" and not written:
            return replace(result, reason=f"no proof: {writer.lack}")
        return replace(result, proof=path) if written else result

    def minimise(
        self,
        query: Query,
        forms: Sequence[Form],
        limits: ArrayLike,
        gaps: ArrayLike,
        *,
        timeout: float | None = None,
        domains: int | None = None,
    ) -> tuple[np.ndarray, dict[Form, Witness], Result]:
        """Each form's proved lower bound over the query's points; its best point; and the ending.

        It looks for values up to a form's limit, and then its gap below each one that it finds.
        The verdict is `unsat` once there is nothing left to look for.
        """
        start = time.perf_counter()
        meter = Meter(Deadline.after(timeout), math.inf if domains is None else domains)
        objective = Objective(forms, limits, gaps)
        verdict = "timeout"
        with suppress(OutOfBudget), self._turn(meter.deadline):
            resolved = self._resolve(query, meter.deadline)
            resolved.require_bounded()
            cases = objective.imposed_on(resolved.cases)
            verdict = self._engine.minimise(
                Request(replace(resolved, cases=cases)), objective, meter
            )
        return objective.least, objective.best, self._result(verdict, None, None, meter, start)

    def falsify(
        self,
        query: Question | None = None,
        *,
        start: Source | None = None,
        effort: int = 1,
        timeout: float | None = None,
    ) -> Result:
        """Only attack, from `start` and from `32 * effort` random points: never `unsat`."""
        began = time.perf_counter()
        verdict = "unknown"
        witness = None
        meter = Meter(Deadline.after(timeout))
        point = None if start is None else self._point(start)
        try:
            with self._turn(meter.deadline):
                resolved = self._resolve(query, meter.deadline)
                witness = self._engine.falsify(resolved, point, effort, meter)
            verdict = "sat" if witness else verdict
        except OutOfBudget:
            verdict = "timeout"
        return self._result(verdict, witness, None, meter, began)

    def screen(self, queries: Iterable[Question], *, timeout: float | None = None) -> list[Result]:
        """Attack, bound and briefly search many queries in one batch. Hard ones stay `unknown`.

        Each result has an equal share of the time and of the `stats`.
        """
        start = time.perf_counter()
        meter = Meter(Deadline.after(timeout))
        answers = {}
        resolved = [self._resolve(query, NEVER) for query in queries]
        with suppress(OutOfBudget), self._turn(meter.deadline):
            answers = self._engine.screen(resolved, meter)
        meter.enter("reuse")
        seconds = (time.perf_counter() - start) / max(len(resolved), 1)
        results = []
        shares = meter.stats.shared_out(len(resolved))
        for number, (query, stats) in enumerate(zip(resolved, shares, strict=True)):
            witness = answers.get(number)
            proved = number in answers and not query.unbounded
            verdict = "sat" if witness else "unsat" if proved else "unknown"
            stats.cached = meter.cached_queries.get(number, 0)
            result = self._result(verdict, witness, query, Meter(), start)
            from_cache = bool(witness and stats.cached)
            reason = meter.reason if verdict == "unknown" else result.reason
            results.append(
                replace(result, stats=stats, seconds=seconds, from_cache=from_cache, reason=reason)
            )
        return results

    def enclose(self, query: Question | None = None, *, timeout: float | None = None) -> np.ndarray:
        """Proved bounds (2, outputs) over the query's inputs, without search; infinite if late."""
        meter = Meter(Deadline.after(timeout))
        network = self._network
        try:
            with self._turn(meter.deadline):
                resolved = self._resolve(query, meter.deadline)
                resolved.require_bounded()
                return self._engine.enclose(resolved, meter)
        except OutOfBudget:
            return np.repeat([[-np.inf], [np.inf]], network.outputs, 1)

    def _result(
        self, verdict: str, witness: Witness | None, query: Query | None, meter: Meter, start: float
    ) -> Result:
        meter.enter("reuse")
        x, y = witness or (None, None)
        reason = meter.reason if verdict == "unknown" else ""
        if verdict in ("sat", "unsat") and query is not None:
            reason = query.vacuous or optimiser_caveat(self._network.runtime, query, x)
        seconds = time.perf_counter() - start
        stored = meter.witness_was_stored
        rest = (query, self._identity, stored, reason, None, self._options.arithmetic)
        return Result(verdict, x, y, meter.stats, seconds, *rest)

    @contextmanager
    def _turn(self, deadline: Deadline = NEVER) -> Iterator[None]:
        with self._turns.take(deadline) as interrupted, plain_torch():
            if self._options.device != "cpu" and is_lost_to_fork():
                self._leave_the_gpu()
            if interrupted:
                self._engine.forget()
            yield

    def _leave_the_gpu(self) -> None:
        """In a forked child. The parent's engine stays alive, since freeing it calls CUDA."""
        self._options = self._options.changed({"device": choose_device(self._options.device).type})
        self._parent = self._engine
        self._engine = self._make_engine(self._options)

    def _point(self, x: Source) -> np.ndarray:
        with np.errstate(over="ignore"):
            read = one_input(hold(x), self.input_shape, self.takes_raw_pixels)
            point = read[0].astype(self.input_dtype)
        if not np.isfinite(point).all():
            raise InputError(f"the input is too large for {self.input_dtype}")
        if header := self._network.header:
            with blaming(self._network.source):
                header.require_normalised(np.stack([point.ravel()] * 2))
        return point

    def takes_raw_pixels(self) -> bool:
        """Whether the network seems to scale pixels of 0 to 255 itself."""
        return self._network.takes_raw_pixels

    def require_one_input(self) -> None:
        """Refuse a network whose input is a batch, or has an axis of no fixed length."""
        self._network.require_one_input()

    def as_query(self, question: Question, deadline: Deadline = NEVER) -> Query:
        """What `question` asks of this network, without the pushed constraints."""
        network = self._network
        if isinstance(question, Robustness):
            network.require_one_input()
            question = question.for_outputs(
                network.outputs, self.input_shape, self.takes_raw_pixels
            )
        elif isinstance(question, str | os.PathLike):
            question = load_query(question, deadline)
        elif not isinstance(question, Query):
            raise InputError(
                f"a query or the path of one is needed, not a {type(question).__name__}"
            )
        fitted(network, question)
        return question

    def _resolve(self, question: Question | None, deadline: Deadline) -> Query:
        network = self._network
        if question is None:
            if not self._pushed or not np.isfinite(self._pushed[-1][0].ends).all():
                raise InputError("without a query, push finite bounds on every input first")
            question = Query((Case(self._pushed[-1][0], ()),), network.inputs, network.outputs)
        query = self.as_query(question, deadline)
        if self._pushed and (query.view or query.outputs > network.outputs):
            raise InputError(f"{query.source}: pushed constraints go with one network's outputs")
        return constrained(query, *self._pushed[-1]) if self._pushed else query

    def _refined(self, query: Query, earlier: Result) -> Query:
        if earlier._session is not self._identity or earlier._query is None:
            raise InputError("a query can inherit only from what this session's `verify` answered")
        if query.view != earlier._query.view or not refines(query, earlier._query):
            raise InputError("the query does not refine the one that it is to inherit from")
        return earlier._query
