"""From the networks that were given and a query, to one graph and the cases to ask of it.

Each step is a rewrite that gives another network, or another query with the same points or more.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from incbab.base.errors import InputError, Unsupported
from incbab.base.files import blaming
from incbab.base.options import Options
from incbab.base.parts import Part
from incbab.base.stats import Meter
from incbab.engines.composite import composite
from incbab.engines.restating import restated
from incbab.network.load import Network
from incbab.properties.query import Query, View
from incbab.properties.region import Region
from incbab.properties.witness import Witness


class Rewriter:
    """It keeps the latest network of each kind, since related queries want the same."""

    def __init__(self, networks: Mapping[str, Network], options: Options) -> None:
        """`networks`: by the names that queries give them; a single one needs none."""
        self.first = next(iter(networks.values()))
        self._networks = networks
        self._options = options
        self._joined: tuple[View, Network] | None = None
        self._pinned: tuple[tuple[Network, bytes], Network] | None = None

    def network_for(self, query: Query, meter: Meter) -> Network:
        """One network with the inputs and the outputs that the query speaks of."""
        if query.view:
            meter.count(Part.JOIN)
            return self._join(query, query.view, meter)
        if len(self._networks) > 1:
            raise InputError(f"{query.source}: it declares one network, but several are given")
        return self.first if query.outputs <= self.first.outputs else self.first.with_all_outputs

    def _join(self, query: Query, view: View, meter: Meter) -> Network:
        if self._joined is None or self._joined[0] != view:
            with blaming(query.source):
                network = composite(query, self._named(view), meter.deadline)
            replace(query, view=None, variables=()).check_fits(network.inputs, network.outputs, "")
            self._joined = (view, network)
        return self._joined[1]

    def _named(self, view: View) -> Mapping[str, Network]:
        given = self._networks
        needed = [declared.name for declared in view.networks if declared.equal_to == declared.name]
        if len(needed) == len(given) == 1:
            return {needed[0]: self.first}
        files = {declared.name: declared.equal_to for declared in view.networks}
        if not set(needed) <= given.keys() <= files.keys():
            raise InputError(f"give one network for each of these names: {', '.join(needed)}")
        for name, network in given.items():
            if network.model != given[files[name]].model:
                raise InputError(
                    f"{name} is declared equal to {files[name]}, but their files differ"
                )
        return given

    def pinned(self, network: Network, query: Query, meter: Meter) -> Network:
        """Bounds allow both values at a jump. So inputs pinned exactly on one become constants."""
        graph = network.graph
        if not (graph and graph.stairs and query.regions and self._options.allows(Part.PINNING)):
            return network
        low, high = Region.hull(np.stack([region.ends for region in query.regions])).ends
        values = np.where(low == high, low, np.nan)
        key = (network, values.tobytes())
        if self._pinned is None or self._pinned[0] != key:
            own = network
            if graph.sits_on_a_jump(values):
                with suppress(Unsupported):  # as for an index that rounding could change
                    own = network.with_pinned(values, meter.deadline)
            self._pinned = (key, own)
        if self._pinned[1] is not network:
            meter.count(Part.PINNING)
        return self._pinned[1]

    def without_head(self, network: Network, query: Query, meter: Meter) -> tuple[Network, Query]:
        """The query about the values before a last Softmax or Sigmoid, if it can be put that way.

        It then costs no more than one about logits. Otherwise that operator joins the graph.
        """
        graph = network.graph
        assert graph
        if not graph.final:
            return network, query
        before = restated(query, graph.final, graph.rounds_to, graph.outputs)
        if before is None or not self._options.allows(Part.HEAD):
            return network.with_head, query
        meter.count(Part.HEAD)
        return network, before


def whole(network: Network) -> Network:
    """With all of the model in its graph."""
    return network.with_head if network.graph and network.graph.final else network


def untied(witness: Witness | None, query: Query) -> Witness | None:
    """A joined network's witness, with a value for each of the inputs that were asserted equal."""
    if witness is None or query.view is None:
        return witness
    # A float16 network beside a wider one must not round the wider one's input out of its range.
    x = witness.x
    y = witness.y.ravel()
    inside = any(case.region.holds_rounded(x) and case.holds(x, y) for case in query.cases)
    return Witness(x[list(query.view.ties)], y) if inside else None
