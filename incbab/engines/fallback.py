"""Beyond our operators: an attack and, only under `--engine auto_lirpa`, that library's bounds.

Only the bounds are taken on trust. They are computed in float64, on a conversion that was
checked against onnxruntime, and must clear a margin. Inputs are split until they do.
"""

from dataclasses import replace
from functools import cached_property
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from incbab.attack.goals import Goals, Objective
from incbab.attack.sampling import sample
from incbab.attack.witnesses import confirm
from incbab.base.errors import InputError
from incbab.base.files import blaming
from incbab.base.options import Options
from incbab.base.stats import Meter
from incbab.network.converted import ConvertedModel
from incbab.network.load import Network, require_fallback
from incbab.properties.problem import problems
from incbab.properties.query import Case, Query
from incbab.properties.region import Region
from incbab.properties.witness import Witness

# Not tuned: this path is for reach, not for speed.
_RESTARTS = 16
_STEPS = 40
_BATCH = 128
_SAMPLES = 16  # runs of the model itself
_MARGIN = 1e-6  # of the bound's terms
_NARROWEST = 1e-9  # of the first box's width
_SOURCES = {"onnx2torch": "PyPI", "auto_LiRPA": "its GitHub repository, as PyPI's is too old"}


def _require_libraries() -> None:
    if missing := [f"{name} from {at}" for name, at in _SOURCES.items() if not find_spec(name)]:
        raise InputError(
            f"for the engine auto_lirpa, install {' and '.join(missing)}; see docs/install.md"
        )


class _Rows:
    """A case's rows as dense float64 tensors."""

    def __init__(self, case: Case, network: Network) -> None:
        count = max(len(case.rows), 1)
        self.inputs, self.outputs = (
            torch.zeros(count, size).double() for size in (network.inputs, network.outputs)
        )
        self.limits = torch.tensor([row.limit for row in case.rows] or [1.0], dtype=torch.float64)
        for index, row in enumerate(case.rows):
            for matrix, terms in zip((self.inputs, self.outputs), row.form, strict=True):
                for column, coefficient in terms:
                    matrix[index, column] = coefficient

    def excess(self, x: Tensor, y: Tensor) -> Tensor:
        return (x @ self.inputs.T + y @ self.outputs.T - self.limits).amax(-1)


