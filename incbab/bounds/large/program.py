"""The kernels' `Program` on the graph: each block runs its layer's own operators."""

import copy
from collections.abc import Sequence
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from incbab.base.names import Names
from incbab.bounds.costs import INPUT_WORK, Costs
from incbab.bounds.large.layout import GraphLayout, row_layer
from incbab.bounds.large.norms import Gain, gains_to
from incbab.bounds.large.operators import Operators
from incbab.bounds.large.room import LayerRoom, room_of
from incbab.bounds.pairs import pairs_in
from incbab.bounds.rounding import (
    PER_ROUNDING,
    LayerError,
    OverflowTest,
    greatest_magnitude,
    growth,
)
from incbab.bounds.system import Origin, System
from incbab.bounds.team import Team
from incbab.network.graph import Graph, steps_to
from incbab.network.layers import Layer, hidden_layers, in_neuron_order, names_in
from incbab.network.nodes import Node
from incbab.properties.query import Form
from incbab_kernels import ROUNDING, Bound, Descent, Detail, Kind, Ranges, Schedule, Tasks, lines
from incbab_kernels.balls import Ball
from incbab_kernels.blocks import Block
from incbab_kernels.reference import ReferenceProgram
from incbab_kernels.selection import Walker, fastest_walk

T = TypeVar("T")

_NEURON_WORK = 300  # in plain torch, beside the products: measured on the CIFAR ResNets
STATE_BYTES = 400  # for each variable of a task while it is bounded, temporaries included
_POINT_BYTES = 40  # and of a point of the attack
_PART_BYTES = 256 << 20  # of one thread's tasks: more would gain nothing, and leave the cache


def by_position(x: Tensor, channels: int) -> Tensor:
    """(..., size) from a tensor's own order into its neurons'."""
    return x.unflatten(-1, (channels, -1)).transpose(-1, -2).flatten(-2)


def by_channel(x: Tensor, channels: int) -> Tensor:
    """The other way."""
    return x.unflatten(-1, (-1, channels)).transpose(-1, -2).flatten(-2)


def _by_position(floor: np.ndarray, layer: Layer) -> np.ndarray:
    return floor if len(floor) == 1 else in_neuron_order(floor, layer)


class GraphBlock(Block):
    def __init__(
        self, operators: Operators, layout: GraphLayout, layer: int, dtype: torch.dtype
    ) -> None:
        super().__init__(layout, layer)
        self._operators = operators
        self._places = layout.places
        self._layer = layout.layers[layer]
        self.bias = self._z({}, torch.ones(1, 1, dtype=dtype, device=operators.device))[0]

    def without_tf32(self) -> "GraphBlock":
        block = copy.copy(self)
        block._operators = self._operators.without_tf32()
        return block

    def _z(self, values: dict[Node, Tensor], ones: Tensor, absolute: bool = False) -> Tensor:
        z = self._operators.forward(self._layer, values, ones, absolute)
        return by_position(z, self._layer.channels)

    def pull(self, values: Tensor, absolute: bool = False) -> Tensor:
        read = {}
        for node in self._layer.reads:
            first, channels = self._places[node]
            read[node] = by_channel(values[:, first : first + node.size], channels)
        return self._z(read, values.new_ones(len(values), 1), absolute)

    def pull_absolute(self, values: Tensor) -> Tensor:
        return self.pull(values, absolute=True)

    def push(self, lam: Tensor, coefficient: Tensor) -> None:
        layer = self._layer
        for node, part in self._operators.backward(layer, by_channel(lam, layer.channels)).items():
            first, channels = self._places[node]
            target = coefficient[:, first : first + node.size].unflatten(1, (-1, channels))
            target.add_(part.unflatten(1, (channels, -1)).transpose(1, 2))


