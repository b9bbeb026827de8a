"""An old proof as hints for a new search: its trees, and the multipliers at their leaves.

None of it is trusted. A tree's leaves always cover their case, and are bounded again.
"""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from incbab.base.errors import InputError
from incbab.base.files import MAX_MODEL_BYTES, read_bytes
from incbab.base.names import Names
from incbab.lemmas.lemma import Hints
from incbab.lemmas.proofs import checker_form
from incbab.lemmas.trace import NONE, Forest, Multipliers, Quadratic, Trace, unfold
from incbab.network.graph import Graph
from incbab.properties.problem import Problem
from incbab.properties.region import Region
from incbab_check import BadFile
from incbab_check.check import forms_of
from incbab_check.former import by_names
from incbab_check.proof import QUADRATIC, Part, read_proof
from incbab_kernels import Kind

_MOST_ENTRIES = 1 << 26  # leaves times neurons; a larger tree is replayed only as deep as this
_MOST_LEVELS = 1000


def passed_over(path: Path, cause: object) -> None:
    warnings.warn(f"{path}: {cause}; starting without this proof", stacklevel=2)


class OldProof(NamedTuple):
    path: Path
    parts: list[Part]

    @classmethod
    def read(cls, path: Path, model: bytes) -> "OldProof | None":
        """A proof of format 1 needs the `model` to tell the names of its neurons."""
        try:
            proof = read_proof(read_bytes(path, MAX_MODEL_BYTES))
            return cls(path, (by_names(proof, model) if proof.version == 1 else proof).parts)
        except (BadFile, InputError) as error:
            passed_over(path, error)
            return None

    def fits(self, graph: Graph) -> bool:
        """Whether it has the inputs and the neurons of this graph."""
        hidden = sum(node.size for node in graph.activations)
        return all(_fits(part, graph.inputs, hidden) for part in self.parts)

    def hints(self, graph: Graph, problem: Problem, most_cells: int) -> Hints | None:
        """From the part with the nearest box. Of splits on inputs, `most_cells` leaves at most."""
        if not self.parts:
            return None
        part = max(
            self.parts, key=lambda own: Region(own.box.astype(float)).overlap(problem.region)
        )
        return _Reader(part, graph, problem).hints(most_cells)


def _fits(part: Part, inputs: int, hidden: int) -> bool:
    places = hidden + part.case_limit.shape[1]
    return bool(
        part.box.shape == (2, inputs)
        and part.root_ends.shape == (2, hidden)
        and max(part.slope_place.max(initial=0), part.beta_place.max(initial=0)) < places
        and part.variable.max() < inputs + hidden
        and ((part.lemma_end >= 0) & (part.lemma_end < 2 * hidden)).all()
    )


