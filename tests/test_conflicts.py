"""The conflict analyser against brute force, and within the search."""

import itertools

import numpy as np
import pytest

from incbab.conflicts.analyser import ConflictAnalyser
from incbab.conflicts.pool import Conflicts, Phases

NEURONS = np.array([0, 3, 4, 7, 8, 11, 20])


def random_phases(rng, count, density):
    signs = rng.choice([-1, 1], (count, len(NEURONS)))
    phases = (signs * (rng.random(signs.shape) < density)).astype(np.int8)
    return Phases(rng.integers(0, 2, count), phases, NEURONS)


def unit_propagation(conflicts, assignment):
    assignment = assignment.copy()
    for _ in range(len(assignment) + 1):
        for conflict in conflicts:
            unmet = np.flatnonzero((conflict != 0) & (conflict != assignment))
            if len(unmet) == 0:
                return None
            if len(unmet) == 1 and assignment[unmet[0]] == 0:
                assignment[unmet[0]] = -conflict[unmet[0]]
    return assignment


def satisfiable(conflicts, assignment):
    choices = [(value,) if value else (-1, 1) for value in assignment]
    return any(
        not ((conflicts == 0) | (conflicts == full)).all(1).any()
        for full in itertools.product(*choices)
    )


@pytest.mark.parametrize("seed", range(12))
def test_propagation_and_solving_match_brute_force(seed):
    rng = np.random.default_rng(seed)
    stored, batch = random_phases(rng, 4 + 4 * seed, 0.5), random_phases(rng, 150, 0.3)
    analyser = ConflictAnalyser()
    analyser.begin_query([Conflicts.from_phases(*stored)])
    refuted, implied = analyser.propagate(batch)
    solved = analyser.propagate(batch, solve=True).refuted
    for index, (case, phases) in enumerate(zip(batch.case, batch.phases, strict=True)):
        conflicts = stored.phases[stored.case == case]
        expected = unit_propagation(conflicts, phases)
        assert refuted[index] == (expected is None)
        assert expected is None or (phases + implied[index] == expected).all()
        assert solved[index] != satisfiable(conflicts, phases)


def test_phases_of_folded_neurons_count_as_assumptions():
    analyser = ConflictAnalyser()
    both_active = Phases(np.zeros(1, int), np.ones((1, 2), np.int8), np.array([2, 5]))
    analyser.begin_query([Conflicts.from_phases(*both_active)])
    open_domain = Phases(np.zeros(1, int), np.zeros((1, 1), np.int8), np.array([5]))
    assert analyser.propagate(open_domain).implied.tolist() == [[0]]
    analyser.assume(np.array([1, 0], np.int8), np.array([2, 5]))
    assert analyser.propagate(open_domain).implied.tolist() == [[-1]]


def test_use_before_begin_query_raises():
    with pytest.raises(RuntimeError, match="begin_query"):
        ConflictAnalyser().propagate(random_phases(np.random.default_rng(0), 1, 0.5))
