"""What a session keeps between queries: its one store, and its networks laid out for devices."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TypeVar

from incbab.base.options import Options
from incbab.base.stats import Meter
from incbab.bounds.backend import Backend
from incbab.bounds.large.operators import Operators
from incbab.bounds.large.program import DeviceGraph
from incbab.bounds.lowering import lower
from incbab.bounds.system import System
from incbab.engines.devices import Devices
from incbab.lemmas.store import Store
from incbab.network.agreement import agrees_within
from incbab.network.load import Network
from incbab.properties.query import Form
from incbab.properties.region import Region

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

_KEPT_SYSTEMS = 16
_KEPT_NETWORKS = 4  # one query may need so many: with and without its head, rounded and real


def _latest(kept: OrderedDict[K, V], key: K, make: Callable[[], V], most: int) -> V:
    """The value for `key`, made if need be. The least recently used one makes room."""
    if key not in kept:
        kept[key] = make()
    kept.move_to_end(key)
    if len(kept) > most:
        kept.popitem(last=False)
    return kept[key]


class Workspace:
    def __init__(self, options: Options, cache: Path | None) -> None:
        self.options = options
        self.store = Store(options, cache)
        self._devices = Devices(options)
        self._systems: OrderedDict[tuple, System] = OrderedDict()
        self._graphs: OrderedDict[tuple, DeviceGraph] = OrderedDict()
        self._compared: OrderedDict[Network, list[Region]] = OrderedDict()

    def on_best_device(self, network: Network, meter: Meter, work: Callable[[Backend], V]) -> V:
        return self._devices.run(network, meter, work, self._free_devices)

    def _free_devices(self) -> None:
        self.store.memory.free_devices()
        self._systems.clear()
        self._graphs.clear()

    def device_graph(self, network: Network, backend: Backend) -> DeviceGraph:
        def make() -> DeviceGraph:
            assert network.graph
            return DeviceGraph(network.graph, Operators(backend), self.options.arithmetic)

        return _latest(self._graphs, (network, backend.device), make, _KEPT_NETWORKS)

    def system(self, network: Network, forms: tuple[Form, ...], backend: Backend) -> System:
        """A small network is written out as one matrix. A large one stays a graph."""

        def make() -> System:
            if network.expansion:
                return lower(
                    network.expansion, forms, backend, self.options.arithmetic == "float32"
                )
            return self.device_graph(network, backend).with_rows(forms)

        return _latest(self._systems, (network, forms, backend.device), make, _KEPT_SYSTEMS)

    def is_faithful_in(self, network: Network, region: Region) -> bool:
        """Whether the graph agrees with onnxruntime in this region, or in one much like it."""
        assert network.graph
        latest = _latest(self._compared, network, list, _KEPT_NETWORKS)
        if any(old.contains(region) or old.overlap(region) > 0.5 for old in latest):
            return True
        if not agrees_within(network.graph, network.runtime, region.ends):
            return False
        latest[:] = [region]
        return True
