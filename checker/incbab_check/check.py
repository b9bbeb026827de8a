"""The walk over a proof's trees. Every `valid` rests on three steps.

1. Each of the property's cases lies within one of the proof's: `check_coverage`.
2. A tree splits a box into parts that cover it. What is bounded at a node holds below it too, so
   the least bound over the leaves holds for the whole. A *lemma's* tree bounds one end of a neuron,
   and narrows that range for all later stages.
3. A *case* asks for a point where each form f_i is at most its limit c_i. With weights w >= 0, such
   a point has  sum w_i (f_i - c_i) <= 0.  So a positive lower bound on that sum shows that a node
   has no such point, and the case is refuted once every leaf has one.

The proof says where to split, and which multipliers to try. `bounds` and `quadratic` compute
every bound. Nodes are handled many at a time: the last axis of each array counts them.
"""

from collections import defaultdict
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from incbab_check import Invalid, quadratic
from incbab_check.bounds import HIGH, LOW, Bound, Domains, Multipliers, System, one_each
from incbab_check.claim import Case
from incbab_check.former import FormerModel
from incbab_check.model import Form, Model
from incbab_check.proof import BOUND, NARROW, NARROW_BY_ROWS, QUADRATIC, Part, Proof
from incbab_check.steps import Activate, Array
from incbab_check.tensors import SMALLEST, UNIT

_MOST_WAITING = 4 << 30  # bytes of nodes that wait their turn


def check(model: Model, cases: list[Case], proof: Proof) -> None:
    """Raise `Invalid`, with the first step that fails, unless no input lies in any of the cases."""
    with np.errstate(all="ignore"):  # NaN and overflow prove nothing
        check_coverage(model, cases, proof)
        former = FormerModel(model) if proof.version == 1 else None
        for number, part in enumerate(proof.parts):
            forms = forms_of(part)
            box = part.box.astype(float)
            try:
                if former:
                    system: System = former.system(forms, box)
                else:
                    system = System(model.with_forms(forms), box, part.root_ends)
                _Walk(system, part).run()
            except Invalid as error:
                raise Invalid(f"part {number}: {error}") from None


def forms_of(part: Part) -> list[Form]:
    terms = list(zip(part.form_place.tolist(), part.form_value.tolist(), strict=True))
    return [tuple(terms[start:stop]) for start, stop in pairwise(part.form_start.tolist())]


# ---- Step 1: the proof is about this property


def check_coverage(model: Model, cases: list[Case], proof: Proof) -> None:
    """Each of the claim's cases must lie within one of the proof's."""
    by_box = defaultdict(list)
    for part in proof.parts:
        forms = forms_of(part)
        _check_boxes(model, part)
        for number, limits in enumerate(_limits_refuted(model, part, forms)):
            box = part.case_box[number % len(part.case_box)].astype(float)
            by_box[_key(box)].append((box, forms, limits))
    for number, case in enumerate(cases):
        likeliest_first = chain([by_box.get(_key(case.box), [])], by_box.values())
        if not any(
            _meets(case, forms, limits) and _contains(box, case.box)
            for group in likeliest_first
            for box, forms, limits in group
        ):
            raise Invalid(f"the property's case {number} lies within none that the proof refutes")


def _key(box: Array) -> bytes:
    return (box + 0.0).tobytes()  # adding zero turns -0 into 0


def _contains(outer: Array, inner: Array) -> bool:
    from_below = outer[..., LOW, :] <= inner[..., LOW, :]
    from_above = inner[..., HIGH, :] <= outer[..., HIGH, :]
    return bool((from_below & from_above).all())


def _check_boxes(model: Model, part: Part) -> None:
    variables = model.inputs + model.outputs
    if part.box.shape != (2, model.inputs) or part.form_place.max(initial=0) >= variables:
        raise Invalid("it is about a network with other inputs or outputs")
    if not (_contains(part.box, part.case_box) and (part.box[LOW] <= part.box[HIGH]).all()):
        raise Invalid("a case lies outside its part's box")


def _limits_refuted(model: Model, part: Part, forms: list[Form]) -> Array:
    """(cases, forms): the part's limits, as limits on the model's own outputs.

    Bounds are about the scores z before a last Softmax, which keeps only their order. If
    p_i - p_j <= 0 then z_i - z_j <= 0. So refuting z_i - z_j <= c, for any c >= 0, refutes
    p_i - p_j <= 0, and nothing more.
    """
    limits = part.case_limit.astype(float)
    for row, form in enumerate(forms if model.softmax else ()):
        places, values = np.reshape(form, (-1, 2)).T
        if places.max(initial=0) < model.inputs:
            continue
        compares = len(form) == 2 and places.min() >= model.inputs and values[0] == -values[1]
        if not (compares and (limits[:, row] >= 0).all()):
            raise Invalid("behind a Softmax, only comparisons of two outputs can be checked")
        limits[limits[:, row] < np.inf, row] = 0
    return limits


