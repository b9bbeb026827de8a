"""Looking for counterexamples by signed gradient steps."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.attack.goals import Goals
from incbab.base.stats import Meter
from incbab.bounds.backend import fetch
from incbab.bounds.system import System
from incbab.properties.problem import FEW_INPUTS, Problem
from incbab_kernels import Descent
from incbab_kernels.balls import Ball

_NEAR = 1e-5  # a float32 miss by less than this may be a hit in the model's own arithmetic
_REPLAYS = 3  # of an attempt's best points: each costs a run of onnxruntime
_SHARED_REPLAYS = 1 << 12  # where many questions share the attempt
# Steps, first size and decay. Small steps finish a near miss; two large ones reach a corner.
_POLISH = Descent(50, 0.03, 0.9)
_TO_CORNERS = Descent(2, 1.0, 0.5)
# From an earlier witness this spares `explain` 98% of the roots that two steps leave. From a box's
# centre it finds next to nothing more.
_ONWARDS = Descent(8, 0.5, 0.8)
_OPENING = 10  # chunks of work for the first attempt on a large network: about a second


class _Starts(NamedTuple):
    case: Tensor  # (P,)
    box: Tensor  # (P or 1, 2, n)
    points: Tensor  # (P, n)


class NearMiss(NamedTuple):
    """The point that came nearest to being unsafe. It stays on the device until it is needed."""

    margin: float
    case: Tensor  # ()
    values: Tensor  # of the inputs `free`
    free: np.ndarray

    def point(self, problem: Problem) -> np.ndarray:
        box = problem.cases[int(self.case)].region
        x = box.lower.copy()
        x[self.free] = self.values.cpu().numpy()
        return np.asarray(x.clip(box.lower, box.upper))


class Attack:
    """It offers its best points to the goals. Switched off, it still tests those it is given."""

    def __init__(self, goals: Goals, limits: Tensor, meter: Meter, seed: int | None) -> None:
        """`limits` are the goals', on the device. They are kept up to date."""
        self.work = 0.0
        self.nearest: NearMiss | None = None
        self._goals = goals
        self._limits = limits
        self._meter = meter
        self._seed = seed
        self._is_shared = goals.questions > 1
        self._balls: tuple[np.ndarray, Ball | None] | None = None  # over the latest system's inputs

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    @property
    def enabled(self) -> bool:
        return self._seed is not None

    def _ball(self, system: System, case: Tensor) -> Ball | None:
        if self._balls is None or self._balls[0] is not system.free:
            problem = self._goals.problem
            cases = problem.cases[:1] if problem.shares_box else problem.cases
            self._balls = (system.free, system.balls([own.region.ball for own in cases]))
        ball = self._balls[1]
        return ball.take(case) if ball else None

    def replay(self, system: System, case: int, point: np.ndarray) -> None:
        """Try one point, given over the system's own inputs."""
        goals = self._goals
        x = goals.problem.cases[case].region.lower.copy()
        x[system.free] = point
        if goals.offer(case, x) and goals.objective:
            self._limits.copy_(system.tensor(goals.problem.limits))
            self.nearest = None

    def descend(
        self, system: System, case: Tensor, box: Tensor, points: Tensor, descent: Descent
    ) -> Tensor:
        """Improve float32 `points` (P, n) in place, each for its `case`; give their margins."""
        if self._goals.finished:
            return points.new_zeros(len(points))
        descent = descent if self.enabled else Descent(0)
        work = len(points) * system.work[-1] * (2 * descent.steps + 1) + system.costs.call
        self.work += work
        self._meter.work += work
        limits = self._limits.index_select(0, case)
        value = system.program.descend(points, box, limits, descent, self._ball(system, case))
        replays = _SHARED_REPLAYS if self._is_shared else _REPLAYS
        best = value.topk(min(replays, len(value)), largest=False)
        for margin, index in zip(*fetch(*best), strict=True):
            if margin < (np.inf if self.nearest is None else self.nearest.margin):
                point = points[index].clone()
                self.nearest = NearMiss(margin, case[index].clone(), point, system.free)
            if margin <= _NEAR and not self._goals.finished:
                self.replay(system, int(case[index]), points[index].cpu().numpy())
        return value

    def open(self, system: System, case: Tensor, box: Tensor) -> None:
        """The first attempt: straight from each box's centre to a corner, then at random."""
        restarts = max(32, len(case))
        if system.on_graph:
            restarts = min(restarts, int(_OPENING * system.costs.chunk / (22 * system.work[-1])))
            nearest = self._nearest(case, max(restarts, system.costs.lanes))
            case = case[nearest]
            box = box if len(box) == 1 else box[nearest]
        ball = self._ball(system, case)
        centres = ball.centre if ball else box.mean(1)
        centres = centres.float().expand(len(case), -1).clone()
        self.descend(system, case, box, centres, _TO_CORNERS)
        self.restart(system, case, box, restarts, 8)

    def _nearest(self, case: Tensor, count: int) -> Tensor:
        """The places in `case` of the `count` that the centre of the box comes nearest to."""
        x = self._goals.problem.region.ends.mean(0)
        y = self._goals.runtime(x).ravel()
        rows = [
            sum(c * x[i] for i, c in inputs) + sum(c * y[i] for i, c in outputs)
            for inputs, outputs in self._goals.problem.forms
        ]
        return (self._limits.new_tensor(rows) - self._limits[case]).amax(1).argsort()[:count]

    def revisit(self, system: System, case: Tensor, box: Tensor, seeds: list[np.ndarray]) -> None:
        """Start from earlier witnesses, moved into boxes (len(case) or 1, 2, n)."""
        points = system.tensor(np.array(seeds, np.float32).repeat(len(case), 0))
        box = box if len(box) == 1 else box.repeat(len(seeds), 1, 1)
        for descent in (_TO_CORNERS, _ONWARDS):
            self.descend(system, case.repeat(len(seeds)), box, points, descent)

    def from_minimisers(
        self, system: System, case: Tensor, box: Tensor, slope: Tensor, steps: int
    ) -> None:
        """Start where linear bounds with these slopes (len(case), n) are least."""
        self._meter.enter("attack")
        low, high = box.unbind(1)
        points = torch.where(slope < 0, high, low)
        if ball := self._ball(system, case):
            points = ball.least(slope.double(), low, high)[1]
        if self._is_shared:  # each case has had its attack, and steps are all that costs
            steps = min(steps, 2)
        self.descend(system, case, box, points.float(), Descent(steps, 0.6, 0.6))

    def polish(self, system: System, case: Tensor, box: Tensor, start: np.ndarray) -> None:
        """A slow descent for each case, from a point that nearly succeeds."""
        points = system.tensor(start.astype(np.float32)).repeat(len(case), 1)
        self.descend(system, case, box, points, Descent(25, 0.25, 0.87))

    def restart(self, system: System, case: Tensor, box: Tensor, restarts: int, steps: int) -> None:
        """Descend from random points of boxes (len(case) or 1, 2, n), then polish the best."""
        if not self.enabled:
            return
        size = min(0.7, 10 / steps)
        decay = 0.02 ** (1 / steps)
        least = min(32, 4 * system.costs.lanes)
        chunk = max(least, int(system.costs.chunk / (system.work[-1] * 2 * steps)) // least * least)
        for start in range(0, restarts, chunk):
            if self._goals.finished:
                return
            self._meter.deadline.check()
            count = min(chunk, restarts - start)
            starts = self._sample(system, case, box, start, count)
            self._descend_best(system, starts, Descent(steps, size, decay), polish=count >= 128)
            if system.inputs <= FEW_INPUTS and not system.on_graph:
                # With few inputs, looking at many points finds what gradients lead away from.
                starts = self._sample(system, case, box, start, count * steps * 2)
                self._descend_best(system, starts, Descent(0), polish=count >= 64)

    def _sample(self, system: System, case: Tensor, box: Tensor, first: int, count: int) -> _Starts:
        """Random points, with some coordinates on the box's faces, where extremes often lie."""
        owner = torch.arange(first, first + count, device=system.device) % len(case)
        box = box if len(box) == 1 else box.index_select(0, owner)
        spread = 1 + 2 * self._random.random((count, 1), np.float32) ** 2
        offset = (self._random.random((count, system.inputs), np.float32) - 0.5) * spread
        low, high = box.float().unbind(1)
        return _Starts(
            case[owner], box, torch.addcmul((low + high) / 2, system.tensor(offset), high - low)
        )

    def _descend_best(
        self, system: System, starts: _Starts, descent: Descent, polish: bool
    ) -> None:
        value = self.descend(system, *starts, descent)
        if polish:
            best = value.topk(32, largest=False).indices
            box = starts.box if len(starts.box) == 1 else starts.box[best]
            self.descend(system, starts.case[best], box, starts.points[best], _POLISH)
