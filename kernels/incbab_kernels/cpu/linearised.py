"""A system in which every h is `w + slope * z`, so that z is linear in u = [x, w]:  z = J u.

J is never written out. These loops apply it, apply its transpose, and form J diag(c) J'. All are in
float64, and leave out the biases.
"""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from incbab_kernels.cpu import matrix
from incbab_kernels.cpu.lanes import LINE_BYTES, absolute, filled, load, store
from incbab_kernels.cpu.matrix import COEFFICIENT, LAM, H, Packed, Z, kernel, pull, push
from incbab_kernels.functions import Kind
from incbab_kernels.interface import SparseSystem

LANES = LINE_BYTES // 8
_SLOTS = 4


@kernel
def _backward(packed: Packed, work: np.ndarray, slopes: np.ndarray, top: int) -> None:
    """COEFFICIENT = J' LAM, where LAM is zero past the layer `top`."""
    for i in range(packed.starts[top + 1]):
        store(work, COEFFICIENT, i, 0)
    for layer in range(top, -1, -1):
        for i in range(packed.starts[layer], packed.starts[layer + 1]):
            through_h = slopes[i - packed.inputs] * load(work, COEFFICIENT, i)
            store(work, LAM, i, load(work, LAM, i) + through_h)
        push(packed, work, layer)


@kernel
def _forward(packed: Packed, work: np.ndarray, slopes: np.ndarray, top: int) -> None:
    """Z = J H, up to the layer `top`. H holds u before, and [x, h] afterwards."""
    for layer in range(top + 1):
        pull(packed, work, layer)
        for i in range(packed.starts[layer], packed.starts[layer + 1]):
            store(work, H, i, load(work, H, i) + slopes[i - packed.inputs] * load(work, Z, i))


@kernel
def _spread(
    transposed: Packed, work: np.ndarray, slopes: np.ndarray, inputs: int, top: int
) -> None:
    """As `_forward`, from LAM to COEFFICIENT. With W transposed, `push` skips all that is zero."""
    for i in range(inputs, transposed.starts[-1]):
        store(work, COEFFICIENT, i, 0)
    push(transposed, work, 0)
    for layer in range(1, top + 1):  # the inputs count as its first
        for i in range(transposed.starts[layer], transposed.starts[layer + 1]):
            through_z = slopes[i - inputs] * load(work, COEFFICIENT, i)
            store(work, LAM, i, load(work, LAM, i) + through_z)
        push(transposed, work, layer)


@kernel
def _rows(
    packed: Packed, work: np.ndarray, slopes: np.ndarray, neurons: np.ndarray, factors: np.ndarray
) -> int:
    """J's rows for up to eight ascending neurons, one in each lane. Give the last one's layer."""
    n = packed.inputs
    top = 0
    while packed.starts[top + 1] <= n + neurons[-1]:
        top += 1
    for i in range(n, packed.starts[top + 1]):
        store(work, LAM, i, 0)
    for lane in range(len(neurons)):
        work[LAM, n + neurons[lane], lane] = factors[lane]
    _backward(packed, work, slopes, top)
    return top


@kernel
def _reach(
    packed: Packed,
    work: np.ndarray,
    slopes: np.ndarray,
    neurons: np.ndarray,
    amounts: np.ndarray,
    sums: np.ndarray,
) -> None:
    n = packed.inputs
    for panel in range(sums.shape[1]):
        own = neurons[panel * LANES : (panel + 1) * LANES]
        top = _rows(packed, work, slopes, own, sums[0, panel])
        total = filled(work, 0)
        for i in range(n, packed.starts[top + 1]):
            total += absolute(load(work, LAM, i)) * amounts[0, i - n]
            total += absolute(load(work, COEFFICIENT, i)) * amounts[1, i - n]
        store(sums, 0, panel, total)


@kernel
def _gram(
    packed: Packed,
    transposed: Packed,
    work: np.ndarray,
    slopes: np.ndarray,
    middle: np.ndarray,
    neurons: np.ndarray,
    factors: np.ndarray,
    panels: np.ndarray,
) -> None:
    n = packed.inputs
    for panel in range(len(panels)):
        first = panel * LANES
        last = min(first + LANES, len(neurons))
        top = _rows(packed, work, slopes, neurons[first:last], factors[first:last])
        for i in range(packed.starts[top]):
            store(work, LAM, i, middle[i] * load(work, COEFFICIENT, i))
        _spread(transposed, work, slopes, n, top)
        for column in range(last):
            store(
                panels,
                panel,
                column,
                factors[column] * load(work, COEFFICIENT, n + neurons[column]),
            )


class Linearised:
    """Calls may overlap, since each has its own workspace."""

    def __init__(self, system: SparseSystem) -> None:
        packed = matrix.packed(system)
        self._packed = packed._replace(bias=np.zeros_like(packed.bias))
        self._system = system
        self._inputs = system.inputs
        self._variables = system.inputs + system.neurons
        self._top = len(system.kinds) - 1

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Linearised":
        """The same with a function of each weight, which must keep zeros. It has no `gram`."""
        other = copy.copy(self)
        other._packed = self._packed._replace(weights=function(self._packed.weights))
        return other

    @cached_property
    def _transposed(self) -> Packed:
        """W', as a system whose layers are the inputs and then ours."""
        system = self._system
        n = system.inputs
        weight = system.weight.T.tocsr()
        parts = (weight.data, weight.indices + n, weight.indptr)
        square = csr_array(parts, (self._variables, self._variables))
        starts = (0, *(n + start for start in system.starts))
        kinds = (Kind.LINEAR, *system.kinds)
        return matrix.packed(SparseSystem(square, np.zeros(self._variables), starts, kinds))

    def _workspace(self) -> np.ndarray:
        return matrix.zeroed_lines((_SLOTS, len(self._packed.bias), LANES), np.float64)

    def forward(self, u: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """J u (N,), from u (n + N,) and slopes (N,)."""
        work = self._workspace()
        work[H, : self._variables, 0] = u
        _forward(self._packed, work, slopes, self._top)
        return work[Z, self._inputs : self._variables, 0].copy()

    def backward(self, lam: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """J' lam (n + N,), from lam (N,)."""
        work = self._workspace()
        work[LAM, self._inputs : self._variables, 0] = lam
        _backward(self._packed, work, slopes, self._top)
        return work[COEFFICIENT, : self._variables, 0].copy()

    def reach(self, neurons: np.ndarray, amounts: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """How far the ascending `neurons`' z can move, if all z and h move by `amounts` (2, N)."""
        sums = np.ones((1, -(-len(neurons) // LANES), LANES))  # at first, the rows' factors
        _reach(self._packed, self._workspace(), slopes, neurons, amounts, sums)
        return sums.ravel()[: len(neurons)]

    def gram(
        self,
        neurons: np.ndarray,
        factors: np.ndarray,
        middle: np.ndarray,
        slopes: np.ndarray,
        memory: np.ndarray,
    ) -> np.ndarray:
        """B diag(middle) B', where B has J's rows for the ascending `neurons`, times `factors`.

        It gives the lower triangle as `cholesky` takes it, within `memory_for` at least as many.
        """
        count = -(-len(neurons) // LANES)
        panels = memory[: (count * LANES) ** 2].reshape(count, count * LANES, LANES)
        panels[-1:] = 0  # the padding
        matrices = (self._packed, self._transposed)
        _gram(*matrices, self._workspace(), slopes, middle, neurons, factors, panels)
        return panels


def memory_for(neurons: int) -> np.ndarray:
    return matrix.zeroed_lines(((neurons + LANES) ** 2,), np.float64)
