"""The tensors of a symbolic run: exact constants, or affine in the variables so far.

A constant whose arithmetic rounded is affine too, in no variable, so that it keeps its error.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from incbab.matrices import check_size
from incbab.network.importer import ranges
from incbab.network.linear import UNIT, LinearMap

_FUNCTION_ROUNDINGS = 8  # numpy's elementary functions are good to a few
_MILD_CANCELLATION = 16  # up to this factor on a margin is cheaper than a second matrix


@dataclass(frozen=True)
class Affine:
    """A tensor whose row-major elements are the results of `linear`."""

    shape: tuple[int, ...]
    linear: LinearMap
    ends: np.ndarray  # (2, size): see `ranges`

    @property
    def size(self) -> int:
        return len(self.linear.bias)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def take(self, positions: np.ndarray) -> "Affine":
        """The tensor of the elements at these flat positions."""
        flat = np.asarray(positions).ravel()
        if np.array_equal(flat, np.arange(self.size)):
            return Affine(np.shape(positions), self.linear, self.ends)
        check_size(int(np.diff(self.linear.weight.indptr)[flat].sum()))
        return Affine(np.shape(positions), self.linear.rows(flat), self.ends[:, flat])


Value = Affine | np.ndarray


def is_constant(value: Value) -> bool:
    return isinstance(value, np.ndarray) or value.linear.constant


def nominal(constant: Value) -> np.ndarray:
    """A constant's elements, without their error."""
    if isinstance(constant, np.ndarray):
        return constant
    return constant.linear.bias.reshape(constant.shape)


def settled(value: Affine) -> Value:
    """A plain array again, if `value` is a constant that no rounding touched."""
    exact = value.linear.constant and (value.ends == value.linear.bias).all()
    return nominal(value) if exact else value


def positions_of(value: Value) -> np.ndarray:
    return np.arange(value.size).reshape(value.shape)


def as_affine(value: Value) -> Affine:
    if isinstance(value, Affine):
        return value
    flat = value.astype(np.float64).ravel()
    return Affine(
        value.shape, LinearMap.exact(csr_array((flat.size, 1)), flat), np.stack([flat] * 2)
    )


def rearranged(value: Value, move: Callable[[np.ndarray], np.ndarray]) -> Value:
    """Apply a numpy function that only moves or repeats elements."""
    if isinstance(value, Affine):
        return value.take(move(positions_of(value)))
    return np.asarray(move(value))


def joined(values: Sequence[Value], move: Callable[[list[np.ndarray]], np.ndarray]) -> Value:
    """`rearranged`, for a function of several tensors."""
    constants = [value for value in values if isinstance(value, np.ndarray)]
    if len(constants) == len(values):
        return move(constants)
    parts = [as_affine(value) for value in values]
    starts = np.cumsum([0] + [part.size for part in parts])
    linear = LinearMap.stacked([part.linear for part in parts])
    whole = Affine((int(starts[-1]),), linear, np.hstack([part.ends for part in parts]))
    return whole.take(move([positions_of(part) + starts[i] for i, part in enumerate(parts)]))


def broadcast(*values: Value) -> list[Affine]:
    shape = np.broadcast_shapes(*(value.shape for value in values))
    check_size(math.prod(shape))
    return [as_affine(rearranged(v, lambda array: np.broadcast_to(array, shape))) for v in values]


def _is_integer(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iu"


def add(left: Value, right: Value) -> Value:
    if _is_integer(left) and _is_integer(right):
        return np.asarray(nominal(left) + nominal(right))
    one, other = broadcast(*((right, left) if is_constant(left) else (left, right)))
    ends = one.ends if ranges.is_unbounded(one.ends) else ranges.add(one.ends, other.ends)
    return settled(Affine(one.shape, one.linear.plus(other.linear), ends))


def as_factors(constant: Affine) -> LinearMap:
    """Mild cancellation is charged as more roundings, which spares the product its own terms."""
    linear, size = constant.linear, np.abs(constant.linear.bias)
    if linear.roundings and (linear.bias_terms <= _MILD_CANCELLATION * size).all():
        worst = float(np.max(linear.bias_terms / size, where=size > 0, initial=1))
        return replace(linear, bias_terms=size, roundings=worst * linear.roundings)
    return linear


def scaled(value: Value, constant: Value | float) -> Value:
    factor = constant if isinstance(constant, Affine) else np.asarray(constant)
    if _is_integer(value) and _is_integer(factor):
        return np.asarray(nominal(value) * nominal(factor))
    one, other = broadcast(value, factor)
    ends = one.ends if ranges.is_unbounded(one.ends) else ranges.multiply(one.ends, other.ends)
    return settled(Affine(one.shape, one.linear.times(as_factors(other)), ends))


def subtract(left: Value, right: Value) -> Value:
    return add(left, scaled(right, -1))


def constant_product(left: Value, right: Value) -> Value:
    """The matrix product of two constants."""
    product = np.asarray(nominal(left) @ nominal(right))
    if _is_integer(product):
        return product
    one, other = as_affine(left).linear, as_affine(right).linear
    terms = one.bias_terms.reshape(left.shape) @ other.bias_terms.reshape(right.shape)
    return _rounded(product, terms, one.roundings + other.roundings + left.shape[-1])


def _rounded(values: np.ndarray, terms: np.ndarray, roundings: float) -> Affine:
    flat, terms = values.ravel(), np.ravel(terms)
    linear = LinearMap(csr_array((flat.size, 1)), flat, terms, None, roundings)
    return Affine(values.shape, linear, flat + np.outer([-2, 2], roundings * UNIT * terms))


def computed(function: Callable[[np.ndarray], np.ndarray], constant: Value) -> Affine:
    """An elementwise function of a constant. It must be monotone on either side of zero."""
    linear = as_affine(constant).linear
    centre = linear.bias.reshape(constant.shape)
    reach = (2 * UNIT * linear.roundings * linear.bias_terms).reshape(constant.shape)
    low, high, result = centre - reach, centre + reach, np.asarray(function(centre))
    error = np.max([np.abs(function(x) - result) for x in (low, high, np.clip(0, low, high))], 0)
    terms = np.abs(result) + error / (UNIT * _FUNCTION_ROUNDINGS / 2)
    return _rounded(result, terms, _FUNCTION_ROUNDINGS)


def reciprocal(constant: Value) -> Value:
    if isinstance(constant, np.ndarray) and (np.abs(np.frexp(constant)[0]) == 0.5).all():
        return np.asarray(1 / constant)  # of a power of two
    return computed(np.reciprocal, constant)