def _meets(case: Case, forms: list[Form], limits: Array) -> bool:
    used = np.flatnonzero(limits != np.inf)
    return all(_limit_in(case, forms[row]) <= limits[row] for row in used)


def _limit_in(case: Case, form: Form) -> float:
    """The least limit that the case itself puts on a form."""
    if not form:
        return case.limits.get(form, 0.0)
    place, sign = form[0]
    if len(form) == 1 and place < case.box.shape[1] and abs(sign) == 1:  # an end of its box
        return float(sign * case.box[HIGH if sign > 0 else LOW, place])
    return case.limits.get(form, np.inf)


# ---- Steps 2 and 3: the trees


class _Nodes(NamedTuple):
    box: Array  # (2, inputs, nodes)
    ends: Array  # (2, hidden, nodes)
    number: Array  # in the proof
    goal: Array  # the case or the lemma whose tree it is in
    value: Array  # the best bound so far, its ancestors' included

    def take(self, index: Array | slice) -> "_Nodes":
        if isinstance(index, slice):
            return _Nodes(*(array[..., index] for array in self))
        return _Nodes(*(array.take(index, -1) for array in self))


class _Walk:
    """Checks one part. Where a method has `layer`, that is the lemmas' layer, or None for cases."""

    def __init__(self, system: System, part: Part) -> None:
        if (
            max(part.slope_place.max(initial=0), part.beta_place.max(initial=0)) >= system.neurons
            or (part.lean_place >= system.hidden).any()
            or (part.margin_place >= system.neurons).any()
            or part.variable.max() >= system.inputs + system.hidden
            or ((part.lemma_end < 0) | (part.lemma_end >= 2 * system.hidden)).any()
        ):
            raise Invalid("it names a neuron that the network lacks")
        self._system = system
        self._part = part
        self._expanded: quadratic.Expanded | None = None  # the latest, which most nodes share
        shape = (len(part.child), system.neurons)
        self._slopes = csr_array((part.slope_value, part.slope_place, part.slope_start), shape)
        self._betas = csr_array((part.beta_value, part.beta_place, part.beta_start), shape)
        self._leans = csr_array((part.lean_value, part.lean_place, part.lean_start), shape)
        # With an empty list at the end, which the row -1 picks.
        starts = np.append(part.margin_start, part.margin_start[-1])
        self._margins = csr_array(
            (part.margin_value, part.margin_place, starts), (len(starts) - 1, system.neurons)
        )
        # (forms, cases), raised by as much as their weighted sum can round.
        limits = part.case_limit.astype(float).T
        self._limits = limits + 4 * UNIT * (len(limits) + 2) * np.abs(limits)

    def run(self) -> None:
        """Stage by stage: first the cases, and then the lemmas from the first layer to the last."""
        part = self._part
        system = self._system
        starts = [neurons.start for neurons in system.neurons_of.values()]
        layer_of = np.searchsorted(starts, part.lemma_end // 2, "right") - 1
        for stage in np.union1d(part.case_stage, part.lemma_stage):
            self._expanded = None  # narrower ranges give it less error
            self._least(np.flatnonzero(part.case_stage == stage), None)
            in_stage = part.lemma_stage == stage
            for number in np.unique(layer_of[in_stage]):
                self._prove(np.flatnonzero(in_stage & (layer_of == number)), system.layers[number])

    def _prove(self, lemmas: Array, layer: Activate) -> None:
        """Narrow the root's ranges by these lemmas, but no further than the search did."""
        value = self._least(lemmas, layer)
        stated = self._part.lemma_value[lemmas]
        value = np.where(stated < value, stated, value)  # a weaker bound is true too
        neuron, side = np.divmod(self._part.lemma_end[lemmas], 2)
        low, high = self._system.root.ends[:, :, 0]
        np.maximum.at(low, neuron[side == LOW], value[side == LOW])
        np.minimum.at(high, neuron[side == HIGH], -value[side == HIGH])

    def _least(self, goals: Array, layer: Activate | None) -> Array:
        """(goals,) the least bound over each tree's leaves. A case's must all be positive."""
        batch = self._system.batch
        least = np.full(goals.max(initial=0) + 1, np.inf)
        for start in range(0, len(goals), batch):
            stack = [self._roots(goals[start : start + batch], layer)]
            while stack:
                nodes = stack.pop()
                self._visit(nodes, layer)
                done = self._finished(nodes, layer)
                np.minimum.at(least, nodes.goal[done], nodes.value[done])
                children = self._children(nodes, np.flatnonzero(~done))
                firsts = range(0, len(children.number), batch)
                stack += [children.take(slice(first, first + batch)) for first in firsts]
                node_bytes = 16 * (self._system.inputs + self._system.hidden)
                if len(stack) * batch * node_bytes > _MOST_WAITING:
                    raise Invalid("a tree is too deep to be checked in bounded memory")
        return least[goals]

    def _roots(self, goals: Array, layer: Activate | None) -> _Nodes:
        part = self._part
        box = self._system.root.box.repeat(len(goals), -1)
        ends = self._system.root.ends.repeat(len(goals), -1)
        if layer is None:
            box[:] = part.case_box[goals % len(part.case_box)].transpose(1, 2, 0)
        number = (part.case_root if layer is None else part.lemma_root)[goals]
        return _Nodes(box, ends, number.astype(int), goals, np.full(len(goals), -np.inf))

    def _finished(self, nodes: _Nodes, layer: Activate | None) -> Array:
        """Which nodes need no children. A case's leaf that is still open ends the check."""
        is_leaf = self._part.child[nodes.number] < 0
        if layer is not None:
            is_empty = nodes.value == np.inf
            return is_leaf | is_empty
        closed = nodes.value > 0  # NaN closes nothing
        if (failed := is_leaf & ~closed).any():
            first = failed.argmax()
            where = f"case {nodes.goal[first]}, node {nodes.number[first]}"
            raise Invalid(f"{where}: the bound is {nodes.value[first]:.6g}, not positive")
        return closed

    def _children(self, nodes: _Nodes, index: Array) -> _Nodes:
        """Of the nodes at `index`: the halves below and above the point, or else one copy."""
        part = self._part
        is_split = part.variable[nodes.number[index]] >= 0
        children = nodes.take(np.append(index, index[is_split]))
        is_above = np.arange(len(children.number)) >= len(index)
        variable = part.variable[children.number].astype(int)
        point = part.point_value[children.number]
        neuron = variable - self._system.inputs
        for ends, place in ((children.box, variable), (children.ends, neuron)):
            is_here = (place >= 0) & (place < ends.shape[1])
            above = np.flatnonzero(is_here & is_above)
            below = np.flatnonzero(is_here & ~is_above)
            np.maximum.at(ends[LOW], (place[above], above), point[above])
            np.minimum.at(ends[HIGH], (place[below], below), point[below])
        return children._replace(number=part.child[children.number].astype(int) + is_above)

    def _visit(self, nodes: _Nodes, layer: Activate | None) -> None:
        """Do what these nodes say, in place."""
        actions = self._part.action[nodes.number]
        for action in np.unique(actions[actions >= BOUND]).tolist():
            index = np.flatnonzero(actions == action)
            own = nodes.take(index)
            if action == QUADRATIC and layer is None:
                value = np.array(
                    [self._by_form(own.take(np.array([i]))) for i in range(len(index))]
                )
            elif layer is None:
                value = self._refute(own, action)
                nodes.box[..., index] = own.box
                nodes.ends[..., index] = own.ends
            else:
                value = self._bound_end(own, layer)
            nodes.value[index] = np.fmax(own.value, value)
        # Where two ends have crossed there is no point at all, so any bound holds.
        no_input = (nodes.box[LOW] > nodes.box[HIGH]).any(0)
        no_value = (nodes.ends[LOW] > nodes.ends[HIGH]).any(0)
        nodes.value[no_input | no_value] = np.inf

    def _domains(self, nodes: _Nodes) -> Domains:
        """They share the nodes' arrays, so narrowing them narrows the nodes."""
        stated = self._leans[nodes.number]
        leans = _columns(stated) if stated.nnz else None
        rows = self._part.margin_row[nodes.number].astype(int)
        rows = rows[:1] if (rows == rows[0]).all() else rows  # a single column serves them all
        margins = self._margins[rows].T.toarray(order="C") if (rows >= 0).any() else None
        return self._system.measured(Domains(nodes.box, nodes.ends, leans, margins=margins))

    def _multipliers(self, nodes: _Nodes) -> Multipliers:
        betas = self._betas[nodes.number].T.toarray(order="C")
        return Multipliers(_columns(self._slopes[nodes.number]), betas)

    def _bound_end(self, nodes: _Nodes, layer: Activate) -> Array:
        """At a lemma's nodes: a lower bound on z for a lower end, and on -z for an upper one."""
        neuron, side = np.divmod(self._part.lemma_end[nodes.goal].astype(int), 2)
        place = neuron - self._system.neurons_of[layer].start
        lam = one_each(layer.size, place, np.where(side == LOW, 1, -1))
        each = np.arange(len(place))
        domains = self._domains(nodes)
        return self._system.bound(domains, each, layer, lam, self._multipliers(nodes)).value

    def _by_form(self, node: _Nodes) -> float:
        """At one node of a case: the same bound as `_refute` gives, by the quadratic rule."""
        part = self._part
        (number,) = node.number
        inputs = slice(*part.input_start[number : number + 2].tolist())
        relus = slice(*part.relu_start[number : number + 2].tolist())
        listed = (part.input_place[inputs].astype(int), part.relu_place[relus].astype(int))
        old = self._expanded
        if not (old and all(map(np.array_equal, listed, (old.inputs, old.relus)))):
            self._expanded = old = quadratic.Expanded(self._system, *listed)
        numbers = (*part.input_value[inputs].T, *part.relu_value[relus].T)
        form = quadratic.Form(*(own.astype(float) for own in numbers))
        weights = np.maximum(self._multipliers(node).betas[self._system.hidden :, 0], 0)
        limits = self._limits[:, node.goal[0]]
        return old.bound(form, node.box[..., 0], node.ends[..., 0], weights.astype(float), limits)

    def _refute(self, nodes: _Nodes, action: int) -> Array:
        """At a case's nodes: a lower bound on  sum w_i (f_i - c_i).

        It may narrow the nodes. From here on, they need only hold the case's own points.
        """
        system = self._system
        *hidden_layers, forms = system.layers
        domains = self._domains(nodes)
        if action >= NARROW:
            for layer in hidden_layers:
                system.narrow(domains, layer)
            domains = system.measured(domains)

        limits = self._limits[:, nodes.goal]  # (forms, nodes)
        multipliers = self._multipliers(nodes)
        weights = np.maximum(multipliers.betas[system.hidden :], 0).astype(float)
        each = np.arange(len(nodes.number))
        value, slope = system.bound(domains, each, forms, weights, multipliers)
        value = value - np.where(weights > 0, weights * limits, 0).sum(0)
        value = np.where(np.isfinite(value), value, -np.inf)
        if action < NARROW:
            return value

        box = _clipped(nodes.box, Bound(value, slope))
        if action == NARROW_BY_ROWS:  # the same again for each form alone, with the weight 1
            for row in np.flatnonzero((limits < np.inf).any(1)):
                limited = np.flatnonzero(limits[row] < np.inf)
                lam = one_each(forms.size, np.full(len(limited), row), np.ones(len(limited)))
                own, slope = system.bound(domains, limited, forms, lam)
                own -= limits[row, limited]
                low, high = _clipped(nodes.box[..., limited], Bound(own, slope))
                box[LOW][:, limited] = np.fmax(box[LOW][:, limited], low)
                box[HIGH][:, limited] = np.fmin(box[HIGH][:, limited], high)
                value[limited] = np.fmax(value[limited], own)
        nodes.box[:] = box
        return value


def _columns(rows: csr_array) -> Array:
    """From a sparse row for each node to (neurons, nodes), with NaN where nothing is given."""
    given = rows.tocoo()
    dense = np.full(rows.shape[::-1], np.nan)
    dense[given.col, given.row] = given.data
    return dense


def _clipped(box: Array, bound: Bound) -> Array:
    """The part of each box where a linear bound is not positive, as it is at a case's points.

    The bound is `value` at its best corner, and rises by |slope_i| for each unit that input i moves
    away from there. So that input can move by at most -value / |slope_i|.
    """
    low, high = box
    rounding = 2 * UNIT * (np.abs(low) + np.abs(high)) + SMALLEST
    reach = np.maximum(-bound.value, 0) / np.abs(bound.slope) * (1 + 8 * UNIT) + rounding
    new_low = np.where(bound.slope < 0, np.fmax(low, high - reach), low)
    new_high = np.where(bound.slope > 0, np.fmin(high, low + reach), high)
    return np.stack([new_low, new_high])
