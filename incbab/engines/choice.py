"""Which engine a network gets."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from incbab.bounds.backend import check_device
from incbab.engines.devices import DeviceEngine
from incbab.engines.enumeration import EnumerationEngine
from incbab.engines.fallback import FallbackEngine
from incbab.engines.last_operator import LastOperatorEngine
from incbab.engines.native import NativeEngine
from incbab.engines.pinning import PinningEngine
from incbab.engines.protocol import Engine
from incbab.engines.proving import Float32Engine
from incbab.engines.views import ViewEngine
from incbab.errors import InputError
from incbab.network.load import Network
from incbab.options import Options, suggestion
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
    if options.arithmetic == "float32":
        if (
            network.graph is None
            or options.engine != "native"
            or network.runtime.dtype.name != "float32"
        ):
            raise InputError(
                f"{network.source}: float32 arithmetic needs a float32 model, and our own bounds"
            )
        return Float32Engine(
            network, options, _engine_of(network, options.changed({"arithmetic": "real"}), None)
        )
    if options.engine == "auto_lirpa":
        return FallbackEngine(network, network.limitation, options)
    if network.graph is None:
        kind = EnumerationEngine if network.integers.any() else FallbackEngine
        return kind(network, network.limitation, options)
    if options.device == "cpu":
        return _native(network, options, cache, "cpu")
    return DeviceEngine(network, options.device, partial(_native, network, options, cache))


def _native(network: Network, options: Options, cache: Path | None, device: str) -> Engine:
    assert network.graph
    kind = LastOperatorEngine if network.graph.final else NativeEngine
    make = partial(kind, options=options.changed({"device": device}), cache=cache)
    return PinningEngine(network, make) if network.graph.stairs else make(network)
