"""The test that a quadratic form is never negative.

For any changes x of the inputs and h of the open ReLUs, with z = W [x, h] as in `reduced`,
the form is

    Q(x, h) = sum(d x^2) + sum(p (h - s z)^2 - r z^2)

Whether Q >= 0 depends on the weights and on these numbers alone, and on no box, range or row.

The test. Take w = h - s z as the variable in place of h, so that z = J [x, w]. With

    B = sqrt|r| J / sqrt[d, p]

and u = sqrt[d, p] [x, w], the form is |u|^2 - sum(sign(r) (B u)^2). That is positive just if
M = B B' - sign(r) has as many negative eigenvalues as there are r > 0. (Both are Schur complements
of one matrix, so Haynsworth's formula relates their inertias.) M has a row for each neuron, and
none for the inputs. It never has more negative eigenvalues, since B B' has none.

Rounding. We factor M + shift as L S L'. If all errors together have a norm of at most `shift`, then
M lies below L S L', and so has at least as many negative eigenvalues as S has. With u = 2^-53:

1. A backward pass gives a row of B, to within `share` times that of A, which is the same with
   absolute weights. A forward pass multiplies the row by B, to within `share` times A and the row's
   absolute values. Let e = share |A| in the 2-norm, and let b be B's Frobenius norm. The rows then
   miss by at most e sqrt(k) together, and B B' by e (2 b + e sqrt(k)). That doubles, since one
   triangle stands for both. The same bound on its trace gives b <= sqrt(trace) + 3 e sqrt(k).
2. The factorisation is off by at most (k + 4) u |L| |L|', whose norm is at most L's sum of
   squares.
"""

from typing import NamedTuple

import numpy as np

from incbab.bounds.quadratic.reduced import FLOOR, Reduced
from incbab.network.nodes import UNIT
from incbab_kernels.cpu import cholesky
from incbab_kernels.cpu.linearised import LANES, memory_for

_LARGEST = 1e38  # of a multiplier or its reciprocal
_SHIFT = 1e-4  # at least. Half of it is left for a checker, whose weights differ in the last place


class Curvature(NamedTuple):
    """The numbers of Q, for the inputs and the open ReLUs of some system."""

    d: np.ndarray  # (n,) positive
    p: np.ndarray  # (K,) positive
    s: np.ndarray  # (K,) within [0, 1]
    r: np.ndarray  # (K,) of either sign

    @property
    def is_in_range(self) -> bool:
        """NaN is not."""
        diagonal = np.append(self.d, self.p)
        are_positive = ((diagonal > 1 / _LARGEST) & (diagonal < _LARGEST)).all()
        are_slopes = ((self.s >= 0) & (self.s <= 1)).all()
        return bool(are_positive and are_slopes and (np.abs(self.r) < _LARGEST).all())


class Convex:
    """A curvature that has passed the test. It holds for this system in every region."""

    def __init__(self, reduced: Reduced, curvature: Curvature) -> None:
        """Use `tested`."""
        self.reduced = reduced
        self.curvature = curvature
        self._inverse = 1 / np.append(curvature.d, curvature.p)  # (n + K,)
        self._factors = np.zeros(len(reduced.values))  # sqrt|r|, and zero for the rows
        self._factors[: len(curvature.r)] = np.sqrt(np.abs(curvature.r))
        self._kept = np.flatnonzero(self._factors)  # (k,) the rows of B that are not zero
        try:
            self._memory: np.ndarray | None = reduced.spare_memory.pop()
        except IndexError:
            self._memory = memory_for(len(reduced.open))

    @classmethod
    def tested(cls, reduced: Reduced, curvature: Curvature) -> "Convex | None":
        curvature = Curvature(*(part.astype(float) for part in curvature))
        if not curvature.is_in_range:
            return None
        convex = cls(reduced, curvature)
        with np.errstate(all="ignore"):
            if convex._factor():
                return convex
        convex.forget_factor()
        return None

    @property
    def factor_bytes(self) -> int:
        return 0 if self._memory is None else self._memory.nbytes

    def forget_factor(self) -> None:
        """It stays convex, but has no `minimiser` any more."""
        if self._memory is not None:
            self.reduced.spare_memory.append(self._memory)
        self._memory = None

    def _factor(self) -> bool:
        self._panels = self._gram()
        size = self._panels.shape[1]  # k, and some rows of padding
        sign_of_r = np.full(size, -1.0)
        sign_of_r[: len(self._kept)] = np.sign(self.curvature.r[self._kept])
        row = np.arange(size)
        diagonal = (row // LANES, row, row % LANES)
        gram_error = self._gram_error(np.abs(self._panels[diagonal]).sum())
        shift = _SHIFT + 2 * gram_error
        if not shift < 0.5:
            return False
        self._panels[diagonal] += shift - sign_of_r

        self._signs = np.empty(size)
        self._starts = np.empty(len(self._panels), np.int64)
        squares = cholesky.factor(self._panels, self._signs, self._starts)
        has_paid = gram_error + 2 * (size + 4) * UNIT * squares <= shift - _SHIFT / 2  # NaN has not
        return bool(has_paid and (self._signs < 0).sum() == (sign_of_r > 0).sum())

    def _gram(self) -> np.ndarray:
        """B B'."""
        reduced = self.reduced
        middle = np.zeros(reduced.inputs + reduced.system.neurons)
        middle[reduced.variables] = self._inverse
        slopes = reduced.slopes_with(self.curvature.s)
        neurons = reduced.open[self._kept]
        factors = self._factors[self._kept]
        assert self._memory is not None
        return reduced.signed.kernel.gram(neurons, factors, middle, slopes, self._memory)

    def _gram_error(self, trace: float) -> float:
        """In the 2-norm. Its last term is for the roots of |r|, and for adding to the diagonal."""
        absolute = self.reduced.absolute
        share = self.reduced.share
        s = self.curvature.s
        # A A' is symmetric, so its norm is at most its largest row sum.
        middle = self._inverse * absolute.backward(self._factors, s, FLOOR)
        e = share * np.sqrt((self._factors * absolute.forward(middle, s, FLOOR)).max())
        return float(
            4 * e * (np.sqrt(trace) + 4 * e * np.sqrt(len(self._kept))) + share * (trace + 2)
        )

    def minimiser(self, gradient: np.ndarray) -> np.ndarray:
        """About the [x, h] at which Q + gradient . [x, h] is least, by Woodbury's identity.

        Both are (n + K,). It only proposes, so its errors need no bound.
        """
        assert self.factor_bytes
        signed = self.reduced.signed
        n = self.reduced.inputs
        s = self.curvature.s
        through_h = np.zeros(len(self._factors))
        through_h[: len(s)] = s * gradient[n:]
        alone = self._inverse * (gradient + signed.backward(through_h, s))  # if every r were zero

        right = np.zeros(len(self._signs))
        right[: len(self._kept)] = (self._factors * signed.forward(alone, s))[self._kept]
        cholesky.solve(self._panels, self._signs, self._starts, right)
        lam = np.zeros(len(self._factors))
        lam[self._kept] = right[: len(self._kept)]
        point = (self._inverse * signed.backward(self._factors * lam, s) - alone) / 2
        point[n:] += s * signed.forward(point, s)[: len(s)]  # from w back to h
        return point
