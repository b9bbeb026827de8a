"""Each query has a planted witness that the attack may not report, so `unsat` is always wrong.

`SOUNDNESS_MINUTES=30 pytest tests/test_soundness.py -k long` goes on to further seeds.
"""

import itertools
import os
import time
from collections import Counter
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import torch

import exact
from conftest import treat_as_large
from graphs import ANY_SHAPE, MAKERS, RandomGraph
from incbab import InputError, Session, linear_query
from incbab.base.stats import Meter
from incbab.bounds.backend import Backend
from incbab.bounds.fold import _Folding, fold
from incbab.bounds.lowering import lower
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import bound_root
from incbab.bounds.rounding import LayerError, import_errors
from incbab.network.export import dense_model
from incbab.network.importer.translate import with_final
from incbab.network.load import network_from_onnx
from incbab.properties.ball import Ball
from incbab.properties.build import make_box
from incbab.properties.query import Form, Region, rounded_up
from incbab.properties.vnnlib.writer import query_text
from incbab.search.domains import whole_cases
from incbab_check.check import check
from incbab_check.claim import read_claim
from incbab_check.model import read_model
from incbab_check.proof import read_proof
from incbab_kernels import Schedule
from oracle import as_network

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:float32 arithmetic")

OPTIONS = {
    "reuse": ("off", "conflicts", "full", "full"),
    "split": ("auto", "relu", "relu", "input"),
    "attack": (False, True),
    "branching": ("auto", "area", "intercept", "violation"),
    "candidates": (1, 1, 3),
    "retighten": (False, True),
    "tighten": ("trees", "milp"),
    "kernels": ("tuned", "tuned", "tuned", "reference"),
    "sat_check": ("root", "node"),
    "shorten": (False, True),
}


class WildGraph(RandomGraph):
    """Some constants are of any size from 1e-20 to 1e20."""

    def __init__(self, seed):
        super().__init__(seed)
        self.wildness = self.pick(0, 0.1, 0.5)
        self.input_shape = self.shape = (1, 2, *self.pick((4,), (5,), (4, 4)))

    def sizes(self, shape):
        powers = self.rng.uniform(-20, 20, self.pick((), shape))
        return 10.0 ** (powers * (self.rng.random(np.shape(powers)) < self.wildness))

    def weights(self, *shape):
        return self.constant(self.rng.normal(0, 0.5, shape) * self.sizes(shape))

    def dense(self, width):
        self.grow("Identity")
        flat = self.node("Reshape", self.x, self.indices([1, -1]))
        product = self.node("MatMul", flat, self.weights(int(np.prod(self.shape)), width))
        self.x, self.shape = self.node("Add", product, self.weights(width)), (1, width)

    def undo_a_shift(self):
        shift = self.weights(*self.broadcastable())
        self.x = self.node("Sub", self.node("Add", self.x, shift), shift)


def dyadic_resize(g):
    """Other scales give weights that float32 cannot show to the oracle."""
    scales = g.constant([1, 1, *(g.pick(0.5, 2) for _ in g.shape[2:])])
    g.x = g.node("Resize", g.x, "", scales, mode=g.pick("nearest", "linear"))
    g.grow("Identity")


def random_model(seed):
    g, operator = WildGraph(seed), sorted(MAKERS)[seed % len(MAKERS)]
    if operator == "Upsample":
        g.opset, g.x = 9, g.node("Upsample", g.x, g.constant([1, 1, *g.ints(1, 3)]))
        g.grow("Relu")
    else:
        for name in (*g.rng.choice(ANY_SHAPE, g.pick(0, 1)), operator):
            dyadic_resize(g) if name == "Resize" else g.grow(name)
        for _ in range(g.pick(0, 1, 2, 3)):
            g.dense(g.pick(3, 6, 10))
            g.pick(g.undo_a_shift, int, int)()
            g.grow(g.pick("Relu", "Relu", "Relu", *ANY_SHAPE) if seed % 2 else "Relu")
    g.dense(2)
    if seed % 7 == 0:
        g.grow(g.pick("Sigmoid", "Tanh", "Softplus"))
    return g


def whole(network):
    return with_final(network.graph) if network.graph.final else network.graph


def hard_witness(g, network, ends, direction):
    """The best of some corners and other points, so that few other inputs are witnesses too."""
    graph, session = whole(network), Session(network)
    points = ends[0] + g.rng.uniform(-2, 3, (300, graph.inputs)).clip(0, 1) * (ends[1] - ends[0])
    for step in 0.5 ** np.arange(8):
        best = points[np.nan_to_num(graph(points) @ direction).argmin()]
        slope = np.sign(np.nan_to_num(direction @ session._engine.jacobian(best)))
        moves = step * slope * (ends[1] - ends[0]) * (g.rng.random(points.shape) < 0.5)
        points = np.vstack([best, (best - moves[1:]).clip(*ends)])
    return points[np.nan_to_num(graph(points) @ direction).argmin()]


