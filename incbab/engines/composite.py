"""One ONNX model for what a `View` looks at: several networks, hidden tensors and products."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import ModelProto, TensorProto, compose, helper, numpy_helper, version_converter

from incbab.errors import InputError
from incbab.network.load import Network
from incbab.network.onnx_file import parse_model
from incbab.properties.query import DeclaredNetwork, Query, View


class _Builder:
    """Its own tensors are numbered, and a network's have its number and a slash in front."""

    def __init__(self) -> None:
        self.graph = onnx.GraphProto(name="view")

    def constant(self, values: Any) -> str:
        name = f"constant{len(self.graph.initializer)}"
        self.graph.initializer.append(numpy_helper.from_array(np.array(values, np.int64), name))
        return name

    def node(self, operator: str, *operands: str, name: str = "", **attributes: Any) -> str:
        name = name or f"node{len(self.graph.node)}"
        self.graph.node.append(helper.make_node(operator, operands, [name], **attributes))
        return name

    def output(self, name: str) -> None:
        self.graph.output.add().name = name


def _check(declared: DeclaredNetwork, network: Network, model: ModelProto) -> None:
    own = tuple(variable for variable in declared.variables if not variable.node)
    sizes = (sum(v.size for v in own if v.is_output == side) for side in (False, True))
    query = Query((), next(sizes), next(sizes), f"the network {declared.name}", None, own)
    query.check_fits(network.inputs, network.outputs, network.runtime.dtype.name)
    tensors = {name for node in model.graph.node for name in node.output}
    for variable in declared.variables:
        if variable.node and variable.node not in tensors:
            raise InputError(f"{network.source} has no node whose output is {variable.node!r}")


def _on_one_opset(models: Sequence[ModelProto]) -> list[ModelProto]:
    versions = [
        max((o.version for o in model.opset_import if o.domain in ("", "ai.onnx")), default=1)
        for model in models
    ]
    newest = max(*versions, 7)
    try:
        return [
            model if version == newest else version_converter.convert_version(model, newest)
            for model, version in zip(models, versions, strict=True)
        ]
    except Exception as error:  # the converter's errors share no narrower base
        raise InputError(f"the networks cannot share opset {newest}: {error}") from error


def _add_network(
    build: _Builder, prefix: str, model: ModelProto, network: Network, places: np.ndarray
) -> list[str]:
    """Feed it the inputs at `places`, and give the names of its outputs."""
    graph, element = compose.add_prefix_graph(model.graph, prefix), network.runtime.dtype
    for name, shape in network.runtime.shapes.items():
        own, places = np.split(places, [math.prod(shape)])
        picked = build.node("Gather", "x", build.constant(own.reshape(shape)))
        build.node("Cast", picked, name=prefix + name, to=helper.np_dtype_to_tensor_dtype(element))
    build.graph.node.extend(graph.node)
    build.graph.initializer.extend(graph.initializer)
    build.graph.sparse_initializer.extend(graph.sparse_initializer)
    return [port.name for port in graph.output]


def _add_products(build: _Builder, view: View) -> None:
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
    """Its one input has the narrowest of the networks' types, so that every cast is exact."""
    members = [networks[declared.equal_to] for declared in view.networks]
    models = _on_one_opset([parse_model(network.model) for network in members])
    build, places = _Builder(), np.array(view.ties)
    narrowest = min((network.runtime.dtype for network in members), key=lambda t: t.itemsize)
    element = helper.np_dtype_to_tensor_dtype(narrowest)
    build.graph.input.append(helper.make_tensor_value_info("x", element, [len(places)]))
    for number, (declared, network) in enumerate(zip(view.networks, members, strict=True)):
        _check(declared, network, models[number])
        own, places = np.split(places, [network.inputs])
        outputs = _add_network(build, f"{number}/", models[number], network, own)
        sizes = {f"{number}/{v.node}": v.size for v in declared.variables if v.node}
        for name in [f"{number}/{v.node}" for v in declared.variables if v.node] + outputs:
            build.output(build.node("Reshape", name, build.constant([sizes.get(name, -1)])))
    if view.products:
        _add_products(build, view)
    functions = {(f.domain, f.name): f for model in models for f in model.functions}
    if any(functions[f.domain, f.name] != f for model in models for f in model.functions):
        raise InputError("the networks define different functions under one name")
    opsets = {o.domain.removesuffix("ai.onnx"): o.version for m in models for o in m.opset_import}
    return helper.make_model(
        build.graph,
        ir_version=max(4, *(model.ir_version for model in models)),
        opset_imports=[helper.make_opsetid(*opset) for opset in opsets.items()],
        functions=functions.values(),
    ).SerializeToString()
