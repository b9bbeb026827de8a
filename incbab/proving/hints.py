"""An old proof as hints for a new search: its leaves, and their multipliers.

None of it is trusted. A tree's leaves always cover their case and are bounded again.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.base.errors import InputError
from incbab.base.files import MAX_MODEL_BYTES, read_bytes
from incbab.bounds.fold import fold_work
from incbab.bounds.probing import NeuronTrees
from incbab.bounds.proof_log import ProofLog
from incbab.bounds.system import System
from incbab.properties.problem import Problem
from incbab.properties.query import Region
from incbab.proving.lowering import checker_form
from incbab.reuse.facts import Hints
from incbab.search.domains import IMPLIED
from incbab.search.leaves import Leaves
from incbab_check import BadFile
from incbab_check.check import forms_of
from incbab_check.proof import Part, Proof, read_proof
from incbab_kernels import Kind

_MOST_ENTRIES = 1 << 26  # leaves times neurons; a larger tree is replayed only as deep as this
# A cell of the inputs closes only with its ancestors' bounds, so replaying many costs more than it
# saves. Those that are bounded in the time of this many calls spare a small tree most of its steps.
_CELL_CALLS = 300


class OldProof(NamedTuple):
    path: Path
    proof: Proof

    @classmethod
    def read(cls, path: Path) -> "OldProof | None":
        try:
            return cls(path, read_proof(read_bytes(path, MAX_MODEL_BYTES)))
        except (BadFile, InputError) as error:
            passed_over(path, error)
            return None


def passed_over(path: Path, cause: object) -> None:
    warnings.warn(f"{path}: {cause}; starting without this proof", stacklevel=2)


class _Found(NamedTuple):
    """Nodes of an old proof."""

    goal: np.ndarray
    node: np.ndarray
    path: np.ndarray  # (nodes, columns)
    box: np.ndarray  # (nodes, 2, inputs or 0)
    depth: np.ndarray
    logged: np.ndarray  # (nodes, 2) its number in the new log, and that of its tree's top

    def take(self, index: np.ndarray) -> "_Found":
        return _Found(*(array[index] for array in self))


def fits(part: Part, system: System) -> bool:
    return part.box.shape == (2, system.inputs) and part.root_ends.shape == (2, system.hidden)


class _Walk:
    """Down an old proof's trees. They are cut off at any split that the search could not make."""

    def __init__(self, part: Part, system: System, numbers: np.ndarray) -> None:
        """`numbers` gives the checker's number for each of `system`'s neurons."""
        self._part = part
        self._system = system
        self._log = system.log or ProofLog(0)
        self._names = np.append(
            np.arange(system.inputs), system.inputs + np.argsort(numbers[: system.hidden])
        )
        # Most neurons are stable, and get no column.
        named = np.zeros(system.hidden + part.case_limit.shape[1] + 1, bool)
        named[part.slope_place] = named[part.beta_place] = named[system.hidden :] = True
        named[part.variable[part.variable >= system.inputs] - system.inputs] = True
        self.origin = np.flatnonzero(named[numbers])
        self._column = np.full(len(named), -1)  # by the checker's numbers
        self._column[numbers[self.origin]] = np.arange(len(self.origin))
        self._at_input = (part.variable >= 0) & (part.variable < system.inputs) & (part.child >= 0)
        relu = np.append(np.zeros(system.inputs, bool), system.kinds == Kind.RELU)[self._names]
        self._at_relu = relu[part.variable.clip(0)] & (part.point_value == 0) & (part.child >= 0)
        self.splits_inputs = bool(self._at_input.any())

    def leaves(self, roots: np.ndarray, inputs: bool, most: int) -> _Found:
        """About `most` at most, by splits of `inputs` or else of ReLUs."""
        part = self._part
        system = self._system
        count = len(roots)
        found = []
        level = _Found(
            np.arange(count),
            roots.astype(int),
            np.zeros((count, len(self.origin)), np.int8),
            np.full((count, 2, system.inputs * inputs), np.inf) * [[-1], [1]],
            np.zeros(count, int),
            self._log.new(count)[:, None].repeat(2, 1),
        )
        while len(node := level.node):
            again = (part.child[node] >= 0) & (part.variable[node] < 0)  # one child, no split
            if again.any():
                level = level._replace(node=np.where(again, part.child[node], node))
                continue
            inner = (self._at_input if inputs else self._at_relu)[node] & (
                level.depth < IMPLIED - 1
            )
            inner &= len(node) + inner.sum() <= most
            found.append(level.take(~inner))
            most = most - (~inner).sum()
            level = self._children(level.take(inner), inputs)
        return _Found(*map(np.concatenate, zip(*found, strict=True)))

    def _children(self, parents: _Found, inputs: bool) -> _Found:
        part = self._part
        count = len(parents.node)
        variable = self._names[part.variable[parents.node]]
        point = part.point_value[parents.node]
        first = self._log.fork(parents.logged[:, 0], variable, point)
        row = np.arange(2 * count)
        parent, above = np.divmod(row, 2)
        children = parents.take(parent)
        children.node[:] = part.child[children.node].astype(int) + above
        children.logged[:, 0] = first[parent] + above
        children.depth[:] = children.depth + 1
        if inputs:
            place = (row, 1 - above, variable[parent])
            at = point[parent]
            old = children.box[place]
            children.box[place] = np.where(above, np.maximum(old, at), np.minimum(old, at))
        else:
            column = np.searchsorted(self.origin, variable[parent] - self._system.inputs)
            children.path[row, column] = (2 * above - 1) * children.depth
        return children

    def duals(self, node: np.ndarray) -> np.ndarray:
        """(nodes, 2, columns)."""
        part = self._part
        relu = self._system.kinds[self.origin] == Kind.RELU
        duals = np.zeros((len(node), 2, len(self.origin)), np.float32)
        duals[:, 0] = np.nan
        for field, (start, place, value) in enumerate((part[15:18], part[18:21])):
            first = start[node].astype(int)
            counts = (start[node + 1] - start[node]).astype(int)
            row = np.arange(len(node)).repeat(counts)
            entry = np.arange(len(row)) + (first + counts - counts.cumsum())[row]
            column = self._column[place[entry]]
            given = value[entry]
            # A curve's slope is not its alpha.
            kept = (column >= 0) & (np.abs(given) < 1e30) & (relu[column] | bool(field))
            duals[row[kept], field, column[kept]] = given[kept]
        return duals

    def tensors(self, *arrays: np.ndarray) -> Iterator[Tensor]:
        """Without a copy, as these are new and large."""
        return (torch.from_numpy(array).to(self._system.device) for array in arrays)


