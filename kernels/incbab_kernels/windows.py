"""A convolution as plain sums, on any device: gather each window, and multiply by the filters.

A bound pays for the rounding of each result's own terms. cuDNN may choose an FFT instead, whose
error follows the largest value in a whole tile. So no convolution behind a bound goes to it.
"""

import torch
from torch import Tensor

_MOST_ENTRIES = 1 << 24  # of the windows that are gathered at once: 128 MB, against more launches


def convolve_by_sums(x: Tensor, filters: Tensor, taps: Tensor) -> Tensor:
    """(points, groups, channels written, results), from `x` (points, groups, channels, positions).

    `filters` is (groups, channels written, channels, kernel). `taps` (kernel, results) holds the
    position that each weight reads for each result; one past the last position reads a zero.
    """
    groups, written, channels, kernel = filters.shape
    results = taps.shape[1]
    matrix = filters.reshape(groups, written, channels * kernel)
    points_at_once = max(1, _MOST_ENTRIES // (groups * channels * kernel * results))
    y = x.new_empty(len(x), groups, written, results)
    for own_x, own_y in zip(x.split(points_at_once), y.split(points_at_once), strict=True):
        points = len(own_x)
        # With the points last, each group is one wide product, and the gather reads whole rows.
        padded = torch.nn.functional.pad(own_x.permute(1, 2, 3, 0), (0, 0, 0, 1))
        windows = padded.index_select(2, taps.view(-1))  # (groups, channels, taps, points)
        sums = matrix.bmm(windows.reshape(groups, channels * kernel, results * points))
        own_y.copy_(sums.view(groups, written, results, points).permute(3, 0, 1, 2))
    return y
