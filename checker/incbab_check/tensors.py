"""Tensors while a model is read, and the few steps that every operator is made of."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from incbab_check import BadFile

UNIT = 2.0**-52  # twice float64's rounding, so that it also covers the rounding of error bounds
SINGLE = 2.0**-24  # float32's rounding
SMALLEST = 2.0**-1022  # a product that underflows errs by less
SMALLEST_SINGLE = 2.0**-126  # a float32 below it may be flushed to zero
TINY = 1e-290  # even UNIT times this is above SMALLEST
MOST_ENTRIES = 50_000_000  # of the weights together, or of one table of places
MOST_ELEMENTS = 5_000_000  # of a computed tensor, and of the inputs and neurons together


class Tensor(NamedTuple):
    """Moving a tensor's elements changes only its `picks`."""

    source: Any  # a flat vector, in the terms of the builder that made it
    picks: np.ndarray  # in the tensor's shape: which of the source's elements each is

    @property
    def shape(self) -> tuple[int, ...]:
        return self.picks.shape


Value = Tensor | np.ndarray  # an array is a constant, exactly as the file has it


def require_room(entries: float) -> None:
    if entries > MOST_ENTRIES:
        raise BadFile(f"the network passes the limit of {MOST_ENTRIES:,} weights")


def require_elements(shape: Sequence[int]) -> None:
    if math.prod(shape) > MOST_ELEMENTS:
        raise BadFile(f"a tensor passes the limit of {MOST_ELEMENTS:,} elements")


def require_variables(count: int) -> None:
    if count > MOST_ELEMENTS:
        raise BadFile(f"the network passes the limit of {MOST_ELEMENTS:,} inputs and neurons")


def is_constant(value: Value) -> bool:
    return not isinstance(value, Tensor) or value.source.is_constant


def positions(value: Value) -> np.ndarray:
    return np.arange(math.prod(value.shape)).reshape(value.shape)


def moved(value: Value, move: Callable[[np.ndarray], np.ndarray]) -> Value:
    """Apply a numpy function that only moves or repeats elements."""
    require_room(math.prod(value.shape))
    if isinstance(value, Tensor):
        return Tensor(value.source, np.asarray(move(value.picks)))
    return np.asarray(move(value))


class Builder(ABC):
    """What a rule in `operators` may do. Every step means exact arithmetic.

    `network.StepBuilder` reads a model for today's proofs, and `affine.LayerBuilder` for those of
    format 1. Only the second heeds `modelled`, which says that the model rounds in this step.
    """

    float32: bool
    x: Tensor  # all inputs, end to end
    longest_sum = 0  # the most terms that are not zero, in any sum of the current operator

    @abstractmethod
    def lifted(self, value: Value) -> Tensor: ...

    @abstractmethod
    def stacked(self, sources: Sequence[Any]) -> Any:
        """One source that holds these end to end."""

    @abstractmethod
    def add(self, left: Value, right: Value, modelled: bool = True) -> Value: ...

    @abstractmethod
    def negated(self, value: Value) -> Value: ...

    @abstractmethod
    def weighted(self, value: Value, places: np.ndarray, weights: Value) -> Value:
        """Sums along the last axis of `value[places] * weights`, which broadcast. -1 is no term."""

    @abstractmethod
    def convolve(self, value: Value, plane: int, taps: np.ndarray, filters: Value) -> Value:
        """From (batch, groups, channels read, plane) to (batch, groups, channels written, windows).

        `filters` is (groups, channels written, channels read, kernel). `taps` (windows, kernel) has
        the place in a plane that each weight meets, or -1 for none.
        """

    @abstractmethod
    def power(self, value: Value, exponent: float) -> Value:
        """Of a constant that is clear of zero, to an exponent from -1 to 1."""

    @abstractmethod
    def activate(self, function: str, value: Value) -> Value: ...

    @abstractmethod
    def pairs(self, count: int) -> tuple[slice, slice]:
        """Who meets whom in one round of a tournament for the greatest of `count` values."""

    @abstractmethod
    def largest(self, constant: Value) -> float:
        """Of its absolute values."""

    @abstractmethod
    def may_reach(self, value: Value, factor: float) -> None:
        """Note that on its way to a result, the model may hold `factor` times these elements."""

    @abstractmethod
    def rounded(self, value: Value, share: float, floor: float = 0) -> Value:
        """An operator's result as the model computes it: to within `share * terms + floor`."""

    def joined(self, values: Sequence[Value], move: Callable[..., np.ndarray]) -> Value:
        """`moved`, for a function of several tensors."""
        require_room(sum(math.prod(value.shape) for value in values))
        if all(isinstance(value, np.ndarray) for value in values):
            return np.asarray(move(*values))
        if len(values) == 1:
            return moved(values[0], move)
        tensors = [self.lifted(value) for value in values]
        starts = np.cumsum([0, *(tensor.source.size for tensor in tensors)])
        picks = [tensor.picks + start for tensor, start in zip(tensors, starts, strict=False)]
        source = self.stacked([tensor.source for tensor in tensors])
        return Tensor(source, np.asarray(move(*picks)))

    def multiply(self, left: Value, right: Value) -> Value:
        value, factor = (right, left) if is_constant(left) else (left, right)
        factors = moved(factor, lambda a: a[..., None])
        return self.weighted(value, positions(value)[..., None], factors)

    def maximum(self, left: Value, right: Value) -> Value:
        """b + relu(a - b), which the model computes without rounding. A constant is b."""
        a, b = (right, left) if is_constant(left) else (left, right)
        excess = self.activate("Relu", self.add(a, self.negated(b), modelled=False))
        return self.add(b, excess, modelled=False)
