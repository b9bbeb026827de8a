"""Looking for counterexamples, and confirming them on the original model."""

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.lowering import CALL_WORK, Compiled
from incbab.network.runtime import Runtime
from incbab.search.problem import Problem
from incbab.spec.query import Case
from incbab.spec.witness import Witness
from incbab.stats import Meter
from incbab_kernels import Descent

_REPLAYS = 3  # of the best points of one attempt
_NEAR = 1e-5  # a float32 miss by less than this may be a hit in the model's own arithmetic
_CHUNK_WORK = 3e9
_SEEDED = 16  # points


class Refuted(Exception):
    """Ends a search: the witness is confirmed."""

    def __init__(self, witness: Witness) -> None:
        self.witness = witness


def confirm(runtime: Runtime, case: Case, x: np.ndarray) -> Witness | None:
    """The only source of witnesses: x, rounded into the box, meets every row under onnxruntime."""
    point = case.box.round_into(x, runtime.dtype)
    if not np.isfinite(point).all():
        return None
    y = runtime(point)
    if all(row.holds(point, y.ravel()) for row in case.rows):
        return Witness(point.reshape(runtime.shape), y)
    return None


class Attack:
    """Raises `Refuted` when it succeeds. Switched off, it still tests the points it is given."""

    def __init__(
        self, runtime: Runtime, problem: Problem, limits: Tensor, meter: Meter, seed: int | None
    ) -> None:
        self._runtime, self._problem, self._limits, self._meter = runtime, problem, limits, meter
        self._random = None if seed is None else np.random.default_rng(seed)
        self.work = 0.0

    @property
    def enabled(self) -> bool:
        return self._random is not None

    def replay(self, net: Compiled, case: int, point: np.ndarray) -> None:
        """Try one point, given over the system's own inputs."""
        x = self._problem.cases[case].box.lower.copy()
        x[net.free] = point
        if witness := confirm(self._runtime, self._problem.cases[case], x):
            raise Refuted(witness)

    def descend(
        self, net: Compiled, case: Tensor, box: Tensor, points: Tensor, descent: Descent
    ) -> Tensor:
        """Improve float32 `points` (P, n) in place, each for its `case`; give their margins."""
        descent = descent if self.enabled else Descent(0)
        work = len(points) * net.work[-1] * (2 * descent.steps + 1) + CALL_WORK
        self.work += work
        self._meter.work += work
        value = net.program.descend(points, box, self._limits.index_select(0, case), descent)
        best = value.topk(min(_REPLAYS, len(value)), largest=False)
        for margin, index in zip(best.values.tolist(), best.indices.tolist(), strict=True):
            if margin <= _NEAR:
                self.replay(net, int(case[index]), points[index].cpu().numpy())
        return value

    def revisit(self, net: Compiled, case: Tensor, box: Tensor, seeds: list[np.ndarray]) -> None:
        """Start from earlier witnesses, moved into boxes (len(case) or 1, 2, n)."""
        points = net.tensor(np.stack(seeds[: max(1, _SEEDED // len(case))]).astype(np.float32))
        repeats = len(points)
        box = box if len(box) == 1 else box.repeat(repeats, 1, 1)
        points = points.repeat_interleave(len(case), 0)
        self.descend(net, case.repeat(repeats), box, points, Descent(2, 1.0, 0.25))

    def polish(self, net: Compiled, case: Tensor, box: Tensor, start: np.ndarray) -> None:
        """A slow descent for each case, from a point that nearly succeeds."""
        points = net.tensor(start.astype(np.float32)).repeat(len(case), 1)
        self.descend(net, case, box, points, Descent(25, 0.25, 0.87))

    def restart(self, net: Compiled, case: Tensor, box: Tensor, restarts: int, steps: int) -> None:
        """Descend from random points of boxes (len(case) or 1, 2, n), then polish the best."""
        if self._random is None:
            return
        chunk = max(32, int(_CHUNK_WORK / (net.work[-1] * 2 * steps)) // 32 * 32)
        for start in range(0, restarts, chunk):
            self._meter.deadline.check()
            owner = torch.arange(start, min(start + chunk, restarts), device=net.device) % len(case)
            boxes = box if len(box) == 1 else box.index_select(0, owner)
            # A share of the coordinates starts on the box's faces, where extremes often lie.
            share = self._random.random((len(owner), net.inputs), np.float32) * 1.3 - 0.15
            low, high = boxes.float().unbind(1)
            points = torch.addcmul(low, net.tensor(share), high - low)
            decay = 0.02 ** (1 / steps)
            value = self.descend(net, case[owner], boxes, points, Descent(steps, 0.3, decay))
            if len(owner) >= 128:
                best = value.topk(32, largest=False).indices
                boxes = boxes if len(boxes) == 1 else boxes[best]
                self.descend(
                    net,
                    case[owner[best]],
                    boxes,
                    points[best],
                    Descent(2 * steps, 0.01, decay**0.5),
                )
