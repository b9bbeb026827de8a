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
    ball: Ball | None

    def to(self, device: torch.device) -> "Sample":
        ranges = Ranges(*(part.to(device) for part in self.ranges))
        ball = self.ball
        if ball is not None:
            ball = ball._replace(centre=ball.centre.to(device), scale=ball.scale.to(device))
        return Sample(self.system, ranges, ball)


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
        box = np.abs(box) * [[-1], [1]]  # so that each box holds the ball's centre
        centre = torch.zeros(shape.inputs, dtype=torch.float64)
        ball = Ball(shape.norm, centre, torch.ones_like(centre), radius=0.5)
    ranges = Ranges(*(torch.tensor(part) for part in (box, bounds, np.ones(neurons))))
    return Sample(system, ranges, ball)
