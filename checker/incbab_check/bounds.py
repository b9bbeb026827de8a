"""The rule that gives a linear bound: a backward pass.

To bound `lam . z` from below, hold a coefficient on each step's results, and replace each step by
its sources, from the last to the first:

    a linear step, y = W s    lam . y  =  (W' lam) . s
    a constant c              lam . c  is a number
    a neuron, h = f(z)        a h  >=  lam z + least(a f(z) - lam z)    over the range of z
    the inputs                a . x  is least at a corner of the box

The third line holds for *any* multiplier `lam`. So a proof may name whichever it likes, and none
has to be trusted: a poor choice only gives a poor bound.

**Errors.** Each step's results are exact only to within its `slack`, and the pass gives up
`|lam| . slack` for that. The slack has two parts. One is the model's own error, in float32. The
other is ours: every number that a pass adds up is at most `|lam|` times some step's terms, and is
rounded fewer times than `allowance` pays for. So the result is rounded outwards.

That argument fails at both ends of the number line. A product that underflows errs by a fixed
amount, however small `lam` is, so each pass gives up `underflow` too. And a number that overflows
may hide in a minimum. So a pass counts only if what it gives up is below `_HUGE`, which shows that
all its numbers were finite. NaN always becomes a bound that says nothing.

**Following the search.** A narrower range does not always give a better bound. So where a search
has narrowed its ranges with wider margins than ours, it states them, and a pass gives up the larger
of the two amounts. That can only weaken a bound, and it keeps our ranges equal to the search's.
"""

from typing import NamedTuple

import numpy as np

from incbab_check import Invalid
from incbab_check.functions import CURVES, default_slopes, image, least
from incbab_check.network import Network
from incbab_check.steps import (
    Activate,
    Array,
    Convolution,
    Enclosure,
    Fixed,
    Linear,
    Rounding,
    Step,
)
from incbab_check.tensors import SMALLEST, TINY, UNIT

LOW, HIGH = range(2)  # along the first axis of a box, or of some ranges
_CACHED_ENTRIES = 1 << 19  # variables times tasks in one pass: more would leave the cache
_FEWEST_TASKS = 16  # in one pass, so that a large network still multiplies matrices
_MOST_ENTRIES = 1 << 25  # all steps' elements times tasks, which bounds a pass's memory
_HUGE = 1e290  # a slack is at least 1e-15 of its terms
_GREATEST_SINGLE = 3e38  # a little below float32's greatest number


class Domains(NamedTuple):
    """Parts of the box. The last axis of each array counts them."""

    box: Array  # (2, inputs, domains)
    ends: Array  # (2, hidden, domains): the range of each neuron's z
    leans: Array | None = None  # (hidden, domains): a slope below an open ReLU; NaN for CROWN's
    slack: dict[Step, Array] | None = None  # (size, domains), where it is less than the root's
    margins: Array | None = None  # (neurons, domains or 1): the search's slack on each z


class Multipliers(NamedTuple):
    """They make `lam = slope * a + beta`. Both are (hidden, tasks)."""

    slopes: Array  # NaN for the default
    betas: Array


class Bound(NamedTuple):
    """Throughout the box, `value + slope . (x - c)` is a lower bound, least at the corner c."""

    value: Array  # (tasks,)
    slope: Array  # (inputs, tasks)


def _of(array: Array, domain: Array) -> Array:
    """From a column for each domain to one for each task. A single column serves them all."""
    return array if array.shape[-1] == 1 else array.take(domain, -1)


