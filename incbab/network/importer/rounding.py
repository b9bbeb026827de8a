"""How much each of the model's operators can round, as room on the nodes that it became.

With u the unit roundoff of its type, a sum of n terms errs by at most n u of its terms, in any
order. A library's curve is taken to be good to 16 u (1 + |f|); onnxruntime's err by under 5 u.
"""

import math
import platform
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from incbab.network import nodes
from incbab.network.importer import constants
from incbab.network.importer.tensors import Symbol, Value
from incbab.network.nodes import Activate, Node
from incbab.network.room import Room
from incbab_kernels import FUNCTIONS, Kind

# These only move, pick or compare values, whatever arithmetic we import them as. Any other rounds.
EXACT = frozenset((
    "Abs", "And", "ArgMax", "ArgMin", "Ceil", "Clip", "Concat", "Constant", "ConstantOfShape",
    "Dropout", "Equal", "Expand", "Flatten", "Floor", "Gather", "GatherElements", "GlobalMaxPool",
    "Greater", "GreaterOrEqual", "Identity", "If", "Less", "LessOrEqual", "Loop", "Max", "MaxPool",
    "Min", "Neg", "Not", "OneHot", "Or", "Pad", "ReduceMax", "ReduceMin", "Relu", "Reshape",
    "Round", "ScatterND", "Shape", "Sign", "Size", "Slice", "Split", "Squeeze", "Tile", "Transpose",
    "Unsqueeze", "Where", "Xor",
))  # fmt: skip
# These round the exact result once, as IEEE 754 prescribes.
CORRECTLY_ROUNDED = frozenset(
    ["Add", "Cast", "DequantizeLinear", "Div", "Mul", "Reciprocal", "Sqrt", "Sub"]
)
# These give no negative result, and the next give none unless an operand is negative.
_NEVER_NEGATIVE = frozenset(["Exp", "ReduceL2", "Softmax"])
_KEEP_SIGNS = frozenset((
    "AveragePool", "Conv", "Gemm", "GlobalAveragePool", "MatMul", "Mean", "ReduceMean", "ReduceSum",
    "Sum",
))  # fmt: skip
_BOUNDED_CURVES = frozenset(["Cos", "Erf", "HardSigmoid", "Sigmoid", "Sin", "Softmax", "Tanh"])
# Their error follows the result even near zero. Any other curve's has a floor there.
_RELATIVE = frozenset(["Cube", "Exp", "InverseSqrt", "Reciprocal", "Sqrt"])

CURVE_ROUNDINGS = 16
_STEP_ROUNDINGS = 6  # of a step within a compound operator, whose constant may be computed too
# Of a sum with weights of both signs, where the room is estimated. In the benchmarks' networks
# such sums err by 0.3 roundings of their terms on average, and by 19 at most.
_TYPICAL_ROUNDINGS = 4
_HUGE = 2.0**64  # an operand below this loses next to nothing if a subnormal weight is flushed


class NumberType(NamedTuple):
    unit: float  # the relative error of one rounding
    sum_unit: float  # the same, within a sum
    tiny: float  # the absolute error of a result that underflows, or is flushed to zero
    least_normal: float
    greatest: float

    @classmethod
    def of(cls, dtype: np.dtype) -> "NumberType":
        limits = np.finfo(dtype)
        unit = float(limits.eps) / 2
        ends = max(float(limits.smallest_normal), 1e-300), float(limits.max)
        if dtype != np.float16:
            return cls(unit, unit, ends[0], *ends)
        # On x86 onnxruntime adds float16 in float32, as GPUs do. Nothing flushes it.
        sum_unit = 2.0**-24 if platform.machine() == "x86_64" else unit
        return cls(unit, sum_unit, float(limits.smallest_subnormal), *ends)

    def share(self, roundings: float = 0, terms: float = 0) -> float:
        """At least `(1 + u)^n - 1`, for a sum of so many terms and so many further roundings."""
        if terms and self.sum_unit < self.unit:
            roundings += 1  # of the finished sum
        return math.expm1(min(roundings * self.unit + terms * self.sum_unit, 700))

    def room(self, roundings: float, floor: np.ndarray | float = 0.0) -> Room:
        share = self.share(roundings)
        return Room(share, share, floor + self.tiny, self.greatest)


def _terms_in(node: nodes.Convolution) -> int:
    """Of the longest sum. A weight of zero adds exactly nothing."""
    return int(np.count_nonzero(node.filters(), (2, 3)).max(initial=0))


def _sum_room(node: nodes.Convolution, number: NumberType) -> Room:
    terms = _terms_in(node) + 1  # with the bias
    weights = node.weights.value
    cancels = weights.min(initial=0) < 0 < weights.max(initial=0)  # or errors may all add up
    typical = min(terms, _TYPICAL_ROUNDINGS) if cancels else terms
    floor = number.tiny * (terms if number.sum_unit == number.unit else 1)
    room = Room(number.share(0, terms), number.share(0, typical), floor, number.greatest)
    return room._replace(summands=terms, sum_unit=number.sum_unit)


def _curve_room(node: Activate, number: NumberType) -> Room | None:
    function = FUNCTIONS[node.kind]
    if node.kind == Kind.RELU or function.stairs:
        return None
    if node.kind in (Kind.SQUARE, Kind.PRODUCT):
        room = number.room(2)
        # Each of a product's two neurons holds half of it.
        return room._replace(greatest=room.greatest / 2)
    relative = function.name in _RELATIVE
    return number.room(CURVE_ROUNDINGS, 0.0 if relative else number.share(CURVE_ROUNDINGS))


