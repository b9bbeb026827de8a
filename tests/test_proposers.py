"""Linear programs, clause learning and hulls only propose. The exact pass alone closes a domain."""

import itertools
from fractions import Fraction
from types import SimpleNamespace

import highspy
import numpy as np
import pytest
import torch

from incbab.base.stats import Meter
from incbab.bounds import hull
from incbab.bounds.backend import Backend
from incbab.bounds.confirm import confirmed
from incbab.bounds.cuts import hull_cuts
from incbab.bounds.lowering import lower
from incbab.bounds.neurons import CROWN, bound_root, default_duals
from incbab.exact import clause_learning, linear_domains
from incbab.exact.clause_learning import ClauseLearner
from incbab.exact.linear_domains import solve_leaf
from incbab.properties.ball import Ball
from incbab.properties.query import Form, Region
from incbab_kernels import BETA, ROUNDING, Schedule, Tasks
from incbab_kernels.reference import ReferenceProgram
from oracle import as_network, least_excess, preactivations, random_layers

CPU = torch.device("cpu")
SEEDS = range(4)


def root_of(layers, room=False, ball=None, backend=None):
    """Over [-1, 1] in each input, with one row for each output."""
    network = as_network(layers)
    expansion = network.expansion if room else network.over_the_reals.expansion
    forms = [Form((), ((output, 1.0),)) for output in range(len(layers[-1][1]))]
    ones = np.ones(layers[0][0].shape[1])
    region = Region(np.stack([-ones, ones]), ball=ball)
    return bound_root(lower(expansion, forms, backend or Backend(CPU)), region, Meter())


def domain(root, limits, path=None):
    bounds = root.ranges.bounds.clone()
    bounds[0, 1, root.system.hidden :] = root.system.tensor(np.array(limits, float))
    if path is not None:
        root.impose(bounds, root.system.tensor(path[None]))
    return root.ranges._replace(bounds=bounds)


def margin(root, ranges, duals):
    """By the reference, which is the definition of the pass."""
    program = ReferenceProgram.of(root.system.matrix, CPU)
    tasks = Tasks(torch.zeros(1, dtype=torch.int64), duals)
    return program.bound(ranges, tasks, CROWN, exact=True).value.item()


def least(layers, phases=()):
    ones = np.ones(layers[0][0].shape[1])
    return least_excess(layers, -ones, ones, [[1]], np.zeros(1), phases)


def literals_of(path):
    neurons = np.flatnonzero(path)
    return path[neurons] * (1 + neurons)


def planted(seed, sizes):
    """Layers with one hidden layer, a point of the box, its output, and all its phases."""
    random = np.random.default_rng(seed)
    layers = random_layers(random, sizes)
    x = random.uniform(-0.4, 0.4, sizes[0])
    z, y = preactivations(layers, x)
    return layers, x, y.item(), np.append(np.sign(z), 0).astype(np.int8)


# Multipliers from outside


def test_multipliers_that_need_float64_are_confirmed():
    # x <= -1e-10 and -5 x <= 0 contradict each other only with weights very near 5 to 1.
    root = root_of([(np.array([[1], [-5]], "f4"), np.zeros(2, "f4"))])
    ranges = domain(root, [-1e-10, 0])
    duals = confirmed(root.system, ranges, torch.tensor([[[0, 0], [5, 1]]], dtype=torch.float64))
    assert margin(root, ranges, duals) > 0 > margin(root, ranges, duals.float())
    assert margin(root, ranges, solve_leaf(root, ranges, Meter())[0]) > 0
    assert solve_leaf(root, domain(root, [0, 0]), Meter())[0] is None  # x = 0 is a witness


@pytest.mark.parametrize("size", [0, 5e-324, 1e-300, 1, 1e300, np.inf, np.nan])
def test_no_size_of_multipliers_hides_a_witness(size):
    layers, _, y, path = planted(0, [3, 8, 1])
    root = root_of(layers)
    ranges = domain(root, [y + 1e-12], path)
    random = np.random.default_rng(0)
    for _ in range(30):
        proposal = torch.tensor(random.normal(size=(1, 2, root.system.neurons)))
        proposal[0, BETA] *= size
        assert confirmed(root.system, ranges, proposal) is None


# Linear domains


@pytest.mark.parametrize("seed", SEEDS)
def test_a_leaf_closes_just_below_its_least_and_gives_a_witness_just_above(seed):
    layers, _, _, path = planted(seed, [3, 10, 1])
    root = root_of(layers)
    lowest = least(layers, literals_of(path))
    ranges = domain(root, [lowest - 1e-5], path)
    duals, points = solve_leaf(root, ranges, Meter())
    assert margin(root, ranges, duals) > 0
    assert not points
    duals, points = solve_leaf(root, domain(root, [lowest + 1e-5], path), Meter())
    assert duals is None
    assert preactivations(layers, points[0])[-1] <= lowest + 1e-5


