"""Neuron bounds for many unrelated boxes at once."""

import torch
from torch import Tensor

from incbab.bounds.compiled import Compiled
from incbab.bounds.neurons import CROWN, tighten_layer
from incbab.stats import Meter
from incbab_kernels import ROUNDING, Region, lines


def hull_of(ends: Tensor) -> Tensor:
    """(2, width) around ranges (count, 2, width)."""
    return torch.stack([ends[:, 0].amin(0), ends[:, 1].amax(0)])


def bound_boxes(net: Compiled, boxes: Tensor, meter: Meter) -> Region:
    """As `bound_root` does for one box. All (boxes, 2, n) share the scale of their hull."""
    system, n, count = net.system, net.inputs, len(boxes)
    values = torch.nn.functional.pad(boxes, (0, net.neurons))
    region = Region(boxes, boxes.new_empty(count, 2, net.neurons), boxes.new_empty(net.neurons))
    sides = boxes.new_tensor([[-1], [1]])
    region.bounds[:] = sides * torch.inf
    for layer, kind in enumerate(system.kinds):
        own = slice(*system.starts[layer : layer + 2])
        region.scale[own] = scale = net.intervals(layer, hull_of(values))[2]
        if own.stop == net.neurons:
            break
        # One margin for the sums' rounding, and one for the error that the scale states.
        ends = net.walk.ranges(layer, values) + sides * (2 * ROUNDING * scale)
        region.bounds[:, :, own] = torch.where(ends.isfinite(), ends, sides * torch.inf)
        region.bounds[:, 0, own].clamp_(min=net.floors.get(layer, -torch.inf))
        if layer:
            tighten_layer(net, region, layer, CROWN, meter)
        image = lines.image(kind, region.bounds[:, :, own].transpose(0, 1).reshape(2, -1))
        values[:, :, n + own.start : n + own.stop] = image.view(2, count, -1).transpose(0, 1)
    return region
