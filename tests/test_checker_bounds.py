"""The checker's backward pass, against onnxruntime and against the engine's room for rounding."""

import numpy as np
import pytest
from onnx.helper import make_node

from graphs import MAKERS, RandomGraph
from incbab.network.graph import evaluate
from incbab.network.importer.translate import with_final
from incbab.network.load import network_from_onnx
from incbab.network.nodes import Activate
from incbab_check import BadFile
from incbab_check.bounds import Domains, System
from incbab_check.model import read_model
from incbab_check.operators import RULES
from incbab_check.steps import Rounding
from random_nodes import model_of, run
from test_operators import attempt

OPERATORS = sorted((RULES.keys() & MAKERS.keys()) - {"Resize", "Upsample"})


def system_of(model, box):
    forms = [((model.inputs + j, 1.0),) for j in range(model.outputs)]
    with np.errstate(all="ignore"):
        return System(model.with_forms(forms), np.asarray(box, float))


def output_ends(system, box=None):
    """(2, outputs) by one pass each, at the root or in a part of its box."""
    domains = system.root
    forms = system.layers[-1]
    signs = np.hstack([np.eye(forms.size), -np.eye(forms.size)])
    with np.errstate(all="ignore"):
        if box is not None:
            domains = system.measured(Domains(box[:, :, None], domains.ends.copy()))
            for layer in system.layers[:-1]:
                system.narrow(domains, layer)
            domains = system.measured(domains)
        least, _ = system.bound(domains, np.zeros(2 * forms.size, int), forms, signs)
    return least.reshape(2, -1) * [[1], [-1]]


def random_models(operator, arithmetic):
    found = 0
    for seed in range(6):
        g = RandomGraph([seed, 13, *operator.encode()])
        g.x = MAKERS[operator](g, operator)
        try:
            model = attempt(g) and read_model(g.model(), arithmetic)
        except BadFile:
            continue
        if model:
            found += 1
            yield g, model, network_from_onnx(g.model(), operator)
    assert found


@pytest.mark.parametrize("operator", OPERATORS)
def test_bounds_hold_each_run_and_are_tight_at_a_point(operator):
    for g, model, network in random_models(operator, "float32"):
        x = g.rng.normal(size=model.inputs).astype("f4")
        box = np.stack([x - 0.5, x + 0.5]).astype(float)
        system = system_of(model, box)
        for own in (None, np.stack([box[0], x]), np.stack([x, x]).astype(float)):
            low, high = output_ends(system, own)
            ends = box if own is None else own
            for corner in g.rng.integers(2, size=(4, model.inputs)):
                y = network.runtime(np.choose(corner, ends).astype("f4")).ravel()
                assert (low <= y).all() and (y <= high).all()
        low, high = output_ends(system_of(model, [x, x]))
        assert (high - low < 1e-3 * (1 + np.abs(high))).all()


def room_at(graph, x):
    """The engine's room for each output, where no function magnifies what its operand is off by."""

    def rounded(node, value, terms, error):
        room = graph.rooms.get(node)
        return value, terms, error + (room.share * terms + room.floor if room else 0)

    def step(node, operands):
        values, terms, errors = zip(*operands, strict=True)
        value = node.apply(values)
        if isinstance(node, Activate):
            slope = (node.apply([values[0] + 1e-7]) - value) / 1e-7
            return rounded(node, value, np.abs(value), np.abs(slope) * errors[0])
        nothing = node.apply([0 * error for error in errors], absolute=True)
        error = node.apply(errors, absolute=True) - nothing
        return rounded(node, value, node.apply(terms, absolute=True), error)

    start = rounded(graph.input, x[None], np.abs(x[None]), 0)
    return evaluate(graph.nodes, {graph.input: start}, step)[graph.output][2][0]


# The engine computes a constant as the model does, where the checker charges for it.
@pytest.mark.parametrize("operator", [name for name in OPERATORS if name != "Constant"])
def test_float32_costs_no_more_than_in_the_engine(operator):
    for g, model, network in random_models(operator, "float32"):
        graph = with_final(network.graph) if network.graph.final else network.graph
        x = g.rng.normal(size=model.inputs)
        low, high = output_ends(system_of(model, [x, x]))
        assert ((high - low) / 2 <= room_at(graph, x) + 1e-10).all()


@pytest.mark.parametrize("settings", [{}, {"alpha": 2.0}, {"beta": 2.0}])
def test_a_long_sum_is_covered_in_its_worst_order(settings):
    """Added from the left, each small term is lost."""
    x = np.float32([1] + [2**-24] * 999)
    constants = {"w": np.ones((1000, 1), "f4"), "c": np.float32([0])}
    node = make_node("Gemm", ["x", "w", "c"], ["y"], **settings)
    model = model_of([node], {"x": [1, 1000]}, {"y": None}, constants)
    low, _ = output_ends(system_of(read_model(model.SerializeToString(), "float32"), [x, x]))
    worst = settings.get("alpha", 1) * x.cumsum(dtype="f4")[-1]
    assert worst * (1 - 1e-5) < low[0] <= worst


def test_a_small_part_of_a_wide_box_pays_for_its_own_magnitudes():
    model = model_of(
        [make_node("Mul", ["x", "w"], ["y"])], {"x": [1]}, {"y": None}, {"w": np.float32(3)}
    )
    system = system_of(read_model(model.SerializeToString(), "float32"), [[-1e6], [1e6]])
    low, high = output_ends(system, np.ones((2, 1)))[:, 0]
    assert 3 - 1e-6 < low < 3 - 1e-7 and 3 + 1e-7 < high < 3 + 1e-6


def test_the_reals_have_no_rounding_steps_and_a_tiny_slack():
    (_, model, _), *_ = random_models("Conv", "real")
    x = np.ones(model.inputs)
    low, high = output_ends(system_of(model, [x, x]))
    assert not any(isinstance(step, Rounding) for step in model.steps)
    assert (high - low > 0).all() and (high - low < 1e-11).all()


def test_a_convolution_is_not_written_out():
    """Its matrix would have 150 million entries."""
    rng = np.random.default_rng(0)
    nodes = [
        make_node("Conv", ["x", "w"], ["c"], pads=[1] * 4),
        make_node("ReduceMean", ["c"], ["y"]),
    ]
    weights = {"w": rng.normal(size=(64, 64, 3, 3)).astype("f4")}
    model = model_of(nodes, {"x": [1, 64, 64, 64]}, {"y": None}, weights)
    x = rng.normal(size=(1, 64, 64, 64)).astype("f4")
    ours = read_model(model.SerializeToString(), "real")
    ends = output_ends(system_of(ours, [x.ravel()] * 2))
    np.testing.assert_allclose(ends, np.full((2, 1), run(model, x).item()), atol=1e-4)