@pytest.mark.parametrize("norm", [1, 2])
def test_a_leaf_closes_if_its_witnesses_are_all_outside_the_ball(norm):
    # Both inputs are at most -0.5: the nearest such point is (-0.5, -0.5).
    layers = [(np.eye(2, dtype="f4"), np.zeros(2, "f4"))]
    distance = np.linalg.norm([0.5, 0.5], norm)
    for share in (0.999, 1.001):
        ball = Ball(norm, np.zeros(2), np.ones(2), share * distance)
        root = root_of(layers, ball=ball)
        duals, points = solve_leaf(root, domain(root, [-0.5, -0.5]), Meter())
        assert (duals is not None) == (share < 1)
        assert any(ball.holds(x) and (x <= -0.5).all() for x in points) == (share > 1)


def test_a_domain_with_an_open_relu_is_no_leaf():
    root = root_of(planted(0, [3, 10, 1])[0])
    assert solve_leaf(root, domain(root, [-1e3]), Meter()) == (None, [])


@pytest.mark.parametrize("seed", SEEDS)
def test_wrong_weights_close_no_leaf_that_has_a_witness(seed, monkeypatch):
    layers, _, y, path = planted(seed, [3, 10, 1])
    root = root_of(layers)
    random = np.random.default_rng(seed)
    asked = []

    def lie(program, *_, **__):
        constraints, variables = program.matrix.shape
        asked.append(program)
        weights = random.exponential(size=constraints) * random.integers(2, size=constraints)
        return SimpleNamespace(row_dual=-weights, col_value=np.zeros(variables))

    monkeypatch.setattr(linear_domains, "_solution", lie)
    for _ in range(25):
        assert solve_leaf(root, domain(root, [y + 1e-12], path), Meter())[0] is None
    assert len(asked) == 50


def test_a_leaf_pays_the_room_for_the_models_rounding():
    layers = [(np.ones((1, 2), "f4"), np.zeros(1, "f4"))]  # the least is -2
    for room in (False, True):
        root = root_of(layers, room)
        assert (solve_leaf(root, domain(root, [-2 - 1e-9]), Meter())[0] is None) == room


# Clause learning


def learner_for(root, limit):
    return ClauseLearner(root, root.region.ends, np.array([limit]), Meter())


@pytest.mark.parametrize("room", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_each_conflict_is_true_and_its_duals_close_it(seed, room):
    layers = random_layers(np.random.default_rng(seed), [3, 6, 6, 1])
    if seed % 2:  # a neuron with a tiny range
        layers[0][0][0] *= 1e-9
        layers[0][1][0] = 0
    root = root_of(layers, room)
    limit = least(layers) - 1e-3
    learner = learner_for(root, limit)
    assert learner.run(patient=True)
    assert learner.paths.any()
    for number, (path, duals) in enumerate(zip(learner.paths, learner.duals, strict=True)):
        assert least(layers, literals_of(path)) > limit
        assert margin(root, domain(root, [limit], path), torch.tensor(duals[None])) > 0
        deeper = np.where(path == 0, root.system.relaxed(root.ranges.bounds)[0].numpy(), path)
        duals = torch.tensor(learner.duals_below(number, deeper[None]))
        assert margin(root, domain(root, [limit], deeper), duals) > 0


def assert_spares_the_witness(learner, witness_path):
    assert not learner.run(patient=True)
    for path in learner.paths:
        assert (path * witness_path < 0).any()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_solver_that_always_says_infeasible_proves_nothing(seed, monkeypatch):
    layers, _, y, path = planted(seed, [3, 8, 1])
    random = np.random.default_rng(seed)
    rays = []

    def lie(solver):
        rays.append(random.normal(size=solver.getNumRow()))
        return None, True, rays[-1]

    def believe(self, ray, literals, columns):
        return clause_learning._Proposal(literals[1:], ray)

    infeasible = highspy.HighsModelStatus.kInfeasible
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda _: infeasible)
    monkeypatch.setattr(highspy.Highs, "getDualRay", lie)
    monkeypatch.setattr(clause_learning._Proposer, "_priced", believe)
    assert_spares_the_witness(learner_for(root_of(layers), y + 1e-12), path)
    assert rays


