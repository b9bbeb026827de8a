"""A first look at many unrelated problems at once: an attack, bounds, and one short search.

On a small network, one easy problem cannot fill the kernels' lanes, and its time is mostly the
overhead of their calls. Here the cases of all problems share every call.
"""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from torch import Tensor

from incbab.attack.goals import Goals
from incbab.attack.sampling import sample
from incbab.base.errors import OutOfBudget
from incbab.base.stats import Meter
from incbab.bounds.backend import Backend
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import Root, bound_boxes, hull_of, optimise_ranges
from incbab.bounds.system import System
from incbab.engines import checks
from incbab.engines.workspace import Workspace
from incbab.lemmas.lemma import Fact, NeuronRanges, ProvedCases, Record, Stalled
from incbab.network.load import Network
from incbab.properties.problem import Problem
from incbab.properties.query import Form, Query
from incbab.properties.region import Region
from incbab.properties.witness import Witness
from incbab.search import modes
from incbab.search.context import Context
from incbab.search.domains import Domains, whole_cases
from incbab.search.tree import Tree
from incbab_kernels import Descent, Detail, Ranges, Schedule

Screened = dict[int, Witness | None]  # by a query's place: its witness, or None for `unsat`

_TOO_LARGE = "screening passes over a large network, where one query fills the machine; use verify"
_PARTIAL = "screening passes over a network with a function that may be undefined; use verify"

_MOST_FORMS = 128  # of a batch: every case pays for all of them
_MOST_ENTRIES = 1 << 22  # cases times variables in a batch: some hundred megabytes
_ATTACKED = 2  # of each problem's cases, those that its box's centre comes nearest to
# Fewer steps than one problem alone takes: with the calls shared, steps are all that costs.
# These, and the width, were the quickest of a dozen settings on MNIST.
_FIRST = Descent(4, 0.7, 0.6)
_AGAIN = Descent(16, 0.5, 0.85)
_NEURONS = Schedule(3, 0.5, 0.1, 0.75)
_ROOT = modes.ROOT._replace(steps=8)
_MODE = modes.PHASES._replace(margin=modes.PHASES.margin._replace(steps=6))
_WIDEST = 32  # open domains of one case; a wider tree gains more from a fold and tighter bounds
_MOST_DOMAINS = 256  # for each case, on average


def screen(
    space: Workspace,
    network: Network,
    queries: Mapping[int, Query],
    asked: Mapping[int, Query],
    meter: Meter,
) -> Screened:
    """`asked` has the queries before they were rewritten."""
    assert network.graph
    if network.expansion is None or network.graph.partial:
        meter.reason = _TOO_LARGE if network.expansion is None else _PARTIAL
        return {}
    answers: Screened = {}
    waiting: dict[int, Problem] = {}
    for number, query in queries.items():
        if len(query.regions) != 1:
            continue
        goals = Goals(Problem(query.regions[0], query.cases), network.runtime)
        checks.replay_stored(space, network, goals, meter)
        if goals.finished:
            answers[number] = goals.witnesses[0]
            meter.cached_queries[number] = 1
            continue
        inheritance = space.store.inheritance(network, goals.problem, None, meter.deadline)
        if inheritance.proved.all():
            answers[number] = None
            meter.cached_queries[number] = inheritance.cached
        else:
            waiting[number] = goals.problem
    for batch in _in_batches(waiting, network.expansion.output.weight.shape[1]):
        if meter.deadline.remaining:
            work = partial(_screen_batch, space, network, batch, asked, meter)
            answers |= space.on_best_device(network, meter, work)
    return answers


def _kind_of_region(problem: Problem) -> tuple[int, bytes]:
    """The balls of one batch must share their norm and their scale."""
    ball = problem.region.ball
    return (ball.norm, ball.scale.tobytes()) if ball else (0, b"")


def _in_batches(problems: dict[int, Problem], variables: int) -> Iterator[dict[int, Problem]]:
    """Those with the same forms go together, and others join while the forms stay few."""
    batch: dict[int, Problem] = {}
    forms: set[Form] = set()
    kinds = {number: _kind_of_region(problem) for number, problem in problems.items()}
    for number in sorted(problems, key=lambda own: (kinds[own], problems[own].forms)):
        problem = problems[number]
        is_full = (len(batch) + 1) * len(problem.cases) * variables > _MOST_ENTRIES
        has_many_forms = len(forms) > _MOST_FORMS and not forms >= set(problem.forms)
        if batch and (is_full or has_many_forms or kinds[number] != kinds[next(iter(batch))]):
            yield batch
            batch = {}
            forms = set()
        batch[number] = problem
        forms.update(problem.forms)
    if batch:
        yield batch


def _screen_batch(
    space: Workspace,
    network: Network,
    batch: dict[int, Problem],
    asked: Mapping[int, Query],
    meter: Meter,
    backend: Backend,
) -> Screened:
    meter.enter("load")
    own = list(batch.values())
    hull = Region.hull(np.stack([problem.region.ends for problem in own]))
    joint = Problem(hull, tuple(case for problem in own for case in problem.cases))
    question = np.repeat(np.arange(len(own)), [len(problem.cases) for problem in own])
    goals = Goals(joint, network.runtime, question=question)
    options = space.options.changed({"reuse": "off", "shorten": False})
    context = Context.on(backend.device, goals, options, meter)
    look = Screen(space.system(network, joint.forms, backend), context, own)
    with suppress(OutOfBudget):
        look.attack()
        if space.is_faithful_in(network, hull):
            look.prove()
    meter.enter("reuse")
    answers: Screened = {}
    for place, (number, problem) in enumerate(batch.items()):
        witness = goals.witnesses.get(place)
        is_proved = not witness and place in look.neurons and look.proved(place).all()
        if is_proved:
            sample(alone := Goals(problem, network.runtime), 2, options.seed)
            witness = alone.witnesses.get(0)
        if witness:
            space.store.keep_witness(network, witness.x, problem, meter.deadline, is_new=True)
        elif place in look.neurons:
            record = Record(problem, look.facts(place))
            space.store.keep(network, asked[number], record, meter.deadline)
        if witness or is_proved:
            answers[number] = witness
    return answers


