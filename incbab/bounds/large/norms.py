"""Bounds on how much a layer's operators can stretch an error, in the 2-norm.

Through a convolution, intervals grow 10 to 70 times, and the 2-norm about 3 times.
"""

import math
from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.network import nodes
from incbab.network.nodes import Activate, Convolution, Node
from incbab.network.room import greatest_gain
from incbab_kernels import Kind

_SQUARINGS = 3  # of a Gram matrix: the bound then lies within about a tenth of the true norm
_FREQUENCIES = 3  # for each tap of an axis: the bound gives up 15% an axis for those between
_MOST_WORK = 2e10  # multiply-adds for one operator's bound, about a second
_SAFETY = 1 + 1e-4  # for the rounding of the bounds themselves, which is under 1e-6 at that size


class Gain(NamedTuple):
    """The norm of a node's error is at most these factors times the norms of those nodes'."""

    factors: list[tuple[Node, float]]
    # Of a maximum: the ReLU in it, whose own rounding comes on top.
    relu: Node | None = None


Run = Callable[[Sequence[Callable[[], Gain]]], list[Gain]]  # does some jobs, on several threads


def _spectral(matrices: Tensor) -> float:
    """At least the largest singular value in (..., m, n): `|M| ** 2k = |G ** k| <= |G ** k|_F`."""
    if matrices.shape[-2] > matrices.shape[-1]:
        matrices = matrices.mT
    size = float(torch.linalg.matrix_norm(matrices).max())
    if not 0 < size < math.inf:
        return math.inf if matrices.any() else 0.0
    gram = (matrices / size) @ (matrices / size).mH
    for _ in range(_SQUARINGS):
        gram = gram @ gram
    return size * float(torch.linalg.matrix_norm(gram).max()) ** (0.5 ** (_SQUARINGS + 1))


def _spectral_work(shape: tuple[int, ...]) -> float:
    short, long = sorted(shape[-2:])
    return math.prod(shape[:-2]) * short**2 * (long + _SQUARINGS * short)


def _by_frequencies(filters: Tensor, kernel: list[int]) -> float:
    """A convolution's norm is at most the greatest of its transform's, over all frequencies.

    That is a trigonometric polynomial of degree (k - 1) / 2 on each axis. Between m samples it
    exceeds them by at most `1 / cos(pi * degree / m)`. Half of them are the others' conjugates.
    """
    samples = [_FREQUENCIES * (taps - 1) or 1 for taps in kernel]
    if 2 * math.prod(samples) * _spectral_work(filters.shape[:3]) > _MOST_WORK:
        return math.inf
    axes = tuple(range(3, 3 + len(kernel)))
    transform = torch.fft.rfftn(filters.unflatten(3, kernel), samples, axes).flatten(3)
    between = math.prod(
        math.cos(math.pi * (taps - 1) / 2 / count)
        for taps, count in zip(kernel, samples, strict=True)
    )
    return _spectral(transform.permute(3, 0, 1, 2)) / between


def _convolution_gain(node: Convolution, factors: np.ndarray) -> float:
    """Of a convolution whose results are then multiplied by at most `factors`, one a channel."""
    filters = node.filters()
    factors = factors.reshape(*filters.shape[:2], 1, 1)
    # No element is read at more positions of the result than this.
    overlap = math.prod(
        axis.kernel
        if node.transposed or axis.dilation > 1
        else math.ceil(axis.kernel / axis.stride)
        for axis in node.axes
    )
    flat = (*filters.shape[:2], filters.shape[2] * filters.shape[3])
    if _spectral_work(flat) > _MOST_WORK:  # then Frobenius's norm must do
        squares = np.einsum("gwrk,gwrk->gw", filters, filters, dtype=float)
        return math.sqrt(overlap * (squares * factors[:, :, 0, 0] ** 2).sum(1).max())
    scaled = torch.from_numpy(filters * factors)
    gain = math.sqrt(overlap) * _spectral(scaled.reshape(flat))
    if overlap > 4:  # or that is hardly worse, and far cheaper
        gain = min(gain, _by_frequencies(scaled, [axis.kernel for axis in node.axes]))
    return gain


