"""Arithmetic on a model's constants. A result that had to be rounded keeps its error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from incbab.network.importer import ranges
from incbab.network.nodes import UNIT, Weights

_FUNCTION_ROUNDINGS = 8  # numpy's elementary functions are good to a few
_TINY = 1e-280  # below it a result, or its error, may underflow
_MILD = 256  # roundings; up to here, a wider margin is cheaper than a second set of weights


@dataclass(frozen=True)
class Rounded:
    value: np.ndarray
    error: np.ndarray  # of the same shape; the exact value is no further away

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def size(self) -> int:
        return self.value.size

    @property
    def ndim(self) -> int:
        return self.value.ndim


Constant = Rounded | np.ndarray


def nominal(constant: Constant) -> np.ndarray:
    return constant if isinstance(constant, np.ndarray) else constant.value


def parts(constant: Constant) -> tuple[np.ndarray, np.ndarray]:
    """The value and the error, in float64."""
    if isinstance(constant, Rounded):
        return constant.value.astype(np.float64), constant.error
    return constant.astype(np.float64), np.zeros(constant.shape)


def settled(value: np.ndarray, error: np.ndarray) -> Constant:
    """A plain array, if no rounding touched it. An infinite value means "no limit", exactly."""
    value, error = np.asarray(value), np.where(np.isinf(value), 0, error * (1 + 4 * UNIT))
    return Rounded(value, error) if error.any() else value


def is_integer(constant: object) -> bool:
    return isinstance(constant, np.ndarray) and constant.dtype.kind in "iu"


def is_whole(constant: Constant) -> bool:
    return isinstance(constant, np.ndarray) and bool((constant == np.round(1.0 * constant)).all())


def ends_in(constant: Constant, shape: tuple[int, ...]) -> np.ndarray:
    """Once it is broadcast to `shape`: (2, size or 1)."""
    value, error = (
        (part if part.size == 1 else np.broadcast_to(part, shape)).ravel()
        for part in parts(constant)
    )
    ends = np.stack([value, value])
    return ranges.add(ends, np.stack([-error, error])) if error.any() else ends


def combined(
    operation: np.ufunc, enclosure: Callable[..., np.ndarray], left: Constant, right: Constant
) -> Constant:
    """`enclosure` is the same operation on ends."""
    if is_integer(left) and is_integer(right):
        return np.asarray(operation(nominal(left), nominal(right)))
    value = np.asarray(operation(parts(left)[0], parts(right)[0]))
    ends = enclosure(ends_in(left, value.shape), ends_in(right, value.shape))
    return settled(value, np.abs(ends - value.ravel()).max(0).reshape(value.shape))


def as_weights(constant: Constant) -> Weights:
    if isinstance(constant, np.ndarray):
        return Weights(constant if constant.dtype.kind == "f" else constant.astype(np.float64))
    size = np.abs(constant.value)
    spare = constant.error / UNIT
    if (spare <= _MILD * size).all():
        return Weights(constant.value, None, float(np.max(spare / size, where=size > 0, initial=1)))
    return Weights(constant.value, size + spare, 1)


def terms_of(constant: Constant) -> np.ndarray:
    """One rounding of these covers the constant's error."""
    value, error = parts(constant)
    return np.asarray(np.abs(value) + error / UNIT)


def underflow_of(left: Constant, right: Constant) -> float:
    """What a sum of products of their elements may lose, on top of its relative error."""
    sizes = [terms_of(constant) for constant in (left, right)]
    least = [float(size.min(where=size > 0, initial=1)) for size in sizes]
    return _TINY if least[0] * least[1] < _TINY else 0.0


def product(left: Constant, right: Constant) -> Constant:
    """The matrix product."""
    if is_integer(left) and is_integer(right):
        return np.asarray(nominal(left) @ nominal(right))
    error = (left.shape[-1] + 2) * UNIT * (terms_of(left) @ terms_of(right))
    error = error + underflow_of(left, right)
    return settled(parts(left)[0] @ parts(right)[0], error)


def computed(function: Callable[[np.ndarray], np.ndarray], constant: Constant) -> Constant:
    """An elementwise function. Away from zero, it must be monotone or bend gently."""
    centre, reach = parts(constant)
    reach = np.where(reach > 0, reach + UNIT * np.abs(centre), 0)
    low = centre - reach
    high = centre + reach
    result = np.asarray(function(centre))
    error = np.max([np.abs(function(x) - result) for x in (low, high, np.clip(0, low, high))], 0)
    error = error + _TINY * ((np.abs(result) < _TINY) & (centre != 0))
    return settled(result, 2 * error + reach**2 + _FUNCTION_ROUNDINGS * UNIT * np.abs(result))


def reciprocal(constant: Constant) -> Constant:
    if isinstance(constant, np.ndarray) and (np.abs(np.frexp(constant)[0]) == 0.5).all():
        return np.asarray(1 / constant.astype(np.float64))  # of a power of two
    return computed(np.reciprocal, constant)
