"""The model as it runs. Where room for its rounding leaves no proof, the reals are asked too."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from incbab.base.stats import Meter
from incbab.engines.protocol import Engine, Screened
from incbab.network.graph import Folding
from incbab.network.load import Network
from incbab.properties.query import Query
from incbab.properties.witness import Witness
from incbab.reuse.store import Owners

_ONLY_REAL = (
    "the property holds over the reals, but by less than the model's {} can round or overflow, "
    "and no witness was found; --arithmetic real accepts that"
)
_ORDERED = (
    "some constants that the model computes depend on the order of its sums, which "
    "--arithmetic float32 does not cover; --arithmetic model takes onnxruntime's"
)


class RoundedEngine:
    def __init__(
        self, network: Network, make: Callable[[Network], Engine], worst_case: bool
    ) -> None:
        """`worst_case`: an `unsat` must cover every order of evaluation, not only the model's."""
        assert network.graph
        self._network = network
        self._make = make
        self._rounded = make(network)
        # The room covers the reals too, unless the model's constants are not the reals'.
        self._covers_the_reals = network.graph.folding == Folding.EXACT
        self._refuses = worst_case and network.graph.folding == Folding.ORDERED

    @cached_property
    def _real(self) -> Engine:
        return self._make(self._network.over_the_reals)

    def solve(self, query: Query, owners: Owners, meter: Meter) -> tuple[str, Witness | None]:
        meter.met_rounding = False
        verdict, witness = self._rounded.solve(query, owners, meter)
        if verdict == "unknown" and meter.met_rounding:
            # The search stopped at a near miss. A plain witness may still lie elsewhere.
            verdict, witness = self._real.solve(query, owners, meter)
            if verdict == "unsat":
                verdict = "unknown"
                meter.reason = _ONLY_REAL.format(self._network.runtime.dtype)
        elif verdict == "unsat" and self._refuses:
            verdict = "unknown"
            meter.reason = _ORDERED
        elif verdict == "unsat" and not self._covers_the_reals:
            verdict, witness = self._real.solve(query, owners, meter)
        return verdict, witness

    def falsify(
        self, query: Query, start: np.ndarray | None, effort: int, meter: Meter
    ) -> Witness | None:
        return self._rounded.falsify(query, start, effort, meter)

    def screen(self, queries: Sequence[Query], meter: Meter) -> Screened:
        answers = self._rounded.screen(queries, meter)
        return {place: own for place, own in answers.items() if own or self._covers_the_reals}

    def enclose(self, query: Query, meter: Meter) -> np.ndarray:
        ends = self._rounded.enclose(query, meter)
        if self._covers_the_reals:
            return ends
        others = (
            ends * 0 + [[-np.inf], [np.inf]] if self._refuses else self._real.enclose(query, meter)
        )
        return np.stack([np.fmin(ends[0], others[0]), np.fmax(ends[1], others[1])])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._rounded.jacobian(x)

    def forget(self) -> None:
        for engine in filter(None, (self._rounded, vars(self).get("_real"))):
            engine.forget()
