"""A system as a function of its inputs and its open ReLUs alone.

Every other neuron is taken to be linear, with h = z or h = 0. They are not multiplied out, since a
convolution is cheaper as it is. The *variables* are v = [x, h], with an h for each of the K open
ReLUs. The *values* are their z, and then the rows:

    values = W v + b

Whatever a true point does differently is an error, which `errors` bounds.
"""

import numpy as np

from incbab.network.nodes import UNIT
from incbab_kernels import LOWER, ROUNDING, UPPER, Kind, SparseSystem
from incbab_kernels.cpu.linearised import Linearised

# A product that underflows errs by 5e-324. An absolute pass adds this to all that it starts from,
# and `share` times that covers any number of such errors.
FLOOR = 1e-150
_TOO_LOOSE = 20  # times a value's own error, for one value in twenty


def can_reduce(system: SparseSystem) -> bool:
    return all(kind in (Kind.LINEAR, Kind.RELU) for kind in system.kinds)


def _share(system: SparseSystem) -> float:
    """What a pass and then one sum over all variables can round, relative to their absolute terms.

    In each layer a number meets one sum, along a row or a column, and a few single steps. Twice
    that is paid, which covers all that is of second order.
    """
    weight = system.weight
    rows = np.maximum.reduceat(np.diff(weight.indptr), system.starts[:-1])
    column = np.bincount(weight.indices).max(initial=0)
    roundings = (np.maximum(rows, column) + 8).sum() + weight.shape[1] + 16
    return float(2 * roundings * UNIT)


class Passes:
    """Products with W, or with a function of its weights. With slopes s, h = v + s z.

    Arrays have the variables or the values. Each pass also takes slopes (K,), zero by default.
    """

    def __init__(self, kernel: Linearised, reduced: "Reduced") -> None:
        self.kernel = kernel
        self._reduced = reduced

    def forward(self, v: np.ndarray, s: np.ndarray | float = 0, floor: float = 0) -> np.ndarray:
        reduced = self._reduced
        whole = np.full(reduced.inputs + reduced.system.neurons, float(floor))
        whole[reduced.variables] += v
        return self.kernel.forward(whole, reduced.slopes_with(s))[reduced.values] + floor

    def backward(self, lam: np.ndarray, s: np.ndarray | float = 0, floor: float = 0) -> np.ndarray:
        reduced = self._reduced
        whole = np.full(reduced.system.neurons, float(floor))
        whole[reduced.values] += lam
        return self.kernel.backward(whole, reduced.slopes_with(s))[reduced.variables] + floor


class Reduced:
    @np.errstate(all="ignore")
    def __init__(self, system: SparseSystem, bounds: np.ndarray) -> None:
        """`bounds` (2, N) only say which ReLUs are open. Nothing rests on them."""
        assert can_reduce(system)
        self.system = system
        self.inputs = system.inputs
        self.is_relu = np.repeat(system.kinds, np.diff(system.starts)) == Kind.RELU  # (N,)
        is_inactive = self.is_relu & (bounds[UPPER] <= 0)
        is_open = self.is_relu & ~is_inactive & (bounds[LOWER] < 0)
        self.open = np.flatnonzero(is_open)  # (K,)
        self.slopes = 1.0 * ~(is_open | is_inactive)  # (N,)
        self.variables = np.append(np.arange(self.inputs), self.inputs + self.open)  # (n + K,)
        self.values = np.append(self.open, np.arange(system.hidden, system.neurons))  # (K + rows,)

        # For the tests of convexity. Touching new memory would take as long as the test itself.
        self.spare_memory: list[np.ndarray] = []
        self._latest_errors: tuple[np.ndarray, np.ndarray] | None = None
        kernel = Linearised(system)
        self.signed = Passes(kernel, self)
        self.absolute = Passes(kernel.mapped(np.abs), self)
        self.share = _share(system)
        self.bias = self._carried(kernel, system.bias, 0)  # (K + rows,)
        self.bias_terms = self._carried(self.absolute.kernel, np.abs(system.bias), FLOOR)

    def slopes_with(self, s: np.ndarray | float) -> np.ndarray:
        slopes = self.slopes.copy()
        slopes[self.open] = s
        return slopes

    def _carried(
        self, kernel: Linearised, on_z: np.ndarray, on_h: np.ndarray | float
    ) -> np.ndarray:
        """What the values get from amounts (N,) that are added to each z, and to each h."""
        added = np.append(np.zeros(self.inputs), self.slopes * on_z + on_h)
        return (kernel.forward(added, self.slopes) + on_z)[self.values]

    @np.errstate(all="ignore")
    def errors(self, bounds: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """(K + rows,): how far a true point's values can be from W v + b, within these ranges.

        Each z may be off by what its scale states. And a ReLU that is taken to be linear is off by
        as much as its range reaches past zero.
        """
        past_zero = np.where(self.slopes > 0, -bounds[LOWER], bounds[UPPER]).clip(0)
        past_zero[~self.is_relu] = 0
        past_zero[self.open] = 0
        amounts = np.stack([ROUNDING * scale, past_zero + FLOOR])
        latest = self._latest_errors  # all the domains of one root have the same
        if not (latest and np.array_equal(latest[0], amounts)):
            latest = self._latest_errors = (amounts, self._errors_from(amounts))
        return latest[1]

    def _errors_from(self, amounts: np.ndarray) -> np.ndarray:
        """Absolute weights are quick. But they lose a factor in each layer of linear neurons.

        Where that shows, each value gets a backward pass, which errs by a share of the former.
        """
        loose = self._carried(self.absolute.kernel, *amounts)
        if (loose < _TOO_LOOSE * amounts[0, self.values]).mean() < 0.95:
            tight = self.signed.kernel.reach(self.values, amounts, self.slopes)
            loose = np.fmin(loose, tight + self.share * loose)
        return (1 + self.share) * loose
