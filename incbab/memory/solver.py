"""The engine with a memory: each problem starts from what is known, and adds to it."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from incbab.memory.disk import DiskCache
from incbab.memory.lessons import Memory, inherit
from incbab.search.attack import confirm
from incbab.search.engine import Engine
from incbab.search.lesson import Inheritance
from incbab.search.problem import Problem, problems
from incbab.spec.query import Query
from incbab.spec.witness import Witness
from incbab.stats import Meter


class RememberingSolver:
    def __init__(self, engine: Engine, cache: Path | None) -> None:
        self.engine, self._options = engine, engine.options
        self._disk = None
        if cache is not None and self._options.reuse != "off":
            self._disk = DiskCache(cache, engine.graph, self._options.cache_mb << 20)
        self.forget()

    def forget(self) -> None:
        self.memory = Memory(self._options.reuse, self._options.memory_mb << 20)

    def solve(
        self, query: Query, owners: Collection[Query] | None, meter: Meter
    ) -> tuple[str, Witness | None]:
        """Inherit from the queries `owners` or, if that is None, from all that are refined."""
        verdict = "unsat"
        cases = self.engine.without_ties(query.cases)
        for problem in problems(cases, may_pool=self._options.split != "relu"):
            own, witness = self._solve(query, problem, owners, meter)
            if own in ("sat", "timeout"):
                return own, witness
            verdict = verdict if own == "unsat" else own
        return verdict, None

    def falsify(
        self, query: Query, start: np.ndarray | None, effort: int, meter: Meter
    ) -> Witness | None:
        for problem in problems(query.cases, may_pool=True):
            meter.enter("reuse")
            if witness := self._stored_witness(problem, meter):
                return witness
            heir = self._inheritance(problem, None)
            if not heir.proved.all() and (
                witness := self.engine.falsify(problem, start, effort, meter)
            ):
                return self._keep(witness, problem)
        return None

    def _solve(
        self, query: Query, problem: Problem, owners: Collection[Query] | None, meter: Meter
    ) -> tuple[str, Witness | None]:
        meter.enter("reuse")
        if owners is None and (witness := self._stored_witness(problem, meter)):
            return "sat", witness
        seeds = (
            self.memory.seeds(problem)
            if self._options.attack and (owners is None or owners)
            else []
        )
        if seeds and (witness := self.engine.revisit(problem, seeds, meter)):
            return "sat", self._keep(witness, problem)
        meter.enter("reuse")
        heir = self._inheritance(problem, owners)
        heir.seeded = bool(seeds)
        verdict, witness, lesson = self.engine.solve(problem, heir, meter)
        if lesson:
            lesson = self.memory.within_level(lesson)
            self.memory.remember(query, lesson)
            if self._disk:
                self._disk.keep_lesson(lesson)
        return verdict, witness and self._keep(witness, problem)

    def _inheritance(self, problem: Problem, owners: Collection[Query] | None) -> Inheritance:
        heir = self.memory.inheritance(problem, owners)
        if self._disk and owners is None and not heir.proved.all():
            for lesson in self._disk.lessons(problem.box):
                inherit(heir, problem, self.memory.within_level(lesson))
                if heir.proved.all():
                    break
        return heir

    def _stored_witness(self, problem: Problem, meter: Meter) -> Witness | None:
        if not self._disk or self._options.reuse != "full":
            return None
        runtime = self.engine.runtime
        for x in self._disk.witnesses(problem.box):
            y = runtime(x).ravel()
            for case in problem.cases:
                near = all(row.holds(x, y) for row in case.rows) and case.box.holds_rounded(x)
                if near and (witness := confirm(runtime, case, x)):
                    self.memory.remember_witness(witness.x)
                    meter.stats.inherited += 1
                    meter.witness_was_stored = True
                    return witness
        return None

    def _keep(self, witness: Witness, problem: Problem) -> Witness:
        self.memory.remember_witness(witness.x)
        if self._disk and self._options.reuse == "full":
            self._disk.keep_witness(witness.x, problem.box)
        return witness
