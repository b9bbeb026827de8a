"""Random systems and batches of domains, on which the kernels are compared with the reference."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array

from incbab_kernels.balls import Ball
from incbab_kernels.functions import Kind
from incbab_kernels.interface import Ranges, SparseSystem


class Shape(NamedTuple):
    """By default, a layer is wider than a kernel's block and the batch longer than its tile."""

    inputs: int = 7
    widths: tuple[int, int, int] = (300, 37, 2)  # of two hidden layers, and of the rows
    domains: int = 19
    second: int = Kind.RELU  # the kind of the second layer
    density: float = 1.0  # the share of the weights that are not zero
    norm: int = 0  # of a ball around the inputs; 0 for none


class Sample(NamedTuple):
    system: SparseSystem
    ranges: Ranges

    def to(self, device: torch.device) -> "Sample":
        ball = self.ranges.ball
        box, bounds, scale = (part.to(device) for part in self.ranges[:3])
        return Sample(self.system, Ranges(box, bounds, scale, ball.to(device) if ball else None))


def draw(shape: Shape, seed: int = 0) -> Sample:
    """On the host. Every layer reads all that comes before it."""
    random = np.random.default_rng(seed)
    starts = tuple(np.cumsum([0, *shape.widths]).tolist())
    neurons = starts[-1]
    weight = np.zeros((neurons, shape.inputs + neurons))
    for first, last in pairwise(starts):
        block = weight[first:last, : shape.inputs + first]
        present = random.random(block.shape, np.float32) < shape.density
        block[present] = random.normal(0, 0.1, present.sum())
    kinds = (Kind.RELU, shape.second, Kind.LINEAR)
    system = SparseSystem(csr_array(weight), random.normal(0, 0.1, neurons), starts, kinds)

    box = np.sort(random.normal(size=(shape.domains, 2, shape.inputs)), 1)
    bounds = np.sort(random.normal(size=(shape.domains, 2, neurons)), 1)
    ball = None
    if shape.norm:
        box = np.abs(box) * [[-1], [1]]  # so that each box holds its ball's centre,
        centre = box.mean(1) / 2
        centre[0, 0] = box[0, 1, 0] + 0.05  # but for the first, which lies just outside
        scale = random.uniform(0.5, 2, shape.inputs)
        radius = random.uniform(0.2, 0.6, shape.domains)
        ball = Ball(shape.norm, torch.tensor(centre), torch.tensor(scale), torch.tensor(radius))
    ranges = Ranges(torch.tensor(box), torch.tensor(bounds), torch.ones(neurons).double(), ball)
    return Sample(system, ranges)
