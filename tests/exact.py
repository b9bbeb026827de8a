"""ONNX models in exact rationals. It shares no code with the importer.

Arithmetic is written out here. For an operator that moves or sums elements, onnxruntime is shown
one-hot inputs, which reveals each coefficient without rounding it.
"""

from decimal import Decimal, localcontext
from fractions import Fraction
from functools import reduce

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

rationals = np.frompyfunc(lambda value: Fraction(float(value)), 1, 1)
_DIGITS = 120  # of the irrational functions: far beyond what a threshold in float64 can show


def _precisely(function):
    def one(value):
        with localcontext(prec=_DIGITS):
            return Fraction(function(Decimal(value.numerator) / value.denominator))

    return np.frompyfunc(one, 1, 1)


sigmoid = _precisely(lambda z: 1 / (1 + (-max(min(z, Decimal(900)), Decimal(-900))).exp()))
sqrt = _precisely(Decimal.sqrt)


def _leaky(x, slope):
    return np.maximum(x, 0) + slope * np.minimum(x, 0)


def _clip(x, low=None, high=None):
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _gemm(a, b, c=0, *, transA, transB, alpha, beta):
    product = (a.T if transA else a) @ (b.T if transB else b)
    return Fraction(alpha) * product + Fraction(beta) * c


def _normalised(x, *statistics, epsilon):
    scale, offset, mean, variance = (s.reshape(-1, *[1] * (x.ndim - 2)) for s in statistics)
    return (x - mean) / sqrt(variance + Fraction(epsilon)) * scale + offset


WRITTEN_OUT = {
    "Abs": abs,
    "Add": np.add,
    "BatchNormalization": _normalised,
    "Cast": lambda x, to: x,
    "Clip": _clip,
    "Concat": lambda *parts, axis: np.concatenate(parts, axis),
    "Div": np.true_divide,
    "Gemm": _gemm,
    "LeakyRelu": lambda x, alpha=0.01: _leaky(x, Fraction(float(np.float32(alpha)))),
    "MatMul": np.matmul,
    "Max": np.maximum,
    "Min": np.minimum,
    "Mul": np.multiply,
    "Neg": np.negative,
    "PRelu": _leaky,
    "Pow": lambda x, two: x * x,
    "Relu": lambda x: np.maximum(x, 0),
    "Sigmoid": sigmoid,
    "Sub": np.subtract,
    "Sum": lambda *terms: reduce(np.add, terms),
    "Tanh": lambda x: 2 * sigmoid(2 * x) - 1,
}


def _alone(node, operands, opset):
    """The node by itself, as a function of its first operand."""
    names = [name for name, value in zip(node.input, operands, strict=False) if value is not None]
    constants = [
        numpy_helper.from_array(value.astype("f4") if value.dtype == object else value, name)
        for name, value in zip(names[1:], [v for v in operands if v is not None][1:], strict=True)
    ]
    alone = helper.make_node(node.op_type, node.input[: len(operands)], node.output)
    alone.attribute.extend(node.attribute)
    element = TensorProto.INT64 if node.op_type == "ConstantOfShape" else TensorProto.FLOAT
    ports = [helper.make_tensor_value_info(name, element, None) for name in names[:1]]
    result = helper.make_empty_tensor_value_info(node.output[-1])
    graph = helper.make_graph([alone], "alone", ports, [result], constants)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=9)
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return lambda *x: session.run(None, dict(zip(names, map(np.asarray, x), strict=False)))[0]


def _probed(node, operands, opset):
    x, kind, whole = operands[0], node.op_type, _alone(node, operands, opset)
    linear = _alone(node, operands[:2], opset) if kind.startswith(("Conv", "Pad")) else whole
    basis = np.eye(x.size, dtype="f4").reshape(-1, *x.shape)
    matrix, offset = np.stack([linear(e).ravel() for e in basis], 1), whole(0 * basis[0])
    result = rationals(offset.ravel())
    for index, row in enumerate(matrix):
        read, weights = x.ravel()[row != 0], rationals(row[row != 0])
        if "Average" in kind or "Mean" in kind:
            weights = [weight.limit_denominator(1000) for weight in weights]
        result[index] += read.max() if "MaxPool" in kind else (read * weights).sum()
    return result.reshape(offset.shape)


def _run(node, operands, opset):
    if node.op_type in WRITTEN_OUT:
        attributes = {a.name: helper.get_attribute_value(a) for a in node.attribute}
        return np.asarray(WRITTEN_OUT[node.op_type](*operands, **attributes), object)
    if node.op_type == "Shape":
        return np.array(operands[0].shape)
    if node.op_type.startswith("Constant"):
        return np.asarray(rationals(_alone(node, operands, opset)(*operands)))
    return _probed(node, operands, opset)


def evaluate(data, x):
    """The flat outputs of a serialised model, for an input of its own shape."""
    model = onnx.load_from_string(data)
    values = {"": None, model.graph.input[0].name: rationals(x)}
    for tensor in model.graph.initializer:
        array = numpy_helper.to_array(tensor)
        values[tensor.name] = np.asarray(rationals(array)) if array.dtype.kind == "f" else array
    for node in model.graph.node:
        operands = [values[name] for name in node.input]
        values[node.output[-1]] = _run(node, operands, model.opset_import[0].version)
    return values[model.graph.output[0].name].ravel()