class System:
    """A network, with `root`: ranges for its neurons that hold throughout a box."""

    def __init__(self, network: Network, box: Array, stated: Array | None = None) -> None:
        """`stated` (2, hidden) are the search's ranges. They are never believed: see `_settle`."""
        self._network = network
        self._steps = steps = network.steps
        self.layers = [step for step in steps if isinstance(step, Activate)]  # the forms come last
        starts = np.cumsum([0, *(layer.size for layer in self.layers)]).tolist()
        self.neurons_of = dict(zip(self.layers, map(slice, starts, starts[1:]), strict=True))
        self.inputs = box.shape[1]
        self.hidden = starts[-2]
        self.neurons = starts[-1]
        if stated is None:
            stated = np.full((2, self.hidden), np.nan)
        if stated.shape != (2, self.hidden):
            raise Invalid("it is about a network with other neurons")

        # A number goes through a step's sum, the sum of all that read a source, a layer's sum, and
        # the sum over the steps. `UNIT` is two roundings. The 16 is for single operations, and for
        # the half step by which a property's numbers may be off.
        self._longest = max(step.longest_sum for step in steps)
        self._links = len(steps) + sum(len(step.sources) for step in steps)
        self._allowance = (self._longest + self._links + 16) * UNIT

        tasks = max(_FEWEST_TASKS, _CACHED_ENTRIES // (self.inputs + self.neurons))
        self.batch = max(1, min(tasks, _MOST_ENTRIES // sum(step.size for step in steps)))
        self.root = Domains(box[:, :, None], np.zeros((2, self.hidden, 1)))
        self._slack: dict[Step, Array] = {}  # each (size,)
        self._underflow = 0.0
        self._bound_root(stated.astype(float))

    # ---- The backward pass

    def bound(
        self,
        domains: Domains,
        domain: Array,
        top: Activate,
        lam: Array,
        multipliers: Multipliers | None = None,
    ) -> Bound:
        """For each task, a lower bound on `lam` (size, tasks) times `top`'s z, in its `domain`."""
        value = np.zeros(len(domain))
        given_up = np.full(len(domain), self._underflow)
        as_searched = np.zeros(len(domain))
        slope = np.zeros((self.inputs, len(domain)))
        coefficients: dict[Step, Array] = {top: lam}
        measured = None  # the array whose absolute values `sizes` holds: sums pass theirs on
        for step in self._steps[self._steps.index(top) :: -1]:
            if step not in coefficients:
                continue
            lam = coefficients.pop(step)
            passed = [lam]
            if isinstance(step, Linear):
                passed = list(step.backwards(lam))
            elif isinstance(step, Fixed):
                value += step.value.centre[:, 0] @ lam
            elif not isinstance(step, Activate):  # the inputs
                slope = lam
                low, high = _of(domains.box, domain)
                value += np.minimum(slope * low, slope * high).sum(0)
            elif step is not top:
                lam, constant = self._relax(step, lam, domains, domain, multipliers)
                value += constant
                passed = [lam]
            if lam is not measured:
                measured = lam
                sizes = np.abs(lam)
            if domains.slack and step in domains.slack:
                given_up += (_of(domains.slack[step], domain) * sizes).sum(0)
            else:
                given_up += self._slack[step] @ sizes
            if isinstance(step, Activate) and domains.margins is not None:
                betas = multipliers.betas if multipliers and step is not top else None
                as_searched += self._stated_margin(step, sizes, betas, domains.margins, domain)
            for source, own in zip(step.sources, passed, strict=False):
                coefficients[source] = coefficients[source] + own if source in coefficients else own
        value -= np.fmax(given_up, as_searched)
        return Bound(np.where(np.isfinite(value) & (given_up < _HUGE), value, -np.inf), slope)

    def _stated_margin(
        self, layer: Activate, sizes: Array, betas: Array | None, margins: Array, domain: Array
    ) -> Array:
        """(tasks,): the search pays for each unit of |lam|, given as `sizes`, and of |beta|."""
        neurons = self.neurons_of[layer]
        if betas is not None:
            sizes = sizes + np.abs(betas[neurons])
        return np.einsum("nt,nt->t", _of(margins[neurons], domain), sizes)

    def _relax(
        self,
        layer: Activate,
        a: Array,
        domains: Domains,
        domain: Array,
        multipliers: Multipliers | None,
    ) -> tuple[Array, Array]:
        """From `a` (size, tasks) on h: `lam` on z, and the sum (tasks,) of the `least`s."""
        neurons = self.neurons_of[layer]
        low, high = domains.ends[:, neurons]
        is_relu = layer.function == "Relu"

        # Where h = z or h = 0 in every domain, lam = a or lam = 0 leaves no constant.
        active = (low >= 0).all(1) & is_relu | (layer.function == "Linear")
        inactive = (high <= 0).all(1) & is_relu
        relaxed = ~(active | inactive)
        if multipliers:
            slopes, betas = (own[neurons] for own in multipliers)
            relaxed |= betas.any(1) | ~np.isnan(slopes).all(1)
        lam = a * active[:, None]

        # The others get a line below f where a > 0, and one above it where a < 0.
        a = a[relaxed]
        low = low[relaxed]
        high = high[relaxed]
        below, above = self._default_slopes(layer, relaxed, low, high)
        if is_relu and domains.leans is not None:
            leans = domains.leans[neurons][relaxed]
            below = np.where((low < 0) & (high > 0) & ~np.isnan(leans), leans, below)
        below = _of(below, domain)
        above = _of(above, domain)
        if multipliers:
            below = np.where(np.isnan(slopes[relaxed]), below, slopes[relaxed])
            above = above if is_relu else below  # above a ReLU, no line beats the chord
        own = np.where(a < 0, above, below) * a
        if multipliers:
            own += betas[relaxed]
        lam[relaxed] = own
        return lam, least(layer.function, a, own, _of(low, domain), _of(high, domain)).sum(0)

    def _default_slopes(
        self, layer: Activate, chosen: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        return default_slopes(layer.function, low, high)

    # ---- The same pass, with no lines

    def expand(self, top: Activate, lam: Array, is_kept: Array) -> tuple[Array, Array, Array]:
        """`lam` (size, tasks) times `top`'s z, as a sum over x and the h of some ReLUs.

        It gives the coefficients (inputs + hidden, tasks), a constant, and how far the sum may be
        off anywhere in the root. Each ReLU outside `is_kept` (hidden,) is taken as h = z or h = 0,
        and so is off by as much as its range reaches past zero.
        """
        tasks = lam.shape[1]
        found = np.zeros((self.inputs + self.hidden, tasks))
        constant = np.zeros(tasks)
        error = np.full(tasks, self._underflow)
        coefficients: dict[Step, Array] = {top: lam}
        for step in self._steps[self._steps.index(top) :: -1]:
            if step not in coefficients:
                continue
            lam = coefficients.pop(step)
            error += self._slack[step] @ np.abs(lam)
            passed = [lam]
            if isinstance(step, Linear):
                passed = list(step.backwards(lam))
            elif isinstance(step, Fixed):
                constant += step.value.centre[:, 0] @ lam
            elif not isinstance(step, Activate):
                found[: self.inputs] = lam
            elif step is not top:
                if step.function != "Relu":
                    raise Invalid("a quadratic form needs a network of ReLUs")
                neurons = self.neurons_of[step]
                low, high = self.root.ends[:, neurons, 0]
                kept = is_kept[neurons]
                found[self.inputs :][neurons][kept] = lam[kept]
                past_zero = np.where(kept, 0, np.minimum(-low, high).clip(0))
                error += (1 + self._allowance) * past_zero @ np.abs(lam)
                passed = [lam * (~kept & (high > -low))[:, None]]
            for source, own in zip(step.sources, passed, strict=False):
                coefficients[source] = coefficients[source] + own if source in coefficients else own
        return found, constant, np.where(error < _HUGE, error, np.inf)

    # ---- Narrower ranges

    def least_of(
        self, domains: Domains, domain: Array, layer: Activate, neuron: Array, sign: Array
    ) -> Array:
        """(tasks,) lower bounds on `sign * z`, with the default slopes. `domain` must ascend."""
        value = np.empty(len(domain))
        for start in range(0, len(domain), self.batch):
            tasks = slice(start, start + self.batch)
            first = domain[tasks][0]
            near = _between(domains, first, domain[tasks][-1] + 1)
            lam = one_each(layer.size, neuron[tasks], sign[tasks])
            value[tasks] = self.bound(near, domain[tasks] - first, layer, lam).value
        return value

    def narrow(self, domains: Domains, layer: Activate, wanted: Array | None = None) -> None:
        """Bound the ends under `wanted` (2, size, domains) again, in place: by default, if open."""
        ends = domains.ends[:, self.neurons_of[layer]]
        if wanted is None:
            wanted = np.stack([_is_open(layer, ends)] * 2)
        domain, neuron, side = np.nonzero(wanted.T)
        order = np.lexsort((neuron % _windows_before(layer), domain))  # neighbours share a pass
        domain, neuron, side = (own[order] for own in (domain, neuron, side))
        sign = np.where(side == LOW, 1.0, -1.0)
        value = self.least_of(domains, domain, layer, neuron, sign)
        ends[side, neuron, domain] = sign * np.fmax(sign * ends[side, neuron, domain], value)

    # ---- Forwards: intervals, and each step's slack

    def _enclose(
        self, step: Step, domains: Domains, known: dict[Step, Enclosure]
    ) -> tuple[Enclosure, Array]:
        """A step's results and its slack (size, domains), from what is `known` of its sources."""
        least_terms = self._network.least_terms
        if isinstance(step, Linear):
            operands = [known[source] for source in step.sources]
            return step.enclose(operands, self._allowance, least_terms)
        if isinstance(step, Fixed):
            return step.value, step.value.radius + self._allowance * step.value.terms + TINY
        if isinstance(step, Activate):
            # Its slack goes with the multiplier on z, whose range may be wider than its source's.
            ends = domains.ends[:, self.neurons_of[step]]
            terms = np.maximum(np.abs(ends).max(0), known[step.sources[0]].terms)
            low, high = image(step.function, ends[LOW], ends[HIGH])
            return Enclosure.between(low, high, least_terms), self._allowance * terms + TINY
        x = Enclosure.between(domains.box[LOW], domains.box[HIGH], least_terms)
        return x, self._allowance * x.terms + TINY

    def _bound_root(self, stated: Array) -> None:
        known: dict[Step, Enclosure] = {}
        largest = 0.0
        for step in self._steps:
            if isinstance(step, Activate):
                z = known[step.sources[0]]
                self._note(step, z)
                if step is self.layers[-1]:
                    break
                self._settle(step, z, stated[:, self.neurons_of[step], None])
            known[step], slack = self._enclose(step, self.root, known)
            self._slack[step] = slack[:, 0]
            # A pass has fewer products than this, and each then multiplies at most one value.
            products = self._links * (self._longest + 16) ** 2
            largest = np.maximum(largest, known[step].terms.max(initial=0))
            self._underflow = SMALLEST * products * (1 + largest)
        for step, factor in self._network.peaks:
            held = step.value if isinstance(step, Fixed) else known.get(step)
            if held and not factor * held.terms.max(initial=0) < _GREATEST_SINGLE:
                raise Invalid("float32 may overflow within the box")

    def _note(self, layer: Activate, z: Enclosure) -> None:
        """All that a pass needs to start at this layer."""
        self._slack[layer] = self._allowance * z.terms[:, 0] + TINY

    def _settle(self, layer: Activate, z: Enclosure, stated: Array) -> None:
        """Give a layer its ranges at the root: the hull of our own and of the `stated` ones.

        A range that contains a true one is true. And if the search was right, the hull is its own
        range, so that we go on to draw the same lines as it did.
        """
        slack = self._slack[layer][:, None]
        outwards = np.array([-1.0, 1.0])[:, None, None]
        intervals = z.ends + outwards * slack
        ends = self.root.ends[:, self.neurons_of[layer]]
        ends[:] = np.where((slack < _HUGE) & ~np.isnan(intervals), intervals, outwards * np.inf)

        is_stated = np.isfinite(stated)
        unconfirmed = outwards * ends > outwards * stated
        may_gain = _is_open(layer, ends) & (
            layer is not self.layers[0]
        )  # there, intervals are good
        self.narrow(self.root, layer, np.where(is_stated, unconfirmed, may_gain))
        is_wider = is_stated & (outwards * stated > outwards * ends)
        ends[is_wider] = stated[is_wider]

    def measured(self, domains: Domains) -> Domains:
        """With float32's errors as these domains' own magnitudes allow, which may be far less."""
        if not any(isinstance(step, Rounding) for step in self._steps):
            return domains
        known: dict[Step, Enclosure] = {}
        slacks: dict[Step, Array] = {}
        for step in self._steps[:-1]:
            known[step], slack = self._enclose(step, domains, known)
            if isinstance(step, Rounding):
                slacks[step] = np.fmin(np.abs(slack), self._slack[step][:, None])
        return domains._replace(slack=slacks)


def one_each(size: int, place: Array, sign: Array) -> Array:
    """(size, tasks): each task has its sign at its place."""
    lam = np.zeros((size, len(place)))
    lam[place, np.arange(len(place))] = sign
    return lam


def _is_open(layer: Activate, ends: Array) -> Array:
    """(size, domains): where a narrower range would give better lines."""
    if layer.function == "Relu":
        return (ends[LOW] < 0) & (ends[HIGH] > 0)
    return np.full(ends.shape[1:], layer.function in CURVES)


def _between(domains: Domains, start: int, stop: int) -> Domains:
    own = (..., slice(start, stop))
    leans = None if domains.leans is None else domains.leans[own]
    slack = domains.slack and {step: array[own] for step, array in domains.slack.items()}
    margins = domains.margins
    if margins is not None and margins.shape[1] > 1:
        margins = margins[own]
    return Domains(domains.box[own], domains.ends[own], leans, slack, margins)


def _windows_before(layer: Activate) -> int:
    """Of the convolution that feeds this layer, if one does. It only orders the tasks."""
    step: Step = layer.sources[0]
    while isinstance(step, Linear) and not isinstance(step, Convolution):
        step = step.sources[0]
    return step.taps.shape[1] if isinstance(step, Convolution) else layer.size
