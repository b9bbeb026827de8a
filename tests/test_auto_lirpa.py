"""auto_LiRPA's bounds. These skip unless it and onnx2torch are installed."""

from pathlib import Path

import numpy as np
import pytest
import torch

from incbab import Session, linear_query, robustness
from incbab.cli.main import main
from incbab.network.converted import ConvertedModel
from incbab.network.export import ModelWriter
from incbab.network.load import network_from_onnx
from oracle import as_network, random_layers
from test_fallback import BOX, two_ports, wavy_model

pytest.importorskip("auto_LiRPA")
ASSETS = Path(__file__).parent.parent / "incbab/assets"


def test_input_splitting_decides_either_side_of_the_optimum():
    wavy = wavy_model()
    session = Session(wavy[0], attack=False)
    for gap, verdict in ((-0.01, "unsat"), (0.01, "sat")):
        result = session.verify(linear_query(*BOX, ([1], [wavy[1] + gap])))
        assert result.verdict == verdict and result.stats.domains > 1


def test_a_threshold_on_a_probability():
    layers, writer = random_layers(np.random.default_rng(0), [2, 6, 3]), ModelWriter(2)
    network = network_from_onnx(
        writer.finish(writer.node("Softmax", writer.dense(writer.input, layers), axis=1), 3),
        "soft.onnx",
    )
    assert Session(network).verify(linear_query(*BOX, ([1, 0, 0], [0.9]))).verdict == "sat"


@pytest.mark.parametrize("seed", range(10))
def test_our_crown_bounds_match_auto_lirpas(seed):
    from auto_LiRPA import BoundedModule, BoundedTensor, PerturbationLpNorm

    rng, modules = np.random.default_rng(seed), []
    layers = random_layers(rng, [8, 20, 20, 20, 3])
    for weight, bias in layers:
        modules += [torch.nn.Linear(*weight.shape[::-1]).double(), torch.nn.ReLU()]
        modules[-2].load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
    x = torch.tensor(rng.normal(size=(1, 8)))
    region = BoundedTensor(x, PerturbationLpNorm(eps=0.1))
    theirs = BoundedModule(torch.nn.Sequential(*modules[:-1]), x).compute_bounds(
        (region,), method="CROWN"
    )
    low, high = Session(as_network(layers)).enclose(
        linear_query(x - 0.1, x + 0.1, (np.ones(3), [0]))
    )
    their_low, their_high = (end.detach().numpy()[0] for end in theirs)
    np.testing.assert_allclose([low, high], [their_low, their_high], atol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_a_second_opinion_agrees_with_the_first(seed):
    network = as_network(random_layers(np.random.default_rng(seed), [2, 8, 8, 1]))
    ours, theirs = Session(network), Session(network, engine="auto_lirpa", attack=False)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 41)] * 2), -1).reshape(-1, 2)
    values = [ours.predict(x)[0] for x in grid]
    for gap, verdict in ((-0.1, "unsat"), (0.01, "sat")):
        query = linear_query(*BOX, ([1], [min(values) + gap]))
        assert theirs.verify(query, timeout=60).verdict == ours.verify(query).verdict == verdict
    (low,), (high,) = theirs.enclose(query)
    assert -np.inf < low <= min(values) and max(values) <= high < np.inf


def test_a_second_opinion_on_several_inputs_and_outputs():
    query = linear_query([-1] * 4, [1] * 4, ([1, 0, 0, 0], [-2.5]))
    session = Session(two_ports(), engine="auto_lirpa")
    assert session.verify(query).verdict == "unsat"
    np.testing.assert_allclose(session.enclose(query)[1], 2, atol=1e-5)
    assert torch.get_default_dtype() == torch.float32


def test_no_proof_where_the_conversion_departs_from_the_model(monkeypatch):
    session = Session(two_ports(), engine="auto_lirpa")
    query = linear_query([-1] * 4, [1] * 4, ([1, 0, 0, 0], [-2.5]))
    assert session.verify(query).verdict == "unsat"
    monkeypatch.setattr(ConvertedModel, "agrees_at", lambda *_: False)
    result = session.verify(query)
    assert result.verdict == "unknown" and "differs from onnxruntime" in result.reason
    assert np.isinf(session.enclose(query)).all()


def test_terms_that_cancel_in_float64_prove_nothing():
    writer, big = ModelWriter(1), 2.0**27
    hidden = writer.node("MatMul", writer.input, writer.constant([[big, 1, big]]))
    same = writer.node("MatMul", hidden, writer.constant([[big], [1], [-big]]))
    session = Session(network_from_onnx(writer.finish(same, 1), "same.onnx"), engine="auto_lirpa")
    assert session.verify(linear_query([0], [1], ([-1], [-0.5])), domains=50).verdict != "unsat"


def test_the_demos_network(capsys):
    model, x = str(ASSETS / "digits.onnx"), np.load(ASSETS / "digits_three.npy")
    assert main(["verify", model, str(ASSETS / "digits_large.vnnlib"), "--engine=auto_lirpa"]) == 0
    assert capsys.readouterr().out.startswith("sat")
    result = Session(model, engine="auto_lirpa").verify(
        robustness(x, label=3, epsilon=0.05, clip=(0, 1)), timeout=60
    )
    assert result.verdict == "unsat"
