"""ONNX models in exact rationals. It shares no code with the importer.

Arithmetic is written out here. For an operator that moves or sums elements, onnxruntime is shown
one-hot inputs, which reveals each coefficient without rounding it.
"""

import math
from fractions import Fraction
from functools import reduce

import mpmath
import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

rationals = np.frompyfunc(lambda value: Fraction(float(value)), 1, 1)
mp = mpmath.mp.clone()
mp.dps = 120  # digits of the irrational functions: far beyond what a threshold in float64 can show


def _precisely(function):
    def one(value):
        result = function(mp.mpf(value.numerator) / value.denominator)
        return Fraction(*mpmath.libmp.to_rational(mp.mpf(result)._mpf_))

    return np.frompyfunc(one, 1, 1)


_exp = _precisely(lambda z: mp.exp(max(min(z, 900), -900)))  # past that, float64 has given up
sqrt, log, erfc = _precisely(mp.sqrt), _precisely(mp.log), _precisely(lambda z: mp.erfc(min(z, 40)))
expm1 = _precisely(lambda z: mp.expm1(max(z, -900)))
softplus = _precisely(lambda z: max(z, 0) + mp.log1p(mp.exp(-min(abs(z), 900))))


def sigmoid(x):
    return 1 / (1 + _exp(-x))


def tanh(x):
    return 2 * sigmoid(2 * x) - 1


def _each(function):
    return lambda x: np.frompyfunc(lambda value: Fraction(function(value)), 1, 1)(x)


def _f32(number):
    return Fraction(float(np.float32(number)))


def _elu(x, alpha):
    return np.maximum(x, 0) + _f32(alpha) * expm1(_each(lambda value: min(value, 0))(x))


def _gelu(x, approximate):
    if approximate == b"none":
        return x * erfc(-x / sqrt(Fraction(2))) / 2
    factor = _precisely(lambda two: mp.sqrt(two / mp.pi))(Fraction(2))
    return x * sigmoid(2 * factor * (x + Fraction("0.044715") * x**3))


def _power(x, exponent):
    exponent = exponent.item()
    return x ** int(exponent) if exponent.denominator == 1 else _exp(exponent * log(x))


def _log_softmax(x, axis):
    x = x - x.max(axis, keepdims=True)
    return x - log(_exp(x).sum(axis, keepdims=True))


def _reduction(function):
    def reduce_(x, given=None, *, keepdims, axes=None):
        axes = axes if given is None else given.tolist()
        return function(x, axis=axes and tuple(axes), keepdims=bool(keepdims))

    return reduce_


def _standardised(x, axes, epsilon):
    x = x - x.mean(axes, keepdims=True)
    return x / sqrt((x * x).mean(axes, keepdims=True) + Fraction(epsilon))


def _instance_norm(x, scale, offset, epsilon):
    scale, offset = (part.reshape(-1, *[1] * (x.ndim - 2)) for part in (scale, offset))
    return _standardised(x, tuple(range(2, x.ndim)), epsilon) * scale + offset


def _quantised(x, scale, zero):
    limits = np.iinfo(zero.dtype)
    return _clip(_each(round)(x / scale) + int(zero), limits.min, limits.max)


