"""Models with jumps, asked about inputs that are pinned exactly on one: a mask, or an index.

Bounds allow both values at a jump. So the model is imported again with those inputs as constants.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from incbab.base.errors import Unsupported
from incbab.base.stats import Meter
from incbab.engines.protocol import Engine, Screened
from incbab.network.load import Network
from incbab.properties.query import Query, Region
from incbab.properties.witness import Witness
from incbab.reuse.store import Owners


class PinningEngine:
    def __init__(self, network: Network, make: Callable[[Network], Engine]) -> None:
        self._network = network
        self._make = make
        self._general = make(network)
        self._latest = b"", self._general

    def _engine(self, query: Query, meter: Meter) -> Engine:
        if not query.regions:
            return self._general
        low, high = Region.hull(np.stack([box.ends for box in query.regions])).ends
        pinned = np.where(low == high, low, np.nan)
        graph = self._network.graph
        if pinned.tobytes() != self._latest[0]:
            assert graph
            engine = self._general
            if graph.sits_on_a_jump(pinned):
                with suppress(Unsupported):  # as for an index that rounding could change
                    engine = self._make(self._network.with_pinned(pinned, meter.deadline))
            self._latest = pinned.tobytes(), engine
        return self._latest[1]

    def solve(self, query: Query, owners: Owners, meter: Meter) -> tuple[str, Witness | None]:
        return self._engine(query, meter).solve(query, owners, meter)

    def falsify(
        self, query: Query, start: np.ndarray | None, effort: int, meter: Meter
    ) -> Witness | None:
        return self._general.falsify(query, start, effort, meter)

    def screen(self, queries: Sequence[Query], meter: Meter) -> Screened:
        return self._general.screen(queries, meter)

    def enclose(self, query: Query, meter: Meter) -> np.ndarray:
        return self._engine(query, meter).enclose(query, meter)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._general.jacobian(x)

    def forget(self) -> None:
        self._general.forget()
        self._latest = b"", self._general
