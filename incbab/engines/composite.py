"""One ONNX model for what a `View` looks at: several networks, hidden tensors and products."""

from collections.abc import Mapping

import numpy as np
from onnx import ModelProto, TensorProto

from incbab.differential.joining import Builder, add_input, add_network, joined_model, on_one_opset
from incbab.errors import InputError
from incbab.network.load import Network
from incbab.network.onnx_file import parse_model
from incbab.properties.query import DeclaredNetwork, Query, View


def _check(declared: DeclaredNetwork, network: Network, model: ModelProto) -> None:
    own = tuple(variable for variable in declared.variables if not variable.node)
    sizes = (sum(v.size for v in own if v.is_output == side) for side in (False, True))
    query = Query((), next(sizes), next(sizes), f"the network {declared.name}", None, own)
    query.check_fits(network.inputs, network.outputs, network.runtime.dtype.name)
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


def composite(view: View, networks: Mapping[str, Network]) -> bytes:
    members = [networks[declared.equal_to] for declared in view.networks]
    models = on_one_opset([parse_model(network.model) for network in members])
    build, places = Builder(), np.array(view.ties)
    add_input(build, members, len(places))
    for number, (declared, network) in enumerate(zip(view.networks, members, strict=True)):
        _check(declared, network, models[number])
        own, places = np.split(places, [network.inputs])
        outputs = add_network(build, f"{number}/", models[number], network, own)
        sizes = {f"{number}/{v.node}": v.size for v in declared.variables if v.node}
        for name in [f"{number}/{v.node}" for v in declared.variables if v.node] + outputs:
            build.output(build.node("Reshape", name, build.constant([sizes.get(name, -1)])))
    if view.products:
        _add_products(build, view)
    return joined_model(build, models)