def _channel_factors(node: nodes.Scale, source: Convolution) -> np.ndarray:
    groups, channels = source.filters().shape[:2]
    sizes = np.broadcast_to(node.spread(absolute=True), node.size).astype(float)
    return np.asarray(sizes.reshape(-1, groups * channels, len(source.taps)).max((0, 2)))


def _most_reads(indices: list[np.ndarray], size: int) -> float:
    return float(np.bincount(np.concatenate(indices), minlength=size)[:size].max())


def _operands_of_max(node: Node) -> tuple[Node, Node] | None:
    """The a and b of `b + relu(a - b)`."""
    match node:
        case nodes.Sum(sources=(b, Activate(kind=Kind.RELU, sources=(nodes.Sum() as z,)))):
            a, negated = z.sources
            if isinstance(negated, nodes.Scale) and negated.sources == (b,):
                return (a, b) if (negated.weights.value == -1).all() else None
    return None


def _max_gain(node: Node, a: Node, b: Node, variables: Container[Node]) -> Gain:
    """Whatever slope in [0, 1] the ReLU gets, the error lies between those of a and b."""
    relu = node.sources[1]
    gathers = [x for x in (a, b) if isinstance(x, nodes.Gather) and x not in variables]
    if len(gathers) < 2 or len({*a.sources, *b.sources}) > 1:
        return Gain([(a, 1.0), (b, 1.0)], relu)
    pooled = a.sources[0]
    reads = _most_reads([gather.index for gather in gathers], pooled.size)
    return Gain([(pooled, math.sqrt(reads))], relu)


def _scaled_convolution(node: Node, variables: Container[Node]) -> Convolution | None:
    """The one whose results a `Scale` multiplies, perhaps after a bias."""
    source = node.sources[0]
    before = source.sources[0] if isinstance(source, nodes.Shift) else source
    is_inner = before not in variables and source not in variables
    is_scaled = isinstance(node, nodes.Scale) and is_inner
    return before if is_scaled and isinstance(before, Convolution) else None


def _gain(node: Node, variables: Container[Node]) -> Gain:
    if isinstance(node, nodes.Scale):
        # A batch normalisation often has large factors just where the filters before it are small.
        if before := _scaled_convolution(node, variables):
            factor = _convolution_gain(before, _channel_factors(node, before))
            return Gain([(before.sources[0], factor)])
        return Gain([(node.sources[0], greatest_gain(node))])
    if operands := _operands_of_max(node):
        return _max_gain(node, *operands, variables)
    factor = 1.0
    if isinstance(node, Convolution):
        factor = _convolution_gain(node, np.ones(node.filters().shape[:2]))
    elif isinstance(node, nodes.Gather):
        factor = math.sqrt(_most_reads([node.index], node.offsets[-1]))
    return Gain([(source, factor) for source in node.sources])


def gains_to(
    results: Sequence[Node], steps: Sequence[Node], variables: Container[Node], run: Run
) -> dict[Node, Gain]:
    """For those of the `steps`, which are in order, that the norms of the results need."""
    needed = set(results)
    jobs = {}
    for node in reversed(steps):
        if node in needed and not isinstance(node, Activate):
            jobs[node] = partial(_gain, node, variables)
            scaled = _scaled_convolution(node, variables)
            needed.update((scaled or node).sources)
    return dict(zip(jobs, run(list(jobs.values())), strict=True))


class ErrorNorms:
    """A sweep's bounds on the 2-norm of each tensor's error, over the elements that it tracks."""

    def __init__(self, gains: dict[Node, Gain], start: Node, norm: float) -> None:
        self._gains = gains
        self._norms = {start: norm}
        self._own: dict[Node, float] = {}  # the part of an activation's that arose in its layer

    def passed_to(self, z: Node, steps: Sequence[Node]) -> float:
        """What the steps of a layer pass on from earlier ones, without their own rounding."""
        for node in steps:
            if gain := self._gains.get(node):
                norm = sum(factor * self._norms[source] for source, factor in gain.factors)
                norm += self._own[gain.relu] if gain.relu else 0
                self._norms[node] = math.inf if math.isnan(norm) else norm * _SAFETY
        return self._norms[z]

    def note(self, h: Node, norm: float, own: float) -> None:
        self._norms[h] = norm * _SAFETY
        self._own[h] = own