@pytest.mark.parametrize("seed", SEEDS)
def test_dropping_too_many_phases_only_gives_longer_conflicts(seed, monkeypatch):
    layers = random_layers(np.random.default_rng(seed), [3, 8, 1])
    root = root_of(layers)
    lowest = least(layers)
    monkeypatch.setattr(clause_learning, "_SPENT", np.inf)  # so every phase is dropped
    learner = learner_for(root, lowest + 1e-4)
    assert not learner.run(patient=True)
    for path in learner.paths:
        assert least(layers, literals_of(path)) > lowest + 1e-4
    assert learner_for(root, lowest - 1e-4).run(patient=True)


# Hulls


def two_ridges():
    """x - relu(x + y) - 3 relu(w) + 3, whose least is -1. Triangles give only -2."""
    hidden = np.array([[1, 1, 0], [0, 0, 1], [1, 0, 0]], "f4")
    output = np.array([[-1, -3, 1]], "f4")
    return [(hidden, np.array([0, 0, 2], "f4")), (output, np.array([1], "f4"))]


def hull_closes(root, limit):
    """After the triangles have failed, with their best multipliers."""
    ranges = domain(root, [limit])
    duals = default_duals(root.system, 1)
    duals[0, BETA, -1] = 1
    tasks = Tasks(torch.zeros(1, dtype=torch.int64, device=duals.device), duals)
    assert root.system.program.bound(ranges, tasks, Schedule(50), exact=True).value < 0
    return hull.hull_refutes(root, ranges, duals, Meter())


@pytest.mark.parametrize("room", [False, True])
def test_the_hull_closes_what_triangles_cannot(room):
    layers = two_ridges()
    assert least(layers) == pytest.approx(-1)
    root = root_of(layers, room)
    assert hull_closes(root, -1.1)
    assert not hull_closes(root, -1)


@pytest.mark.parametrize("room", [False, True])
def test_wrong_shares_close_no_domain_that_has_a_witness(room, monkeypatch):
    root = root_of(two_ridges(), room)
    random = np.random.default_rng(0)
    asked = []

    def lie(estimate, meter):
        asked.append(estimate)
        choices = [np.nan, -np.inf, -1, 0, 0, 0.5, 0.5, 1, 1, 2]
        parts = (random.choice(choices, len(part)) for part in estimate.triangles)
        return hull._Lines(*map(torch.tensor, parts))

    monkeypatch.setattr(hull, "_propose", lie)
    # With room, the model itself may pass the reals' least.
    assert not any(hull_closes(root, -1 - 1e-9 * room) for _ in range(100))
    assert len(asked) == 100
    assert any(hull_closes(root, -1.01) for _ in range(100))  # any shares that work are taken


@pytest.mark.parametrize("room", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_cut_holds_in_exact_fractions_and_touches_the_relu(seed, room):
    random = np.random.default_rng(seed)
    root = root_of(random_layers(random, [4, 5, 1]), room)
    layout = root.system.matrix
    box = np.sort(random.uniform(-1, 1, (2, 4)), 0)
    ranges = root.ranges._replace(box=torch.tensor(box[None]))
    shares = random.uniform(-0.3, 1.3, layout.weight.indptr[5])
    neurons = np.array([0, 2, 3])
    cuts = hull_cuts(root.system, ranges, neurons, shares)

    def dot(weights, values):
        return sum(Fraction(w) * Fraction(v) for w, v in zip(weights, values, strict=False))

    for neuron, row, limit in zip(neurons, cuts.weight.toarray(), cuts.limit, strict=True):
        assert row[4:].tolist() == np.eye(6)[neuron].tolist()
        error = Fraction(ROUNDING * root.ranges.scale[neuron].item())
        sides = []
        for x in itertools.product(*box.T):  # the left side is convex, so a corner is its worst
            z = dot(layout.weight.toarray()[neuron], x) + Fraction(layout.bias[neuron]) + error
            sides.append(max(z, 0) + dot(row, x))
        assert max(sides) <= Fraction(limit) <= max(sides) + error + Fraction(1e-10)


def test_there_is_no_hull_cut_past_the_first_layer():
    root = root_of(random_layers(np.random.default_rng(0), [2, 3, 3, 1]))
    with pytest.raises(ValueError, match="first layer"):
        hull_cuts(root.system, root.ranges, np.array([3]), np.ones(6))


def test_all_three_work_on_a_simulated_gpu():
    pytest.importorskip("triton")
    from simulated import CUDA, Device

    with Device():
        root = root_of(two_ridges(), backend=Backend(CUDA, tuned=False))
        all_active = root.system.relaxed(root.ranges.bounds)[0].cpu().numpy().astype(np.int8)
        for limit, is_empty in ((-1.1, True), (-0.9, False)):
            duals, _ = solve_leaf(root, domain(root, [limit], all_active), Meter())
            assert (duals is not None) == is_empty
            assert learner_for(root, limit).run() == is_empty
            assert hull_closes(root, limit) == is_empty
