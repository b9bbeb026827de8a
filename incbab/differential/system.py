"""One system for the difference of two networks with the same layers.

Let z and z' = z + d be a pair of neurons. Then h' - h is d where both ReLUs are active, zero where
both are inactive, and otherwise between 0 and d. That error shrinks with d, however wide z's range
is. For another increasing function, h' - h lies between 0 and d times its steepest slope.

The kernels know no such neuron, but a pair of ReLUs p = relu(d) and q = relu(-d) has its lines.
With h' - h = p - q, each is held between zero and its chord by an alpha of zero. Where both are
active, p is given an active ReLU's bounds and q an inactive one's. So each layer becomes four: z,
d, (p, q) and h' - h. That system computes neither network, and serves only for backward passes.
"""

from collections.abc import Sequence
from dataclasses import replace
from types import MappingProxyType

from scipy.sparse import csr_array, eye_array

from incbab.network.expansion import Expansion, Layer, expand, is_small
from incbab.network.graph import Graph
from incbab.network.linear import LinearMap
from incbab_kernels import Kind, kind_of

_STEEPEST = MappingProxyType(
    {Kind.LINEAR: 1.0, Kind.RELU: 1.0, Kind.SIGMOID: 0.25, kind_of("Softplus"): 1.0}
)
_LARGER = 4  # times a small network's entries, up to which both are written out

Pair = tuple[Expansion, Expansion]


def paired(first: Graph | None, second: Graph | None) -> Pair | None:
    """Both written out, if their layers have the same kinds and widths."""
    if first is None or second is None or first.final or second.final:
        return None
    if not (is_small(first, _LARGER) and is_small(second, _LARGER)):
        return None
    pair = expand(first, reorders=False), expand(second, reorders=False)
    ours, theirs = ([(kind, len(z.bias)) for kind, z in one.maps] for one in pair)
    return pair if ours == theirs and all(kind in _STEEPEST for kind, _ in ours) else None


def _picked(first: int, count: int, factor: float = 1) -> LinearMap:
    return LinearMap.exact(factor * eye_array(count, first + count, k=first, format="csr"))


def _applied(outer: LinearMap, inner: Sequence[LinearMap], sign: float = 1) -> LinearMap:
    """`sign * outer` of the variables that `inner` gives."""
    nothing = csr_array((len(outer.bias), 1))
    bias = replace(outer, weight=nothing, weight_terms=None, bias=sign * outer.bias)
    return replace(outer, weight=sign * outer.weight).after(LinearMap.stacked(inner)).plus(bias)


def difference_system(first: Expansion, second: Expansion) -> Expansion:
    ours = [_picked(0, first.inputs)]
    theirs = [_picked(0, first.inputs)]  # x and h; x and h'
    layers = list[Layer]()
    count = first.inputs

    def gap(own: LinearMap, other: LinearMap) -> LinearMap:
        return _applied(other, theirs).plus(_applied(own, ours, -1))

    for (kind, own), (_, other) in zip(first.maps[:-1], second.maps[:-1], strict=True):
        width = len(own.bias)
        slope = _STEEPEST[kind]
        h, d, p, q, change = range(count, count + 5 * width, width)  # where each one starts
        for new, z in (
            (kind, _applied(own, ours)),
            (Kind.LINEAR, gap(own, other)),
            (Kind.RELU, LinearMap.stacked([_picked(d, width), _picked(d, width, -1)])),
            (Kind.LINEAR, _picked(p, width, slope).plus(_picked(q, width, -slope))),
        ):
            layers.append(Layer(new, z.widened(count)))
            count += len(z.bias)
        ours.append(_picked(h, width))
        theirs.append(_picked(h, width).plus(_picked(change, width)))
    return Expansion(first.inputs, tuple(layers), gap(first.output, second.output).widened(count))
