"""From what a search did to a part of a proof file. docs/proofs.md has the format."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from incbab.lemmas.trace import NO_QUADRATIC, NONE, Forest, Quadratic, unfold
from incbab.properties.problem import Problem
from incbab.properties.query import Form
from incbab_check import model
from incbab_check.proof import BOUND, NARROW, NARROW_BY_ROWS, QUADRATIC, Part

__all__ = ["BOUND", "NARROW", "NARROW_BY_ROWS", "QUADRATIC"]  # what the checker is to do at a node


class Entries(NamedTuple):
    """Of a sparse matrix. A neuron's place is its name less the inputs; the rows come last."""

    node: np.ndarray
    place: np.ndarray
    value: np.ndarray


@dataclass
class Steps:
    """What a checker must repeat at some nodes. Each list has an element for each batch."""

    actions: list[tuple[np.ndarray, int]] = field(default_factory=list)
    closed: list[np.ndarray] = field(default_factory=list)
    slopes: list[Entries] = field(default_factory=list)
    betas: list[Entries] = field(default_factory=list)
    leanings: list[Entries] = field(default_factory=list)
    values: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # at lemmas' roots
    margins: list[Entries] = field(default_factory=list)  # here all the nodes share all the entries
    quadratics: dict[int, Quadratic] = field(default_factory=dict)  # by node


class Stage(NamedTuple):
    """Some trees, all about cases or all about ranges. They use the ranges of earlier stages."""

    forest: Forest
    goal: np.ndarray  # (trees,) a case; or twice a name, plus one for the upper end
    root: np.ndarray  # (trees,)
    steps: Steps
    is_about_ranges: bool


def checker_form(form: Form, inputs: int) -> model.Form:
    return (*form.inputs, *((inputs + j, c) for j, c in form.outputs))