def _with_flushed_weights(node: Node, room: Room, number: NumberType) -> Room:
    if not isinstance(node, nodes.Scale | nodes.Convolution) or number.sum_unit < number.unit:
        return room
    sizes = np.abs(node.weights.value)
    if not ((sizes < number.tiny) & (sizes > 0)).any():
        return room
    floor = room.floor + node.work / node.size * number.tiny * _HUGE
    return room._replace(floor=floor, greatest_operand=_HUGE)


def _stepwise_rooms(operator: str, steps: Sequence[Node], number: NumberType) -> dict[Node, Room]:
    """For an operator that is computed as we import it, or more accurately."""
    roundings = 2 if operator in CORRECTLY_ROUNDED else _STEP_ROUNDINGS  # Div may invert first
    sums = {node: _sum_room(node, number) for node in steps if isinstance(node, nodes.Convolution)}
    longest = max((room.share for room in sums.values()), default=0.0)
    rooms = {}
    for node in steps:
        room: Room | None = None
        if isinstance(node, nodes.Convolution):
            room = sums[node]
        elif isinstance(node, Activate):
            room = _curve_room(node, number)
        elif isinstance(node, nodes.Shift):
            # A bias may be added first, and so join in the sum. Where we rounded in computing it,
            # the model does too; a normalisation has a tighter rule of its own.
            computed = 0 if operator == "BatchNormalization" else 2 * node.weights.roundings
            share = longest + number.share(computed)
            room = number.room(
                1, share * node.spread(absolute=True).astype(float) if share else 0.0
            )
        elif isinstance(node, nodes.Sum):
            room = number.room(1)
        elif isinstance(node, nodes.Scale) and not (node.weights.value == -1).all():
            room = number.room(1 if operator == "Cast" else roundings)
        if room is not None:
            rooms[node] = _with_flushed_weights(node, room, number)
    return rooms


def _normalisation_floor(result: Node, offset: Value | None, number: NumberType) -> np.ndarray:
    """The shift `offset - mean * factor` may have cancelled, but its two terms still round."""
    assert offset is not None and not isinstance(offset, Symbol)
    channels = constants.terms_of(offset).reshape(-1, *[1] * (len(result.shape) - 2))
    terms = 2 * np.broadcast_to(channels, result.shape).ravel()
    if isinstance(result, nodes.Shift):
        terms = terms + result.spread(absolute=True)
    return number.share(_STEP_ROUNDINGS + 2) * terms


def rooms_of(
    operator: str, steps: Sequence[Node], operands: Sequence[Value | None], dtype: np.dtype
) -> dict[Node, Room]:
    """For the nodes that one operator on floats has added, its result last."""
    if operator in EXACT or not steps:
        return {}
    number = NumberType.of(dtype)
    result = steps[-1]
    if operator in ("Softmax", "LogSoftmax"):
        # A library first takes off the largest score, so nothing overflows. An exponent then errs
        # by u times itself, which moves a probability p by u p log(1 / p) at most: under u.
        share = number.share(CURVE_ROUNDINGS, _longest_sum(steps) + 2)
        floor = share if operator == "LogSoftmax" else number.share(CURVE_ROUNDINGS)
        return {result: Room(share, share, floor, number.greatest)}
    rooms = _stepwise_rooms(operator, steps, number)
    if operator == "BatchNormalization":
        room = rooms.get(result, number.room(1))
        floor = room.floor + _normalisation_floor(result, operands[2], number)
        rooms[result] = room._replace(floor=floor)
    if operator in ("Sum", "Mean"):  # of its operands in any order, and not only in ours
        rooms[result] = number.room(len(operands) + 1)
    return rooms


def _longest_sum(steps: Sequence[Node]) -> int:
    return max((_terms_in(n) for n in steps if isinstance(n, nodes.Convolution)), default=0)


def _is_not_negative(value: Value | None) -> bool:
    if isinstance(value, Symbol):
        return bool(value.ends.min() >= 0)
    return value is None or bool((constants.nominal(value) >= 0).all())


def as_it_runs(
    operator: str, result: Symbol, operands: Sequence[Value | None], dtype: np.dtype
) -> Symbol:
    """`result`, with ends that hold for the rounded values too."""
    ends = result.ends
    number = NumberType.of(dtype)
    if operator in EXACT or np.isinf(ends).all():
        return result
    sides = np.array([[-1.0], [1.0]])
    if operator in CORRECTLY_ROUNDED:  # rounding keeps order, and leaves what the type holds
        held = ends.astype(dtype) == ends
        widened = np.where(held, ends, ends + sides * (2 * number.unit * abs(ends) + number.tiny))
    elif operator in _BOUNDED_CURVES:
        widened = ends + sides * 4 * number.share(CURVE_ROUNDINGS) * (1 + abs(ends))
    else:
        widened = sides * np.inf
    one_sign = operator in _KEEP_SIGNS and all(map(_is_not_negative, operands))
    if ends.min() >= 0 and (one_sign or operator in _NEVER_NEGATIVE or operator == "Pow"):
        widened = widened.clip(0)
    return replace(result, ends=widened)
