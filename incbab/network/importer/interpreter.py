"""Runs a model's nodes on symbols and constants, one at a time."""

from collections import ChainMap
from collections.abc import MutableMapping
from functools import partial
from typing import Any

import numpy as np
import onnx
from onnx import defs, helper, numpy_helper

from incbab.base.clock import Deadline
from incbab.base.errors import InputError, Unsupported
from incbab.base.files import blaming
from incbab.network.graph import Folding, steps_to
from incbab.network.importer import constants, rounding, wrapping
from incbab.network.importer.element_types import dtype_of, result_type
from incbab.network.importer.operators import OPERATORS
from incbab.network.importer.operators.call import Call
from incbab.network.importer.tensors import Symbol, Value
from incbab.network.nodes import Activate, Node
from incbab.network.onnx_file import names_read
from incbab.network.room import Room
from incbab.network.runtime import run_alone

Scope = MutableMapping[str, Value]

_DOMAINS = ("", "ai.onnx", "ai.onnx.ml")
_MALFORMED = (ValueError, TypeError, IndexError, KeyError, ArithmeticError, AttributeError)


def _array(tensor: onnx.TensorProto) -> np.ndarray:
    try:
        array = numpy_helper.to_array(tensor)
    except _MALFORMED as error:
        raise InputError(f"the tensor {tensor.name!r} is malformed ({error})") from error
    if array.dtype.kind != "f":
        return array
    if np.isnan(array).any():
        raise InputError(f"the tensor {tensor.name!r} holds NaN")
    return array.astype(np.promote_types(array.dtype, np.float32))


def _attribute(attribute: onnx.AttributeProto) -> Any:
    value = helper.get_attribute_value(attribute)
    if isinstance(value, onnx.TensorProto):
        return _array(value)
    if attribute.type == attribute.STRINGS:
        return [text.decode() for text in value]
    return value.decode() if isinstance(value, bytes) else value


def _described(node: onnx.NodeProto) -> str:
    return f"{node.op_type} node {node.name or node.output[0]!r}"


def is_known(node: onnx.NodeProto) -> bool:
    return node.op_type in OPERATORS and node.domain in _DOMAINS


