"""Rules that rank the neurons of a domain for splitting. Add one to `RULES` to offer it.

A rule only affects speed: the search masks out neurons that are already linear.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from torch import Tensor


class Evidence(NamedTuple):
    """What bounding a batch showed; each is (domains, N)."""

    low: Tensor
    high: Tensor
    coefficient: Tensor  # of each neuron's output in the bound
    z: Tensor  # the relaxed minimiser, averaged over the last steps
    h: Tensor


Rule = Callable[[Evidence], Tensor]


def height(evidence: Evidence) -> Tensor:
    """How far a ReLU's triangle rises above it."""
    return evidence.low * evidence.high / (evidence.low - evidence.high)


def intercept(evidence: Evidence) -> Tensor:
    """What each ReLU's upper line takes off the bound."""
    coefficient = evidence.coefficient
    return height(evidence) * (1e-3 * coefficient.abs() - coefficient.clamp(max=0))


def violation(evidence: Evidence) -> Tensor:
    """What the relaxed minimiser gains by leaving each ReLU's graph."""
    gain = -evidence.coefficient.clamp(max=0) * (evidence.h - evidence.z.relu())
    return gain + 0.05 * intercept(evidence)


def area(evidence: Evidence) -> Tensor:
    """The most that each relaxation could cost, on whichever side."""
    return height(evidence) * evidence.coefficient.abs()


def reach(evidence: Evidence) -> Tensor:
    """How far each ReLU's upper line can move the bound across the neuron's whole range.

    The last factor, which favours a minimiser near a corner of the triangle, is empirical.
    """
    coefficient = evidence.coefficient
    width = evidence.high - evidence.low
    rise = ((evidence.h - evidence.z.relu()) / height(evidence)).clamp(0, 1)
    return (1e-3 * coefficient.abs() - coefficient.clamp(max=0)) * width * (1.5 - rise)


RULES: Mapping[str, Rule] = MappingProxyType(
    {"auto": reach, "area": area, "intercept": intercept, "violation": violation}
)
