"""A float64 convolution of sparse columns: only the rows that are present cost anything.

Columns are (rows, lines, 8), with an index that says which element of the tensor each row is.
A *site* is one position in one group of one batch entry, with all its channels.
"""

from typing import NamedTuple

import numpy as np

from incbab_kernels.cpu.lanes import filled, load, store
from incbab_kernels.cpu.matrix import GROUP, allocating, kernel

LANES = 8
_DEPTH = 64  # terms at a time: their rows, 32 kB at the most lines, stay in the first cache


class Filters(NamedTuple):
    weights: np.ndarray  # (groups, channels written / GROUP, taps * channels read, GROUP)
    taps: np.ndarray  # (positions written, taps) int32 positions read, or -1
    written: int  # channels
    positions: int  # read


def pack_filters(filters: np.ndarray, taps: np.ndarray, positions: int) -> Filters:
    """From (groups, channels written, channels read, taps)."""
    groups, written, read, count = filters.shape
    padded = np.zeros((groups, -(-written // GROUP) * GROUP, count, read))
    padded[:, :written] = filters.swapaxes(2, 3)
    weights = padded.reshape(groups, -1, GROUP, count * read).swapaxes(2, 3)
    return Filters(np.ascontiguousarray(weights), np.ascontiguousarray(taps), written, positions)


@allocating
def _by_site(
    index: np.ndarray, units: int, channels: int, positions: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A counting sort: where each site's rows start, the rows, and their channels."""
    starts = np.zeros(units * positions + 2, np.int64)
    site = np.empty(len(index), np.int64)
    for row in range(len(index)):
        site[row] = index[row] // (positions * channels) * positions + index[row] % positions
        starts[site[row] + 2] += 1
    starts = np.cumsum(starts)
    rows = np.empty(len(index), np.uint32)
    channel = np.empty(len(index), np.uint32)
    for row in range(len(index)):
        place = starts[site[row] + 1]
        rows[place] = row
        channel[place] = index[row] // positions % channels
        starts[site[row] + 1] += 1
    return starts, rows, channel


@kernel
def _accumulate(
    weights: np.ndarray,
    values: np.ndarray,
    terms: np.ndarray,
    count: int,
    result: np.ndarray,
    first: int,
) -> None:
    """One site's channels, from terms (2, count): rows of `values`, and of `weights`."""
    for start in range(0, count, _DEPTH):
        span = range(np.uint64(start), np.uint64(min(start + _DEPTH, count)))
        for group in range(len(weights)):
            # A short last group spills into the next site's rows, which are written later.
            row = first + GROUP * group
            own = weights[group]
            for line in range(values.shape[1]):
                a = b = c = d = filled(values, 0)
                if start:
                    a = load(result, row, line)
                    b = load(result, row + 1, line)
                    c = load(result, row + 2, line)
                    d = load(result, row + 3, line)
                for term in span:
                    x = load(values, terms[0, term], line)
                    k = terms[1, term]
                    a += x * own[k, 0]
                    b += x * own[k, 1]
                    c += x * own[k, 2]
                    d += x * own[k, 3]
                store(result, row, line, a)
                store(result, row + 1, line, b)
                store(result, row + 2, line, c)
                store(result, row + 3, line, d)


@allocating
def _reached(
    taps: np.ndarray, starts: np.ndarray, wanted: np.ndarray, positions: int
) -> np.ndarray:
    reached = np.zeros(wanted.shape, np.bool_)
    for unit in range(len(wanted)):
        for position in range(len(taps)):
            for tap in range(taps.shape[1] if wanted[unit, position] else 0):
                site = unit * positions + taps[position, tap]
                if taps[position, tap] >= 0 and starts[site + 1] > starts[site]:
                    reached[unit, position] = True
                    break
    return np.flatnonzero(reached)


@allocating
def convolve(
    filters: Filters, index: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The result's index and rows at the `wanted` sites (units, positions), and the work done."""
    weights, taps, written, positions = filters
    read = weights.shape[2] // taps.shape[1]
    starts, rows, channel = _by_site(index, len(wanted), read, positions)
    sites = _reached(taps, starts, wanted, positions)
    size = len(sites) * written
    terms = np.empty((2, weights.shape[2]), np.uint32)
    work = 0
    places = np.empty(size, np.int64)
    result = np.empty((size + GROUP, values.shape[1], LANES))
    for number in range(len(sites)):
        unit = sites[number] // len(taps)
        position = sites[number] % len(taps)
        count = 0
        for tap in range(taps.shape[1]):
            if taps[position, tap] >= 0:
                site = unit * positions + taps[position, tap]
                for entry in range(starts[site], starts[site + 1]):
                    terms[0, count] = rows[entry]
                    terms[1, count] = tap * read + channel[entry]
                    count += 1
        _accumulate(weights[unit % len(weights)], values, terms, count, result, number * written)
        for own in range(written):
            places[number * written + own] = (unit * written + own) * len(taps) + position
        work += count * written
    return places, result[:size], work * values.shape[1] * LANES
