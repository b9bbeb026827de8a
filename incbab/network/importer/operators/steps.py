"""Operators that jump: comparisons, logic, rounding, choice and quantisation.

All are built from two kinds of stairs. Bounds allow either value at a jump, so how a tie is
broken never matters to a proof. Between integers, the jump is put halfway, where no value lies.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from onnx import TensorProto, helper

from incbab.base.errors import Unsupported
from incbab.network import nodes
from incbab.network.importer.constants import nominal, reciprocal, settled
from incbab.network.importer.operators.activations import maximum, minimum
from incbab.network.importer.operators.arithmetic import matrix_product
from incbab.network.importer.operators.call import Call, Rule
from incbab.network.importer.operators.reductions import reduced
from incbab.network.importer.tensors import (
    Symbol,
    Value,
    activate,
    add,
    is_whole,
    joined,
    product,
    rearranged,
    scaled,
    subtract,
    summed,
    within,
)

_ONE = np.array(1.0)
_HALF = np.array(0.5)


def _greater(left: Value, right: Value) -> Value:
    difference = subtract(left, right)
    return activate("Step", subtract(difference, _HALF) if is_whole(difference) else difference)


def _not(value: Value) -> Value:
    return subtract(_ONE, value)


def _unequal(left: Value, right: Value) -> Value:
    return within(add(_greater(left, right), _greater(right, left)), np.array([[0.0], [1.0]]))


def _predicate(exact: Callable[..., np.ndarray], general: Callable[..., Value]) -> Rule:
    def rule(call: Call) -> Value:
        if all(isinstance(value, np.ndarray) for value in call.values):
            return np.asarray(exact(*call.values))
        return general(*call.values)

    return rule


def floor(value: Value) -> Value:
    return value if is_whole(value) else scaled(activate("Ceil", scaled(value, -1)), -1)


def _round(value: Value) -> Value:
    if isinstance(value, np.ndarray):
        return np.asarray(np.round(value))
    return value if is_whole(value) else activate("Ceil", subtract(value, _HALF))


def _sign(value: Value) -> Value:
    return subtract(_greater(value, np.array(0)), _greater(np.array(0), value))


def _where(call: Call) -> Value:
    condition, chosen, other = call.values
    if isinstance(condition, np.ndarray):
        return joined([chosen, other], lambda both: np.where(condition, *both))
    return add(other, product(condition, subtract(chosen, other)))


def _truncated(value: Value) -> Value:
    """Towards zero."""
    if isinstance(value, np.ndarray):
        return np.asarray(np.trunc(value))
    return value if is_whole(value) else add(floor(value), _greater(np.array(0), value))


def _holds_every(floats: np.dtype, source: np.dtype) -> bool:
    """Whether each value of the type `source` is one of the type `floats`."""
    return source.itemsize <= floats.itemsize // (1 if source.kind == "f" else 2)


def _as_floats(value: Value, source: np.dtype | None, target: np.dtype) -> Value:
    """Over the reals nothing happens. If the model may round, that needs a node to hold it."""
    if not isinstance(value, Symbol) or source is None or _holds_every(target, source):
        return value
    if _within_range(value, -(exact := 2 ** np.finfo(target).nmant), exact):
        return value
    node = nodes.Scale((value.node,), value.shape, nodes.Weights(np.ones(1)))
    return Symbol(node, value.shape, value.ends, value.whole)


def _cast(call: Call) -> Value:
    value = call[0]
    target = helper.tensor_dtype_to_np_dtype(call.get("to"))
    if target.kind not in "fiub" or call.get("to") > TensorProto.UINT64:
        raise Unsupported(f"a cast to {target} is not supported")
    if isinstance(value, np.ndarray):
        if target.kind in "iu" and value.dtype.kind == "f":
            _require_range(value.min(initial=0), value.max(initial=0), target)
        return value.astype(target).astype(float if target.kind == "f" else target)
    if target.kind == "f":
        return _as_floats(value, call.types[0], target)
    if target.kind == "b":
        plain = isinstance(value, Symbol) and _within_range(value, 0, 1)
        return value if plain else _unequal(value, np.array(0))
    if not isinstance(value, Symbol):
        low = np.trunc(value.value - value.error)
        high = np.trunc(value.value + value.error)
        _require_range(low.min(), high.max(), target)
        return settled(nominal(value).astype(target), high - low)
    if call.is_integer(0) or (target.kind == "i" and target.itemsize >= 4):
        return _truncated(value)  # what passes the type's ends is seen to in `wrapping`
    limits = np.iinfo(target)
    ends = np.trunc(value.ends).clip(limits.min, limits.max)
    if (ends == np.trunc(value.ends)).all():
        return within(_truncated(value), ends)
    # Beyond the type the result is undefined, and so are these logarithms, which stop any proof.
    above = add(value, np.array(1.0 - limits.min))
    below = subtract(np.array(limits.max + 1.0), value)
    guard = scaled(add(activate("Log", above), activate("Log", below)), 0)
    result = add(_truncated(value), guard)
    return replace(result, ends=ends, whole=True) if isinstance(result, Symbol) else result


def _require_range(low: float, high: float, target: np.dtype) -> None:
    """A float beyond an integer type becomes whatever the processor makes of it."""
    limits = np.iinfo(target)
    if not (limits.min <= np.trunc(float(low)) and float(high) < limits.max + 1):
        raise Unsupported(f"a cast to {target} may leave its range")


def _within_range(value: Symbol, low: float, high: float) -> bool:
    return bool(value.whole and low <= value.ends.min() and value.ends.max() <= high)


def _winner(scores: Value, last: bool) -> Value:
    """The place of the greatest along the last axis. Each pair is compared once."""
    if isinstance(scores, np.ndarray):
        return np.asarray(
            scores.shape[-1] - 1 - scores[..., ::-1].argmax(-1) if last else scores.argmax(-1)
        )
    count = scores.shape[-1]
    early, late = np.triu_indices(count, 1)
    one, other = (rearranged(scores, lambda a, own=own: a[..., own]) for own in (early, late))  # type: ignore[misc]
    overtakes = _not(_greater(one, other)) if last else _greater(other, one)
    if count == 2:
        return rearranged(overtakes, lambda array: array[..., 0])
    signs = 1.0 * (early[:, None] == np.arange(count)) - (late[:, None] == np.arange(count))
    losses = add(matrix_product(overtakes, signs), np.arange(count))
    index = summed(scaled(_greater(_ONE, losses), np.arange(count)))
    return within(index, np.array([[0.0], [count - 1]]))


def _arg_extreme(call: Call, sign: int) -> Value:
    last = call.get("select_last_index", 0)
    axis = call.get("axis", 0)
    return reduced(
        lambda v: _winner(v, last), scaled(call[0], sign), [axis], call.get("keepdims", 1)
    )


def _one_hot(index: Value, depth: int) -> Value:
    """Along a new last axis; a negative index counts from the end."""
    index = rearranged(_truncated(index), lambda array: array[..., None])
    hot = _not(_unequal(index, np.arange(depth)))
    if isinstance(index, Symbol) and index.ends.min() >= 0:
        return hot
    return add(hot, _not(_unequal(index, np.arange(depth) - depth)))


def _one_hot_rule(call: Call) -> Value:
    off, on = call.constant(2)
    hot = _one_hot(call[0], int(call.constant(1).item()))
    hot = rearranged(hot, lambda array: np.moveaxis(array, -1, call.get("axis", -1)))
    return add(product(hot, subtract(np.array(on), np.array(off))), np.array(off))


def _gather(call: Call) -> Value:
    data = call[0]
    index = call[1]
    axis = call.get("axis", 0) % call[0].ndim
    if not isinstance(index, Symbol):
        return rearranged(data, lambda array: array.take(call.constant(1), axis))
    table = rearranged(
        data, lambda array: np.moveaxis(array, axis, 0).reshape(data.shape[axis], -1)
    )
    rest = (*data.shape[:axis], *data.shape[axis + 1 :])
    places = range(index.ndim), range(axis, axis + index.ndim)
    picked = matrix_product(_one_hot(index, data.shape[axis]), table)
    return rearranged(picked, lambda a: np.moveaxis(a.reshape((*index.shape, *rest)), *places))


def _per_axis(call: Call, index: int) -> np.ndarray:
    if call.get("block_size") or call.get("output_dtype"):
        raise Unsupported("blocked quantisation and output_dtype are not supported")
    values = np.zeros((), np.uint8) if call.optional(index) is None else call.constant(index)
    trailing = call[0].ndim - 1 - call.get("axis", 1) % max(call[0].ndim, 1)
    return values.reshape(()) if values.size == 1 else values.reshape(-1, *[1] * trailing)


def _quantise(call: Call) -> Value:
    zero = _per_axis(call, 2)
    if zero.dtype.kind not in "iu":
        raise Unsupported(f"quantising to {zero.dtype} is not supported")
    limits = np.iinfo(zero.dtype)
    if isinstance(value := call[0], np.ndarray):  # in float32, as ties fall in onnxruntime
        levels = np.round(value.astype(np.float32) / _per_axis(call, 1).astype(np.float32))
        return np.asarray((levels + zero).clip(limits.min, limits.max), zero.dtype)
    low, high = (np.asarray(limit - zero.astype(float)) for limit in (limits.min, limits.max))
    clipped = minimum(maximum(scaled(value, reciprocal(_per_axis(call, 1))), low), high)
    ends = np.array([[limits.min], [limits.max]], float)
    return within(add(_round(clipped), zero.astype(float)), ends)


def _dequantise(call: Call) -> Value:
    return scaled(
        subtract(add(call[0], np.array(0.0)), _per_axis(call, 2).astype(float)), _per_axis(call, 1)
    )


RULES: dict[str, Rule] = {
    "And": _predicate(np.logical_and, lambda a, b: _greater(add(a, b), _ONE)),
    "ArgMax": lambda call: _arg_extreme(call, 1),
    "ArgMin": lambda call: _arg_extreme(call, -1),
    "Cast": _cast,
    "Ceil": lambda call: call[0] if is_whole(call[0]) else activate("Ceil", call[0]),
    "DequantizeLinear": _dequantise,
    "Equal": _predicate(np.equal, lambda a, b: _not(_unequal(a, b))),
    "Floor": lambda call: floor(call[0]),
    "Gather": _gather,
    "Greater": _predicate(np.greater, _greater),
    "GreaterOrEqual": _predicate(np.greater_equal, lambda a, b: _not(_greater(b, a))),
    "Less": _predicate(np.less, lambda a, b: _greater(b, a)),
    "LessOrEqual": _predicate(np.less_equal, lambda a, b: _not(_greater(a, b))),
    "Not": _predicate(np.logical_not, _not),
    "OneHot": _one_hot_rule,
    "Or": _predicate(np.logical_or, lambda a, b: _greater(add(a, b), np.array(0))),
    "QuantizeLinear": _quantise,
    "Round": lambda call: _round(call[0]),
    "Sign": _predicate(np.sign, _sign),
    "Where": _where,
    "Xor": _predicate(np.logical_xor, _unequal),
}