class Screen:
    """What it has found is in the goals, `proved` and `neurons`, however it ends."""

    def __init__(self, system: System, context: Context, problems: Sequence[Problem]) -> None:
        """`context` has the cases of all `problems`, in order."""
        self.neurons: dict[int, Tensor] = {}  # (2, hidden), by the problems' numbers
        self._system = system
        self._context = context
        self._attack = context.attack
        self._owner = context.goals.question
        self._boxes = system.tensor(np.stack([one.region.ends for one in problems]))
        self._balls = system.balls([one.region.ball for one in problems])
        self._stalled: set[int] = set()  # those whose trees grew too wide
        self._proved = np.zeros(len(self._owner), bool)

    def proved(self, problem: int) -> np.ndarray:
        return self._proved[self._owner == problem]

    def facts(self, problem: int) -> list[Fact]:
        """Of one that has `neurons`."""
        ranges = NeuronRanges(self._system.names, self.neurons[problem].cpu().clone())
        stalled = [Stalled()] if problem in self._stalled else []
        return [ProvedCases(self.proved(problem)), ranges, *stalled]

    def _unrefuted(self, case: np.ndarray) -> np.ndarray:
        return ~self._context.goals.have_ended(case)

    def _descend(self, case: np.ndarray, descent: Descent) -> Tensor:
        box = self._boxes[self._system.tensor(self._owner[case])]
        ball = self._balls.take(self._system.tensor(self._owner[case])) if self._balls else None
        centres = ball.centre.expand(len(case), -1) if ball else box.mean(1)
        return self._attack.descend(
            self._system, self._system.tensor(case), box, centres.float(), descent
        )

    def attack(self) -> None:
        self._context.meter.enter("attack")
        margin = self._descend(np.arange(len(self._owner)), Descent(0)).cpu().numpy()
        order = np.lexsort((margin, self._owner))
        rank = np.arange(len(order)) - np.searchsorted(self._owner, self._owner)
        self._descend(order[rank < _ATTACKED], _FIRST)

    def prove(self) -> None:
        system = self._system
        meter = self._context.meter
        case = np.arange(len(self._owner))
        if not len(case := case[self._unrefuted(case)]):
            return
        meter.enter("root")
        chosen, place = np.unique(self._owner[case], return_inverse=True)
        index = system.tensor(chosen)
        ball = self._balls.take(index) if self._balls else None
        box, bounds, scale, _ = bound_boxes(system, self._boxes[index], ball, meter)
        self.neurons = dict(zip(chosen.tolist(), bounds[:, :, : system.hidden], strict=True))
        ranges = Ranges(hull_of(box)[None], hull_of(bounds)[None], scale)
        case_balls = self._balls.take(system.tensor(self._owner)) if self._balls else None
        root = Root(system, self._context.problem.region, ranges, case_balls=case_balls)
        domains = whole_cases(root, system.tensor(case), self._context.limits)
        domains.bounds[:, :, : system.hidden] = bounds[system.tensor(place), :, : system.hidden]
        domains = domains._replace(box=box[system.tensor(place)])
        meter.stats.domains += domains.size
        bound = bound_margins(
            system, domains.ranges(root), domains.duals, _ROOT, meter, detail=Detail.NONE
        )
        self._proved[case] = closed = (bound.value > 0).cpu().numpy()
        if closed.all():
            return
        meter.enter("attack")
        self._descend(case[~closed], _AGAIN)
        left = system.tensor(~closed & self._unrefuted(case))
        domains = domains._replace(value=bound.value).where(left)
        if domains.size and not system.smooth_layers and self._context.options.split != "input":
            self._search(root, self._tightened(root, domains))

    def _tightened(self, root: Root, domains: Domains) -> Domains:
        """By alpha-CROWN, once for each of their problems."""
        system = self._system
        owner = self._owner[domains.case.cpu().numpy()]
        self._context.meter.enter("root")
        chosen, first, place = np.unique(owner, return_index=True, return_inverse=True)
        ranges = domains.take(system.tensor(first)).ranges(root)
        deque(optimise_ranges(system, ranges, _NEURONS, self._context.meter), maxlen=0)
        self.neurons |= zip(chosen.tolist(), ranges.bounds[:, :, : system.hidden], strict=True)
        domains.bounds[:, :, : system.hidden] = ranges.bounds[
            system.tensor(place), :, : system.hidden
        ]
        return domains

    def _search(self, root: Root, domains: Domains) -> None:
        context = self._context
        searched = domains.case.cpu().numpy().copy()
        tree = Tree(context, root, _MODE, domains)
        last = context.meter.stats.domains + max(
            _MOST_DOMAINS * domains.size, 8 * root.system.costs.least_batch
        )
        # A GPU fills its least batch by splitting several times over.
        widest = max(_WIDEST, 4 * root.system.costs.least_batch // domains.size)
        while not tree.finished and context.meter.stats.domains < last:
            tree.step()
            case, count = np.unique(tree.frontier.domains.case.cpu().numpy(), return_counts=True)
            self._proved[searched] = ~np.isin(searched, [*case, *tree.undecided])
            if len(dropped := case[(count > widest) | ~self._unrefuted(case)]):
                self._stalled.update(self._owner[dropped].tolist())
                tree.drop_cases(root.system.tensor(dropped))
                searched = searched[~np.isin(searched, dropped)]
