"""From the proposer's multipliers to a certificate for the `rule`. It need not be trusted.

With m = h - z, and inputs in [low, high] as well as z, the margin is at least the Lagrangian

    L = margin + d (x - low) (x - high) + lam h m + mu h (h - high) + nu m (m + low)

Its quadratic part is the form Q. Centred at L's minimiser, the rule gives at least L's least.
"""

from typing import NamedTuple

import numpy as np

from incbab.bounds.quadratic.convexity import Convex, Curvature
from incbab.bounds.quadratic.rule import Bound, Domain, Tangent
from incbab_kernels import LOWER, UPPER


class Certificate(NamedTuple):
    """What the rule has made of some multipliers, in one domain."""

    value: float  # the bound
    convex: Convex
    tangent: Tangent


class Multipliers(NamedTuple):
    """In a system's own units. What comes of them is in float32, as a proof stores it."""

    d: np.ndarray  # (n,) with the ball's part in it
    y: np.ndarray  # (3, K) lam, mu and nu
    sigma: float  # of the ball
    weights: np.ndarray  # (rows,)

    @classmethod
    def of(cls, curvature: Curvature, sigma: float, weights: np.ndarray) -> "Multipliers":
        """The inverse of `curvature`."""
        d, p, s, r = (part.astype(float) for part in curvature)
        nu = p * s**2 - r
        lam = 2 * (p * s - nu)
        return cls(d, np.stack([lam, p - lam - nu, nu]), sigma, weights)

    def curvature(self) -> Curvature:
        """Of lam h m + mu h^2 + nu m^2, by completing the square in h."""
        lam, mu, nu = self.y
        p = lam + mu + nu
        parts = (self.d, p, (lam / 2 + nu) / p, (lam**2 / 4 - mu * nu) / p)
        return Curvature(*(part.astype(np.float32) for part in parts))

    def certificate(self, convex: Convex, domain: Domain, start: np.ndarray) -> Certificate:
        """One Newton step from any point (n + K,) reaches L's minimiser."""
        n = len(self.d)
        on_z, on_h = self._forces(convex, domain, start)
        gradient = convex.reduced.signed.backward(on_z)
        gradient[n:] += on_h
        middle = domain.box.mean(0)
        gradient[:n] += 2 * self.d * (start[:n] - middle)
        if sphere := domain.sphere:
            gradient[:n] += 2 * self.sigma * sphere.scale**2 * (middle - sphere.centre)
        centre = start + convex.minimiser(gradient)
        on_z, _ = self._forces(convex, domain, centre)
        tangent = Tangent(centre.astype(np.float32), on_z.astype(np.float32), self.sigma)
        return Certificate(Bound(convex, tangent).value(domain), convex, tangent)

    def _forces(
        self, convex: Convex, domain: Domain, point: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """L's derivatives in the values (K + rows,), and in each h (K,) while its z is held."""
        reduced = convex.reduced
        lam, mu, nu = self.y
        h = point[reduced.inputs :]
        m = h - (reduced.signed.forward(point) + reduced.bias)[: len(h)]
        on_m = lam * h + nu * (2 * m + domain.ends[LOWER].clip(max=0))
        # Since z has an error, only h (m - error) <= 0 holds.
        on_h = lam * (m - domain.errors[: len(h)]) + mu * (2 * h - domain.ends[UPPER].clip(0))
        return np.append(-on_m, self.weights), on_m + on_h
