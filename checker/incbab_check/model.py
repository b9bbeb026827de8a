"""An ONNX file as layers of neurons.

Neurons are numbered as a depth-first walk from the outputs meets them, so neither the names of
the nodes nor their order in the file matters.
"""

import copy
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, numpy_helper

from incbab_check import BadFile, allowed, require
from incbab_check.affine import (
    MOST_ENTRIES,
    Affine,
    Builder,
    Tensor,
    Value,
    lifted,
    moved,
    require_room,
)
from incbab_check.operators import BY_OPSET, RULES
from incbab_check.ports import Port, Ports, inputs_of, is_label, labels_of, may_have
from incbab_check.rehearsal import Rehearsal

Form = tuple[tuple[int, float], ...]  # coefficients, by place among the inputs and then the outputs
_SOFTMAXES = ("Softmax", "LogSoftmax")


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
        places, weights = np.full(shape, -1), np.zeros(shape)
        for row, form in enumerate(forms):
            places[row, : len(form)], weights[row, : len(form)] = np.reshape(form, (-1, 2)).T
        both = moved(
            [self.builder.x, Tensor(self.output, np.arange(self.outputs))], lambda *a: np.hstack(a)
        )
        builder = copy.copy(self.builder)  # the forms are no part of the model's size or peak
        return lifted(builder.weighted(both, places, weights, modelled=False)).flat


class _Step(NamedTuple):
    """A node that has passed the lists in `allowed`."""

    node: onnx.NodeProto
    named: dict[str, Any]


