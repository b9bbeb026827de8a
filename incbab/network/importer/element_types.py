"""The element type of each of a node's results, by ONNX's own schemas."""

from collections.abc import Mapping
from functools import cache

import numpy as np
import onnx
from onnx import TensorProto, defs, helper

from incbab.base.errors import Unsupported

_PLAIN = {f"tensor({name})": np.dtype(name) for name in ("bool", "int32", "int64", "uint8")}
_PLAIN["tensor(float)"] = np.dtype(np.float32)
_CONSTANT_FIELDS = {
    "value_float": "f4",
    "value_floats": "f4",
    "value_int": "i8",
    "value_ints": "i8",
}


def dtype_of(element: int) -> np.dtype:
    return np.dtype(helper.tensor_dtype_to_np_dtype(element))


@cache
def _source_of(operator: str, opset: int, domain: str, place: int) -> int | np.dtype | None:
    """The operand that has the type of this result, or else the one type that it can have."""
    schema = defs.get_schema(operator, opset if not domain else 1, domain)
    name = schema.outputs[min(place, len(schema.outputs) - 1)].type_str
    for index, operand in enumerate(schema.inputs):
        if operand.type_str == name:
            return index
    limits = (c.allowed_type_strs for c in schema.type_constraints if c.type_param_str == name)
    allowed = next(limits, [name])
    return _PLAIN.get(allowed[0]) if len(allowed) == 1 else None


def result_type(
    node: onnx.NodeProto, place: int, opset: int, types: Mapping[str, np.dtype]
) -> np.dtype:
    """`types` holds those of the operands, and of all that the node's subgraphs have computed."""
    attributes = {attribute.name: attribute for attribute in node.attribute}
    if node.op_type == "Cast":
        return dtype_of(attributes["to"].i)
    if node.op_type in ("Constant", "ConstantOfShape"):
        if "value" in attributes:
            return dtype_of(attributes["value"].t.data_type)
        return np.dtype(_CONSTANT_FIELDS.get(next(iter(attributes), ""), "f4"))
    if node.op_type in ("If", "Loop"):
        return _subgraph_type(node, place + (node.op_type == "Loop"), types)
    if node.op_type == "QuantizeLinear" and not any(node.input[2:]):
        return np.dtype(np.uint8)
    if node.op_type == "DequantizeLinear":
        return types[node.input[1]]
    source = _source_of(node.op_type, opset, node.domain.removesuffix("ai.onnx"), place)
    if source is None:
        raise Unsupported("the type of its result is not known")
    return types[node.input[source]] if isinstance(source, int) else source


def _subgraph_type(node: onnx.NodeProto, place: int, types: Mapping[str, np.dtype]) -> np.dtype:
    ports = [attribute.g.output[place] for attribute in node.attribute if attribute.HasField("g")]
    for port in ports:
        if port.name in types:
            return types[port.name]
    return dtype_of(ports[0].type.tensor_type.elem_type or TensorProto.FLOAT)
