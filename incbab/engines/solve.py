"""One graph and one query, to a verdict. Each of the query's problems goes through five steps:

1. **Inherit.** Lemmas of earlier queries may close some cases, and hints give a head start.
2. **Attack.** A short descent looks for a witness.
3. **Bound and search**, as `planning` sees fit.
4. **Check.** Before anything is believed, the graph is compared with the model in this region, and
   the model is run on some samples.
5. **Record.** Whatever the verdict, and after a timeout too, what was proved goes to the store.

The verdict is `sat` only with a witness that the model itself has confirmed. It is `unsat` only if
every case of every problem is closed. Anything else is `unknown`, with a reason.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from incbab.attack.goals import Goals, Objective
from incbab.base.errors import HandOver, OutOfBudget, Undecided, WithinRounding
from incbab.base.parts import Part
from incbab.base.stats import Meter
from incbab.bounds.backend import Backend
from incbab.engines import checks
from incbab.engines.proving import ProofWriter, hints_from
from incbab.engines.workspace import Workspace
from incbab.lemmas.lemma import Hints, Inheritance, Stalled
from incbab.lemmas.old_proofs import OldProof
from incbab.lemmas.store import Owners
from incbab.network.load import Network
from incbab.planning.plan import Plan
from incbab.planning.warm_start import WarmStart
from incbab.properties.problem import problems
from incbab.properties.query import Query
from incbab.properties.witness import Witness
from incbab.search.context import Context
from incbab.search.recorder import Derivation

_EASY_REGIONS = 8


class Answer(NamedTuple):
    verdict: str  # sat, unsat or unknown
    witness: Witness | None = None


@dataclass(frozen=True)
class Request:
    """All that is asked beside the query itself."""

    asked: Query  # before any rewrite: later queries name it by this
    owners: Owners = None  # the queries to inherit from
    writer: ProofWriter | None = None  # if a proof is wanted
    old_proof: OldProof | None = None  # to start from
    objective: Objective | None = None  # then `unsat` means that its `least` is its limit


def solve(
    space: Workspace, network: Network, query: Query, request: Request, meter: Meter
) -> Answer:
    """Raises `OutOfBudget` if the time or the domains run out first."""
    assert network.graph
    cases = checks.without_ties(network.graph, query.cases)
    if request.writer and len(cases) < len(query.cases):
        request.writer.give_up("it rests on a strict comparison that is met exactly")
    may_pool = space.options.split != "relu"
    every = list(problems(cases, may_pool, dear_root=network.expansion is None))
    verdict = "unsat"
    cases_so_far = 0
    least = np.array(np.inf)  # of the objective, in the problems so far
    for number, problem in enumerate(every):
        # Where region after region is proved at its root, an attack beforehand only costs time.
        looks_easy = number >= _EASY_REGIONS and meter.stats.domains <= 2 * cases_so_far
        cases_so_far += len(problem.cases)
        goals = Goals(problem, network.runtime, request.objective)
        try:
            is_proved = _Solver(space, network, goals, request, meter).run(not looks_easy)
        finally:
            least = np.minimum(least, goals.least)
            if request.objective and problem is every[-1]:
                request.objective.least = np.minimum(least, request.objective.limits)
        if witness := goals.witnesses.get(0):
            is_new = not meter.witness_was_stored
            space.store.keep_witness(network, witness.x, problem, meter.deadline, is_new)
            return Answer("sat", witness)
        verdict = verdict if is_proved else "unknown"
    return Answer(verdict)


class _Solver:
    """For one problem."""

    def __init__(
        self, space: Workspace, network: Network, goals: Goals, request: Request, meter: Meter
    ) -> None:
        assert network.graph
        self._space = space
        self._options = space.options
        self._network = network
        self._graph = network.graph
        self._goals = goals
        self._request = request
        self._meter = meter
        self._inheritance = Inheritance.nothing(goals.problem)
        self._derivation: Derivation | None = None
        self._attacks_first = False

    def run(self, attacks_first: bool) -> bool:
        """Say whether every case is proved. A witness, if one is found, is in the goals."""
        self._meter.enter("reuse")
        if self._request.owners is None:
            checks.replay_stored(self._space, self._network, self._goals, self._meter)
        if self._goals.finished:
            return False
        self._inherit()
        self._attacks_first = attacks_first and self._options.attack
        is_proved = bool(self._inheritance.proved.all())
        if not is_proved:
            is_proved = self._space.on_best_device(self._network, self._meter, self._search)
        if is_proved:
            self._goals.least = math.inf  # no point is left below the limit
        return is_proved and not self._goals.finished

    def _inherit(self) -> None:
        meter = self._meter
        store = self._space.store
        problem = self._goals.problem
        inheritance = store.inheritance(
            self._network, problem, self._request.owners, meter.deadline
        )
        meter.stats.inherited += int(inheritance.proved.sum())
        meter.stats.cached += inheritance.cached
        for part in inheritance.used:
            meter.count(part)
        self._inheritance = inheritance
        if self._request.writer and not self._request.writer.lack:
            self._derivation = Derivation()
            self._start_from_hints(self._derivation)

    def _start_from_hints(self, derivation: Derivation) -> None:
        """A lemma still serves the verdict. But a proof must derive it again."""
        derivation.settled.update(np.flatnonzero(self._inheritance.proved).tolist())
        self._inheritance = self._inheritance.only_hints()

    def _search(self, backend: Backend) -> bool:
        meter = self._meter
        meter.enter("load")
        system = self._space.system(self._network, self._goals.problem.forms, backend)
        context = Context.on(backend.device, self._goals, self._options, meter, self._derivation)
        every_case = torch.arange(len(context.problem.cases), device=backend.device)
        if seeds := self._seeds():
            meter.enter("attack")
            meter.count(Part.WITNESSES)
            context.attack.revisit(system, every_case, context.boxes, seeds)
        if self._goals.finished:
            return False
        if doubt := checks.undefined_in(self._graph, context.problem):
            context.attack.open(system, every_case, context.boxes)
            meter.reason = doubt
            return False
        old = self._request.old_proof
        if old and (hints := hints_from(old, self._graph, context, system)):
            self._inheritance.facts[Hints] = hints
            self._attacks_first = False  # the property held for other weights
        return self._follow(Plan(context, WarmStart(context, system, self._inheritance)), context)

    def _seeds(self) -> list[np.ndarray]:
        """Earlier witnesses add to the attack's random starts, and never replace them."""
        owners = self._request.owners
        if not self._options.attack or (owners is not None and not owners):
            return []
        return self._space.store.seeds(self._goals.problem)

    def _follow(self, plan: Plan, context: Context) -> bool:
        meter = self._meter
        has_withstood_one = self._inheritance.get(Stalled) or self._has_nothing_to_find
        try:
            plan.run(self._attacks_first and not has_withstood_one)
        except HandOver:
            self._take_along(plan)
            raise
        except OutOfBudget:
            if not self._conclude(plan) and not self._goals.finished:
                raise
            return True
        except WithinRounding:
            meter.met_rounding = True
            checks.sample_near_rounding(self._graph, context)
        except Undecided as error:
            meter.reason = str(error)
        if self._conclude(plan):
            return True
        meter.reason = meter.reason or checks.why_unproved(self._graph, meter.met_rounding)
        return False

    @property
    def _has_nothing_to_find(self) -> bool:
        derivation = self._derivation
        return derivation is not None and len(derivation.settled) == len(self._goals.problem.cases)

    def _take_along(self, plan: Plan) -> None:
        """To another device: the problem inherits from itself, whatever the level of reuse."""
        problem = self._goals.problem
        before = self._inheritance
        self._inheritance = Inheritance(before.proved, before.conflicts)
        plan.record("full").apply(problem, self._inheritance)
        self._attacks_first = False
        if self._derivation:
            self._start_from_hints(self._derivation)

    def _conclude(self, plan: Plan) -> bool:
        """Check and record what the plan has found. Say whether that is a proof of every case."""
        meter = self._meter
        is_proved = bool(plan.proved.all())
        if is_proved:
            meter.enter("attack")
            checks.sample_before_unsat(self._graph, self._goals, self._options.seed)
            if self._goals.finished:  # against all the bounds, so none of them is kept
                return False
        meter.enter("load")
        if not self._space.is_faithful_in(self._network, self._goals.problem.region):
            meter.reason = checks.UNFAITHFUL
            self._goals.least = -math.inf
            return False
        meter.enter("reuse")
        record = plan.record(self._options.reuse)
        self._space.store.keep(self._network, self._request.asked, record, meter.deadline)
        meter.most_work = math.inf
        if is_proved and self._request.writer and self._derivation:
            self._request.writer.add(self._derivation, self._goals.problem)
        return is_proved
