"""How format 1 read a model: as layers z = W [x, h] + b, with all linear steps multiplied out.

Where that would make W much larger, a layer of linear neurons parts two steps. Format 1 numbers
those too. No proof of a later format depends on this file.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from incbab_check import BadFile, require
from incbab_check.tensors import (
    MOST_ENTRIES,
    SINGLE,
    SMALLEST,
    TINY,
    UNIT,
    Builder,
    Tensor,
    Value,
    is_constant,
    moved,
    require_elements,
    require_room,
    require_variables,
)

CURVE_ERROR = 2.0**-20  # times 1 + |f|: how wrong a float32 library's sigmoid and the like may be
_MOST_WRITTEN = 10 * MOST_ENTRIES  # by all steps together, most of which replace an earlier one


class Affine(NamedTuple):
    """Each element lies within `error * (terms @ |v| + bias_terms)` of `weight @ v + bias`.

    The terms are the same sums, but of absolute values; they are never below |weight| and |bias|.
    """

    weight: csr_array
    terms: csr_array
    bias: np.ndarray
    bias_terms: np.ndarray
    error: float

    @property
    def size(self) -> int:
        return len(self.bias)

    @property
    def entries(self) -> int:
        return self.terms.nnz

    @property
    def is_constant(self) -> bool:
        return not self.terms.nnz

    def widened(self, width: int) -> "Affine":
        shape = (len(self.bias), width)
        weight, terms = (csr_array((m.data, m.indices, m.indptr), shape) for m in self[:2])
        return Affine(weight, terms, *self[2:])


def flat(value: Value) -> Affine:
    require_elements(value.shape)
    source, picks = lifted(value)
    index = picks.ravel()
    if np.array_equal(index, np.arange(source.size)):
        return source
    require_room(np.diff(source.terms.indptr)[index].sum())
    weight, terms, bias, bias_terms, error = source
    return Affine(weight[index], terms[index], bias[index], bias_terms[index], error)


def whole(source: Affine, shape: Sequence[int]) -> Tensor:
    return Tensor(source, np.arange(len(source.bias)).reshape(shape))


def lifted(value: Value) -> Tensor:
    if isinstance(value, Tensor):
        return value
    bias = value.astype(float).ravel()
    none = csr_array((value.size, 0))
    require(np.isfinite(bias).all(), "a constant that is infinite or NaN")
    return whole(Affine(none, none, bias, np.abs(bias), 0.0), value.shape)


def _product(left: csr_array, right: csr_array) -> csr_array:
    """Of absolute terms. One that underflows must stay, since it may multiply a huge value."""
    if left.data.min(initial=1) * right.data.min(initial=1) > TINY:
        return left @ right
    return left @ right + TINY * (left.sign() @ right.sign())


class LayerBuilder(Builder):
    def __init__(self, inputs: int, float32: bool) -> None:
        self.float32 = float32
        self.variables = 0
        self._written = 0  # entries, by all steps
        self._kept = 0  # those of the layers
        self.layers: list[tuple[str, Affine]] = []
        self.activated: list[int] = []  # the layers that are not linear
        self.peak = np.zeros(2)  # no value inside passes peak[0] * max|v| + peak[1]
        # A range's ends are the nearest float64; a float32 input may be the one nearest to it.
        self.x = self._new_variables((inputs,), SINGLE * 2 if float32 else UNIT, self._tiny)

    @property
    def _tiny(self) -> float:
        """An error of one rounding times this covers a result that underflows or is flushed."""
        return 2.0**-100 if self.float32 else TINY

    def _new_variables(self, shape: tuple[int, ...], error: float, floor: float) -> Tensor:
        size = math.prod(shape)
        first = self.variables
        self.variables += size
        require_variables(self.variables)
        unit = eye_array(size, self.variables, k=first, format="csr")
        return whole(Affine(unit, unit, np.zeros(size), np.full(size, floor), error), shape)

    def _rounded(
        self, exact: Affine, roundings: int, shape: Sequence[int], modelled: bool
    ) -> Tensor:
        """Charge for our own roundings, and for the model's too if it makes them."""
        own = roundings * (UNIT + SINGLE * (self.float32 and modelled))
        if own > 0.01:
            raise BadFile("a sum is too long for its rounding to be bounded")
        error = exact.error + (1 + exact.error) * own / (1 - own)
        self._count(exact)
        if not np.isfinite(
            [exact.terms.data.max(initial=0), exact.bias_terms.max(initial=0)]
        ).all():
            raise BadFile("multiplied out, its weights are infinite or NaN")
        result = whole(exact._replace(bias_terms=exact.bias_terms + self._tiny, error=error), shape)
        self.may_reach(result, 1)
        return result

    def _count(self, made: Affine) -> None:
        self._written += made.terms.nnz + len(made.bias)
        require_room(self._written * MOST_ENTRIES / _MOST_WRITTEN)

    def lifted(self, value: Value) -> Tensor:
        return lifted(value)

    def stacked(self, sources: Sequence[Affine]) -> Affine:
        require_room(sum(source.terms.nnz + source.size for source in sources) / 2)
        width = max(source.weight.shape[1] for source in sources)
        weights, terms, biases, bias_terms, errors = zip(
            *(source.widened(width) for source in sources), strict=True
        )
        matrices = vstack(weights, format="csr"), vstack(terms, format="csr")
        result = Affine(*matrices, np.concatenate(biases), np.concatenate(bias_terms), max(errors))
        self._count(result)
        return result

    def rounded(self, value: Value, share: float, floor: float = 0) -> Value:
        return value  # each step has been charged for

    def pairs(self, count: int) -> tuple[slice, slice]:
        half = count // 2
        return slice(0, half), slice(half, 2 * half)

    def largest(self, constant: Value) -> float:
        return float(np.abs(lifted(constant).source.bias).max())

    def may_reach(self, value: Value, factor: float) -> None:
        if self.float32:
            x = lifted(value).source
            sizes = x.terms.sum(1).max(initial=0), x.bias_terms.max(initial=0)
            self.peak = np.maximum(self.peak, abs(factor) * (1 + x.error) * np.array(sizes))

    def activate(self, function: str, value: Value) -> Value:
        require(math.prod(value.shape), "an empty tensor")
        self.activated += [len(self.layers)] * (function != "Linear")
        self.layers.append((function, z := flat(value)))
        self._kept += z.terms.nnz
        require_room(self._kept / 2)
        inexact = self.float32 and function not in ("Linear", "Relu")
        return self._new_variables(value.shape, CURVE_ERROR * inexact, float(inexact))

    def add(self, left: Value, right: Value, modelled: bool = True) -> Value:
        shape = np.broadcast_shapes(left.shape, right.shape)
        one, other = (
            flat(Tensor(source, np.broadcast_to(index, shape))).widened(self.variables)
            for source, index in map(lifted, (left, right))
        )
        if not one.terms.nnz:
            one, other = other, one
        if other.terms.nnz:
            one = one._replace(weight=one.weight + other.weight, terms=one.terms + other.terms)
        biases = one.bias + other.bias, one.bias_terms + other.bias_terms
        exact = Affine(one.weight, one.terms, *biases, max(one.error, other.error))
        return self._rounded(exact, 1, shape, modelled)

    def negated(self, value: Value) -> Value:
        if isinstance(value, np.ndarray):
            return np.asarray(-value)
        self._count(source := value.source)
        return Tensor(source._replace(weight=-source.weight, bias=-source.bias), value.picks)

    def weighted(
        self, value: Value, places: np.ndarray, weights: Value, modelled: bool = True
    ) -> Value:
        if not is_constant(weights):
            raise BadFile("a product of two computed tensors is beyond the checker")
        shape = np.broadcast_shapes(places.shape, weights.shape)
        require_room(math.prod(shape))
        require(math.prod(shape), "an empty tensor")
        (x, index) = lifted(value)
        (factors, which) = lifted(weights)
        places = np.broadcast_to(places, shape)
        which = np.broadcast_to(which, shape)
        present = (places >= 0) & (factors.bias_terms != 0)[which]
        counts = present.sum(-1).ravel()
        which = which[present]
        columns = index.ravel()[places[present]]
        entries = np.diff(x.terms.indptr)[columns].sum()
        entries = min(entries, len(counts) * np.count_nonzero(np.bincount(x.terms.indices)))
        if modelled and entries > 2 * (len(columns) + x.terms.nnz) + 4096:
            return self.weighted(self.activate("Linear", value), places, weights)
        require_room(int(entries))
        pattern = (columns, np.append(0, counts.cumsum()))
        size = (len(counts), len(x.bias))
        matrix = csr_array((factors.bias[which], *pattern), size)
        terms = csr_array((factors.bias_terms[which] + self._tiny, *pattern), size)
        error = x.error + factors.error + x.error * factors.error
        biases = matrix @ x.bias, terms @ (x.bias_terms + self._tiny)
        exact = Affine(matrix @ x.weight, _product(terms, x.terms), *biases, error)
        return self._rounded(exact, int(counts.max(initial=0)) + 1, shape[:-1], modelled)

    def convolve(self, value: Value, plane: int, taps: np.ndarray, filters: Value) -> Value:
        groups, written, read, _ = filters.shape
        require(math.prod(value.shape), "an empty tensor")
        require_room(math.prod(value.shape) // plane * written * taps.size)
        # Both operands become (batch, group, channel written, window, channel read * kernel).
        starts = np.arange(0, math.prod(value.shape), plane).reshape(-1, groups, 1, 1, read, 1)
        places = np.where(taps[:, None] < 0, -1, starts + taps[:, None])
        weights = moved(filters, lambda a: a.reshape(groups, written, 1, -1))
        return self.weighted(value, places.reshape(*places.shape[:4], -1), weights)

    def power(self, value: Value, exponent: float) -> Value:
        x = flat(value)
        doubt = float((x.error * x.bias_terms / np.abs(x.bias)).max(initial=0))
        require(is_constant(value), "a quotient or a root of a computed tensor")
        normal = np.abs(x.bias) >= (2.0**-126 if self.float32 else SMALLEST)  # so never flushed
        require(normal.all() and doubt < 0.01, "a quotient or a root of what may be zero")
        result = x.bias**exponent
        return self._rounded(
            x._replace(bias=result, bias_terms=np.abs(result), error=2 * doubt),
            4,
            value.shape,
            True,
        )
