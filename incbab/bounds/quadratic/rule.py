"""The quadratic bound: the linear backward pass, applied to the margin less a convex form.

Let Q >= 0 be a form that `convexity` has passed, and (x0, h0) any *centre*, with
z0 = W [x0, h0] + b as in `reduced`. Then at every point

    margin  >=  margin - Q(x - x0, h - h0)

Q is a sum with one term for each input and one for each neuron. So take any multipliers lam on the
neurons' z, with the rows' weights as the last ones, and let a = W' lam. The right side falls apart:

    lam . b - weights . limits
    + for each input:   a x - d (x - x0)^2
    + for each neuron:  a h - lam z - p (h - h0 - s (z - z0))^2 + r (z - z0)^2

Each term is a parabola on either side of zero, so its least over a range is known exactly. A split
only cuts such a range. With Q = 0 this is beta-CROWN. A ball adds sigma * (distance^2 - radius^2),
which is never positive in it.

Errors. Q speaks of z as W computes it from the true x and h. The z that decides the true h may miss
that by `Reduced.errors`, and z0 is rounded. So each neuron's term is taken at the worst such miss.
All other rounding is relative to `sizes`, the same sum with nothing cancelling. No number goes
through more roundings than `Reduced.share` pays for.
"""

from typing import NamedTuple

import numpy as np

from incbab.bounds.quadratic.convexity import Convex
from incbab.bounds.quadratic.reduced import FLOOR, Reduced
from incbab_kernels import UPPER

_UNDERFLOW = 1e-100  # covers all such errors, while no number passes the next
_LARGEST = 1e40


class Sphere(NamedTuple):
    """The x with `|scale * (x - centre)| <= radius` in L2."""

    centre: np.ndarray  # (n,)
    scale: np.ndarray  # (n,)
    radius: float


class Domain(NamedTuple):
    """One domain of a reduced system, on the host."""

    box: np.ndarray  # (2, n)
    ends: np.ndarray  # (2, K) of the open ReLUs' z
    limits: np.ndarray  # (rows,)
    errors: np.ndarray  # (K + rows,)
    sphere: Sphere | None

    @classmethod
    def of(
        cls,
        reduced: Reduced,
        box: np.ndarray,
        bounds: np.ndarray,
        scale: np.ndarray,
        sphere: Sphere | None,
    ) -> "Domain":
        """From the ends (2, N) and the scale (N,) of all the system's neurons."""
        limits = bounds[UPPER, reduced.system.hidden :].copy()
        return cls(box, bounds[:, reduced.open], limits, reduced.errors(bounds, scale), sphere)


class Tangent(NamedTuple):
    """The multipliers that go with a curvature. Any will do."""

    centre: np.ndarray  # (n + K,) x0 and h0
    lam: np.ndarray  # (K + rows,)
    sigma: float


