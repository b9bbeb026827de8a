"""Neuron bounds tighter than any LP's, by a small search tree for each.

This does the job of one MILP per neuron, but all of a layer's trees grow together, as one batch.
Each round splits every tree's weakest leaf; a tree's bound is the least over its leaves. The
leaves cover all inputs, so a later query in any box can bound them again instead of regrowing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.neurons import CROWN, Root, default_duals, tightening_work
from incbab.stats import Meter
from incbab_kernels import Detail, Kind, Schedule, Tasks

# More steps give tighter ends but cost in proportion, so only a cold start gets many.
_FIRST = Schedule(25, 0.4, 0.1, 0.9)
_LATER = Schedule(8, 0.15, 0.3, 0.85)
_AGAIN = Schedule(12, 0.25, 0.3, 0.85)
_CHUNK_ENTRIES = 1 << 23  # trees times leaves times neurons, grown at once: memory against calls
_KEPT_ENTRIES = 1 << 22  # of those kept for a later query; past this it grows its own


class NeuronTrees(NamedTuple):
    """The leaves of a root's trees, one a row."""

    origin: np.ndarray  # (columns,) neurons of the graph
    tree: Tensor  # (L,) twice the graph's neuron, plus one for its upper end
    path: Tensor  # (L, columns) int8
    duals: Tensor  # (L, 2, columns)
    node: Tensor  # as in a search's leaves
    steps: np.ndarray = np.array(_AGAIN.steps)  # that fit them to a new root


def probing_work(root: Root, splits: int) -> float:
    if not (first := tightening_work(root, _FIRST)):
        return 0.0
    calls = (
        8 * root.net.costs.call * len(_relu_layers(root))
    )  # of one round: all that a tiny network costs
    return first + splits * max(2 * tightening_work(root, _LATER), calls)


def _open_neurons(root: Root, layer: int) -> Tensor:
    first, last = root.net.system.starts[layer : layer + 2]
    return first + root.net.relaxed(root.region.bounds)[0, first:last].nonzero().squeeze(1)


def _relu_layers(root: Root) -> list[int]:
    return [
        layer for layer, kind in enumerate(root.net.system.kinds) if layer and kind == Kind.RELU
    ]


def _narrow(root: Root, neuron: Tensor, least: Tensor) -> None:
    """`least` (2 * neurons,) holds lower bounds on each z and -z, interleaved."""
    low, high = root.region.bounds[0]
    low[neuron], high[neuron] = low[neuron].fmax(least[0::2]), high[neuron].fmin(-least[1::2])


def _trees_of(neuron: Tensor) -> Tensor:
    return torch.stack([2 * neuron, 2 * neuron + 1], 1).view(-1)


def _bound_leaves(
    root: Root,
    layer: int,
    tree: Tensor,
    path: Tensor,
    duals: Tensor,
    schedule: Schedule,
    meter: Meter,
    node: Tensor | None = None,
    ranks: bool = True,
) -> tuple[Tensor, Tensor]:
    """Each leaf's exact bound and, if it `ranks`, the neuron to split it on, or -1.

    `tree` is in local numbers.
    """
    net, (low, high) = root.net, root.region.bounds[0]
    meter.deadline.check()
    meter.work += len(tree) * net.work[layer - 1] * (2 * schedule.steps + 6) + 4 * net.costs.call
    bounds = root.impose(root.region.bounds.repeat(len(path), 1, 1), path)
    region = root.region._replace(bounds=bounds)
    tasks = Tasks(
        torch.arange(len(tree), device=net.device), duals, layer, tree // 2, 1 - 2 * (tree % 2)
    )
    if schedule.steps:
        net.program.bound(region, tasks, schedule, exact=False)
    bound = net.program.bound(region, tasks, CROWN, True, Detail.ALL if ranks else Detail.NONE)
    if net.log and node is not None:
        net.log.bounded(net, node, region.bounds, duals, layer=layer)
    value = bound.value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    against = (high < 0).to(torch.int8) - (low > 0).to(torch.int8)
    value[(path * against).amax(1) > 0] = torch.inf  # a phase that the root excludes
    if not ranks:
        return value, tree[:0]
    height = torch.where((low < 0) & (high > 0) & net.relu, low * high / (high - low), 0)
    loss = bound.coefficient[:, net.inputs :].clamp(max=0).mul_(height)
    loss, choice = torch.where((path == 0) & (height < 0), loss, 0).max(1)
    return value, torch.where(loss > 0, choice, -1)


