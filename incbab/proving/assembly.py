"""From a search's log to a part of a proof, with only the trees that were finished."""

import numpy as np

from incbab.bounds.proof_log import Entries, ProofLog
from incbab.properties.problem import Problem
from incbab.proving.lowering import checker_form
from incbab_check.proof import Part, unstated


class _Forest:
    def __init__(self, log: ProofLog) -> None:
        self.child, self.variable = np.full((2, log.nodes), -1)
        self.point = np.zeros(log.nodes)
        self.action = np.zeros(log.nodes, np.int8)
        self.finished = np.zeros(log.nodes, bool)
        for node, action in log.actions:
            self.action[node] = action
        for node in log.closed:
            self.finished[node] = True
        for node, child, variable, point in reversed(log.splits):  # children come after parents
            self.child[node] = child
            self.variable[node] = variable
            self.point[node] = point
            self.finished[node] = self.finished[child] & self.finished[child + (variable >= 0)]

    def below(self, roots: np.ndarray) -> np.ndarray:
        """These nodes and all under them, in ascending order, so that siblings stay neighbours."""
        levels = [roots]
        while len(parents := levels[-1][self.child[levels[-1]] >= 0]):
            second = self.child[parents[self.variable[parents] >= 0]] + 1
            levels.append(np.append(self.child[parents], second))
        return np.sort(np.concatenate(levels))


def _compact(whole: np.ndarray) -> np.ndarray:
    fits = not whole.size or (whole.min() >= 0 and whole.max() < 1 << 16)
    return whole.astype(np.uint16 if fits else np.int32 if whole.max() < 1 << 31 else np.int64)


def _lists(
    parts: list[Entries], numbers: np.ndarray, count: int, order: np.ndarray
) -> tuple[np.ndarray, ...]:
    node, neuron, value = map(np.concatenate, zip(*parts, strict=True))
    kept = np.flatnonzero((numbers[node] >= 0) & (order[neuron] >= 0))
    kept = kept[np.argsort(node[kept], kind="stable")]
    starts = np.append(0, np.bincount(numbers[node[kept]], minlength=count).cumsum())
    return _compact(starts), _compact(order[neuron[kept]]), value[kept]


def assemble(log: ProofLog, problem: Problem, order: np.ndarray, ends: np.ndarray) -> Part | None:
    """`order` gives the checker's number for each neuron. None if a case has no finished tree."""
    forest = _Forest(log)
    inputs = problem.region.ends.shape[1]
    planted = np.hstack(log.cases)
    planted = planted[:, forest.finished[planted[1]]]
    _, first = np.unique(planted[0], return_index=True)
    if len(first) < len(problem.cases):
        return None
    _, case_root, case_stage = planted[:, first]
    lemmas = np.hstack([np.zeros((3, 0), int), *log.lemmas])
    end, lemma_root, lemma_stage = lemmas[:, lemmas[2] < case_stage.max()]
    nodes = forest.below(np.append(case_root, lemma_root))
    numbers = np.full(log.nodes + 1, -1)
    numbers[nodes] = np.arange(len(nodes))
    variables = np.concatenate([np.arange(inputs), inputs + order, [-1]])
    forms = [checker_form(form, inputs) for form in problem.forms]
    places, values = np.reshape([term for form in forms for term in form], (-1, 2)).T
    roots = (
        numbers[case_root],
        case_stage,
        2 * order[end // 2] + end % 2,
        numbers[lemma_root],
        lemma_stage,
    )
    arrays = (
        problem.region.ends,
        _compact(np.cumsum([0, *map(len, forms)])),
        _compact(places),
        values,
        problem.boxes,
        problem.limits,
        *map(_compact, roots),
        forest.action[nodes],
        _compact(numbers[forest.child[nodes]]),
        _compact(variables[forest.variable[nodes]]),
        forest.point[nodes],
        *_lists(log.slopes, numbers, len(nodes), order),
        *_lists(log.betas, numbers, len(nodes), order),
        np.ascontiguousarray(ends[:, order[: ends.shape[1]] >= 0]),
        *unstated(len(end), len(nodes))[1:],
    )
    return Part(*arrays)