def _recurrent(kind, x, w, r, b=None, _=None, start=None, *, hidden_size, direction, **more):
    """Every output of RNN, GRU or LSTM."""
    runs = []
    for way in range(len(w)):
        h = c = rationals(np.zeros((1, hidden_size)))
        h, outputs = h if start is None else start[way], [None] * len(x)
        bias = np.split(0 * np.tile(w[way, :, 0], 2) if b is None else b[way], 2)
        for time in range(len(x))[:: -1 if way or direction == b"reverse" else 1]:
            own, past = (
                np.split(v @ m[way].T + o, w.shape[1] // hidden_size, 1)
                for v, m, o in ((x[time], w, bias[0]), (h, r, bias[1]))
            )
            gates = [one + other for one, other in zip(own, past, strict=True)]
            if kind == "LSTM":
                c = sigmoid(gates[2]) * c + sigmoid(gates[0]) * tanh(gates[3])
                h = sigmoid(gates[1]) * tanh(c)
            elif kind == "GRU":
                update, reset, last = (
                    sigmoid(gates[0]),
                    sigmoid(gates[1]),
                    slice(2 * hidden_size, None),
                )
                kept = (
                    reset * past[2]
                    if more["linear_before_reset"]
                    else (reset * h) @ r[way, last].T + bias[1][last]
                )
                h = (1 - update) * tanh(own[2] + kept) + update * h
            else:
                h = tanh(gates[0])
            outputs[time] = h
        runs.append((np.stack(outputs), h, c))
    sequences, hs, cs = zip(*runs, strict=True)
    return np.stack(sequences, 1), np.stack(hs), np.stack(cs)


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
    "Cast": lambda x, to: _each(lambda value: value)(x),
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
    "Pow": _power,
    "Relu": lambda x: np.maximum(x, 0),
    "Sigmoid": sigmoid,
    "Sub": np.subtract,
    "Sum": lambda *terms: reduce(np.add, terms),
    "Tanh": tanh,
    "And": np.logical_and,
    "ArgMax": lambda x, axis, keepdims: x.argmax(axis, keepdims=bool(keepdims)),
    "ArgMin": lambda x, axis, keepdims: x.argmin(axis, keepdims=bool(keepdims)),
    "Ceil": _each(math.ceil),
    "Celu": lambda x, alpha: _f32(alpha) * _elu(x / _f32(alpha), 1),
    "Cos": _precisely(mp.cos),
    "DequantizeLinear": lambda x, scale, zero: (x - int(zero)) * scale,
    "Elu": _elu,
    "Equal": np.equal,
    "Erf": _precisely(mp.erf),
    "Exp": _exp,
    "Floor": _each(math.floor),
    "Gelu": _gelu,
    "Greater": np.greater,
    "GreaterOrEqual": np.greater_equal,
    "HardSigmoid": lambda x: _clip(_f32(0.2) * x + Fraction(1, 2), 0, 1),
    "HardSwish": lambda x: x * _clip(x / 6 + Fraction(1, 2), 0, 1),
    "InstanceNormalization": _instance_norm,
    "LayerNormalization": lambda x, scale, offset, epsilon: (
        _standardised(x, -1, epsilon) * scale + offset
    ),
    "Less": np.less,
    "LessOrEqual": np.less_equal,
    "Log": log,
    "LogSoftmax": _log_softmax,
    "Mean": lambda *terms: reduce(np.add, terms) / len(terms),
    "Mish": lambda x: x * tanh(softplus(x)),
    "Not": np.logical_not,
    "OneHot": lambda x, depth, values, axis: np.moveaxis(
        values[np.eye(depth, dtype=int)[x.astype(int)]], -1, axis
    ),
    "Or": np.logical_or,
    "QuantizeLinear": _quantised,
    "Range": np.arange,
    "Reciprocal": lambda x: 1 / x,
    "ReduceL2": _reduction(lambda x, **axes: sqrt((x * x).sum(**axes))),
    "ReduceMax": _reduction(np.max),
    "ReduceMin": _reduction(np.min),
    "Round": _each(round),
    "Scaler": lambda x, offset, scale: (x - rationals(offset)) * rationals(scale),
    "Selu": lambda x: _f32(1.05070102214813232421875) * _elu(x, 1.67326319217681884765625),
    "Sign": _each(lambda value: (value > 0) - (value < 0)),
    "Sin": _precisely(mp.sin),
    "Size": np.size,
    "Softmax": lambda x, axis: _exp(_log_softmax(x, axis)),
    "Softplus": softplus,
    "Sqrt": sqrt,
    "Where": lambda mask, chosen, other: np.where(mask.astype(bool), chosen, other),
    "Xor": lambda one, other: one.astype(bool) ^ other.astype(bool),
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
    if kind == "ScatterND":
        linear = _alone(node, [*operands[:2], 0 * operands[2]], opset)
    basis = np.eye(x.size, dtype="f4").reshape(-1, *x.shape)
    matrix, offset = np.stack([linear(e).ravel() for e in basis], 1), whole(0 * basis[0])
    result = rationals(offset.ravel())
    for index, row in enumerate(matrix):
        read, weights = x.ravel()[row != 0], rationals(row[row != 0])
        if "Average" in kind or "Mean" in kind:
            weights = [weight.limit_denominator(1000) for weight in weights]
        result[index] += read.max() if "MaxPool" in kind else (read * weights).sum()
    return result.reshape(offset.shape)


def _subgraph(graph, values, opset, inputs=()):
    values = values | dict(zip((port.name for port in graph.input), inputs, strict=False))
    for node in graph.node:
        values[node.output[-1]] = _run(node, values, opset)
    return values[graph.output[-1].name]


def _run(node, values, opset):
    operands = [values[name] for name in node.input]
    attributes = {a.name: helper.get_attribute_value(a) for a in node.attribute}
    if node.op_type in WRITTEN_OUT:
        result = np.asarray(WRITTEN_OUT[node.op_type](*operands, **attributes), object)
        return np.asarray(
            _each(lambda value: value if isinstance(value, Fraction) else int(value))(result),
            object,
        )
    if node.op_type in ("GRU", "LSTM", "RNN"):
        return _recurrent(node.op_type, *operands, **attributes)[len(node.output) - 1]
    if node.op_type == "If":
        return _subgraph(attributes["then_branch" if operands[0] else "else_branch"], values, opset)
    if node.op_type == "Loop":
        for turn in range(operands[0]):
            operands[2] = _subgraph(
                attributes["body"], values, opset, [turn, rationals(np.ones(1)), operands[2]]
            )
        return operands[2]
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
    return _subgraph(model.graph, values, model.opset_import[0].version).ravel()
