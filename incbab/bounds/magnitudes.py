"""Scales that follow a batch of domains, in place of those that the root's loose bounds gave.

A domain's bounds hold at every point that it is asked about. So the model's terms there are no
larger than those bounds allow, and nor is its rounding.
"""

from dataclasses import replace

import torch
from torch import Tensor

from incbab.bounds.compiled import Compiled
from incbab.bounds.neurons import Root
from incbab.bounds.rounding import LARGEST
from incbab_kernels import Kind, Region, lines


def magnitudes_in(net: Compiled, region: Region) -> Tensor:
    """(n + N,) the largest absolute value of each x and h in any domain; zero for the rows."""
    low = region.bounds[:, 0].amin(0)
    high = region.bounds[:, 1].amax(0)
    sizes = torch.where(net.relu, high.clamp(min=0), high.maximum(-low))
    for layer, kind in enumerate(net.system.kinds):
        if kind > Kind.RELU:
            own = slice(*net.system.starts[layer : layer + 2])
            sizes[own] = lines.image(kind, torch.stack([low[own], high[own]])).abs().amax(0)
    sizes[net.hidden :] = 0
    return torch.cat([region.box.abs().amax((0, 1)), sizes])


def rescaled(root: Root, region: Region) -> Root:
    """`root`, with scales that hold only for the domains of `region`."""
    net = root.net
    if net.device_scale_map is None:
        return root
    matrix, offset = net.device_scale_map
    magnitudes = magnitudes_in(net, region)
    scale = matrix @ magnitudes + offset
    scale = torch.where(scale < LARGEST, scale, torch.inf)
    if not root.rows_are_finite:  # else no smaller region can overflow either
        sizes = magnitudes.cpu().numpy()
        if net.is_too_large(sizes.max()):
            return root
        if net.overflow and net.overflow.fails(sizes):
            scale[net.hidden :] = torch.inf
    return replace(root, region=root.region._replace(scale=scale.fmin(root.region.scale)))
