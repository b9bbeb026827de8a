"""The convolutions behind bounds, against sums in extended precision.

One image holds values from 1e-20 to 1e20. A bound pays only for the rounding of each result's own
terms, so an algorithm that spreads its error over a tile, as an FFT does, fails here.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from gpu_check.steps import Check, Facts, Setting, figure, require
from incbab.bounds.backend import Backend
from incbab.bounds.large.operators import Operators
from incbab.network.expansion import matrix_of
from incbab.network.nodes import UNIT, Axis, Convolution, Node, Weights

_CHANNELS = 4
_POINTS = 3


def convolution(
    sides: tuple[int, ...], kernel: int, stride: int = 1, groups: int = 1, transposed: bool = False
) -> Convolution:
    axes = tuple(Axis(side, -(-side // stride), kernel, stride, 1, kernel // 2) for side in sides)
    places = (1, _CHANNELS, *sides)
    windows = (1, _CHANNELS, *(axis.windows for axis in axes))
    shape = (_CHANNELS, _CHANNELS // groups, *[kernel] * len(sides))
    weights = Weights(np.random.default_rng(0).standard_normal(shape, np.float32))
    read, written = (windows, places) if transposed else (places, windows)
    return Convolution((Node((), read),), written, weights, axes, groups, transposed)


KINDS = {
    "2-D": partial(convolution, (32, 32), 3),
    "transposed": partial(convolution, (16, 16), 3, stride=2, transposed=True),
    "1-D": partial(convolution, (256,), 5),
    "3-D": partial(convolution, (8, 8, 8), 3),
    "1x1": partial(convolution, (32, 32), 1),
    "7x7": partial(convolution, (32, 32), 7),
    "strided": partial(convolution, (31, 32), 3, stride=2),
    "grouped": partial(convolution, (32, 32), 3, groups=2),
    "depthwise": partial(convolution, (32, 32), 3, groups=_CHANNELS),
}


def _images(size: int) -> np.ndarray:
    """(points, size): alike in every channel, with a quarter that is exactly zero."""
    magnitudes = 10.0 ** np.linspace(-20, 20, size // _CHANNELS)
    magnitudes[-len(magnitudes) // 4 :] = 0
    magnitudes[len(magnitudes) // 2] = 1e20
    noise = np.random.default_rng(1).standard_normal((_POINTS, size))
    return np.tile(magnitudes, _CHANNELS) * noise


def error_over_margin(node: Convolution, device: torch.device, backwards: bool) -> float:
    """The most that any result uses of the error that a bound allows it."""
    matrix = matrix_of(node).astype(np.longdouble)
    matrix = matrix.T if backwards else matrix
    x = _images(matrix.shape[1])
    exact = (matrix @ x.T.astype(np.longdouble)).T
    margin = node.roundings * UNIT * (abs(matrix) @ np.abs(x.T)).T
    operators = Operators(Backend(device))
    found = operators.convolve(node, torch.tensor(x, device=device), backwards=backwards)
    error = np.abs(found.cpu().numpy() - exact)
    require((margin == 0).any(), "the images leave no result at zero")
    require(not error[margin == 0].any(), "a result with no terms is not exactly zero")
    return float((error[margin > 0] / margin[margin > 0]).max())


def _within_margin(kind: str) -> Facts:
    node = KINDS[kind]()
    share = max(error_over_margin(node, torch.device("cuda", 0), back) for back in (False, True))
    require(share <= 1, f"an error is {share:.3g} times its margin")
    return {"share of the margin": figure(share)}


def checks(setting: Setting) -> Iterator[Check]:
    setting.gpu()
    for kind in setting.some(list(KINDS), 2):
        yield Check(kind, partial(_within_margin, kind))
