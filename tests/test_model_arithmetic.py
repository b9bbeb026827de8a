"""By default, `unsat` is about the model as it runs. onnxruntime confirms each planted witness."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch

import incbab
from conftest import treat_as_large
from incbab import Session, linear_query
from incbab.base.stats import Meter
from incbab.bounds.backend import Backend
from incbab.bounds.lowering import lower
from incbab.bounds.neurons import bound_root
from incbab.network.export import ModelWriter, dense_model
from incbab.network.importer.rounding import CURVE_ROUNDINGS
from incbab.properties.build import make_box
from incbab.properties.query import Form
from incbab_kernels import FUNCTIONS, ROUNDING, kind_of
from oracle import as_network, random_layers
from written import can_reach, constant, model, run

# Over the reals `e` is zero. As it runs, it is up to 1/256.
ROUNDS = constant("big", 1e5) + "a = Add(x, big)  b = Sub(a, big)  e = Sub(b, x)\n"
# 1 at x = 0.2703, and 0 a millionth away: no sample meets that.
PLACE = float(np.float32(0.2703))
SPIKE = (
    constant("at", PLACE)
    + constant("steep", 1e6)
    + constant("one", 1.0)
    + "d = Sub(x, at)  f = Abs(d)  g = Mul(f, steep)  h = Sub(one, g)  spike = Relu(h)\n"
)
ROUTES = ["small", "columns", "backward passes"]


def take(route, monkeypatch):
    if route != "small":
        treat_as_large(monkeypatch, folds=route == "columns", columns=route == "columns")


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("arithmetic", ["model", "float32", "estimated"])
def test_a_witness_that_owes_all_to_rounding_is_never_denied(route, arithmetic, monkeypatch):
    """Rounding wakes a ReLU that is dead over the reals, and only within a narrow spike."""
    take(route, monkeypatch)
    body = constant("least", 1e-3) + constant("gain", 1e3)
    body += "i = Sub(e, least)  j = Relu(i)  k = Mul(j, gain)  l = Min(k, one)  y = Add(l, spike)"
    net = model(ROUNDS + SPIKE + body)
    assert run(net, [PLACE]) >= 1.9
    result = can_reach(net, 0, 1, 1.9, timeout=2, arithmetic=arithmetic, attack=False)
    assert result.verdict != "unsat"


@pytest.mark.parametrize("route", ROUTES)
def test_what_holds_only_over_the_reals_says_so(route, monkeypatch):
    take(route, monkeypatch)
    net = model(ROUNDS + "y = Identity(e)")  # it stays within 0.004
    assert can_reach(net, 0, 1, 0.003).verdict == "sat"
    doubtful = can_reach(net, 0, 1, 0.005)
    assert doubtful.verdict == "unknown" and "--arithmetic real" in doubtful.reason
    assert can_reach(net, 0, 1, 0.005, arithmetic="real").verdict == "unsat"
    assert can_reach(net, 0, 1, 0.5).verdict == "unsat"


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_enclosures_hold_what_the_model_gives(route, dtype, monkeypatch):
    """At a point, so that nothing but rounding is left."""
    take(route, monkeypatch)
    rng = np.random.default_rng(0)
    for _ in range(8):
        layers = random_layers(rng, [6, 30, 30, 3])
        session = Session(onnx.load_from_string(dense_model(layers, dtype)))
        x = rng.normal(size=6).astype(dtype).astype(float)
        low, high = session.enclose(linear_query(x, x, (np.ones(3), [0])))
        y = session.predict(x)
        assert (low <= y).all() and (y <= high).all()
        assert (high - low).max() < 2e4 * np.finfo(dtype).eps * (1 + np.abs(y).max())


@pytest.mark.parametrize("route", ROUTES)
def test_a_sum_of_equal_terms_gets_its_whole_room(route, monkeypatch):
    take(route, monkeypatch)
    writer = ModelWriter(1024)
    image = writer.node("Reshape", writer.input, writer.constant([1, 1, 32, 32], np.int64))
    mean = writer.node("Conv", image, writer.constant(np.full((1, 1, 32, 32), 1 / 1024)))
    session = Session(onnx.load_from_string(writer.finish(writer.node("Flatten", mean), 1)))
    for level in range(101, 141):
        x = np.full(1024, np.float32(level / 255), float)
        low, high = session.enclose(linear_query(x, x, ([1], [0])))
        assert low <= session.predict(x) <= high


@pytest.mark.parametrize("route", ROUTES)
def test_an_overflow_is_not_proved_away(route, monkeypatch):
    take(route, monkeypatch)
    body = constant("huge", 3e38) + constant("small", 1e-38) + constant("two", 2.0)
    body += "m = Mul(spike, two)  n = Mul(m, huge)  y = Mul(n, small)"
    net = model(SPIKE + body)
    assert run(net, [PLACE]) == np.inf
    assert can_reach(net, 0, 1, 100, timeout=3, attack=False).verdict != "unsat"
    assert can_reach(net, 0.5, 1, 100).verdict == "unsat"


def test_an_inner_cast_to_float16_rounds():
    body = "h = Cast <to = 10> (x)  f = Cast <to = 1> (h)  y = Sub(f, x)"
    assert can_reach(model(body), 1000, 1001, 0.2).verdict == "sat"
    assert can_reach(model(body), 1000, 1001, 3).verdict == "unsat"


@pytest.mark.parametrize(("last", "tie"), [("Sigmoid", 20.0), ("Tanh", 10.0)])
def test_saturated_outputs_tie(last, tie):
    body = constant("apart", [1.0, 0.0]) + f"z = Add(x, apart)  y = {last}(z)"
    net = model(body, outputs="float[2] y")
    first, second = run(net, [tie])
    assert first <= second
    session = Session(net)
    assert session.verify(linear_query([0], [tie], ([1, -1], [0]))).verdict == "sat"
    assert session.verify(linear_query([-2], [2], ([1, -1], [0]))).verdict == "unsat"


def test_probabilities_that_underflow_tie():
    body = constant("scores", [0.0, 1.0, 0.0]) + constant("weights", [1.0, 0.0, 0.0])
    net = model(
        body + "p = Mul(x, weights)  z = Add(p, scores)  y = Softmax(z)", outputs="float[3] y"
    )
    session = Session(net, attack=False)
    assert session.verify(linear_query([0], [200], ([0, 1, -1], [0]))).verdict == "sat"
    assert session.verify(linear_query([0], [5], ([0, 1, -1], [0]))).verdict == "unsat"


@pytest.mark.parametrize("name", ["Sigmoid", "Tanh", "Exp", "Erf", "Softplus", "Elu", "Sin", "Log"])
def test_the_librarys_curves_stay_within_their_room(name):
    x = np.random.default_rng(0).normal(0, 5, 20_000).astype(np.float32)
    x = np.abs(x) if name == "Log" else x
    net = model(f"y = {name}(x)", "float[20000] x", "float[20000] y")
    exact = (
        np.tanh(x.astype(float))
        if name == "Tanh"
        else FUNCTIONS[kind_of(name)].value(x.astype(float))
    )
    assert (np.abs(run(net, x) - exact) <= CURVE_ROUNDINGS / 2 * 2**-24 * (1 + np.abs(exact))).all()


def test_compare_leaves_room_for_each_models_rounding():
    plain, rounding = model("y = Identity(x)"), model(ROUNDS + "y = Identity(b)")
    region = linear_query([0], [1], ([1], [0]))
    assert incbab.compare(plain, rounding, region, tolerance=0.003, timeout=20).verdict == "sat"
    doubtful = incbab.compare(plain, rounding, region, tolerance=0.005, timeout=20)
    assert doubtful.verdict == "unknown" and "--arithmetic real" in doubtful.reason
    assert incbab.compare(plain, rounding, region, tolerance=0.1, timeout=20).verdict == "unsat"
    assert incbab.compare(rounding, rounding, region, tolerance=1e-6, timeout=20).verdict == "unsat"


def test_a_cached_proof_serves_only_its_own_arithmetic(tmp_path):
    net = model(ROUNDS + "y = Identity(e)")
    assert can_reach(net, 0, 1, 0.005, arithmetic="real", cache=tmp_path).verdict == "unsat"
    assert can_reach(net, 0, 1, 0.005, arithmetic="real", cache=tmp_path).stats.cached == 1
    assert can_reach(net, 0, 1, 0.005, cache=tmp_path).verdict == "unknown"


def test_a_proof_about_the_reals_does_not_decide_the_default(tmp_path):
    net, proof = model(ROUNDS + "y = Identity(e)"), tmp_path / "p.proof"
    query = linear_query([0], [1], ([[-1]], [-0.005]))
    assert Session(net, arithmetic="real").verify(query, proof=proof).proof
    assert Session(net).verify(query, start_from=proof).verdict == "unknown"
    result = Session(net).verify(query, proof=proof)
    assert result.verdict == "unknown" and not proof.exists()


def test_the_competitions_script_falls_back_on_the_reals(tmp_path):
    onnx.save(model(ROUNDS + "y = Identity(e)"), net := tmp_path / "n.onnx")
    script = Path(__file__).parent.parent / "vnncomp/run_instance.sh"
    spec, result = tmp_path / "q.vnnlib", tmp_path / "result.txt"
    declared = "(declare-const X_0 Real) (declare-const Y_0 Real) (assert (<= 0 X_0 1))"
    for limit, verdict in ((0.003, "sat"), (0.005, "unsat")):
        spec.write_text(f"{declared} (assert (>= Y_0 {limit}))")
        environment = os.environ | {"INCBAB_PYTHON": sys.executable}
        subprocess.run([script, "v1", "any", net, spec, result, "100"], env=environment, check=True)
        assert result.read_text().split()[0] == verdict


@pytest.mark.parametrize("seed", range(4))
def test_a_long_sum_of_relus_keeps_room_for_the_worst_order(seed):
    """One large term comes first. Each of the others is then just too small to count."""
    random = np.random.default_rng(seed)
    width = 1000
    is_active = random.random(width) < 0.4
    is_active[[0, -1]] = True
    weights = np.full(width, 0.999 * 2.0**-24, "f4")
    weights[[0, -1]] = (1, -1)
    first = (np.full((width, 1), 2.0**-40, "f4"), np.where(is_active, 1, -1).astype("f4"))
    layers = [first, (weights[None], np.zeros(1, "f4")), (np.ones((1, 1), "f4"), np.zeros(1, "f4"))]
    terms = weights * is_active
    error = abs(float(terms.cumsum(dtype="f4")[-1]) - terms.astype(float).sum())
    rooms = []
    for as_checker in (False, True):
        cpu = Backend(torch.device("cpu"))
        system = lower(as_network(layers).expansion, [Form((), ((0, 1.0),))], cpu, as_checker)
        scale = bound_root(system, make_box(np.zeros(1), np.ones(1)), Meter()).ranges.scale
        rooms.append(ROUNDING * float(scale[width]))
    assert error < rooms[0] < 1.1 * error < rooms[1] / 4
