"""An old proof as hints for a new search: its leaves, and their multipliers.

None of it is trusted. A tree's leaves always cover their case and are bounded again.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from incbab.bounds.compiled import Compiled
from incbab.bounds.fold import fold_work
from incbab.bounds.probing import NeuronTrees
from incbab.properties.problem import Problem
from incbab.properties.query import Box
from incbab.proving.lowering import checker_form
from incbab.reuse.facts import Hints
from incbab.search.leaves import Leaves
from incbab_check.check import forms_of
from incbab_check.proof import Part, Proof
from incbab_kernels import Kind

_STEPS = 3  # that fit a lemma's multipliers to the new weights
_MOST_ENTRIES = 1 << 26  # leaves times neurons; a larger tree is replayed only as deep as this


class _Found(NamedTuple):
    goal: np.ndarray
    node: np.ndarray
    path: np.ndarray  # (leaves, neurons) by the checker's numbers
    depth: np.ndarray


def fits(part: Part, net: Compiled) -> bool:
    """Whether it names only inputs and neurons that the network has."""
    neurons = net.hidden + part.case_limit.shape[1]
    return bool(
        part.box.shape == (2, net.inputs)
        and max(part.slope_place.max(initial=0), part.beta_place.max(initial=0))
        in range(net.hidden, neurons)
        and part.variable.max() < net.inputs + net.hidden
        and ((part.lemma_end >= 0) & (part.lemma_end < 2 * net.hidden)).all()
    )


def splits_neurons_alone(part: Part) -> bool:
    """A box's part closes only with its ancestors' bounds, which are the search's cost."""
    return not ((part.variable >= 0) & (part.variable < part.box.shape[1])).any()


def _leaves(part: Part, roots: np.ndarray, relu: np.ndarray) -> _Found:
    """Only a ReLU's split at zero is kept. Leaving out any other only widens a leaf."""
    inputs, count = part.box.shape[1], len(roots)
    level = _Found(
        np.arange(count), roots.astype(int), np.zeros((count, len(relu)), np.int8), np.zeros(count)
    )
    found, room = [], _MOST_ENTRIES // len(relu)
    while len(level.node):
        inner = (part.child[level.node] >= 0) & (2 * len(level.node) < room)
        found.append(_Found(*(array[~inner] for array in level)))
        room, parents = room - len(found[-1].node), np.flatnonzero(inner)
        both = np.append(parents, parents[part.variable[level.node[parents]] >= 0])
        (goal, node, path, depth), above = (
            (array[both] for array in level),
            np.arange(len(both)) >= len(parents),
        )
        neuron = part.variable[node].astype(int) - inputs
        kept = np.flatnonzero((neuron >= 0) & relu[neuron.clip(0)] & (part.point_value[node] == 0))
        path[kept, neuron[kept]] = (2 * above[kept] - 1) * (depth[kept] + 1).clip(max=126)
        level = _Found(
            goal, part.child[node].astype(int) + above, path, depth + (part.variable[node] >= 0)
        )
    return _Found(*map(np.concatenate, zip(*found, strict=True)))


def _duals(part: Part, node: np.ndarray, columns: np.ndarray, net: Compiled) -> np.ndarray:
    """(leaves, 2, neurons). `columns` gives the checker's number for each of `net`'s neurons."""
    duals, own = (
        np.zeros((len(node), 2, net.neurons), np.float32),
        np.full(net.hidden + part.case_limit.shape[1] + 1, -1),
    )
    duals[:, 0], own[columns] = np.nan, np.arange(net.neurons)
    for field, (start, place, value) in enumerate((part[-6:-3], part[-3:])):
        given = csr_array((value, place, start), (len(part.child), len(own)))[node].tocoo()
        column = own[given.col]
        # A curve's slope is not its alpha.
        kept = (
            (column >= 0)
            & (np.abs(given.data) < 1e30)
            & ((net.kinds[column] == Kind.RELU) | bool(field))
        )
        duals[given.row[kept], field, column[kept]] = given.data[kept]
    return duals


def hints_from(proof: Proof, problem: Problem, net: Compiled, order: np.ndarray) -> Hints | None:
    """`order` gives the checker's number for each of `net`'s neurons."""
    part = max(proof.parts, key=lambda part: Box(part.box.astype(float)).overlap(problem.box))
    place = {form: number for number, form in enumerate(forms_of(part))}
    rows = np.array(
        [place.get(checker_form(form, net.inputs), len(place)) for form in problem.forms]
    )
    old = {
        tuple(np.flatnonzero(limits < np.inf)): case for case, limits in enumerate(part.case_limit)
    }
    pairs = [
        (case, old[key])
        for case, limits in enumerate(problem.limits)
        if (key := tuple(np.sort(rows[limits < np.inf]))) in old
    ]
    relu = (net.kinds == Kind.RELU)[np.argsort(order)]
    if not (pairs and splits_neurons_alone(part)):
        return None
    columns, (new, case) = np.append(order[: net.hidden], net.hidden + rows), np.array(pairs).T
    goal, node, path, depth = _leaves(part, part.case_root[case], relu)
    arrays = (
        new[goal],
        path[:, order],
        _duals(part, node, columns, net),
        -np.ones(len(node)),
        0.5**depth,
    )
    leaves, trees = Leaves(net.origin, *map(net.tensor, arrays)), None
    if len(part.lemma_end):  # the latest tree for each end is the best
        latest = len(part.lemma_end) - 1 - np.unique(part.lemma_end[::-1], return_index=True)[1]
        goal, node, path, _ = _leaves(part, part.lemma_root[latest], relu)
        neuron, upper = np.divmod(part.lemma_end[latest].astype(int)[goal], 2)
        own = (
            2 * np.argsort(order)[neuron] + upper,
            path[:, order],
            _duals(part, node, columns, net),
        )
        tree, paths, duals = map(net.tensor, own)
        trees = NeuronTrees(net.origin, tree, paths, duals, np.array(_STEPS))
    work = 3 * fold_work(net) if trees else 5.0 * len(leaves.case) * net.work[-1]
    return Hints(None, leaves, work, trees)
