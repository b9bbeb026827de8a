"""Several ONNX models joined into one, on one flat input."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import onnx
from onnx import ModelProto, TensorProto, compose, helper, numpy_helper, version_converter

from incbab.base.errors import InputError
from incbab.network.digests import is_same_function
from incbab.network.load import Network, network_from_onnx
from incbab.network.onnx_file import parse_model
from incbab.network.pairing import can_pair, paired


class Builder:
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


def _converted(network: Network, model: ModelProto, opset: int) -> ModelProto:
    """The converter changes what some operators mean, so its result must import as the same."""
    try:
        converted = version_converter.convert_version(model, opset)
        graph = network_from_onnx(converted.SerializeToString(), "", all_outputs=True).graph
    except Exception as error:  # the converter's errors share no narrower base
        raise InputError(f"the networks cannot share opset {opset}: {error}") from error
    if not (graph and network.graph and is_same_function(graph, network.graph)):
        raise InputError(
            f"{network.source}: converting it to the other network's opset, {opset}, may change "
            "what it computes; export both with one opset"
        )
    return converted


def on_one_opset(networks: Sequence[Network]) -> list[ModelProto]:
    models = [parse_model(network.model) for network in networks]
    versions = [
        max((o.version for o in model.opset_import if o.domain in ("", "ai.onnx")), default=1)
        for model in models
    ]
    newest = max(*versions, 7)
    return [
        model if version == newest else _converted(network, model, newest)
        for network, model, version in zip(networks, models, versions, strict=True)
    ]


def add_input(build: Builder, networks: Sequence[Network], size: int) -> None:
    """It has the narrowest of the networks' types, so that every cast is exact."""
    narrowest = min((network.runtime.dtype for network in networks), key=lambda t: t.itemsize)
    element = helper.np_dtype_to_tensor_dtype(narrowest)
    build.graph.input.append(helper.make_tensor_value_info("x", element, [size]))


def add_network(
    build: Builder, prefix: str, model: ModelProto, network: Network, places: np.ndarray
) -> list[str]:
    """Feed it the inputs at `places`, and give the names of its outputs."""
    graph = compose.add_prefix_graph(model.graph, prefix)
    element = network.runtime.dtype
    for name, shape in network.runtime.shapes.items():
        own, places = np.split(places, [math.prod(shape)])
        picked = build.node("Gather", "x", build.constant(own.reshape(shape)))
        build.node("Cast", picked, name=prefix + name, to=helper.np_dtype_to_tensor_dtype(element))
    build.graph.node.extend(graph.node)
    build.graph.initializer.extend(graph.initializer)
    build.graph.sparse_initializer.extend(graph.sparse_initializer)
    return [port.name for port in graph.output]


def joined_model(build: Builder, models: Sequence[ModelProto]) -> bytes:
    opsets = {o.domain.removesuffix("ai.onnx"): o.version for m in models for o in m.opset_import}
    return helper.make_model(
        build.graph,
        ir_version=max(4, *(model.ir_version for model in models)),
        opset_imports=[helper.make_opsetid(*opset) for opset in opsets.items()],
    ).SerializeToString()


def _difference_model(first: Network, second: Network) -> bytes:
    models = on_one_opset([first, second])
    build = Builder()
    add_input(build, (first, second), first.inputs)
    sides = []
    for number, network in enumerate((first, second)):
        outputs = add_network(build, f"{number}/", models[number], network, np.arange(first.inputs))
        flat = (build.node("Reshape", name, build.constant([-1])) for name in outputs)
        sides.append(
            build.node(
                "Concat", *(build.node("Cast", n, to=TensorProto.DOUBLE) for n in flat), axis=0
            )
        )
    build.output(build.node("Sub", sides[1], sides[0]))
    return joined_model(build, models)


def difference(first: Network, second: Network) -> Network:
    """The second one's outputs less the first one's, in float64, for one flat input.

    Where the two have the same layers, its graph has their neurons in pairs.
    """

    def as_given(x: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.subtract(second.runtime(x).ravel(), first.runtime(x).ravel(), dtype=float)

    source = f"{first.source} and {second.source}"
    joined = network_from_onnx(_difference_model(first, second), source, original=as_given)
    if joined.graph and first.graph and second.graph and can_pair(first.graph, second.graph):
        return replace(joined, graph=paired(joined.graph))
    return joined
