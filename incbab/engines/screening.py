"""A first look at many unrelated problems at once: an attack, bounds, and one short search.

On a small network, one easy problem cannot fill the kernels' lanes, and its time is mostly the
overhead of their calls. Here the cases of all problems share every call.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from incbab.attack.gradient import Attack, Refuted
from incbab.bounds.boxes import bound_boxes, hull_of
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import Root, tighten
from incbab.bounds.system import System
from incbab.network.runtime import Runtime
from incbab.properties.problem import Problem
from incbab.properties.query import Form
from incbab.properties.witness import Witness
from incbab.reuse.facts import Fact, NeuronBounds, ProvedCases, Stalled
from incbab.search import modes
from incbab.search.context import Context
from incbab.search.domains import Domains, whole_cases
from incbab.search.tree import Tree
from incbab_kernels import Descent, Detail, Ranges, Schedule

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


def in_batches(problems: dict[int, Problem], variables: int) -> Iterator[dict[int, Problem]]:
    """Those with the same forms go together, and others join while the forms stay few."""
    batch: dict[int, Problem] = {}
    forms: set[Form] = set()
    for number, problem in sorted(problems.items(), key=lambda item: item[1].forms):
        full = (len(batch) + 1) * len(problem.cases) * variables > _MOST_ENTRIES
        if batch and (full or (len(forms) > _MOST_FORMS and not forms >= set(problem.forms))):
            yield batch
            batch = {}
            forms = set()
        batch[number] = problem
        forms.update(problem.forms)
    if batch:
        yield batch


class _Collector(Attack):
    """A witness ends only its own problem."""

    replays = 1 << 12

    def __init__(self, runtime: Runtime, context: Context, owner: np.ndarray) -> None:
        seed = context.options.seed if context.options.attack else None
        super().__init__(runtime, context.problem, context.limits, context.meter, seed)
        self._owner = owner
        self.witnesses = dict[int, Witness]()

    def from_minimisers(
        self, system: System, case: Tensor, box: Tensor, slope: Tensor, steps: int
    ) -> None:
        super().from_minimisers(
            system, case, box, slope, min(steps, 2)
        )  # each case has had its attack

    def replay(self, system: System, case: int, point: np.ndarray) -> None:
        try:
            if self._owner[case] not in self.witnesses:
                super().replay(system, case, point)
        except Refuted as refuted:
            self.witnesses[int(self._owner[case])] = refuted.witness


class Screen:
    """What it has found is in `witnesses`, `proved` and `neurons`, however it ends."""

    def __init__(
        self, system: System, context: Context, runtime: Runtime, problems: Sequence[Problem]
    ) -> None:
        """`context` has the cases of all `problems`, in order."""
        self._owner = np.repeat(np.arange(len(problems)), [len(one.cases) for one in problems])
        self._attack = _Collector(runtime, context, self._owner)
        options = context.options.changed({"reuse": "off", "shorten": False})
        self._system = system
        self._context = replace(context, attack=self._attack, options=options)
        self._boxes = system.tensor(np.stack([one.region.ends for one in problems]))
        self.witnesses = self._attack.witnesses  # by the problems' numbers
        self.neurons: dict[int, Tensor] = {}  # (2, hidden)
        self._stalled: set[int] = set()  # those whose trees grew too wide
        self._proved = np.zeros(len(self._owner), bool)

    def proved(self, problem: int) -> np.ndarray:
        return self._proved[self._owner == problem]

    def facts(self, problem: int) -> list[Fact]:
        """Of one that has `neurons`."""
        bounds = self.neurons[problem].clone()
        stalled = problem in self._stalled
        return [ProvedCases(self.proved(problem)), NeuronBounds(bounds), *[Stalled()] * stalled]

    def _unrefuted(self, case: np.ndarray) -> np.ndarray:
        return ~np.isin(self._owner[case], list(self.witnesses))

    def _descend(self, case: np.ndarray, descent: Descent) -> Tensor:
        box = self._boxes[self._system.tensor(self._owner[case])]
        return self._attack.descend(
            self._system, self._system.tensor(case), box, box.mean(1).float(), descent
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
        box, bounds, scale = bound_boxes(system, self._boxes[system.tensor(chosen)], meter)
        self.neurons = dict(zip(chosen.tolist(), bounds[:, :, : system.hidden], strict=True))
        ranges = Ranges(hull_of(box)[None], hull_of(bounds)[None], scale)
        root = Root(system, self._context.problem.region, ranges)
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
        tighten(system, ranges, _NEURONS, self._context.meter, first_layer=1)
        self.neurons |= zip(chosen.tolist(), ranges.bounds[:, :, : system.hidden], strict=True)
        domains.bounds[:, :, : system.hidden] = ranges.bounds[
            system.tensor(place), :, : system.hidden
        ]
        return domains

    def _search(self, root: Root, domains: Domains) -> None:
        context = self._context
        searched = domains.case.cpu().numpy().copy()
        tree = Tree(context, root, _MODE, domains)
        last = context.meter.stats.domains + _MOST_DOMAINS * domains.size
        while not tree.finished and context.meter.stats.domains < last:
            tree.step()
            case, count = np.unique(tree.frontier.domains.case.cpu().numpy(), return_counts=True)
            self._proved[searched] = ~np.isin(searched, [*case, *tree.undecided])
            if len(dropped := case[(count > _WIDEST) | ~self._unrefuted(case)]):
                self._stalled.update(self._owner[dropped].tolist())
                tree.drop_cases(root.system.tensor(dropped))
                searched = searched[~np.isin(searched, dropped)]
