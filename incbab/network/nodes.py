"""The six operators that every model is turned into.

Five are affine: `Convolution`, which includes dense layers, `Scale`, `Shift`, `Sum` and `Gather`.
The sixth, `Activate`, applies one function to each element. So a network is affine maps and
*neurons* h = f(z), and that is all that a bound needs to know.

Each node holds its weights once, and reads flat, row-major tensors. `apply` computes it in numpy,
from arrays (points, size).

Why a bound on these nodes holds for the file's model: float64 rounds, and each node says how much.
A result's *terms* are the sum of the absolute values that were added up for it, which is what
`apply` gives with `absolute`. The computed result is within `roundings * UNIT * terms` of the exact
one, however much has cancelled. Every bound gives up at least that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from incbab_kernels import FUNCTIONS

UNIT = 2.0**-52  # twice a float64 rounding, which also covers the products of errors


class Weights(NamedTuple):
    """Constants that lie within `roundings * UNIT * terms` of what the file means."""

    value: np.ndarray  # float32 or float64
    terms: np.ndarray | None = None  # None stands for |value|
    roundings: float = 0

    def get(self, absolute: bool) -> np.ndarray:
        if not absolute:
            return self.value
        return np.abs(self.value) if self.terms is None else self.terms


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """By itself, the graph's input."""

    sources: tuple["Node", ...]
    shape: tuple[int, ...]

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def roundings(self) -> float:
        """Computing a result is good to this many `UNIT`s of its terms."""
        return 0

    @property
    def work(self) -> int:
        """Multiply-adds, or as many steps of another kind."""
        return self.size

    def apply(self, operands: Sequence[np.ndarray], absolute: bool = False) -> np.ndarray:
        raise TypeError("the input is given, not computed")

    def reads(self, wanted: np.ndarray) -> list[np.ndarray]:
        """For each source, a mask that covers what the results under the mask `wanted` read."""
        return [wanted] * len(self.sources)


@dataclass(frozen=True, eq=False, repr=False)
class Activate(Node):
    """A layer of neurons: h = f(z) for each element z of its source."""

    kind: int  # its function's place in the table
    floor: float = -math.inf  # of the operand, for any input: bounds alone fall a rounding below it
    origin: str = field(default="", metadata={"for messages": True})  # the model's node

    @property
    def doubt(self) -> str:
        name = FUNCTIONS[self.kind].name
        return f"{self.origin}: the operand may leave the domain of its function ({name})"

    def apply(self, operands: Sequence[np.ndarray], absolute: bool = False) -> np.ndarray:
        with np.errstate(all="ignore"):
            result = np.asarray(FUNCTIONS[self.kind].value(operands[0]), np.float64)
        return np.abs(result) if absolute else result


class Sum(Node):
    """Of two tensors, element by element."""

    @property
    def roundings(self) -> float:
        return 1

    def apply(self, operands: Sequence[np.ndarray], absolute: bool = False) -> np.ndarray:
        return np.asarray(operands[0] + operands[1])


@dataclass(frozen=True, eq=False, repr=False)
class Weighted(Node):
    weights: Weights

    @property
    def roundings(self) -> float:
        return 1 + self.weights.roundings

    def spread(self, absolute: bool = False) -> np.ndarray:
        """Of `Scale` and `Shift`, whose weights broadcast to the shape: (size,), or (1,)."""
        weights = self.weights.get(absolute)
        return (weights if weights.size == 1 else np.broadcast_to(weights, self.shape)).ravel()


class Scale(Weighted):
    """Each element times a constant."""

    def apply(self, operands: Sequence[np.ndarray], absolute: bool = False) -> np.ndarray:
        return np.asarray(operands[0] * self.spread(absolute))


class Shift(Weighted):
    """Each element plus a constant."""

    def apply(self, operands: Sequence[np.ndarray], absolute: bool = False) -> np.ndarray:
        return np.asarray(operands[0] + self.spread(absolute))


@dataclass(frozen=True, eq=False, repr=False)
class Gather(Node):
    """All that only moves elements: slicing, transposing, joining, padding and broadcasting."""

    index: np.ndarray  # (size,) int32, into the sources end to end; one past them reads a zero

    @cached_property
    def offsets(self) -> list[int]:
        """Where each source starts, and then the zero."""
        return np.cumsum([0, *(source.size for source in self.sources)]).tolist()

    def apply(self, operands: Sequence[np.ndarray], absolute: bool = False) -> np.ndarray:
        return np.hstack([*operands, np.zeros((len(operands[0]), 1))]).take(self.index, 1)

    def reads(self, wanted: np.ndarray) -> list[np.ndarray]:
        read = np.zeros(self.offsets[-1] + 1, bool)
        read[self.index[wanted]] = True
        return np.split(read, self.offsets[1:])[:-1]


