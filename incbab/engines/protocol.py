"""What a session needs of an engine."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from incbab.base.stats import Meter
from incbab.properties.query import Query
from incbab.properties.witness import Witness
from incbab.reuse.store import Owners

Screened = dict[int, Witness | None]  # by a query's place: its witness, or None for `unsat`


class Engine(Protocol):
    def solve(self, query: Query, owners: Owners, meter: Meter) -> tuple[str, Witness | None]:
        """The verdict, and the witness of a `sat`."""

    def falsify(
        self, query: Query, start: np.ndarray | None, effort: int, meter: Meter
    ) -> Witness | None:
        """Attack alone: from `start`, if given, and from 32 * `effort` random points."""

    def screen(self, queries: Sequence[Query], meter: Meter) -> Screened:
        """Those that a first look at all of them together decides."""

    def enclose(self, query: Query, meter: Meter) -> np.ndarray:
        """Each output's ends (2, outputs) over the query's boxes."""

    def jacobian(self, x: np.ndarray) -> np.ndarray: ...

    def forget(self) -> None: ...
