"""Networks as people bring them: last operators, domains, several ports and integer inputs."""

import csv
import subprocess
import sys

import numpy as np
import onnx
import pytest
import torch
from onnx import TensorProto
from torch import nn

from conftest import treat_as_large
from graphs import RandomGraph
from incbab import InputError, Session, linear_query
from incbab.cli.main import main
from incbab.network.export import ModelWriter, dense_model
from incbab.network.load import network_from_onnx
from oracle import random_layers

BOX = (-np.ones(2), np.ones(2))
GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 201)] * 2), -1).reshape(-1, 2)
LAYERS = random_layers(np.random.default_rng(0), [2, 12, 12, 3])


def ending_in(operator):
    writer = ModelWriter(2)
    return network_from_onnx(
        writer.finish(writer.node(operator, writer.dense(writer.input, LAYERS)), 3), operator
    )


def assert_decides(session, row, values):
    """Either side of the least value on the grid."""
    for share, verdict in ((-0.03, "unsat"), (0.03, "sat")):
        limit = values.min() + share * np.ptp(values)
        assert session.verify(linear_query(*BOX, (row, [limit])), domains=10**5).verdict == verdict


@pytest.mark.parametrize("row", [[1, 0, 0], [0, -3, 0], [1, -1, 0], [1, 1, -1]])
@pytest.mark.parametrize("operator", ["Softmax", "LogSoftmax", "Sigmoid", "Tanh", "Softplus"])
def test_any_row_may_follow_a_last_operator(operator, row):
    network = ending_in(operator)
    values = np.array([network.runtime(x).ravel() @ row for x in GRID[::7]])
    assert_decides(Session(network), row, values)


@pytest.mark.parametrize("operator", ["Softmax", "LogSoftmax"])
def test_a_long_softmax(operator, monkeypatch):
    monkeypatch.setattr("incbab.network.importer.operators.reductions._PAIRWISE", 0)
    test_any_row_may_follow_a_last_operator(operator, [1, 1, -1])


def test_a_threshold_on_a_probability_costs_what_one_on_its_logit_does():
    logits = network_from_onnx(dense_model(LAYERS), "logits")
    limit = logits.graph(GRID)[:, 0].min() - 0.01
    plain = Session(logits).verify(linear_query(*BOX, ([1, 0, 0], [limit])))
    moved = Session(ending_in("Sigmoid")).verify(
        linear_query(*BOX, ([1, 0, 0], [1 / (1 + np.exp(-limit))]))
    )
    assert (moved.verdict, moved.stats.domains) == ("unsat", plain.stats.domains)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("operator", ["Log", "Sqrt", "Reciprocal"])
def test_a_range_that_leaves_the_domain_is_never_unsat(operator, large, monkeypatch):
    if large:
        treat_as_large(monkeypatch)
    g = RandomGraph(0)
    g.input_shape = (1, 1)
    # Undefined only in a sliver that no sample meets, and hidden behind a ReLU that is always off.
    inner = g.node("Sub", g.node("Abs", g.node("Sub", "x", g.constant(0.3))), g.constant(1e-6))
    g.x = g.node("Relu", g.node("Sub", g.node("Sigmoid", g.node(operator, inner)), g.constant(2)))
    session = Session(network_from_onnx(g.model(), operator))
    assert session.verify(linear_query([0.5], [1], ([-1], [-1]))).verdict == "unsat"
    assert session.verify(linear_query([0], [1], ([-1], [-1])), domains=3000).verdict != "unsat"
    result = session.verify(linear_query([0.3], [1], ([-1], [-1])))
    assert result.verdict == "unknown" and f"{operator} node 't3_0'" in result.reason


def test_each_element_may_have_its_own_exponent():
    g = RandomGraph(0)
    g.input_shape, g.x = (2, 3), g.node("Pow", "x", g.constant([3, 0, 2]))
    assert network_from_onnx(g.model(), "").graph(np.arange(6.0)[None]).tolist() == [
        [0, 1, 4, 27, 1, 25]
    ]


def test_every_missing_operator_is_named_at_once(monkeypatch):
    monkeypatch.setattr("incbab.network.load.find_spec", lambda name: None)
    g = RandomGraph(0)
    g.x = g.node("Atan", g.node("Relu", g.node("Sinh", "x")))
    with pytest.raises(InputError, match=r"Atan \(node 't2_0'\), Sinh \(node 't0_0'\)"):
        network_from_onnx(g.model(), "")


class TwoByTwo(nn.Module):
    def forward(self, a, b):
        return a * b, (a - b).abs().sum(1)


def test_a_module_with_several_arguments_and_results():
    session = Session(TwoByTwo(), [(1, 2), (1, 1)])
    assert session.predict([1.0, 2, 3]).tolist() == [3, 6, 3]
    for limit, verdict in ((3.9, "sat"), (4.1, "unsat")):
        assert (
            session.verify(linear_query([-1] * 3, [1] * 3, ([0, 0, -1], [-limit]))).verdict
            == verdict
        )


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.TransformerEncoderLayer])
def test_torch_layers(kind):
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.first = nn.Linear(1, 4)
            self.inner = kind(4, 2, 4) if kind is nn.TransformerEncoderLayer else kind(4, 4)

        def forward(self, x):
            return self.inner(self.first(x))[0][-1].sum().reshape(1, 1)

    torch.manual_seed(0)
    model = Model().eval()

    def at(points):
        return np.array([model(torch.tensor(x).float().view(2, 1, 1)).item() for x in points])

    session = Session(model, (2, 1, 1))
    box = ([0.2, 0.2], [0.3, 0.3])
    inside = at(0.25 + 0.05 * GRID.reshape(201, 201, 2)[::20, ::20].reshape(-1, 2))
    low, high = session.enclose(linear_query(*box, ([1], [0])))
    assert low <= inside.min() and inside.max() <= high
    reached = linear_query(*box, ([1], [inside.min() + 0.01 * np.ptp(inside)]))
    assert session.verify(reached, timeout=100).verdict == "sat"

    values = at(GRID[::97])
    limit = values.min() - 0.2 * np.ptp(values) - 1e-3
    result = session.verify(linear_query(*box, ([1], [limit])), timeout=100)
    assert result.verdict == "unsat"