class Axis(NamedTuple):
    """A convolution's window i covers the places `i * stride + k * dilation - before`."""

    places: int
    windows: int
    kernel: int
    stride: int = 1
    dilation: int = 1
    before: int = 0

    @property
    def after(self) -> int:
        """How far the last window reaches past the last place; negative if it stops short."""
        reach = (self.windows - 1) * self.stride + (self.kernel - 1) * self.dilation + 1
        return reach - self.before - self.places

    def taps(self, transposed: bool = False) -> np.ndarray:
        """(windows, kernel) places or, transposed, (places, kernel) windows; -1 for none."""
        steps = np.arange(self.kernel) * self.dilation - self.before
        if transposed:
            taps, remainder = np.divmod(np.arange(self.places)[:, None] - steps, self.stride)
            return np.where((remainder == 0) & (taps >= 0) & (taps < self.windows), taps, -1)
        taps = np.arange(self.windows)[:, None] * self.stride + steps
        return np.where((taps >= 0) & (taps < self.places), taps, -1)


def tap_table(axes: Sequence[Axis], transposed: bool = False) -> np.ndarray:
    """`Axis.taps` over several axes at once: (flat results, flat kernel) int32."""
    table = np.zeros((1, 1), np.int32)
    for axis in axes:
        # Both become (earlier results, this axis's results, earlier taps, this axis's taps).
        outer = table[:, None, :, None]
        inner = axis.taps(transposed)[:, None].astype(np.int32)
        flat = outer * (axis.windows if transposed else axis.places) + inner
        table = np.where((outer < 0) | (inner < 0), -1, flat)
        table = table.reshape(-1, outer.shape[2] * axis.kernel)
    return table


@dataclass(frozen=True, eq=False, repr=False)
class Convolution(Weighted):
    """From (batch, channels, *places) to (batch, filters, *windows), or back if `transposed`.

    The weights are (filters, channels in a group, *kernel). With no axes, it is a dense layer.
    """

    axes: tuple[Axis, ...] = ()
    groups: int = 1
    transposed: bool = False

    @property
    def roundings(self) -> float:
        channels_written = self.groups * self.filters().shape[1]
        terms_in_a_sum = self.weights.value.size // channels_written
        return terms_in_a_sum + 1 + self.weights.roundings

    @property
    def work(self) -> int:
        windows = self.sources[0].size if self.transposed else self.size
        return windows * math.prod(self.weights.value.shape[1:])

    @cached_property
    def taps(self) -> np.ndarray:
        return tap_table(self.axes, self.transposed)

    @property
    def read_positions(self) -> int:
        return math.prod(axis.windows if self.transposed else axis.places for axis in self.axes)

    def filters(self, absolute: bool = False) -> np.ndarray:
        """(groups, channels written, channels read, flat kernel)."""
        weights = self.weights.get(absolute)
        weights = weights.reshape(self.groups, len(weights) // self.groups, weights.shape[1], -1)
        return weights.swapaxes(1, 2) if self.transposed else weights

    @cached_property
    def greatest_gain(self) -> float:
        """The greatest sum of absolute weights behind one result."""
        return float(self.filters(absolute=True).sum((2, 3), dtype=float).max(initial=0))

    def apply(self, operands: Sequence[np.ndarray], absolute: bool = False) -> np.ndarray:
        filters = self.filters(absolute)
        points = len(operands[0])
        # (points * batch, groups, channels read, positions)
        x = operands[0].reshape(-1, self.groups, filters.shape[2], self.read_positions)
        if not self.axes and self.groups == 1:
            return np.asarray(x[:, 0, :, 0] @ filters[0, :, :, 0].T).reshape(points, -1)
        x = np.concatenate([x, np.zeros((*x.shape[:3], 1))], 3)  # what position -1 reads
        total = np.zeros((len(x), *filters.shape[:2], len(self.taps)))
        for tap, positions in enumerate(self.taps.T):  # one matrix product for each tap
            total += filters[..., tap].astype(np.float64) @ x.take(positions, 3)
        return total.reshape(points, -1)

    def sites(self, wanted: np.ndarray) -> np.ndarray:
        """(batch * groups, positions): where any channel's result is wanted."""
        return np.asarray(wanted.reshape(-1, self.filters().shape[1], len(self.taps)).any(1))

    def reads(self, wanted: np.ndarray) -> list[np.ndarray]:
        sites = self.sites(wanted)
        read = np.zeros((len(sites), self.read_positions + 1), bool)
        (unit, position) = sites.nonzero()
        read[unit[:, None], self.taps[position]] = True
        return [read[:, None, :-1].repeat(self.filters().shape[2], 1).ravel()]
