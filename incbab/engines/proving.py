"""The search on the checker's reading of a model: for proofs, and for starting from one."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from incbab.base.errors import InputError, Undecided
from incbab.base.files import extension, locate, read_text
from incbab.base.options import Options
from incbab.base.stats import Meter
from incbab.bounds.neurons import bound_root
from incbab.bounds.proof_log import ProofLog
from incbab.bounds.system import System
from incbab.engines.native import NativeEngine
from incbab.engines.restating import restated
from incbab.network.graph import Folding
from incbab.network.importer.translate import with_final
from incbab.network.load import Network
from incbab.planning.plan import Plan
from incbab.properties.problem import Problem, problems
from incbab.properties.query import Case, Form, Query, Region
from incbab.properties.witness import Witness
from incbab.proving import hints, lowering
from incbab.proving.assembly import assemble
from incbab.reuse.facts import Inheritance
from incbab.reuse.store import Owners
from incbab_check import BadFile, Invalid, check, claim
from incbab_check.former import by_names
from incbab_check.model import Model, read_model
from incbab_check.proof import Part, Proof

# Whatever leaves no trace in the log, or starts from an earlier query.
_LOGGED = {"reuse": "off", "candidates": 1, "shorten": False, "tighten": "trees"}
_TINY = 100  # neurons or inputs: up to here exact ties are common, and checking costs nothing


class NoProof(Exception):
    """The message says why."""


class CheckerEngine(NativeEngine):
    """Its facts stay in memory: its neurons are not the cache's."""

    def __init__(self, network: Network, options: Options, reading: str) -> None:
        """`reading` is one of the checker's arithmetics."""
        device = "cpu" if options.device == "auto" else options.device
        super().__init__(network, options.changed({"device": device, "arithmetic": reading}), None)
        self._orders: dict[tuple[Form, ...], np.ndarray] = {}

    @cached_property
    def _read(self) -> Model | str:
        try:
            return read_model(self.network.model, self.options.arithmetic)
        except BadFile as error:
            return str(error)

    @property
    def model(self) -> Model:
        if isinstance(self._read, str):
            raise Undecided(self._read)
        return self._read

    def _compile(self, forms: tuple[Form, ...]) -> System:
        real = self.options.arithmetic == "real"
        graph = (self.network.over_the_reals if real else self.network).graph
        assert graph
        graph = with_final(graph) if graph.final and not self.model.softmax else graph
        system, self._orders[forms] = lowering.lower(graph, forms, self._backend)
        return system

    @property
    def covers_the_model(self) -> bool:
        """Whether its `unsat` is about the model as it runs, and not only about the reals."""
        graph = self.network.graph
        if graph is None or graph.folding != Folding.EXACT:
            return False
        return self.options.has_room

    def _problems(self, cases: Sequence[Case], may_pool: bool) -> Iterator[Problem]:
        return problems(cases, may_pool)

    def _without_ties(self, cases: Sequence[Case]) -> list[Case]:
        return list(cases)

    def _undefined_in(self, problem: Problem) -> str:
        return ""

    def _agrees(self, box: Region) -> bool:
        return True


class Replayer(CheckerEngine):
    """Starts from an old proof's leaves, wherever they fit."""

    def __init__(self, network: Network, options: Options, reading: str = "") -> None:
        self._needs_room = options.has_room
        single = options.has_room and network.runtime.dtype == np.float32
        super().__init__(network, options, reading or ("float32" if single else "real"))
        self._old: hints.OldProof | None = None

    def _inheritance(self, problem: Problem, owners: Owners, meter: Meter) -> Inheritance:
        inheritance = super()._inheritance(problem, owners, meter)
        system = self._compiled(problem.forms)
        parts: list[Part] = []
        if old := self._old:
            try:
                parts = by_names(old.proof, self.network.model).parts
                if not all(hints.fits(part, system) for part in parts):
                    raise BadFile("it is for another architecture")
            except BadFile as error:
                hints.passed_over(old.path, error)
                parts = []
                self._old = None
        if parts:
            order = self._orders[problem.forms]
            split = self.options.split
            found = hints.hints_from(parts, problem, system, order, split)
            inheritance.hints = found or inheritance.hints
        return inheritance

    def replay(
        self, query: Query, owners: Owners, meter: Meter, old: hints.OldProof
    ) -> tuple[str, Witness | None] | None:
        """None where the usual engine must answer."""
        try:
            if query.view or (self.model.softmax and not restated(query, "Softmax")):
                return None
            if self._needs_room and not self.covers_the_model:
                raise Undecided("for this model, it can only help with --arithmetic real")
            self._old = old
            verdict, witness = self.solve(query, owners, meter)
        except Undecided as error:
            hints.passed_over(old.path, error)
            return None
        return None if verdict == "unknown" else (verdict, witness)