def test_integer_inputs_are_enumerated():
    g = RandomGraph(0)
    g.input_shape, table = (2,), g.rng.normal(size=8).astype("f4")
    start = g.node(
        "Cast", g.node("Slice", "x", g.indices([0]), g.indices([1])), to=TensorProto.INT64
    )
    g.x = g.node("Slice", g.constant(table), start, g.node("Add", start, g.indices([1])))
    session = Session(network_from_onnx(g.model(), "lookup"))
    for shift, verdict in ((-0.01, "unsat"), (0.01, "sat")):
        result = session.verify(linear_query([1.5, 0], [6.2, 0], ([1], [table[1:7].min() + shift])))
        assert result.verdict == verdict and result.stats.domains <= 6


def test_an_input_may_index_a_table():
    g = RandomGraph(0)
    g.input_shape, table = (1, 2), g.rng.normal(size=5).astype("f4")
    index = g.node("Cast", g.node("Add", "x", g.constant(2.2)), to=TensorProto.INT64)
    g.x = g.node("Add", g.node("Gather", g.constant(table), index), "x")
    values = (table[(GRID + 2.2).astype(int)] + GRID).sum(1)
    assert_decides(Session(network_from_onnx(g.model(), "table")), [1, 1], values)


def test_an_input_that_is_pinned_on_a_jump():
    g = RandomGraph(0)
    g.input_shape = (1, 2)
    whole, free = (g.node("Gather", "x", g.indices([i]), axis=1) for i in (0, 1))
    g.x = g.node("Add", g.node("Floor", whole), free)
    session = Session(network_from_onnx(g.model(), "mask"))
    for value, verdict in ((1, "unsat"), (0.999, "sat"), (1, "unsat"), (0, "sat")):
        assert (
            session.verify(linear_query([value, 0], [value, 1], ([1], [0.5])), domains=999).verdict
            == verdict
        )


def test_several_tensors_in_vnnlib_2(tmp_path, capsys):
    (tmp_path / "n.onnx").write_bytes(Session(TwoByTwo(), [(1, 2), (1, 1)])._network.model)
    (tmp_path / "q.vnnlib").write_text(
        "(vnnlib-version <2.0>)(declare-network N (declare-input A float32 [1,2])"
        "(declare-input B float32 [1,1]) (declare-output P real [1,2]) (declare-output S real [1]))"
        "(assert (and (== A[0,0] 1.0) (== A[0,1] 2.0) (== B[0,0] 3.0)))(assert (< S[0] P[0,1]))"
    )
    assert main(["verify", str(tmp_path / "n.onnx"), str(tmp_path / "q.vnnlib")]) == 0
    expected = "sat A float32 [1,2] 1.0 2.0 B float32 [1,1] 3.0 P real [1,2] 3.0 6.0 S real [1] 3.0"
    assert capsys.readouterr().out.split() == expected.split()


def test_an_output_may_be_an_integer(tmp_path, capsys):
    writer = ModelWriter(1)
    model = onnx.load_from_string(
        writer.finish(writer.node("Cast", writer.input, to=TensorProto.INT64), 1)
    )
    model.graph.output[0].type.tensor_type.elem_type = TensorProto.INT64
    onnx.save(model, tmp_path / "n.onnx")
    for limit, last_word in ((4, "unsat"), (3, "3")):
        (tmp_path / "q.vnnlib").write_text(
            "(declare-network N (declare-input X real [1,1]) (declare-output Y int64 [1,1]))"
            f"(assert (<= 2.1 X[0,0] 3.4))(assert (>= Y[0,0] {limit}))"
        )
        assert main(["verify", str(tmp_path / "n.onnx"), str(tmp_path / "q.vnnlib")]) == 0
        assert capsys.readouterr().out.split()[-1] == last_word


def test_the_everyday_files(shared, tmp_path):
    instances = shared / "benchmarks/everyday/instances.csv"
    assert main(["bench", str(instances), "--out", str(tmp_path)]) == 0
    count = len(list(csv.reader(instances.read_text().split())))
    referee = [shared / "tools/referee", instances, tmp_path, "--min-solved", str(count)]
    assert subprocess.run([sys.executable, *referee]).returncode == 0


@pytest.mark.parametrize("operator", ["Add", "Sub", "Mul", "Div"])
def test_a_tensor_that_cannot_vary_is_still_broadcast_and_combined(operator):
    from graphs import RandomGraph

    g = RandomGraph([0])
    g.input_shape = g.shape = (1, 2)
    fixed = g.node("Clip", g.x, g.constant(0.5), g.constant(0.5))
    g.x = g.node(operator, fixed, g.constant([[2, 4], [8, 16]]))
    network, x = network_from_onnx(g.model(), operator), np.ones((1, 2))
    np.testing.assert_allclose(network.graph(x).ravel(), network.runtime(x).ravel())
