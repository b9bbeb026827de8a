"""Splitting on inputs."""

import torch
from torch import Tensor

from incbab.bounds.neurons import Influence, Root
from incbab.search.domains import Domains


def score_inputs(
    root: Root, domains: Domains, coefficient: Tensor, influences: list[Influence]
) -> Tensor:
    """(domains, n): how much of each bound's looseness is owed to each input's width.

    A relaxed neuron costs about its coefficient times its triangle's height, and the inputs
    share that cost as they share the neuron's range.
    """
    n, width = root.net.inputs, domains.box[:, 1] - domains.box[:, 0]
    score = 0.05 * coefficient[:, :n].abs() * width
    if influences:
        domain, neuron, slope = (torch.cat(parts) for parts in zip(*influences, strict=True))
        low, high = domains.bounds[domain, :, neuron].unbind(1)
        height = (low * high / (low - high)).clamp(min=0)
        if root.net.smooth_layers:
            height = torch.where(
                root.net.smooth[neuron], (high - low).square().minimum(high - low) / 20, height
            )
        slope *= width.index_select(0, domain)
        cost = coefficient[domain, n + neuron].abs() * height / slope.sum(1)
        score.index_add_(0, domain, (slope * cost.unsqueeze(1)).nan_to_num_(0))
    # No input is starved, even where the bound is blind to it.
    score = score.nan_to_num_(0)
    relative = (width / (root.region.box[:, 1] - root.region.box[:, 0])).nan_to_num_(0)
    return score + relative * (0.02 * score.amax(1, keepdim=True) + 1e-300)


def split_inputs(parents: Domains, index: Tensor, score: Tensor, levels: int) -> Domains:
    """Halve parent `index[i]`'s box `levels` times, each time along the best of `score[i]`."""
    box = parents.box.index_select(0, index)
    for _ in range(levels):
        axis = score.argmax(1, keepdim=True)
        chosen = torch.zeros_like(score, dtype=torch.bool).scatter_(1, axis, True)
        low, high = box.unbind(1)
        middle = (low + high) / 2
        ends = [low, torch.where(chosen, middle, high), torch.where(chosen, middle, low), high]
        box = torch.stack(ends, 1).view(2 * len(box), 2, -1)
        score = torch.where(chosen, score / 2, score).repeat_interleave(2, 0)
    children = parents.take(index.repeat_interleave(2**levels))
    return children._replace(box=box, share=children.share / 2**levels)
