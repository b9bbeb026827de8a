"""Sparse-matrix steps that scipy does slowly when a matrix is in fact dense."""

import numpy as np
from scipy.sparse import csr_array

from incbab.base.errors import InputError

MAX_ENTRIES = 1 << 28  # of one tensor
_DENSE_ADVANTAGE = 60  # how many dense multiply-adds take as long as one sparse one
_MAX_DENSE_ENTRIES = 1 << 25


def check_size(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise InputError(f"a tensor has {entries:,} entries, above the limit of {MAX_ENTRIES:,}")


def from_dense(matrix: np.ndarray) -> csr_array:
    present = matrix != 0
    pointers = np.concatenate([[0], np.cumsum(present.sum(1))]).astype(np.int32)
    columns = np.broadcast_to(np.arange(matrix.shape[1], dtype=np.int32), matrix.shape)[present]
    return csr_array((matrix[present].astype(np.float64), columns, pointers), matrix.shape)


def widened(matrix: csr_array, columns: int) -> csr_array:
    """The same entries, in a matrix with `columns` columns."""
    if matrix.shape[1] == columns:
        return matrix
    return csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], columns))


def used_columns(matrix: csr_array) -> np.ndarray:
    used = np.zeros(matrix.shape[1], bool)
    used[matrix.indices] = True
    return used


def product_size(left: csr_array, right: csr_array) -> int:
    """An upper bound on the entries of `left @ right`."""
    sums = np.concatenate([[0], np.cumsum(np.diff(right.indptr)[left.indices])])
    return int(np.minimum(np.diff(sums[left.indptr]), used_columns(right).sum()).sum())


def multiply(left: csr_array, right: csr_array) -> csr_array:
    sparse_work = int(np.diff(right.indptr)[left.indices].sum())
    if sparse_work > 100_000:
        columns = np.flatnonzero(used_columns(right))
        rows = left.shape[0]
        inner = left.shape[1]
        width = len(columns)
        fits = max(rows * inner, inner * width, rows * width) <= _MAX_DENSE_ENTRIES
        overhead = rows * inner + inner * width + rows * width
        if fits and rows * inner * width / _DENSE_ADVANTAGE + overhead < sparse_work:
            product = from_dense(left.toarray() @ right[:, columns].toarray())
            parts = (product.data, columns[product.indices].astype(np.int32), product.indptr)
            return csr_array(parts, (rows, right.shape[1]))
    return left @ right
