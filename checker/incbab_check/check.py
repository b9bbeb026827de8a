"""The walk over a proof's trees.

A tree splits a box into parts that cover it. What is bounded at a node holds below it too, so the
least bound over the leaves holds for the whole. A lemma's tree bounds one end of a neuron. A case's
tree shows that some weighted sum of its forms exceeds the same sum of their limits everywhere.
"""

from collections import defaultdict
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from incbab_check import Invalid
from incbab_check.affine import SMALLEST, UNIT
from incbab_check.bounds import Array, Domains, System
from incbab_check.claim import Case
from incbab_check.model import Form, Model
from incbab_check.proof import BOUND, NARROW, NARROW_BY_ROWS, Part, Proof

_MOST_WAITING = 4 << 30  # bytes of nodes that wait their turn


class _Nodes(NamedTuple):
    box: Array  # these two as in `Domains`
    ends: Array
    node: Array
    goal: Array  # the case or the lemma
    value: Array  # the best bound so far

    def take(self, index: Array | slice) -> "_Nodes":
        return _Nodes(
            *(
                part[..., index] if isinstance(index, slice) else part.take(index, -1)
                for part in self
            )
        )


def forms_of(part: Part) -> list[Form]:
    terms = list(zip(part.form_place.tolist(), part.form_value.tolist(), strict=True))
    return [tuple(terms[start:stop]) for start, stop in pairwise(part.form_start.tolist())]


def _clipped(box: Array, value: Array, slope: Array) -> Array:
    """The part of each box where a linear bound, whose least is `value`, is not positive."""
    low, high = box
    rounding = 2 * UNIT * (np.abs(low) + np.abs(high)) + SMALLEST
    reach = np.maximum(-value, 0) / np.abs(slope) * (1 + 8 * UNIT) + rounding
    return np.stack(
        [
            np.where(slope < 0, np.fmax(low, high - reach), low),
            np.where(slope > 0, np.fmin(high, low + reach), high),
        ]
    )


