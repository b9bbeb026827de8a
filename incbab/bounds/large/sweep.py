"""One pass forwards over a graph, which bounds every neuron within a box.

Intervals always come along. Columns give far tighter bounds, at the cost of one window for each
free input and open neuron. Without them, or once they outgrow the budget, each neuron that the
intervals leave open can get a backward pass of its own; on a CPU, within its window too. So can
each once the bound on the columns' rounding has swamped them: such a pass prices every rounding by
its actual coefficient.
"""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.base.errors import TooLarge, Undecided
from incbab.base.stats import Meter
from incbab.bounds.large.columns import Chunk, Columns, Pusher, new_chunks
from incbab.bounds.large.enclosure import PROBES, Activated, Enclosure, Neurons, norm_of
from incbab.bounds.large.norms import ErrorNorms
from incbab.bounds.large.program import STATE_BYTES, GraphSystem, by_channel, by_position
from incbab.bounds.large.rows import Rows
from incbab.bounds.neurons import is_open, tighten_layer
from incbab.bounds.rounding import LARGEST
from incbab.network.layers import Layer
from incbab.network.nodes import Activate
from incbab.properties.region import Region
from incbab_kernels import FUNCTIONS, ROUNDING, Kind, Ranges, curves

_NEURON_BYTES = 40  # for each neuron of the network
_LAYER_BYTES = 500  # for each neuron of its widest step
_NOISE = 1 << 16  # random numbers for each probe: more would take longer to draw than to use
_SWAMPED = 0.01  # the errors' share of the values, past which the columns are given up
_MOST_BACKWARD_WORK = 3e12  # that may then replace them in one layer: a few minutes
_TOO_DEEP = (
    "the network is so deep that no bound on the rounding in it stays useful; {} would estimate it"
)


class Swept(NamedTuple):
    """A layer, before its columns move on."""

    layer: Layer
    first: int  # the number of its first neuron
    neurons: Neurons
    activated: Activated  # its variables are in the order of their numbers
    numbers: list[Tensor]  # of each chunk's variables
    columns: list[Columns | None]  # and its columns of z


