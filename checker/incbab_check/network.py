"""A model's operators as `steps`. Weights are held as the file has them, and never multiplied out.

A step on constants alone is computed at once, with its error, so it makes no neuron.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from incbab_check import BadFile, require
from incbab_check.functions import image
from incbab_check.steps import (
    Activate,
    Array,
    Convolution,
    Enclosure,
    Fixed,
    Input,
    Linear,
    Matrix,
    Rounding,
    Stack,
    Step,
    Sum,
    Weights,
)
from incbab_check.tensors import (
    SINGLE,
    SMALLEST,
    SMALLEST_SINGLE,
    UNIT,
    Builder,
    Tensor,
    Value,
    is_constant,
    moved,
    require_elements,
    require_room,
    require_variables,
)

# In float32 all terms and weights count as at least this large. One rounding of that, even times a
# factor of 2^-30, is more than any number that is flushed to zero.
LEAST_SINGLE_TERMS = 2.0**-70
_MOST_RESULTS = 30_000_000  # elements of all steps together; each costs up to 100 bytes
_SPARSE = 16  # a sparse product is about this much slower, for each weight that is not zero
_FAR = 1024.0  # see `maximum`


class Network(NamedTuple):
    """What a proof is checked against: a model, and a last layer that computes some forms."""

    steps: list[Step]  # each after its sources; the last is an `Activate` for the forms
    least_terms: float
    peaks: list[tuple[Step, float]]  # float32 must hold these factors times these steps' terms


def whole(step: Step, shape: Sequence[int]) -> Tensor:
    return Tensor(step, np.arange(step.size).reshape(shape))


class StepBuilder(Builder):
    def __init__(self, inputs: int, float32: bool) -> None:
        require_variables(inputs)
        self.float32 = float32
        self.least_terms = LEAST_SINGLE_TERMS if float32 else 0.0
        self.input = Input((), inputs)
        self.peaks: list[tuple[Step, float]] = []
        self.activated: list[Activate | None] = []  # by each call of `activate`
        self._variables = inputs
        self._results = 0
        self._entries = 0
        self.x = self.fed()

    def fed(self) -> Tensor:
        """The inputs, as float32 may have rounded them on their way in."""
        return self.lifted(self.rounded(whole(self.input, (-1,)), SINGLE))

    def _count(self, results: int, entries: int = 0) -> None:
        """Called before memory is taken for these."""
        require_elements((results,))
        self._results += results
        self._entries += entries
        require_room(self._entries)
        if self._results > _MOST_RESULTS:
            raise BadFile(f"its tensors pass the limit of {_MOST_RESULTS:,} elements in all")

    def _fixed(self, value: Enclosure) -> Fixed:
        if not (np.isfinite(value.terms).all() and np.isfinite(value.radius).all()):
            raise BadFile("a constant that is infinite or NaN is beyond the checker")
        return Fixed((), len(value.centre), value)

    def _made(self, step: Linear) -> Step:
        """The step, or its value if that is a constant."""
        constants = [source.value for source in step.sources if isinstance(source, Fixed)]
        if len(constants) < len(step.sources):
            return step
        allowance = (step.longest_sum + 4) * UNIT
        result = self._fixed(step.enclose(constants, allowance, self.least_terms)[0])
        self.peaks += [(result, 1.0)] * self.float32
        return result

    def _constant(self, value: Value) -> tuple[Array, Array]:
        """Its elements in float64, and how far each may be off. Both have its shape."""
        require(is_constant(value), "a product of two computed tensors")
        if isinstance(value, Tensor):
            centre, radius, _ = value.source.value
            return centre[value.picks, 0], radius[value.picks, 0]
        centre = value.astype(float)
        require(np.isfinite(centre).all(), "a constant that is infinite or NaN")
        if not self.float32:
            return centre, np.broadcast_to(0.0, centre.shape)
        may_be_flushed = np.abs(centre) < SMALLEST_SINGLE
        return centre, np.abs(centre) * may_be_flushed

    def _weights(self, value: Array, doubt: Array) -> Weights:
        size = np.abs(value)
        if self.float32:
            size += self.least_terms * (size > 0)
        return Weights(value, size, doubt if doubt.any() else None)

    def lifted(self, value: Value) -> Tensor:
        if isinstance(value, Tensor):
            return value
        self._count(0, value.size)
        centre, radius = (np.reshape(part, (-1, 1)) for part in self._constant(value))
        terms = np.abs(centre) + radius + self.least_terms
        return whole(self._fixed(Enclosure(centre, radius, terms)), value.shape)

    def flat(self, value: Value) -> Step:
        """A step whose results are this tensor's elements, in row-major order."""
        require_elements(value.shape)
        source, picks = self.lifted(value)
        picks = picks.ravel()
        size = len(picks)
        if np.array_equal(picks, np.arange(source.size)):
            return source
        self._count(size)
        if isinstance(source, Fixed):
            return self._fixed(Enclosure(*(part[picks] for part in source.value)))
        matrix = csr_array((np.ones(size), picks, np.arange(size + 1)), (size, source.size))
        return Matrix((source,), size, Weights(matrix, matrix, None))

    def joined(self, values: Sequence[Value], move: Callable[..., Array]) -> Value:
        """Only each tensor's own elements are stacked, and not all of its source."""
        if len(values) == 1 or all(isinstance(value, np.ndarray) for value in values):
            return super().joined(values, move)
        own = [
            whole(self.flat(value), value.shape) if all(value.shape) else np.zeros(value.shape)
            for value in values
        ]
        return super().joined(own, move)

    def stacked(self, sources: Sequence[Step]) -> Step:
        size = sum(source.size for source in sources)
        self._count(size)
        return self._made(Stack(tuple(sources), size))

    def add(self, left: Value, right: Value, modelled: bool = True) -> Value:
        shape = np.broadcast_shapes(left.shape, right.shape)
        self._count(math.prod(shape))
        operands = (self.lifted(value) for value in (left, right))
        sources = (self.flat(moved(own, lambda a: np.broadcast_to(a, shape))) for own in operands)
        return whole(self._made(Sum(tuple(sources), math.prod(shape))), shape)

    def negated(self, value: Value) -> Value:
        if isinstance(value, np.ndarray):
            return np.asarray(-value)
        if not math.prod(value.shape):
            return value
        return self.multiply(np.array(-1.0), value)

    def weighted(self, value: Value, places: Array, weights: Value) -> Value:
        shape = np.broadcast_shapes(places.shape, weights.shape)  # (*results, terms)
        require(math.prod(shape), "an empty tensor")
        size = math.prod(shape[:-1])
        self._count(size, math.prod(shape))
        source, picks = self.lifted(value)
        factors, doubts = (np.broadcast_to(part, shape) for part in self._constant(weights))
        places = np.broadcast_to(places, shape)
        present = (places >= 0) & ((factors != 0) | (doubts != 0))
        counts = present.sum(-1).ravel()
        self.longest_sum = max(self.longest_sum, int(counts.max()))
        pattern = (picks.ravel()[places[present]], np.append(0, counts.cumsum()))
        matrices = (
            None if data is None else csr_array((data, *pattern), (size, source.size))
            for data in self._weights(factors[present], doubts[present])
        )
        return whole(self._made(Matrix((source,), size, Weights(*matrices))), shape[:-1])

    def convolve(self, value: Value, plane: int, taps: Array, filters: Value) -> Value:
        groups, written, read, _ = filters.shape
        require(math.prod(value.shape) and math.prod(filters.shape), "an empty tensor")
        batch = math.prod(value.shape) // (groups * read * plane)
        shape = (batch, groups, written, len(taps))
        size = math.prod(shape)
        require_elements((batch, groups, read, len(taps)))  # what one element of the kernel reads
        self._count(size, math.prod(filters.shape) + taps.size)
        sources = (self.flat(value),)
        factors, doubts = self._constant(filters)
        counts = ((factors != 0) | (doubts != 0)).sum((2, 3))
        self.longest_sum = max(self.longest_sum, int(counts.max()))
        step: Linear
        if batch == groups == plane == taps.size == 1 and taps.item() == 0:
            weights = self._weights(factors[0, :, :, 0], doubts[0, :, :, 0])
            if _SPARSE * counts.sum() < factors.size:
                weights = Weights(*(None if own is None else csr_array(own) for own in weights))
            step = Matrix(sources, size, weights)
        else:
            by_tap = (np.ascontiguousarray(np.moveaxis(part, 3, 0)) for part in (factors, doubts))
            step = Convolution(sources, size, self._weights(*by_tap), plane, taps.T.clip(-1))
        return whole(self._made(step), shape)

    def power(self, value: Value, exponent: float) -> Value:
        require(is_constant(value), "a quotient or a root of a computed tensor")
        self._count(math.prod(value.shape))
        base, doubt = (np.reshape(part, (-1, 1)) for part in self._constant(value))
        is_normal = np.abs(base) >= (SMALLEST_SINGLE if self.float32 else SMALLEST)
        share = doubt / np.abs(base)
        require((is_normal & (share < 0.01)).all(), "a quotient or a root of what may be zero")
        # A relative error d < 0.01 in the base is one of under 2 d in the result.
        centre = base**exponent
        radius = (2 * share + 4 * UNIT) * np.abs(centre) + SMALLEST
        terms = np.abs(centre) + radius + self.least_terms
        return whole(self._fixed(Enclosure(centre, radius, terms)), value.shape)

    def activate(self, function: str, value: Value) -> Value:
        require(math.prod(value.shape), "an empty tensor")
        source = self.flat(value)
        self._count(source.size)
        if isinstance(source, Fixed):
            self.activated.append(None)
            return whole(self._image(function, source.value), value.shape)
        self._variables += source.size
        require_variables(self._variables)
        self.activated.append(step := Activate((source,), source.size, function))
        return whole(step, value.shape)

    def _image(self, function: str, z: Enclosure) -> Fixed:
        low, high = z.ends
        ends = image(function, np.nextafter(low, -np.inf), np.nextafter(high, np.inf))
        h = Enclosure.between(ends[0], ends[1], self.least_terms)
        return self._fixed(h._replace(radius=h.radius + 2 * UNIT * h.terms + SMALLEST))

    def maximum(self, left: Value, right: Value) -> Value:
        """In b + relu(a - b), a constant far below zero would swamp the other: so it becomes a."""
        a, b = (right, left) if is_constant(left) else (left, right)
        if is_constant(a) or not is_constant(b):
            return super().maximum(a, b)
        floor, _ = self._constant(b)
        if (floor == -np.finfo(float).max).all():  # it stands for "no limit"
            self.activated.append(None)
            return self.add(a, np.zeros(b.shape))
        if not (is_far := floor < -_FAR).any():
            return super().maximum(a, b)
        require_elements(np.broadcast_shapes(a.shape, b.shape))

        def where_far(far: Array, near: Array) -> Array:
            return np.where(is_far, far, near)

        upper = self.joined([b, a], where_far)
        lower = self.joined([a, b], where_far)
        return super().maximum(upper, lower)

    def pairs(self, count: int) -> tuple[slice, slice]:
        paired = count // 2 * 2
        return slice(0, paired, 2), slice(1, paired, 2)

    def largest(self, constant: Value) -> float:
        centre, radius = self._constant(constant)
        return float((np.abs(centre) + radius).max(initial=0))

    def may_reach(self, value: Value, factor: float) -> None:
        if self.float32:
            self.peaks.append((self.lifted(value).source, abs(factor)))

    def rounded(self, value: Value, share: float, floor: float = 0) -> Value:
        if not self.float32:
            return value
        source = self.flat(value)
        self._count(source.size)
        step = Rounding((source,), source.size, share, floor + SMALLEST_SINGLE)
        return whole(self._made(step), value.shape)
