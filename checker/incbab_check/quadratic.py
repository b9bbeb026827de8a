"""The second rule that gives a bound: take a quadratic form that is never negative off the margin.

A node names some inputs x and K ReLUs, and `System.expand` writes those ReLUs' z, and the forms, as
W [x, h] + b, up to an error. The node's numbers d, p, s and r make a form in any changes of x and
h:

    Q(x, h) = sum(d x^2) + sum(p (h - s z)^2 - r z^2),   where z = W [x, h]

`_is_convex` shows that Q >= 0. Then for any centre (x0, h0), with z0 = W [x0, h0] + b,

    margin  >=  margin - Q(x - x0, h - h0)

With any multipliers lam on the z, the forms' weights as the last ones, and a = W' lam, the right
side falls apart into terms whose least `_least_terms` finds one by one:

    lam . b - weights . limits
    + for each input:   a x - d (x - x0)^2
    + for each ReLU:    a h - lam z - p (h - h0 - s (z - z0))^2 + r (z - z0)^2

**Our own rounding** is paid for as `share` times the same computation with absolute values. That
needs no overflow, and underflow to be harmless: so every number must be below `_LARGEST`, and
`_FLOOR` is added to every size.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from incbab_check import Invalid
from incbab_check.bounds import System, one_each
from incbab_check.steps import Array
from incbab_check.tensors import UNIT

_LARGEST = 1e40
_FLOOR = 1e-100
_MOST_ENTRIES = 1 << 27  # of W


class Form(NamedTuple):
    d: Array  # (n,), as is the next
    x0: Array
    p: Array  # (K,), as are the others
    s: Array
    r: Array
    h0: Array
    lam: Array


class Expanded:
    """The z of some ReLUs and then the forms, as `weight @ [x, h] + bias`, to within `error`."""

    def __init__(self, system: System, inputs: Array, relus: Array) -> None:
        """Both lists must ascend. An input that is not listed counts as the middle of its range."""
        for listed, count in ((inputs, system.inputs), (relus, system.hidden)):
            if (np.diff(listed) <= 0).any() or listed.max(initial=0) >= count:
                raise Invalid("a quadratic form must list inputs and neurons in their order")
        values = np.append(relus, np.arange(system.hidden, system.neurons))
        if len(values) * (len(inputs) + len(relus)) > _MOST_ENTRIES:
            raise Invalid("a quadratic form is too large to be checked in bounded memory")
        self.inputs = inputs
        self.relus = relus
        self.weight = np.zeros((len(values), len(inputs) + len(relus)))
        self.bias = np.zeros(len(values))
        self.error = np.zeros(len(values))
        # A number meets a sum over the variables once in each layer, in each of a few passes.
        self.share = 2 * (len(system.layers) + 2) * (system.inputs + len(values) + 16) * UNIT

        is_listed = np.isin(np.arange(system.hidden), relus)
        starts = [neurons.start for neurons in system.neurons_of.values()]
        cuts = np.searchsorted(values, [*starts, system.neurons]).tolist()
        self.layers = [slice(*ends) for ends in pairwise(cuts[:-1])]  # of the listed ReLUs
        for layer, start, (first, last) in zip(system.layers, starts, pairwise(cuts), strict=True):
            if first < last and layer is not system.layers[-1] and layer.function != "Relu":
                raise Invalid("a quadratic form needs a network of ReLUs")
            for row in range(first, last, system.batch):
                rows = slice(row, min(row + system.batch, last))
                lam = one_each(layer.size, values[rows] - start, np.ones(len(values[rows])))
                self._fill(rows, system, *system.expand(layer, lam, is_listed))

    def _fill(self, rows: slice, system: System, found: Array, bias: Array, error: Array) -> None:
        others = np.setdiff1d(np.arange(system.inputs), self.inputs)
        low, high = system.root.box[:, others, 0]
        radius = (high - low) / 2 + self.share * (np.abs(low) + np.abs(high))
        self.weight[rows] = found[np.append(self.inputs, system.inputs + self.relus)].T
        self.bias[rows] = bias + (low + high) / 2 @ found[others]
        self.error[rows] = (1 + self.share) * (error + radius @ np.abs(found[others]))
        self.error[rows] += self.share * np.abs(bias)

    def bound(self, form: Form, box: Array, ends: Array, weights: Array, limits: Array) -> float:
        """On  sum(weights (forms - limits)),  within a box (2, inputs) and ranges (2, hidden)."""
        box = box[:, self.inputs]
        ends = ends[:, self.relus]
        numbers = (*form, box, ends, weights, self.weight, self.bias)
        are_positive = (np.append(form.d, form.p) > 1 / _LARGEST).all()
        if not (are_positive and all((np.abs(own) < _LARGEST).all() for own in numbers)):
            return -np.inf
        if not self._is_convex(form):
            return -np.inf
        k = len(self.relus)
        limits = np.where(weights > 0, limits + self.error[k:], 0)
        lam = np.append(form.lam, weights)
        terms = np.append(lam * self.bias, -weights * limits)
        sizes = np.abs(terms).sum() + weights @ np.where(weights > 0, self.error[k:], 0)
        value = terms.sum() - self.share * sizes + self._least_terms(form, lam, box, ends)
        return float(value) if np.isfinite(value) else -np.inf

    def _least_terms(self, form: Form, lam: Array, box: Array, ends: Array) -> float:
        d, x0, p, s, r, h0, _ = form
        n = len(d)
        k = len(p)
        absolute = np.abs(self.weight)
        a = lam @ self.weight
        a_size = np.abs(lam) @ absolute + _FLOOR

        # An input's term is concave, and so least at an end.
        least = (a[:n] * box - d * (box - x0) ** 2).min(0).sum()
        sizes = (a_size[:n] * np.abs(box) + d * (box - x0) ** 2).max(0).sum()

        # W's z may miss the true one, which decides h. Each array below is (2, K), for either end.
        centre = np.append(x0, h0)
        error = self.error[:k] + self.share * (absolute @ np.abs(centre) + np.abs(self.bias))[:k]
        miss = np.stack([-error, error]) + np.array([[-_FLOOR], [_FLOOR]])
        z0 = (self.weight @ centre + self.bias)[:k] - miss
        w0 = h0 - s * z0
        low, high = ends
        terms = np.full((2, k), np.inf)
        for slope, start, stop in ((0, low, high.clip(max=0)), (1, low.clip(0), high)):
            square = r - p * (slope - s) ** 2
            linear = a[n:] * slope - lam[:k] + 2 * p * (slope - s) * w0 - 2 * r * z0
            own = _least_of_parabola(square, linear, start, stop)
            terms = np.where(start <= stop, np.minimum(terms, own), terms)
        terms += r * z0**2 - p * w0**2 - lam[:k] * miss
        sag = (r - p * s**2).clip(0) * miss[1] ** 2  # the most that a term dips between those ends
        least += (terms.min(0) - sag).sum()

        reach = np.abs(ends).max(0) + miss[1]
        far_z = reach + np.abs(z0).max(0)
        far_w = np.maximum(np.abs(1 - s) * high, np.abs(s) * -low).clip(0) + np.abs(w0).max(0)
        sizes += (a_size[n:] + np.abs(lam[:k])) @ reach + np.abs(r) @ far_z**2
        sizes += p @ ((far_w + miss[1]) * (far_w + np.abs(s) * far_z + np.abs(h0)))
        return float(least - self.share * sizes - _FLOOR)

    def _is_convex(self, form: Form) -> bool:
        """With w = h - s z in place of h, z = J [x, w]. Let B = sqrt|r| J / sqrt[d, p].

        Then Q = |u|^2 + |N u|^2 - |P u|^2, where N and P are B's rows with r < 0 and with r > 0.
        For any matrix X, P u = (P - X N) u + X (N u). So Q >= 0 if C = [P - X N, X] has a norm of
        at most 1, that is, if I - C C' = L L' + something small, with room to spare. X and L come
        from LAPACK, and are not trusted.
        """
        d, _, p, s, r, _, _ = form
        n = len(d)
        k = len(p)
        jacobian = self.weight[:k].copy()
        terms = np.abs(jacobian) + _FLOOR
        for rows in self.layers:
            earlier = slice(rows.start)
            through = self.weight[rows, n : n + rows.start] * s[earlier]
            jacobian[rows] += through @ jacobian[earlier]
            terms[rows] += np.abs(through) @ terms[earlier]
        factors = np.sqrt(np.abs(r))[:, None] / np.sqrt(np.append(d, p))
        b = factors * jacobian
        doubt = self.share * np.linalg.norm(factors * terms + _FLOOR)  # at least that of B, in norm
        negative = b[r < 0]
        positive = b[r > 0]
        if not (doubt < 1e-3 and np.isfinite(b).all()):
            return False
        if not len(positive):
            return True

        x = positive @ negative.T
        if len(negative):  # the best X is P N' (I + N N')^-1
            x = linalg.lapack.dposv(np.eye(len(negative)) + negative @ negative.T, x.T)[1].T
        c = np.hstack([positive - x @ negative, x])
        doubt *= 2 * (1 + np.linalg.norm(x))  # now that of C, whose own rounding is less than B's
        rounding = self.share * (k + np.linalg.norm(c) ** 2)
        spare = 2 * doubt + 4 * rounding
        rest = (1 - spare) * np.eye(len(c)) - c @ c.T
        factor, _ = linalg.lapack.dpotrf(rest, lower=True, clean=True)
        residual = (
            np.linalg.norm(rest - factor @ factor.T) + self.share * np.linalg.norm(factor) ** 2
        )
        # So the squared norm of the computed C is at most 1 - 2 doubt, which is below (1 -
        # doubt)^2.
        return bool(residual < 2 * rounding and spare < 1)


def _least_of_parabola(square: Array, linear: Array, low: Array, high: Array) -> Array:
    """Of `square t^2 + linear t`. A convex one lies above its tangent at its rounded vertex."""
    at_ends = np.minimum((square * low + linear) * low, (square * high + linear) * high)
    vertex = np.minimum(np.maximum(np.where(square > 0, -linear / (2 * square), low), low), high)
    tilt = 2 * square * vertex + linear
    tangent = (square * vertex + linear) * vertex
    tangent += np.minimum(tilt * (low - vertex), tilt * (high - vertex))
    return np.where(square > 0, tangent, at_ends)
