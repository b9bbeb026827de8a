"""Splitting domains: at a neuron, or at the middle of an input."""

import torch
from torch import Tensor

from incbab.base.stats import Meter
from incbab.bounds.neurons import Influence, Root
from incbab.bounds.system import System
from incbab.search.branching import Evidence, Rule
from incbab.search.domains import IMPLIED, Domains
from incbab.search.recorder import Recorder
from incbab_kernels import ALPHA, BETA, LOWER, UPPER, Schedule, Tasks

BELOW, ABOVE = range(2)  # a split's two children


def _costs_of_pairs(system: System, coefficient: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """(domains, N), as are the arguments: about what the pairs' shared lines take off each bound.

    That ends once both neurons are stable, so each gets half of the blame, which on ACAS Xu saves
    up to a fifth of the domains.
    """
    costs = torch.zeros_like(low)
    for layer, partners in system.partners.items():
        own = slice(*system.layout.starts[layer : layer + 2])
        half = coefficient[:, own].abs() * high[:, own].maximum(-low[:, own]) / 2
        costs.index_add_(1, partners.first, half)
        costs.index_add_(1, partners.second, half)
    return costs


def rank_neurons(root: Root, evidence: Evidence, relaxed: Tensor, rule: Rule, count: int) -> Tensor:
    """(domains, count) neurons, best first; past the relaxed ones, the best is repeated."""
    score = rule(evidence)
    if root.system.smooth_layers:
        gaps = root.system.gaps(evidence.low, evidence.high, root.ranges.bounds[0])
        score = torch.where(root.system.smooth, evidence.coefficient.abs() * gaps, score)
    if root.system.partners:
        score += _costs_of_pairs(root.system, evidence.coefficient, evidence.low, evidence.high)
    score = torch.where(relaxed, score.nan_to_num(0).clamp(min=0), -1)
    if count == 1:
        return score.argmax(1, keepdim=True)
    best = score.topk(min(count, score.shape[1]))
    return torch.where(best.values < 0, best.indices[:, :1], best.indices)


def split_neurons(
    root: Root,
    parents: Domains,
    index: Tensor,
    neuron: Tensor,
    coefficient: Tensor,
    recorder: Recorder | None = None,
) -> Domains:
    """Children 2i (below) and 2i + 1 (above) of parent `index[i]`, split on `neuron[i]`.

    `coefficient[i]` is that neuron's in the parent's bound.
    """
    system = root.system
    count = len(index)
    children = parents.take(torch.stack([index, index], 1).view(-1))
    pair = torch.arange(count, device=system.device)
    bounds = children.bounds.view(count, 2, 2, -1)  # (parents, children, ends, N)
    duals = children.duals.view(count, 2, 2, -1)
    low = bounds[pair, BELOW, LOWER, neuron]
    high = bounds[pair, BELOW, UPPER, neuron]
    point = system.split_points(neuron, low, high)
    bounds[pair, BELOW, UPPER, neuron] = high.minimum(point)
    bounds[pair, ABOVE, LOWER, neuron] = low.maximum(point)
    relu = system.relu[neuron]
    depth = (1 - parents.share[index].log2()).clamp(max=IMPLIED - 1).to(torch.int8) * relu
    children.path.view(count, 2, -1)[pair, :, neuron] = torch.stack([-depth, depth], 1)
    # The parent's lower line gave lam = alpha * a. A child has lam = slope * a + beta, with a slope
    # of 0 below the split and 1 above it. These betas keep lam, so each starts from that bound.
    a = coefficient.clamp(min=0).float() * relu  # (parents,) zero where the upper line was used
    lam = a * duals[pair, BELOW, ALPHA, neuron].nan_to_num(0.5)  # NaN: alpha was never optimised
    duals[pair, :, BETA, neuron] = torch.stack([lam, lam - a], 1).nan_to_num_(0, 0, 0)
    children.share.mul_(0.5)
    if recorder:
        node = recorder.split(parents.node[index], system.inputs + neuron, point)
        return children._replace(node=node.view(-1))
    return children


def look_ahead(
    root: Root,
    parents: Domains,
    index: Tensor,
    candidates: Tensor,
    coefficient: Tensor,
    schedule: Schedule,
    meter: Meter,
    recorder: Recorder | None,
) -> Domains:
    """Filtered strong branching: bound both children of each candidate, and keep the best pair."""
    system = root.system
    count, width = candidates.shape
    neuron = candidates.reshape(-1)
    tried = split_neurons(
        root, parents, index.repeat_interleave(width), neuron, coefficient.flatten()
    )
    meter.work += tried.size * system.work[-1] * (2 * schedule.steps + 2) + system.costs.call
    tasks = Tasks(torch.arange(tried.size, device=system.device), tried.duals)
    value = system.program.bound(tried.ranges(root), tasks, schedule, exact=False).value
    # The part of the parent's gap that each child leaves; a tree grows with the sum of its powers.
    left = (value.clamp(max=0) / tried.value.clamp(max=-1e-30)).nan_to_num(1)
    best = left.view(count, width, 2).pow(4).sum(2).argmin(1)
    best += width * torch.arange(count, device=system.device)
    children = tried.take(torch.stack([2 * best, 2 * best + 1], 1).view(-1))
    if recorder:
        low, high = parents.bounds[index, :, neuron[best]].unbind(1)
        point = system.split_points(neuron[best], low, high)
        node = recorder.split(parents.node[index], system.inputs + neuron[best], point)
        return children._replace(node=node.view(-1))
    return children


def score_inputs(
    root: Root, domains: Domains, coefficient: Tensor, influences: list[Influence]
) -> Tensor:
    """(domains, n): how much of each bound's looseness is owed to each input's width.

    A relaxed neuron costs about its coefficient times its triangle's height, and the inputs
    share that cost as they share the neuron's range.
    """
    n = root.system.inputs
    width = domains.box[:, 1] - domains.box[:, 0]
    score = 0.05 * coefficient[:, :n].abs() * width
    if influences:
        domain, neuron, slope = (torch.cat(parts) for parts in zip(*influences, strict=True))
        low, high = domains.bounds[domain, :, neuron].unbind(1)
        cost = coefficient[domain, n + neuron].abs() * (low * high / (low - high)).clamp(min=0)
        if root.system.smooth_layers:
            gaps = root.system.gaps(
                domains.bounds[:, 0], domains.bounds[:, 1], root.ranges.bounds[0]
            )
            costs = coefficient[:, n:].abs() * gaps
            if root.system.twins is not None:  # only the first of them has an influence
                costs = torch.zeros_like(costs).index_add_(1, root.system.twins, costs)
            cost = torch.where(root.system.smooth[neuron], costs[domain, neuron], cost)
        if root.system.partners:
            costs = _costs_of_pairs(root.system, coefficient[:, n:], *domains.bounds.unbind(1))
            cost = cost + costs[domain, neuron]
        slope *= width.index_select(0, domain)
        cost /= slope.sum(1)
        score.index_add_(0, domain, (slope * cost.unsqueeze(1)).nan_to_num_(0))
    # No input is starved, even where the bound is blind to it.
    score = score.nan_to_num_(0)
    relative = (width / (root.ranges.box[:, 1] - root.ranges.box[:, 0])).nan_to_num_(0)
    gap = domains.value.abs().nan_to_num(0, 0).unsqueeze(1) / 4
    return score + relative * (0.02 * score.amax(1, keepdim=True).maximum(gap) + 1e-300)


def split_inputs(
    parents: Domains, index: Tensor, score: Tensor, levels: int, recorder: Recorder | None = None
) -> Domains:
    """Halve parent `index[i]`'s box `levels` times, each time along the best of `score[i]`."""
    box = parents.box.index_select(0, index)
    children = parents.take(index.repeat_interleave(2**levels))
    node = parents.node[index] if recorder else children.node
    for _ in range(levels):
        axis = score.argmax(1, keepdim=True)
        chosen = torch.zeros_like(score, dtype=torch.bool).scatter_(1, axis, True)
        low, high = box.unbind(1)
        middle = (low + high) / 2
        if recorder:
            node = recorder.split(node, axis[:, 0], middle.gather(1, axis)[:, 0]).view(-1)
        ends = [low, torch.where(chosen, middle, high), torch.where(chosen, middle, low), high]
        box = torch.stack(ends, 1).view(2 * len(box), 2, -1)
        score = torch.where(chosen, score / 2, score).repeat_interleave(2, 0)
    return children._replace(box=box, share=children.share / 2**levels, node=node)
