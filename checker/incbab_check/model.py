"""An ONNX file as steps, with a number for each neuron."""

import copy
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx
from scipy.sparse import csr_array

from incbab_check import BadFile, require
from incbab_check.functions import value_of
from incbab_check.graph import Graph, Node, blaming
from incbab_check.network import Network, StepBuilder
from incbab_check.ports import Port, Ports, labels_of
from incbab_check.steps import Activate, Fixed, Linear, Matrix, Stack, Step, Weights, in_order

Form = tuple[tuple[int, float], ...]  # coefficients, by place among the inputs and then the outputs


def matrix_of(forms: list[Form], width: int) -> csr_array:
    places, values = np.reshape([term for form in forms for term in form], (-1, 2)).T
    starts = np.cumsum([0, *map(len, forms)])
    return csr_array((values.copy(), places.astype(int), starts), (len(forms), width))


class Model(NamedTuple):
    steps: list[Step]  # in the order that numbers the neurons; the last gives the outputs
    softmax: bool  # the model ends in one after those, which keeps their order
    ports: Ports
    builder: StepBuilder
    graph: Graph

    @property
    def inputs(self) -> int:
        return self.builder.input.size

    @property
    def outputs(self) -> int:
        return self.steps[-1].size

    @property
    def layers(self) -> list[Activate]:
        return [step for step in self.steps if isinstance(step, Activate)]

    @property
    def activations(self) -> list[tuple[str, int]]:
        """Each layer's function and size."""
        return [(layer.function, layer.size) for layer in self.layers]

    def _values_at(self, x: np.ndarray) -> dict[Step, np.ndarray]:
        values: dict[Step, np.ndarray] = {}
        for step in self.steps:
            operands = [values[source] for source in step.sources]
            if isinstance(step, Linear):
                values[step] = step.forwards(operands)
            elif isinstance(step, Activate):
                values[step] = value_of(step.function, operands[0])
            elif isinstance(step, Fixed):
                values[step] = step.value.centre
            else:
                values[step] = np.asarray(x, float).reshape(self.inputs, 1)
        return values

    def neurons_at(self, x: np.ndarray) -> np.ndarray:
        """(hidden,) each neuron's z, by its number. No check rests on this, or on `outputs_at`."""
        with np.errstate(all="ignore"):
            values = self._values_at(x)
        return np.concatenate([[], *(values[layer.sources[0]][:, 0] for layer in self.layers)])

    def outputs_at(self, x: np.ndarray) -> np.ndarray:
        """(outputs,) before any last Softmax."""
        with np.errstate(all="ignore"):
            return self._values_at(x)[self.steps[-1]][:, 0]

    def with_forms(self, forms: list[Form]) -> Network:
        builder = copy.copy(self.builder)  # the forms are no part of the model's size
        # An error of its own lets a form speak of the input before it is rounded, or after.
        x = builder.flat(builder.fed())
        both = Stack((x, self.steps[-1]), self.inputs + self.outputs)
        matrix = matrix_of(forms, both.size)
        sizes = csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
        if not (matrix.indices < self.inputs).any():  # as in most properties
            matrix, sizes = (own[:, self.inputs :] for own in (matrix, sizes))
            rows = Matrix((self.steps[-1],), len(forms), Weights(matrix, sizes, None))
        else:
            rows = Matrix((both,), len(forms), Weights(matrix, sizes, None))
        # The input is a step even if nothing reads it. The forms' own input adds no neuron.
        steps = dict.fromkeys([builder.input, *in_order(Activate((rows,), rows.size, "Linear"))])
        peaks = [(step, 1.0) for step in self.steps if builder.float32]
        return Network(list(steps), builder.least_terms, peaks + builder.peaks)


def _check_softmax(node: Node, shape: tuple[int, ...], opset: int, float32: bool) -> None:
    with blaming(node.proto):
        axis = node.named.get("axis", -1 if opset >= 13 else 1)
        require(-len(shape) <= axis < len(shape), f"axis={axis}")
        together = shape[axis] if opset >= 13 else math.prod(shape[axis:])
        require(together == math.prod(shape), "one that is not over all outputs")
        require(not float32, "in float32 arithmetic, it")


def _read(model: onnx.ModelProto, float32: bool, folder: Path | None) -> Model:
    graph = Graph(model, float32, folder)
    names = graph.names
    softmax = graph.take_softmax()
    builder = StepBuilder(sum(port.size for port in graph.inputs), float32)
    values, output = graph.run(builder)
    if softmax:
        _check_softmax(softmax, values[0].shape, graph.opset, float32)
    outputs = [Port(n, graph.elements[n], v.shape) for n, v in zip(names, values, strict=True)]
    ports = Ports(graph.inputs, outputs, labels_of(model))
    return Model(in_order(builder.flat(output)), softmax is not None, ports, builder, graph)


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
