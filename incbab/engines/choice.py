"""What a session needs of an engine, and which one a network gets."""

from pathlib import Path
from typing import Protocol

import numpy as np

from incbab.bounds.backend import choose_device
from incbab.engines.enumeration import EnumerationEngine
from incbab.engines.fallback import FallbackEngine
from incbab.engines.last_operator import LastOperatorEngine
from incbab.engines.native import NativeEngine
from incbab.errors import InputError
from incbab.network.load import Network
from incbab.options import Options, suggestion
from incbab.properties.query import Query
from incbab.properties.witness import Witness
from incbab.reuse.store import Owners
from incbab.search.branching import RULES
from incbab.stats import Meter


class Engine(Protocol):
    def solve(self, query: Query, owners: Owners, meter: Meter) -> tuple[str, Witness | None]:
        """The verdict, and the witness of a `sat`."""

    def falsify(
        self, query: Query, start: np.ndarray | None, effort: int, meter: Meter
    ) -> Witness | None:
        """Attack alone: from `start`, if given, and from 32 * `effort` random points."""

    def enclose(self, query: Query, meter: Meter) -> np.ndarray:
        """Each output's ends (2, outputs) over the query's boxes."""

    def jacobian(self, x: np.ndarray) -> np.ndarray: ...

    def forget(self) -> None: ...


def check_options(options: Options) -> None:
    """The checks that `Options` cannot make without torch."""
    choose_device(options.device)
    if options.branching not in RULES:
        hint = suggestion(options.branching, RULES)
        raise InputError(f"branching cannot be {options.branching!r}; {hint}")


def choose_engine(network: Network, options: Options, cache: Path | None) -> Engine:
    if network.graph is None:
        kind = EnumerationEngine if network.integers.any() else FallbackEngine
        return kind(network, network.limitation, options)
    return (LastOperatorEngine if network.graph.final else NativeEngine)(network, options, cache)
