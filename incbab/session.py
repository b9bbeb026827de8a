"""One network, many queries."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from incbab.clock import Deadline
from incbab.errors import OutOfBudget
from incbab.files import PathLike
from incbab.network.load import Network, load_network
from incbab.options import Options
from incbab.search.engine import Engine
from incbab.search.problem import problems
from incbab.spec.build import Robustness
from incbab.spec.query import Query
from incbab.spec.vnnlib import load_query
from incbab.stats import Meter, Progress, Stats


@dataclass(frozen=True, eq=False)
class Result:
    verdict: str  # sat, unsat, unknown or timeout
    witness: np.ndarray | None  # if sat: the input, in the model's shape and type
    output: np.ndarray | None  # and what onnxruntime gives for it
    stats: Stats
    seconds: float


class Session:
    def __init__(self, network: PathLike | Network, **options: Any) -> None:
        network = network if isinstance(network, Network) else load_network(network)
        self._engine = Engine(network, Options().changed(options))

    def verify(
        self,
        query: Query | Robustness | PathLike,
        *,
        timeout: float | None = None,
        domains: int | None = None,
        progress: Progress | None = None,
    ) -> Result:
        start, graph = time.perf_counter(), self._engine.network.graph
        meter = Meter(Deadline.after(timeout), np.inf if domains is None else domains, progress)
        verdict, witness = "unsat", None
        try:
            if isinstance(query, Robustness):
                query = query.for_outputs(graph.outputs)
            elif not isinstance(query, Query):
                query = load_query(query, meter.deadline)
            query.check_fits(graph.inputs, graph.outputs)
            for problem in problems(query.cases, self._engine.options.split != "relu"):
                outcome = self._engine.solve(problem, meter)
                if outcome.verdict != "unsat":
                    verdict, witness = outcome[:2]
                if verdict in ("sat", "timeout"):
                    break
        except OutOfBudget:
            verdict = "timeout"
        x, y = witness or (None, None)
        return Result(verdict, x, y, meter.stats, time.perf_counter() - start)
