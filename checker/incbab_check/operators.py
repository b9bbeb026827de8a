"""ONNX's operators, in a `Builder`'s steps.

`allowed` has checked each node's attributes and types. A rule checks what depends on shapes and on
constants, and refuses wherever ONNX's text and onnxruntime give different results.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from onnx.helper import tensor_dtype_to_np_dtype

from incbab_check import require
from incbab_check.functions import CURVES
from incbab_check.rounding import share_of
from incbab_check.tensors import (
    Builder,
    Tensor,
    Value,
    is_constant,
    moved,
    positions,
    require_room,
)

Ints = Any  # a list or an array of integers; None where it is left out
_EPSILON, _LEAK, _HARD_SLOPE = np.array([1e-5, 0.01, 0.2], np.float32).tolist()  # ONNX's defaults
_TO_THE_END = (2**31 - 1, 2**63 - 1)  # to onnxruntime, even in a backward Slice
_LONGEST_RESIZED = 1 << 20  # up to here, float32 finds each element's source exactly


def _ints(values: Ints, count: int | None = None, least: float = -math.inf) -> list[int]:
    require(np.ndim(values) == 1 and len(values) <= 1 << 16, "a list of this shape")
    own = [int(value) for value in values]
    require(count in (None, len(own)) and min(own, default=least) >= least, f"the list {own[:8]}")
    return own


def _axes(axes: Ints, rank: int) -> list[int]:
    own = [axis + rank * (axis < 0) for axis in _ints(axes, least=-rank)]
    require(len(set(own)) == len(own) and max(own, default=-1) < rank, f"the axes {own[:8]}")
    return own


def _integers(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iu"


def _arithmetic(on_floats: Callable[..., Value], on_integers: Any) -> Callable[..., Value]:
    """Integers are constants of one type, in which numpy wraps around as the model does."""

    def rule(b: Builder, x: Value, y: Value) -> Value:
        require_room(math.prod(np.broadcast_shapes(x.shape, y.shape)))
        return np.asarray(on_integers(x, y)) if _integers(x) else on_floats(b, x, y)

    return rule


def _towards_zero(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    undefined = (y == 0) | (y == -1) & (x == np.iinfo(x.dtype).min)
    require(not undefined.any(), "a quotient that its type cannot hold")
    return (x - np.fmod(x, y)) // y


def _scalar(value: Any) -> Value:
    """From an attribute, or from an operand."""
    if isinstance(value, float):
        return np.array(value)
    require(value.shape in ((), (1,)), "a tensor in place of a number")
    return moved(value, lambda a: a.reshape(()))


def _every(steps: Ints) -> Any:
    """An index that takes such steps along the last axes."""
    return (..., *(slice(None, None, step) for step in steps))


def _moving(move: Callable[..., np.ndarray]) -> Callable[..., Value]:
    return lambda b, x, *rest, **named: moved(x, lambda a: move(a, *rest, **named))


def _reshape(a: np.ndarray, shape: Ints, allowzero: int = 0) -> np.ndarray:
    lengths = enumerate(_ints(shape, least=-1))
    return a.reshape([n if n or allowzero else a.shape[i] for i, n in lengths])


def _flatten(a: np.ndarray, axis: int = 1, *, opset: int) -> np.ndarray:
    require(abs(axis) <= a.ndim and (axis >= 0 or opset >= 11), f"axis={axis}")
    return a.reshape(math.prod(a.shape[:axis]), math.prod(a.shape[axis:]))


def _squeeze(a: np.ndarray, axes: Ints = None) -> np.ndarray:
    if axes is None:
        return a.squeeze()
    require(len(_ints(axes)), "an empty list of axes, which may mean all or none,")
    return a.squeeze(tuple(_axes(axes, a.ndim)))


def _transpose(a: np.ndarray, perm: Ints = None) -> np.ndarray:
    return a.transpose(None if perm is None else _ints(perm, a.ndim, least=0))


def _gather(a: np.ndarray, index: np.ndarray, axis: int = 0) -> np.ndarray:
    length = a.shape[axis]
    require(((-length <= index) & (index < length)).all(), "an index out of range")
    require_room(a.size // max(length, 1) * index.size)
    return a.take(index, axis)


def _concat(b: Builder, *parts: Value, axis: int) -> Value:
    (axis,) = _axes([axis], len(parts[0].shape))
    return b.joined(parts, lambda *arrays: np.concatenate(arrays, axis))


def _slice(
    a: np.ndarray, starts: Ints, ends: Ints, axes: Ints = None, steps: Ints = None
) -> np.ndarray:
    count = len(_ints(starts))
    axes = _axes(_ints(range(count) if axes is None else axes, count), a.ndim)
    steps = [1] * count if steps is None else _ints(steps, count)
    require(count, "a slice of no axis")
    index = [slice(None)] * a.ndim
    for axis, start, end, step in zip(axes, _ints(starts), _ints(ends, count), steps, strict=True):
        require(step > 0 or end not in _TO_THE_END, "a backward slice to the largest integer")
        start = max(start, -a.shape[axis])  # ONNX clamps it, whatever the direction
        index[axis] = slice(start, end, step)
    return a[tuple(index)]


def _tile(a: np.ndarray, repeats: Ints) -> np.ndarray:
    repeats = _ints(repeats, a.ndim, least=1)
    require_room(max(a.size, 1) * math.prod(repeats))
    return np.tile(a, repeats)


def _expand(a: np.ndarray, shape: Ints) -> np.ndarray:
    shape = np.broadcast_shapes(a.shape, _ints(shape, least=1))
    require_room(math.prod(shape))
    return np.broadcast_to(a, shape)


def _upsample(a: np.ndarray, scales: Any, mode: str = "nearest") -> np.ndarray:
    """Only where it repeats each element a whole number of times."""
    require(isinstance(scales, list | np.ndarray), "a computed scale")
    require((np.mod(scales, 1) == 0).all(), "a scale that is no whole number")
    factors = _ints(scales, a.ndim, least=1)
    lengths = [n * factor for n, factor in zip(a.shape, factors, strict=True)]
    require(a.size and max(lengths) <= _LONGEST_RESIZED, "resizing to this length")
    require_room(math.prod(lengths))
    return a[np.ix_(*(np.arange(n) // f for n, f in zip(lengths, factors, strict=True)))]


def _resize(
    a: np.ndarray,
    *given: Any,
    mode: str = "nearest",
    coordinate_transformation_mode: str = "half_pixel",
    nearest_mode: str = "round_prefer_floor",
    cubic_coeff_a: float = 0,
    opset: int,
) -> np.ndarray:
    matched = (coordinate_transformation_mode == "asymmetric") == (nearest_mode == "floor")
    require(matched, "this pair of modes")
    stated = [v for v in given[opset >= 11 :] if v is not None and math.prod(v.shape)]  # no roi
    require(len(stated) == 1, "resizing by both scales and sizes, or by neither,")
    if _integers(stated[0]):
        return _upsample(a, np.divide(_ints(stated[0], a.ndim), a.shape))
    return _upsample(a, stated[0])


def _pieces(x: Value, cuts: Ints, axis: int) -> list[Value]:
    flat = moved(x, np.ravel)
    return [moved(flat, partial(np.take, indices=p)) for p in np.split(positions(x), cuts, axis)]


def _split(
    b: Builder,
    x: Value,
    split: Ints = None,
    *,
    axis: int = 0,
    num_outputs: int | None = None,
    outputs: int,
    opset: int,
) -> list[Value]:
    length = x.shape[axis]
    stated = outputs if split is None and opset >= 18 else None
    require(num_outputs == stated, f"num_outputs={num_outputs}")
    if split is None:
        each = -(-length // outputs)
        last = length - each * (outputs - 1)
        require(last > 0 and (last == each or num_outputs), "this uneven split")
        split = [each] * (outputs - 1) + [last]
    require(sum(_ints(split, outputs, least=0)) == length, "a split that does not add up")
    return _pieces(x, np.cumsum(split)[:-1], axis)


def _pad(
    b: Builder,
    x: Value,
    pads: Ints,
    value: Any = None,
    axes: Ints = None,
    *,
    mode: Any = "constant",
) -> Value:
    require(axes is None and x.shape and all(x.shape), "this padding")
    widths = np.reshape(_ints(pads, 2 * len(x.shape), least=0), (2, -1)).T
    require_room(np.prod(x.shape + widths.sum(1, dtype=float)))
    fill = _scalar(0.0 if value is None else value)
    if mode != "constant":
        require(mode == "edge" or (widths.max(1) < x.shape).all(), "padding wider than the tensor")
        return moved(x, lambda a: np.pad(a, widths, mode))
    return b.joined([x, fill], lambda a, c: np.pad(a, widths, constant_values=c))


def _cast(b: Builder, x: Value, *, to: int, saturate: int = 1, round_mode: str = "up") -> Value:
    kind = tensor_dtype_to_np_dtype(to)
    require(kind.kind == "f" or _integers(x), "a cast to integers")
    if isinstance(x, np.ndarray):
        return x.astype(kind)  # it rounds, or wraps around, as the model does
    return b.multiply(x, np.array(1.0)) if b.float32 else x


def _add(b: Builder, x: Value, y: Value) -> Value:
    return b.add(x, y)


def _divide(b: Builder, x: Value, y: Value) -> Value:
    return b.multiply(x, b.power(y, -1))


def _dense(b: Builder, x: Value, matrix: Value, columns: int) -> Value:
    """`matrix @ x`, with x as (batch, rows, columns): a convolution with a kernel of one."""
    filters = moved(matrix, lambda a: a[None, :, :, None])
    return b.convolve(x, columns, np.arange(columns)[:, None], filters)


def _matmul(b: Builder, x: Value, y: Value) -> Value:
    def left(a: np.ndarray) -> np.ndarray:
        return a[..., None, :] if len(y.shape) > 1 else a

    def right(a: np.ndarray) -> np.ndarray:
        if a.ndim == 1:
            return a
        return a.swapaxes(-1, -2)[..., None, :, :] if len(x.shape) > 1 else a.swapaxes(-1, -2)

    require(x.shape[-1] == y.shape[-min(2, len(y.shape))], "a product of unequal lengths")
    if is_constant(y) and len(y.shape) == 2:
        result = _dense(b, x, moved(y, np.transpose), 1)
        return moved(result, lambda a: a.reshape(*x.shape[:-1], y.shape[1]))
    if not is_constant(y) and len(x.shape) == 2:
        columns = y.shape[-1:] if len(y.shape) > 1 else ()
        result = _dense(b, y, x, math.prod(columns))
        return moved(result, lambda a: a.reshape(*y.shape[:-2], x.shape[0], *columns))
    if is_constant(y):
        return b.weighted(x, left(positions(x)), moved(y, right))
    return b.weighted(y, right(positions(y)), moved(x, left))


def _gemm(
    b: Builder,
    x: Value,
    y: Value,
    c: Any = None,
    *,
    alpha: float = 1,
    beta: float = 1,
    transA: int = 0,
    transB: int = 0,
) -> Value:
    require(len(x.shape) == len(y.shape) == 2, "an operand that is no matrix")
    result = _matmul(
        b, *(moved(v, np.transpose) if t else v for v, t in ((x, transA), (y, transB)))
    )
    if alpha != 1:
        for operand in (x, y):  # a library may scale either one first
            b.may_reach(operand, alpha)
        result = b.multiply(result, np.array(alpha))
    if c is None:
        return result
    _require_within(c, result)
    return b.add(result, c if beta == 1 else b.multiply(c, np.array(beta)))


def _require_within(operand: Value, result: Value) -> None:
    fits = np.broadcast_shapes(operand.shape, result.shape) == result.shape
    require(fits, f"an operand of shape {operand.shape} for a result of shape {result.shape}")


def _per_axis(given: Ints, count: int, least: int) -> np.ndarray:
    """The least is the default too."""
    require(count > 0, "a tensor without spatial axes")
    values = np.array([least] * count if given is None else _ints(given, count, least))
    require_room(values.max())  # so that no product of two overflows
    return values


def _windows(
    index: np.ndarray,
    kernel_shape: Ints,
    strides: Ints = None,
    pads: Ints = None,
    dilations: Ints = None,
    auto_pad: str = "NOTSET",
    ceil_mode: int = 0,
) -> np.ndarray:
    """(batch, channels, *windows, taps) of the places read: -1 in the padding, and -2 beyond it."""
    rank = index.ndim - 2
    size = np.array(index.shape[2:])
    require(index.size, "an empty tensor")
    require(auto_pad == "NOTSET" or not any(pads or ()), "auto_pad with pads")
    strides, dilations = (_per_axis(given, rank, 1) for given in (strides, dilations))
    reach = (_per_axis(kernel_shape, rank, 1) - 1) * dilations + 1
    pads = _per_axis(pads, 2 * rank, 0).reshape(2, -1)
    if auto_pad.startswith("SAME"):
        require((dilations == 1).all() and (reach >= strides).all(), "this padding")
        total = (-(-size // strides) - 1) * strides + reach - size
        pads = np.array([total // 2, total - total // 2])[:: 1 if auto_pad == "SAME_UPPER" else -1]
    extra = -(size + pads.sum(0) - reach) % strides * ceil_mode
    extra *= size + pads.sum(0) + extra - reach < size + pads[0]  # no window starts past the input
    require((reach <= size + pads.sum(0) + extra).all(), "a window larger than the padded tensor")
    require_room(np.prod([*index.shape[:2], *size + pads.sum(0) + extra], dtype=float))
    index = np.pad(index, [(0, 0), (0, 0), *pads.T], constant_values=-1)
    index = np.pad(index, [(0, 0), (0, 0), *((0, e) for e in extra)], constant_values=-2)
    views = sliding_window_view(index, tuple(reach), tuple(range(2, 2 + rank)))  # type: ignore[call-overload]
    views = views[_every([*strides, *dilations])]
    require_room(views.size)
    return views.reshape(*views.shape[: 2 + rank], -1)


def _pooled(x: Value, kernel_shape: Ints, **named: Any) -> np.ndarray:
    pairs = zip(named.get("pads", ()), kernel_shape * 2, strict=False)
    require(all(pad < length for pad, length in pairs), "padding as wide as the window")
    return _windows(positions(x), kernel_shape, **named)


def _plane(x: Value) -> np.ndarray:
    """(1, 1, *spatial axes): the places in one channel."""
    return np.arange(math.prod(x.shape[2:])).reshape(1, 1, *x.shape[2:])


def _convolve(b: Builder, x: Value, windows: np.ndarray, w: Value, bias: Any, group: int) -> Value:
    """`windows` are those of one plane."""
    _, _, *grid, kernel = windows.shape
    batch, channels = x.shape[:2]
    require(channels == group * w.shape[1] and not w.shape[0] % group, "this number of channels")
    filters = moved(w, lambda a: a.reshape(group, -1, w.shape[1], kernel))
    sums = b.convolve(x, math.prod(x.shape[2:]), windows.reshape(-1, kernel), filters)
    result = moved(sums, lambda a: a.reshape(batch, -1, *grid))
    return result if bias is None else b.add(result, _by_channel(bias, result))


def _by_channel(vector: Value, like: Value) -> Value:
    require(vector.shape == (like.shape[1],), "an operand without one number for each channel")
    return moved(vector, lambda a: a.reshape(-1, *[1] * (len(like.shape) - 2)))


def _conv(
    b: Builder,
    x: Value,
    w: Value,
    bias: Any = None,
    *,
    group: int = 1,
    kernel_shape: Ints = None,
    **named: Any,
) -> Value:
    require(kernel_shape in (None, list(w.shape[2:])), "a kernel_shape that is not the weights'")
    require(
        "pads" not in named or named.get("auto_pad", "NOTSET") == "NOTSET", "auto_pad with pads"
    )
    return _convolve(b, x, _windows(_plane(x), w.shape[2:], **named), w, bias, group)


def _conv_transpose(
    b: Builder,
    x: Value,
    w: Value,
    bias: Any = None,
    *,
    group: int = 1,
    kernel_shape: Ints = None,
    strides: Ints = None,
    pads: Ints = None,
    dilations: Ints = None,
    output_padding: Ints = None,
) -> Value:
    """A convolution of the input with gaps between its elements, by the mirrored kernel."""
    require(kernel_shape in (None, list(w.shape[2:])), "a kernel_shape that is not the weights'")
    require(w.shape[0] == x.shape[1] and group > 0, "this number of channels")
    rank = len(x.shape) - 2
    kernel, strides, dilations = (_per_axis(v, rank, 1) for v in (w.shape[2:], strides, dilations))
    output_padding = _per_axis(output_padding, rank, 0)
    require((output_padding < strides).all(), "an output_padding as large as the stride")
    sizes = (1, 1, *(np.array(x.shape[2:]) - 1) * strides + 1)
    require_room(np.prod(sizes, dtype=float))
    spread = np.full(sizes, -1)
    spread[_every(strides)] = _plane(x)
    pads = (kernel - 1) * dilations - _per_axis(pads, 2 * rank, 0).reshape(2, -1)
    pads[1] += output_padding

    def mirrored(a: np.ndarray) -> np.ndarray:
        a = a.reshape(group, len(a) // group, a.shape[1], -1)[..., ::-1].swapaxes(1, 2)
        return a.reshape(-1, a.shape[2], *kernel)

    windows = _windows(spread, kernel, pads=pads.ravel().tolist(), dilations=dilations)
    return _convolve(b, x, windows, moved(w, mirrored), bias, group)


def _along_last(x: Value, part: slice) -> Value:
    return moved(x, lambda a: a[..., part])


def _greatest(b: Builder, x: Value, places: np.ndarray) -> Value:
    """Along the last axis of `places`, by a tournament."""
    require((places.max(-1) >= 0).all(), "an empty window")
    x = moved(x, lambda a: a.ravel()[np.where(places < 0, places.max(-1, keepdims=True), places)])
    while (count := x.shape[-1]) > 1:
        bye = slice(count // 2 * 2, None)  # an odd one out goes on to the next round
        first, second, rest = (_along_last(x, part) for part in (*b.pairs(count), bye))
        x = b.joined([b.maximum(first, second), rest], lambda *parts: np.concatenate(parts, -1))
    return moved(x, lambda a: a[..., 0])


def _mean(b: Builder, x: Value, places: np.ndarray, lowest: int = 0) -> Value:
    counts = (places >= lowest).sum(-1, keepdims=True).astype(float)
    b.may_reach(x, places.shape[-1])  # the sum comes before the division
    return b.weighted(x, places, b.power(counts, -1))


def _reduction(along: Callable[[Builder, Value, np.ndarray], Value]) -> Callable[..., Value]:
    def rule(
        b: Builder, x: Value, axes: Ints = None, keepdims: int = 1, noop_with_empty_axes: int = 0
    ) -> Value:
        rank = len(x.shape)
        axes = [] if axes is None else _axes(axes, rank)
        require(rank and all(x.shape) and (axes or not noop_with_empty_axes), "this reduction")
        axes = axes or list(range(rank))
        places = np.moveaxis(positions(x), axes, range(-len(axes), 0))
        result = along(b, x, places.reshape(*places.shape[: -len(axes)], -1))
        return moved(result, lambda a: np.expand_dims(a, axes)) if keepdims else result

    return rule


def _normalise(
    b: Builder,
    x: Value,
    scale: Value,
    shift: Value,
    mean: Value,
    variance: Value,
    *,
    epsilon: float = _EPSILON,
    momentum: float = 0,
    spatial: int = 1,
    training_mode: int = 0,
) -> Value:
    inverse = b.power(b.add(_by_channel(variance, x), np.array(epsilon)), -0.5)
    scale = _by_channel(scale, x)
    centred = b.add(x, b.negated(_by_channel(mean, x)))
    for either in (scale, inverse):  # a library may multiply by one before the other
        b.may_reach(centred, b.largest(either))
    return b.add(b.multiply(centred, b.multiply(scale, inverse)), _by_channel(shift, x))


def _leaky(b: Builder, x: Value, alpha: Any = _LEAK) -> Value:
    slope = np.array(alpha) if isinstance(alpha, float) else alpha
    _require_within(slope, x)
    rest = b.add(np.array(1.0), b.negated(slope), modelled=False)
    return b.add(b.multiply(x, slope), b.multiply(b.activate("Relu", x), rest), modelled=False)


def _maximum(b: Builder, x: Value, y: Value) -> Value:
    return b.maximum(x, y)


def _minimum(b: Builder, x: Value, y: Value) -> Value:
    return b.negated(b.maximum(b.negated(x), b.negated(y)))


def _clip(b: Builder, x: Value, min: Any = None, max: Any = None) -> Value:
    require(not (isinstance(min, float) and isinstance(max, float) and min > max), "min > max")
    for end, step, no_limit in ((min, _maximum, -np.inf), (max, _minimum, np.inf)):
        end = np.array(no_limit) if end is None else _scalar(end)
        if not (isinstance(end, np.ndarray) and end == no_limit):
            x = step(b, x, end)
    return x


def _line(b: Builder, x: Value, slope: float, offset: float) -> Value:
    return b.add(b.multiply(x, np.array(slope)), np.array(offset))


def _hard_sigmoid(b: Builder, x: Value, alpha: float = _HARD_SLOPE, beta: float = 0.5) -> Value:
    return _clip(b, b.rounded(_line(b, x, alpha, beta), share_of(2)), 0.0, 1.0)


def _curve(
    b: Builder, x: Value, *, name: str, alpha: float = 1, approximate: str = "none"
) -> Value:
    return b.activate(name, x)


def _dropout(b: Builder, x: Value, ratio: Any = None, training: Any = None, seed: int = 0) -> Value:
    require(training is None or not _scalar(training), "training")
    require(
        ratio is None or (not isinstance(ratio, Tensor) and np.ndim(ratio) == 0 and 0 <= ratio < 1),
        "this ratio",
    )
    return x


def _constant(b: Builder, **named: Any) -> Value:
    require(len(named) == 1, "a constant without exactly one value")
    ((kind, value),) = named.items()
    return value if kind == "value" else np.array(value, np.int64 if "int" in kind else np.float32)


def _filled(b: Builder, shape: Ints, value: Any = None) -> Value:
    require_room(math.prod(shape := _ints(shape, least=0)))
    return np.full(shape, np.float32(0) if value is None else _scalar(value))


def _spatial(x: Value) -> list[int]:
    require(len(x.shape) > 2, "a tensor without spatial axes")
    return list(range(2, len(x.shape)))


def _folding(step: Callable[[Builder, Value, Value], Value], mean: bool = False) -> Any:
    def rule(b: Builder, *values: Value, opset: int) -> Value:
        require(opset >= 8 or len({v.shape for v in values}) == 1, "broadcasting before opset 8")
        total = reduce(partial(step, b), values)
        return _divide(b, total, np.array(float(len(values)))) if mean else total

    return rule


BY_OPSET = ("Flatten", "Max", "Mean", "Min", "Resize", "Split", "Sum")  # these rules are told it
RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(_curve, name=name) for name in ("Relu", *CURVES)},
    "Abs": lambda b, x: _leaky(b, x, -1.0),
    "Add": _arithmetic(_add, np.add),
    "AveragePool": lambda b, x, count_include_pad=0, **named: _mean(
        b, x, _pooled(x, **named), -count_include_pad
    ),
    "BatchNormalization": _normalise,
    "Cast": _cast,
    "Clip": _clip,
    "Concat": _concat,
    "Constant": _constant,
    "ConstantOfShape": _filled,
    "Conv": _conv,
    "ConvTranspose": _conv_transpose,
    "Div": _arithmetic(_divide, _towards_zero),
    "Dropout": _dropout,
    "Expand": _moving(_expand),
    "Flatten": _moving(_flatten),
    "Gather": _moving(_gather),
    "Gemm": _gemm,
    "GlobalAveragePool": lambda b, x: _reduction(_mean)(b, x, _spatial(x)),
    "GlobalMaxPool": lambda b, x: _reduction(_greatest)(b, x, _spatial(x)),
    "HardSigmoid": _hard_sigmoid,
    "Identity": lambda b, x: x,
    "LeakyRelu": _leaky,
    "MatMul": _matmul,
    "Max": _folding(_maximum),
    "MaxPool": lambda b, x, storage_order=0, **named: _greatest(b, x, _pooled(x, **named)),
    "Mean": _folding(_add, mean=True),
    "Min": _folding(_minimum),
    "Mul": _arithmetic(lambda b, x, y: b.multiply(x, y), np.multiply),
    "Neg": lambda b, x: b.negated(x),
    "Pad": _pad,
    "PRelu": _leaky,
    "ReduceMax": _reduction(_greatest),
    "ReduceMean": _reduction(_mean),
    "ReduceMin": _reduction(lambda b, x, places: b.negated(_greatest(b, b.negated(x), places))),
    "ReduceSum": _reduction(lambda b, x, places: b.weighted(x, places, np.ones(1))),
    "Reshape": _moving(_reshape),
    "Resize": _moving(_resize),
    "Shape": lambda b, x, start=0, end=None: np.array(x.shape[start:end], np.int64),
    "Slice": _moving(_slice),
    "Split": _split,
    "Squeeze": _moving(_squeeze),
    "Sub": _arithmetic(lambda b, x, y: b.add(x, b.negated(y)), np.subtract),
    "Sum": _folding(_add),
    "Tanh": lambda b, x: _line(b, b.activate("Sigmoid", _line(b, x, 2.0, 0.0)), 2.0, -1.0),
    "Tile": _moving(_tile),
    "Transpose": _moving(_transpose),
    "Unsqueeze": _moving(lambda a, axes: np.expand_dims(a, _ints(axes))),
    "Upsample": _moving(_upsample),
}
