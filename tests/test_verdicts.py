"""Verdicts against an independent MILP, with thresholds just either side of the optimum."""

from collections import Counter

import numpy as np
import pytest

from conftest import lean_on_the_quadratic_bound
from incbab import Session, linear_query
from incbab.planning import moves
from incbab.search.frontier import Frontier
from incbab.search.tree import Tree
from oracle import as_network, least_excess, preactivations, random_layers

GAP = 2e-4


def random_problem(seed):
    rng = np.random.default_rng(seed)
    sizes = [rng.integers(1, 5), *rng.integers(4, 9, rng.integers(1, 4)), 3]
    lower = rng.uniform(-1, 0, sizes[0])
    upper = lower + rng.uniform(0.5, 2, sizes[0]) * (rng.random(sizes[0]) < 0.9)
    matrix = rng.normal(size=(1 + seed % 3, 3))
    return random_layers(rng, sizes), lower, upper, matrix


@pytest.mark.parametrize("split", ["relu", "input"])
@pytest.mark.parametrize("seed", range(30))
def test_verdicts_match_the_milp(seed, split):
    layers, lower, upper, matrix = random_problem(seed)
    optimum = least_excess(layers, lower, upper, matrix, np.zeros(len(matrix)))
    kernels = "reference" if seed % 5 == 0 else "tuned"
    session = Session(as_network(layers), split=split, attack=False, reuse="off", kernels=kernels)
    for gap, verdict in ((GAP, "sat"), (-GAP, "unsat")):
        limits = np.full(len(matrix), optimum + gap)
        result = session.verify(linear_query(lower, upper, (matrix, limits)), domains=300_000)
        assert result.verdict == verdict
        if verdict == "sat":
            x = result.witness.ravel()
            assert (lower - 1e-7 <= x).all() and (x <= upper + 1e-7).all()
            assert (matrix @ preactivations(layers, x)[-1] <= limits + 1e-5).all()


@pytest.mark.parametrize(
    "options",
    [
        {"candidates": 4},
        {"retighten": True},
        {"shorten": True},
        {"branching": "violation"},
        {"branching": "area"},
    ],
)
def test_ablations_keep_the_verdicts(options):
    layers = random_layers(np.random.default_rng(1), [6, 12, 12, 1])
    optimum = least_excess(layers, -np.ones(6), np.ones(6), [[1]], np.zeros(1))
    session = Session(as_network(layers), split="relu", attack=False, **options)
    for reach, gap, verdict in ((0.99, -GAP, "unsat"), (1, -GAP, "unsat"), (1, GAP, "sat")):
        query = linear_query([-reach] * 6, [reach] * 6, ([1], [optimum + gap]))
        assert session.verify(query).verdict == verdict


@pytest.mark.parametrize("is_quadratic", [False, True])
def test_a_seed_and_a_domain_budget_repeat_exactly(is_quadratic, monkeypatch):
    limit = -7 if is_quadratic else -9
    domains = 25 if is_quadratic else 700
    if is_quadratic:
        lean_on_the_quadratic_bound(monkeypatch)
    else:
        monkeypatch.setattr("incbab.planning.quadratic.suits", lambda root: False)
    rng = np.random.default_rng(0)
    network = as_network(random_layers(rng, [20, 40, 40, 1]))
    query = linear_query(-np.ones(20), np.ones(20), ([1], [limit]))
    first, second = (Session(network).verify(query, domains=domains) for _ in range(2))
    assert first.verdict == second.verdict == "timeout"
    assert first.stats.domains == second.stats.domains == domains
    assert first.stats.conflicts == second.stats.conflicts
    assert first.stats.moves["quadratic"] == is_quadratic


def test_a_tiny_frontier_budget_only_changes_the_order(monkeypatch):
    layers = random_layers(np.random.default_rng(1), [6, 16, 16, 1])
    ones = np.ones(6)
    optimum = least_excess(layers, -ones, ones, [[1]], np.zeros(1))
    query = linear_query(-ones, ones, ([1], [optimum - GAP]))
    # Neurons that are never active make each domain large, so that a megabyte holds few of them.
    (weight, bias), (second, second_bias), last = layers
    layers = [
        (np.pad(weight, [(0, 900), (0, 0)], constant_values=1), np.append(bias, [-99] * 900)),
        (np.pad(second, [(0, 0), (0, 900)], constant_values=1), second_bias),
        last,
    ]
    push = Frontier.push
    held = []  # bytes, after each push

    def measured(frontier, domains):
        push(frontier, domains)
        held.append(sum(part.nbytes for part in frontier.domains))

    def peak(frontier_mb):
        held.clear()
        options = {"split": "relu", "milp": False, "arithmetic": "real"}
        session = Session(as_network(layers), frontier_mb=frontier_mb, **options)
        assert session.verify(query).verdict == "unsat"
        return max(held)

    monkeypatch.setattr(Frontier, "push", measured)
    # Without tightening, the tree grows wide enough to need the budget.
    monkeypatch.setattr(moves, "price", lambda root: np.inf)
    assert peak(1) <= 1 << 20 < peak(1024)


def test_a_real_point_with_no_float32_witness_is_unknown():
    identity = [(np.ones((1, 1)), np.zeros(1))]
    query = linear_query([0], [1], ([[1], [-1]], [0.1, -0.1]))  # y = 0.1 exactly
    for split in ("relu", "input"):
        assert Session(as_network(identity), split=split).verify(query).verdict == "unknown"


@pytest.mark.parametrize(
    ("wanted", "tighten"),
    [
        (["milp"], "trees"),
        (["rival"], "trees"),
        (["fold", "alpha-tightening", "neuron-trees"], "trees"),
        (["milp", "neuron-trees"], "milp"),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_dearer_moves_keep_the_verdicts(be_impatient, monkeypatch, seed, wanted, tighten):
    be_impatient(monkeypatch, milp=wanted == ["milp"], rival="rival" in wanted)
    made = Counter()
    rng = np.random.default_rng(seed)
    inputs = 13 if seed % 3 else 9
    layers = random_layers(rng, [inputs, 7, 6, 5, 2])
    matrix = rng.normal(size=(1 + seed % 2, 2))
    ones = np.ones(inputs)
    optimum = least_excess(layers, -ones, ones, matrix, np.zeros(len(matrix)))
    for gap, verdict in ((0.003, "sat"), (-0.003, "unsat")):
        query = linear_query(-ones, ones, (matrix, np.full(len(matrix), optimum + gap)))
        session = Session(as_network(layers), attack=False, tighten=tighten)
        result = session.verify(query)
        assert result.verdict == verdict
        made += result.stats.moves
    assert all(made[name] for name in wanted), made


def test_a_restart_does_not_forget_an_undecided_case(be_impatient, monkeypatch):
    be_impatient(monkeypatch)
    rng = np.random.default_rng(1)
    layers = random_layers(rng, [6, 16, 16, 2])
    layers[-1][0][1], layers[-1][1][1] = 0, 0.5  # the second output is constant
    limit = least_excess(layers, -np.ones(6), np.ones(6), [[1, 0]], np.zeros(1)) - 0.01
    query = linear_query(-np.ones(6), np.ones(6), ([1, 0], [limit]), ([0, 1], [0.5]))
    children = Tree._children

    def giving_up(self, batch):
        self.undecided.update(batch.case[batch.case == 1].tolist())
        return children(self, batch.where(batch.case == 0))

    monkeypatch.setattr(Tree, "_children", giving_up)
    monkeypatch.setattr("incbab.attack.witnesses.confirm", lambda *_: None)
    assert Session(as_network(layers), split="relu").verify(query).verdict == "unknown"