def related_queries(g, network, x, y, ends, direction):
    """Pairs of a query and whether it holds the witness. The others only leave things behind."""
    value = exact.rationals(direction) @ y
    limit, floor = rounded_up(value), rounded_up(-value)
    spread = np.ptp(whole(network)(np.stack([*ends, x])) @ direction)
    for _ in range(6 * bool(np.isfinite(spread))):
        shrink = g.pick(1, 1, 0.9, 0.5, 1e-3, 1e-12, 0) * (g.rng.random(len(x)) < g.pick(1, 1, 0.5))
        low, high = np.minimum(x + (ends[0] - x) * shrink, x), x + (ends[1] - x) * shrink
        planted = g.pick(True, True, False)
        cases = [([direction], [limit if planted else limit - g.pick(1e-3, 0.1) * spread])]
        if planted and g.pick(0, 0, 1):
            cases = [([direction, -direction], [limit, floor])]
        cases += [([-direction], [floor - 3 * spread - 1])] * g.pick(0, 1)
        yield linear_query(low, np.maximum(high, x), *cases), planted


def cut_by_a_ball(query, x, random):
    """With x on the ball's surface."""
    (box,) = query.regions
    centre, scale = random.uniform(*box.ends), random.choice([0.5, 1, 3], len(x))
    ball = Ball(random.choice([1, 2]).item(), centre, scale, 0.0)
    box = Region(box.ends, replace(ball, radius=ball.distance(x) * (1 + 1e-15 * len(x))))
    return replace(query, cases=tuple(case._replace(region=box) for case in query.cases))


def run_seed(seed, folder):
    try:
        g, verdicts = random_model(seed), Counter()
    except InputError as error:  # onnxruntime refuses a few valid pools and quantised graphs
        assert "InferenceError" in str(error)
        return Counter()
    network = network_from_onnx(g.model(), f"seed {seed}")
    free = g.rng.random(network.inputs) < g.pick(1, 0.5, 0.2)
    centre = g.rng.normal(size=network.inputs) * g.sizes(network.inputs)
    ends = centre + np.outer([-1, 1], free * g.pick(0.1, 1, 2) * g.sizes(network.inputs))
    direction = np.array(g.pick([1.0, 0], [1.0, -1], g.rng.normal(size=2)))
    x = hard_witness(g, network, ends, direction)
    y = exact.evaluate(network.model, x.reshape(g.input_shape))
    saturates = network.graph.final and np.abs(network.graph(x[None])).max() > 100
    if saturates or max(map(abs, y)) > 1e150:  # the oracle, or float64, has run out of digits
        return verdicts
    options = {name: g.pick(*values) for name, values in OPTIONS.items()}
    cache, session = g.pick(None, folder / str(seed)), None
    options |= {"milp": seed % 11 > 3, "arithmetic": "float32" if seed % 13 == 5 else "real"}
    is_cold = options["reuse"] == "off"
    how, proof = {}, folder / f"{seed}.proof"
    coin = np.random.default_rng([seed, 1])
    for query, planted in related_queries(g, network, x, y, ends, direction):
        if session is None or (cache and g.pick(0, 1)):
            session = Session(network, cache=None if is_cold else cache, **options)
        # Among queries with proofs, some are balls, which then start from the proof of a box.
        in_ball = seed % 5 == 2 or (seed % 5 == 1 and proof.exists() and coin.random() < 0.5)
        if in_ball:
            query = cut_by_a_ball(query, x, np.random.default_rng(seed))
        if seed % 5 == 1:
            how = {"start_from": proof} if proof.exists() else {}
            how |= {"proof": proof} if seed % 2 or not how else {}
        domains = min(g.pick(8, 100, 400), 30 if in_ball else 400)  # a ball's are slower
        result = session.verify(query, domains=domains, timeout=20, **how)
        if result.proof:
            model = read_model(network.model, options["arithmetic"])
            cases = read_claim(query_text(query).encode(), model.inputs, model.outputs)
            check(model, cases, read_proof(proof.read_bytes()))
        verdict = result.verdict
        verdicts[planted, verdict] += 1
        verdicts.update(f"ball and {name}" for name in how if in_ball and planted)
        assert not (planted and verdict == "unsat"), f"seed {seed}, {options}"
    if session is None:
        return verdicts
    low, high = session.enclose(query).tolist()
    assert all(a <= value <= b for a, value, b in zip(low, y, high, strict=True)), f"seed {seed}"
    return verdicts


@pytest.fixture
def run(monkeypatch, be_impatient, tmp_path):
    def run(seed):
        with monkeypatch.context() as patch:
            patch.setattr("incbab.attack.witnesses.confirm", lambda *_: None)
            # A proof must be right by itself, and not be saved by the comparison with onnxruntime.
            patch.setattr("incbab.engines.workspace.agrees_within", lambda *_: True)
            if seed % 3 == 0:
                be_impatient(patch, milp=seed % 2, rival=seed % 5 == 0)
                if seed % 7 < 3:
                    patch.setattr("incbab.planning.quadratic.first_work", lambda root: 0)
            if seed % 4 > 1:
                treat_as_large(patch, *np.random.default_rng(seed).integers(2, size=3))
            return run_seed(seed, tmp_path)

    return run


