"""The steps that a network is made of. Each computes one flat vector from earlier ones.

Arrays are (elements, columns), with a column for each point, domain or task. All steps but
`Activate` are linear, up to an error of known size. Each can be applied forwards, forwards with
absolute weights, and backwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from incbab_check.tensors import TINY

Array = np.ndarray


class Enclosure(NamedTuple):
    """A step's results lie within `radius` of `centre`.

    The `terms` are the same computation with absolute values, so that nothing cancels. Rounding
    errors are relative to them.
    """

    centre: Array
    radius: Array
    terms: Array

    @classmethod
    def between(cls, low: Array, high: Array, least_terms: float) -> "Enclosure":
        magnitude = np.maximum(np.abs(low), np.abs(high))
        return cls(low / 2 + high / 2, high / 2 - low / 2, magnitude + least_terms)

    @property
    def ends(self) -> Array:
        return np.stack([self.centre - self.radius, self.centre + self.radius])


@dataclass(frozen=True, eq=False, repr=False)
class Step:
    sources: tuple["Step", ...]
    size: int

    is_constant = False
    entries = 0  # that a tensor keeps alive by it: the builder has counted them all

    @property
    def longest_sum(self) -> int:
        """No sum within this step has more terms, forwards or backwards."""
        return max([self.size, *(source.size for source in self.sources)])


class Input(Step):
    """All the model's inputs, end to end."""


@dataclass(frozen=True, eq=False, repr=False)
class Fixed(Step):
    """A constant. One that the model computes is known only to within a radius."""

    value: Enclosure  # with one column

    is_constant = True


@dataclass(frozen=True, eq=False, repr=False)
class Activate(Step):
    """A layer of neurons: h = f(z) for each element z of its source."""

    function: str


class Linear(Step):
    def forwards(self, operands: Sequence[Array]) -> Array:
        raise NotImplementedError

    def backwards(self, lam: Array) -> Sequence[Array]:
        """From coefficients on its results, those on each source: the transposed map."""
        raise NotImplementedError

    def absolute(self, operands: Sequence[Array]) -> Array:
        """`forwards` with absolute weights."""
        return self.forwards(operands)

    def error(self, terms: Sequence[Array]) -> Array | float:
        """How far the model's results can be from `forwards`, given its operands' terms."""
        return 0.0

    def enclose(
        self, operands: Sequence[Enclosure], allowance: float, least_terms: float
    ) -> tuple[Enclosure, Array]:
        """Interval arithmetic. It also gives the *slack*: its error, and room for our rounding.

        `allowance` is that room, as a share of the terms. `TINY` covers what underflows.
        """
        centres, radii, sizes = zip(*operands, strict=True)
        error = self.error(sizes)
        terms = self.absolute(sizes) + error + least_terms
        slack = error + allowance * terms + TINY
        centre = self.forwards(centres)
        radius = self.absolute(radii) + slack
        if isinstance(self, Rounding):  # the next operator starts from these values
            terms = np.abs(centre) + radius + least_terms
        return Enclosure(centre, radius, terms + TINY), slack


class Sum(Linear):
    def forwards(self, operands: Sequence[Array]) -> Array:
        return operands[0] + operands[1]

    def backwards(self, lam: Array) -> Sequence[Array]:
        return lam, lam


class Stack(Linear):
    """Its sources, end to end."""

    def forwards(self, operands: Sequence[Array]) -> Array:
        columns = max(operand.shape[1] for operand in operands)
        return np.vstack([np.broadcast_to(own, (len(own), columns)) for own in operands])

    def backwards(self, lam: Array) -> Sequence[Array]:
        return np.split(lam, np.cumsum([source.size for source in self.sources[:-1]], dtype=int))


@dataclass(frozen=True, eq=False, repr=False)
class Rounding(Linear):
    """Ends an operator in float32, whose result is off by up to `share * terms + floor`."""

    share: float
    floor: float

    def forwards(self, operands: Sequence[Array]) -> Array:
        return operands[0]

    def backwards(self, lam: Array) -> Sequence[Array]:
        return (lam,)

    def error(self, terms: Sequence[Array]) -> Array:
        return self.share * terms[0] + self.floor


