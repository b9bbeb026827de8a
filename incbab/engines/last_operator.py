"""Models that end in a Softmax or in an increasing function, such as a Sigmoid.

A query that can be restated about the values before that operator costs no more than one about
logits. Any other is asked of the whole model.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from incbab.base.options import Options
from incbab.base.stats import Meter
from incbab.engines.native import NativeEngine
from incbab.engines.protocol import Screened
from incbab.engines.restating import restated
from incbab.network.importer.translate import SOFTMAXES, with_final
from incbab.network.load import Network
from incbab.properties.query import Query
from incbab.properties.witness import Witness
from incbab.reuse.store import Owners


class LastOperatorEngine:
    def __init__(self, network: Network, options: Options, cache: Path | None) -> None:
        assert network.graph and network.graph.final
        self._graph = network.graph
        self._final = network.graph.final
        self._before = NativeEngine(network, options, cache)
        self._cache = cache

    @cached_property
    def _whole(self) -> NativeEngine:
        network = replace(self._before.network, graph=with_final(self._graph))
        return NativeEngine(network, self._before.options, self._cache)

    def _restated(self, query: Query) -> Query | None:
        return restated(query, self._final, self._graph.rounds_to, self._graph.outputs)

    def solve(self, query: Query, owners: Owners, meter: Meter) -> tuple[str, Witness | None]:
        if before := self._restated(query):
            verdict, witness = self._before.solve(before, owners, meter, owner=query)
            # The cases for a flat sigmoid are coarse, and the whole model's bounds may do better.
            if not (verdict == "unknown" and len(before.cases) > len(query.cases)):
                return verdict, witness
        return self._whole.solve(query, owners, meter)

    def falsify(
        self, query: Query, start: np.ndarray | None, effort: int, meter: Meter
    ) -> Witness | None:
        before = self._restated(query)
        return (self._before if before else self._whole).falsify(
            before or query, start, effort, meter
        )

    def screen(self, queries: Sequence[Query], meter: Meter) -> Screened:
        before = [own for query in queries if (own := self._restated(query))]
        return self._before.screen(before, meter) if len(before) == len(queries) else {}

    def enclose(self, query: Query, meter: Meter) -> np.ndarray:
        return self._whole.enclose(query, meter)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return (self._before if self._final in SOFTMAXES else self._whole).jacobian(x)

    def forget(self) -> None:
        self._before.forget()
        vars(self).pop("_whole", None)
