"""Which engine a network gets."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from incbab.base.errors import InputError
from incbab.base.options import Options, suggestion
from incbab.bounds.backend import check_device
from incbab.engines.devices import DeviceEngine
from incbab.engines.enumeration import EnumerationEngine
from incbab.engines.fallback import FallbackEngine
from incbab.engines.last_operator import LastOperatorEngine
from incbab.engines.native import NativeEngine
from incbab.engines.pinning import PinningEngine
from incbab.engines.protocol import Engine
from incbab.engines.rounded import RoundedEngine
from incbab.engines.views import ViewEngine
from incbab.network.load import Network
from incbab.search.branching import RULES


def check_options(options: Options) -> None:
    """The checks that `Options` cannot make without torch."""
    check_device(options.device)
    if options.branching not in RULES:
        hint = suggestion(options.branching, RULES)
        raise InputError(f"branching cannot be {options.branching!r}; {hint}")


def choose_engine(networks: Mapping[str, Network], options: Options, cache: Path | None) -> Engine:
    return ViewEngine(networks, partial(_engine_of, options=options, cache=cache))


def _engine_of(network: Network, options: Options, cache: Path | None) -> Engine:
    is_ours = network.graph is not None and options.engine == "native"
    if options.arithmetic == "float32" and not (is_ours and network.runtime.dtype == "float32"):
        raise InputError(
            f"{network.source}: float32 arithmetic needs a float32 model, and our own bounds"
        )
    if not is_ours:
        enumerates = network.integers.any() and options.engine == "native"
        kind = EnumerationEngine if enumerates else FallbackEngine
        return kind(network, network.limitation, options)
    network = network if options.has_room else network.over_the_reals
    if options.device == "cpu":
        return _on_device(network, options, cache, "cpu")
    return DeviceEngine(network, options.device, partial(_on_device, network, options, cache))


def _on_device(network: Network, options: Options, cache: Path | None, device: str) -> Engine:
    assert network.graph
    kind = LastOperatorEngine if network.graph.final else NativeEngine
    make: Callable[[Network], Engine]
    make = partial(kind, options=options.changed({"device": device}), cache=cache)
    if options.has_room:
        make = partial(RoundedEngine, make=make, worst_case=options.arithmetic == "float32")
    return PinningEngine(network, make) if network.graph.stairs else make(network)
