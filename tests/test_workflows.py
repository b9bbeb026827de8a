"""Radius, split, explain and docking, against the MILP and from the command line."""

import csv
import itertools
import json
import re
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from incbab import InputError, Result, Session, docking, explain, linear_query, radius, split
from incbab.base.stats import Stats
from incbab.cli.main import main
from incbab.network.export import dense_model
from incbab.network.load import network_from_onnx
from incbab.properties.neighbourhood import Neighbourhood, Units
from incbab.workflows.docking import system, training
from incbab.workflows.docking.state import State
from incbab_check.__main__ import judge
from oracle import as_network, least_excess, preactivations, random_layers

LEVELS = ("off", "conflicts", "full")
LAYERS = random_layers(np.random.default_rng(3), [9, 10, 8, 3])
X = np.random.default_rng(0).random((3, 9)).astype(np.float32)


def margin(lower, upper, label):
    rivals = np.eye(3)[label] - np.delete(np.eye(3), label, 0)
    return min(least_excess(LAYERS, lower, upper, row, np.zeros(1)) for row in rivals)


def prediction(x):
    return preactivations(LAYERS, x.ravel())[-1].argmax()


@pytest.mark.parametrize("reuse", LEVELS)
@pytest.mark.parametrize(
    ("schedule", "attack"), [("descent", True), ("descent", False), ("bisect", True)]
)
def test_radius_brackets_the_true_one(reuse, schedule, attack):
    x = X[0].astype(float)
    session = Session(as_network(LAYERS), reuse=reuse, split="relu", attack=attack)
    result = radius(session, x, schedule=schedule, precision=0.002)
    assert result.complete and 0 < result.upper - result.lower <= 0.002
    assert margin(x - result.lower, x + result.lower, result.label) > -1e-6
    assert np.abs(result.witness.ravel() - x).max() == result.upper
    y = session.predict(result.witness)
    assert np.delete(y, result.label).max() >= y[result.label]


def test_radius_looks_past_the_first_top_and_admits_there_is_none():
    session = Session(as_network([(np.array([[0], [1]]), np.array([3, 0]))]))  # changes at x = 3
    far = radius(session, [0.0])
    assert far.complete and far.lower < 3 <= far.upper
    never = radius(session, [0.0], clip=(0, 1))
    assert (never.lower, never.upper, never.witness, never.complete) == (1, np.inf, None, False)
    assert radius(session, [3.0]).upper == 0


class Unlucky(Session):
    """The prediction changes at 0.05; witnesses lie on the box's edge; the first attack misses."""

    attacks = 0

    def verify(self, query, **budgets):
        edge = query.for_outputs(2).regions[0].upper
        verdict, witness = ("sat", edge) if edge[0] >= 0.05 else ("unsat", None)
        return Result(verdict, witness, None, Stats(domains=1, queries=1), 0)

    def falsify(self, query, **budgets):
        self.attacks += 1
        return self.verify(query) if self.attacks > 1 else Result("unknown", None, None, Stats(), 0)


def test_descent_does_not_crawl_after_an_attack_that_missed():
    result = radius(Unlucky(as_network([(np.array([[0], [1]]), np.array([0.05, 0]))])), [0.0])
    assert result.complete and result.lower < 0.05 <= result.upper and result.stats.queries < 80


class Stalling(Session):
    """Every proof times out."""

    def verify(self, query, **budgets):
        result = super().verify(query, **budgets)
        return result if result.verdict == "sat" else Result("timeout", None, None, Stats(), 0)


def test_a_timeout_never_counts_as_a_proof():
    session = Stalling(as_network(LAYERS))
    for schedule in ("bisect", "descent"):
        result = radius(session, X[0], schedule=schedule)
        assert result.lower == 0 and not result.complete
    result = explain(session, X[0], epsilon=0.3)
    assert result.fixed == list(range(9)) and result.undecided and not result.complete
    assert explain(Session(as_network(LAYERS)), X[0], timeout=0).fixed == list(range(9))


@pytest.mark.parametrize("reuse", LEVELS)
@pytest.mark.parametrize("index", range(3))
def test_explanations_are_sufficient_and_minimal(reuse, index):
    x = X[index].astype(float)
    result = explain(Session(as_network(LAYERS), reuse=reuse, split="relu"), x, epsilon=2)
    free = ~np.isin(np.arange(9), result.fixed)
    assert result.complete and 0 < len(result.fixed) == result.history[-1][1]
    assert margin(x - 2 * free, x + 2 * free, result.label) > -1e-6
    for feature in result.fixed:
        moved = result.witnesses[feature].ravel() != x
        assert set(np.flatnonzero(moved & ~free)) == {feature}
        assert prediction(result.witnesses[feature]) != result.label