class _Walk:
    def __init__(self, model: Model, part: Part) -> None:
        self._part = part
        self._system = System(model, forms_of(part), part.box.astype(float))
        system = self._system
        shape = (len(part.child), self._system.neurons)
        if (
            max(part.slope_place.max(initial=0), part.beta_place.max(initial=0)) >= system.neurons
            or part.variable.max() >= system.inputs + system.hidden
            or ((part.lemma_end < 0) | (part.lemma_end >= 2 * system.hidden)).any()
        ):
            raise Invalid("it names a neuron that the network lacks")
        self._slopes = csr_array((part.slope_value, part.slope_place, part.slope_start), shape)
        self._betas = csr_array((part.beta_value, part.beta_place, part.beta_start), shape)
        limit = part.case_limit.astype(float)
        self._limits = (
            limit + 4 * UNIT * (len(limit.T) + 2) * np.abs(limit)
        ).T  # and their sum's rounding

    def run(self) -> None:
        part = self._part
        system = self._system
        firsts = [layer.neurons.start for layer in system.layers]
        tops = np.searchsorted(firsts, part.lemma_end // 2, "right") - 1
        for stage in np.union1d(part.case_stage, part.lemma_stage):
            self._least(np.flatnonzero(part.case_stage == stage), None)
            for top in np.unique(tops[part.lemma_stage == stage]).tolist():
                lemmas = np.flatnonzero((part.lemma_stage == stage) & (tops == top))
                value = self._least(lemmas, top)
                (neuron, upper) = np.divmod(part.lemma_end[lemmas], 2)
                np.maximum.at(system.root.ends[0, :, 0], neuron[upper == 0], value[upper == 0])
                np.minimum.at(system.root.ends[1, :, 0], neuron[upper == 1], -value[upper == 1])

    def _least(self, goals: Array, top: int | None) -> Array:
        """Over each tree's leaves: of lemmas about layer `top`, or else of cases."""
        part = self._part
        size = self._system.batch
        root = self._system.root
        roots = part.case_root if top is None else part.lemma_root
        least = np.full(len(roots), np.inf)
        for start in range(0, len(goals), size):
            goal = goals[start : start + size]
            box, ends = (array.repeat(len(goal), -1) for array in root)
            if top is None:
                box[:] = part.case_box[goal % len(part.case_box)].transpose(1, 2, 0)
            stack = [_Nodes(box, ends, roots[goal].astype(int), goal, np.full(len(goal), -np.inf))]
            while stack:
                nodes = stack.pop()
                self._visit(nodes, top)
                done = (part.child[nodes.node] < 0) | (nodes.value > (0 if top is None else 1e308))
                if top is None and (failed := done & ~(nodes.value > 0)).any():
                    node, case, value = (array[failed][0] for array in nodes[2:])
                    raise Invalid(
                        f"case {case}, node {node}: the bound is {value:.6g}, not positive"
                    )
                np.minimum.at(least, nodes.goal[done], nodes.value[done])
                children = self._children(nodes, np.flatnonzero(~done))
                stack += [
                    children.take(slice(i, i + size)) for i in range(0, len(children.node), size)
                ]
                if len(stack) * size * 16 * (len(box[0]) + len(ends[0])) > _MOST_WAITING:
                    raise Invalid("a tree is too deep to be checked in bounded memory")
        return least[goals]

    def _children(self, nodes: _Nodes, index: Array) -> _Nodes:
        part = self._part
        inputs = self._system.inputs
        parents = np.append(index, index[part.variable[nodes.node[index]] >= 0])
        children = nodes.take(parents)
        above = np.arange(len(parents)) >= len(index)
        variable = part.variable[children.node]
        point = part.point_value[children.node]
        for ends, place in (
            (children.box, variable),
            (children.ends, variable.astype(int) - inputs),
        ):
            own = (place >= 0) & (place < ends.shape[1])
            np.maximum.at(
                ends[0], (place[own & above], np.flatnonzero(own & above)), point[own & above]
            )
            np.minimum.at(
                ends[1], (place[own & ~above], np.flatnonzero(own & ~above)), point[own & ~above]
            )
        return children._replace(node=part.child[children.node].astype(int) + above)

    def _visit(self, nodes: _Nodes, top: int | None) -> None:
        """Do what these nodes say, in place."""
        system = self._system
        actions = self._part.action[nodes.node]
        for action in np.unique(actions[actions >= BOUND]).tolist():
            index = np.flatnonzero(actions == action)
            own = nodes.take(index)
            if top is not None:
                end = self._part.lemma_end[own.goal].astype(int)
                value, _ = self._bound(
                    own, top, system.objectives(top, end // 2, 1 - 2 * (end % 2))
                )
            else:
                value = self._refute(own, action)
                nodes.box[..., index], nodes.ends[..., index] = own[:2]
            nodes.value[index] = np.fmax(own.value, value)
        nodes.value[
            (nodes.box[0] > nodes.box[1]).any(0) | (nodes.ends[0] > nodes.ends[1]).any(0)
        ] = np.inf

    def _bound(self, nodes: _Nodes, top: int, lam: Array) -> tuple[Array, Array]:
        given = self._slopes[nodes.node].tocoo()
        slopes = np.full((self._system.neurons, len(nodes.node)), np.nan)
        slopes[given.col, given.row] = given.data
        betas = self._betas[nodes.node].T.toarray(order="C")
        return self._system.bound(
            Domains(*nodes[:2]), np.arange(len(nodes.node)), top, lam, slopes, betas
        )

    def _refute(self, nodes: _Nodes, action: int) -> Array:
        """From here on, a box and its neurons' ends need only hold the case's own points."""
        system = self._system
        limits = self._limits[:, nodes.goal]
        domains = Domains(*nodes[:2])
        top = len(system.layers) - 1
        for layer in range(top if action >= NARROW else 0):
            system.narrow(domains, layer)
        weights = np.maximum(self._betas[nodes.node][:, system.hidden :].T.toarray(), 0).astype(
            float
        )
        value, slope = self._bound(nodes, top, weights)
        value = value - np.where(weights > 0, weights * limits, 0).sum(0)
        value = np.where(np.isfinite(value), value, -np.inf)
        if action < NARROW:
            return value
        box = _clipped(nodes.box, value, slope)
        for row in np.flatnonzero((limits < np.inf).any(1) & (action == NARROW_BY_ROWS)):
            domain = np.flatnonzero(limits[row] < np.inf)
            lam = system.objectives(
                top, np.full(len(domain), system.hidden + row), np.ones(len(domain))
            )
            own, slope = system.bound(domains, domain, top, lam)
            own -= limits[row, domain]
            low, high = _clipped(nodes.box[..., domain], own, slope)
            box[..., domain] = np.fmax(box[0][:, domain], low), np.fmin(box[1][:, domain], high)
            value[domain] = np.fmax(value[domain], own)
        nodes.box[:] = box
        return value


def _limit_in(case: Case, form: Form) -> float:
    """The least limit that the case itself puts on a form."""
    if len(form) == 1 and form[0][0] < case.box.shape[1] and abs(form[0][1]) == 1:
        return float(form[0][1] * case.box[int(form[0][1] > 0), form[0][0]])
    return case.limits.get(form, np.inf if form else 0.0)


def _meets(case: Case, forms: list[Form], limits: Array) -> bool:
    used = np.flatnonzero(limits != np.inf)
    return all(_limit_in(case, forms[row]) <= float(limits[row]) for row in used)


def _contains(outer: Array, inner: Array) -> bool:
    return bool(
        (outer[..., 0, :] <= inner[..., 0, :]).all()
        and (inner[..., 1, :] <= outer[..., 1, :]).all()
    )


def _check_forms(model: Model, part: Part, forms: list[Form]) -> None:
    if (
        part.box.shape != (2, model.inputs)
        or part.form_place.max(initial=0) >= model.inputs + model.outputs
    ):
        raise Invalid("it is about a network with other inputs or outputs")
    if not (_contains(part.box, part.case_box) and (part.box[0] <= part.box[1]).all()):
        raise Invalid("a case lies outside its part's box")
    for form, limits in zip(forms if model.softmax else (), part.case_limit.T, strict=False):
        places, values = np.reshape(form, (-1, 2)).T
        compares = len(form) == 2 and places.min() >= model.inputs and values[0] == -values[1]
        if places.max(initial=0) >= model.inputs and not (
            compares and np.isin(limits, (0, np.inf)).all()
        ):
            raise Invalid("behind a Softmax, only comparisons of two outputs can be checked")


def check_coverage(model: Model, cases: list[Case], proof: Proof) -> None:
    """Each of the claim's cases must lie within one of the proof's."""
    by_box = defaultdict(list)
    for part in proof.parts:
        _check_forms(model, part, forms := forms_of(part))
        for number, limits in enumerate(part.case_limit):
            box = part.case_box[number % len(part.case_box)].astype(float)
            by_box[(box + 0.0).tobytes()].append((box, forms, limits))
    for number, case in enumerate(cases):
        likeliest_first = chain([by_box.get((case.box + 0.0).tobytes(), [])], by_box.values())
        if not any(
            _meets(case, forms, limits) and _contains(box, case.box)
            for group in likeliest_first
            for box, forms, limits in group
        ):
            raise Invalid(f"the property's case {number} lies within none that the proof refutes")


def check(model: Model, cases: list[Case], proof: Proof) -> None:
    """Raise `Invalid`, with the first step that fails, unless no input lies in any of the cases."""
    with np.errstate(all="ignore"):  # NaN and overflow prove nothing
        check_coverage(model, cases, proof)
        for number, part in enumerate(proof.parts):
            try:
                _Walk(model, part).run()
            except Invalid as error:
                raise Invalid(f"part {number}: {error}") from None
