"""The quadratic bound: its rule against a MILP and exact arithmetic, and its search as a whole."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array

from conftest import lean_on_the_quadratic_bound
from incbab import Session, linear_query, robustness
from incbab.base.stats import Meter
from incbab.bounds.backend import Backend
from incbab.bounds.lowering import lower
from incbab.bounds.neurons import bound_root
from incbab.bounds.quadratic import convexity, solver
from incbab.bounds.quadratic.convexity import Convex, Curvature
from incbab.bounds.quadratic.multipliers import Multipliers
from incbab.bounds.quadratic.reduced import Reduced
from incbab.bounds.quadratic.rule import Bound, Domain, Tangent
from incbab.conflicts.analyser import ConflictAnalyser
from incbab.network.export import ModelWriter, dense_model
from incbab.network.load import network_from_onnx
from incbab.properties.ball import Ball
from incbab.properties.build import make_box
from incbab.properties.query import Form
from incbab.properties.region import Region
from incbab.search import quadratic as search
from incbab_check import Invalid, check, quadratic
from incbab_check.bounds import System
from incbab_check.model import read_model
from incbab_check.proof import QUADRATIC, read_proof
from incbab_kernels import ROUNDING, Kind, SparseSystem
from incbab_kernels.moments import Moments, Relaxation
from oracle import as_network, least_excess, preactivations, random_layers

CPU = Backend(torch.device("cpu"))
Y = Form((), ((0, 1.0),))
ONE = np.ones(1)


class Small:
    """A random network in a box, with a few random splits that some point obeys."""

    def __init__(self, seed, ball=None, splits=2):
        self.random = random = np.random.default_rng(seed)
        self.layers = random_layers(random, [4, 7, 6, 1])
        self.ends = random.normal(0, 0.3, 4) + np.outer([-1, 1], random.uniform(0.2, 1, 4))
        system = lower(as_network(self.layers).over_the_reals.expansion, [Y], CPU)
        region = Region(self.ends, ball) if ball else make_box(*self.ends)
        self.solver = solver.Solver(bound_root(system, region, Meter()), Meter())
        self.reduced = self.solver.reduced
        self.places = system.places[self.reduced.open]  # as the MILP and the checker count

        z = np.concatenate(preactivations(self.layers, random.uniform(*self.ends))[:-1])
        self.bounds = self.solver.root.ranges.bounds[0].numpy().copy()
        self.literals = []
        for k in random.permutation(len(self.places))[:splits]:
            is_active = z[self.places[k]] > 0
            self.bounds[int(not is_active), self.reduced.open[k]] = 0
            self.literals.append((self.places[k] + 1) * (1 if is_active else -1))

    def least(self, layers=None):
        return least_excess(layers or self.layers, *self.ends, [[1]], np.zeros(1), self.literals)

    def attempt(self, limit):
        self.bounds[1, -1] = limit
        self.solver.prepare([ONE])
        return self.solver.attempt(self.solver.domain(self.bounds), ONE, None)

    def by_the_checker(self, curvature, tangent):
        model = read_model(dense_model(self.layers), "real")
        system = System(model.with_forms([((4, 1.0),)]), self.ends)
        ends = system.root.ends[:, :, 0].copy()
        ends[:, self.places] = self.bounds[:, self.reduced.open]
        order = self.places.argsort()
        d, p, s, r = curvature
        on_relus = (own[order].astype(float) for own in (p, s, r, tangent.centre[4:], tangent.lam))
        form = quadratic.Form(d.astype(float), tangent.centre[:4].astype(float), *on_relus)
        expanded = quadratic.Expanded(system, np.arange(4), self.places[order])
        with np.errstate(all="ignore"):
            return expanded.bound(form, self.ends, ends, ONE, self.bounds[1, -1:])


def test_the_proposer_comes_near_the_milp_and_never_passes_it():
    near = 0
    for seed in range(16):
        small = Small(seed, splits=seed % 4)
        least = small.least()
        for gap in (-0.01, 0.03, 0.5):
            small.solver.run([attempt := small.attempt(least - gap)])
            if certificate := attempt.certificate:
                checked = small.by_the_checker(certificate.convex.curvature, certificate.tangent)
                assert 0 < certificate.value <= gap + 1e-7
                assert checked == pytest.approx(certificate.value, abs=1e-6)
                near += gap == 0.03
    assert near >= 3


@pytest.mark.parametrize("seed", range(12))
def test_no_multipliers_give_a_false_bound(seed):
    """Each kind has a size of its own, from 1e-20 to 1e20, or else each number has."""
    small = Small(seed)
    random = small.random
    domain = small.attempt(small.least()).domain
    count = len(small.places)
    finite = 0
    for trial in range(60):
        reach = (0.5, 2, 20)[trial % 3]

        def drawn(*shape, trial=trial, reach=reach):
            sizes = 10 ** random.uniform(-reach, reach, shape if trial % 2 else (*shape[:-1], 1))
            return sizes * random.random(shape)

        multipliers = Multipliers(10 * drawn(4), drawn(3, count), 0.0, ONE)
        with np.errstate(all="ignore"):
            curvature = multipliers.curvature()
            tangent = Tangent(drawn(4 + count) - 0.5, np.append(drawn(count) - 0.5, 1), 0.0)
            if convex := Convex.tested(small.reduced, curvature):
                assert Bound(convex, tangent).value(domain) <= 1e-7
                value, _, tangent = multipliers.certificate(convex, domain, np.zeros(4 + count))
                assert value <= 1e-7
                finite += value > -np.inf
        assert small.by_the_checker(curvature, tangent) <= 1e-7
    assert finite >= 10


def test_convexity_agrees_with_the_eigenvalues():
    answers = set()
    for seed in range(40):
        small = Small(seed)
        count = len(small.places)
        d, p = (small.random.uniform(0.5, 2, size) for size in (4, count))
        s = small.random.random(count)
        r = small.random.normal(0, 0.3, count) * (small.random.random(count) < 0.8)
        w = np.stack([small.reduced.signed.forward(v)[:count] for v in np.eye(4 + count)], 1)
        residual = np.eye(count, 4 + count, 4) - s[:, None] * w
        whole = np.diag(np.append(d, 0 * p)) + residual.T * p @ residual - w.T * r @ w
        least = np.linalg.eigvalsh(whole)[0]
        curvature = Curvature(d, p, s, r)
        tangent = Tangent(np.zeros(4 + count), np.zeros(count + 1), 0.0)
        small.attempt(0)
        if abs(least) > 1e-2:
            assert (Convex.tested(small.reduced, curvature) is not None) == (least > 0)
            assert (small.by_the_checker(curvature, tangent) > -np.inf) == (least > 0)
            answers.add(least > 0)
    assert answers == {False, True}


def twins(weight):
    """Two open ReLUs with the same z, and a row."""
    matrix = csr_array(np.array([[weight, 0, 0, 0], [weight, 0, 0, 0], [0, 0.5, -0.25, 0]]))
    system = SparseSystem(matrix, np.zeros(3), (0, 2, 3), (Kind.RELU, Kind.LINEAR))
    return Reduced(system, np.outer([-1, 1], np.ones(3)))


def false_forms_passed(has_margin):
    """Along h = s z, these forms are (d - (r1 + r2) weight^2) x^2, which is negative."""
    random = np.random.default_rng(0)
    passed = 0
    for _ in range(300):
        reduced = twins(random.uniform(0.5, 2))
        reduced.share *= has_margin
        r = random.uniform(0.5, 2) * np.array([-1, 1 + 2.0**-51])
        d = 10 ** random.uniform(-20, -17, 1)
        passed += Convex.tested(reduced, Curvature(d, np.ones(2), np.zeros(2), r)) is not None
    return passed


def test_rounding_passes_no_form_that_is_not_convex(monkeypatch):
    assert not false_forms_passed(has_margin=True)
    monkeypatch.setattr(convexity, "UNIT", 0)
    assert false_forms_passed(has_margin=False), "the test cannot fail"


def false_bounds_at_a_point(has_margin):
    """There all the terms cancel, and the margin is known exactly."""
    random = np.random.default_rng(0)
    reduced = twins(1.0)
    reduced.share *= has_margin
    false = 0
    for _ in range(200):
        x = random.random()
        bounds = np.array([[x, x, -np.inf], [x, x, 0]])
        domain = Domain.of(reduced, np.full((2, 1), x), bounds, np.zeros(3), None)
        sizes = 10 ** random.uniform(-20, 20, 3)
        curvature = Curvature(sizes[:1], sizes[1:], random.random(2), np.zeros(2))
        lam = np.append(random.normal(size=2) * 10 ** random.uniform(-20, 20), 1)
        bound = Bound(Convex.tested(reduced, curvature), Tangent(np.full(3, x), lam, 0.0))
        false += Fraction(bound.value(domain)) > Fraction(x) / 4
    return false


def test_the_bound_pays_for_its_rounding():
    assert not false_bounds_at_a_point(has_margin=True)
    assert false_bounds_at_a_point(has_margin=False), "the test cannot fail"


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_for_every_error_that_the_scales_allow(seed):
    """Each bias is moved by its neuron's whole error, in the direction that does the most harm."""
    small = Small(seed, splits=0)
    error = 0.02
    small.solver._scale = np.full(small.bounds.shape[1], error / ROUNDING)
    small.bounds[:, :-1] += np.array([[-3 * error], [3 * error]])
    least = small.least()
    signs = [np.sign(small.layers[2][0][0]) @ small.layers[1][0], small.layers[2][0][0], ONE]
    moved = [(w, b - error * np.sign(own)) for (w, b), own in zip(small.layers, signs, strict=True)]
    worst = small.least(moved)
    assert worst < least - error
    small.solver.run([attempt := small.attempt(worst - 0.6)])
    assert attempt.certificate
    bound = Bound(attempt.certificate.convex, attempt.certificate.tangent)
    without = bound.value(attempt.domain._replace(errors=0 * attempt.domain.errors))
    assert attempt.certificate.value <= min(0.6, without - error)
    small.solver.run([attempt := small.attempt(worst)])
    assert not attempt.certificate


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf])
def test_nothing_closes_on_what_is_no_number(poison):
    small = Small(2)
    small.solver.run([attempt := small.attempt(small.least() - 1)])
    _, convex, tangent = attempt.certificate
    domain = attempt.domain
    for array in (*convex.curvature, *tangent[:2]):
        before = array[0]
        array[0] = poison
        again = Convex.tested(small.reduced, convex.curvature)
        assert not (again and Bound(again, tangent).value(domain) > 0)
        assert not small.by_the_checker(convex.curvature, tangent) > 0
        array[0] = before
    bound = Bound(convex, tangent)
    assert bound.value(domain) > 0
    for name in ("box", "ends", "errors"):
        poisoned = getattr(domain, name) + np.abs(poison)
        assert bound.value(domain._replace(**{name: poisoned})) == -np.inf


