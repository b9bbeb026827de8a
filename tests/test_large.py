"""Large networks: the graph's operators and root against numpy, samples and the small route."""

import itertools
import re

import numpy as np
import pytest
import torch
from torch import nn

from conftest import treat_as_large
from graphs import ANY_SHAPE, MAKERS, RandomGraph
from incbab import Session, explain, linear_query, radius, robustness
from incbab.base.stats import Meter
from incbab.bounds.backend import Backend
from incbab.bounds.fold import fold
from incbab.bounds.hull import hull_refutes
from incbab.bounds.large.norms import ErrorNorms, gains_to
from incbab.bounds.large.operators import Operators
from incbab.bounds.large.program import DeviceGraph, by_position
from incbab.bounds.large.root import bound_graph, root_for_search
from incbab.bounds.large.sweep import Sweep
from incbab.bounds.lowering import lower
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import bound_root
from incbab.network.export import ModelWriter, dense_model
from incbab.network.graph import evaluate, steps_to
from incbab.network.load import network_from_onnx
from incbab.network.modules import network_from_module
from incbab.network.nodes import Convolution
from incbab.planning import halving
from incbab.properties.build import make_box
from incbab.properties.query import Form
from incbab.search.domains import whole_cases
from incbab_kernels import Descent, Schedule
from oracle import as_network, least_excess, random_layers
from test_kernels import evaluate as evaluate_system
from test_operators import WIDER, attempt


def on_device(graph, tuned=True, arithmetic="model"):
    return DeviceGraph(graph, Operators(Backend(torch.device("cpu"), tuned, threads=2)), arithmetic)


def neurons_at(net, points):
    """Every neuron's z, (points, N), by the nodes' own numpy."""
    given, parts = {net.layout.input: points}, []
    for layer in net.layout.layers:
        z = evaluate(steps_to(layer.z, given), given, lambda node, xs: node.apply(xs))[layer.z]
        given[layer.h] = z if layer.h is layer.z else layer.h.apply([z])
        parts.append(by_position(torch.tensor(z), layer.channels))
    return torch.cat(parts, 1)


def assert_encloses(graph, rng, tuned, outputs, free_share=0.6, size=0.2, arithmetic="model"):
    """In the sweep's bounds and in the fold, at sampled points and corners.

    Gives the root, and the fold or None. Callers must see to it that there are folds.
    """
    forms = [Form((), ((int(j), 1.0),)) for j in outputs]
    net, centre = (
        on_device(graph, tuned, arithmetic).with_rows(forms),
        rng.normal(size=graph.inputs),
    )
    reach = size * (rng.random(graph.inputs) < free_share)
    points = centre + reach * rng.uniform(-2, 2, (60, graph.inputs)).clip(-1, 1)
    limits = torch.full((1, len(forms)), torch.inf).double()
    root = bound_graph(net, make_box(centre - reach, centre + reach), limits, Meter(), None)
    z, (low, high) = neurons_at(net, points), root.ranges.bounds[0]
    assert (low <= z).all() and (z <= high).all()
    if not root.rows_are_finite:
        return root, None
    small = root_for_search(root, 1, Meter())
    if small.system.on_graph:
        return root, None
    z = small.system.columns_from(net.names, z)
    low, high = small.ranges.bounds[0]
    folded = evaluate_system(small.system.layout, torch.tensor(points[:, small.system.free]))
    torch.testing.assert_close(folded, z, atol=1e-7, rtol=1e-7)
    assert (low <= z).all() and (z <= high).all()
    return root, small


@pytest.mark.parametrize("operator", sorted(MAKERS))
def test_the_root_and_the_fold_hold_for_every_operator(operator, monkeypatch):
    folds = 0
    for seed in range(6):
        g = RandomGraph([seed, 2, *operator.encode()])
        around = ["Relu"] if operator == "Upsample" else ANY_SHAPE
        for name in (g.pick(*around), operator, g.pick(*around)):
            g.grow(name)
        treat_as_large(monkeypatch, columns=seed % 3, probes=True)
        graph = g.graph
        outputs, arithmetic = (
            sorted({*g.ints(0, graph.outputs, 3)}),
            ("model", "estimated")[seed % 2],
        )
        _, small = assert_encloses(graph, g.rng, seed < 4, outputs, arithmetic=arithmetic)
        folds += small is not None
    assert folds >= 4, "too few folds were checked"


