"""The graph's affine operators on a device, for dense batches (points, size).

None stands for a batch of zeros, which costs nothing.
"""

import copy
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from incbab.base.errors import InputError
from incbab.bounds.backend import Backend
from incbab.network import nodes
from incbab.network.graph import evaluate
from incbab.network.layers import Layer
from incbab.network.nodes import Convolution, Node
from incbab_kernels.windows import convolve_by_sums

if TYPE_CHECKING:
    from incbab_kernels.cpu.convolve import Filters

T = TypeVar("T")


class Operators:
    """Keeps each node's weights on the device for as long as the node lives."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.device = backend.device
        self.fused = backend.tuned and self.device.type == "cpu"
        self._kept: WeakKeyDictionary[Node, dict[Hashable, Any]] = WeakKeyDictionary()
        self._tf32 = True  # a float32 convolution only proposes multipliers, so it may be rough

    def without_tf32(self) -> "Operators":
        """On the same weights."""
        operators = copy.copy(self)
        operators._tf32 = False
        return operators

    def _keep(self, node: Node, key: Hashable, make: Callable[[], T]) -> T:
        if key not in (kept := self._kept.setdefault(node, {})):
            kept[key] = make()
        return kept[key]

    def weights(self, node: nodes.Weighted, dtype: torch.dtype, absolute: bool = False) -> Tensor:
        def make() -> Tensor:
            array = np.require(node.weights.get(absolute), requirements="W")
            array = array if min(array.strides, default=0) >= 0 else array.copy()
            return torch.from_numpy(array).to(self.device, dtype)

        return self._keep(node, (dtype, absolute), make)

    def index(self, node: nodes.Gather) -> Tensor:
        return self._keep(
            node, "index", lambda: torch.from_numpy(node.index).to(self.device).long()
        )

    def filters(self, node: Convolution, absolute: bool, backwards: bool = False) -> "Filters":
        """For the CPU's float64 kernel."""
        from incbab_kernels.cpu.convolve import pack_filters

        def make() -> "Filters":
            if backwards:
                taps = nodes.tap_table(node.axes, not node.transposed)
                return pack_filters(node.filters().swapaxes(1, 2), taps, len(node.taps))
            return pack_filters(node.filters(absolute), node.taps, node.read_positions)

        return self._keep(node, ("filters", absolute, backwards), make)

    def forward(
        self,
        layer: Layer,
        values: Mapping[Node, Tensor | None],
        ones: Tensor,
        absolute: bool = False,
    ) -> Tensor:
        """The layer's z. `ones` (points, 1) is the factor on its constants, for each point."""

        def step(node: Node, operands: list[Tensor | None]) -> Tensor | None:
            if isinstance(node, nodes.Shift) or any(x is not None for x in operands):
                return self._forward(node, operands, ones, absolute)
            return None

        z = evaluate(layer.steps, {node: values.get(node) for node in layer.reads}, step)[layer.z]
        return ones.new_zeros(len(ones), layer.z.size) if z is None else z

    def _forward(
        self, node: Node, operands: Sequence[Tensor | None], ones: Tensor, absolute: bool
    ) -> Tensor:
        xs = [
            ones.new_zeros(1, 1).expand(len(ones), source.size) if x is None else x
            for x, source in zip(operands, node.sources, strict=True)
        ]
        if isinstance(node, Convolution):
            return self.convolve(node, xs[0], absolute)
        if isinstance(node, nodes.Gather):
            whole = torch.cat([*xs, torch.zeros_like(ones)], 1)
            return whole.gather(1, self.index(node).expand(len(ones), -1))
        if not isinstance(node, nodes.Weighted):
            return xs[0] + xs[1]
        x = xs[0].reshape(-1, *node.shape)
        weights = self.weights(node, ones.dtype, absolute)
        if isinstance(node, nodes.Shift):
            return (x + weights * ones.view(-1, *[1] * len(node.shape))).reshape(len(x), -1)
        return (x * weights).reshape(len(x), -1)

    def backward(self, layer: Layer, lam: Tensor) -> dict[Node, Tensor]:
        """The coefficients on the tensors that the layer reads, from those on its z."""
        coefficients = {layer.z: lam}
        for node in reversed(layer.steps):
            parts = self._backward(node, coefficients.pop(node))
            for source, part in zip(node.sources, parts, strict=True):
                coefficients[source] = (
                    coefficients[source] + part if source in coefficients else part
                )
        return coefficients

    def _backward(self, node: Node, y: Tensor) -> Sequence[Tensor]:
        if isinstance(node, Convolution):
            return [self.convolve(node, y, backwards=True)]
        if isinstance(node, nodes.Gather):
            whole = y.new_zeros(len(y), node.offsets[-1] + 1)
            whole.scatter_add_(1, self.index(node).expand(len(y), -1), y)
            return whole.tensor_split(node.offsets[1:], 1)[:-1]
        if isinstance(node, nodes.Scale):
            return [(y.reshape(-1, *node.shape) * self.weights(node, y.dtype)).reshape(len(y), -1)]
        return [y] * len(node.sources)

    def convolve(
        self, node: Convolution, x: Tensor, absolute: bool = False, backwards: bool = False
    ) -> Tensor:
        dense = not node.axes
        if not dense and x.dtype == torch.float64:
            return self._convolve_exactly(node, x, absolute, backwards)
        weights = self.weights(node, x.dtype, absolute)
        widens = node.transposed != backwards
        if dense:
            weights = weights if widens else weights.T
            return (x.reshape(-1, len(weights)) @ weights).reshape(len(x), -1)
        return (_widen if widens else _narrow)(node, x, weights, self._tf32).reshape(len(x), -1)

    def _convolve_exactly(
        self, node: Convolution, x: Tensor, absolute: bool, backwards: bool
    ) -> Tensor:
        """Bounds rest on this, so each result is a plain sum of its own terms."""
        if self.fused:  # 3 to 10 times as fast as torch's operators
            size = node.sources[0].size if backwards else node.size
            return _fused(self.filters(node, absolute, backwards), x, size)
        widens = node.transposed != backwards
        weights = self.weights(node, x.dtype, absolute)
        filters = weights.reshape(node.groups, len(weights) // node.groups, weights.shape[1], -1)
        filters = filters.transpose(1, 2) if widens else filters
        positions = math.prod(axis.windows if widens else axis.places for axis in node.axes)

        def make_taps() -> Tensor:
            taps = nodes.tap_table(node.axes, widens).T
            return torch.from_numpy(np.where(taps < 0, positions, taps).copy()).to(self.device)

        taps = self._keep(node, ("taps", widens), make_taps)
        images = x.reshape(-1, node.groups, filters.shape[2], positions)
        return convolve_by_sums(images, filters, taps).view(len(x), -1)


def _fused(filters: "Filters", x: Tensor, size: int) -> Tensor:
    from incbab_kernels.cpu.convolve import LANES, convolve

    index = x.any(0).nonzero().squeeze(1)
    result = x.new_zeros(size, len(x))
    rows = x.new_zeros(len(index), -(-len(x) // LANES), LANES)
    rows.flatten(1)[:, : len(x)] = x.T[index]
    sites = np.ones((size // (filters.written * len(filters.taps)), len(filters.taps)), bool)
    places, values, _ = convolve(filters, index.numpy(), rows.numpy(), sites)
    result[torch.from_numpy(places)] = torch.from_numpy(values).flatten(1)[:, : len(x)]
    return result.T.contiguous()


def _convolution(
    node: Convolution, x: Tensor, weights: Tensor, padding: Sequence[int], widens: bool, tf32: bool
) -> Tensor:
    """torch's own, in float32. Only this form of it takes TF32's setting for one call."""
    if len(node.axes) > 3:
        raise InputError("torch has no convolution over more than three axes")
    return torch._convolution(
        x,
        weights,
        bias=None,
        stride=[axis.stride for axis in node.axes],
        padding=padding,
        dilation=[axis.dilation for axis in node.axes],
        transposed=widens,
        output_padding=[0] * len(node.axes),
        groups=node.groups,
        benchmark=False,  # these two let a run repeat
        deterministic=True,
        cudnn_enabled=torch.backends.cudnn.enabled,
        allow_tf32=tf32,
    )


def _resized(x: Tensor, changes: list[tuple[int, int]]) -> Tensor:
    """Pad each of the last axes by (before, after), or crop it where those are negative."""
    for sign in (max, min):
        if any(widths := [sign(width, 0) for pair in reversed(changes) for width in pair]):
            x = functional.pad(x, widths)
    return x


def _narrow(node: Convolution, x: Tensor, weights: Tensor, tf32: bool) -> Tensor:
    """From places to windows."""
    x = x.reshape(-1, node.groups * weights.shape[1], *(axis.places for axis in node.axes))
    padding = [axis.before for axis in node.axes]
    if not all(0 <= a.before - a.after < a.stride and a.before >= 0 for a in node.axes):
        x = _resized(x, [(axis.before, axis.after) for axis in node.axes])
        padding = [0] * len(node.axes)
    return _convolution(node, x, weights, padding, widens=False, tf32=tf32)


def _widen(node: Convolution, x: Tensor, weights: Tensor, tf32: bool) -> Tensor:
    """From windows to places."""
    x = x.reshape(-1, len(weights), *(axis.windows for axis in node.axes))
    whole = _convolution(node, x, weights, [0] * len(node.axes), widens=True, tf32=tf32)
    return _resized(whole, [(-axis.before, -axis.after) for axis in node.axes])