def needed_nodes(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    wanted = {port.name for port in graph.output}
    nodes = []
    for node in reversed(graph.node):
        if wanted.intersection(node.output):
            wanted.update(names_read(node))
            nodes.append(node)
    return nodes[::-1]


class Lacking(Unsupported):
    """An operator that is not in the table."""


class Interpreter:
    """With `rounds`, floats are those of the model as it runs; otherwise they are the reals."""

    def __init__(self, model: onnx.ModelProto, deadline: Deadline, rounds: bool = False) -> None:
        versions = (entry.version for entry in model.opset_import if entry.domain in _DOMAINS[:2])
        self.opset = max(versions, default=0)
        self._model = model
        self._deadline = deadline
        self._rounds = rounds
        self.types: dict[str, np.dtype] = {}  # of every tensor so far
        self.rooms: dict[Node, Room] = {}
        self.folding = Folding.EXACT
        self.values: Scope = self._constants_of(model.graph)

    def _constants_of(self, graph: onnx.GraphProto) -> Scope:
        """It also notes the types that the graph declares."""
        for port in graph.input:
            if element := port.type.tensor_type.elem_type:
                self.types[port.name] = dtype_of(element)
        values: Scope = {tensor.name: _array(tensor) for tensor in graph.initializer}
        self.types |= {tensor.name: dtype_of(tensor.data_type) for tensor in graph.initializer}
        return values

    def run(self, node: onnx.NodeProto, scope: Scope) -> None:
        self._deadline.check()
        operands = [value_of(scope, name) if name else None for name in node.input]
        try:
            with blaming(_described(node)), np.errstate(all="ignore"):  # overflow is refused later
                results = self._results(node, operands, scope)
        except InputError:
            raise
        except (*_MALFORMED, defs.SchemaError) as error:
            raise InputError(f"{_described(node)}: malformed ({error})") from error
        if results is None:
            raise Lacking(_described(node))
        scope.update(zip(node.output, results, strict=False))

    def _results(
        self, node: onnx.NodeProto, operands: list[Value | None], scope: Scope
    ) -> list[Value] | None:
        if not is_known(node):
            computed = _integer_results(node, operands, self.opset)
            self.types |= dict(zip(node.output, (r.dtype for r in computed or ()), strict=False))
            return None if computed is None else list(computed)
        attributes = {attribute.name: _attribute(attribute) for attribute in node.attribute}
        types = [self.types.get(name) for name in node.input]
        subgraph = partial(self._subgraph, scope)
        call = Call(operands, attributes, self.opset, len(node.output), subgraph, types)
        result = OPERATORS[node.op_type](call)
        results = (result if isinstance(result, list) else [result])[: len(node.output)]
        for place, value in enumerate(results):
            self.types[node.output[place]] = result_type(node, place, self.opset, self.types)
            if node.op_type not in ("If", "Loop"):  # their subgraphs' nodes have had their turn
                results[place] = self._in_its_type(node, call, place, value)
        return results

    def _in_its_type(self, node: onnx.NodeProto, call: Call, place: int, value: Value) -> Value:
        """From what a rule gives, which is the result over the reals."""
        operator = node.op_type
        dtype = self.types[node.output[place]]
        if dtype.kind in "iu":
            value = wrapping.as_integers(operator, value, dtype)
        if not isinstance(value, Symbol):
            rounds = self._rounds and dtype.kind == "f" and operator not in rounding.EXACT
            return self._as_computed(node, call, place, value) if rounds else value
        steps = new_steps(value, call.operands, _described(node))
        if operator == "QuantizeLinear":  # it divides as floats
            floats = self.types[node.input[1]]
            self.rooms |= rounding.rooms_of("Div", steps[:1], [], floats) if self._rounds else {}
        elif dtype.kind == "f" and self._rounds:
            self.rooms |= rounding.rooms_of(operator, steps, call.operands, dtype)
            return rounding.as_it_runs(operator, value, call.operands, dtype)
        elif wrapping.is_wide(dtype):
            return self._within_its_limits(operator, value, dtype)
        return value

    def _within_its_limits(self, operator: str, value: Symbol, dtype: np.dtype) -> Symbol:
        moves = operator in rounding.EXACT and operator not in ("Abs", "Neg")
        if not moves and wrapping.may_wrap(value, dtype):
            room = self.rooms.get(value.node, Room())
            greatest = min(room.greatest, float(np.iinfo(dtype).max))
            self.rooms[value.node] = room._replace(greatest=greatest)
        return value

    def _as_computed(
        self, node: onnx.NodeProto, call: Call, place: int, exact: constants.Constant
    ) -> Value:
        """A constant that the model computes has the value that the model gets for it."""
        dtype = self.types[node.output[place]]
        once = node.op_type in rounding.CORRECTLY_ROUNDED
        if once:
            value = constants.nominal(exact).astype(dtype)
        else:
            given = (
                (n, v) for n, v in zip(node.input, call.operands, strict=True) if v is not None
            )
            feeds = {name: _some_value(own).astype(self.types[name]) for name, own in given}
            value = run_alone(node, self._model, feeds, node.output[place])
        value = value.astype(np.promote_types(dtype, np.float32))
        if isinstance(exact, np.ndarray) and np.array_equal(exact, value):
            return exact
        # A sum's order, and whether a product is fused into it, is the library's choice.
        fusable = node.op_type in ("Add", "Sub") and self.folding > Folding.EXACT
        self.folding = max(
            self.folding, Folding.ROUNDED if once and not fusable else Folding.ORDERED
        )
        return value

    def _subgraph(self, outer: Scope, graph: onnx.GraphProto, inputs: list[Value]) -> list[Value]:
        scope: Scope = ChainMap(self._constants_of(graph), outer)
        scope.update(zip((port.name for port in graph.input), inputs, strict=True))
        for node in needed_nodes(graph):
            self.run(node, scope)
        return [value_of(scope, port.name) for port in graph.output]


def _some_value(value: Value) -> np.ndarray:
    """One that the tensor can have. A constant result depends only on its constant elements."""
    if not isinstance(value, Symbol):
        return constants.nominal(value)
    return np.zeros(value.size).clip(*value.ends).reshape(value.shape)


def value_of(scope: Scope, name: str) -> Value:
    if name not in scope:
        raise Unsupported(f"nothing that is supported computes the tensor {name!r}")
    return scope[name]


def _integer_results(
    node: onnx.NodeProto, operands: list[Value | None], opset: int
) -> list[np.ndarray] | None:
    """Arithmetic on shapes rounds nothing, so ONNX's own evaluator may do any of it."""
    given = {name: value for name, value in zip(node.input, operands, strict=True) if name}
    if (
        node.domain not in _DOMAINS[:2]
        or not given
        or not all(map(constants.is_integer, given.values()))
    ):
        return None
    from onnx.reference import ReferenceEvaluator

    try:
        results: Any = ReferenceEvaluator(node, opsets={"": opset}).run(None, given)
    except Exception:  # it has no common base for what it lacks
        return None
    exact = all(isinstance(r, np.ndarray | np.generic) and r.dtype.kind in "iub" for r in results)
    return [np.asarray(result) for result in results] if exact else None


def new_steps(result: Symbol, operands: list[Value | None], origin: str) -> list[Node]:
    """The nodes that an operator has added. Its functions are told where they came from."""
    steps = steps_to(result.node, {value.node for value in operands if isinstance(value, Symbol)})
    for node in steps:
        if isinstance(node, Activate) and not node.origin:
            object.__setattr__(node, "origin", origin)
    return steps
