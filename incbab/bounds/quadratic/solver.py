"""The quadratic bound on one root: many attempts at once, and what they cost.

A CPU gives each core one domain at a time. A GPU takes each step for all of them together. The
tests run on the host either way.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import torch

from incbab.base.stats import Meter
from incbab.bounds.backend import fetch
from incbab.bounds.neurons import Root
from incbab.bounds.quadratic.attempt import FIRST_THRIFT, ROUND, Attempt, Start
from incbab.bounds.quadratic.reduced import Reduced, can_reduce
from incbab.bounds.quadratic.relaxation import Goal, Normalised
from incbab.bounds.quadratic.rule import Domain, Sphere
from incbab.bounds.team import Team
from incbab_kernels.cpu.moments import CpuProposer
from incbab_kernels.moments import Moments, Proposer, ReferenceProposer, Relaxation

# Measured on CNN-A and oval22. A step takes as long as this many bounding passes on one core,
_PASSES_A_STEP = 9
_CALLS_A_ROUND = 5  # and the Python around a round, or around a test, as this many calls.
_CALLS_A_TEST = 12
_SETUP_STEPS = 60  # for a root
_GOAL_STEPS = 20
_SOLVE_STEPS = 20  # from a factor to a bound
_LAUNCHES_A_LAYER = 150  # in one step of plain torch
_MOST_OPEN = 8000  # a test of more could not be cut short for seconds


def suits(root: Root) -> bool:
    system = root.system
    if system.on_graph or not can_reduce(system.matrix) or root.case_balls:
        return False
    if (ball := root.region.ball) and not (ball.norm == 2 and ball.radius > 0):
        return False
    count = root.open_neurons
    factors = system.backend.threads + 2  # one for each test under way, and those that are kept
    fits = 0 < count <= _MOST_OPEN and 8 * count**2 * factors < system.backend.budget
    return fits and bool(root.ranges.scale.isfinite().all())


def _step_work(root: Root) -> float:
    return _PASSES_A_STEP * root.system.multiply_adds


def _test_work(root: Root, open_neurons: int) -> float:
    """A step for every eighty rows of B B', the solves, and the factorisation."""
    steps = open_neurons / 80 + _SOLVE_STEPS
    return (
        steps * _step_work(root) + 0.03 * open_neurons**3 + _CALLS_A_TEST * root.system.costs.call
    )


def first_work(root: Root) -> float:
    """Of setting up, and of two cases that close at once."""
    steps = _SETUP_STEPS + 2 * (_GOAL_STEPS + 2 * ROUND)
    return steps * _step_work(root) + 2 * _test_work(root, root.open_neurons)


class Solver:
    def __init__(self, root: Root, meter: Meter) -> None:
        system = root.system
        self.root = root
        self.team = Team(system.backend.threads)
        self._meter = meter
        self._goals: dict[bytes, Goal] = {}
        self._thrift = FIRST_THRIFT
        self._box, self.bounds, self._scale = fetch(
            root.ranges.box[0], root.ranges.bounds[0], root.ranges.scale
        )
        self._sphere = None
        if ball := root.region.ball:
            self._sphere = Sphere(ball.centre[system.free], ball.scale[system.free], ball.radius)
        self.reduced = Reduced(system.matrix, self.bounds)
        self.test_work = _test_work(root, len(self.reduced.open))
        self.solve_work = _SOLVE_STEPS * _step_work(root)
        meter.work += _SETUP_STEPS * _step_work(root)

    @cached_property
    def _fold(self) -> Normalised:
        return Normalised(self.reduced, self._box, self.bounds, self._sphere)

    @cached_property
    @np.errstate(all="ignore")
    def _on_host(self) -> Proposer:
        return CpuProposer(self._fold.system, self.reduced.open)

    @cached_property
    def _in_torch(self) -> Proposer:
        return ReferenceProposer(self._fold.system, self.reduced.open, self.root.system.device)

    def domain(self, bounds: np.ndarray, reduced: Reduced | None = None) -> Domain:
        """From ends (2, N) within the root's; by default, for this root's open ReLUs."""
        return Domain.of(reduced or self.reduced, self._box, bounds, self._scale, self._sphere)

    def prepare(self, weights: Sequence[np.ndarray]) -> None:
        """For attempts with these weights on the rows."""
        new = {own.tobytes(): own for own in weights if own.tobytes() not in self._goals}
        goals = self.team.run([partial(self._fold.goal, own) for own in new.values()])
        self._goals.update(zip(new, goals, strict=True))
        self._meter.work += len(new) * _GOAL_STEPS * _step_work(self.root)

    def attempt(self, domain: Domain, weights: np.ndarray, start: Start | None) -> Attempt:
        return Attempt(self._fold, self._goals[weights.tobytes()], domain, start, self._thrift)

    def run(self, attempts: Sequence[Attempt], until_test: bool = False) -> None:
        """Until each is over, or else only until it would be tested."""
        if not attempts:
            return
        before = [(one.rounds, one.tests) for one in attempts]
        system = self.root.system
        round_work = ROUND * _step_work(self.root) + _CALLS_A_ROUND * system.costs.call
        launches = ROUND * _LAUNCHES_A_LAYER * len(system.layout.kinds) * system.costs.launch
        on_host = round_work / system.backend.threads
        on_gpu = launches / len(attempts) + ROUND * _PASSES_A_STEP * system.work[-1]
        if not system.backend.tuned or (system.backend.is_gpu and on_gpu < on_host):
            self._in_step(attempts, self._in_torch, self.team, until_test)
        else:
            alone = Team(1)
            proposer = self._on_host
            self.team.run(
                [partial(self._in_step, [one], proposer, alone, until_test) for one in attempts]
            )

        works = [
            (one.rounds - rounds) * round_work + (one.tests - tests) * self.test_work
            for one, (rounds, tests) in zip(attempts, before, strict=True)
        ]
        self._meter.work += max(sum(works), 2 * max(works))  # the longest keeps a core waiting
        for one in attempts:
            self._thrift = float(np.sqrt(self._thrift * one.thrift))

    def _in_step(
        self, attempts: Sequence[Attempt], proposer: Proposer, team: Team, until_test: bool
    ) -> None:
        while attempts := [one for one in attempts if not one.is_over]:
            self._meter.deadline.check()
            if stale := [one for one in attempts if not one.is_ready]:
                self._improve(stale, proposer)
            if until_test:
                attempts = [one for one in attempts if not one.is_ready]
            else:
                team.run([one.test for one in attempts if one.is_ready])

    @np.errstate(all="ignore")
    def _improve(self, attempts: Sequence[Attempt], proposer: Proposer) -> None:
        """One round for each. The moments are copied, since siblings start from the same."""
        moments = Moments(*map(torch.cat, zip(*(one.moments for one in attempts), strict=True)))
        parts = [
            (one.goal.row, one.ends, one.caution * one.goal.damping, one.goal.give)
            for one in attempts
        ]
        arrays = (*map(np.stack, zip(*parts, strict=True)), self._fold.ball)
        relaxation = Relaxation(*(torch.from_numpy(own.astype(np.float32)) for own in arrays))
        proposer.improve(moments, relaxation, ROUND)
        for index, one in enumerate(attempts):
            one.moments = Moments(*(part[index : index + 1] for part in moments))
            one.look()