def _least_of_parabola(
    square: np.ndarray, linear: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Of `square t^2 + linear t` over [low, high]."""
    at_ends = np.minimum((square * low + linear) * low, (square * high + linear) * high)
    # If it is convex, it lies above its tangent at any point, and so at its rounded vertex.
    vertex = np.where(square > 0, -linear / (2 * square), low).clip(low, high)
    tilt = 2 * square * vertex + linear
    tangent = (square * vertex + linear) * vertex
    tangent += np.minimum(tilt * (low - vertex), tilt * (high - vertex))
    return np.where(square > 0, tangent, at_ends)


class Bound:
    """All of the bound that no range changes."""

    def __init__(self, convex: Convex, tangent: Tangent) -> None:
        reduced = convex.reduced
        self._share = reduced.share
        self._curvature = convex.curvature
        self._n = reduced.inputs
        self._k = len(reduced.open)
        self._sigma = max(float(tangent.sigma), 0.0)
        self._lam = tangent.lam.astype(float)
        self._lam[self._k :] = self._lam[self._k :].clip(0)
        self._centre = tangent.centre.astype(float)
        with np.errstate(all="ignore"):
            self._z0 = (reduced.signed.forward(self._centre) + reduced.bias)[: self._k]
            terms = reduced.absolute.forward(np.abs(self._centre), 0, FLOOR) + reduced.bias_terms
            self._z0_error = self._share * terms[: self._k]
            self._a = reduced.signed.backward(self._lam)
            self._a_size = reduced.absolute.backward(np.abs(self._lam), 0, FLOOR)
            self._constant = self._lam @ reduced.bias
            self._constant_size = np.abs(self._lam) @ reduced.bias_terms

    def value(self, domain: Domain) -> float:
        """A lower bound on the margin. It is -inf where nothing is known, and never NaN."""
        with np.errstate(all="ignore"):
            weights = self._lam[self._k :]
            limits = np.where(weights > 0, domain.limits, 0)
            errors = np.where(weights > 0, domain.errors[self._k :], 0)
            value = self._constant - weights @ (limits + errors)
            value -= self._share * (self._constant_size + weights @ (np.abs(limits) + errors))
            value += self._of_inputs(domain) + self._of_neurons(domain).sum() - _UNDERFLOW
            numbers = (self._a_size, self._lam, self._centre, self._z0, domain.box, domain.ends)
            is_tame = all(np.abs(own).max(initial=0) < _LARGEST for own in numbers)
        return float(value) if is_tame and np.isfinite(value) else -np.inf

    def _of_inputs(self, domain: Domain) -> float:
        """With t = x - x0."""
        d = self._curvature.d
        x0 = self._centre[: self._n]
        a = self._a[: self._n]
        low, high = domain.box - x0
        reach = np.abs(domain.box).max(0) + np.abs(x0)  # at least |t|, |x| and |x0|
        far = np.maximum(-low, high)
        square = -d
        linear = a
        constant = a @ x0
        sizes = 2 * self._a_size[: self._n] @ reach + d @ far**2
        if sphere := domain.sphere:
            pull = self._sigma * sphere.scale**2
            offset = x0 - sphere.centre
            square = square + pull
            linear = linear + 2 * pull * offset
            constant += pull @ offset**2 - self._sigma * sphere.radius**2
            sizes += pull @ (far + np.abs(offset)) ** 2 + self._sigma * sphere.radius**2
        least = constant + _least_of_parabola(square, linear, low, high).sum()
        return float(least - self._share * sizes)

    def _of_neurons(self, domain: Domain) -> np.ndarray:
        """(K,) each one's least, with its errors paid for. Ends that cross give anything."""
        _, p, s, r = self._curvature
        a = self._a[self._n :]
        lam = self._lam[: self._k]
        h0 = self._centre[self._n :]
        low, high = domain.ends
        error = domain.errors[: self._k] + self._z0_error
        # A miss in z acts as one in z0, the other way round. These are (2, K), one for either end.
        miss = np.stack([-error, error])
        z0 = self._z0 - miss
        w0 = h0 - s * z0

        def least_where(slope: float, low: np.ndarray, high: np.ndarray) -> np.ndarray:
            """Over the true z, where h = slope * z."""
            square = r - p * (slope - s) ** 2
            linear = a * slope - lam + 2 * p * (slope - s) * w0 - 2 * r * z0
            return _least_of_parabola(square, linear, low, high)

        inactive = np.where(low < 0, least_where(0, low, high.clip(max=0)), np.inf)
        active = np.where((high > 0) | (low >= 0), least_where(1, low.clip(0), high), np.inf)
        least = np.minimum(inactive, active) + r * z0**2 - p * w0**2 - lam * miss
        sag = (r - p * s**2).clip(0) * error**2  # the most that it dips between those two ends

        size = np.maximum(-low, high) + error
        far_z = size + np.abs(self._z0)
        far_w = np.maximum((1 - s) * high, -s * low).clip(0) + np.abs(w0).max(0)
        sizes = (self._a_size[self._n :] + np.abs(lam)) * size + np.abs(r) * far_z**2
        sizes += p * (far_w + error) * (far_w + far_z + np.abs(h0))
        return least.min(0) - sag - self._share * sizes