class Prover(Replayer):
    """Takes nothing on trust from earlier queries, so that a proof stands alone."""

    def __init__(self, network: Network, options: Options) -> None:
        if network.graph is None or options.engine != "native":
            raise NoProof("only our own bounds come with one")
        if extension(network.source) == ".nnet":
            raise NoProof("the checker reads ONNX alone")
        reading = "float32" if options.arithmetic == "float32" else "real"
        super().__init__(network, options.changed(_LOGGED), reading)
        self._log = ProofLog(0)
        self._parts = list[Part | None]()

    def _compiled(self, forms: tuple[Form, ...]) -> System:
        system = copy.copy(super()._compiled(forms))
        system.log = self._log
        return system

    def _solve(
        self, query: Query, problem: Problem, owners: Owners, meter: Meter, attack_first: bool
    ) -> str:
        self._log = ProofLog(self.network.inputs, self.options.arithmetic == "real")
        try:
            return super()._solve(query, problem, owners, meter, attack_first)
        finally:
            meter.most_work = math.inf
            self._log = ProofLog(0)

    def _leave_record(self, query: Query, plan: Plan, problem: Problem, meter: Meter) -> bool:
        meter.enter("reuse")
        if not (
            self._log.solved.issuperset(np.flatnonzero(~plan.proved).tolist())
            and self._may_believe(problem, True, meter)
        ):
            return False
        system = self._compiled(problem.forms)
        ends = bound_root(system, problem.region, meter).ranges.bounds[0, :, : system.hidden]
        part = assemble(self._log, problem, self._orders[problem.forms], ends.cpu().numpy())
        self._parts.append(part if plan.proved.all() else None)
        return True

    def prove(
        self, query: Query, meter: Meter, old: hints.OldProof | None
    ) -> tuple[str, Witness | None, bytes | str]:
        """The verdict and its witness; and an `unsat`'s proof, or why it has none.

        Raises `NoProof` where it has no verdict either.
        """
        if query.view or query.unbounded or query.outputs > self.network.outputs:
            raise NoProof("the checker takes linear properties of one network's outputs")
        if any(box.ball for box in query.regions):
            raise NoProof("the checker takes boxes, and no L1 or L2 ball")
        if len(NativeEngine._without_ties(self, query.cases)) < len(query.cases):
            raise NoProof("it rests on a strict comparison that is met exactly")
        try:
            if self.model.softmax and not restated(query, "Softmax"):
                raise NoProof("behind a Softmax, the checker takes only comparisons of outputs")
            self._parts = []
            self._old = old
            verdict, witness = self.solve(query, None, meter)
        except Undecided as error:
            raise NoProof(str(error)) from error
        parts = self._parts
        self._parts = []
        if verdict == "unknown":
            raise NoProof(
                meter.reason or "within the checker's margins, the search could not decide it"
            )
        if verdict == "sat":
            return verdict, witness, ""
        if len(whole := [part for part in parts if part]) < len(parts):
            return (
                verdict,
                None,
                "clause learning proved it, and splitting did not follow in time",
            )
        proof = Proof(self.options.arithmetic, whole)
        return verdict, None, self._doubt(query, proof) or proof.to_bytes()

    def suffices(self) -> bool:
        """Whether its verdict can stand alone, with no other search for the model's rounding."""
        try:
            return not self._needs_room or self.covers_the_model
        except Undecided:
            return False

    def _doubt(self, query: Query, proof: Proof) -> str:
        """Try the checker at once where it might choose other default slopes, or read less."""
        model = self.model
        smooth = any(name != "Relu" for name, _ in model.activations)
        try:
            if model.inputs <= _TINY and locate(query.source).is_file():
                text = read_text(Path(query.source)).encode()
                check.check_coverage(
                    model, claim.read_claim(text, model.inputs, model.outputs, model.ports), proof
                )
            if smooth or model.inputs + sum(size for _, size in model.activations) <= _TINY:
                check.check(model, [], proof)
        except (BadFile, Invalid, InputError) as error:
            return f"the checker would not accept it ({error})"
        return ""
