"""Queries about hidden tensors, products or several networks go to an engine of their own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from incbab.base.errors import InputError
from incbab.base.files import blaming
from incbab.base.stats import Meter
from incbab.engines.composite import composite
from incbab.engines.protocol import Engine, Screened
from incbab.network.load import Network
from incbab.properties.query import Query, View
from incbab.properties.witness import Witness
from incbab.reuse.store import Owners


class ViewEngine:
    def __init__(self, networks: Mapping[str, Network], make: Callable[[Network], Engine]) -> None:
        """`networks`: by the names that queries give them; a single one needs none."""
        self._networks = networks
        self._make = make
        self._first = next(iter(networks.values()))
        self._plain = make(self._first)
        self._with_all_outputs: Engine | None = None
        self._latest: tuple[View, Engine] | None = None

    def _named(self, view: View) -> Mapping[str, Network]:
        given = self._networks
        needed = [n.name for n in view.networks if n.equal_to == n.name]
        if len(needed) == len(given) == 1:
            return {needed[0]: next(iter(given.values()))}
        files = {declared.name: declared.equal_to for declared in view.networks}
        if not set(needed) <= given.keys() <= files.keys():
            raise InputError(f"give one network for each of these names: {', '.join(needed)}")
        for name, network in given.items():
            if network.model != given[files[name]].model:
                raise InputError(
                    f"{name} is declared equal to {files[name]}, but their files differ"
                )
        return given

    def _engine(self, query: Query, meter: Meter) -> Engine:
        if query.view is None:
            if len(self._networks) > 1:
                raise InputError(f"{query.source}: it declares one network, but several are given")
            if query.outputs <= self._first.outputs:
                return self._plain
            if self._with_all_outputs is None:
                self._with_all_outputs = self._make(self._first.with_all_outputs)
            return self._with_all_outputs
        if self._latest is None or self._latest[0] != query.view:
            with blaming(query.source):
                network = composite(query, self._named(query.view), meter.deadline)
            replace(query, view=None, variables=()).check_fits(network.inputs, network.outputs, "")
            self._latest = query.view, self._make(network)
        return self._latest[1]

    def solve(self, query: Query, owners: Owners, meter: Meter) -> tuple[str, Witness | None]:
        verdict, found = self._engine(query, meter).solve(query, owners, meter)
        witness = _untied(found, query)
        return "unknown" if found and not witness else verdict, witness

    def falsify(
        self, query: Query, start: np.ndarray | None, effort: int, meter: Meter
    ) -> Witness | None:
        return _untied(self._engine(query, meter).falsify(query, start, effort, meter), query)

    def screen(self, queries: Sequence[Query], meter: Meter) -> Screened:
        special = (query.view or query.outputs > self._first.outputs for query in queries)
        plain = len(self._networks) == 1 and not any(special)
        return self._plain.screen(queries, meter) if plain else {}

    def enclose(self, query: Query, meter: Meter) -> np.ndarray:
        if query.view:
            raise InputError(f"{query.source}: bounds are given for one network's outputs alone")
        return self._engine(query, meter).enclose(query, meter)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._plain.jacobian(x)

    def forget(self) -> None:
        self._plain.forget()
        if self._with_all_outputs:
            self._with_all_outputs.forget()
        if self._latest:
            self._latest[1].forget()


def _untied(witness: Witness | None, query: Query) -> Witness | None:
    if witness is None or query.view is None:
        return witness
    # A float16 network beside a wider one must not round the wider one's input out of its range.
    x = witness.x
    y = witness.y.ravel()
    inside = any(case.region.holds_rounded(x) and case.holds(x, y) for case in query.cases)
    return Witness(x[list(query.view.ties)], y) if inside else None