def _lemmas(part: Part, walk: _Walk, columns: np.ndarray, system: System, most: int) -> NeuronTrees:
    """The latest tree for each neuron's end, which is the best."""
    latest = len(part.lemma_end) - 1 - np.unique(part.lemma_end[::-1], return_index=True)[1]
    found = walk.leaves(part.lemma_root[latest], False, most)
    neuron, upper = np.divmod(part.lemma_end[latest].astype(int)[found.goal], 2)
    end = 2 * np.argsort(columns[: system.hidden])[neuron] + upper
    tree, path, duals, node = walk.tensors(end, found.path, walk.duals(found.node), found.logged)
    return NeuronTrees(walk.origin, tree, path, duals, node)


def hints_from(
    parts: list[Part], problem: Problem, system: System, order: np.ndarray, split: str
) -> Hints | None:
    """`order` gives the checker's number for each of `system`'s neurons."""
    part = max(parts, key=lambda part: Region(part.box.astype(float)).overlap(problem.region))
    place = {form: number for number, form in enumerate(forms_of(part))}
    rows = np.array(
        [place.get(checker_form(form, system.inputs), len(place)) for form in problem.forms]
    )
    old = {
        tuple(np.flatnonzero(limits < np.inf)): case for case, limits in enumerate(part.case_limit)
    }
    pairs = [
        (case, old[key])
        for case, limits in enumerate(problem.limits)
        if (key := tuple(np.sort(rows[limits < np.inf]))) in old
    ]
    if not pairs:
        return None
    columns = np.append(order[: system.hidden], system.hidden + rows)
    (new, case) = np.array(pairs).T
    walk = _Walk(part, system, columns)
    most = _MOST_ENTRIES // system.neurons
    if inputs := walk.splits_inputs:
        if split == "relu":
            return None
        most = min(most, int(_CELL_CALLS * system.costs.call / (system.hidden * system.work[-1])))
    found = walk.leaves(part.case_root[case], inputs, most)
    duals = walk.duals(found.node)
    value = -np.ones(len(found.node))
    arrays = (new[found.goal], found.path, duals, value, 0.5**found.depth, found.box, found.logged)
    leaves = Leaves(walk.origin, *walk.tensors(*arrays))
    trees = (
        _lemmas(part, walk, columns, system, most) if len(part.lemma_end) and not inputs else None
    )
    work = 5.0 * len(leaves.case) * system.work[-1]
    return Hints(None, [leaves], work, int(work > 2 * fold_work(system)), None, trees)
