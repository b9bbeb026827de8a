"""Columns of coefficients, pushed forwards through the operators within their windows.

A column says how a tensor moves with one variable. Neighbouring variables travel together as a
chunk, which holds only the elements that any of them reaches and that the property reads.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.large.operators import Operators
from incbab.network import nodes
from incbab.network.graph import evaluate
from incbab.network.layers import Layer
from incbab.network.nodes import Convolution, Node

if TYPE_CHECKING:
    from incbab_kernels.cpu.convolve import Filters

_LANES = 8  # a chunk's width is a multiple of the kernel's
# Wider chunks cost fewer calls and less indexing, but their members' windows overlap less.
_WIDEST = 64
_CHUNKS = 8


class Columns(NamedTuple):
    elements: Tensor  # (rows,) distinct ones of a tensor, in any order
    values: Tensor  # (rows, width) float64

    def take(self, rows: Tensor) -> "Columns":
        return Columns(self.elements.index_select(0, rows), self.values.index_select(0, rows))


@dataclass
class Chunk:
    variables: Tensor  # (at most width,) their numbers
    radius: Tensor  # (width,) how far each is from its centre at most
    held: dict[Node, Columns]  # for the tensors that are still to be read
    work: int = 0  # multiply-adds since it was last cleared

    @property
    def nbytes(self) -> int:
        return sum(part.values.nbytes + part.elements.nbytes for part in self.held.values())


def along_a_curve(node: Node, elements: Tensor) -> Tensor:
    """An order in which any run of an image's elements covers a compact patch: Morton's."""
    if len(node.shape) < 3:
        return elements.argsort()
    coordinates = np.unravel_index(elements.cpu().numpy(), node.shape)
    channels_last = len(node.shape) == 4 and node.shape[3] <= 4 < node.shape[1]
    key = np.zeros(len(elements), np.int64)
    for axis, place in enumerate(coordinates[1:3] if channels_last else coordinates[2:4]):
        for bit in range(int(place.max()).bit_length()):
            key |= (place >> bit & 1) << (2 * bit + axis)
    return torch.from_numpy(np.argsort(key, kind="stable")).to(elements.device)


def new_chunks(node: Node, elements: Tensor, radius: Tensor, first: int) -> list[Chunk]:
    """A unit column for each of a tensor's `elements`, which become variables `first`, ..."""
    if not len(elements):
        return []
    chunks = []
    width = min(_WIDEST, _LANES * (1 + len(elements) // (_LANES * _CHUNKS)))
    for part in along_a_curve(node, elements).split(width):
        values = radius.new_zeros(len(part), -(-len(part) // _LANES) * _LANES).fill_diagonal_(1)
        held = {node: Columns(elements[part], values)}
        chunks.append(Chunk(first + part, radius[part] @ values, held))
    return chunks


class Pusher:
    """Takes chunks through one layer. Several threads may share it."""

    def __init__(
        self, operators: Operators, layer: Layer, wanted: Mapping[Node, np.ndarray]
    ) -> None:
        self._operators = operators
        self._layer = layer
        self._sites = {}
        self._factors = {}
        self._masks = {}
        for node in layer.steps:
            mask = wanted.get(node)
            if isinstance(node, Convolution) and node.axes and operators.fused:
                self._sites[node] = node.sites(np.ones(node.size, bool) if mask is None else mask)
            elif isinstance(node, nodes.Scale):
                self._factors[node] = (
                    operators.weights(node, torch.float64).expand(node.shape).ravel()
                )
            elif isinstance(node, Convolution | nodes.Gather) and mask is not None:
                self._masks[node] = torch.from_numpy(mask).to(operators.device)

    def push(self, chunk: Chunk) -> Columns | None:
        """The chunk's columns of the layer's z; None if they are all zero."""

        def step(node: Node, operands: list[Columns | None]) -> Columns | None:
            present = [part for part in operands if part is not None]
            if not present:
                return None
            if isinstance(node, Convolution):
                result = self._convolve(node, present[0], chunk)
            elif isinstance(node, nodes.Gather):
                result = self._gather(node, operands)
            elif isinstance(node, nodes.Scale):
                index, values = present[0]
                result = Columns(
                    index, values * self._factors[node].index_select(0, index)[:, None]
                )
            else:  # a Shift moves only the centre
                result = summed(node.size, *present) if len(present) > 1 else present[0]
            return result if len(result.elements) else None

        layer = self._layer
        given = {node: chunk.held.get(node) for node in layer.reads}
        return evaluate(layer.steps, given, step)[layer.z] if any(given.values()) else None

    def _convolve(self, node: Convolution, x: Columns, chunk: Chunk) -> Columns:
        width = x.values.shape[1]
        if node in self._sites:
            filters = self._operators.filters(node, False)
            result, work = convolve_windows(filters, x, self._sites[node])
            chunk.work += work
            return result
        dense = x.values.new_zeros(node.sources[0].size, width).index_copy_(0, *x)
        values = self._operators.convolve(node, dense.T).T
        chunk.work += width * node.work
        reached = self._wanted(node, values.any(1))
        return Columns(reached, values.index_select(0, reached))

    def _wanted(self, node: Node, present: Tensor) -> Tensor:
        return (
            (present & self._masks[node] if node in self._masks else present).nonzero().squeeze(1)
        )

    def _gather(self, node: nodes.Gather, operands: list[Columns | None]) -> Columns:
        parts = [
            (x.elements + at, x.values) for x, at in zip(operands, node.offsets, strict=False) if x
        ]
        index, values = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        rows = _rows_by_element(node.offsets[-1] + 1, index).index_select(
            0, self._operators.index(node)
        )
        index = self._wanted(node, rows >= 0)
        return Columns(index, values.index_select(0, rows.index_select(0, index)))


def convolve_windows(filters: "Filters", x: Columns, sites: np.ndarray) -> tuple[Columns, int]:
    """By the CPU's kernel, at the wanted sites; with the work that it took."""
    from incbab_kernels.cpu.convolve import convolve

    lines = x.values.contiguous().view(len(x.elements), -1, _LANES).numpy()
    index, values, work = convolve(filters, x.elements.contiguous().numpy(), lines, sites)
    return Columns(torch.from_numpy(index), torch.from_numpy(values).flatten(1)), work


def _rows_by_element(size: int, index: Tensor) -> Tensor:
    """(size,) the row that holds each element, or -1."""
    rows = torch.arange(len(index), dtype=torch.int32, device=index.device)
    return rows.new_full((size,), -1).index_copy_(0, index, rows)


def summed(size: int, one: Columns, other: Columns) -> Columns:
    if torch.equal(one.elements, other.elements):
        return Columns(one.elements, one.values + other.values)
    one, other = sorted((one, other), key=lambda part: -len(part.elements))
    rows = _rows_by_element(size, one.elements).index_select(0, other.elements).long()
    missing = (rows < 0).nonzero().squeeze(1)
    rows[missing] = len(one.elements) + torch.arange(len(missing), device=rows.device)
    values = torch.cat([one.values, one.values.new_zeros(len(missing), one.values.shape[1])])
    return Columns(
        torch.cat([one.elements, other.elements[missing]]), values.index_add_(0, rows, other.values)
    )
