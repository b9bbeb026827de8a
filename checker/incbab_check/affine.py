"""Tensors as affine functions of the inputs and the neurons so far, with a bound on their error."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from incbab_check import BadFile

UNIT = 2.0**-52  # twice float64's rounding, so that it also covers the rounding of error bounds
SINGLE = 2.0**-24  # float32's rounding
CURVE_ERROR = 2.0**-20  # times 1 + |f|: how wrong a float32 library's sigmoid and the like may be
MOST_ENTRIES = 50_000_000


class Affine(NamedTuple):
    """Each element lies within `error * (terms @ |v| + bias_terms)` of `weight @ v + bias`.

    The terms are the same sums, but of absolute values; they are never below |weight| and |bias|.
    """

    weight: csr_array
    terms: csr_array
    bias: np.ndarray
    bias_terms: np.ndarray
    error: float

    def widened(self, width: int) -> "Affine":
        shape = (len(self.bias), width)
        weight, terms = (csr_array((m.data, m.indices, m.indptr), shape) for m in self[:2])
        return Affine(weight, terms, *self[2:])


class Tensor(NamedTuple):
    source: Affine
    picks: np.ndarray  # in the tensor's shape: which of the source's elements each is

    @property
    def shape(self) -> tuple[int, ...]:
        return self.picks.shape

    @property
    def flat(self) -> Affine:
        source, index = self.source, self.picks.ravel()
        if np.array_equal(index, np.arange(len(source.bias))):
            return source
        require_room(np.diff(source.terms.indptr)[index].sum())
        weight, terms, bias, bias_terms, error = source
        return Affine(weight[index], terms[index], bias[index], bias_terms[index], error)


Value = Tensor | np.ndarray  # an array is a constant, exactly as the file has it


def require_room(entries: float) -> None:
    if entries > MOST_ENTRIES:
        raise BadFile(f"written out, the network passes the limit of {MOST_ENTRIES:,} weights")


def whole(source: Affine, shape: Sequence[int]) -> Tensor:
    return Tensor(source, np.arange(len(source.bias)).reshape(shape))


def lifted(value: Value) -> Tensor:
    if isinstance(value, Tensor):
        return value
    bias, none = value.astype(float).ravel(), csr_array((value.size, 0))
    return whole(
        Affine(none, none, bias, np.abs(bias), 0.0 if value.dtype.kind == "f" else UNIT),
        value.shape,
    )


def is_constant(value: Value) -> bool:
    return not (isinstance(value, Tensor) and value.source.terms.nnz)


def moved(values: Sequence[Value], move: Callable[..., np.ndarray]) -> Value:
    """Apply a numpy function that only moves or repeats the elements of its arguments."""
    if all(isinstance(value, np.ndarray) for value in values):
        return np.asarray(move(*values))
    sources, indices = zip(*map(lifted, values), strict=True)
    if len(values) == 1:
        return Tensor(sources[0], np.asarray(move(*indices)))
    width = max(source.weight.shape[1] for source in sources)
    weights, terms, biases, bias_terms, errors = zip(
        *(s.widened(width) for s in sources), strict=True
    )
    matrices = vstack(weights, format="csr"), vstack(terms, format="csr")
    source = Affine(*matrices, np.concatenate(biases), np.concatenate(bias_terms), max(errors))
    starts = np.cumsum([0, *map(len, biases)])
    return Tensor(source, np.asarray(move(*(i + s for i, s in zip(indices, starts, strict=False)))))


class Builder:
    """The steps that all operators are made of. It collects the layers."""

    def __init__(self, inputs: int, float32: bool) -> None:
        self.float32, self.variables = float32, 0
        self.layers: list[tuple[str, Affine]] = []
        self.peak = np.zeros(2)  # no value inside passes peak[0] * max|v| + peak[1]
        # A range's ends are the nearest float64; a float32 input may be the one nearest to it.
        self.x = self._new_variables((inputs,), SINGLE * 2 if float32 else UNIT, self._tiny)

    @property
    def _tiny(self) -> float:
        """An error of one rounding times this covers a result that underflows or is flushed."""
        return 2.0**-100 if self.float32 else 1e-290

    def _new_variables(self, shape: tuple[int, ...], error: float, floor: float) -> Tensor:
        size, first = math.prod(shape), self.variables
        self.variables += size
        require_room(self.variables)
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
        if self.float32:
            sizes = exact.terms.sum(1).max(initial=0), exact.bias_terms.max(initial=0)
            self.peak = np.maximum(self.peak, (1 + error) * np.array(sizes))
        return whole(exact._replace(bias_terms=exact.bias_terms + self._tiny, error=error), shape)

    def activate(self, function: str, value: Value) -> Tensor:
        self.layers.append((function, lifted(value).flat))
        inexact = self.float32 and function not in ("Linear", "Relu")
        return self._new_variables(value.shape, CURVE_ERROR * inexact, float(inexact))

    def add(self, left: Value, right: Value, modelled: bool = True) -> Tensor:
        shape = np.broadcast_shapes(left.shape, right.shape)
        require_room(math.prod(shape))
        one, other = (
            Tensor(source, np.broadcast_to(index, shape)).flat.widened(self.variables)
            for source, index in map(lifted, (left, right))
        )
        weight, terms, bias, bias_terms = (a + b for a, b in zip(one[:4], other[:4], strict=True))
        exact = Affine(weight, terms, bias, bias_terms, max(one.error, other.error))
        return self._rounded(exact, 1, shape, modelled)

    def negated(self, value: Value) -> Value:
        if isinstance(value, np.ndarray):
            return np.asarray(-value)
        source = value.source
        return Tensor(source._replace(weight=-source.weight, bias=-source.bias), value.picks)

    def weighted(
        self, value: Value, places: np.ndarray, weights: Value, modelled: bool = True
    ) -> Tensor:
        """Sums along the last axis of `value[places] * weights`, which broadcast. -1 is no term."""
        if not is_constant(weights):
            raise BadFile("a product of two computed tensors is beyond the checker")
        shape = np.broadcast_shapes(places.shape, weights.shape)
        require_room(math.prod(shape))
        (x, index), (factors, which) = lifted(value), lifted(weights)
        places, which = np.broadcast_to(places, shape), np.broadcast_to(which, shape)
        present = (places >= 0) & (factors.bias_terms != 0)[which]
        counts, which, columns = (
            present.sum(-1).ravel(),
            which[present],
            index.ravel()[places[present]],
        )
        entries = np.diff(x.terms.indptr)[columns].sum()
        entries = min(entries, len(counts) * np.count_nonzero(np.bincount(x.terms.indices)))
        if modelled and entries > 2 * (len(columns) + x.terms.nnz) + 4096:
            return self.weighted(
                self.activate("Linear", value), places, weights
            )  # not multiplied out
        require_room(int(entries))
        pattern, size = (columns, np.append(0, counts.cumsum())), (len(counts), len(x.bias))
        matrix = csr_array((factors.bias[which], *pattern), size)
        terms = csr_array((factors.bias_terms[which] + self._tiny, *pattern), size)
        error = x.error + factors.error + x.error * factors.error
        biases = matrix @ x.bias, terms @ (x.bias_terms + self._tiny)
        exact = Affine(matrix @ x.weight, terms @ x.terms, *biases, error)
        return self._rounded(exact, int(counts.max(initial=0)) + 1, shape[:-1], modelled)

    def multiply(self, left: Value, right: Value) -> Tensor:
        left, right = (right, left) if is_constant(left) else (left, right)
        return self.weighted(
            left, positions(left)[..., None], moved([right], lambda a: a[..., None])
        )

    def power(self, value: Value, exponent: float) -> Tensor:
        """Of a constant that is clear of zero, to an exponent from -1 to 1."""
        x = lifted(value).flat
        doubt = float((x.error * x.bias_terms / np.abs(x.bias)).max(initial=0))
        if not (is_constant(value) and doubt < 0.01):
            raise BadFile("a quotient or a root of a computed tensor is beyond the checker")
        result = x.bias**exponent
        return self._rounded(
            x._replace(bias=result, bias_terms=np.abs(result), error=2 * doubt),
            4,
            value.shape,
            True,
        )

    def maximum(self, left: Value, right: Value) -> Tensor:
        """b + relu(a - b), which the model computes without rounding."""
        left, right = (right, left) if is_constant(left) else (left, right)
        excess = self.activate("Relu", self.add(left, self.negated(right), modelled=False))
        return self.add(right, excess, modelled=False)


def positions(value: Value) -> np.ndarray:
    return np.arange(math.prod(value.shape)).reshape(value.shape)
