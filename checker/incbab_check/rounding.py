"""How wrong each operator's result can be, when the model runs in float32.

With u the rounding of its type, k roundings in a row err by at most (1 + u)^k - 1 of the result's
*terms*: the same computation with absolute values. So an operator needs only a count: the most
roundings that any one term goes through, in any order of evaluation.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from onnx import TensorProto

from incbab_check import BadFile, allowed, require
from incbab_check.functions import CURVES
from incbab_check.tensors import SINGLE, SMALLEST_SINGLE, UNIT, Builder, Value

_CURVE_ROUNDINGS = 16  # times 1 + |f|: how wrong a library's sigmoid and the like are taken to be
_LEAST_ALPHA = 2.0**-30  # of a Gemm: see `network.LEAST_SINGLE_TERMS`

# These only move, pick or compare values. The rule for a HardSigmoid charges for its line itself.
_EXACT = (allowed.MOVING.keys() - {"Cast"}) | {
    *("Abs", "Clip", "GlobalMaxPool", "HardSigmoid", "Max", "MaxPool", "Min", "Neg"),
    *("ReduceMax", "ReduceMin", "Relu"),
}
# A term of a sum of n is multiplied, and then added up to n times if there is a bias. A mean adds
# it n - 1 times, and multiplies by a rounded 1 / n.
_SUMS = (
    *("AveragePool", "Conv", "ConvTranspose", "Gemm", "GlobalAveragePool", "MatMul"),
    *("ReduceMean", "ReduceSum"),
)


def share_of(roundings: int, unit: float = SINGLE) -> float:
    """At least (1 + unit)^roundings - 1."""
    if roundings * unit > 0.01:
        raise BadFile("a sum is too long for its rounding to be bounded")
    return math.expm1(roundings * unit) * (1 + 8 * UNIT)


def _is_all(value: Value | None, *numbers: float) -> bool:
    return isinstance(value, np.ndarray) and bool(np.isin(value, numbers).all())


def _roundings(b: Builder, operator: str, operands: Sequence[Any], named: dict[str, Any]) -> int:
    if operator in _SUMS:
        alpha = abs(named.get("alpha", 1))
        require(alpha >= _LEAST_ALPHA or not alpha, "in float32 arithmetic, so small an alpha")
        return b.longest_sum + 1 + (alpha != 1)
    match operator:
        case "Add" | "Sub":
            return 0 if any(_is_all(own, 0) for own in operands) else 1
        case "Mul":
            return 0 if any(_is_all(own, 1, -1) for own in operands) else 1
        case "Div":  # a library may multiply by the rounded inverse
            return 0 if _is_all(operands[1], 1, -1) else 2
        case "Cast" | "LeakyRelu" | "PRelu":
            return 1
        case "Sum":
            return len(operands) - 1
        case "Mean":
            return len(operands) + 1 if len(operands) > 1 else 0
        case (
            "BatchNormalization"
        ):  # four for scale / sqrt(variance + epsilon), and three to apply it
            return 7
    raise BadFile("in float32 arithmetic, it is beyond the checker")


def as_it_runs(
    b: Builder,
    operator: str,
    result: Value,
    operands: Sequence[Any],
    named: dict[str, Any],
    elements: tuple[int, int],
) -> Value:
    """From the exact result. `elements` are the types of the first operand and of the result."""
    given, made = elements
    if operator in _EXACT or made not in allowed.FLOATS:
        return result
    narrows = given == TensorProto.DOUBLE and made == TensorProto.FLOAT
    if operator == "Cast" and (isinstance(result, np.ndarray) or not narrows):
        return result  # a constant's cast has been made as the model makes it
    unit = SINGLE if made == TensorProto.FLOAT else UNIT / 2
    if operator in CURVES or operator == "Tanh":
        share = share_of(_CURVE_ROUNDINGS, unit)
        return b.rounded(result, share, 0 if operator == "Exp" else share)
    floor = 0.0
    if operator == "BatchNormalization":
        # A product with one of its two factors may be flushed, and then meet the other.
        variance = b.add(operands[4], np.array(named.get("epsilon", np.float32(1e-5)), float))
        floor = 4 * SMALLEST_SINGLE * (b.largest(operands[1]) + b.largest(b.power(variance, -0.5)))
    return b.rounded(result, share_of(_roundings(b, operator, operands, named), unit), floor)
