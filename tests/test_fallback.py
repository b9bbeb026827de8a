"""Models beyond our operators. These need onnx2torch: scripts/test-fallback runs them."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

from incbab import InputError, Session, linear_query
from incbab.network.converted import ConvertedModel
from incbab.network.export import ModelWriter, dense_model
from incbab.network.load import network_from_onnx
from oracle import random_layers

pytest.importorskip("onnx2torch")
BOX = ([-1, -1], [1, 1])


def wavy_model():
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


@pytest.fixture(scope="module")
def wavy():
    return wavy_model()


def two_ports():
    """(a, b) -> (relu(a) - b, a + b), where each has two elements."""
    ports = [helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, 2]) for name in "abyz"]
    steps = ("Relu", "a", "r"), ("Sub", "rb", "y"), ("Add", "ab", "z")
    nodes = [helper.make_node(kind, list(given), [made]) for kind, given, made in steps]
    graph = helper.make_graph(nodes, "two", ports[:2], ports[2:])
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    return network_from_onnx(model.SerializeToString(), "two.onnx")


def test_gradients_find_a_counterexample(wavy):
    network, least = wavy
    result = Session(network).verify(linear_query(*BOX, ([1], [least + 0.01])))
    assert result.verdict == "sat" and result.output <= least + 0.01


def test_without_a_counterexample_the_reason_names_the_other_engine(wavy):
    network, least = wavy
    result = Session(network).verify(linear_query(*BOX, ([1], [least - 0.01])))
    assert result.verdict == "unknown"
    assert "the operator Atan" in result.reason
    assert "--engine auto_lirpa" in result.reason


def test_without_the_other_engine_the_error_says_what_to_install(wavy, monkeypatch):
    monkeypatch.setattr("incbab.engines.fallback.find_spec", lambda name: None)
    network, least = wavy
    with pytest.raises(InputError, match=r"install .*auto_LiRPA"):
        Session(network, engine="auto_lirpa").verify(linear_query(*BOX, ([1], [least - 0.01])))


def test_several_inputs_and_outputs_are_laid_end_to_end():
    model = ConvertedModel(two_ports(), "")
    jacobian = [[0, 0, -1, 0], [0, 1, 0, -1], [1, 0, 1, 0], [0, 1, 0, 1]]
    assert model.jacobian(np.array([-1.0, 2, 3, 4])).tolist() == jacobian and model.takes_batches


def test_an_old_opset_is_converted():
    writer = ModelWriter(2)
    model = onnx.load_model_from_string(writer.finish(writer.node("Flatten", writer.input), 2))
    model.opset_import[0].version = 8
    converted = ConvertedModel(network_from_onnx(model.SerializeToString(), "old.onnx"), "")
    assert converted.jacobian(np.zeros(2)).tolist() == [[1, 0], [0, 1]]


def test_a_wrong_conversion_is_refused(wavy, monkeypatch):
    from onnx2torch import convert

    other = convert(onnx.load_model_from_string(dense_model([(np.ones((1, 2)), np.ones(1))])))
    monkeypatch.setattr("onnx2torch.convert", lambda model: other)
    with pytest.raises(InputError, match=r"Atan.*, and onnx2torch fails.*differs from onnxruntime"):
        Session(wavy[0]).verify(linear_query(*BOX, ([1], [0])))
