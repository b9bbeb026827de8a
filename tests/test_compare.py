"""The difference of two networks, against a MILP of both."""

import json
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

from conftest import treat_as_large
from incbab import InputError, Session, compare, linear_query, robustness
from incbab.base.options import Options
from incbab.base.stats import Meter
from incbab.bounds.backend import choose_backend
from incbab.bounds.fold import fold
from incbab.bounds.lowering import lower
from incbab.bounds.neurons import bound_root
from incbab.cli.main import main
from incbab.network.export import dense_model
from incbab.network.joining import difference
from incbab.properties.query import Form
from incbab.properties.vnnlib.writer import query_text
from incbab.workflows.bounds import input_region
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
def test_all_ends_close_in_on_the_truth_together(seed, how, monkeypatch):
    """Short turns, each from the last one's frontier; and a fold comes in the midst of them."""
    monkeypatch.setattr("incbab.planning.tightening.fold_work", lambda system: 5e8)
    random = np.random.default_rng(seed)
    ones = np.ones(2 + seed % 2)
    first = random_layers(random, [len(ones), 6, 5, 2])
    second = changed(first, random, how)
    low, high = true_ends(first, second, ones)
    truth = np.append(low, -high)
    gap = 0.05 * np.abs(truth).max()
    forms = [Form((), ((j, sign),)) for sign in (1.0, -1.0) for j in range(2)]
    session = Session(
        difference(*map(as_network, (first, second))), arithmetic="real", split="input"
    )
    inputs = input_region(region(ones, 2))
    limits = truth + 10 * gap
    for domains in 4 * 2 ** np.arange(13):
        least, best, result = session.minimise(inputs, forms, limits, [gap] * 4, domains=domains)
        assert (least <= truth + 1e-6).all()
        for form, witness in best.items():
            ((output, sign),) = form.outputs
            limits[forms.index(form)] = sign * witness.y[output] - gap
        if result.verdict == "unsat":
            break
    assert result.verdict == "unsat" and (least >= truth - 1.01 * gap).all()


def with_a_spike(layers, centre, output, sign, is_raised):
    """A pyramid of height 1e-3 and radius 1e-3 at `centre`, on one output, if it `is_raised`."""
    (w, b), (v, c), (u, e) = layers
    unit = np.eye(len(centre))
    distances = (np.vstack([w, unit, -unit]), np.concatenate([b, -centre, centre]))
    tip = (block_diag(v, -np.ones((1, 2 * len(centre)))), np.append(c, 1e-3 * is_raised))
    return [distances, tip, (np.column_stack([u, sign * np.eye(len(e))[output]]), e)]


