"""The values that a tensor's elements can take for any input at all, as ends (2, size or 1).

An end moves outwards only if its arithmetic was inexact. So a ReLU's 0 and a clip's limit come
through exactly, which is what decides a strict comparison with them.
"""

import numpy as np
from scipy.sparse import csr_array

from incbab.network.expansion import matrix_of
from incbab.network.nodes import UNIT, Convolution
from incbab_kernels import FUNCTIONS, Kind

_OUTWARDS = np.array([[-np.inf], [np.inf]])
_SIDES = np.array([[-1.0], [1.0]])
_UNDERFLOW = 1e-280
_TRACED = 100_000  # multiply-adds, up to which each result gets its own range: a few milliseconds


def unbounded(size: int = 1) -> np.ndarray:
    return np.repeat(_OUTWARDS, size, 1)


def is_unbounded(ends: np.ndarray) -> bool:
    return bool((ends == _OUTWARDS).all())


def _outwards(ends: np.ndarray, error: np.ndarray) -> np.ndarray:
    """`error` is the exact value less `ends`, or NaN if that is not known."""
    moved = np.where(error * _SIDES <= 0, ends, np.nextafter(ends, _OUTWARDS))
    return np.where(np.isnan(moved), _OUTWARDS, moved)


def add(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    total = left + right
    part = total - left
    return _outwards(total, (left - (total - part)) + (right - part))  # Knuth's two-sum


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spread = values * (2.0**27 + 1)
    high = spread - (spread - values)
    return high, values - high


def _enclosed_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    product = left * right
    (a, b) = _halves(left)
    (c, d) = _halves(right)
    error = a * c - product + a * d + b * c + b * d  # Dekker's two-product
    error = np.where((np.abs(product) < _UNDERFLOW) | np.isinf(error), np.nan, error)
    return np.where((left == 0) | (right == 0), 0, _outwards(product, error))


def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    factors = right[:1] if (right[0] == right[1]).all() else right
    corners = np.array([_enclosed_product(one, other) for one in left for other in factors])
    return np.stack([corners[:, 0].min(0), corners[:, 1].max(0)])


def through(node: Convolution, ends: np.ndarray) -> np.ndarray:
    if is_unbounded(ends) or node.weights.terms is not None:
        return unbounded()
    filters = node.filters()
    if np.isinf(ends[1]).all() and (filters.min((2, 3)) * filters.max((2, 3)) < 0).all():
        return unbounded()  # as behind most ReLUs
    if node.work <= _TRACED and not node.weights.roundings:
        return _through_matrix(matrix_of(node), np.broadcast_to(ends, (2, node.sources[0].size)))
    # Rounded weights keep their signs, and so does a sum of like signs.
    return np.maximum(unbounded(), 0 if ends.min() >= 0 and filters.min() >= 0 else -np.inf)


def _through_matrix(matrix: csr_array, ends: np.ndarray) -> np.ndarray:
    result = unbounded(matrix.shape[0])
    lengths = np.diff(matrix.indptr)
    if not matrix.nnz:
        return result
    rows = np.flatnonzero(lengths)
    starts = matrix.indptr[rows]
    data = matrix.data
    read = ends[:, matrix.indices]
    terms = np.where(data > 0, read, read[::-1])
    if len(rows) == matrix.nnz:
        result[:, rows] = multiply(read, data[None].repeat(2, 0))
    else:
        reached = np.add.reduceat(terms != 0, starts, 1, dtype=int)
        terms = terms * data
        pad = reached * (UNIT * np.add.reduceat(np.abs(terms), starts, 1) + _UNDERFLOW)
        result[:, rows] = np.add.reduceat(terms, starts, 1) + _SIDES * pad
    result[:, lengths == 0] = 0
    return np.where(np.isnan(result), _OUTWARDS, result)


def image(kind: int, ends: np.ndarray) -> np.ndarray:
    if kind == Kind.SQUARE:
        return multiply(ends, ends).clip(0)
    return ends.clip(0) if kind == Kind.RELU else np.array(FUNCTIONS[kind].range, float)[:, None]
