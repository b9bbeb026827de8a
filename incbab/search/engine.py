"""One network on one device, ready for problems."""

import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.backend import Backend
from incbab.bounds.lowering import Compiled, lower
from incbab.bounds.margins import bound_rows
from incbab.bounds.neurons import bound_root
from incbab.conflicts.analyser import ConflictAnalyser
from incbab.errors import InputError, OutOfBudget
from incbab.network.agreement import agrees_within
from incbab.network.graph import Graph
from incbab.network.runtime import Runtime
from incbab.options import Options, suggestion
from incbab.process import usable_cores
from incbab.search.attack import Attack, Refuted
from incbab.search.branching import RULES
from incbab.search.context import Context
from incbab.search.lesson import Inheritance, Lesson
from incbab.search.problem import Problem, problems
from incbab.search.strategy import Strategy
from incbab.spec.query import Box, Case, Form, Row
from incbab.spec.witness import Witness
from incbab.stats import Meter

_UNFAITHFUL = "the imported network differs from onnxruntime on these inputs, so nothing is proved"


class Outcome(NamedTuple):
    verdict: str
    witness: Witness | None
    lesson: Lesson | None


def choose_device(name: str) -> torch.device:
    if name == "cuda" and not torch.cuda.is_available():
        cause = "no GPU is visible" if torch.version.cuda else "this build of torch has no CUDA"
        raise InputError(f"the device 'cuda' was asked for, but {cause}")
    if name == "cpu" or not torch.cuda.is_available():
        return torch.device("cpu")
    return torch.device("cuda", torch.cuda.current_device())


def check_options(options: Options) -> None:
    """The checks that `Options` cannot make without torch."""
    choose_device(options.device)
    if options.branching not in RULES:
        hint = suggestion(options.branching, RULES)
        raise InputError(f"branching cannot be {options.branching!r}; {hint}")


class Engine:
    def __init__(self, graph: Graph, runtime: Runtime, options: Options) -> None:
        self.graph, self.runtime, self.options = graph, runtime, options
        self.device = choose_device(options.device)
        threads = min(torch.get_num_threads(), usable_cores())
        self._backend = Backend(self.device, options.kernels == "tuned", threads)
        self.compiled = lru_cache(16)(self._compile)
        self._compared: Box | None = None  # where the graph last agreed with onnxruntime

    def _compile(self, forms: tuple[Form, ...]) -> Compiled:
        return lower(self.graph, forms, self._backend)

    def without_ties(self, cases: Sequence[Case]) -> list[Case]:
        """Bounds give up a margin, so they never refute `relu(x) < 0`. The outputs' ranges do."""
        rows = {row for case in cases for row in case.rows if row.strict}
        ends = self.graph.output_range
        impossible = {row for row in rows if row.fails_throughout(ends)}
        return [case for case in cases if not impossible or impossible.isdisjoint(case.rows)]

    def _faithful_in(self, box: Box) -> bool:
        """Whether the graph agrees with onnxruntime in this box, or in one much like it."""
        last = self._compared
        if last is None or not (last.contains(box) or last.overlap(box) > 0.5):
            if not agrees_within(self.graph, self.runtime, box.ends):
                warnings.warn(_UNFAITHFUL, stacklevel=2)
                return False
            self._compared = box
        return True

    def solve(self, problem: Problem, heir: Inheritance, meter: Meter) -> Outcome:
        meter.stats.inherited += int(heir.proved.sum())
        if heir.proved.all():
            return Outcome("unsat", None, None)
        meter.enter("load")
        net, context = self.compiled(problem.forms), self._context(problem, meter)
        meter.enter("conflicts")
        context.analyser.begin_query(heir.conflicts)
        strategy, verdict, witness = Strategy(context, net, heir), "unknown", None
        try:
            strategy.run()
        except Refuted as refuted:
            verdict, witness = "sat", refuted.witness
        except OutOfBudget:
            verdict = "timeout"
        meter.enter("load")
        if not self._faithful_in(problem.box):
            return Outcome(verdict, witness, None)
        meter.enter("reuse")
        lesson = strategy.lesson()
        lesson.conflicts = context.analyser.recorded
        return Outcome(
            "unsat" if witness is None and lesson.proved.all() else verdict, witness, lesson
        )

    def falsify(
        self, problem: Problem, start: np.ndarray | None, effort: int, meter: Meter
    ) -> Witness | None:
        """Attack alone: from `start`, if given, and from 32 * `effort` random points."""

        def moves(attack: Attack, net: Compiled, case: Tensor, boxes: Tensor) -> None:
            if start is not None:
                attack.polish(net, case, boxes, start)
            attack.restart(net, case, boxes, 32 * effort, 20)

        return self._attack(problem, meter, moves)

    def revisit(self, problem: Problem, seeds: list[np.ndarray], meter: Meter) -> Witness | None:
        """A short attack from earlier witnesses."""
        return self._attack(problem, meter, partial(Attack.revisit, seeds=seeds))

    def enclose(self, boxes: Sequence[Box], meter: Meter) -> np.ndarray:
        """Each output's ends (2, outputs) over all the boxes, by CROWN."""
        forms = sorted(
            Form((), ((j, sign),)) for j in range(self.graph.outputs) for sign in (-1.0, 1.0)
        )
        rows, least = tuple(Row(form, 0.0) for form in forms), np.full(len(forms), np.inf)
        for problem in problems([Case(box, rows) for box in boxes], may_pool=True):
            if not self._faithful_in(problem.box):
                return np.repeat([[-np.inf], [np.inf]], self.graph.outputs, 1)
            net, context = self.compiled(problem.forms), self._context(problem, meter)
            root = bound_root(net, problem.box, meter)
            domains = context.whole_cases(
                root, torch.arange(len(problem.cases), device=self.device)
            )
            value = bound_rows(net, domains.region(root), meter)[1].value.view(domains.size, -1)
            least = np.minimum(least, value.amin(0).cpu().numpy())
        return np.stack([least[1::2], -least[0::2]])

    def _attack(self, problem: Problem, meter: Meter, moves: Callable[..., None]) -> Witness | None:
        meter.enter("attack")
        net, context = self.compiled(problem.forms), self._context(problem, meter)
        try:
            moves(
                context.attack,
                net,
                torch.arange(len(problem.cases), device=self.device),
                context.boxes,
            )
        except Refuted as refuted:
            return refuted.witness
        return None

    def _context(self, problem: Problem, meter: Meter) -> Context:
        options, limits = self.options, torch.tensor(problem.limits, device=self.device)
        seed = options.seed if options.attack else None
        attack = Attack(self.runtime, problem, limits, meter, seed)
        boxes = torch.tensor(problem.boxes, device=self.device)
        return Context(
            problem,
            limits,
            boxes,
            options,
            meter,
            attack,
            ConflictAnalyser(),
            overlap=self.device.type != "cpu",
        )