class _Joined:
    """The nodes of all stages, numbered end to end."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self._stages = stages
        self._offsets = np.cumsum([0, *(len(stage.forest.child) for stage in stages)]).tolist()
        children = [
            np.where(stage.forest.child == NONE, NONE, offset + stage.forest.child)
            for stage, offset in zip(stages, self._offsets, strict=False)
        ]
        self.forest = Forest(
            np.concatenate(children),
            np.concatenate([stage.forest.name for stage in stages]),
            np.concatenate([stage.forest.point for stage in stages]),
        )
        self.action = np.zeros(self._offsets[-1], np.int8)
        self.closed = np.zeros(self._offsets[-1], bool)
        self.value = np.full(self._offsets[-1], np.nan)
        for stage, offset in zip(stages, self._offsets, strict=False):
            for node, action in stage.steps.actions:
                self.action[offset + node] = action
            for node in stage.steps.closed:
                self.closed[offset + node] = True
            for node, value in stage.steps.values:
                self.value[offset + node] = value

    def trees(self, about_ranges: bool) -> np.ndarray:
        """(3, trees): the goal, the root, and how many stages about ranges came before."""
        found = [np.zeros((3, 0), int)]
        earlier = 0
        for stage, offset in zip(self._stages, self._offsets, strict=False):
            if stage.is_about_ranges == about_ranges:
                number = np.full(len(stage.root), earlier)
                found.append(np.stack([stage.goal, offset + stage.root, number]))
            earlier += stage.is_about_ranges
        return np.hstack(found)

    def finished(self, roots: np.ndarray) -> np.ndarray:
        """(trees,): whether every leaf below each root is closed."""
        trace = unfold(self.forest, np.arange(len(roots)), roots, may_split=~self.closed)
        leaves = trace.leaves
        still_open = leaves[~self.closed[trace.source[leaves]]]
        return np.bincount(trace.goal[still_open], minlength=len(roots)) == 0

    def lists(
        self, kind: str, source: np.ndarray, dtype: type
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the nodes `source`: where each one's entries start, their places, their values."""
        number = np.full(self._offsets[-1], NONE)
        number[source] = np.arange(len(source))
        parts = [Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0, dtype))]
        for stage, offset in zip(self._stages, self._offsets, strict=False):
            for entries in getattr(stage.steps, kind):
                parts.append(entries._replace(node=number[offset + entries.node]))
        node, place, value = map(np.concatenate, zip(*parts, strict=True))
        kept = np.flatnonzero(node != NONE)
        kept = kept[np.argsort(node[kept], kind="stable")]
        starts = np.append(0, np.bincount(node[kept], minlength=len(source)).cumsum())
        return _compact(starts), _compact(place[kept]), value[kept]

    def quadratics(self, source: np.ndarray, inputs: int) -> tuple[np.ndarray, ...]:
        """For the nodes `source`: the lists of their forms' inputs, and then those of the ReLUs."""
        by_node = {
            offset + node: quadratic
            for stage, offset in zip(self._stages, self._offsets, strict=False)
            for node, quadratic in stage.steps.quadratics.items()
        }
        counts = np.zeros((2, len(source) + 1), int)
        forms = [NO_QUADRATIC]
        for number in np.flatnonzero(self.action[source] == QUADRATIC):
            form = by_node[source[number]]
            order = form.names.argsort()
            forms.append(form._replace(names=form.names[order], neurons=form.neurons[order]))
            counts[:, number + 1] = (len(form.free), len(order))
        free, on_inputs, names, on_relus, _ = map(np.concatenate, zip(*forms, strict=True))
        starts = counts.cumsum(1)
        about_inputs = (_compact(starts[0]), _compact(free), on_inputs)
        return *about_inputs, _compact(starts[1]), _compact(names - inputs), on_relus

    def margins(self, source: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For the nodes `source`, which list each has; and the lists."""
        row = np.full(self._offsets[-1], NONE)
        lists = [Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0, np.float32))]
        for stage, offset in zip(self._stages, self._offsets, strict=False):
            for entries in stage.steps.margins:
                if not all(map(np.array_equal, entries[1:], lists[-1][1:])):
                    lists.append(entries)
                row[offset + entries.node] = len(lists) - 2
        starts = np.cumsum([len(entries.place) for entries in lists])
        _, place, value = map(np.concatenate, zip(*lists, strict=True))
        return _compact(row[source]), _compact(starts), _compact(place), value


def _compact(whole: np.ndarray) -> np.ndarray:
    """In the smallest type that the format has for these integers."""
    if not whole.size or (whole.min() >= 0 and whole.max() < 1 << 16):
        return whole.astype(np.uint16)
    return whole.astype(np.int32 if whole.max() < 1 << 31 else np.int64)


def assemble(
    stages: Sequence[Stage], root_ends: np.ndarray, problem: Problem, cases: np.ndarray
) -> Part | None:
    """A proof of these of the problem's cases; None if one of them has no finished tree."""
    joined = _Joined(stages)
    trees = joined.trees(about_ranges=False)
    trees = trees[:, joined.finished(trees[1]) & np.isin(trees[0], cases)]
    _, first = np.unique(trees[0], return_index=True)  # the earliest needs the fewest lemmas
    if len(first) < len(cases):
        return None
    _, case_root, case_stage = trees[:, first]
    lemmas = joined.trees(about_ranges=True)
    end, lemma_root, lemma_stage = lemmas[:, lemmas[2] < case_stage.max()]
    roots = np.append(case_root, lemma_root)
    trace = unfold(joined.forest, roots, roots, may_split=~joined.closed)
    inputs = problem.region.ends.shape[1]
    forms = [checker_form(form, inputs) for form in problem.forms]
    form_place, form_value = np.reshape([term for form in forms for term in form], (-1, 2)).T
    return Part(
        problem.region.ends,
        _compact(np.cumsum([0, *map(len, forms)])),
        _compact(form_place),
        form_value,
        problem.boxes if problem.shares_box else problem.boxes[cases],
        problem.limits[cases],
        _compact(np.arange(len(case_root))),  # a trace has its roots first
        _compact(case_stage),
        _compact(end - 2 * inputs),
        _compact(np.arange(len(case_root), len(roots))),
        _compact(lemma_stage),
        joined.action[trace.source],
        _compact(trace.forest.child),
        _compact(trace.forest.name),
        trace.forest.point,
        *joined.lists("slopes", trace.source, np.float32),
        *joined.lists("betas", trace.source, np.float32),
        root_ends,
        joined.value[lemma_root],
        *joined.lists("leanings", trace.source, np.int8),
        *joined.margins(trace.source),
        *joined.quadratics(trace.source, inputs),
    )
