"""One network on one device, ready for problems."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch

from incbab.bounds.lowering import Compiled, lower
from incbab.conflicts.analyser import ConflictAnalyser
from incbab.conflicts.pool import Conflicts
from incbab.errors import InputError, OutOfBudget
from incbab.network.load import Network
from incbab.options import Options, suggestion
from incbab.search.attack import Attack, Refuted
from incbab.search.branching import RULES
from incbab.search.problem import Problem
from incbab.search.strategy import Strategy
from incbab.search.tree import Context
from incbab.spec.query import Form
from incbab.spec.witness import Witness
from incbab.stats import Meter


class Outcome(NamedTuple):
    verdict: str
    witness: Witness | None
    conflicts: Conflicts


def choose_device(name: str) -> torch.device:
    if name == "cuda" and not torch.cuda.is_available():
        cause = "no GPU is visible" if torch.version.cuda else "this build of torch has no CUDA"
        raise InputError(f"the device 'cuda' was asked for, but {cause}")
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")


def check_options(options: Options) -> None:
    """The checks that `Options` cannot make without torch."""
    choose_device(options.device)
    if options.branching not in RULES:
        hint = suggestion(options.branching, RULES)
        raise InputError(f"branching cannot be {options.branching!r}; {hint}")


class Engine:
    def __init__(self, network: Network, options: Options) -> None:
        check_options(options)
        self.network, self.options, self.device = network, options, choose_device(options.device)
        self.compiled = lru_cache(16)(self._compile)

    def _compile(self, forms: tuple[Form, ...]) -> Compiled:
        return Compiled(
            lower(self.network.graph, forms), self.device, self.options.kernels == "tuned"
        )

    def solve(self, problem: Problem, meter: Meter, inherited: Sequence[Conflicts] = ()) -> Outcome:
        meter.enter("load")
        options, net, analyser = self.options, self.compiled(problem.forms), ConflictAnalyser()
        analyser.begin_query(inherited)
        limits, witness = net.tensor(problem.limits), None
        attack = Attack(
            self.network.runtime, problem, limits, meter, options.seed if options.attack else None
        )
        try:
            proved = Strategy(Context(problem, options, meter, attack, analyser), net, limits).run()
            verdict = "unsat" if proved else "unknown"
        except Refuted as refuted:
            verdict, witness = "sat", refuted.witness
        except OutOfBudget:
            verdict = "timeout"
        meter.enter("reuse")
        return Outcome(verdict, witness, analyser.recorded)