@pytest.mark.parametrize("radius", [None, 0.4])
def test_the_cpus_proposer_takes_the_references_steps(radius):
    for seed in range(4):
        ball = radius and Ball(2, np.zeros(4), np.array([1, 2, 1, 0.5]), radius)
        small = Small(seed, ball)
        attempt = small.attempt(0)
        goal = attempt.goal
        parts = (goal.row[None], attempt.ends[None], goal.damping[None], goal.give[None])
        given = Relaxation(
            *(torch.tensor(own).float() for own in (*parts, small.solver._fold.ball))
        )
        results = []
        for proposer in (small.solver._on_host, small.solver._in_torch):
            results.append(Moments(*(part.clone() for part in attempt.moments)))
            proposer.improve(results[-1], given, 12)
        assert results[0].y.max() > 0.01 and (radius is None or results[0].sigma > 0)
        for ours, theirs in zip(*results, strict=True):
            torch.testing.assert_close(ours, theirs, rtol=2e-3, atol=2e-3)


# ---- The search


def hard(seed, outputs=1):
    layers = random_layers(np.random.default_rng(seed), [8, 14, 12, outputs])
    return layers, np.ones(8)


@pytest.mark.parametrize("seed", range(4))
def test_verdicts_and_conflicts_agree_with_the_milp(seed, monkeypatch):
    """Two rows must hold together in every other query."""
    lean_on_the_quadratic_bound(monkeypatch)
    monkeypatch.setattr(search, "_SPARED", 0.9)
    shared = []
    share = ConflictAnalyser.share
    monkeypatch.setattr(ConflictAnalyser, "share", lambda *a: (shared.append(a[1]), share(*a)))
    rows = np.eye(1 + seed % 2)
    layers, ones = hard(seed, len(rows))
    least = least_excess(layers, -ones, ones, rows, np.zeros(len(rows)))
    session = Session(as_network(layers), split="relu", attack=False)
    for gap, verdict in ((-0.003, "sat"), (0.003, "unsat")):
        shared.clear()
        limits = np.full(len(rows), least - gap)
        result = session.verify(linear_query(-ones, ones, (rows, limits)), domains=20_000)
        assert result.verdict == verdict
        assert verdict == "sat" or shared
        conflicts = [(batch.names.array, path) for batch in shared for path in batch.phases]
        for names, path in sorted(conflicts, key=lambda own: np.count_nonzero(own[1]))[:2]:
            literals = [(names[k] - 7) * np.sign(path[k]) for k in np.flatnonzero(path)]
            assert least_excess(layers, -ones, ones, rows, limits, literals) > -1e-7


