"""Cuts: inequalities that every point of a domain meets, added to a system as more rows.

A witness keeps the property's rows within their limits, and the cuts within theirs. So the usual
pass may weigh both kinds of row, and a positive margin still shows that there is no witness.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array, eye_array, vstack

from incbab.base.matrices import widened
from incbab.bounds.magnitudes import magnitudes_in
from incbab.bounds.rounding import LARGEST, UNDERFLOW, growth
from incbab.bounds.system import System, compiled
from incbab_kernels import ROUNDING, Kind, Ranges, SparseSystem


class Cuts(NamedTuple):
    """`weight @ [x, h] <= limit`, which holds exactly for these very numbers."""

    weight: csr_array  # (cuts, n + N)
    limit: np.ndarray  # (cuts,)


def hull_cuts(system: System, ranges: Ranges, neurons: np.ndarray, shares: np.ndarray) -> Cuts:
    """One cut for each of these ReLUs of the first layer, valid in one domain's box.

    `shares` has a number for each stored weight of the first layer, in the matrix's order. With
    s = shares * w, the cut is `h - s.x <= limit`. Since h = max(0, w.x + b + error),

        h - s.x <= max(-s.x, (w - s).x + b) + |error|,

    and the limit is the most that the right side reaches in the box. This holds for any s at all,
    so the shares decide only how useful the cut is.
    """
    layout = system.matrix
    width = layout.starts[1]
    if layout.kinds[0] != Kind.RELU or not ((neurons >= 0) & (neurons < width)).all():
        raise ValueError("a hull is known only for the ReLUs of the first layer")
    low, high = ranges.box[0].cpu().numpy()  # (n,)
    layer = layout.weight[:width]  # it reads x alone
    inputs = layer.indices  # (entries,) the one that each weight multiplies
    owner = np.repeat(np.arange(width), np.diff(layer.indptr))  # (entries,) each weight's neuron

    def by_neuron(values: np.ndarray) -> np.ndarray:
        return np.bincount(owner, values, width)

    def most(slopes: np.ndarray) -> np.ndarray:
        return by_neuron(np.maximum(slopes * low[inputs], slopes * high[inputs]))

    w = layer.data
    b = layout.bias[:width]
    s = np.nan_to_num(shares).clip(0, 1) * w  # so neither s nor w - s is larger than w
    error = ROUNDING * ranges.scale[:width].cpu().numpy()
    with np.errstate(all="ignore"):  # an infinite limit, or NaN, proves nothing
        limit = np.maximum(most(-s), most(w - s) + b) + error
        # With k weights, that took at most k + 4 roundings of these terms, and the box's ends may
        # be off by one more. ROUNDING * growth(n) stands for at least 8,192, and at least 4 n.
        terms = by_neuron(np.abs(w) * np.maximum(-low, high)[inputs]) + np.abs(b) + error
        limit += ROUNDING * (growth(system.inputs) * terms + UNDERFLOW)
    on_x = csr_array((s, inputs, layer.indptr), layer.shape)
    on_h = eye_array(*layer.shape, k=system.inputs, format="csr")
    return Cuts((on_h - on_x)[neurons], limit[neurons])


def with_cuts(system: System, ranges: Ranges, cuts: Cuts) -> tuple[System, Ranges]:
    """The system with the cuts as its last rows, and one domain's ranges on it.

    The pair is good only for bounding that domain's margin.
    """
    layout = system.matrix
    count = len(cuts.limit)
    variables = system.inputs + system.neurons + count
    weight = vstack([widened(layout.weight, variables), widened(cuts.weight, variables)], "csr")
    bias = np.append(layout.bias, np.zeros(count))
    starts = (*layout.starts[:-1], system.neurons + count)

    # A cut is exact, so its scale need only cover the pass's own arithmetic: see `rounding`. More
    # rows make every sum in the pass longer, so the old neurons pay for that arithmetic anew too.
    magnitudes = np.append(magnitudes_in(system, ranges).cpu().numpy(), np.zeros(count))
    scale = np.append(ranges.scale.cpu().numpy(), np.full(count, UNDERFLOW))
    with np.errstate(all="ignore"):
        terms = 2 * (abs(weight) @ magnitudes) + np.abs(bias)  # over both ends of each variable
        scale += growth(variables) * terms
    scale[~(scale < LARGEST)] = np.inf

    ends = system.tensor(np.stack([np.full(count, -np.inf), cuts.limit]))  # (2, cuts)
    bounds = torch.cat([ranges.bounds, ends.unsqueeze(0)], 2)
    # Only its program is used, and its ranges are given, so it needs no errors.
    layout = SparseSystem(weight, bias, starts, layout.kinds, layout.pairs)
    larger = compiled(layout, [], system.backend, system.origin)
    return larger, ranges._replace(bounds=bounds, scale=system.tensor(scale))