class _Reader:
    def __init__(self, part: Part, graph: Graph, problem: Problem) -> None:
        self._part = part
        self._problem = problem
        self._inputs = graph.inputs
        self._forest = Forest(part.child.astype(int), part.variable.astype(int), part.point_value)
        kinds = [node.kind for node in graph.activations]
        sizes = [node.size for node in graph.activations]
        self._is_relu = np.repeat(np.array(kinds, int) == Kind.RELU, np.array(sizes, int))
        # For each of the problem's forms, the old one that is the same; else one past the last.
        place = {form: number for number, form in enumerate(forms_of(part))}
        forms = (checker_form(form, graph.inputs) for form in problem.forms)
        self._old_form = np.array([place.get(form, len(place)) for form in forms])

    def hints(self, most_cells: int) -> Hints | None:
        new_case, old_case = self._matching_cases()
        if not len(new_case):
            return None
        child, name, point = self._forest
        at_input = (child != NONE) & (name != NONE) & (name < self._inputs)
        roots = self._part.case_root[old_case]
        most = _MOST_ENTRIES // (len(self._is_relu) + len(self._old_form))
        if at_input.any():
            trees = self._trace(new_case, roots, at_input, min(most, most_cells))
            return Hints(case_trees=trees) if most_cells else None
        # A tree is cut off at any split that the search could not make.
        at_relu = np.append(self._is_relu, False)[(name - self._inputs).clip(-1)] & (point == 0)
        trees = self._trace(new_case, roots, at_relu, most)
        neuron_trees = self._neuron_trees(at_relu, most)
        leaves = trees.leaves[self._part.action[trees.source[trees.leaves]] == QUADRATIC]
        if not len(leaves):
            return Hints(case_trees=trees, neuron_trees=neuron_trees)
        forms = {node: self._quadratic(node) for node in trees.source[leaves].tolist()}
        quadratic_trees = trees.about(trees.goal[leaves])._replace(quadratics=forms)
        trees = trees.about(np.setdiff1d(new_case, trees.goal[leaves]))
        return Hints(case_trees=trees, neuron_trees=neuron_trees, quadratic_trees=quadratic_trees)

    def _quadratic(self, node: int) -> Quadratic:
        """Without the rows' weights, which a search finds again."""
        part = self._part
        inputs = slice(*part.input_start[node : node + 2].tolist())
        relus = slice(*part.relu_start[node : node + 2].tolist())
        names = self._inputs + part.relu_place[relus].astype(int)
        on_inputs = (part.input_place[inputs], part.input_value[inputs])
        return Quadratic(*on_inputs, names, part.relu_value[relus], np.zeros(0))

    def _matching_cases(self) -> np.ndarray:
        """(2, pairs): each of the problem's cases with an old one that limits the same forms."""
        old = {
            tuple(np.flatnonzero(limits < np.inf)): case
            for case, limits in enumerate(self._part.case_limit)
        }
        keys = (tuple(np.sort(self._old_form[limits < np.inf])) for limits in self._problem.limits)
        pairs = [(case, old[key]) for case, key in enumerate(keys) if key in old]
        return np.array(pairs, int).reshape(-1, 2).T

    def _neuron_trees(self, at_relu: np.ndarray, most: int) -> Trace | None:
        """The latest tree for each neuron's end, which is the best."""
        end = self._part.lemma_end.astype(int)
        if not len(end):
            return None
        latest = len(end) - 1 - np.unique(end[::-1], return_index=True)[1]
        goal = end[latest] + 2 * self._inputs
        return self._trace(goal, self._part.lemma_root[latest], at_relu, most)

    def _trace(self, goal: np.ndarray, root: np.ndarray, splits: np.ndarray, most: int) -> Trace:
        may_split = splits | (self._forest.name == NONE)
        trace = unfold(self._forest, goal, root, may_split, most, _MOST_LEVELS)
        leaves = trace.leaves
        trace.row[leaves] = np.arange(len(leaves))
        return trace._replace(multipliers=self._multipliers(trace.source[leaves]))

    def _multipliers(self, node: np.ndarray) -> Multipliers:
        """Most neurons are stable, and get no column."""
        part = self._part
        hidden = len(self._is_relu)
        is_used = np.zeros(hidden + part.case_limit.shape[1] + 1, bool)
        is_used[part.slope_place] = True
        is_used[part.beta_place] = True
        neurons = np.flatnonzero(is_used[:hidden])
        places = np.append(neurons, hidden + self._old_form)
        column = np.full(len(is_used), NONE)  # by the proof's places
        column[places] = np.arange(len(places))
        duals = np.zeros((len(node), 2, len(places)), np.float32)
        duals[:, 0] = np.nan
        # A curve's slope is not its alpha, so only those of ReLUs are taken.
        relu_column = np.where(np.pad(self._is_relu, (0, len(column) - hidden)), column, NONE)
        _fill(duals[:, 0], node, relu_column, part.slope_start, part.slope_place, part.slope_value)
        _fill(duals[:, 1], node, column, part.beta_start, part.beta_place, part.beta_value)
        return Multipliers(Names(self._inputs + neurons), torch.from_numpy(duals))


def _fill(
    dense: np.ndarray,
    node: np.ndarray,
    column: np.ndarray,
    start: np.ndarray,
    place: np.ndarray,
    value: np.ndarray,
) -> None:
    """Write each node's list of places and values into its row of `dense`."""
    first = start[node].astype(int)
    counts = start[node + 1].astype(int) - first
    row = np.arange(len(node)).repeat(counts)
    entry = np.arange(len(row)) + (first + counts - counts.cumsum())[row]
    own = column[place[entry]]
    kept = (own != NONE) & (np.abs(value[entry]) < 1e30)
    dense[row[kept], own[kept]] = value[entry[kept]]