def residual(seed):
    random = np.random.default_rng(seed)
    writer = ModelWriter(50)

    def convolution(x):
        weights = writer.constant(random.normal(0, 0.3, (2, 2, 3, 3)))
        return writer.node("Conv", x, weights, pads=[1] * 4)

    x = writer.node("Reshape", writer.input, writer.constant([1, 2, 5, 5], np.int64))
    x = writer.node("Relu", convolution(x))
    x = writer.node("Relu", writer.node("Add", x, convolution(writer.node("Relu", convolution(x)))))
    model = writer.finish(
        writer.dense(writer.node("Flatten", x), random_layers(random, [50, 4])), 4
    )
    return network_from_onnx(model, "residual"), random.normal(size=50).astype("f4")


@pytest.mark.parametrize(("seed", "norm"), list(itertools.product(range(2), ["inf", 2])))
def test_a_residual_network_is_proved_near_its_witness_and_not_at_it(seed, norm, monkeypatch):
    lean_on_the_quadratic_bound(monkeypatch)
    network, x = residual(seed)
    session = Session(network)
    label = int(network.runtime(x).argmax())
    low, high = 0, 8
    for _ in range(14):
        middle = (low + high) / 2
        found = session.falsify(robustness(x, label, middle, norm=norm)).verdict == "sat"
        low, high = (low, middle) if found else (middle, high)
    session = Session(network, attack=False)
    assert session.verify(robustness(x, label, high, norm=norm), domains=150).verdict != "unsat"
    proved = Session(network).verify(robustness(x, label, 0.9 * high, norm=norm), domains=400)
    assert proved.verdict == "unsat" and proved.stats.moves["quadratic"]


