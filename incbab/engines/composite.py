"""One ONNX model for what a `View` looks at: several networks, hidden tensors and products."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from onnx import ModelProto, TensorProto

from incbab.base.clock import Deadline
from incbab.base.errors import InputError
from incbab.fitting import fitted
from incbab.network.joining import Builder, add_input, add_network, joined_model, on_one_opset
from incbab.network.load import Network, network_from_onnx
from incbab.network.onnx_file import parse_model
from incbab.network.runtime import Original, Runtime
from incbab.properties.query import Case, DeclaredNetwork, Query, View
from incbab.properties.region import Region


def _member(declared: DeclaredNetwork, network: Network, query: Query, first: int) -> Network:
    """The network as it is declared. `first` is the place of its first input among the query's."""
    own = tuple(variable for variable in declared.variables if not variable.node)
    inputs, outputs = (sum(v.size for v in own if v.is_output == side) for side in (False, True))
    cases = tuple(Case(Region(box.ends[:, first : first + inputs]), ()) for box in query.regions)
    return fitted(network, Query(cases, inputs, outputs, f"the network {declared.name}", None, own))


def _check_hidden(declared: DeclaredNetwork, network: Network, model: ModelProto) -> None:
    tensors = {name for node in model.graph.node for name in node.output}
    for variable in declared.variables:
        if variable.node and variable.node not in tensors:
            raise InputError(f"{network.source} has no node whose output is {variable.node!r}")


def _add_products(build: Builder, view: View) -> None:
    """In float64, where the product of two float32 values is exact."""
    sides = [
        build.node("Concat", *(build.node("Cast", n, to=TensorProto.DOUBLE) for n in names), axis=0)
        for names in (["x"], [port.name for port in build.graph.output])
    ]
    declared = sum(v.size for network in view.networks for v in network.variables if v.is_output)
    made: dict[tuple[int, int], str] = {}
    for number, factors in enumerate(view.products):
        for side, index in set(factors) - made.keys():
            made[side, index] = build.node("Gather", sides[side], build.constant([index]))
        made[1, declared + number] = build.node("Mul", *(made[factor] for factor in factors))
        build.output(made[1, declared + number])


def _joined(view: View, members: Sequence[Network]) -> bytes:
    models = on_one_opset(members)
    build = Builder()
    places = np.array(view.ties)
    add_input(build, members, len(places))
    for number, (declared, network) in enumerate(zip(view.networks, members, strict=True)):
        _check_hidden(declared, network, models[number])
        own, places = np.split(places, [network.inputs])
        outputs = add_network(build, f"{number}/", models[number], network, own)
        sizes = {f"{number}/{v.node}": v.size for v in declared.variables if v.node}
        for name in [f"{number}/{v.node}" for v in declared.variables if v.node] + outputs:
            build.output(build.node("Reshape", name, build.constant([sizes.get(name, -1)])))
    if view.products:
        _add_products(build, view)
    return joined_model(build, models)


def _as_given(view: View, members: Sequence[Network], model: bytes) -> Original:
    """The joined model, but with each network's outputs from what the user gave."""
    joined = Runtime(parse_model(model), model)

    def run(x: np.ndarray) -> np.ndarray:
        y = joined(x).astype(float)
        tied = x[list(view.ties)]
        inputs = outputs = 0  # so far
        for declared, network in zip(view.networks, members, strict=True):
            outputs += sum(variable.size for variable in declared.variables if variable.is_output)
            own = network.runtime(tied[inputs : inputs + network.inputs])
            y[outputs - network.outputs : outputs] = own.ravel()
            inputs += network.inputs
        for number, factors in enumerate(view.products):
            y[outputs + number] = math.prod(float((x, y)[side][i]) for side, i in factors)
        return y

    return run


def composite(query: Query, networks: Mapping[str, Network], deadline: Deadline) -> Network:
    view = query.view
    members = list[Network]()
    assert view
    for declared in view.networks:
        first = sum(member.inputs for member in members)
        members.append(_member(declared, networks[declared.equal_to], query, first))
    model = _joined(view, members)
    has_module = any(member.runtime.original for member in members)
    original = _as_given(view, members, model) if has_module else None
    return network_from_onnx(model, query.source, deadline, original=original, all_outputs=True)
