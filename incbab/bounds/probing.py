"""Neuron bounds tighter than any LP's, by a small search tree for each.

This does the job of one MILP per neuron, but all of a layer's trees grow together, as one batch.
Each round splits every tree's weakest leaf; a tree's bound is the least over its leaves.
"""

import torch
from torch import Tensor

from incbab.bounds.lowering import CALL_WORK
from incbab.bounds.neurons import CROWN, Root, default_duals, tightening_work
from incbab.stats import Meter
from incbab_kernels import Detail, Kind, Region, Schedule, Tasks

_FIRST = Schedule(30, 0.4, 0.1, 0.92)
_LATER = Schedule(8, 0.15, 0.3, 0.85)
_CHUNK_ENTRIES = 1 << 23  # trees times leaves times neurons


def probing_work(root: Root, splits: int) -> float:
    return tightening_work(root, _FIRST) + 2 * splits * tightening_work(root, _LATER)


def probe(root: Root, splits: int, meter: Meter) -> None:
    """Tighten `root`'s open ReLUs in place, with up to `splits` splits for each bound."""
    net, bounds = root.net, root.region.bounds[0]
    size = max(8, _CHUNK_ENTRIES // (2 * (splits + 1) * net.neurons))
    for layer, kind in enumerate(net.system.kinds):
        first, last = net.system.starts[layer : layer + 2]
        if layer and kind == Kind.RELU:
            wanted = first + net.relaxed(bounds[None])[0, first:last].nonzero().squeeze(1)
            for neuron in wanted.split(size) if len(wanted) else ():
                least, negated = _Trees(root, layer, neuron, splits, meter).grow().chunk(2)
                bounds[0, neuron], bounds[1, neuron] = (
                    bounds[0, neuron].fmax(least),
                    bounds[1, neuron].fmin(-negated),
                )


class _Trees:
    """One tree for z and one for -z of each neuron. State is (trees, leaves, ...)."""

    def __init__(self, root: Root, layer: int, neuron: Tensor, splits: int, meter: Meter) -> None:
        self._root, self._layer, self._meter, net = root, layer, meter, root.net
        self._neuron, self._side = (
            neuron.repeat(2),
            torch.cat([torch.ones_like(neuron), -torch.ones_like(neuron)]),
        )
        shape = (len(self._neuron), splits + 1)
        self._value = root.region.scale.new_full(shape, torch.inf)
        self._choice = neuron.new_zeros(shape)  # the neuron to split next, or -1
        self._trail = neuron.new_zeros((*shape, net.neurons), dtype=torch.int8)
        self._duals = neuron.new_empty((*shape, 2, net.neurons), dtype=torch.float32)

    def grow(self) -> Tensor:
        tree = torch.arange(len(self._value), device=self._value.device)
        duals = default_duals(self._root.net, len(tree))
        self._bound(
            tree,
            torch.zeros_like(tree),
            self._trail[:, 0].clone(),
            duals,
            self._value[:, 0] * -1,
            _FIRST,
        )
        for fresh in range(1, self._value.shape[1]):
            least, weakest = self._value.min(1)
            choice = self._choice[tree, weakest]
            chosen = ((least < 0) & (choice >= 0)).nonzero().squeeze(1)
            if not len(chosen):
                break
            both, parent = chosen.repeat(2), weakest[chosen].repeat(2)
            phase = torch.ones_like(both, dtype=torch.int8)
            phase[len(chosen) :] = -1
            trail = self._trail[both, parent].scatter_(1, choice[both, None], phase[:, None])
            leaf = torch.where(phase > 0, parent, fresh)
            self._bound(both, leaf, trail, self._duals[both, parent], least[both], _LATER)
        return self._value.amin(1)

    def _bound(
        self,
        tree: Tensor,
        leaf: Tensor,
        trail: Tensor,
        duals: Tensor,
        floor: Tensor,
        schedule: Schedule,
    ) -> None:
        root, net = self._root, self._root.net
        self._meter.deadline.check()
        self._meter.work += (
            len(tree) * net.work[self._layer - 1] * (2 * schedule.steps + 6) + 4 * CALL_WORK
        )
        low, high = root.region.bounds[0]
        low, high = torch.where(trail > 0, 0, low), torch.where(trail < 0, 0, high)
        region = Region(root.region.box, torch.stack([low, high], 1), root.region.scale)
        everyone = torch.arange(len(tree), device=net.device)
        tasks = Tasks(everyone, duals, self._layer, self._neuron[tree], self._side[tree])
        net.program.bound(region, tasks, schedule, exact=False)
        bound = net.program.bound(region, tasks, CROWN, exact=True, detail=Detail.ALL)
        loss = bound.coefficient[:, net.inputs :].clamp(max=0) * low * high / (high - low)
        loss, choice = torch.where((low < 0) & (high > 0) & net.relu, loss, 0).max(1)
        self._value[tree, leaf], self._choice[tree, leaf] = (
            bound.value.fmax(floor),
            torch.where(loss > 0, choice, -1),
        )
        self._trail[tree, leaf], self._duals[tree, leaf] = trail, duals
