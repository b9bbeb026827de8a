"""The L1 and L2 norms, against every activation pattern of small networks."""

import itertools
import sqlite3

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize

from conftest import treat_as_large
from incbab import InputError, Session, radius, robustness, split
from incbab_kernels.balls import Ball
from oracle import as_network, preactivations, random_layers


def least(cost, norm, low, high, matrix, limits, most=None):
    """Of `cost @ d` within the radius `most`, or else of d's norm; with `matrix @ d <= limits`."""
    bounds = [
        *zip(low.clip(0), high.clip(0), strict=True),
        *zip((-high).clip(0), (-low).clip(0), strict=True),
    ]
    matrix, ones = np.hstack([matrix, -matrix]), np.ones(len(bounds))
    cost = ones if most is None else np.append(cost, -cost)
    if norm == 1 and most is not None:
        matrix, limits = np.vstack([matrix, ones]), np.append(limits, most)
    start = linprog(cost if norm == 1 else ones, matrix, limits, bounds=bounds)
    if norm == 1 or start.status:
        return np.inf if start.status else start.fun
    if most is None:
        rule, goal = {"type": "ineq", "fun": lambda v: limits - matrix @ v}, lambda v: v @ v
    else:
        rule, goal = {"type": "ineq", "fun": lambda v: most**2 - v @ v}, lambda v: cost @ v
    found = minimize(goal, start.x, bounds=bounds, constraints=rule, method="SLSQP", tol=1e-12)
    return found.fun if most else found.fun**0.5


def true_radius(layers, x, norm, low, high):
    label, best = preactivations(layers, x)[-1].argmax(), np.inf
    widths = [len(bias) for _, bias in layers[:-1]]
    for pattern in itertools.product((0, 1), repeat=sum(widths)):
        slope, value, rows = np.eye(len(x)), x, []
        for (weight, bias), on in zip(
            layers, np.split(np.array(pattern), np.cumsum(widths)), strict=True
        ):
            slope, value = weight @ slope, weight @ value + bias
            if len(on):
                rows.append(np.c_[slope, -value] * (1 - 2 * on[:, None]))
                slope, value = slope * on[:, None], value * on
        for rival in set(range(len(value))) - {label}:
            table = np.vstack(
                [*rows, np.append(slope[label] - slope[rival], value[rival] - value[label])]
            )
            best = min(best, least(None, norm, low - x, high - x, table[:, :-1], table[:, -1]))
    return best


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("seed", range(8))
def test_a_linear_bound_is_the_least_over_the_ball_and_the_box(norm, seed):
    random, n = np.random.default_rng(seed), (3, 12)[seed % 2]
    a, centre, scale = random.normal(size=n), random.normal(size=n), random.uniform(0.5, 2, n)
    low, high = -random.random(n) * (random.random(n) < 0.8), random.random(n)
    low[0] = 0.1 if seed > 3 else low[0]  # then the box lacks the centre
    high[0] = max(high[0], low[0])
    ball = Ball(
        norm, torch.tensor(centre[None]), torch.tensor(scale), torch.tensor(np.array([0.7]))
    )
    value, x = ball.least(*map(torch.tensor, (a[None], centre + low, centre + high)))
    free = np.zeros((1, n)), np.ones(1)
    expected = a @ centre + least(a / scale, norm, low * scale, high * scale, *free, most=0.7)
    assert expected - 1e-5 <= float(value) <= expected + 1e-7
    assert a @ x[0].numpy() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize(
    ("seed", "sizes", "options"),
    [
        (0, [2, 4, 2, 2], {}),
        (1, [3, 6, 3], {"split": "relu", "attack": False}),
        (2, [14, 6, 2], {"attack": False}),
        (3, [14, 3, 3, 2], {"reuse": "conflicts"}),
        (5, [4, 6, 2], {"split": "input", "reuse": "off"}),
        (6, [14, 3, 3, 2], {"large": True}),
        (7, [14, 6, 2], {"large": False}),
    ],
)
def test_the_radius_is_the_true_one(norm, seed, sizes, options, monkeypatch, be_impatient):
    random, options = np.random.default_rng(seed), dict(options)
    layers, x = random_layers(random, sizes), random.uniform(-1, 1, sizes[0]).astype("f4")
    x[0], samples = 1, random.uniform(-1, 1, (99, len(x)))
    layers[-1][1][:] -= preactivations(layers, samples)[-1].mean(0)  # so that every class occurs
    if "large" in options:
        treat_as_large(monkeypatch, folds=options.pop("large"))
    if seed == 3:
        be_impatient(monkeypatch)
    session, expected = (
        Session(as_network(layers), **options),
        true_radius(layers, x.astype(float), norm, -1, 1),
    )
    found = radius(session, x, norm=norm, clip=(-1, 1), precision=0.002, timeout=60)
    assert found.complete and found.lower - 1e-5 <= expected <= found.upper + 1e-5
    assert np.linalg.norm(found.witness.ravel() - x, norm) == pytest.approx(found.upper, 1e-5)
    scores = session.predict(found.witness)
    assert np.abs(found.witness).max() <= 1 and scores.argmax() != found.label


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_ball_is_inherited_only_by_what_lies_within_it(on_disk, tmp_path):
    # The class changes where the four inputs sum to 1: at 1/4, 1/2 and 1 in the three norms.
    layers = [
        (np.ones((1, 4), "f4"), np.ones(1, "f4")),
        (np.float32([[0], [1]]), np.float32([2, 0])),
    ]
    network, x = as_network(layers), np.zeros(4)
    kept = Session(network, attack=False)

    def ask(epsilon, norm, centre=x):
        session = Session(network, cache=tmp_path, attack=False) if on_disk else kept
        result = session.verify(robustness(centre, 0, epsilon, norm=norm))
        return result.verdict, result.verdict == "unsat" and not result.stats.domains

    assert ask(0.49, 2) == ("unsat", False)
    assert (
        ask(0.3, 2) == ask(0.49, 1) == ask(0.24, "inf") == ask(0.2, 2, x + 0.1) == ("unsat", True)
    )
    assert ask(0.26, "inf") == ask(0.4, 2, x + 0.06) == ("sat", False)
    assert ask(0.99, 1) == ("unsat", False) and ask(0.51, 2) == ("sat", False)
    if on_disk:  # a release that knows no balls asks by the graph's digest, as boxes still do
        with sqlite3.connect(tmp_path / "cache.sqlite") as database:
            rows = database.execute("SELECT graph, body FROM records").fetchall()
        balls = {graph for graph, body in rows if b'"ball"' in body}
        assert balls and balls.isdisjoint(graph for graph, body in rows if b'"ball"' not in body)


def test_a_ball_survives_pushing_and_splitting_and_has_no_proof(tmp_path):
    session = Session(as_network([(np.float32([[0, 0], [1, 1]]), np.float32([1, 0]))]))
    question = robustness([0.0, 0.0], 0, "7/10", norm=2)
    session.push(lower=-0.6, upper=0.6)
    assert split(session, question, first_budget="1d").verdict == "unsat"
    result = session.verify(question, proof=tmp_path / "p")
    assert result.verdict == "unsat" and not result.proof and "ball" in result.reason
    assert session.enclose(question)[1, 1] == pytest.approx(0.7 * 2**0.5)
    with pytest.raises(InputError, match="one number"):
        session.verify(robustness([0.0, 0.0], 0, [0.1, 0.2], norm=2))
    with pytest.raises(InputError, match="inf, 2 or 1"):
        robustness([0.0], 0, 1, norm=3)
