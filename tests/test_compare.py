"""The difference of two networks, against a MILP of both."""

import json
from copy import deepcopy

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

from incbab import InputError, compare, linear_query, robustness
from incbab.base.options import Options
from incbab.base.stats import Meter
from incbab.cli.main import main
from incbab.differential.search import differential_search
from incbab.network.export import dense_model
from incbab.properties.vnnlib.writer import query_text
from oracle import as_network, least_excess, preactivations, random_layers


def changed(layers, random, how):
    if how == "pruned":
        return [(w * (np.abs(w) > np.quantile(np.abs(w), 0.2)), b) for w, b in layers]
    return [tuple((p * random.normal(1, how, p.shape)).astype("f4") for p in one) for one in layers]


def true_ends(first, second, ones):
    """(2, outputs) of the second less the first."""
    pairs = list(zip(first, second, strict=True))
    both = [(block_diag(a[0], b[0]), np.append(a[1], b[1])) for a, b in pairs]
    both[0] = np.vstack([first[0][0], second[0][0]]), both[0][1]
    unit = np.eye(len(first[-1][1]))
    rows = np.hstack([-unit, unit])
    return np.array(
        [
            [s * least_excess(both, -ones, ones, s * row, np.zeros(1)) for row in rows]
            for s in (1, -1)
        ]
    )


def region(ones, outputs):
    return linear_query(-ones, ones, (np.ones(outputs), [0]))


@pytest.mark.parametrize(("seed", "how"), [*enumerate([0.01, 0.01, 0.3, 1.0, "pruned", "pruned"])])
def test_the_differential_search_alone_closes_in_on_the_truth(seed, how):
    random, ones = np.random.default_rng(seed), np.ones(2 + seed % 2)
    first = random_layers(random, [len(ones), 5, 4, 2])
    second = changed(first, random, how)
    low, high = true_ends(first, second, ones)
    truth, networks = np.stack([-high, low], 1).ravel(), [as_network(first), as_network(second)]
    search = differential_search(networks, region(ones, 2).regions, Options(), Meter())
    for _ in range(200):
        assert (search.least <= truth + 1e-6).all()
        if not search.step(goal := truth - 0.05 * np.abs(truth).max()):
            break
    assert (search.least >= goal).all() and (search.least <= truth + 1e-6).all()


@pytest.mark.parametrize("activation", [torch.nn.Tanh, torch.nn.Softplus, torch.nn.LeakyReLU])
def test_other_activations_and_convolutions_hold_against_samples(activation):
    torch.manual_seed(0)
    layers = (torch.nn.Conv2d(1, 2, 2), activation(), torch.nn.Flatten(), torch.nn.Linear(8, 2))
    first, ones = torch.nn.Sequential(*layers), np.ones(9)
    second = torch.nn.Sequential(*deepcopy(layers)).half().float()
    found = compare(first, second, region(ones, 2), input_shape=(1, 1, 3, 3), timeout=1)
    x = torch.rand(4000, 1, 3, 3).mul(3).sub(1.5).clamp(-1, 1).double()
    gaps = (second.double()(x) - first.double()(x)).detach().numpy()
    assert found.differential and (found.lower <= gaps).all() and (gaps <= found.upper).all()
    assert (found.upper - found.lower).max() < 0.01


@pytest.mark.parametrize(("inputs", "width"), [(2, 5), (50, 5), (3, 4)])
def test_a_tolerance_is_decided_on_both_sides_of_the_truth(inputs, width):
    random, ones = np.random.default_rng(inputs), np.ones(inputs)
    first = random_layers(random, [inputs, 5, 2])
    (w, b), (v, c) = changed(first, random, 0.05)
    second = [(w[:width], b[:width]), (v[:, :width], c)]
    most, given = (
        np.abs(true_ends(first, second, ones)).max(),
        (*map(as_network, (first, second)), region(ones, 2)),
    )
    proved, refuted = (
        compare(*given, tolerance=share * most, timeout=60) for share in (1.02, 0.98)
    )
    assert (proved.verdict, refuted.verdict, proved.differential) == ("unsat", "sat", width == 5)
    assert most - 1e-6 <= max(proved.upper.max(), -proved.lower.min()) <= 1.02 * most
    ours, theirs = (preactivations(one, refuted.witness)[-1] for one in (first, second))
    assert np.abs(theirs - ours).max() > 0.979 * most and np.abs(refuted.witness).max() <= 1


@pytest.mark.parametrize("norm", [1, 2])
def test_a_ball_is_not_taken_for_its_box(norm):
    """The two differ by relu(x0 + x1) / 2, which is greatest in the box's corner."""
    hidden = (np.float32([[1, 1], [1, -1]]), np.zeros(2))
    first = as_network([hidden, (np.float32([[1, 1], [0, 1]]), np.zeros(2))])
    second = as_network([hidden, (np.float32([[1.5, 1], [0, 1]]), np.zeros(2))])
    ball = robustness(np.zeros(2), 0, 1, norm=norm)
    most = 2 ** (1 - 1 / norm) / 2
    proved = compare(first, second, ball, tolerance=1.01 * most, timeout=60)
    assert proved.verdict == "unsat" and most <= proved.upper[0] <= 1.01 * most
    refuted = compare(first, second, ball, tolerance=0.99 * most, timeout=60)
    x = refuted.witness.ravel().astype(float)
    assert refuted.verdict == "sat" and np.linalg.norm(x, norm) <= 1 and x.sum() / 2 > 0.989 * most


@pytest.mark.parametrize("arithmetic", ["model", "float32"])
def test_networks_that_differ_only_in_float32_are_told_apart(arithmetic):
    """Over the reals both give x. Beside 2^20, a float32 holds x only in steps of 1/8."""
    one = np.ones((1, 1))
    pair = [as_network([(one, [shift]), (one, [-shift])]) for shift in (1.0, 2.0**20)]
    inputs = linear_query([0], [1], ([1], [0]))
    near = compare(*pair, inputs, tolerance=0.06, arithmetic=arithmetic, attack=False, timeout=60)
    assert near.verdict in ("sat", "unknown") and near.upper[0] >= 1 / 16
    assert compare(*pair, inputs, tolerance=10, arithmetic=arithmetic).verdict == "unsat"


def test_the_command_answers_as_python_does(tmp_path, capsys):
    random, ones = np.random.default_rng(0), np.ones(2)
    first = random_layers(random, [2, 5, 2])
    files = [tmp_path / name for name in ("a.onnx", "b.onnx", "q.vnnlib", "c.onnx")]
    files[0].write_bytes(dense_model(first))
    files[1].write_bytes(dense_model(changed(first, random, 0.01)))
    files[2].write_text(query_text(region(ones, 2)))
    files[3].write_bytes(dense_model(random_layers(random, [2, 5, 3])))
    words, found = ["compare", *map(str, files[:3])], compare(*files[:3])
    assert main([*words, "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert shown["verdict"] is found.verdict is None
    assert shown["upper"] == pytest.approx(found.upper, abs=2e-3 * np.abs(found.upper).max())
    for tolerance, verdict in (("1/2", "unsat"), ("1e-6", "sat")):
        assert main([*words, "--tolerance", tolerance]) == 0
        assert capsys.readouterr().out.startswith(f"{verdict}\nY'_0 - Y_0 in [")
    with pytest.raises(InputError, match=r"c\.onnx has 2 inputs and 3 outputs"):
        compare(files[0], files[3], files[2])