@pytest.mark.parametrize("reuse", LEVELS)
@pytest.mark.parametrize("kind", ["relu", "input"])
def test_split_agrees_with_the_milp(reuse, kind):
    layers = random_layers(np.random.default_rng(5), [3, 14, 14, 1])
    optimum = least_excess(layers, -np.ones(3), np.ones(3), [[1]], np.zeros(1))
    session = Session(as_network(layers), reuse=reuse, split=kind, attack=False)
    for gap, verdict in ((-1e-3, "unsat"), (1e-3, "sat")):
        query = linear_query(-np.ones(3), np.ones(3), ([1], [optimum + gap]))
        result = split(session, query, first_budget="2d")
        assert result.verdict == verdict and (verdict == "sat" or result.stats.queries > 2)
    assert split(Session(as_network(layers)), query, timeout=0).verdict == "timeout"


@pytest.fixture
def files(tmp_path, monkeypatch):
    (tmp_path / "net.onnx").write_bytes(dense_model(LAYERS))
    np.savez(tmp_path / "x.npz", x=(255 * X).astype(np.uint8).reshape(3, 3, 3))
    Image.new("L", (4, 4)).save(tmp_path / "large.png")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def rows_of(folder):
    return [json.loads(line) for line in (folder / "results.jsonl").read_text().splitlines()]


def test_radius_command(files):
    assert main(["radius", "net.onnx", "x.npz", "--index", "2,0:1", "--out", "run"]) == 0
    rows = rows_of(files / "run")
    assert [row["index"] for row in rows] == [2, 0]
    assert {"domains", "conflicts", "propagations", "queries"} <= rows[0]["stats"].keys()
    x = np.load("x.npz")["x"][2].ravel() / 255
    witness = np.load(files / "run" / rows[0]["witness"]).ravel()
    assert rows[0]["complete"] and np.abs(witness - x).max() <= rows[0]["upper"] + 1e-7
    assert 0 <= witness.min() <= witness.max() <= 1


def test_printed_ends_of_a_radius_are_rounded_outwards(files, capsys):
    assert main(["radius", "net.onnx", "x.npz", "--out", "run"]) == 0
    printed = re.findall(r"radius from (\S+) to (\S+)", capsys.readouterr().out)
    for (lower, upper), row in zip(printed, rows_of(files / "run"), strict=True):
        assert (1 - 1e-5) * row["lower"] < Fraction(lower) <= row["lower"]
        assert (1 + 1e-5) * row["upper"] > Fraction(upper) >= row["upper"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("mean", "std"), [(None, None), (0.45, 0.23)])
def test_a_radius_is_rounded_outwards_in_any_units(dtype, mean, std):
    random = np.random.default_rng(0)
    x = random.random(200).astype(dtype)
    around = Neighbourhood(x, Units.checked(mean=mean, std=std), x.shape, dtype)
    box, unit = around.covering(0.1), Fraction(std or 1)
    for low, centre, high in zip(box.lower, map(Fraction, around.centre), box.upper, strict=True):
        assert min(centre - Fraction(low), Fraction(high) - centre) * unit >= 0.1
    assert np.allclose(box.ends, around.within(0.1).ends, 0, 1e-6)
    for end in box.ends:
        steps = (Fraction(a) - Fraction(b) for a, b in zip(end, around.centre, strict=True))
        assert around.distance(end) >= max(map(abs, steps)) * unit
    if std and dtype == np.float32:  # the model sees each pixel as float32 normalises it
        pixels = (x.astype(float) + 0.1).astype(dtype)
        seen = (pixels - dtype(mean)) / dtype(std)
        assert (seen <= box.upper)[pixels.astype(float) - x <= 0.1].all()


def test_explain_command(files):
    assert (
        main(["explain", "net.onnx", "x.npz", "--epsilon", "1", "--witnesses", "--out", "run"]) == 0
    )
    row = max(rows_of(files / "run"), key=lambda row: len(row["fixed"]))
    saved = np.load(files / "run" / row["witness"])
    assert row["complete"] and saved["feature"].tolist() == row["fixed"] != []
    assert all(prediction(x) != row["label"] for x in saved["x"])
    assert Image.open(files / "run" / row["picture"]).width > 100


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("radius net.onnx x.npz --index 3", "out of range"),
        ("radius net.onnx x.npz --index 0:9", "out of range"),
        ("radius net.onnx x.npz --precision -1", "positive"),
        ("radius net.onnx large.png", "large.png: the image is 4 wide"),
        ("explain net.onnx x.npz --epsilon -0.1", "not negative"),
        ("split net.onnx p.vnnlib --first-budget 5", "5s or 2000d"),
        ("docking --controller net.onnx", "4 inputs to 2 outputs"),
    ],
)
def test_bad_arguments_get_exit_2_and_the_cause(files, capsys, arguments, cause):
    try:
        status = main(arguments.split())
    except SystemExit as stop:
        status = stop.code
    assert status == 2 and cause in capsys.readouterr().err


