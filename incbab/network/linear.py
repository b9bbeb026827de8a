"""Affine maps in float64 that know how far they are from the exact ones.

Merging a model's linear steps rounds. So each map carries the sums of the absolute terms behind
its entries, and a count of roundings. Every entry is within `roundings * UNIT * terms` of what
exact arithmetic on the file's weights would give, however much cancelled on the way.

The model's own rounding is carried beside that: as it runs, each result lies within
`room_share * terms + room_floor` of the exact one, where the terms are those of the whole result.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, vstack

from incbab.base.matrices import multiply, widened
from incbab.network.room import Room


@dataclass(frozen=True, eq=False)
class LinearMap:
    """`weight @ variables + bias`. Variables past the weight's columns are not read."""

    weight: csr_array  # (rows, variables)
    bias: np.ndarray  # (rows,)
    bias_terms: np.ndarray  # (rows,)
    weight_terms: csr_array | None = None  # None while no entry is a sum: then it is |weight|
    roundings: float = 0
    room_share: float = 0
    room_floor: np.ndarray | None = None  # (rows,); None for zeros

    @classmethod
    def exact(cls, weight: csr_array, bias: np.ndarray | None = None) -> "LinearMap":
        bias = np.zeros(weight.shape[0]) if bias is None else bias
        return cls(weight, bias, np.abs(bias))

    @classmethod
    def stacked(cls, parts: Sequence["LinearMap"]) -> "LinearMap":
        width = max(part.weight.shape[1] for part in parts)
        parts = [part.widened(width) for part in parts]
        summed = any(part.weight_terms is not None for part in parts)
        return cls(
            vstack([part.weight for part in parts], format="csr"),
            np.concatenate([part.bias for part in parts]),
            np.concatenate([part.bias_terms for part in parts]),
            vstack([part.terms() for part in parts], format="csr") if summed else None,
            max(part.roundings for part in parts),
            max(part.room_share for part in parts),
            np.concatenate([part.floor() for part in parts]),
        )

    @property
    def constant(self) -> bool:
        return not (self.weight if self.weight_terms is None else self.weight_terms).nnz

    def terms(self) -> csr_array:
        if self.weight_terms is not None:
            return self.weight_terms
        weight = self.weight
        return csr_array((np.abs(weight.data), weight.indices, weight.indptr), weight.shape)

    def floor(self) -> np.ndarray:
        return np.zeros(len(self.bias)) if self.room_floor is None else self.room_floor

    def rounded(self, room: Room) -> "LinearMap":
        """One more rounding, of terms that already hold the earlier ones."""
        share = self.room_share + room.share * (1 + self.room_share)
        return replace(
            self, room_share=share, room_floor=self.floor() * (1 + room.share) + room.floor
        )

    def widened(self, width: int) -> "LinearMap":
        terms = None if self.weight_terms is None else widened(self.weight_terms, width)
        return replace(self, weight=widened(self.weight, width), weight_terms=terms)

    def rows(self, index: np.ndarray) -> "LinearMap":
        terms = None if self.weight_terms is None else self.weight_terms[index]
        parts = (self.weight[index], self.bias[index], self.bias_terms[index])
        return LinearMap(*parts, terms, self.roundings, self.room_share, self.floor()[index])

    def plus(self, other: "LinearMap") -> "LinearMap":
        if other.constant:
            weight = self.weight
            terms = self.weight_terms
        else:
            width = max(self.weight.shape[1], other.weight.shape[1])
            left = self.widened(width)
            right = other.widened(width)
            weight = left.weight + right.weight
            plain = left.weight_terms is None and right.weight_terms is None
            apart = weight.nnz == left.weight.nnz + right.weight.nnz
            terms = None if plain and apart else left.terms() + right.terms()
        biases = (self.bias + other.bias, self.bias_terms + other.bias_terms)
        roundings = max(self.roundings, other.roundings) + 1
        share = max(self.room_share, other.room_share)
        return LinearMap(weight, *biases, terms, roundings, share, self.floor() + other.floor())

    def times(self, factors: "LinearMap") -> "LinearMap":
        """Each row times its own constant."""
        plain = self.weight_terms is None and (factors.bias_terms == np.abs(factors.bias)).all()
        return LinearMap(
            _rows_scaled(self.weight, factors.bias),
            self.bias * factors.bias,
            self.bias_terms * factors.bias_terms,
            None if plain else _rows_scaled(self.terms(), factors.bias_terms),
            self.roundings + factors.roundings + 1,
            self.room_share,
            self.floor() * factors.bias_terms,
        )

    def after(self, inner: "LinearMap") -> "LinearMap":
        """`self.weight` applied to the results of `inner`; `self` has no bias."""
        weight = multiply(self.weight, inner.weight)
        products = int(np.diff(inner.weight.indptr)[self.weight.indices].sum())
        plain = self.weight_terms is None and inner.weight_terms is None and weight.nnz == products
        share = self.room_share + inner.room_share * (1 + self.room_share)
        floor = self.floor()
        if inner.floor().any():
            floor = floor + (1 + self.room_share) * (self.terms() @ inner.floor())
        if plain and not inner.bias_terms.any():
            zeros = np.zeros(weight.shape[0])
            roundings = self.roundings + inner.roundings + 1
            return LinearMap(weight, zeros, zeros, None, roundings, share, floor)
        terms = self.terms()
        longest = int(np.diff(self.weight.indptr).max(initial=0))
        return LinearMap(
            weight,
            self.weight @ inner.bias,
            terms @ inner.bias_terms,
            None if plain else multiply(terms, inner.terms()),
            self.roundings + inner.roundings + longest,
            share,
            floor,
        )


def _rows_scaled(matrix: csr_array, factors: np.ndarray) -> csr_array:
    matrix = matrix.copy()
    matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
    matrix.eliminate_zeros()
    return matrix
