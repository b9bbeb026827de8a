"""One layer's weights as torch matrices: dense where that is faster, sparse otherwise."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from incbab_kernels.interface import Layout, SparseSystem

_ALWAYS_DENSE = 1 << 18  # entries
_DENSE_SHARE = 0.05


def sparse_tensor(matrix: csr_array, device: torch.device, dtype: torch.dtype) -> Tensor:
    matrix = matrix.sorted_indices()
    parts = (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # torch calls its CSR support "beta"
        return torch.sparse_csr_tensor(*parts, size=matrix.shape, dtype=dtype, device=device)


class Block(ABC):
    """One layer's rows of W, as something to multiply by."""

    bias: Tensor  # (width,)

    def __init__(self, layout: Layout, layer: int) -> None:
        self.kind = layout.kinds[layer]
        self.neurons = slice(layout.starts[layer], layout.starts[layer + 1])
        self.variables = slice(
            layout.inputs + self.neurons.start, layout.inputs + self.neurons.stop
        )

    def without_tf32(self) -> "Block":
        """The same layer, with all of float32's digits in its convolutions."""
        return self

    @abstractmethod
    def pull(self, values: Tensor) -> Tensor:
        """z (tasks, width) from all variables (tasks, n + N)."""

    @abstractmethod
    def push(self, lam: Tensor, coefficient: Tensor) -> None:
        """coefficient (tasks, n + N) += lam W."""

    @abstractmethod
    def pull_absolute(self, values: Tensor) -> Tensor:
        """At least |W| applied to all variables (tasks, n + N)."""


def rounds_float32(device: torch.device) -> bool:
    """Whether the caller lets torch's products cut float32 short, as TF32 does to ten bits."""
    backends: Any = torch.backends
    if device.type == "cuda":
        settings = [backends.cuda.matmul]  # a convolution is told for each call
    else:
        settings = [backends.mkldnn.matmul, backends.mkldnn.conv]
    return any(setting.fp32_precision not in ("none", "ieee") for setting in settings)


def in_full_precision(
    device: torch.device, single: Callable[[], list[Block]], double: Callable[[], list[Block]]
) -> list[Block]:
    """An attack's blocks, with all of float32's digits. Only those that are needed get laid out.

    A point is tried on the model only if it nearly succeeds here, so TF32 would hide some. A matrix
    product obeys the caller's global setting, which float64 escapes.
    """
    if rounds_float32(device):
        return double()
    return [block.without_tf32() for block in single()]


class MatrixBlock(Block):
    """Cut to the span of variables that the layer reads."""

    def __init__(
        self, system: SparseSystem, layer: int, device: torch.device, dtype: torch.dtype
    ) -> None:
        super().__init__(system, layer)
        rows = system.weight[self.neurons]
        self.reads = (
            slice(int(rows.indices.min()), int(rows.indices.max()) + 1) if rows.nnz else slice(0, 0)
        )
        rows = rows[:, self.reads]
        self.bias = torch.tensor(system.bias[self.neurons], dtype=dtype, device=device)
        size = rows.shape[0] * rows.shape[1]
        self._dense = size <= _ALWAYS_DENSE or rows.nnz >= _DENSE_SHARE * size
        if self._dense:
            self._weight = torch.tensor(rows.toarray(), dtype=dtype, device=device)
        else:
            self._weight = sparse_tensor(rows, device, dtype)
            self._transposed = sparse_tensor(rows.T.tocsr(), device, dtype)

    def pull(self, values: Tensor) -> Tensor:
        if self._dense:
            return torch.addmm(self.bias, values[:, self.reads], self._weight.T)
        return (self._weight @ values[:, self.reads].T).T + self.bias

    def push(self, lam: Tensor, coefficient: Tensor) -> None:
        coefficient[:, self.reads].add_(
            lam @ self._weight if self._dense else (self._transposed @ lam.T).T
        )

    def pull_absolute(self, values: Tensor) -> Tensor:
        return (self._weight.abs() @ values[:, self.reads].T).T
