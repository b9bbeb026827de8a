"""VNN-LIB 2.0 queries about hidden tensors, products and several networks, against a dense grid."""

import re

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

import incbab
from incbab.cli.main import main
from incbab.properties.vnnlib.reader import parse_query

GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 301)] * 2), -1).reshape(-1, 2)


def _network(path, seed, opset=17):
    """Saves y = relu(x A) B, and gives its hidden tensor and its output as functions."""
    random = np.random.default_rng(seed)
    a, b = (random.normal(size=shape).astype(np.float32) for shape in ((2, 5), (5, 2)))
    nodes = [("MatMul", ["x", "a"], ["z"]), ("Relu", ["z"], ["h"]), ("MatMul", ["h", "b"], ["y"])]
    ports = [[helper.make_tensor_value_info(n, TensorProto.FLOAT, [1, 2])] for n in "xy"]
    weights = [numpy_helper.from_array(a, "a"), numpy_helper.from_array(b, "b")]
    graph = helper.make_graph([helper.make_node(*node) for node in nodes], "g", *ports, weights)
    opsets = [helper.make_opsetid("", opset)]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=8), path)
    return lambda x: np.maximum(x @ a, 0), lambda x: np.maximum(x @ a, 0) @ b


def _declare(name, x, y, first="", hidden=""):
    ports = f"(declare-input {x} real [2]) {hidden} (declare-output {y} real [2])"
    return f"(declare-network {name} {first} {ports})\n"


def _spec(path, networks, *claims):
    box = [f"(<= -1.0 X[{i}] 1.0)" for i in range(2)]
    asserts = "\n".join(f"(assert {claim})" for claim in (*box, *claims))
    path.write_text(f"(vnnlib-version <2.0>)\n{networks}{asserts}")
    return path


def _holds_the_maximum(session, path, networks, term, value, *claims):
    top = value(GRID).max()
    specs = (
        _spec(path, networks, *claims, f"(>= {term} {top + gap:.6f})") for gap in (0.05, -0.05)
    )
    assert session.verify(next(specs), timeout=30).verdict == "unsat"
    result = session.verify(next(specs), timeout=30)
    assert value(result.witness.ravel()[None, :2].astype(float))[0] >= top - 0.0501
    return result


@pytest.mark.parametrize("seed", range(3))
def test_hidden_tensors_and_products(tmp_path, seed):
    h, y = _network(tmp_path / "n.onnx", seed)
    session, path = incbab.Session(tmp_path / "n.onnx"), tmp_path / "q.vnnlib"
    networks = _declare("N", "X", "Y", hidden='(declare-hidden H real [1,5] "h")')
    _holds_the_maximum(
        session, path, networks, "(- H[0,3] Y[1])", lambda x: h(x)[:, 3] - y(x)[:, 1]
    )
    cubic = lambda x: (y(x)[:, 0] + 1) * x[:, 1] * (x[:, 1] - h(x)[:, 0])  # noqa: E731
    _holds_the_maximum(session, path, networks, "(* (+ Y[0] 1.0) X[1] (- X[1] H[0,0]))", cubic)


def test_two_networks_on_one_input(tmp_path, capsys):
    files = {name: tmp_path / f"{name}.onnx" for name in "FG"}
    f, g = _network(files["F"], 1)[1], _network(files["G"], 2, opset=11)[1]
    networks = _declare("F", "X", "Y") + _declare("G", "U", "V", "(isomorphic-to F)")
    tied, path = "(and (== X[0] U[0]) (== U[1] X[1]))", tmp_path / "q.vnnlib"
    gap = lambda x: f(x)[:, 0] - g(x)[:, 1]  # noqa: E731
    result = _holds_the_maximum(incbab.Session(files), path, networks, "(- Y[0] V[1])", gap, tied)
    assert result.witness[:2].tolist() == result.witness[2:].tolist()
    assert main(["verify", str(path), *(f"--network={n}={file}" for n, file in files.items())]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines[:1] + lines[1::3]] == ["sat", "X", "U", "Y", "V"]
    with pytest.raises(incbab.InputError, match="each of these names: F, G"):
        incbab.Session(files["F"]).verify(path)


def test_a_network_against_itself(tmp_path):
    f, _ = _network(tmp_path / "n.onnx", 4)[1], _network(tmp_path / "other.onnx", 5)
    networks = _declare("F", "X", "Y") + _declare("G", "U", "V", "(equal-to F)")
    session, path = incbab.Session(tmp_path / "n.onnx"), tmp_path / "q.vnnlib"
    gap = lambda x: f(x)[:, 0] - f(x * [1, 0])[:, 0]  # noqa: E731
    claims = "(== X[0] U[0])", "(== U[1] 0.0)"
    _holds_the_maximum(session, path, networks, "(- Y[0] V[0])", gap, *claims)
    with pytest.raises(incbab.InputError, match="declared equal"):
        incbab.Session({"F": tmp_path / "n.onnx", "G": tmp_path / "other.onnx"}).verify(path)


def test_damaged_files_are_read_or_refused(tmp_path):
    networks = _declare("F", "X", "Y", hidden='(declare-hidden H real [1,5] "h")')
    networks += _declare("G", "U", "V", "(equal-to F)")
    claims = "(and (== X[0] U[0]) (== X[1] U[1]))", "(>= (* Y[0] V[1] (+ H[0,1] 2.0)) 1.0)"
    words = re.findall(r"[()]|[^\s()]+", _spec(tmp_path / "q", networks, *claims).read_text())
    random, refused = np.random.default_rng(0), 0
    for _ in range(3000):
        changed = list(words)
        for place in random.integers(len(words), size=random.integers(1, 3)):
            changed[place] = random.choice(["", "()", "(())", words[random.integers(len(words))]])
        try:
            parse_query(" ".join(changed))
        except incbab.InputError:
            refused += 1
    assert 2000 < refused < 3000


@pytest.mark.parametrize(
    ("hidden", "cause"), [('[5] "nowhere"', "no node whose output"), ('[4] "h"', "(?i)shape")]
)
def test_a_wrong_hidden_tensor_is_refused(tmp_path, hidden, cause):
    _network(tmp_path / "n.onnx", 0)
    networks = _declare("N", "X", "Y", hidden=f"(declare-hidden H real {hidden})")
    with pytest.raises(incbab.InputError, match=cause):
        incbab.Session(tmp_path / "n.onnx").verify(_spec(tmp_path / "q.vnnlib", networks))
