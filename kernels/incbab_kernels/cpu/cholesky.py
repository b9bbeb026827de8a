"""M = L S L', with L lower triangular and S a diagonal of signs, for a symmetric M in float64.

The signs count M's negative eigenvalues. LAPACK has no such routine without pivoting, and would
not skip the zeros that a convolution leaves at the start of each row.

A matrix is held as *panels* of eight rows: `panels[i // 8, j, i % 8]` is its entry (i, j).

Rounding. Each entry of L is M's, less a sum of under k products, times a rounded reciprocal or
under a root. So, in any order, L S L' misses M by at most (k + 4) u |L| |L|' in each entry (Higham,
"Accuracy and Stability of Numerical Algorithms", theorem 10.3). A small pivot makes L large, which
the caller sees.
"""

import math

import numpy as np

from incbab_kernels.cpu.lanes import everywhere, filled, load, store, total
from incbab_kernels.cpu.linearised import LANES
from incbab_kernels.cpu.matrix import inline, kernel


@inline
def _subtract_products(
    panels: np.ndarray, signs: np.ndarray, own: int, other: int, start: int
) -> None:
    """From the block (own, other), all that the columns before it add to L S L'."""
    first = other * LANES
    a = load(panels, own, first)
    b = load(panels, own, first + 1)
    c = load(panels, own, first + 2)
    d = load(panels, own, first + 3)
    e = load(panels, own, first + 4)
    f = load(panels, own, first + 5)
    g = load(panels, own, first + 6)
    h = load(panels, own, first + 7)
    rows = panels[other]
    for k in range(np.uint64(start), np.uint64(first)):
        column = load(panels, own, k) * signs[k]
        a -= column * rows[k, 0]
        b -= column * rows[k, 1]
        c -= column * rows[k, 2]
        d -= column * rows[k, 3]
        e -= column * rows[k, 4]
        f -= column * rows[k, 5]
        g -= column * rows[k, 6]
        h -= column * rows[k, 7]
    for offset, result in enumerate((a, b, c, d, e, f, g, h)):
        store(panels, own, first + offset, result)


@kernel
def factor(panels: np.ndarray, signs: np.ndarray, starts: np.ndarray) -> float:
    """Turn M into L, in place, and give the sum of L's squares. Fill in `signs` and `starts`.

    A panel's start is its first column that is not zero.
    """
    squares = filled(panels, 0)
    for own in range(len(panels)):
        start = 0
        while start < own * LANES and everywhere(load(panels, own, start) == 0):
            start += 1
        starts[own] = start
        for other in range(start // LANES, own + 1):
            first = other * LANES
            _subtract_products(panels, signs, own, other, max(start, starts[other]))
            for lane in range(LANES):
                j = first + lane
                column = load(panels, own, j)
                for k in range(first, j):
                    column -= load(panels, own, k) * (signs[k] * panels[other, k, lane])
                store(panels, own, j, column)
                if other < own:
                    store(panels, own, j, column * (signs[j] / panels[other, j, lane]))
                else:
                    pivot = panels[own, j, lane]
                    signs[j] = -1.0 if pivot < 0 else 1.0
                    root = math.sqrt(abs(pivot))
                    store(panels, own, j, column * (signs[j] / root))
                    for above in range(lane):
                        panels[own, j, above] = 0
                    panels[own, j, lane] = root
                column = load(panels, own, j)
                squares += column * column
    return total(squares)


@kernel
def solve(panels: np.ndarray, signs: np.ndarray, starts: np.ndarray, x: np.ndarray) -> None:
    """Turn a right side x (panels * 8,) into the solution of M x = that, in place."""
    lines = x.reshape(1, -1, LANES)
    for own in range(len(panels)):
        first = own * LANES
        rest = load(lines, 0, own)
        for k in range(starts[own], first):
            rest -= load(panels, own, k) * x[k]
        store(lines, 0, own, rest)
        for lane in range(LANES):
            for k in range(first, first + lane):
                x[first + lane] -= panels[own, k, lane] * x[k]
            x[first + lane] /= panels[own, first + lane, lane]
    for j in range(len(x)):
        x[j] *= signs[j]
    for own in range(len(panels) - 1, -1, -1):
        first = own * LANES
        for lane in range(LANES - 1, -1, -1):
            for later in range(lane + 1, LANES):
                x[first + lane] -= panels[own, first + lane, later] * x[first + later]
            x[first + lane] /= panels[own, first + lane, lane]
        solved = load(lines, 0, own)
        for k in range(starts[own], first):
            x[k] -= total(load(panels, own, k) * solved)
