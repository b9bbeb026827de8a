"""Our own engine: each problem of a query inherits, is planned, and leaves a record."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from incbab.attack.gradient import Attack, Refuted, confirm
from incbab.attack.sampling import climb, sample
from incbab.base.errors import OutOfBudget, Undecided, WithinRounding
from incbab.base.options import Options
from incbab.base.stats import Meter
from incbab.bounds.backend import Backend, choose_backend, usable_threads
from incbab.bounds.large.operators import Operators
from incbab.bounds.large.program import DeviceGraph, GraphSystem
from incbab.bounds.large.root import bound_graph
from incbab.bounds.lowering import lower
from incbab.bounds.margins import bound_rows
from incbab.bounds.neurons import bound_root
from incbab.bounds.system import System
from incbab.conflicts.analyser import ConflictAnalyser
from incbab.engines.protocol import Screened
from incbab.engines.screening import Screen, in_batches
from incbab.network.agreement import agrees_within
from incbab.network.load import Network
from incbab.planning.plan import Plan
from incbab.properties.problem import Problem, problems
from incbab.properties.query import Case, Form, Query, Region, Row
from incbab.properties.witness import Witness
from incbab.reuse.facts import Inheritance, Record
from incbab.reuse.store import Owners, Store
from incbab.reuse.warm_start import WarmStart
from incbab.search.context import Context

_EASY_BOXES = 8
_KEPT_SYSTEMS = 16
_UNFAITHFUL = "the imported network differs from the model on these inputs, so nothing is proved"
_MAY_WRAP = "an integer in the model may pass the ends of its type on these inputs"
_TOO_WIDE = "some neuron's bounds come near the end of float64's range; try a smaller region"
# Runs of the model: before any `unsat`; and where rounding is in the way, at random and climbing.
_SAMPLES = 4
_SAMPLES_IN_DOUBT = 64
_CLIMB = 2000
_SMALL_RUN = 1e6  # multiply-adds, which take about as long as the call to onnxruntime around them


class NativeEngine:
    def __init__(self, network: Network, options: Options, cache: Path | None) -> None:
        assert network.graph
        self.network = network
        self.options = options
        self._graph = network.graph
        self._threads = usable_threads()
        self._systems: dict[tuple[Form, ...], System] = {}  # the latest used comes last
        self._compared: Region | None = None  # where the graph last agreed with onnxruntime
        self.store = Store(network, options, cache)

    @cached_property
    def _backend(self) -> Backend:
        """Late, so that CUDA starts only when there is work for it."""
        return choose_backend(self.options, self._threads)

    @property
    def _device(self) -> torch.device:
        return self._backend.device

    @cached_property
    def _on_device(self) -> DeviceGraph:
        return DeviceGraph(self._graph, Operators(self._backend), self.options.arithmetic)

    def _compiled(self, forms: tuple[Form, ...]) -> System:
        self._systems[forms] = system = self._systems.pop(forms, None) or self._compile(forms)
        if len(self._systems) > _KEPT_SYSTEMS:
            del self._systems[next(iter(self._systems))]
        return system

    def _compile(self, forms: tuple[Form, ...]) -> System:
        if expansion := self.network.expansion:
            return lower(expansion, forms, self._backend)
        return self._on_device.with_rows(forms)

    def _problems(self, cases: Sequence[Case], may_pool: bool) -> Iterator[Problem]:
        return problems(cases, may_pool, dear_root=self.network.expansion is None)

    def forget(self) -> None:
        self.store.forget()

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._on_device.jacobian(x)

    def solve(
        self, query: Query, owners: Owners, meter: Meter, owner: Query | None = None
    ) -> tuple[str, Witness | None]:
        """`owner`: the query that this one restates, by which later ones will name it."""
        verdict = "unsat"
        cases = self._without_ties(query.cases)
        cases_so_far = 0
        for number, problem in enumerate(self._problems(cases, self.options.split != "relu")):
            # Where box after box is proved at its root, an attack beforehand only costs time.
            easy = number >= _EASY_BOXES and meter.stats.domains <= 2 * cases_so_far
            cases_so_far += len(problem.cases)
            try:
                own = self._solve(owner or query, problem, owners, meter, not easy)
            except Refuted as refuted:
                return "sat", self._kept(refuted.witness, problem, meter)
            verdict = verdict if own == "unsat" else own
        return verdict, None

    def _solve(
        self, query: Query, problem: Problem, owners: Owners, meter: Meter, attack_first: bool
    ) -> str:
        """Gives `unsat` or `unknown`, or raises `Refuted` or `OutOfBudget`."""
        meter.enter("reuse")
        attack = self.options.attack
        if owners is None:
            self._replay_stored(problem, meter)
        context = self._context(problem, meter)
        if seeds := self.store.seeds(problem) if attack and (owners is None or owners) else []:
            self._attack(context, partial(Attack.revisit, seeds=seeds))  # within the attack's share
            meter.enter("reuse")
        inheritance = self._inheritance(problem, owners, meter)
        meter.stats.inherited += int(inheritance.proved.sum())
        meter.stats.cached += inheritance.cached
        if inheritance.proved.all():
            return "unsat"
        meter.enter("load")
        system = self._compiled(problem.forms)
        if doubt := self._undefined_in(problem):
            self._attack(context, Attack.open)
            meter.reason = doubt
            return "unknown"
        plan = Plan(context, WarmStart(context, system, inheritance))
        if inheritance.stalled or (inheritance.hints and not inheritance.hints.multipliers):
            attack_first = False  # it has withstood one, or held for other weights
        try:
            self._run(plan, context, attack_first and attack)
        except Refuted:
            self._leave_record(query, plan, problem, meter)
            raise
        except OutOfBudget:
            if not self._leave_record(query, plan, problem, meter):
                raise
            return "unsat"
        except WithinRounding:
            meter.met_rounding = True
            if not (self._graph.rounds_to or self._graph.partial):
                meter.reason = _MAY_WRAP if self._graph.overflow else _TOO_WIDE
        except Undecided as error:
            meter.reason = str(error)
        if self._leave_record(query, plan, problem, meter):
            return "unsat"
        meter.reason = meter.reason or "; ".join({n.doubt: 0 for n in self._graph.partial[:3]})
        return "unknown"

    def _run(self, plan: Plan, context: Context, attack_first: bool) -> None:
        """Where it does not find a witness by gradients, the model itself gets a try."""
        runtime = self.network.runtime
        problem = context.problem
        meter = context.meter
        try:
            plan.run(attack_first)
        except WithinRounding:
            meter.enter("attack")
            miss = context.attack.nearest
            case = problem.cases[int(miss.case) if miss else 0]
            start = miss.point(problem) if miss else case.region.ends.mean(0)
            sample(runtime, problem, self._runs(_SAMPLES_IN_DOUBT), self.options.seed)
            climb(runtime, case, start, self._runs(_CLIMB), self.options.seed, meter.deadline)
            raise

    def _runs(self, wanted: int) -> int:
        """Of the model, in place of so many runs of a small one."""
        return max(2, int(wanted / max(1, self._graph.work / _SMALL_RUN)))

    def _inheritance(self, problem: Problem, owners: Owners, meter: Meter) -> Inheritance:
        return self.store.inheritance(problem, owners, meter.deadline)

    def _undefined_in(self, problem: Problem) -> str:
        """Samples show most ranges that leave a function's domain; the rest get NaN for a bound."""
        random = np.random.default_rng(0)
        for low, high in problem.boxes if self._graph.partial else ():
            shares = random.uniform(-1, 2, (16, len(low))).clip(0, 1)
            if node := self._graph.undefined_among(low * (1 - shares) + high * shares):
                return node.doubt
        return ""

    def _leave_record(self, query: Query, plan: Plan, problem: Problem, meter: Meter) -> bool:
        """Say whether the whole problem is proved."""
        proved = bool(plan.proved.all())
        if not self._may_believe(problem, proved, meter):
            return False
        meter.enter("reuse")
        self.store.keep(query, plan.record(), meter.deadline)
        return proved

    def _may_believe(self, problem: Problem, proved: bool, meter: Meter) -> bool:
        """Hold the search's findings against the model itself. That may raise `Refuted`."""
        if proved:
            meter.enter("attack")
            sample(self.network.runtime, problem, self._runs(_SAMPLES), self.options.seed)
        meter.enter("load")
        faithful = self._faithful_in(problem.region)
        meter.reason = meter.reason if faithful else _UNFAITHFUL
        return faithful

    def falsify(
        self, query: Query, start: np.ndarray | None, effort: int, meter: Meter
    ) -> Witness | None:
        def moves(attack: Attack, system: System, case: Tensor, boxes: Tensor) -> None:
            if start is not None:
                attack.polish(system, case, boxes, start)
            attack.restart(system, case, boxes, 32 * effort, 20)

        for problem in self._problems(query.cases, may_pool=True):
            meter.enter("reuse")
            try:
                self._replay_stored(problem, meter)
                if not self._inheritance(problem, None, meter).proved.all():
                    self._attack(self._context(problem, meter), moves)
            except Refuted as refuted:
                return self._kept(refuted.witness, problem, meter)
        return None

    def screen(self, queries: Sequence[Query], meter: Meter) -> Screened:
        if (expansion := self.network.expansion) is None or self._graph.partial:
            return {}
        answers: Screened = {}
        waiting: dict[int, Problem] = {}
        for number, query in enumerate(queries):
            if len(query.regions) == 1 and not query.regions[0].ball:
                problem = Problem(query.regions[0], query.cases)
                try:
                    self._replay_stored(problem, meter)
                    inheritance = self._inheritance(problem, None, meter)
                    if inheritance.proved.all():
                        answers[number] = None
                        meter.cached_queries[number] = inheritance.cached
                    else:
                        waiting[number] = problem
                except Refuted as refuted:
                    answers[number] = refuted.witness
                    meter.cached_queries[number] = 1
        for group in in_batches(waiting, expansion.output.weight.shape[1]):
            answers |= self._screen(group, queries, meter) if meter.deadline.remaining else {}
        if meter.handover_is_due():
            raise OutOfBudget  # so that a GPU takes over
        return answers

    def _screen(
        self, group: dict[int, Problem], queries: Sequence[Query], meter: Meter
    ) -> Screened:
        own = list(group.values())
        hull = Region.hull(np.stack([problem.region.ends for problem in own]))
        joint = Problem(hull, tuple(case for problem in own for case in problem.cases))
        meter.enter("load")
        context = self._context(joint, meter)
        system = self._compiled(joint.forms)
        screen = Screen(system, context, self.network.runtime, own)
        with suppress(OutOfBudget):
            screen.attack()
            if self._faithful_in(hull):
                screen.prove()
        meter.enter("reuse")
        answers: Screened = {}
        for place, (number, problem) in enumerate(group.items()):
            if witness := screen.witnesses.get(place):
                self.store.keep_witness(witness.x, problem, meter.deadline)
                answers[number] = witness
            elif place in screen.neurons:
                try:
                    if screen.proved(place).all():
                        sample(self.network.runtime, problem, 2, self.options.seed)
                        answers[number] = None
                    record = Record(problem, screen.facts(place))
                    self.store.keep(queries[number], record, meter.deadline)
                except Refuted as refuted:
                    answers[number] = refuted.witness
        return answers

    def _replay_stored(self, problem: Problem, meter: Meter) -> None:
        runtime = self.network.runtime
        for x in self.store.stored_witnesses(problem, meter.deadline):
            y = runtime(x).ravel()
            for case in problem.cases:
                near = case.holds(x, y) and case.region.holds_rounded(x)
                if near and (witness := confirm(runtime, case, x)):
                    meter.stats.inherited += 1
                    meter.stats.cached += 1
                    meter.witness_was_stored = True
                    raise Refuted(witness)

    def _kept(self, witness: Witness, problem: Problem, meter: Meter) -> Witness:
        self.store.keep_witness(
            witness.x, problem, meter.deadline, on_disk=not meter.witness_was_stored
        )
        return witness

    def _without_ties(self, cases: Sequence[Case]) -> list[Case]:
        """Bounds give up a margin, so they never refute `relu(x) < 0`. The outputs' ranges do."""
        rows = {
            row for case in cases for row in case.rows if row.strict and not self._graph.partial
        }
        ends = self._graph.output_range
        impossible = {row for row in rows if row.fails_throughout(ends)}
        return [case for case in cases if not impossible or impossible.isdisjoint(case.rows)]

    def _faithful_in(self, box: Region) -> bool:
        """Whether the graph agrees with onnxruntime in this box, or in one much like it."""
        last = self._compared
        if last is None or not (last.contains(box) or last.overlap(box) > 0.5):
            if not self._agrees(box):
                return False
            self._compared = box
        return True

    def _agrees(self, box: Region) -> bool:
        return agrees_within(self._graph, self.network.runtime, box.ends)

    def enclose(self, query: Query, meter: Meter) -> np.ndarray:
        forms = sorted(
            Form((), ((j, sign),)) for j in range(self._graph.outputs) for sign in (-1.0, 1.0)
        )
        rows = tuple(Row(form, 0.0) for form in forms)
        least = np.full(len(forms), np.inf)
        for problem in problems([Case(box, rows) for box in query.regions], may_pool=True):
            if not self._faithful_in(problem.region):
                warnings.warn(_UNFAITHFUL, stacklevel=2)
                return np.repeat([[-np.inf], [np.inf]], self._graph.outputs, 1)
            context = self._context(problem, meter)
            system = self._compiled(problem.forms)
            least = np.minimum(least, self._least_rows(system, context).cpu().numpy())
        return np.stack([least[1::2], -least[0::2]])

    def _least_rows(self, system: System, context: Context) -> Tensor:
        """(forms,) lower bounds over all of a problem's cases, each of which uses every form."""
        problem = context.problem
        meter = context.meter
        if isinstance(system, GraphSystem):
            try:
                root = bound_graph(system, problem.region, context.limits + torch.inf, meter, None)
            except Undecided as error:
                warnings.warn(str(error), stacklevel=2)
                return context.limits[0] - torch.inf
            return root.ranges.bounds[0, 0, system.hidden :]
        root = bound_root(system, problem.region, meter)
        domains = context.whole_cases(root, torch.arange(len(problem.cases), device=self._device))
        _, rows = bound_rows(root.system, domains.ranges(root), meter)
        return rows.value.view(domains.size, -1).amin(0)

    def _attack(self, context: Context, moves: Callable[..., None]) -> None:
        context.meter.enter("attack")
        problem = context.problem
        system = self._compiled(context.problem.forms)
        case = torch.arange(len(problem.cases), device=self._device)
        moves(context.attack, system.within(problem.region.ball), case, context.boxes)

    def _context(self, problem: Problem, meter: Meter) -> Context:
        self._backend.compile_if_untimed(meter.deadline)
        options = self.options
        limits = torch.tensor(problem.limits, device=self._device)
        seed = options.seed if options.attack else None
        attack = Attack(self.network.runtime, problem, limits, meter, seed)
        boxes = torch.tensor(problem.boxes, device=self._device)
        overlap = self._device.type != "cpu"
        return Context(problem, limits, boxes, options, meter, attack, ConflictAnalyser(), overlap)