def _grow(
    root: Root, layer: int, tree: Tensor, splits: int, meter: Meter
) -> tuple[Tensor, Tensor, Tensor]:
    """The leaves' bounds (trees, leaves), infinite where there is none; their paths and duals."""
    net, shape = root.net, (len(tree), splits + 1)
    value, choice = root.region.scale.new_full(shape, torch.inf), tree.new_zeros(shape)
    paths = tree.new_zeros((*shape, net.neurons), dtype=torch.int8)
    duals = tree.new_empty((*shape, 2, net.neurons), dtype=torch.float32)
    first, nodes = default_duals(net, len(tree)), tree.new_zeros(shape)
    nodes[:, 0] = net.log.plant_lemmas(net, tree) if net.log else 0
    value[:, 0], choice[:, 0] = _bound_leaves(
        root, layer, tree, paths[:, 0], first, _FIRST, meter, nodes[:, 0]
    )
    duals[:, 0] = first
    for fresh in range(1, splits + 1):
        least, weakest = value.min(1)
        neuron = choice.gather(1, weakest[:, None])
        chosen = ((least < 0) & (neuron[:, 0] >= 0)).nonzero().squeeze(1)
        if not len(chosen):
            break
        both, parent = chosen.repeat(2), weakest[chosen].repeat(2)
        phase = torch.ones_like(both, dtype=torch.int8)
        phase[len(chosen) :] = -1
        path = paths[both, parent].scatter_(1, neuron[both], phase[:, None])
        own = duals[both, parent]
        leaf, node = (both, torch.where(phase > 0, parent, fresh)), None
        if net.log:
            split = (
                nodes[chosen, weakest[chosen]],
                net.inputs + neuron[chosen, 0],
                least.new_zeros(len(chosen)),
            )
            nodes[leaf] = node = net.log.split(net, *split).flip(1).T.flatten()
        bound, following = _bound_leaves(root, layer, tree[both], path, own, _LATER, meter, node)
        value[leaf] = bound.maximum(least[both])
        choice[leaf] = following
        paths[leaf] = path
        duals[leaf] = own
    return value, paths, duals


def probe(root: Root, splits: int, meter: Meter) -> NeuronTrees | None:
    """Tighten `root`'s open ReLUs in place; give the trees, unless they are too large to keep."""
    net, parts, entries = root.net, [], 0
    size = max(8, _CHUNK_ENTRIES // (2 * (splits + 1) * net.neurons))
    origin = net.tensor(net.origin)
    for layer in _relu_layers(root):
        for neuron in filter(len, _open_neurons(root, layer).split(size)):
            value, paths, duals = _grow(root, layer, _trees_of(neuron), splits, meter)
            _narrow(root, neuron, value.amin(1))
            if (entries := entries + paths.numel()) <= _KEPT_ENTRIES:
                # Every split is of an open neuron, so no leaf is empty: an infinite one is unused.
                tree, leaf = (value < torch.inf).nonzero().unbind(1)
                parts.append(
                    (_trees_of(origin[neuron])[tree], paths[tree, leaf], duals[tree, leaf])
                )
    if not parts or entries > _KEPT_ENTRIES:
        return None
    tree, paths, duals = (torch.cat(column) for column in zip(*parts, strict=True))
    return NeuronTrees(net.origin, tree, paths, duals, tree.new_empty(len(tree), 0))


def probe_again(root: Root, neuron_trees: NeuronTrees, meter: Meter) -> None:
    """Tighten in place with an earlier root's trees; a neuron without one gets a single leaf."""
    schedule = _AGAIN._replace(steps=int(neuron_trees.steps))
    for layer in _relu_layers(root):
        neuron = _open_neurons(root, layer)
        if not len(neuron):
            continue
        least = root.region.scale.new_full((2 * len(neuron),), torch.inf)
        for owner, path, duals, node in _old_leaves(root, neuron_trees, neuron):
            tree = _trees_of(neuron)[owner]
            value, _ = _bound_leaves(root, layer, tree, path, duals, schedule, meter, node, False)
            least.scatter_reduce_(0, owner, value, "amin")
        _narrow(root, neuron, least)


def _old_leaves(
    root: Root, old: NeuronTrees, neuron: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor | None]]:
    """Batches that cover both ends of these neurons: each leaf's end, path, duals and node."""
    net, trees = root.net, _trees_of(neuron)
    wanted = _trees_of(net.tensor(net.origin)[neuron])
    kept = torch.isin(old.tree, wanted).nonzero().squeeze(1)
    if net.log:
        net.log.plant_lemmas(
            net, trees[torch.searchsorted(wanted, old.tree[kept])], old.node[kept, 1]
        )
    size = int(
        min(max(64, net.costs.batch_bytes / (24 * net.neurons)), _CHUNK_ENTRIES / net.neurons + 1)
    )
    for index in filter(len, kept.split(size)):
        # A split on a neuron that this root has folded away is dropped, which only widens its leaf.
        path = net.columns_from(old.origin, old.path[index])
        duals = net.columns_from(old.origin, old.duals[index], default_duals(net, 1))
        node = old.node[index, 0] if net.log else None
        yield torch.searchsorted(wanted, old.tree[index]), path, duals, node
    if len(missing := (~torch.isin(wanted, old.tree)).nonzero().squeeze(1)):
        path = missing.new_zeros((len(missing), net.neurons), dtype=torch.int8)
        node = net.log.plant_lemmas(net, trees[missing]) if net.log else None
        yield missing, path, default_duals(net, len(missing)), node