class Weights(NamedTuple):
    """Three arrays of one shape, dense or sparse."""

    value: Any
    size: Any  # at least |value|
    doubt: Any  # the model's weight is no further from `value`; None if it is exact


@dataclass(frozen=True, eq=False, repr=False)
class Weighted(Linear):
    weights: Weights

    def times(self, weights: Any, operand: Array) -> Array:
        raise NotImplementedError

    def forwards(self, operands: Sequence[Array]) -> Array:
        return self.times(self.weights.value, operands[0])

    def absolute(self, operands: Sequence[Array]) -> Array:
        return self.times(self.weights.size, operands[0])

    def error(self, terms: Sequence[Array]) -> Array | float:
        return 0.0 if self.weights.doubt is None else self.times(self.weights.doubt, terms[0])


class Matrix(Weighted):
    """A dense layer. Or else a sparse matrix that moves, scales or pools elements."""

    @property
    def longest_sum(self) -> int:
        matrix = self.weights.value
        if isinstance(matrix, Array):
            return super().longest_sum
        # A sparse matrix may list one place several times.
        in_a_row = np.diff(matrix.indptr).max(initial=0)
        in_a_column = np.bincount(matrix.indices).max(initial=0)
        return int(max(super().longest_sum, in_a_row, in_a_column))

    @cached_property
    def _transposed(self) -> Any:
        return self.weights.value.T

    def times(self, weights: Any, operand: Array) -> Array:
        return weights @ operand

    def backwards(self, lam: Array) -> Sequence[Array]:
        return (self._transposed @ lam,)


@dataclass(frozen=True, eq=False, repr=False)
class Convolution(Weighted):
    """From (batch, groups, channels read, plane) to (batch, groups, channels written, windows).

    The weights are (kernel, groups, channels written, channels read). So each element of the kernel
    is a small matrix, which acts on the plane as that element's row of `taps` rearranges it.
    """

    plane: int
    taps: Array  # (kernel, windows): a place in the plane, or -1. No row has a place twice.

    def times(self, weights: Any, operand: Array) -> Array:
        _, groups, _, read = weights.shape
        columns = operand.shape[1]
        x = operand.reshape(-1, groups, read, self.plane, columns)
        x = np.concatenate([x, np.zeros_like(x[:, :, :, :1])], 3)  # place -1 reads a zero
        total = sum(
            matrix @ x.take(places, 3).reshape(len(x), groups, read, -1)
            for matrix, places in zip(weights, self.taps, strict=True)
        )
        return np.reshape(total, (self.size, columns))

    def backwards(self, lam: Array) -> Sequence[Array]:
        _, groups, written, read = self.weights.value.shape
        tasks = lam.shape[1]
        lam = lam.reshape(-1, groups, written, self.taps.shape[1], tasks)
        batch = len(lam)
        # A pass that starts at a few neurons reaches only the windows near them.
        reached = np.flatnonzero(np.any(lam, (0, 1, 2, 4)))
        lam = lam.take(reached, 3).reshape(batch, groups, written, -1)
        total = np.zeros((batch, groups, read, self.plane, tasks))
        for matrix, places in zip(self.weights.value, self.taps[:, reached], strict=True):
            passed = (matrix.swapaxes(1, 2) @ lam).reshape(batch, groups, read, -1, tasks)
            inside = places >= 0
            total[:, :, :, places[inside]] += passed if inside.all() else passed[:, :, :, inside]
        return (total.reshape(-1, tasks),)


def in_order(last: Step) -> list[Step]:
    """All that `last` is computed from, depth first: each step after its sources, in their order.

    This order gives the neurons their numbers.
    """
    done: dict[Step, None] = {}
    stack = [last]
    while stack:
        step = stack[-1]
        missing = [source for source in step.sources if source not in done]
        if missing:
            stack += reversed(missing)
        else:
            done[stack.pop()] = None
    return list(done)
