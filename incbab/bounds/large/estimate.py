"""An estimate of how far the model's own rounding can move the rows of a large network.

Each neuron's room is priced by the size of a row's slope on it, as if all roundings pushed one way.
The slopes are those of the root's bounds: a ReLU that is open there, or that rounding might wake,
passes most of it on. The margin is a half of the result, for the slopes that this misses; and up to
four times as much again where a few neurons dominate, since one sum can err by more than most do.

A backward pass prices a row exactly. Rows that are far from their limits need none. A sum of Cauchy
numbers spreads by the sum of their absolute weights, so a few forward passes of such noise estimate
all prices at once, roughly.
"""

import torch
from torch import Tensor

from incbab.base.stats import Meter
from incbab.bounds.large.program import GraphSystem, by_channel
from incbab.bounds.neurons import Root
from incbab.network.layers import Layer
from incbab.network.nodes import Node
from incbab_kernels import Kind, lines

_MARGIN = 1.5
_FEW_NEURONS_MARGIN = 4
# Of 8 probes, the third largest is about 1.7 times the price. 8 times that falls short of the price
# once in 100,000 times.
_PROBES = 8
_RANK = 3
_ROUGH_MARGIN = 8
_NOISE = (1 << 16) + 1  # numbers for each probe, which then repeat at a distance that no stride has
_LEAST_SLOPE = 0.6  # of an open ReLU. Each gets its own, so that equal paths do not cancel
_MOST_WORK = 2e11  # multiply-adds, about five seconds, for the rows that are unproved anyway
_FEWEST_ROWS = 8  # that get one whatever it costs
_BATCH_ENTRIES = 1 << 25  # rows times neurons of the widest step


class _Pricing:
    def __init__(self, root: Root, meter: Meter) -> None:
        assert isinstance(root.system, GraphSystem)
        self._system = root.system
        self._region = root.ranges
        self._meter = meter
        self._operators = root.system.operators.without_tf32()
        self._layers = root.system.layout.layers
        self._random = torch.Generator().manual_seed(0)
        # float32 is twice as fast, and needs no second copy of the weights.
        is_double = root.system.graph.rounds_to == "float64"
        self._dtype = torch.float64 if is_double else torch.float32
        self._rooms: list[Tensor] = []  # of each layer's z, in its tensor's order
        self._slopes: list[Tensor] = []

    def _uniform(self, count: int, size: int) -> Tensor:
        period = min(size, _NOISE)
        numbers = torch.rand(count, period, generator=self._random, dtype=torch.float64)
        return numbers.to(self._system.device)

    def _repeated(self, numbers: Tensor, size: int) -> Tensor:
        return numbers.to(self._dtype).repeat(1, -(-size // numbers.shape[1]))[:, :size]

    def _slope(self, layer: Layer, ends: Tensor) -> Tensor:
        low, high = ends
        if layer.kind == Kind.LINEAR:
            return torch.ones_like(low)
        if layer.kind == Kind.RELU:
            shares = self._repeated(self._uniform(1, len(low)), len(low))[0]
            return torch.where(low < 0, 1 - (1 - _LEAST_SLOPE) * shares, 1) * (high > 0)
        points = (
            low,
            (3 * low + high) / 4,
            (low + 3 * high) / 4,
            high,
            high.clamp(max=0).maximum(low),
        )
        slopes = torch.stack([lines.derivative(layer.kind, point) for point in points])
        return slopes.gather(0, slopes.abs().argmax(0, keepdim=True))[0]

    def rough_prices(self) -> Tensor:
        """(rows,) by one pass forwards, which also notes each layer's room and slopes."""
        system = self._system
        noise = dict[Node, Tensor]()
        no_constants = torch.zeros(_PROBES, 1, dtype=self._dtype, device=system.device)
        last_reader = {node: layer for layer in self._layers for node in layer.reads}
        for number, layer in enumerate(self._layers):
            self._meter.deadline.check()
            own = slice(*system.layout.starts[number : number + 2])
            terms = (
                by_channel(self._region.scale[own], layer.channels) / system.errors[number].factor
            )
            room = system.rooms[number].typical_share * terms + system.tensor(
                system.rooms[number].floor
            )
            room = torch.where(system.mask(layer), room, 0).to(self._dtype)
            cauchy = torch.tan(torch.pi * (self._uniform(_PROBES, len(room)) - 0.5))
            z = self._operators.forward(layer, noise, no_constants)
            z = torch.addcmul(z, room, self._repeated(cauchy, len(room)))
            price = z.abs().topk(_RANK, 0).values[-1].nan_to_num(torch.inf, torch.inf)
            ends = by_channel(self._region.bounds[0, :, own], layer.channels)
            slope = self._slope(layer, ends + _MARGIN * torch.stack([-price, price]))
            self._rooms.append(room)
            self._slopes.append(torch.where(system.mask(layer), slope, 0).to(self._dtype))
            noise[layer.h] = z * self._slopes[-1]
            noise = {node: x for node, x in noise.items() if last_reader.get(node) is not layer}
        self._meter.work += _PROBES * system.work[-1] / 2
        return _ROUGH_MARGIN * price.double()

    def prices(self, rows: Tensor) -> Tensor:
        top = self._layers[-1]
        unit = self._rooms[-1].new_zeros(len(rows), top.z.size).scatter_(1, rows[:, None], 1)
        coefficients = {top.h: unit}
        total = torch.zeros(len(rows), dtype=torch.float64, device=rows.device)
        squares = torch.zeros_like(total)
        for layer, room, slope in reversed(
            list(zip(self._layers, self._rooms, self._slopes, strict=True))
        ):
            self._meter.deadline.check()
            if (on_h := coefficients.pop(layer.h, None)) is None:
                continue
            on_z = on_h * slope
            priced = (on_z * room).abs_().double()
            total += priced.sum(1)
            squares += priced.square_().sum(1)
            if layer.reads != [self._system.layout.input]:  # whose room is in its readers'
                for node, part in self._operators.backward(layer, on_z).items():
                    coefficients[node] = coefficients.get(node, 0) + part
        self._meter.work += len(rows) * self._system.work[-1] / 2
        return (total + _FEW_NEURONS_MARGIN * squares.sqrt()).nan_to_num(torch.inf, torch.inf)


def estimated_room(root: Root, slack: Tensor, meter: Meter) -> Tensor:
    """(rows,). `slack` is by how much each row's bound clears its limits; negative if it fails."""
    system = root.system
    assert isinstance(system, GraphSystem)
    pricing = _Pricing(root, meter)
    room = _MARGIN * pricing.rough_prices()
    at_stake = ((slack > 0) & ~(slack > room)).nonzero().squeeze(1)
    unproved = (~(slack > 0)).nonzero().squeeze(1)
    count = max(_FEWEST_ROWS, int(_MOST_WORK / system.multiply_adds))
    near = torch.cat([at_stake, unproved[slack[unproved].argsort()][:count]])
    widest = max(node.size for layer in system.layout.layers for node in (*layer.steps, layer.z))
    for rows in near.split(max(1, _BATCH_ENTRIES // widest)) if len(near) else ():
        room[rows] = _MARGIN * pricing.prices(rows)
    return room
