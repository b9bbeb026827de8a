"""A quadratic form that closed one domain, tried on another. Only a positive bound counts."""

import numpy as np

from incbab.base.names import Names
from incbab.bounds.quadratic.convexity import Convex, Curvature
from incbab.bounds.quadratic.multipliers import Certificate, Multipliers
from incbab.bounds.quadratic.solver import Solver
from incbab.bounds.system import System
from incbab.lemmas.trace import Quadratic


def named(system: System, certificate: Certificate) -> Quadratic:
    """In a form that outlives the system."""
    _, convex, (centre, lam, _) = certificate
    d, p, s, r = convex.curvature
    n = len(d)
    inputs = np.stack([d, centre[:n]], 1, dtype=np.float32)
    neurons = np.stack([p, s, r, centre[n:], lam[: len(p)]], 1, dtype=np.float32)
    names = system.names.array[convex.reduced.open]
    return Quadratic(system.free, inputs, names, neurons, lam[len(p) :])


def on_another_domain(
    solver: Solver, old: Certificate, bounds: np.ndarray, weights: np.ndarray
) -> Certificate | None:
    """Of the same system, so that the form is still convex. It takes two triangular solves."""
    multipliers = Multipliers.of(old.convex.curvature, old.tangent.sigma, weights)
    domain = solver.domain(bounds, old.convex.reduced)
    with np.errstate(all="ignore"):
        new = multipliers.certificate(old.convex, domain, old.tangent.centre.astype(float))
    return new if new.value > 0 else None


def tested_again(
    solver: Solver, old: Quadratic, bounds: np.ndarray, weights: np.ndarray
) -> Certificate | None:
    """On any system with the same inputs, whatever its weights."""
    system = solver.root.system
    reduced = solver.reduced
    if not (np.array_equal(old.free, system.free) and len(old.names)) or solver.root.region.ball:
        return None
    column = Names(old.names).columns_of(system.names.array[reduced.open])
    neurons = old.neurons[column].astype(float)
    d, x0 = old.inputs.T.astype(float)
    with np.errstate(all="ignore"):
        # A ReLU that is new has only just opened. It is held firmly to the side that it leans to.
        is_new = column < 0
        low, high = bounds[:, reduced.open[is_new]]
        neurons[is_new] = 0
        force = np.abs(old.neurons[:, 4]).mean()
        neurons[is_new, 0] = force / np.maximum(np.minimum(-low, high), 1e-3 * (high - low))
        neurons[is_new, 1] = high > -low
        p, s, r, h0, _ = neurons.T
        if not (convex := Convex.tested(reduced, Curvature(d, p.astype(np.float32), s, r))):
            return None
        multipliers = Multipliers.of(convex.curvature, 0.0, weights)
        new = multipliers.certificate(convex, solver.domain(bounds), np.append(x0, h0))
    convex.forget_factor()
    return new if new.value > 0 else None
