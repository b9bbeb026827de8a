"""Networks made from a seed, so that the check needs no files."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from incbab.network.export import ModelWriter

Shape = tuple[int, int, int]  # of an image: channels, rows and columns


class _Writer(ModelWriter):
    def __init__(self, inputs: int, seed: int) -> None:
        super().__init__(inputs)
        self._random = np.random.default_rng(seed)

    def _weights(self, shape: tuple[int, ...], gain: float) -> list[str]:
        weight = self._random.normal(0, gain / np.prod(shape[1:]) ** 0.5, shape)
        return [self.constant(weight), self.constant(self._random.normal(0, 0.1, shape[0]))]

    def image(self, shape: Shape) -> str:
        return self.node("Reshape", self.input, self.constant([1, *shape], np.int64))

    def convolved(
        self, x: str, channels: tuple[int, int], kernel: int, stride: int, gain: float = 1.4
    ) -> str:
        """From `channels[0]` to `channels[1]`."""
        weights = self._weights((channels[1], channels[0], kernel, kernel), gain)
        pads = [(kernel - 1) // 2] * 4
        return self.node("Conv", x, *weights, strides=[stride] * 2, pads=pads)

    def head(self, x: str, widths: Sequence[int], activation: str = "Relu") -> bytes:
        x = self.node("Flatten", x)
        for number, (inputs, outputs) in enumerate(pairwise(widths)):
            x = self.node(activation, x) if number else x
            x = self.node("Gemm", x, *self._weights((outputs, inputs), 1.4), transB=1)
        return self.finish(x, widths[-1])


def dense(widths: Sequence[int], activation: str = "Relu", seed: int = 0) -> bytes:
    writer = _Writer(widths[0], seed)
    return writer.head(writer.input, widths, activation)


def convolutional(
    shape: Shape, channels: Sequence[int], widths: Sequence[int], seed: int = 0
) -> bytes:
    """Each convolution halves the image. CNN-A has the channels 16 and 32, and the width 100."""
    writer = _Writer(int(np.prod(shape)), seed)
    x = writer.image(shape)
    for pair in pairwise([shape[0], *channels]):
        x = writer.node("Relu", writer.convolved(x, pair, 4, 2))
    features = channels[-1] * shape[1] * shape[2] // 4 ** len(channels)
    return writer.head(x, [features, *widths])


def residual(
    shape: Shape, channels: Sequence[int], blocks: int, widths: Sequence[int], seed: int = 0
) -> bytes:
    """A first convolution, and a stage of blocks for each further entry of `channels`.

    Each halves the image. cifar100_medium has the channels 64, 128 and 128, and four blocks.
    """
    writer = _Writer(int(np.prod(shape)), seed)
    x = writer.node("Relu", writer.convolved(writer.image(shape), (shape[0], channels[0]), 3, 2))
    for before, after in pairwise(channels):
        for block in range(blocks):
            pair, stride = ((after, after), 1) if block else ((before, after), 2)
            inner = writer.node("Relu", writer.convolved(x, pair, 3, stride))
            inner = writer.convolved(inner, (after, after), 3, 1, gain=0.4)
            shortcut = x if block else writer.convolved(x, pair, 1, 2, gain=1)
            x = writer.node("Add", inner, shortcut)
    features = channels[-1] * shape[1] * shape[2] // 4 ** len(channels)
    return writer.head(x, [features, *widths])


def point(inputs: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(inputs, np.float32)
