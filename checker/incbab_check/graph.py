"""An ONNX file's nodes, checked and in order.

The order is that of a depth-first walk from the outputs, so neither the names of the nodes nor
their order in the file matters.
"""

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
from incbab_check.operators import BY_OPSET, RULES
from incbab_check.ports import inputs_of, is_label, may_have
from incbab_check.rounding import as_it_runs
from incbab_check.tensors import MOST_ENTRIES, Builder, Tensor, Value, require_room

_SOFTMAXES = ("Softmax", "LogSoftmax")


class Node(NamedTuple):
    """A node that has passed the lists in `allowed`."""

    proto: onnx.NodeProto
    named: dict[str, Any]


@contextmanager
def blaming(node: onnx.NodeProto) -> Iterator[None]:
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
    stack = [(name, False) for name in reversed(names)]
    entered = set()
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


def _element_made(step: Node, elements: dict[str, int]) -> int:
    node, named = step
    if node.op_type == "Constant":
        return allowed.element_of(RULES["Constant"](None, **named))
    if node.op_type == "ConstantOfShape":
        return allowed.element_of(named.get("value", np.float32(0)))
    return (
        TensorProto.INT64 if node.op_type == "Shape" else named.get("to", elements[node.input[0]])
    )


class Graph:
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
        self.nodes = [self._checked(node, functions, float32) for node in nodes]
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

    def _checked(self, node: onnx.NodeProto, functions: set[str], float32: bool) -> Node:
        with blaming(node):
            schema = allowed.schema_of(node, self.opset, functions)
            named = allowed.attributes_of(node, schema)
            if isinstance(named.get("value"), TensorProto):
                named["value"] = _array(named["value"], None)
            operands = [self._element(name) if name else None for name in node.input]
            allowed.check_operands(schema, operands, float32)
            step = Node(node, named)
            made = node.output if node.op_type == "Split" else node.output[:1]
            self.elements |= dict.fromkeys(made, _element_made(step, self.elements))
            if node.op_type == "Split":
                named["outputs"] = len(made)
            if node.op_type in BY_OPSET:
                named["opset"] = self.opset
        return step

    def take_softmax(self) -> Node | None:
        """Remove one that makes the only output. `names` then has its operand."""
        while len(self.names) == 1 and self.nodes:
            step = self.nodes[-1]
            if step.proto.op_type not in ("Identity", *_SOFTMAXES):
                break
            self.names = [self.nodes.pop().proto.input[0]]
            if step.proto.op_type in _SOFTMAXES:
                return step
        return None

    def _computed(self, builder: Builder, step: Node, operands: list[Any]) -> list[Value]:
        node, named = step
        require(node.op_type in RULES, "anywhere but at the end, it")
        builder.longest_sum = 0
        result = RULES[node.op_type](builder, *operands, **named)
        if isinstance(result, list):  # of a Split
            return result
        if builder.float32 and operands:
            elements = (self.elements[node.input[0]], self.elements[node.output[0]])
            result = as_it_runs(builder, node.op_type, result, operands, named, elements)
        return [result]

    def run(self, builder: Builder) -> tuple[list[Value], Value]:
        """The outputs, and all of them end to end."""
        values: dict[str, Value] = dict(self.constants)
        ends = np.cumsum([port.size for port in self.inputs])
        for port, picks in zip(self.inputs, np.split(builder.x.picks, ends), strict=False):
            values[port.name] = Tensor(builder.x.source, picks.reshape(port.shape))
        shapes: dict[str, tuple[int, ...]] = {}
        last_read = {name: i for i, (node, _) in enumerate(self.nodes) for name in node.input}
        last_read |= dict.fromkeys(self.names, len(self.nodes))
        held = 0  # no less than the entries of `values`
        for number, step in enumerate(self.nodes):
            node = step.proto
            with blaming(node):
                operands = [values[name] if name else None for name in node.input]
                results = self._computed(builder, step, operands)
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
        outputs = [values[name] for name in self.names]
        return outputs, builder.joined(outputs, lambda *a: np.concatenate([*map(np.ravel, a)]))


def _entries(values: list[Value]) -> int:
    sources = {id(v.source): v.source.entries for v in values if isinstance(v, Tensor)}
    return sum(sources.values()) + sum(math.prod(value.shape) for value in values)
