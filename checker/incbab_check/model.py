"""An ONNX file as layers of neurons, numbered in the order of its `Graph`."""

import copy
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx

from incbab_check import BadFile, require
from incbab_check.affine import Affine, Builder, Tensor, lifted, moved, require_room
from incbab_check.graph import Graph, Step, blaming
from incbab_check.ports import Port, Ports, labels_of
from incbab_check.rehearsal import Rehearsal

Form = tuple[tuple[int, float], ...]  # coefficients, by place among the inputs and then the outputs


class Model(NamedTuple):
    inputs: int
    layers: list[tuple[str, Affine]]
    output: Affine
    softmax: bool  # the model ends in one after `output`, which keeps the order of its elements
    builder: Builder
    ports: Ports

    @property
    def outputs(self) -> int:
        return len(self.output.bias)

    def rows(self, forms: list[Form]) -> Affine:
        """A last layer that computes these forms. A file's coefficient may be half a step off."""
        shape = (len(forms), max([1, *map(len, forms)]))
        require_room(shape[0] * shape[1])
        places = np.full(shape, -1)
        weights = np.zeros(shape)
        for row, form in enumerate(forms):
            places[row, : len(form)], weights[row, : len(form)] = np.reshape(form, (-1, 2)).T
        both = moved(
            [self.builder.x, Tensor(self.output, np.arange(self.outputs))], lambda *a: np.hstack(a)
        )
        builder = copy.copy(self.builder)  # the forms are no part of the model's size or peak
        return lifted(builder.weighted(both, places, weights, modelled=False)).flat


def _check_softmax(step: Step, shape: tuple[int, ...], opset: int, float32: bool) -> None:
    with blaming(step.node):
        axis = step.named.get("axis", -1 if opset >= 13 else 1)
        require(-len(shape) <= axis < len(shape), f"axis={axis}")
        together = shape[axis] if opset >= 13 else math.prod(shape[axis:])
        require(together == math.prod(shape), "one that is not over all outputs")
        require(not float32, "in float32 arithmetic, it")


def _read(model: onnx.ModelProto, float32: bool, folder: Path | None) -> Model:
    graph = Graph(model, float32, folder)
    names = graph.names
    softmax = graph.take_softmax()
    rehearsal = Rehearsal()
    graph.run(rehearsal, [rehearsal.new_input(port.shape) for port in graph.inputs])
    ends = np.cumsum([port.size for port in graph.inputs])
    builder = Builder(int(ends[-1]), float32)
    parts = zip(graph.inputs, np.split(builder.x.picks, ends), strict=False)
    values = graph.run(builder, [Tensor(builder.x.source, a.reshape(p.shape)) for p, a in parts])
    if softmax:
        _check_softmax(softmax, values[0].shape, graph.opset, float32)
    outputs = [Port(n, graph.elements[n], v.shape) for n, v in zip(names, values, strict=True)]
    output = lifted(moved(values, lambda *parts: np.concatenate([a.ravel() for a in parts]))).flat
    ports = Ports(graph.inputs, outputs, labels_of(model))
    return Model(int(ends[-1]), builder.layers, output, softmax is not None, builder, ports)


def read_model(data: bytes, arithmetic: str, folder: Path | None = None) -> Model:
    try:
        with np.errstate(all="ignore"):  # what overflows is refused
            model = onnx.load_model_from_string(data)
            if not model.graph.output:
                raise BadFile("this is not a whole ONNX model; the order is NET SPEC PROOF")
            return _read(model, arithmetic == "float32", folder)
    except (BadFile, MemoryError):
        raise
    except Exception as error:  # protobuf's and onnx's errors share no narrower base
        raise BadFile(f"this is not a whole ONNX model ({error})") from error