@pytest.mark.parametrize("operator", sorted(MAKERS))
def test_rows_in_windows_give_the_ends_of_dense_rows(operator):
    g = RandomGraph([4, *operator.encode()])
    for name in ("Relu", operator, "Relu", "Sigmoid", "Relu"):
        g.grow(name)
    centre, ends = g.rng.normal(size=g.graph.inputs), []
    for tuned in (True, False):
        net = on_device(g.graph, tuned).with_rows([Form((), ((0, 1.0),))])
        sweep = Sweep(net, make_box(centre - 0.2, centre + 0.2), Meter(), None)
        list(sweep.run(backward=True))
        ends.append(sweep.ranges.bounds)
    torch.testing.assert_close(*ends, atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("operator", ["AveragePool", "Conv", "ConvTranspose", "MaxPool"])
def test_windows_go_forwards_and_backwards(operator, tuned):
    taken = 0
    for seed in range(40):
        g = RandomGraph([seed, 3, *operator.encode()])
        g.x = g.pick(WIDER[operator], MAKERS[operator])(g, operator)
        if attempt(g):
            graph, taken = g.graph, taken + 1
            x, step = g.rng.normal(size=(1, graph.inputs)), 1e-7 * np.eye(graph.inputs)
            device = on_device(graph, tuned)
            slopes = (graph(x + step) - graph(x)).T / 1e-7
            np.testing.assert_allclose(device.jacobian(x), slopes, atol=1e-5)
            net = device.with_rows([Form((), ((j, 1.0),)) for j in range(graph.outputs)])
            limits, box = torch.zeros(1, graph.outputs).double(), torch.tensor(x).expand(1, 2, -1)
            worst = net.program.descend(torch.tensor(x).float(), box, limits, Descent())
            assert abs(worst.item() - graph(x).max()) < 1e-4
    assert taken > 20


class Block(nn.Module):
    def __init__(self, channels):
        super().__init__()
        convolutions = [nn.Conv2d(channels, channels, 3, padding=1) for _ in range(2)]
        self.inner = nn.Sequential(
            convolutions[0], nn.BatchNorm2d(channels), nn.ReLU(), convolutions[1]
        )

    def forward(self, x):
        return (x + self.inner(x)).relu()


def resnet(side=8, channels=4, blocks=2):
    torch.manual_seed(0)
    body = [nn.Conv2d(3, channels, 3, padding=1), *(Block(channels) for _ in range(blocks))]
    head = [nn.MaxPool2d(2), nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(4 * channels, 3)]
    return network_from_module(nn.Sequential(*body, *head), (1, 3, side, side))


def test_only_what_the_rows_read_gets_columns():
    torch.manual_seed(0)
    module = nn.Sequential(nn.Conv2d(1, 4, 3), nn.ReLU(), nn.Conv2d(4, 1, 3))
    graph = network_from_module(module, (1, 1, 20, 20)).graph
    _, small = assert_encloses(graph, np.random.default_rng(0), True, [0], free_share=1, size=9)
    assert (small.system.inputs, small.system.hidden) == (5 * 5, 3 * 3 * 4)


def test_columns_that_outgrow_the_budget_give_way_to_backward_passes():
    graph, rng = resnet(16, 8).graph, np.random.default_rng(0)
    x, forms = rng.normal(size=graph.inputs), [Form((), ((0, 1.0),))]
    net, box = on_device(graph).with_rows(forms), make_box(x - 0.3, x + 0.3)
    net.backend = net.backend._replace(budget=13 << 20)
    sweep = Sweep(net, box, Meter(), None).track_columns()
    tracked = [sweep.tracking for _ in sweep.run(backward=True)]
    assert tracked[0] and not tracked[-1]
    z = neurons_at(net, x + 0.3 * np.sign(rng.normal(size=(30, graph.inputs))))
    assert (sweep.ranges.bounds[0, 0] <= z).all() and (z <= sweep.ranges.bounds[0, 1]).all()


@pytest.mark.parametrize("kinked", [False, True])
@pytest.mark.parametrize(("depth", "arithmetic"), [(12, "real"), (40, "real"), (40, "estimated")])
def test_rounding_stays_small_through_many_layers_and_is_covered(
    depth, arithmetic, kinked, monkeypatch
):
    """By its norm, by backward passes, and by probes. Extended precision is the oracle."""
    treat_as_large(monkeypatch)
    rng = np.random.default_rng(0)
    layers = [(rng.normal(0, 0.14, (100, 100)), rng.normal(0, 0.1, 100)) for _ in range(depth)]
    x = rng.normal(size=100)
    if kinked:  # some neurons of each layer are put on their kinks, so that they are open
        h = x
        for weight, bias in layers[:-1]:
            bias[:3] = -weight[:3] @ h
            h = (weight @ h + bias).clip(0)
    reach = 1e-5 * kinked * (np.arange(100) < 3)
    corners = x + reach * rng.choice([-1, 1], (20, 100))
    crossings = 0
    y = corners.astype(np.longdouble)
    for number, (weight, bias) in enumerate(layers):
        y = (y.clip(0) if number else y) @ weight.T.astype(np.longdouble) + bias
        crossings += y[:, 0].min() < 0 < y[:, 0].max()
    assert not kinked or crossings > 0.8 * depth
    session = Session(
        network_from_onnx(dense_model(layers, np.float64), "deep"), arithmetic=arithmetic
    )
    low, high = session.enclose(linear_query(x - reach, x + reach, (np.ones(100), [0])))
    assert (low <= y).all() and (y <= high).all()
    assert (high - low).max() < (1e-2 if kinked else 1e-5)


@pytest.mark.parametrize(("folds", "columns"), [(True, True), (True, False), (False, True)])
def test_both_routes_find_the_same_radius(folds, columns, monkeypatch):
    torch.manual_seed(1)
    module = nn.Sequential(nn.Conv2d(1, 2, 3), nn.ReLU(), nn.Flatten(), nn.Linear(18, 3))
    x = torch.rand(1, 1, 5, 5)
    expected = radius(Session(module, x.shape), x, precision=0.01)
    treat_as_large(monkeypatch, folds, columns)
    found = radius(Session(module, x.shape), x, precision=0.01, timeout=120)
    assert found.complete and found.lower <= expected.upper and expected.lower <= found.upper


def test_reuse_works_on_a_large_network(monkeypatch, tmp_path):
    treat_as_large(monkeypatch)
    network, x = resnet(), np.random.default_rng(0).random((1, 3, 8, 8))
    session = Session(network, cache=tmp_path)
    label = int(session.predict(x).argmax())
    assert session.verify(robustness(x, label, 0.01)).verdict == "unsat"
    for later in (session, Session(resnet(), cache=tmp_path)):
        assert later.verify(robustness(x, label, 0.005)).stats.inherited == 2
    assert len(explain(session, x, epsilon=0.02, timeout=60).fixed) < 64


def test_what_cannot_fit_is_unknown_and_says_how_much_it_needs(monkeypatch):
    treat_as_large(monkeypatch)
    session, x = Session(resnet(32, 8), budget_mb=1), np.zeros((1, 3, 32, 32))
    result = session.verify(robustness(x, int(session.predict(x).argmax()), 1e-6))
    assert result.verdict == "unknown" and re.search(r"need \d+ MB, .* is 1 MB", result.reason)


def test_an_import_holds_each_weight_once():
    network = resnet(64, 32)
    stored = sum(weights.nbytes for weights in network.graph.weights)
    assert network.expansion is None and stored < 2 * len(network.model)
    assert sum(node.work for node in network.graph.nodes) > 500 * len(network.model)


@pytest.mark.parametrize("seed", range(6))
def test_the_hull_is_tighter_than_triangles_and_never_passes_the_true_minimum(seed):
    torch.manual_seed(seed)
    layers = [
        nn.Conv2d(1, 6, 2),
        nn.ReLU(),
        nn.Flatten(),
        *[nn.Linear(24, 24), nn.ReLU()] * (seed % 2),
    ]
    network = network_from_module(nn.Sequential(*layers, nn.Linear(24, 1)), (1, 1, 3, 3))
    net = lower(network.expansion, [Form((), ((0, 1.0),))], Backend(torch.device("cpu")))
    root = fold(bound_root(net, make_box(-np.ones(9), np.ones(9)), Meter()), Meter())
    grid = np.array(list(itertools.product((-1, 0, 1), repeat=9)))

    def bounded(limit):
        domains = whole_cases(root, torch.arange(1), torch.tensor([[limit]]).double())
        value = bound_margins(
            root.system,
            domains.ranges(root),
            domains.duals,
            Schedule(99, goal=np.inf),
            Meter(),
            True,
        ).value
        return value.item(), hull_refutes(root, domains.ranges(root), domains.duals, Meter())

    assert not bounded(network.graph(grid).min())[1]
    assert bounded(bounded(0.0)[0] + 1e-3)[1]


@pytest.mark.parametrize("seed", range(4))
def test_halving_agrees_with_a_milp(seed, monkeypatch):
    treat_as_large(monkeypatch)
    monkeypatch.setattr(
        "incbab.planning.halving.tightening_work", lambda root, _: 1e10 * (root.open_neurons > 6)
    )
    layers, outcomes, prove = (
        random_layers(np.random.default_rng(seed), [3, 14, 14, 1]),
        [],
        halving.prove_by_halving,
    )
    monkeypatch.setattr(halving, "prove_by_halving", lambda *a: outcomes.append("run") or prove(*a))
    least = least_excess(layers, -np.ones(3), np.ones(3), np.ones((1, 1)), np.zeros(1))
    for shift, verdict in ((-1e-3, "unsat"), (1e-3, "sat")):
        query = linear_query(-np.ones(3), np.ones(3), ([1], [least + shift]))
        assert (
            Session(as_network(layers), attack=False).verify(query, timeout=60).verdict == verdict
        )
    assert outcomes


def test_a_network_too_deep_for_any_bound_needs_the_flag(monkeypatch):
    treat_as_large(monkeypatch)
    monkeypatch.setattr("incbab.bounds.large.sweep._MOST_BACKWARD_WORK", 0)
    rng = np.random.default_rng(0)
    layers = [(rng.normal(0, 0.14, (100, 100)), rng.normal(0, 0.1, 100)) for _ in range(40)]
    network, x = network_from_onnx(dense_model(layers), "deep"), rng.normal(size=100)
    query = linear_query(x, x + 1e-6, (np.eye(100)[0], [-20]))
    result = Session(network).verify(query)
    assert result.verdict == "unknown" and "--arithmetic estimated" in result.reason
    result = Session(network, arithmetic="estimated").verify(query)
    assert (result.verdict, result.arithmetic) == ("unsat", "estimated")


@pytest.mark.parametrize(
    "operator",
    ["Add", "AveragePool", "BatchNormalization", "Concat", "Conv", "Max", "MaxPool", "Tile"],
)
def test_no_layer_stretches_a_difference_past_its_bound(operator):
    """Between two nearby points of the network itself, ReLUs and pools included."""
    g = RandomGraph([5, *operator.encode()])
    for name in ("Relu", operator, "Relu"):
        g.grow(name)
    device = on_device(graph := g.graph)
    for _ in range(20):
        x = g.rng.normal(size=graph.inputs)
        step = g.rng.normal(size=graph.inputs) * g.pick(0, 1) + g.pick(1, -1)
        values = {graph.input: np.stack([x, x + 1e-3 * step])}
        norms = ErrorNorms(device.gains, graph.input, 1e-3 * np.linalg.norm(step))
        for layer in device.hidden:
            z = evaluate(
                layer.steps, {n: values[n] for n in layer.reads}, lambda n, xs: n.apply(xs)
            )[layer.z]
            bound = norms.passed_to(layer.z, layer.steps)
            assert np.linalg.norm(z[1] - z[0]) <= bound + 1e-12
            values[layer.h] = z if layer.h is layer.z else layer.h.apply([z])
            norms.note(layer.h, bound, 0.0)


@pytest.mark.parametrize("seed", range(12))
def test_a_convolutions_gain_lies_just_above_its_largest_singular_value(seed):
    g = RandomGraph([seed, 6])
    g.grow(g.pick("Conv", "ConvTranspose"))
    for node in g.graph.nodes:
        if isinstance(node, Convolution):
            largest = np.linalg.norm(node.apply([np.eye(node.sources[0].size)]), 2)
            (gain,) = gains_to([node], [node], (), lambda jobs: [job() for job in jobs]).values()
            assert largest <= gain.factors[0][1] * (1 + 1e-9) < 5 * largest


@pytest.mark.parametrize("arithmetic", ["model", "real", "estimated"])
def test_errors_that_all_pull_one_way_hide_no_witness(arithmetic, monkeypatch):
    """Two equal branches cancel, so their ReLUs waver at zero. Then all those are added up."""
    treat_as_large(monkeypatch)
    rng, writer = np.random.default_rng(0), ModelWriter(1)
    sizes = [1, *[64] * 7]
    h = writer.node(
        "Relu", writer.dense(writer.input, [(w, b + 1) for w, b in random_layers(rng, sizes)])
    )
    wide = [(rng.normal(size=(4096, 64)), np.zeros(4096))]
    zeros = writer.node("Relu", writer.node("Sub", writer.dense(h, wide), writer.dense(h, wide)))
    total = writer.dense(zeros, [(np.full((1, 4096), 1e5), np.zeros(1))])
    spike = [([[2.0**20], [-(2.0**20)]], [-393216, 393216]), ([[-1, -1]], [1]), ([[1]], [0])]
    y = writer.node("Sub", total, writer.dense(writer.input, spike))
    session = Session(network_from_onnx(writer.finish(y, 1), "equal"), arithmetic=arithmetic)
    assert session.predict([0.375]) == -1
    assert session.verify(linear_query([0], [1], ([1], [-0.5])), timeout=3).verdict != "unsat"
