"""Neuron bounds for many unrelated boxes at once."""

import torch
from torch import Tensor

from incbab.base.stats import Meter
from incbab.bounds.neurons import CROWN, tighten_layer
from incbab.bounds.system import System
from incbab_kernels import ROUNDING, Ranges, lines


def hull_of(ends: Tensor) -> Tensor:
    """(2, width) around ranges (count, 2, width)."""
    return torch.stack([ends[:, 0].amin(0), ends[:, 1].amax(0)])


def bound_boxes(system: System, boxes: Tensor, meter: Meter) -> Ranges:
    """As `bound_root` does for one box. All (boxes, 2, n) share the scale of their hull."""
    layout = system.layout
    n = system.inputs
    count = len(boxes)
    values = torch.nn.functional.pad(boxes, (0, system.neurons))
    ranges = Ranges(
        boxes, boxes.new_empty(count, 2, system.neurons), boxes.new_empty(system.neurons)
    )
    sides = boxes.new_tensor([[-1], [1]])
    ranges.bounds[:] = sides * torch.inf
    for layer, kind in enumerate(layout.kinds):
        own = slice(*layout.starts[layer : layer + 2])
        ranges.scale[own] = scale = system.intervals(layer, hull_of(values))[2]
        if own.stop == system.neurons:
            break
        # One margin for the sums' rounding, and one for the error that the scale states.
        ends = system.walk.ranges(layer, values) + sides * (2 * ROUNDING * scale)
        ranges.bounds[:, :, own] = torch.where(ends.isfinite(), ends, sides * torch.inf)
        ranges.bounds[:, 0, own].clamp_(min=system.floors.get(layer, -torch.inf))
        if layer:
            tighten_layer(system, ranges, layer, CROWN, meter)
        image = lines.image(kind, ranges.bounds[:, :, own].transpose(0, 1).reshape(2, -1))
        values[:, :, n + own.start : n + own.stop] = image.view(2, count, -1).transpose(0, 1)
    return ranges