def test_the_dynamics_match_the_published_ones(shared):
    published = np.load(shared / "data/docking/dynamics.npz")
    for ours, name in zip(system.dynamics(), "AB", strict=True):
        np.testing.assert_allclose(ours, published[name], atol=1e-9)


def test_the_step_model_is_one_step():
    rng = np.random.default_rng(0)
    controller, certificate = random_layers(rng, [4, 5, 2]), random_layers(rng, [4, 5, 1])
    state, (a, b) = rng.normal(0, 2, (50, 4)), system.dynamics()
    after = state @ a.T + preactivations(controller, state)[-1].clip(-1, 1) @ b.T
    expected = np.hstack([*(preactivations(certificate, s)[-1] for s in (state, after)), after])
    graph = network_from_onnx(system.step_model(controller, certificate), "step").graph
    np.testing.assert_allclose(graph(state), expected, atol=1e-12)


def test_the_cells_cover_every_state_outside_the_goal():
    cells = system.cells(2.0)
    assert [sum(cell.model == name for cell in cells) for name in ("step", "start")] == [640, 40]
    for model, reach in (("step", [2, 2, 0.5, 0.5]), ("start", [1, 1, 0, 0])):
        states = np.random.default_rng(0).uniform(-1, 1, (2000, 1, 4)) * reach
        ends = np.array([cell.query.regions[0].ends for cell in cells if cell.model == model])
        covered = ((ends[:, 0] <= states) & (states <= ends[:, 1])).all(2).any(1)
        assert (covered == (np.abs(states[:, 0, :2]).max(1) >= system.GOAL)).all()


def test_docking_saves_its_work_and_continues(tmp_path, monkeypatch):
    some = system.cells(2.0)[::40]
    monkeypatch.setattr(system, "cells", lambda limit: some)
    monkeypatch.setattr(training, "_MAX_EPOCHS", 2)
    (tmp_path / "start.onnx").write_bytes(
        dense_model(random_layers(np.random.default_rng(0), [4, 8, 2]))
    )
    settings = {"controller": tmp_path / "start.onnx", "samples": 2000}
    first = docking(tmp_path / "run", max_rounds=1, **settings)
    assert not first.complete and len(State.load(tmp_path / "run/state.npz").pool) > 0
    assert docking(tmp_path / "run", max_rounds=2, **settings).rounds == 2
    docking(tmp_path / "whole", max_rounds=2, **settings)
    for name in ("controller.onnx", "certificate.onnx", "onnx/step.onnx"):
        assert (tmp_path / "run" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    net, spec, _ = next(csv.reader((tmp_path / "run/instances.csv").read_text().splitlines()))
    assert Session(tmp_path / "run" / net).verify(tmp_path / "run" / spec).verdict in (
        "sat",
        "unsat",
    )
    ((folder, proof), *_) = ((path.parent, path) for path in (tmp_path / "run").glob("proofs/*/*"))
    model, spec = proof.stem.split("_")[0], f"vnnlib/{proof.stem}.vnnlib"
    files = (tmp_path / f"run/onnx/{model}.onnx", tmp_path / "run" / spec, proof)
    assert folder.name == "round_2" and judge(*map(str, files))[0] == 0
    assert Image.open(tmp_path / "run/docking.png").width > 500
    with pytest.raises(InputError, match="different limit"):
        docking(tmp_path / "run", limit=3.0, **settings)


@pytest.mark.parametrize("schedule", ["descent", "bisect"])
def test_a_radius_that_is_cut_off_has_proved_something(schedule, monkeypatch):
    """The clock is a count of its own readings, so the cut falls alike on every machine."""
    readings = itertools.count()
    monkeypatch.setattr("incbab.base.clock.time", SimpleNamespace(monotonic=lambda: next(readings)))
    rng = np.random.default_rng(0)
    session = Session(as_network(random_layers(rng, [100, 200, 200, 200, 200, 3])))
    found = radius(session, rng.normal(size=100), schedule=schedule, precision=1e-5, timeout=400)
    assert not found.complete and 0 < found.lower < found.upper