@pytest.mark.parametrize("route", ["matrix", "fold", "graph"])
@pytest.mark.parametrize(
    ("seed", "split", "arithmetic"),
    [(0, "input", "real"), (1, "input", "float32"), (2, "relu", "real"), (3, "auto", "model")],
)
def test_a_narrow_difference_is_found_without_an_attack(
    seed, split, arithmetic, route, monkeypatch
):
    """The spike is under a millionth of the box. Elsewhere the two differ by far less than it."""
    if route != "matrix":
        treat_as_large(monkeypatch, folds=route == "fold")
    random = np.random.default_rng(seed)
    layers = random_layers(random, [2, 3, 3, 2])
    spike = (random.uniform(-0.9, 0.9, 2), seed % 2, 1 - 2 * (seed // 2))
    first = with_a_spike(layers, *spike, is_raised=False)
    second = with_a_spike(changed(layers, random, 1e-6), *spike, is_raised=True)
    given = (as_network(first), as_network(second), region(np.ones(2), 2))
    options = {"attack": False, "split": split, "arithmetic": arithmetic, "timeout": 60}
    refuted = compare(*given, tolerance=8e-4, **options)
    if (route, split) == ("graph", "relu") and refuted.verdict == "unknown":
        return  # no linear program decides a leaf on the graph
    assert refuted.verdict == "sat" and refuted.differential
    assert np.abs(refuted.witness.ravel() - spike[0]).sum() < 3e-4
    assert compare(*given, tolerance=1.2e-3, **options).verdict == "unsat"


@pytest.mark.parametrize("seed", range(3))
def test_the_search_for_one_end_cuts_nothing_off_another(seed):
    """Each output has a spike, in a place of its own."""
    random = np.random.default_rng(seed)
    first = random_layers(random, [2, 3, 3, 2])
    second = first
    for output, centre in enumerate(random.uniform(-0.9, 0.9, (2, 2))):
        first = with_a_spike(first, centre, output, 1 + output, is_raised=False)
        second = with_a_spike(second, centre, output, 1 + output, is_raised=True)
    given = (as_network(first), as_network(second), region(np.ones(2), 2))
    found = compare(*given, attack=False, arithmetic="real", timeout=1)
    assert (found.upper >= [0.999e-3, 1.999e-3]).all()


def test_each_difference_is_that_of_its_pair_in_a_system_and_in_its_fold():
    random = np.random.default_rng(0)
    first = random_layers(random, [3, 12, 12, 2])
    joined = difference(as_network(first), as_network(changed(first, random, "pruned")))
    system = lower(joined.expansion, [Form((), ((0, 1.0),))], choose_backend(Options(), 1))
    root = bound_root(system, region(np.full(3, 0.3), 2).regions[0], Meter())
    folded = fold(root, Meter()).system
    assert folded.neurons < system.neurons
    z = np.append(np.zeros(3), joined.graph.neurons_at(np.full(3, 0.1)))  # by name
    for one in (system, folded):
        own = z[one.names.array]
        assert len(one.layout.pairs) == 2
        for layer, pairs in one.layout.pairs.items():
            d = own[slice(*one.layout.starts[layer : layer + 2])]
            np.testing.assert_array_equal(d, own[pairs.second] - own[pairs.first])


@pytest.mark.parametrize("route", ["matrix", "fold", "graph"])
def test_pairs_prove_at_the_root_what_two_networks_side_by_side_cannot(route, monkeypatch):
    if route != "matrix":
        treat_as_large(monkeypatch, folds=route == "fold")
    random = np.random.default_rng(0)
    first = random_layers(random, [50, 10, 10, 1])
    joined = difference(as_network(first), as_network(changed(first, random, 1e-5)))
    side_by_side = replace(joined, graph=replace(joined.graph, pairs=()))
    query = linear_query(-np.ones(50), np.ones(50), ([1], [-0.01]))
    verdicts = [
        Session(network, arithmetic="real").verify(query, domains=4).verdict
        for network in (joined, side_by_side)
    ]
    assert verdicts == ["unsat", "timeout"]


@pytest.mark.parametrize("route", ["matrix", "fold", "graph"])
@pytest.mark.parametrize("swapped", [False, True])
def test_the_rounding_of_either_network_reaches_an_open_pair(swapped, route, monkeypatch):
    """Over the reals d is zero. In float32 one z moves in steps of 1/8, on both sides of zero."""
    if route != "matrix":
        treat_as_large(monkeypatch, folds=route == "fold")
    pair = [Shifted(shift) for shift in ((2.0**20, 1.0) if swapped else (1.0, 2.0**20))]
    inputs = linear_query([-100], [100], ([1], [0]))
    options = {"input_shape": (1, 1), "attack": False, "timeout": 60}
    near = compare(*pair, inputs, tolerance=0.06, arithmetic="float32", **options)
    assert near.differential and near.verdict in ("sat", "unknown")
    assert compare(*pair, inputs, tolerance=10, arithmetic="float32", **options).verdict == "unsat"


@pytest.mark.parametrize("arithmetic", ["model", "float32"])
def test_pairs_leave_as_much_room_as_two_networks_side_by_side(arithmetic):
    """In so small a box no ReLU is open, and the bounds are all room."""
    random = np.random.default_rng(0)
    first = random_layers(random, [3, 6, 6, 2])
    joined = difference(as_network(first), as_network(first))
    side_by_side = replace(joined, graph=replace(joined.graph, pairs=()))
    box = linear_query(np.ones(3), np.ones(3) + 1e-9, ([1, 1], [0]))
    ours, theirs = (
        Session(one, arithmetic=arithmetic).enclose(box) for one in (joined, side_by_side)
    )
    assert theirs[1].min() > 1e-7
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)


class Shifted(torch.nn.Module):
    def __init__(self, shift):
        super().__init__()
        self.shift = shift

    def forward(self, x):
        return (x + self.shift - self.shift).relu()


def test_an_overflow_in_one_network_leaves_no_proof():
    """Both give relu(x) over the reals, and the second's hidden value passes float32's range."""
    zero = np.zeros(1)
    one = np.ones((1, 1))
    pair = [as_network([(one * size, zero), (one / size, zero)]) for size in (1.0, 2.0**120)]
    found = [
        compare(*pair, linear_query([-1], [end], ([1], [0])), tolerance=1, attack=False, timeout=60)
        for end in (1, 1000)
    ]
    assert found[0].verdict == "unsat" and found[1].verdict in ("sat", "unknown")


@pytest.mark.parametrize("activation", [torch.nn.Tanh, torch.nn.Softplus, torch.nn.LeakyReLU])
@pytest.mark.parametrize("route", ["matrix", "fold", "graph"])
def test_other_activations_and_convolutions_hold_against_samples(activation, route, monkeypatch):
    if route != "matrix":
        treat_as_large(monkeypatch, folds=route == "fold")
    torch.manual_seed(0)
    pool = torch.nn.MaxPool2d((1, 2))
    layers = (
        torch.nn.Conv2d(1, 2, 2),
        activation(),
        pool,
        torch.nn.Flatten(),
        torch.nn.Linear(4, 2),
    )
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