class GraphProgram:
    """The reference's walk, with each call divided among the threads and within the budget."""

    def __init__(self, operators: Operators, layout: GraphLayout, team: Team) -> None:
        backend = operators.backend
        self._team = team

        def make(walker: Walker) -> ReferenceProgram:
            walk = walker.over(layout, partial(GraphBlock, operators, layout))
            walk.stops_early = True  # a pass takes far longer than any wait
            return walk

        self._walk = fastest_walk(make, backend.device, backend.tuned)
        room = backend.budget / (2 * team.threads)
        room = min(room, _PART_BYTES) if backend.device.type == "cpu" else room
        self._room = room / (layout.inputs + layout.neurons)

    def intervals(self, layer: int, values: Tensor) -> Tensor:
        return self._walk.intervals(layer, values)

    def _parts(self, count: int, bytes_each: int) -> list[slice]:
        size = max(1, min(int(self._room / bytes_each), -(-count // self._team.threads)))
        return [slice(start, start + size) for start in range(0, count, size)]

    def bound(
        self,
        ranges: Ranges,
        tasks: Tasks,
        schedule: Schedule,
        exact: bool,
        detail: Detail = Detail.NONE,
    ) -> Bound:
        def job(part: slice) -> Bound:
            own = Tasks(*(f[part] if isinstance(f, Tensor) else f for f in tasks))  # type: ignore[arg-type]
            return self._walk.bound(ranges, own, schedule, exact, detail)

        parts = self._team.run(
            [partial(job, p) for p in self._parts(len(tasks.domain), STATE_BYTES)]
        )
        return Bound(*map(torch.cat, zip(*parts, strict=True)))

    def descend(
        self,
        points: Tensor,
        box: Tensor,
        limits: Tensor,
        descent: Descent,
        ball: Ball | None = None,
    ) -> Tensor:
        everyone = torch.arange(len(points), device=points.device)

        def job(part: slice) -> Tensor:
            own_box = box if len(box) == 1 else box[part]
            own_ball = ball.take(everyone[part]) if ball else None
            return self._walk.descend(points[part], own_box, limits[part], descent, own_ball)

        parts = self._parts(len(points), _POINT_BYTES)
        return torch.cat(self._team.run([partial(job, part) for part in parts]))


class DeviceGraph:
    """A graph on a device. Every property's system shares its layers and its weights."""

    def __init__(self, graph: Graph, operators: Operators, arithmetic: str = "model") -> None:
        self.graph = graph
        self.operators = operators
        self.hidden = hidden_layers(graph)
        self.arithmetic = arithmetic
        self.variables = {graph.input, *(layer.h for layer in self.hidden)}
        self.team = Team(operators.backend.threads if operators.device.type == "cpu" else 1)

    @cached_property
    def rooms(self) -> list[LayerRoom]:
        return [room_of(layer, self.graph.rooms) for layer in self.hidden]

    @cached_property
    def gains(self) -> dict[Node, Gain]:
        results = [*(layer.z for layer in self.hidden), self.graph.output]
        return gains_to(results, self.graph.nodes, self.variables, self.team.run)

    @cached_property
    def names(self) -> Names:
        return names_in(self.graph, self.hidden)

    def with_rows(self, forms: Sequence[Form]) -> "GraphSystem":
        layers = [*self.hidden, row_layer(self.graph, self.hidden, forms)]
        starts = np.cumsum([0, *(layer.z.size for layer in layers)]).tolist()
        pairs = pairs_in(self.graph, self.names, starts)
        return GraphSystem(self, GraphLayout(self.graph.input, layers, pairs), forms)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """(outputs, inputs) at one input."""
        graph = self.graph
        operators = self.operators
        top = Layer(Kind.LINEAR, graph.output, graph.output, steps_to(graph.output, self.variables))
        point = torch.tensor(x, dtype=torch.float64, device=operators.device).view(1, -1)
        values = {graph.input: point}
        slopes = {}
        ones = point.new_ones(1, 1)
        for layer in self.hidden:
            z = operators.forward(layer, values, ones)
            values[layer.h], slopes[layer.h] = (
                f(layer.kind, z) for f in (lines.activate, lines.derivative)
            )
        rows = []
        count = max(
            1, _PART_BYTES // (_POINT_BYTES * max(node.size for node in [*self.variables, top.z]))
        )
        for outputs in torch.arange(graph.outputs, device=point.device).split(count):
            unit = point.new_zeros(len(outputs), graph.outputs).scatter_(1, outputs[:, None], 1)
            coefficients = operators.backward(top, unit)
            for layer in reversed(self.hidden):
                if layer.h not in coefficients:  # a pair's difference, which nothing reads
                    continue
                lam = coefficients.pop(layer.h) * slopes[layer.h]
                for node, part in operators.backward(layer, lam).items():
                    coefficients[node] = coefficients.get(node, 0) + part
            rows.append(coefficients[graph.input])
        return torch.cat(rows).cpu().numpy()


class GraphSystem(System):
    layout: GraphLayout

    def __init__(self, on_device: DeviceGraph, layout: GraphLayout, forms: Sequence[Form]) -> None:
        self.operators = on_device.operators
        self.team = on_device.team
        self._on_device = on_device
        self.graph = graph = on_device.graph
        self.arithmetic = on_device.arithmetic
        self.rooms = [*on_device.rooms, room_of(layout.layers[-1], graph.rooms)]
        # No slope says what rounding does at a jump, so stairs get the worst case too.
        worst_case = self.arithmetic == "float32" or bool(graph.stairs)
        self.needs_estimate = graph.rounds_to is not None and not worst_case
        # The room that bounds carry along. An estimate for the rows joins it later.
        self.charged = self.rooms if worst_case else [LayerRoom()] * len(self.rooms)
        # Of a copy with that estimate: the original, and the limits that it was made for.
        self.roomless: tuple[GraphSystem, Tensor] | None = None
        # Going backwards, a coefficient is a sum of at most as many terms as a step has results.
        sums = sum(step.size for layer in layout.layers for step in layer.steps)
        factor = growth(layout.inputs + layout.neurons + sums)
        errors = [
            LayerError(
                factor + PER_ROUNDING * layer.roundings + room.share / ROUNDING,
                _by_position(room.floor, layer) / ROUNDING,
            )
            for layer, room in zip(layout.layers, self.charged, strict=True)
        ]
        work = [layer.work + _NEURON_WORK * layer.z.size for layer in layout.layers]
        work = (np.cumsum(work) + INPUT_WORK * layout.inputs).tolist()
        program = GraphProgram(self.operators, layout, self.team)
        origin = Origin(
            on_device.names,
            np.arange(graph.inputs),
            (graph.inputs, sum(node.size for node in graph.activations)),
            has_room=graph.rounds_to is not None,
            greatest=greatest_magnitude(graph, forms),
            overflow=OverflowTest.of(graph, [layer.h for layer in on_device.hidden], layout.starts),
            wanted=layout.wanted_neurons(),
        )
        super().__init__(layout, program, errors, work, self.operators.backend, origin)

    @property
    def gains(self) -> dict[Node, Gain]:
        rows = self.layout.layers[-1]
        gains = self._on_device.gains
        own = steps_to(rows.z, {self.graph.input, self.graph.output})
        return gains | gains_to([rows.z], own, {self.graph.output}, self.team.run)

    def with_room(self, room: np.ndarray, limits: Tensor) -> "GraphSystem":
        """A copy whose rows give up this much more. It holds only where the room does."""
        system = copy.copy(self)
        system.roomless = self, limits
        rows = self.charged[-1]
        error = self.errors[-1]
        system.charged = [*self.charged[:-1], rows._replace(floor=rows.floor + room)]
        system.errors = [*self.errors[:-1], error._replace(offset=error.offset + room / ROUNDING)]
        return system

    def _costs(self) -> Costs:
        lanes = 8 if self.backend.is_gpu else 2  # one task is work enough for a core
        return super()._costs()._replace(lanes=lanes, state_bytes=STATE_BYTES, batch_bytes=np.inf)

    def mask(self, layer: Layer) -> Tensor:
        """The layer's neurons that the rows depend on, in its tensor's order."""
        mask = self.layout.wanted.get(layer.h)
        return self.tensor(np.ones(layer.h.size, bool) if mask is None else mask)