@pytest.fixture
def proved(tmp_path, monkeypatch):
    """A query whose proof has several quadratic leaves."""
    lean_on_the_quadratic_bound(monkeypatch)
    layers, ones = hard(2)
    least = least_excess(layers, -ones, ones, [[1]], np.zeros(1))
    query = linear_query(-ones, ones, ([1], [least - 0.03]))
    session = Session(as_network(layers), split="relu")
    result = session.verify(query, proof=tmp_path / "p.proof")
    proof = read_proof(result.proof.read_bytes())
    assert (proof.parts[0].action == QUADRATIC).sum() > 1
    return layers, query, session, result, proof


def test_no_change_to_a_proof_refutes_a_witness(proved):
    layers, _, _, _, proof = proved
    model = read_model(dense_model(layers), "real")
    check.check(model, [], proof)
    (part,) = proof.parts
    part = part._replace(case_limit=part.case_limit + 0.031)
    random = np.random.default_rng(0)
    for size in [0, *10.0 ** np.arange(-3, 21)]:
        for name in ("input_value", "relu_value"):
            values = getattr(part, name).copy()
            values[:, random.integers(values.shape[1])] *= 1 + size * random.normal()
            with pytest.raises(Invalid):
                check.check(model, [], proof._replace(parts=[part._replace(**{name: values})]))
    for name in ("input_place", "relu_place"):
        for places in (0 * getattr(part, name), getattr(part, name) + 1000):
            with pytest.raises(Invalid):
                check.check(model, [], proof._replace(parts=[part._replace(**{name: places})]))


def test_old_forms_spare_the_proposer(proved, tmp_path, monkeypatch):
    """In the same session, and from the file after the weights have moved."""
    layers, query, session, result, _ = proved
    monkeypatch.setattr(solver.Solver, "attempt", lambda *_: pytest.fail("it was asked"))
    assert session.verify(query, proof=tmp_path / "again.proof").proof
    moved = [(np.float32(1 + 1e-5) * weight, bias) for weight, bias in layers]
    again = Session(as_network(moved), split="relu").verify(query, start_from=result.proof)
    assert again.verdict == "unsat" and again.stats.inherited > 1


def test_a_convex_form_serves_a_rival_and_a_refinement(monkeypatch):
    """The outputs are nearly the same, so a form for one suits the others."""
    lean_on_the_quadratic_bound(monkeypatch)
    random = np.random.default_rng(0)
    layers = random_layers(random, [30, 60, 60, 1])
    weight, bias = layers[-1]
    layers[-1] = (np.vstack([weight * np.float32(1 + 0.001 * k) for k in range(4)]), bias.repeat(4))
    session = Session(as_network(layers), split="relu", attack=False)

    def ask(size, limit, domains):
        cases = [(row, [limit]) for row in np.eye(4)]
        query = linear_query(np.full(30, -size), np.full(30, size), *cases)
        return session.verify(query, domains=domains)

    result = ask(1, -15, 100)
    assert result.verdict == "unsat" and result.stats.moves["convexity"] == 2
    monkeypatch.setattr(solver.Solver, "attempt", lambda *_: pytest.fail("it was asked"))
    assert ask(0.99, 0.01 - 15, 100).verdict == "unsat"


def test_a_fold_that_is_too_large_keeps_the_linear_search(proved, monkeypatch):
    layers, query, *_ = proved
    monkeypatch.setattr(solver, "_MOST_OPEN", 1)
    result = Session(as_network(layers), split="relu").verify(query)
    assert result.verdict == "unsat" and not result.stats.moves["quadratic"]


def test_a_hard_image_is_certified_with_default_options(shared):
    data = np.load(shared / "data/cnn_a/mnist_200.npz")
    session = Session(shared / "data/cnn_a/mnist_cnn_a_adv.onnx")
    query = robustness(data["x"][10] / 255, int(data["y"][10]), 0.3, clip=(0, 1))
    assert session.verify(query, domains=500).verdict == "unsat"
