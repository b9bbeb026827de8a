"""CROWN on a layer's neurons, each row of coefficients held only within its window.

This is the kernels' backward pass with the default lines, and gives up the same margins. A chunk
of neighbouring neurons goes back together, with a column for each end of each.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.base.stats import Meter
from incbab.bounds.large.columns import Columns, along_a_curve, convolve_windows, summed
from incbab.bounds.large.program import GraphSystem
from incbab.network import nodes
from incbab.network.layers import Layer
from incbab.network.nodes import Convolution, Node
from incbab_kernels import ROUNDING, lines

_NEURONS = 32  # of a chunk: both ends of each make the widest columns that the kernel takes


class _Lines(NamedTuple):
    """Of a layer, in its tensor's order. Axis 0 is for a positive and a negative coefficient."""

    slope: Tensor  # (2, size)
    constant: Tensor  # (2, size), with the layer's bias and margin
    counts: Tensor  # (size,) bool: any of these is not zero


class Rows:
    def __init__(self, system: GraphSystem, box: Tensor, meter: Meter) -> None:
        self._system = system
        self._box = box
        self._meter = meter
        self._lines: list[_Lines] = []

    @property
    def layers(self) -> int:
        return len(self._lines)

    def _bias(self, layer: Layer) -> Tensor:
        return self._system.operators.forward(layer, {}, self._box.new_ones(1, 1))[0]

    def append(self, layer: Layer, ends: Tensor, scale: Tensor) -> None:
        """Take in the next layer, once its ends (2, size) are final."""
        zeros = torch.zeros_like(scale)
        sign = ends.new_tensor([[1.0], [-1.0]])
        state = lines.Layer(*ends.new_zeros(len(lines.Layer._fields), *ends.shape))
        state.low.copy_(ends[0])
        state.high.copy_(ends[1])
        state.alpha.fill_(torch.nan)
        state.coefficient.copy_(sign)
        lines.relax(layer.kind, state, zeros, zeros)
        slope = state.slope.clone()
        margin = sign * slope.abs() * ROUNDING * scale
        constant = state.intercept + slope * self._bias(layer) - margin
        self._lines.append(_Lines(slope, constant, ((slope != 0) | (constant != 0)).any(0)))

    def ends(self, layer: Layer, elements: Tensor, scale: Tensor) -> Tensor:
        """(2, size) for the next layer; NaN but for these elements."""
        bias = self._bias(layer)
        ends = scale.new_full((2, len(scale)), torch.nan)
        chunks = elements[along_a_curve(layer.z, elements)].split(_NEURONS) if len(elements) else ()
        results = self._system.team.run([partial(self._least, layer, chunk) for chunk in chunks])
        for chunk, (least, work) in zip(chunks, results, strict=True):
            lower, negated = least.view(2, -1)[:, : len(chunk)] - ROUNDING * scale[chunk]
            ends[:, chunk] = torch.stack([lower, -negated]) + bias[chunk]
            self._meter.work += work + self._system.costs.call
        return ends

    def _least(self, top: Layer, chunk: Tensor) -> tuple[Tensor, int]:
        """Lower bounds on z and then on -z, without their bias; and the work that they took."""
        self._meter.deadline.check()
        unit = self._box.new_zeros(len(chunk), _NEURONS).fill_diagonal_(1)
        held = dict[Node, Columns]()
        least = unit.new_zeros(2 * _NEURONS)
        work = self._pull(top, Columns(chunk, torch.cat([unit, -unit], 1)), held)
        for layer, own in reversed(
            list(zip(self._system.layout.layers, self._lines, strict=False))
        ):
            if (a := held.pop(layer.h, None)) is None:
                continue
            index, values = a.take(own.counts[a.elements].nonzero().squeeze(1))
            positive = values.clamp(min=0)
            negative = values.clamp_(max=0)
            constant = own.constant[:, index]
            slope = own.slope[:, index, None]
            least += constant[0] @ positive + constant[1] @ negative
            lam = positive.mul_(slope[0]).addcmul_(negative, slope[1])
            work += self._pull(layer, Columns(index, lam), held) if len(index) else 0
        for index, values in held.values():  # the input alone is left
            low, high = self._box[:, index]
            least += low @ values.clamp(min=0) + high @ values.clamp(max=0)
        return least, work

    def _pull(self, layer: Layer, lam: Columns, held: dict[Node, Columns]) -> int:
        """From the coefficients on a layer's z, add to those on the tensors that it reads."""
        work = 0

        def add(node: Node, part: Columns) -> None:
            if len(part.elements):
                held[node] = summed(node.size, held[node], part) if node in held else part

        add(layer.z, lam)
        for node in reversed(layer.steps):
            if (y := held.pop(node, None)) is not None:
                parts, own = self._transposed(node, y)
                work += own
                for source, part in zip(node.sources, parts, strict=True):
                    add(source, part)
        return work

    def _transposed(self, node: Node, y: Columns) -> tuple[list[Columns], int]:
        operators = self._system.operators
        if isinstance(node, Convolution) and node.axes:
            filters = operators.filters(node, False, backwards=True)
            sites = np.ones(node.sources[0].size // filters.written, bool)
            x, work = convolve_windows(filters, y, sites.reshape(-1, len(filters.taps)))
            return [x], work
        if isinstance(node, Convolution):
            dense = y.values.new_zeros(node.size, y.values.shape[1]).index_copy_(0, *y)
            values = operators.convolve(node, dense.T, backwards=True).T
            reached = values.any(1).nonzero().squeeze(1)
            return [Columns(reached, values[reached])], node.work * values.shape[1]
        if isinstance(node, nodes.Gather):
            index, rows = operators.index(node)[y.elements].unique(return_inverse=True)
            values = y.values.new_zeros(len(index), y.values.shape[1]).index_add_(0, rows, y.values)
            cuts = torch.searchsorted(index, index.new_tensor(node.offsets)).tolist()
            spans = zip(cuts, cuts[1:], node.offsets, strict=False)
            return [Columns(index[a:b] - first, values[a:b]) for a, b, first in spans], 0
        if isinstance(node, nodes.Scale):
            factors = operators.weights(node, torch.float64).expand(node.shape).take(y.elements)
            return [Columns(y.elements, y.values * factors[:, None])], 0
        return [y] * len(node.sources), 0
