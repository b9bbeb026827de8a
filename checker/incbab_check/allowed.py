"""All of ONNX that the checker has been taught. Whatever is not listed here is refused.

A node must also fit ONNX's own schema at the model's opset. So an attribute or an operand that
means something else in another opset cannot be mistaken for the one that a rule expects.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, defs, helper

from incbab_check import BadFile, require

IR_VERSIONS = range(3, 15)
OPSETS = range(1, 29)
_OLDEST_MEANING = 7  # an earlier opset may use only the operators that this one left as they were
_DOMAINS = ("", "ai.onnx")

FLOATS = (TensorProto.FLOAT16, TensorProto.FLOAT, TensorProto.DOUBLE)
INTEGERS = (
    *(TensorProto.INT8, TensorProto.INT16, TensorProto.INT32, TensorProto.INT64),
    *(TensorProto.UINT8, TensorProto.UINT16, TensorProto.UINT32, TensorProto.UINT64),
)
ELEMENTS = (*FLOATS, *INTEGERS, TensorProto.BOOL, TensorProto.BFLOAT16)  # of a constant

# Each operator, with its attributes. These compute nothing, so they take any of the elements.
MOVING = {
    "Cast": "to saturate round_mode",
    "Concat": "axis",
    "Constant": "value value_float value_floats value_int value_ints",
    "ConstantOfShape": "value",
    "Dropout": "ratio seed",
    "Expand": "",
    "Flatten": "axis",
    "Gather": "axis",
    "Identity": "",
    "Pad": "mode pads value",
    "Reshape": "allowzero",
    "Resize": "mode coordinate_transformation_mode nearest_mode cubic_coeff_a",
    "Shape": "start end",
    "Slice": "starts ends axes",
    "Split": "axis split num_outputs",
    "Squeeze": "axes",
    "Tile": "",
    "Transpose": "perm",
    "Unsqueeze": "axes",
    "Upsample": "mode scales",
}
# These take floats or integers. An integer is always a constant: no cast makes one of a float.
_ARITHMETIC = dict.fromkeys(("Add", "Div", "Mul", "Neg", "Sub"), "")
_WINDOW = "kernel_shape strides pads dilations"
_REDUCTION = "axes keepdims noop_with_empty_axes"
_ON_FLOATS = {
    **dict.fromkeys(("Abs", "Erf", "Exp", "HardSwish", "Relu", "Sigmoid", "Softplus", "Tanh"), ""),
    **dict.fromkeys(("GlobalAveragePool", "GlobalMaxPool", "MatMul", "PRelu"), ""),
    **dict.fromkeys(("Max", "Mean", "Min", "Sum"), ""),
    **dict.fromkeys(("ReduceMax", "ReduceMean", "ReduceMin", "ReduceSum"), _REDUCTION),
    "AveragePool": f"{_WINDOW} auto_pad ceil_mode count_include_pad",
    "BatchNormalization": "epsilon momentum spatial training_mode",
    "Clip": "min max",
    "Conv": f"{_WINDOW} auto_pad group",
    "ConvTranspose": f"{_WINDOW} group output_padding",
    "Elu": "alpha",
    "Gelu": "approximate",
    "Gemm": "alpha beta transA transB",
    "HardSigmoid": "alpha beta",
    "LeakyRelu": "alpha",
    "LogSoftmax": "axis",
    "MaxPool": f"{_WINDOW} auto_pad ceil_mode storage_order",
    "Softmax": "axis",
}
OPERATORS = MOVING | _ARITHMETIC | _ON_FLOATS

# The values of each attribute that makes a choice. The rules check sizes and axes against shapes.
_FLAGS = "allowzero ceil_mode count_include_pad keepdims noop_with_empty_axes saturate"
_CHOICES: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(f"{_FLAGS} storage_order transA transB".split(), (0, 1)),
    "auto_pad": ("NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER"),
    "BatchNormalization.spatial": (1,),
    "BatchNormalization.training_mode": (0,),
    "Cast.round_mode": ("up",),
    "Cast.to": (TensorProto.FLOAT, TensorProto.DOUBLE, *INTEGERS),
    "Elu.alpha": (1.0,),
    "Gelu.approximate": ("none",),
    "Pad.mode": ("constant", "edge", "reflect", "wrap"),
    "Resize.coordinate_transformation_mode": ("half_pixel", "asymmetric"),
    "Resize.mode": ("nearest",),
    "Resize.nearest_mode": ("round_prefer_floor", "floor"),
    "Upsample.mode": ("nearest",),
}
# More outputs put a BatchNormalization in training mode. A second one of these is never read.
_MOST_OUTPUTS = {"Dropout": 2, "MaxPool": 2, "Split": math.inf}


def element_name(element: int) -> str:
    known = element in TensorProto.DataType.values()
    return TensorProto.DataType.Name(element).lower() if known else f"number {element}"


def opset_of(model: onnx.ModelProto) -> int:
    require(model.ir_version in IR_VERSIONS, f"the IR version {model.ir_version}")
    require(not model.graph.sparse_initializer, "a sparse initializer")
    versions = {entry.version for entry in model.opset_import if entry.domain in _DOMAINS}
    if len(versions) != 1:
        raise BadFile("the model must state one opset of ONNX's own operators")
    (opset,) = versions
    require(opset in OPSETS, f"the opset {opset}")
    return opset


def schema_of(node: onnx.NodeProto, opset: int, functions: set[str]) -> defs.OpSchema:
    operator = node.op_type
    require(operator not in functions and not node.overload, "a function of the model's own")
    require(node.domain in _DOMAINS, f"the domain {node.domain!r}")
    if operator not in OPERATORS:
        raise BadFile("the checker lacks this operator")
    require(defs.has(operator, opset), f"its use in opset {opset}")
    schema = defs.get_schema(operator, opset)
    meant = defs.get_schema(operator, max(opset, _OLDEST_MEANING)).since_version
    require(schema.since_version == meant and not schema.deprecated, f"its use in opset {opset}")
    require(schema.min_input <= len(node.input) <= schema.max_input, "this number of operands")
    most = min(_MOST_OUTPUTS.get(operator, 1), schema.max_output)
    require(len(node.output) <= most, "more than one output")
    return schema


def attributes_of(node: onnx.NodeProto, schema: defs.OpSchema) -> dict[str, Any]:
    named: dict[str, Any] = {}
    standard: dict[str, Any] = schema.attributes
    for attribute in node.attribute:
        name = attribute.name
        known = name in OPERATORS[node.op_type].split() and name in standard
        require(known and not attribute.ref_attr_name, f"the attribute {name!r}")
        if name in named or attribute.type != int(standard[name].type):
            raise BadFile(f"the attribute {name!r} is given twice, or has the wrong type")
        value = helper.get_attribute_value(attribute)
        named[name] = value.decode() if isinstance(value, bytes) else value
        if choices := _CHOICES.get(f"{node.op_type}.{name}", _CHOICES.get(name)):
            shown = element_name(value) if name == "to" else named[name]
            require(named[name] in choices, f"{name}={shown}")
    require(named.get("mode") != "wrap" or schema.since_version >= 19, "mode=wrap before opset 19")
    for name in standard.keys() - named.keys():
        if standard[name].required:
            raise BadFile(f"the attribute {name!r} is missing")
    return named


def check_operands(schema: defs.OpSchema, elements: Sequence[int | None], float32: bool) -> None:
    """`elements` has each operand's type, or None where it is left out."""
    formals = schema.inputs
    shared: dict[str, int] = {}
    for place, element in enumerate(elements):
        formal = formals[min(place, len(formals) - 1)]
        if element is None:
            optional = formal.option == formal.option.Optional and schema.name != "Squeeze"
            require(optional, f"an empty name for {formal.name!r}")
            continue
        what = f"{element_name(element)} as its operand {formal.name!r}"
        require(f"tensor({element_name(element)})" in formal.types, what)
        if (
            formal.type_str.startswith("T")
            and shared.setdefault(formal.type_str, element) != element
        ):
            raise BadFile("its operands differ in type")
        if schema.name not in MOVING and formal.name != "axes":
            integers = INTEGERS if schema.name in _ARITHMETIC else ()
            require(element in (*FLOATS, *integers), what)
            # The room that is kept for rounding is float32's.
            require(not float32 or element != TensorProto.FLOAT16, f"in float32 arithmetic, {what}")


def element_of(array: np.ndarray) -> int:
    return helper.np_dtype_to_tensor_dtype(array.dtype)