def test_planted_witnesses_survive(run):
    verdicts = sum(map(run, range(len(MAKERS))), Counter())
    assert verdicts[False, "unsat"] > 30  # so the searches are able to prove things
    assert verdicts["ball and proof"] and verdicts["ball and start_from"]


def drop_the_imports_margin(patch):
    def no_errors(layers, variables, has_room):
        return [LayerError(0.0, np.zeros(len(layer.bias))) for layer in layers]

    patch.setattr("incbab.bounds.lowering.import_errors", no_errors)


def drop_the_sweeps_margin(patch):
    patch.setattr("incbab.bounds.large.enclosure.UNIT", 0.0)
    patch.setattr("incbab.bounds.large.enclosure.ROUNDING", 0.0)


@pytest.mark.parametrize(
    ("drop", "seeds"),
    [
        (drop_the_imports_margin, range(len(MAKERS))),
        (drop_the_sweeps_margin, range(2, 4 * len(MAKERS), 4)),  # these take the graph route
    ],
    ids=["import", "sweep"],
)
def test_bounds_without_their_margin_are_caught(run, monkeypatch, drop, seeds):
    drop(monkeypatch)
    with pytest.raises(AssertionError, match="seed"):
        for seed in seeds:
            run(seed)


def test_a_fold_without_its_margin_is_caught(monkeypatch):
    """y = -1 + (2^61 - h) - h with h = 2^60 + x. Multiplied out in float64, the -1 is lost."""
    layers = [([[1]], [2.0**60]), ([[-1], [1]], [2.0**61, 0]), ([[1, -1]], [-1])]
    layers = [(np.float64(weight), np.float64(bias)) for weight, bias in layers]
    network = network_from_onnx(dense_model(layers, np.float64), "cancelling").over_the_reals
    system = lower(network.expansion, [Form((), ((0, 1.0),))], Backend(torch.device("cpu")))

    def least():
        root = fold(bound_root(system, make_box([0], [0.1]), Meter()), Meter())
        domains = whole_cases(root, torch.arange(1), torch.zeros(1, 1).double())
        ranges = domains.ranges(root)
        return bound_margins(root.system, ranges, domains.duals, Schedule(5), Meter()).value.item()

    assert least() <= -1.2
    monkeypatch.setattr(_Folding, "_pay_for", lambda folding, _: folding.scale.fill(0))
    assert least() > -1.2


@pytest.mark.parametrize("arithmetic", ["model", "float32"])
def test_bounds_without_room_for_float32_are_caught(arithmetic, monkeypatch):
    """Over the reals y = x, but beside 2^20 a float32 loses all of so small an x."""
    monkeypatch.setattr("incbab.attack.witnesses.confirm", lambda *_: None)
    monkeypatch.setattr("incbab.engines.workspace.agrees_within", lambda *_: True)
    monkeypatch.setattr("incbab.engines.checks.sample", lambda *_: None)
    one = np.ones((1, 1))
    network = as_network([(one, np.array([2.0**20])), (one, np.array([-(2.0**20)]))])
    assert Session(network).predict([0.05]) == 0
    query = linear_query([0.04], [0.05], ([1], [0.01]))
    assert Session(network, arithmetic=arithmetic).verify(query).verdict != "unsat"

    def without_room(layers, variables, has_room):
        return import_errors(layers, variables, False)

    monkeypatch.setattr("incbab.bounds.lowering.import_errors", without_room)
    assert Session(network, arithmetic=arithmetic).verify(query).verdict == "unsat"


def test_the_oracle_agrees_with_onnxruntime():
    for seed in range(len(MAKERS)):
        g = random_model(seed)
        if not g.wildness:
            x = g.rng.normal(size=g.input_shape).astype("f4")
            theirs = network_from_onnx(g.model(), "").runtime(x).ravel()
            ours = exact.evaluate(g.model(), x)
            assert all(isinstance(value, Fraction) for value in ours)
            np.testing.assert_allclose(ours.astype(float), theirs, rtol=1e-3, atol=1e-3)


@pytest.mark.skipif("SOUNDNESS_MINUTES" not in os.environ, reason="only on request")
def test_long(run):
    end, verdicts = time.monotonic() + 60 * float(os.environ["SOUNDNESS_MINUTES"]), Counter()
    for seed in itertools.count(int(os.environ.get("SOUNDNESS_SEED", 1000))):
        verdicts += run(seed)
        if time.monotonic() > end:
            break
    print(f"up to seed {seed}: {verdicts}")
    assert verdicts[False, "unsat"]