class Sweep:
    def __init__(
        self, system: GraphSystem, box: Region, meter: Meter, known: Tensor | None
    ) -> None:
        """`known` (2, at least the hidden neurons) already holds."""
        widest = max(
            node.size for layer in system.layout.layers for node in (*layer.steps, *layer.reads)
        )
        self._room = system.backend.budget - _NEURON_BYTES * system.neurons - _LAYER_BYTES * widest
        if self._room < 0:
            raise TooLarge(
                "bounding the network", system.backend.budget - self._room, system.backend.budget
            )
        self._system = system
        self._meter = meter
        self._known = known
        ends = system.tensor(box.ends)
        self._state = ends.new_empty(3, system.neurons)  # lower, upper, scale
        self.ranges = Ranges(ends[None], self._state[None, :2], self._state[2])
        self._random = np.random.default_rng(0)
        self._probes = PROBES if system.arithmetic == "estimated" else 0
        self._norms: ErrorNorms | None = None
        self.swamped = False
        self._values = {system.layout.input: Enclosure.of_box(ends, self._draw(system.inputs))}
        self._readers = Counter(node for layer in system.layout.layers for node in layer.reads)
        self._chunks: list[Chunk] = []
        self.free = free_inputs(system, box)
        self.tracking = False
        self._variables = 0

    def _draw(self, size: int) -> Tensor:
        """(probes, size) normal numbers. They repeat, but at a distance that no stride has."""
        period = min(size, _NOISE + 1)
        noise = self._system.tensor(self._random.standard_normal((self._probes, period)))
        return noise.repeat(1, -(-size // period))[:, :size]

    def track_columns(self) -> "Sweep":
        start = self._system.layout.input
        free = self._system.tensor(self.free)
        self._chunks = new_chunks(start, free, self._values[start].absolute[2, free], 0)
        self.tracking = True
        self._variables = len(free)
        if not self._probes:
            error = norm_of(self._values[start].absolute[1])
            self._norms = ErrorNorms(self._system.gains, start, error)
        return self

    def run(self, level: bool = False, backward: bool = False) -> Iterator[Swept]:
        """`level`: each new variable is a neuron's h. `backward`: use that where columns fail."""
        system = self._system
        rows = Rows(system, self.ranges.box[0], self._meter) if system.operators.fused else None
        for number, layer in enumerate(system.layout.layers):
            self._meter.deadline.check()
            first, last = system.layout.starts[number : number + 2]
            columns, radius = self._push(layer)
            neurons = self._neurons(number, radius)
            tracked = system.mask(layer) & self.tracking
            norms = self._bound_errors(layer, neurons, tracked, system.inputs + last)
            if self.tracking and not neurons.error_share(tracked) < _SWAMPED:
                self.swamped = True
            if self.swamped and last <= system.hidden:  # the rows' columns are there already
                self._chunks = []
                self.tracking = False
                columns = []
                tracked = torch.zeros_like(tracked)
            ends = self._note(number, neurons, tracked)
            if backward and number and not self.tracking and layer.kind != Kind.LINEAR:
                ends = self._tightened(number, rows)
            if (
                FUNCTIONS[layer.kind].partial
                and (curves.is_undefined(layer.kind, *ends) & system.mask(layer)).any()
            ):
                assert isinstance(layer.h, Activate)
                raise Undecided(layer.h.doubt)
            noise = self._draw(layer.z.size)
            activated = _numbered(neurons.activate(layer.kind, ends, tracked, level, noise), layer)
            if self._norms and norms:
                passed, own = (
                    activated.stretch * norm + norm_of(activated.added) for norm in norms
                )
                self._norms.note(layer.h, min(passed, norm_of(activated.h.absolute[1])), own)
            yield Swept(
                layer, first, neurons, activated, [c.variables for c in self._chunks], columns
            )
            self._move_on(layer, activated, columns)

    def _neurons(self, number: int, radius: Tensor) -> Neurons:
        system = self._system
        layer = system.layout.layers[number]
        room = system.charged[number]
        z = self._enclose(layer)
        largest = max(float(self._values[node].absolute[0].max()) for node in layer.reads)
        if system.is_too_large(largest) or not z.absolute[0].max() < LARGEST:
            z.absolute[0].fill_(torch.inf)  # and so are the errors, the ends and the scales
        charge = system.tensor(room.floor) + (room.share * z.absolute[0] if room.share else 0)
        return Neurons(z, radius, layer, charge)

    def _bound_errors(
        self, layer: Layer, neurons: Neurons, tracked: Tensor, sources: int
    ) -> tuple[float, float] | None:
        """Tighten them. Give the norm of all of z's error, and of what arose in this layer."""
        if not self.tracking:
            return None
        if self._norms is None:
            neurons.estimate_error(self._draw(layer.z.size), sources)
            return None
        fresh = norm_of(torch.where(tracked, neurons.fresh, 0))
        norm = self._norms.passed_to(layer.z, layer.steps) + fresh
        neurons.error.clamp_(max=norm)
        return norm, fresh

    def _enclose(self, layer: Layer) -> Enclosure:
        def part(which: int, constants: list[int]) -> Tensor:
            values = {node: self._values[node][which] for node in layer.reads}
            ones = self._state.new_tensor(constants)[:, None]
            return self._system.operators.forward(layer, values, ones, absolute=bool(which))

        costs = self._system.costs
        self._meter.work += 8 * layer.work * costs.multiply_add + costs.call
        jobs = [partial(part, 0, [1, 1] + [0] * self._probes), partial(part, 1, [1, 0, 0])]
        return Enclosure(*self._system.team.run(jobs))

    def _push(self, layer: Layer) -> tuple[list[Columns | None], Tensor]:
        """Each chunk's columns of z, and the radius that they give it together."""
        radius = self._state.new_zeros(layer.z.size)
        used = [sum(c.nbytes for c in self._chunks)]
        if not self._chunks:
            return [], radius
        if not self._system.mask(layer).any():  # as for a layer of differences
            return [None] * len(self._chunks), radius
        pusher = Pusher(self._system.operators, layer, self._system.layout.wanted)

        def push(chunk: Chunk) -> tuple[Columns, Tensor] | None:
            self._meter.deadline.check()
            if sum(used) > self._room or (columns := pusher.push(chunk)) is None:
                return None
            used.append(columns.values.nbytes)
            return columns, columns.values.abs() @ chunk.radius

        results = self._system.team.run([partial(push, chunk) for chunk in self._chunks])
        for chunk in self._chunks:
            self._meter.work += chunk.work * self._system.costs.multiply_add
            chunk.work = 0
        if sum(used) > self._room:
            self._chunks = []
            self.tracking = False
            return [], radius
        for columns, share in filter(None, results):
            radius.index_add_(0, columns.elements, share)
        return [result and result[0] for result in results], radius

    def _note(self, number: int, neurons: Neurons, tracked: Tensor) -> Tensor:
        """Keep the tightest ends (2, size) that are known, and give them."""
        system = self._system
        layer = self._system.layout.layers[number]
        first, last = system.layout.starts[number : number + 2]
        (low, high) = neurons.interval
        others = []
        if self.tracking:
            others.append(torch.where(tracked, neurons.symbolic_ends(), torch.nan))
        if self._known is not None and last <= system.hidden:
            others.append(by_channel(self._known[:, first:last], layer.channels))
        # An end that overflowed proves nothing.
        low = low.nan_to_num(*[-torch.inf] * 3)
        high = high.nan_to_num(*[torch.inf] * 3)
        if isinstance(layer.h, Activate) and layer.h.floor > -torch.inf:
            low.clamp_(min=layer.h.floor)
        for other in others:
            other = torch.where(other.isfinite(), other, torch.nan)
            low = low.fmax(other[0])
            high = high.fmin(other[1])
        scale = system.errors[number].factor * neurons.terms + neurons.least_scale
        scale += system.tensor(system.charged[number].floor) / ROUNDING
        ends = torch.stack([low, high, scale])
        self._state[:, first:last] = by_position(ends, layer.channels)
        return ends[:2]

    def _tightened(self, number: int, rows: Rows | None) -> Tensor:
        system = self._system
        layers = self._system.layout.layers
        first, last = system.layout.starts[number : number + 2]
        self._require_affordable(number)
        if rows is None:
            tighten_layer(system, self.ranges, number, self._meter)
            return self._noted(number)[:2]
        for earlier in range(rows.layers, number):
            noted = self._noted(earlier)
            rows.append(layers[earlier], noted[:2], noted[2])
        layer = layers[number]
        (low, high, scale) = self._noted(number)
        elements = (is_open(layer.kind, low, high) & system.mask(layer)).nonzero().squeeze(1)
        ends = rows.ends(layer, elements, scale)
        ends = torch.where(ends.isfinite(), ends, torch.nan)
        ends = torch.stack([low.fmax(ends[0]), high.fmin(ends[1])])
        self._state[:2, first:last] = by_position(ends, layer.channels)
        return ends

    def _require_affordable(self, number: int) -> None:
        """The backward passes for a layer."""
        system = self._system
        needed = 2 * STATE_BYTES * (system.inputs + system.neurons)
        if self.swamped:
            layer = system.layout.layers[number]
            (low, high, _) = self._noted(number)
            opened = int((is_open(layer.kind, low, high) & system.mask(layer)).sum())
            if needed > self._room or 2 * opened * system.work[number - 1] > _MOST_BACKWARD_WORK:
                remedy = "model" if system.arithmetic == "float32" else "estimated"
                raise Undecided(_TOO_DEEP.format(f"--arithmetic {remedy}"))
        if needed > self._room:
            budget = system.backend.budget
            raise TooLarge("bounding the neurons backwards", budget - self._room + needed, budget)

    def _noted(self, number: int) -> Tensor:
        """A layer's lower ends, upper ends and scales, in its tensor's order."""
        first, last = self._system.layout.starts[number : number + 2]
        return by_channel(self._state[:, first:last], self._system.layout.layers[number].channels)

    def _move_on(self, layer: Layer, activated: Activated, columns: list[Columns | None]) -> None:
        """From z's columns to h's; and drop all that no later layer reads."""
        self._readers.subtract(layer.reads)
        done = [node for node in layer.reads if not self._readers[node]]

        def advance(number: int) -> None:
            chunk = self._chunks[number]
            z = columns[number]
            columns[number] = None
            for node in done:
                chunk.held.pop(node, None)
            if z and len(rows := (slope := activated.slope[z.elements]).nonzero().squeeze(1)):
                chunk.held[layer.h] = h = z.take(rows)
                h.values.mul_(slope[rows, None])

        self._system.team.run([partial(advance, number) for number in range(len(columns))])
        for node in done:
            del self._values[node]
        self._values[layer.h] = activated.h
        self._chunks = [chunk for chunk in self._chunks if chunk.held]
        self._chunks += new_chunks(layer.h, activated.variables, activated.radii, self._variables)
        self._variables += len(activated.variables)


def free_inputs(system: GraphSystem, box: Region) -> np.ndarray:
    """Those that can move and that the rows depend on; at least one, as the kernels need."""
    moves = (box.lower < box.upper) & system.layout.wanted.get(system.layout.input, True)
    return np.flatnonzero(moves) if moves.any() else np.zeros(1, int)


def neuron_numbers(layer: Layer, elements: Tensor) -> Tensor:
    positions = layer.h.size // layer.channels
    return elements % positions * layer.channels + elements // positions


def _numbered(activated: Activated, layer: Layer) -> Activated:
    order = neuron_numbers(layer, activated.variables).argsort()
    return activated._replace(
        variables=activated.variables[order],
        centres=activated.centres[order],
        radii=activated.radii[order],
    )
