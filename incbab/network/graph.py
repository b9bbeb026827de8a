"""The graph: a model's own operators, unmerged, from its one input to its one output."""

from collections import Counter
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from incbab.network.nodes import Activate, Node, Sum, Weighted
from incbab.network.room import Overflow, Rooms, greatest_gain
from incbab_kernels import FUNCTIONS

T = TypeVar("T")


def steps_to(last: Node, given: Container[Node]) -> list[Node]:
    """The nodes that `last` is computed from, back to those `given`; each after its sources."""
    done: dict[Node, None] = {}
    stack = [last]
    while stack:
        node = stack[-1]
        if node in given or node in done:
            stack.pop()
        elif missing := [s for s in node.sources if s not in given and s not in done]:
            stack += reversed(missing)
        else:
            done[stack.pop()] = None
    return list(done)


def evaluate(
    nodes: Sequence[Node], given: dict[Node, T], step: Callable[[Node, list[T]], T]
) -> dict[Node, T]:
    """The values that nothing in `nodes` reads. The others are dropped as soon as they can be."""
    values = dict(given)
    readers = Counter(source for node in nodes for source in node.sources)
    for node in nodes:
        values[node] = step(node, [values[source] for source in node.sources])
        for source in node.sources:
            readers[source] -= 1
            if not readers[source]:
                del values[source]
    return values


class Folding(IntEnum):
    """How the constants that the model computes from other constants came about."""

    EXACT = 0
    ROUNDED = 1  # some differ from their values over the reals
    ORDERED = 2  # some even depend on the order in which a library adds


class Pair(NamedTuple):
    """Two activations with one function, and the difference of their operands: see `pairing`."""

    first: Activate
    second: Activate
    difference: Activate


@dataclass(frozen=True, eq=False)
class Graph:
    input: Node
    output: Node
    output_range: np.ndarray  # (2, outputs): ends that hold exactly, for any input
    final: str | None = None  # an operator that keeps order: the model ends in it, after `output`
    rooms: Rooms = field(default_factory=dict)  # over the reals, only the limits of integers
    rounds_to: np.dtype | None = None  # the type of `output`; None if the graph is over the reals
    folding: Folding = Folding.EXACT
    pairs: tuple[Pair, ...] = ()

    @cached_property
    def identity(self) -> object:
        """Stands for this graph in what is remembered of it, without keeping its weights alive."""
        return object()

    @cached_property
    def overflow(self) -> Overflow | None:
        return Overflow(self.input, self.nodes, self.rooms) if self.rooms else None

    @cached_property
    def amplification(self) -> float:
        """The most by which any affine steps in a row can multiply an error."""
        gains = {self.input: 1.0}
        for node in self.nodes:
            before = [gains[source] for source in node.sources]
            own = sum(before) if isinstance(node, Sum) else max(before)
            gains[node] = 1.0 if isinstance(node, Activate) else max(own * greatest_gain(node), 1)
        return max(gains.values())

    @cached_property
    def nodes(self) -> list[Node]:
        """Each after its sources. The nodes of a pair come before all that read either."""
        done = {self.input: None}
        for last in (*(node for pair in self.pairs for node in pair), self.output):
            done |= dict.fromkeys(steps_to(last, done))
        return list(done)[1:]

    @cached_property
    def activations(self) -> list[Activate]:
        return [node for node in self.nodes if isinstance(node, Activate)]

    @cached_property
    def first_names(self) -> dict[Node, int]:
        """Of each activation. The inputs are named first, then its elements in row-major order."""
        sizes = [node.size for node in self.activations]
        firsts = np.cumsum([self.inputs, *sizes]).tolist()
        return dict(zip(self.activations, firsts, strict=False))

    @cached_property
    def architecture(self) -> tuple[int, ...]:
        """Graphs that agree in this have the same names, whatever their weights."""
        layers = (number for node in self.activations for number in (node.kind, node.size))
        return (self.inputs, *layers)

    def neurons_at(self, x: np.ndarray) -> np.ndarray:
        """The operand z of every neuron at one input, in the order of their names."""
        operands = [np.zeros(0)]

        def step(node: Node, values: list[np.ndarray]) -> np.ndarray:
            if isinstance(node, Activate):
                operands.append(values[0][0])
            return node.apply(values)

        evaluate(self.nodes, {self.input: np.asarray(x, np.float64)[None]}, step)
        return np.concatenate(operands)

    @property
    def inputs(self) -> int:
        return self.input.size

    @property
    def outputs(self) -> int:
        return self.output.size

    @cached_property
    def work(self) -> int:
        return sum(node.work for node in self.nodes)

    @property
    def weights(self) -> list[np.ndarray]:
        return [node.weights.value for node in self.nodes if isinstance(node, Weighted)]

    @cached_property
    def partial(self) -> list[Activate]:
        """The nodes whose function is undefined for some operand that they might get."""
        return [
            n
            for n in self.nodes
            if isinstance(n, Activate) and n.floor <= FUNCTIONS[n.kind].undefined[1]
        ]

    @cached_property
    def stairs(self) -> set[Node]:
        return {n for n in self.nodes if isinstance(n, Activate) and FUNCTIONS[n.kind].stairs}

    def undefined_among(self, points: np.ndarray) -> Activate | None:
        """A node that is undefined at one of these points, or between two of them."""
        found = []

        def step(node: Node, operands: list[np.ndarray]) -> np.ndarray:
            if isinstance(node, Activate) and node in self.partial:
                start, stop = FUNCTIONS[node.kind].undefined
                if ((operands[0].min(0) <= stop) & (operands[0].max(0) >= start)).any():
                    found.append(node)
            return node.apply(operands)

        with np.errstate(all="ignore"):
            evaluate(self.nodes, {self.input: points}, step)
        return next(iter(found), None)

    def sits_on_a_jump(self, pinned: np.ndarray) -> bool:
        """Whether these inputs alone put some stairs on a jump. `pinned` is NaN for the others."""
        ties = []

        def step(node: Node, operands: list[np.ndarray]) -> np.ndarray:
            if node in self.stairs:
                ties.append((operands[0] == operands[0].round()).any())
                return np.where(np.isnan(operands[0]), np.nan, node.apply(operands))
            return node.apply(operands)

        if not np.isnan(pinned).all():
            evaluate(self.nodes, {self.input: pinned[None]}, step)
        return any(ties)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The outputs (points, outputs) for inputs (points, inputs), in float64."""
        given = {self.input: np.asarray(x, np.float64)}
        return evaluate(self.nodes, given, lambda node, operands: node.apply(operands))[self.output]
