"""Scales that follow a batch of domains, in place of those that the root's loose bounds gave.

A domain's bounds hold at every point that it is asked about. So the model's terms there are no
larger than those bounds allow, and nor is its rounding.
"""

from dataclasses import replace

import torch
from torch import Tensor

from incbab.bounds.neurons import Root
from incbab.bounds.rounding import LARGEST
from incbab.bounds.system import System
from incbab_kernels import Kind, Ranges, lines


def magnitudes_in(system: System, ranges: Ranges) -> Tensor:
    """(n + N,) the largest absolute value of each x and h in any domain; zero for the rows."""
    low = ranges.bounds[:, 0].amin(0)
    high = ranges.bounds[:, 1].amax(0)
    sizes = torch.where(system.relu, high.clamp(min=0), high.maximum(-low))
    for layer, kind in enumerate(system.layout.kinds):
        if kind > Kind.RELU:
            own = slice(*system.layout.starts[layer : layer + 2])
            sizes[own] = lines.image(kind, torch.stack([low[own], high[own]])).abs().amax(0)
    sizes[system.hidden :] = 0
    return torch.cat([ranges.box.abs().amax((0, 1)), sizes])


def rescaled(root: Root, ranges: Ranges) -> Root:
    """`root`, with scales that hold only for the domains of `ranges`."""
    system = root.system
    if system.device_scale_map is None:
        return root
    matrix, offset = system.device_scale_map
    magnitudes = magnitudes_in(system, ranges)
    scale = matrix @ magnitudes + offset
    scale = torch.where(scale < LARGEST, scale, torch.inf)
    if not root.rows_are_finite:  # else no smaller region can overflow either
        sizes = magnitudes.cpu().numpy()
        if system.is_too_large(sizes.max()):
            return root
        if system.overflow and system.overflow.fails(sizes):
            scale[system.hidden :] = torch.inf
    return replace(root, ranges=root.ranges._replace(scale=scale.fmin(root.ranges.scale)))