@contextmanager
def _blaming(node: onnx.NodeProto) -> Iterator[None]:
    try:
        yield
    except (BadFile, ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise BadFile(f"{node.op_type} (node {node.name or node.output[0]!r}): {error}") from error


def _in_order(graph: onnx.GraphProto, names: list[str]) -> Iterator[onnx.NodeProto]:
    constants = [tensor.name for tensor in graph.initializer]
    inputs = [port.name for port in graph.input]
    made = [name for node in graph.node for name in node.output if name]
    for defined in (constants + made, inputs + made):  # an initializer may be listed as an input
        for name, count in Counter(defined).most_common(1):
            if count > 1:
                raise BadFile(f"two tensors have the name {name!r}")
    makers = {name: node for node in graph.node for name in node.output if name}
    stack, entered = [(name, False) for name in reversed(names)], set()
    while stack:
        name, ready = stack.pop()
        if ready:
            yield makers[name]
        elif name in makers and name not in entered:
            entered.update(makers[name].output)
            stack += [(name, True), *((operand, False) for operand in reversed(makers[name].input))]


def _array(tensor: TensorProto, folder: Path | None) -> np.ndarray:
    element = tensor.data_type
    require(element in allowed.ELEMENTS, f"the element type {allowed.element_name(element)}")
    require(min(tensor.dims, default=0) >= 0, "a negative length")
    require(folder or tensor.data_location != TensorProto.EXTERNAL, "this external tensor")
    require_room(math.prod(tensor.dims))
    return numpy_helper.to_array(tensor, str(folder))  # onnx keeps them within the folder


def _element_made(step: _Step, elements: dict[str, int]) -> int:
    node, named = step
    if node.op_type == "Constant":
        return allowed.element_of(RULES["Constant"](None, **named))
    if node.op_type == "ConstantOfShape":
        return allowed.element_of(named.get("value", np.float32(0)))
    return (
        TensorProto.INT64 if node.op_type == "Shape" else named.get("to", elements[node.input[0]])
    )


class _Graph:
    """The nodes that the float outputs depend on, in order, with each tensor's element type."""

    def __init__(self, model: onnx.ModelProto, float32: bool, folder: Path | None) -> None:
        graph = model.graph
        self.opset = allowed.opset_of(model)
        self.inputs = inputs_of(graph, float32)
        self.names = [port.name for port in graph.output if not is_label(port)]
        require(self.names, "a model without an output of floats")
        nodes = list(_in_order(graph, self.names))
        read = {name for node in nodes for name in node.input}.union(self.names)
        self.constants = {t.name: _array(t, folder) for t in graph.initializer if t.name in read}
        self.elements = {name: allowed.element_of(a) for name, a in self.constants.items()}
        self.elements |= {port.name: port.element for port in self.inputs}
        functions = {function.name for function in model.functions}
        self.steps = [self._checked(node, functions, float32) for node in nodes]
        for port in graph.output:
            if not is_label(port):
                element = self._element(port.name)
                stated = port.type.tensor_type.elem_type or element
                if element not in allowed.FLOATS or element != stated:
                    raise BadFile(f"the output {port.name!r} is not of the float type it states")
        # A runtime may take a Shape from what the file declares, so that must then be true.
        reads_shapes = any(node.op_type == "Shape" for node in nodes)
        self._declared = [*graph.value_info, *graph.output] if reads_shapes else []

    def _element(self, name: str) -> int:
        if name not in self.elements:
            raise BadFile(f"{name!r} is undefined, depends on itself, or is a second output")
        return self.elements[name]

    def _checked(self, node: onnx.NodeProto, functions: set[str], float32: bool) -> _Step:
        with _blaming(node):
            schema = allowed.schema_of(node, self.opset, functions)
            named = allowed.attributes_of(node, schema)
            if isinstance(named.get("value"), TensorProto):
                named["value"] = _array(named["value"], None)
            operands = [self._element(name) if name else None for name in node.input]
            allowed.check_operands(schema, operands, float32)
            step = _Step(node, named)
            made = node.output if node.op_type == "Split" else node.output[:1]
            self.elements |= dict.fromkeys(made, _element_made(step, self.elements))
            if node.op_type == "Split":
                named["outputs"] = len(made)
            if node.op_type in BY_OPSET:
                named["opset"] = self.opset
        return step

    def take_softmax(self) -> _Step | None:
        """Remove one that makes the only output. `names` then has its operand."""
        while len(self.names) == 1 and self.steps:
            step = self.steps[-1]
            if step.node.op_type not in ("Identity", *_SOFTMAXES):
                break
            self.names = [self.steps.pop().node.input[0]]
            if step.node.op_type in _SOFTMAXES:
                return step
        return None

    def run(self, builder: Builder, inputs: list[Value]) -> list[Value]:
        values: dict[str, Value] = dict(self.constants)
        values.update(zip((port.name for port in self.inputs), inputs, strict=True))
        shapes: dict[str, tuple[int, ...]] = {}
        last_read = {name: i for i, (node, _) in enumerate(self.steps) for name in node.input}
        last_read |= dict.fromkeys(self.names, len(self.steps))
        held = 0  # no less than the entries of `values`
        for number, (node, named) in enumerate(self.steps):
            with _blaming(node):
                require(node.op_type in RULES, "anywhere but at the end, it")
                operands = [values[name] if name else None for name in node.input]
                result = RULES[node.op_type](builder, *operands, **named)
                results = result if isinstance(result, list) else [result]
                values.update(zip(node.output, results, strict=False))
                shapes.update(zip(node.output, (own.shape for own in results), strict=False))
                for name in node.input:
                    if last_read[name] == number:
                        values.pop(name, None)
                if (held := held + _entries(results)) > 2 * MOST_ENTRIES:
                    held = _entries([v for name, v in values.items() if name not in self.constants])
                    require_room(held / 2)
        for port in self._declared:
            if port.name in shapes and not may_have(port, shapes[port.name]):
                raise BadFile(f"the tensor {port.name!r} has another shape than the file declares")
        return [values[name] for name in self.names]


def _entries(values: list[Value]) -> int:
    sources = {id(v.source): v.source.terms.nnz for v in values if isinstance(v, Tensor)}
    return sum(sources.values()) + sum(math.prod(value.shape) for value in values)


def _check_softmax(step: _Step, shape: tuple[int, ...], opset: int, float32: bool) -> None:
    with _blaming(step.node):
        axis = step.named.get("axis", -1 if opset >= 13 else 1)
        require(-len(shape) <= axis < len(shape), f"axis={axis}")
        together = shape[axis] if opset >= 13 else math.prod(shape[axis:])
        require(together == math.prod(shape), "one that is not over all outputs")
        require(not float32, "in float32 arithmetic, it")


def _read(model: onnx.ModelProto, float32: bool, folder: Path | None) -> Model:
    graph = _Graph(model, float32, folder)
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
