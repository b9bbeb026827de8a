"""Models beyond our operators. These need onnx2torch or auto_LiRPA, and skip without them."""

from importlib.util import find_spec

import numpy as np
import pytest
import torch

from incbab import InputError, Session, linear_query
from incbab.network.export import ModelWriter
from incbab.network.load import network_from_onnx
from oracle import as_network, random_layers

pytest.importorskip("onnx2torch")
needs_bounds = pytest.mark.skipif(not find_spec("auto_LiRPA"), reason="auto_LiRPA is not installed")
BOX = ([-1, -1], [1, 1])


@pytest.fixture(scope="module")
def wavy():
    """A model with an Atan, and its least value on a grid."""
    first, last = random_layers(np.random.default_rng(0), [2, 6, 1])
    writer = ModelWriter(2)
    model = writer.finish(
        writer.dense(writer.node("Atan", writer.dense(writer.input, [first])), [last]), 1
    )
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 301)] * 2), -1)
    return network_from_onnx(model, "wavy.onnx"), (
        np.arctan(grid @ first[0].T + first[1]) @ last[0].T + last[1]
    ).min()


def test_gradients_find_a_counterexample(wavy):
    network, least = wavy
    result = Session(network).verify(linear_query(*BOX, ([1], [least + 0.01])))
    assert result.verdict == "sat" and result.output <= least + 0.01


def test_without_bounds_the_error_says_what_to_install(wavy, monkeypatch):
    monkeypatch.setattr("incbab.engines.fallback.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"wavy.onnx: the operator Atan.*auto_LiRPA"):
        Session(wavy[0]).verify(linear_query(*BOX, ([1], [wavy[1] - 0.01])))


@needs_bounds
def test_input_splitting_decides_either_side_of_the_optimum(wavy):
    session = Session(wavy[0], attack=False)
    for gap, verdict in ((-0.01, "unsat"), (0.01, "sat")):
        result = session.verify(linear_query(*BOX, ([1], [wavy[1] + gap])))
        assert result.verdict == verdict and result.stats.domains > 1


@needs_bounds
def test_a_threshold_on_a_probability():
    layers, writer = random_layers(np.random.default_rng(0), [2, 6, 3]), ModelWriter(2)
    network = network_from_onnx(
        writer.finish(writer.node("Softmax", writer.dense(writer.input, layers), axis=1), 3),
        "soft.onnx",
    )
    assert Session(network).verify(linear_query(*BOX, ([1, 0, 0], [0.9]))).verdict == "sat"


@needs_bounds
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
