"""ONNX's operators, in a `Builder`'s steps. An attribute that a rule does not name is an error."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from incbab_check import BadFile
from incbab_check.affine import Builder, Value, is_constant, moved, positions, require_room
from incbab_check.functions import CURVES

Ints = Any  # a list or an array of integers; None where it is left out
_EPSILON, _LEAK, _HARD_SLOPE = np.array([1e-5, 0.01, 0.2], np.float32).tolist()  # ONNX's defaults


def _require(condition: object, what: str) -> None:
    if not condition:
        raise BadFile(f"{what} is beyond the checker")


def _ints(values: Ints) -> list[int]:
    _require(isinstance(values, list | tuple | np.ndarray), "a computed shape or index")
    return [int(value) for value in np.ravel(values)]


def _integers(*values: Value) -> bool:
    return all(isinstance(value, np.ndarray) and value.dtype.kind == "i" for value in values)


def _every(steps: Ints) -> Any:
    """An index that takes such steps along the last axes."""
    return (..., *(slice(None, None, step) for step in steps))


def _moving(move: Callable[..., np.ndarray]) -> Callable[..., Value]:
    return lambda b, x, *rest, **named: moved([x], lambda a: move(a, *rest, **named))


def _reshape(a: np.ndarray, shape: Ints, allowzero: int = 0) -> np.ndarray:
    return a.reshape([n if n or allowzero else a.shape[i] for i, n in enumerate(_ints(shape))])


def _slice(
    a: np.ndarray, starts: Ints, ends: Ints, axes: Ints = None, steps: Ints = None
) -> np.ndarray:
    index = [slice(None)] * a.ndim
    for k, axis in enumerate(range(len(starts)) if axes is None else _ints(axes)):
        start = max(_ints(starts)[k], -a.shape[axis])  # ONNX clamps it, whatever the direction
        index[axis] = slice(start, _ints(ends)[k], 1 if steps is None else _ints(steps)[k])
    return a[tuple(index)]


def _repeated(a: np.ndarray, repeats: Ints, tile: bool) -> np.ndarray:
    require_room(a.size * math.prod(_ints(repeats)))
    if tile:
        return np.tile(a, _ints(repeats))
    return np.broadcast_to(a, np.broadcast_shapes(a.shape, _ints(repeats)))


def _resize(a: np.ndarray, *given: Any, mode: str = "nearest", **named: Any) -> np.ndarray:
    """Only where it repeats each element a whole number of times."""
    last = named.pop("scales", None) or [v for v in given if v is not None and np.size(v)][-1]
    factors = np.asarray(last) / (a.shape if _integers(last) else 1)
    how = (
        named.pop("coordinate_transformation_mode", "half_pixel"),
        named.pop("nearest_mode", "round_prefer_floor"),
    )
    plain = how in (("asymmetric", "floor"), ("half_pixel", "round_prefer_floor"))
    whole = len(factors) == a.ndim and (factors % 1 == 0).all()
    _require(
        mode == "nearest" and plain and whole and named.keys() <= {"cubic_coeff_a"}, "this resizing"
    )
    require_room(a.size * factors.prod())
    return a[np.ix_(*(np.arange(n * f) // f for n, f in zip(a.shape, _ints(factors), strict=True)))]


def _split(
    b: Builder, x: Value, split: Ints = None, *, axis: int = 0, num_outputs: int
) -> list[Value]:
    each = -(-x.shape[axis] // num_outputs)
    cuts = np.cumsum([each] * num_outputs if split is None else _ints(split))[:-1]
    return [moved([x], lambda a, p=p: a.ravel()[p]) for p in np.split(positions(x), cuts, axis)]  # type: ignore[misc]


def _pad(b: Builder, x: Value, pads: Ints, value: Any = None, mode: Any = "constant") -> Value:
    widths = np.reshape(_ints(pads), (2, -1)).T
    require_room(np.prod(x.shape + widths.sum(1), dtype=float))
    if mode != "constant":
        _require(mode in ("edge", "reflect", "wrap"), "this padding")
        return moved([x], lambda a: np.pad(a, widths, mode))
    fill = np.array(0.0 if value is None else value) if is_constant(value) else value
    return moved([x, fill], lambda a, c: np.pad(a, widths, constant_values=c.item()))


def _cast(b: Builder, x: Value, to: int, saturate: int = 1) -> Value:
    if to in (6, 7) and _integers(x):
        return x
    _require(to in (1, 11), "a cast to this type")
    if isinstance(x, np.ndarray):
        return x.astype(np.float32 if to == 1 else np.float64)
    return b.multiply(x, np.array(1.0)) if b.float32 else x


def _divide(b: Builder, x: Any, y: Any) -> Value:
    if _integers(x, y):
        return np.asarray((x - np.fmod(x, y)) // y)
    return b.multiply(x, b.power(y, -1))


def _matmul(b: Builder, x: Value, y: Value) -> Value:
    def left(a: np.ndarray) -> np.ndarray:
        return a[..., None, :] if len(y.shape) > 1 else a

    def right(a: np.ndarray) -> np.ndarray:
        if a.ndim == 1:
            return a
        return a.swapaxes(-1, -2)[..., None, :, :] if len(x.shape) > 1 else a.swapaxes(-1, -2)

    _require(x.shape[-1] == y.shape[-min(2, len(y.shape))], "a product of unequal lengths")
    if is_constant(y):
        return b.weighted(x, left(positions(x)), moved([y], right))
    return b.weighted(y, right(positions(y)), moved([x], left))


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
    result = _matmul(
        b, *(moved([v], np.transpose) if t else v for v, t in ((x, transA), (y, transB)))
    )
    result = result if alpha == 1 else b.multiply(result, np.array(alpha))
    return result if c is None else b.add(result, c if beta == 1 else b.multiply(c, np.array(beta)))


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
    rank, size = index.ndim - 2, np.array(index.shape[2:])
    strides, dilations = (np.array(given or [1] * rank) for given in (strides, dilations))
    reach, pads = (
        (np.array(kernel_shape) - 1) * dilations + 1,
        np.reshape(pads or [0] * 2 * rank, (2, -1)),
    )
    if auto_pad.startswith("SAME"):
        _require((dilations == 1).all() and (reach >= strides).all(), "this padding")
        total = (-(-size // strides) - 1) * strides + reach - size
        pads = np.array([total // 2, total - total // 2])[:: 1 if auto_pad == "SAME_UPPER" else -1]
    _require(auto_pad != "VALID" or not pads.any(), "this padding")
    extra = -(size + pads.sum(0) - reach) % strides * ceil_mode
    extra *= size + pads.sum(0) + extra - reach < size + pads[0]  # no window starts past the input
    require_room(np.prod([*index.shape[:2], *size + pads.sum(0) + extra], dtype=float))
    index = np.pad(index, [(0, 0), (0, 0), *pads.T], constant_values=-1)
    index = np.pad(index, [(0, 0), (0, 0), *((0, e) for e in extra)], constant_values=-2)
    views = sliding_window_view(index, tuple(reach), tuple(range(2, 2 + rank)))  # type: ignore[call-overload]
    views = views[_every([*strides, *dilations])]
    require_room(views.size)
    return views.reshape(*views.shape[: 2 + rank], -1)


def _convolve(b: Builder, x: Value, windows: np.ndarray, w: Value, bias: Any, group: int) -> Value:
    batch, _, *grid, taps = windows.shape
    places = windows.reshape(batch, group, w.shape[1], -1, taps).swapaxes(2, 3)
    places = places.reshape(batch, group, 1, math.prod(grid), -1)
    sums = b.weighted(x, places, moved([w], lambda a: a.reshape(group, -1, 1, places.shape[-1])))
    result = moved([sums], lambda a: a.reshape(batch, -1, *grid))
    return result if bias is None else b.add(result, _by_channel(bias, result))


def _by_channel(vector: Value, like: Value) -> Value:
    return moved([vector], lambda a: a.reshape(-1, *[1] * (len(like.shape) - 2)))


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
    return _convolve(b, x, _windows(positions(x), w.shape[2:], **named), w, bias, group)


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
    rank, kernel = len(x.shape) - 2, np.array(w.shape[2:])
    strides = np.array(strides or [1] * rank)
    sizes = (*x.shape[:2], *(np.array(x.shape[2:]) - 1) * strides + 1)
    require_room(np.prod(sizes, dtype=float))
    spread = np.full(sizes, -1)
    spread[_every(strides)] = positions(x)
    pads = (kernel - 1) * (dilations or 1) - np.reshape(pads or [0] * 2 * rank, (2, -1))
    pads[1] += output_padding or 0

    def mirrored(a: np.ndarray) -> np.ndarray:
        a = a.reshape(group, len(a) // group, a.shape[1], -1)[..., ::-1].swapaxes(1, 2)
        return a.reshape(-1, a.shape[2], *kernel)

    windows = _windows(spread, kernel, pads=pads.ravel().tolist(), dilations=dilations)
    return _convolve(b, x, windows, moved([w], mirrored), bias, group)


def _greatest(b: Builder, x: Value, places: np.ndarray) -> Value:
    """Along the last axis of `places`, by a tournament."""
    _require((places.max(-1) >= 0).all(), "an empty window")
    x = moved([x], lambda a: a.ravel()[np.where(places < 0, places.max(-1, keepdims=True), places)])
    while half := x.shape[-1] // 2:
        first, second, rest = _split(b, x, [half, half, 1], axis=-1, num_outputs=3)
        x = moved([b.maximum(first, second), rest], lambda *parts: np.concatenate(parts, -1))
    return moved([x], lambda a: a[..., 0])


def _mean(b: Builder, x: Value, places: np.ndarray, lowest: int = 0) -> Value:
    counts = (places >= lowest).sum(-1, keepdims=True).astype(float)
    return b.weighted(x, places, b.power(counts, -1))


def _reduction(along: Callable[[Builder, Value, np.ndarray], Value]) -> Callable[..., Value]:
    def rule(
        b: Builder, x: Value, axes: Ints = None, keepdims: int = 1, noop_with_empty_axes: int = 0
    ) -> Value:
        rank, axes = len(x.shape), [] if axes is None else _ints(axes)
        _require(not _integers(x) and (axes or not noop_with_empty_axes), "this reduction")
        axes = [axis % rank for axis in axes or range(rank)]
        places = np.moveaxis(positions(x), axes, range(-len(axes), 0))
        result = along(b, x, places.reshape(*places.shape[: -len(axes)], -1))
        return moved([result], lambda a: np.expand_dims(a, axes)) if keepdims else result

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
    _require(spatial and not training_mode, "this normalisation")
    factor = b.multiply(scale, b.power(b.add(variance, np.array(epsilon)), -0.5))
    centred = b.add(x, b.negated(_by_channel(mean, x)))
    return b.add(b.multiply(centred, _by_channel(factor, x)), _by_channel(shift, x))


def _leaky(b: Builder, x: Value, alpha: Any = _LEAK) -> Value:
    slope = np.array(alpha) if isinstance(alpha, float) else alpha
    rest = b.add(np.array(1.0), b.negated(slope), modelled=False)
    return b.add(b.multiply(x, slope), b.multiply(b.activate("Relu", x), rest), modelled=False)


def _minimum(b: Builder, x: Value, y: Value) -> Value:
    return b.negated(b.maximum(b.negated(x), b.negated(y)))


def _clip(b: Builder, x: Value, min: Any = None, max: Any = None) -> Value:
    for end, step in ((min, Builder.maximum), (max, _minimum)):
        end = np.array(end) if isinstance(end, float) else end
        if not (
            end is None
            or (
                isinstance(end, np.ndarray)
                and np.isinf(end).all()
                and (end < 0) == (step is Builder.maximum)
            )
        ):
            x = step(b, x, end)
    return x


def _line(b: Builder, x: Value, slope: float, offset: float) -> Value:
    return b.add(b.multiply(x, np.array(slope)), np.array(offset))


def _curve(
    b: Builder, x: Value, *, name: str, alpha: float = 1, approximate: str = "none"
) -> Value:
    _require(alpha == 1 and approximate == "none", "this variant")
    return b.activate(name, x)


def _dropout(b: Builder, x: Value, ratio: Any = None, training: Any = None, seed: int = 0) -> Value:
    _require(training is None or not any(_ints(training)), "training")
    return x


def _constant(b: Builder, **named: Any) -> Value:
    ((kind, value),) = named.items()
    _require(kind.removesuffix("s") in ("value", "value_int", "value_float"), "this constant")
    return np.asarray(value)


def _filled(b: Builder, shape: Ints, value: Any = None) -> Value:
    require_room(math.prod(_ints(shape)))
    return np.full(_ints(shape), np.float32(0) if value is None else value.ravel()[0])


def _spatial(x: Value) -> list[int]:
    return list(range(2, len(x.shape)))


RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(_curve, name=name) for name in ("Relu", *CURVES)},
    "Abs": lambda b, x: _leaky(b, x, -1.0),
    "Add": lambda b, x, y: np.asarray(x + y) if _integers(x, y) else b.add(x, y),
    "AveragePool": lambda b, x, count_include_pad=0, **named: _mean(
        b, x, _windows(positions(x), **named), -count_include_pad
    ),
    "BatchNormalization": _normalise,
    "Cast": _cast,
    "Clip": _clip,
    "Concat": lambda b, *parts, axis: moved(parts, lambda *arrays: np.concatenate(arrays, axis)),
    "Constant": _constant,
    "ConstantOfShape": _filled,
    "Conv": _conv,
    "ConvTranspose": _conv_transpose,
    "Div": _divide,
    "Dropout": _dropout,
    "Expand": _moving(partial(_repeated, tile=False)),
    "Flatten": _moving(lambda a, axis=1: a.reshape(math.prod(a.shape[:axis]), -1)),
    "Gather": _moving(lambda a, index, axis=0: a.take(np.reshape(_ints(index), index.shape), axis)),
    "Gemm": _gemm,
    "GlobalAveragePool": lambda b, x: _reduction(_mean)(b, x, _spatial(x)),
    "GlobalMaxPool": lambda b, x: _reduction(_greatest)(b, x, _spatial(x)),
    "HardSigmoid": lambda b, x, alpha=_HARD_SLOPE, beta=0.5: _clip(
        b, _line(b, x, alpha, beta), 0.0, 1.0
    ),
    "Identity": lambda b, x: x,
    "LeakyRelu": _leaky,
    "MatMul": _matmul,
    "Max": lambda b, *values: reduce(b.maximum, values),
    "MaxPool": lambda b, x, storage_order=0, **named: _greatest(
        b, x, _windows(positions(x), **named)
    ),
    "Mean": lambda b, *values: _divide(b, reduce(b.add, values), np.array(float(len(values)))),
    "Min": lambda b, *values: reduce(partial(_minimum, b), values),
    "Mul": lambda b, x, y: np.asarray(x * y) if _integers(x, y) else b.multiply(x, y),
    "Neg": Builder.negated,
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
    "Squeeze": _moving(
        lambda a, axes=None: a.squeeze(None if axes is None else tuple(_ints(axes)))
    ),
    "Sub": lambda b, x, y: np.asarray(x - y) if _integers(x, y) else b.add(x, b.negated(y)),
    "Sum": lambda b, *values: reduce(b.add, values),
    "Tanh": lambda b, x: _line(b, b.activate("Sigmoid", _line(b, x, 2.0, 0.0)), 2.0, -1.0),
    "Tile": _moving(partial(_repeated, tile=True)),
    "Transpose": _moving(lambda a, perm=None: a.transpose(perm)),
    "Unsqueeze": _moving(lambda a, axes: np.expand_dims(a, _ints(axes))),
    "Upsample": _moving(_resize),
}
