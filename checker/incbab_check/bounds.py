"""The one rule that gives a bound.

Go backwards through the layers z = W [x, h] + b, with a coefficient `a` on each neuron's h. For
any multiplier `lam`, `a h >= lam z + least(a f(z) - lam z)`, and `lam z` passes on through W. What
is left at the inputs is least at a corner of the box.

Rounding: `slack[j]` bounds the error of z_j in the model, and a further `ALLOWANCE * (variables +
16)` roundings of the absolute terms in z_j. Every number that a pass adds up is at most a sum of
`|lam_j|` times such terms, and goes through fewer roundings than that. So giving up
`|lam_j| * slack[j]` for each neuron rounds the result outwards.

That argument fails at both ends of the number line. A product that underflows errs by a fixed
amount, however small the multipliers are, so each pass gives up `underflow` too. And a number that
overflows may hide in a minimum. So a pass counts only if what it gives up is below `_HUGE`, which
shows that all its numbers were finite. NaN always becomes a bound that says nothing.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from incbab_check import Invalid
from incbab_check.affine import SMALLEST, UNIT, Affine
from incbab_check.functions import CURVES, default_slopes, image, least
from incbab_check.model import Form, Model

Array = np.ndarray
ALLOWANCE = 4
ENTRIES = 1 << 19  # variables times tasks in one pass
_HUGE = 1e290  # slack is at least 1e-14 of the terms
_FLAT = 4e-9  # of a neuron's terms: a narrower range is taken for rounding


class Domains(NamedTuple):
    """Parts of the box. The last axis counts them."""

    box: Array  # (2, inputs, D)
    ends: Array  # (2, neurons, D)


class Layer(NamedTuple):
    function: str
    neurons: slice
    reads: slice  # of the variables
    weight: Any  # (width, those read), dense or sparse
    bias: Array


def _layer(function: str, z: Affine, first: int) -> Layer:
    read = z.weight.indices
    reads = slice(int(read.min()), int(read.max()) + 1) if len(read) else slice(0, 0)
    weight = z.weight[:, reads]
    weight = weight.toarray() if 16 * weight.nnz > np.prod(weight.shape) else weight
    return Layer(function, slice(first, first + len(z.bias)), reads, weight, z.bias)


def overflows(model: Model, box: Array) -> bool:
    """Whether any float32 value inside the model might become infinite."""
    size = np.abs(box).max(0)
    for function, z in model.layers:
        reach = (1 + z.error) * (z.terms @ size[: z.terms.shape[1]] + z.bias_terms)
        size = np.append(size, np.abs(image(function, -reach, reach)).max(0))
    return not (model.builder.peak + 1) @ [size.max(), 1] < 1e38


class System:
    """A model with a last layer of forms, and `root`: bounds on its neurons throughout a box."""

    def __init__(self, model: Model, forms: list[Form], box: Array) -> None:
        if model.builder.float32 and overflows(model, box):
            raise Invalid("float32 may overflow within the box")
        maps = [*model.layers, ("Linear", model.rows(forms))]
        starts = np.cumsum([0, *(len(z.bias) for _, z in maps)]).tolist()
        self.inputs = model.inputs
        self.hidden = starts[-2]
        self.neurons = starts[-1]
        self.layers = [_layer(*named, first) for named, first in zip(maps, starts, strict=False)]
        self.slack, self._flat = np.zeros((2, self.neurons))
        self.root = Domains(box[:, :, None], np.zeros((2, self.hidden, 1)))
        values = box
        allowance = ALLOWANCE * (self.inputs + self.neurons + 16) * UNIT
        for number, (layer, (_, z)) in enumerate(zip(self.layers, maps, strict=True)):
            z = z.widened(values.shape[1])
            sizes = np.abs(values).max(0)
            terms = z.terms @ sizes + z.bias_terms
            self.slack[layer.neurons] = slack = (z.error + allowance) * terms
            self._flat[layer.neurons] = _FLAT * terms * (not model.builder.float32)
            # Fewer than variables ** 2 products, each of which then multiplies at most one value.
            self._underflow = SMALLEST * (sum(box.shape) + self.neurons) ** 2 * (1 + sizes.max())
            if layer is self.layers[-1]:
                break
            low, high = values / 2
            centre = z.weight @ (low + high) + z.bias
            reach = abs(z.weight) @ (high - low) + slack + SMALLEST
            ends = np.where(slack < _HUGE, [centre - reach, centre + reach], [[-np.inf], [np.inf]])
            self.root.ends[:, layer.neurons, 0] = ends
            if number:
                self.narrow(self.root, number)
            values = np.hstack(
                [values, image(layer.function, *self.root.ends[:, layer.neurons, 0])]
            )

    @property
    def batch(self) -> int:
        return max(16, ENTRIES // (self.inputs + self.neurons))

    def bound(
        self,
        domains: Domains,
        domain: Array,
        top: int,
        lam: Any,
        slopes: Array | None = None,
        betas: Array | None = None,
    ) -> tuple[Array, Array]:
        """Lower bounds (T,) on `lam` (width, T) times layer `top`'s z, each in its `domain`.

        It also gives their coefficients (inputs, T). `slopes`, NaN by default, and `betas` are
        (neurons, T), and make `lam = slope * a + beta`.
        """
        coefficient = np.zeros((self.inputs + self.layers[top].neurons.start, len(domain)))
        value = np.zeros(len(domain))
        given_up = np.full(len(domain), self._underflow)
        for layer in self.layers[top::-1]:
            if layer is not self.layers[top]:
                a = coefficient[self.inputs :][layer.neurons]
                own = (None if m is None else m[layer.neurons] for m in (slopes, betas))
                lam, constant = _relax(
                    layer.function,
                    a,
                    domains.ends[:, layer.neurons],
                    domain,
                    self._flat[layer.neurons],
                    *own,
                )
                value += constant
            value += layer.bias @ lam
            given_up += self.slack[layer.neurons] @ abs(lam)
            passed = layer.weight.T @ lam
            coefficient[layer.reads] += passed if isinstance(passed, Array) else passed.toarray()
        a = coefficient[: self.inputs]
        (low, high) = _of(domains.box, domain)
        value += np.minimum(a * low, a * high).sum(0) - given_up
        return np.where(np.isfinite(value) & (given_up < _HUGE), value, -np.inf), a

    def objectives(self, top: int, neuron: Array, sign: Array) -> csr_array:
        own = self.layers[top].neurons
        tasks = np.arange(len(neuron))
        return csr_array(
            (sign.astype(float), (neuron - own.start, tasks)), (own.stop - own.start, len(tasks))
        )

    def narrow(self, domains: Domains, top: int) -> None:
        """Bound both ends of a layer's non-linear neurons with the default slopes, in place."""
        layer = self.layers[top]
        low, high = domains.ends[:, layer.neurons]
        is_open = (low < 0) & (high > 0) & (layer.function == "Relu") | (layer.function in CURVES)
        domain, neuron = np.nonzero(is_open.T)
        for start in range(0, len(domain), size := self.batch // 2):
            d = domain[start : start + size]
            j = neuron[start : start + size]
            lam = self.objectives(
                top, np.tile(j + layer.neurons.start, 2), np.repeat([1, -1], len(d))
            )
            near = Domains(*(part[..., d[0] : d[-1] + 1] for part in domains))
            lower, negated = self.bound(near, np.tile(d - d[0], 2), top, lam)[0].reshape(2, -1)
            low[j, d] = np.fmax(low[j, d], lower)
            high[j, d] = np.fmin(high[j, d], -negated)


def _of(array: Array, domain: Array) -> Array:
    return array if array.shape[-1] == 1 else array.take(domain, -1)


def _relax(
    function: str,
    a: Array,
    ends: Array,
    domain: Array,
    flat: Array,
    slopes: Array | None = None,
    betas: Array | None = None,
) -> tuple[Array, Array]:
    """A layer's lam (width, T), and the sum (T,) of its constants."""
    # Where h = z or h = 0 in every domain, lam = a or lam = 0 leaves no constant.
    active = (ends[0] >= 0).all(1) & (function == "Relu") | (function == "Linear")
    inactive = (ends[1] <= 0).all(1) & (function == "Relu")
    others = ~(active | inactive)
    if slopes is not None and betas is not None:
        others |= betas.any(1) | ~np.isnan(slopes).all(1)
    lam = a * active[:, None]
    a = a[others]
    ends = ends[:, others]
    rising, falling = (
        _of(slope, domain)
        for slope in default_slopes(function, ends[0], ends[1], flat[others, None])
    )
    if slopes is not None and betas is not None:
        rising = np.where(np.isnan(slopes[others]), rising, slopes[others])
        falling = falling if function == "Relu" else rising
    own = np.where(a < 0, falling, rising) * a
    lam[others] = own = own if betas is None else own + betas[others]
    return lam, least(function, a, own, *_of(ends, domain)).sum(0)