class FallbackEngine:
    """Runs on the CPU, and reuses nothing between queries."""

    def __init__(self, network: Network, limitation: str, options: Options) -> None:
        self._network = network
        self._limitation = limitation
        self._options = options
        if options.engine == "auto_lirpa":
            _require_libraries()

    @cached_property
    def model(self) -> ConvertedModel:
        with blaming(self._network.source):
            require_fallback(self._limitation)
        return ConvertedModel(self._network, self._limitation)

    def enclose(self, query: Query, meter: Meter) -> np.ndarray:
        if self._options.engine != "auto_lirpa":
            raise InputError(
                f"{self._network.source}: its outputs cannot be bounded: {self._limitation}"
            )
        meter.enter("bound")
        unit = torch.eye(self._network.outputs).double()
        forms = torch.cat([unit, -unit])
        least = np.full(2 * len(unit), np.inf)
        for box in query.regions:
            meter.deadline.check()
            own = self.model.lower_bounds(torch.tensor(box.ends[None]), forms)[0].numpy()
            trusted = np.isfinite(own) & self._faithful_in(box)
            own = np.where(trusted, own, -np.inf)
            least = np.minimum(least, own - _MARGIN * (1 + np.abs(own)))
        return least.reshape(2, -1) * [[1], [-1]]

    def _faithful_in(self, box: Region) -> bool:
        shares = np.random.default_rng(0).random((2, self._network.inputs))
        points = box.lower * (1 - shares) + box.upper * shares
        return self.model.agrees_at(points, self._network.runtime)

    def falsify(self, query: Query, meter: Meter) -> Witness | None:
        meter.enter("attack")
        random = np.random.default_rng(self._options.seed)
        for case in query.cases if self._options.attack else ():
            rows = _Rows(case, self._network)
            (low, high) = torch.tensor(case.region.ends)
            x = torch.tensor(
                random.uniform(case.region.lower, case.region.upper, (_RESTARTS, len(low)))
            )
            for step in range(_STEPS):
                meter.deadline.check()
                excess = rows.excess(x.requires_grad_(), self.model(x))
                if witness := self._confirm(case, x.detach(), excess.detach()):
                    return witness
                (gradient,) = torch.autograd.grad(excess.sum(), x)
                x = (
                    x.detach() - 0.25 * 0.88**step * (high - low) * gradient.nan_to_num().sign()
                ).clamp(low, high)
        return None

    def _confirm(self, case: Case, x: Tensor, excess: Tensor) -> Witness | None:
        least, best = excess.nan_to_num(torch.inf).min(0)
        return confirm(self._network.runtime, case, x[best].numpy()) if least <= 0 else None

    def minimise(self, query: Query, objective: Objective, meter: Meter) -> str:
        """By asking again below each witness. Nothing is proved before the last question."""
        verdict = "sat"
        while verdict == "sat":
            cases = objective.renewed(query.cases)
            verdict, witness = self.solve(replace(query, cases=cases), meter)
            if witness:
                objective.improve(witness)
        if verdict == "unsat":
            objective.least = objective.limits.copy()
        return verdict

    def solve(self, query: Query, meter: Meter) -> tuple[str, Witness | None]:
        if witness := self.falsify(query, meter):
            return "sat", witness
        for problem in problems(query.cases, may_pool=False):
            sample(goals := Goals(problem, self._network.runtime), _SAMPLES, self._options.seed)
            if goals.finished:
                return "sat", goals.witnesses[0]
        if query.cases and self._options.engine != "auto_lirpa":
            meter.reason = (
                f"{self._limitation}, and no counterexample was found; --engine auto_lirpa would "
                "try that library's bounds, which are taken on trust"
            )
            return "unknown", None
        meter.enter("bound")
        verdict = "unsat"
        for case in query.cases:
            own, witness = self._split_inputs(case, meter)
            if witness:
                return "sat", witness
            if not self._faithful_in(case.region):
                own = "unknown"
                meter.reason = "onnx2torch's conversion differs from onnxruntime"
            verdict = verdict if own == "unsat" else own
        return verdict, None

    def _split_inputs(self, case: Case, meter: Meter) -> tuple[str, Witness | None]:
        rows = _Rows(case, self._network)
        stack = torch.tensor(case.region.ends[None])
        verdict = "unsat"
        whole = stack[0, 1] - stack[0, 0]
        size = _BATCH if self.model.takes_batches else 1
        while len(stack):
            meter.check()
            stack, boxes = stack[:-size], stack[-size:]
            meter.stats.domains += len(boxes)
            boxes = boxes[~self._proves(boxes, rows)]
            centre = boxes.mean(1)
            relative = ((boxes[:, 1] - boxes[:, 0]) / whole).nan_to_num()
            if len(boxes) and (
                witness := self._confirm(case, centre, rows.excess(centre, self.model(centre)))
            ):
                return "sat", witness
            widest, axis = relative.max(1)
            verdict = "unknown" if (widest < _NARROWEST).any() else verdict
            halves = boxes.repeat(2, 1, 1, 1)
            for end in (0, 1):
                halves[end, :, end].scatter_(1, axis[:, None], centre.gather(1, axis[:, None]))
            stack = torch.cat([stack, halves[:, widest >= _NARROWEST].flatten(0, 1)])
        return verdict, None

    def _proves(self, boxes: Tensor, rows: _Rows) -> Tensor:
        """(boxes,): whether some row exceeds its limit throughout."""
        centre = boxes.mean(1)
        radius = (boxes[:, 1] - boxes[:, 0]) / 2
        least = self.model.lower_bounds(boxes, rows.outputs)
        margin = least + centre @ rows.inputs.T - radius @ rows.inputs.abs().T - rows.limits
        terms = 1 + least.abs() + rows.limits.abs() + boxes.abs().amax(1) @ rows.inputs.abs().T
        return (margin > _MARGIN * terms).any(1)
