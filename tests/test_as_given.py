"""What is verified is what the user gave, or else it is refused."""

import gc
import os
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from torch import nn

import incbab
from incbab import InputError, Session, linear_query
from written import can_reach, constant, model, run


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text):
    Path("q.vnnlib").write_text(text)
    return "q.vnnlib"


def test_nodes_in_any_order():
    net = model(constant("c", 2.0) + "a = Mul(x, c)  b = Relu(a)  y = Add(b, c)")
    nodes = list(net.graph.node)[::-1]
    net.graph.ClearField("node")
    net.graph.node.extend(nodes)
    assert [can_reach(net, -1, 1, limit).verdict for limit in (3.9, 4.1)] == ["sat", "unsat"]


def with_function(domain):
    return onnx.parser.parse_model(f"""
        <ir_version: 8, opset_import: ["" : 17, "own" : 1]>
        net (float[1] x) => (float[1] y) {{ y = {domain and domain + "."}Relu(x) }}
        <domain: "{domain}", opset_import: ["" : 17]> Relu (a) => (b) {{ b = Neg(a) }}""")


def test_a_models_own_function_is_not_the_operator_of_its_name():
    assert can_reach(with_function("own"), -1, 0, 0.9, attack=False).verdict == "sat"
    with pytest.raises(InputError, match="its own Relu"):
        Session(with_function(""))


@pytest.mark.parametrize("operator", ["RandomUniformLike", "RandomNormalLike", "Bernoulli"])
def test_a_random_operator_is_refused(operator):
    with pytest.raises(InputError, match="random"):
        Session(model(f"r = {operator}(x)  y = Add(r, x)"))


def test_padding_before_a_pool():
    body = constant("pads", [0, 0, 0, 0, 0, 1], "int64")
    body += "p = Pad(x, pads)  m = MaxPool <kernel_shape = [3]> (p)  y = Neg(m)"
    net = model(body, "float[1,1,2] x", "float[1,1,1] y")
    assert can_reach(net, [-2, -2], [-1, -1], 0.5).verdict == "unsat"  # the zero wins


def test_the_file_is_the_judge_and_the_reason_names_the_optimiser():
    body = constant("s", 0.25) + constant("t", 0.01) + constant("z", 0, "int8")
    body += """a = QuantizeLinear(x, s, z)  b = DequantizeLinear(a, s, z)
               c = QuantizeLinear(b, t, z)  y = DequantizeLinear(c, t, z)"""
    net = model(body)
    assert run(net, [0.1]) == 0
    result = can_reach(net, 0, 0.1, 0.05)
    optimised = Session(net)._network.runtime.optimised(np.array([0.1]))
    assert result.verdict == "unsat" and ("optimiser" in result.reason) == bool(optimised > 0)


def declared(inputs, outputs, assertions):
    return written(f"(vnnlib-version <2.0>) (declare-network n {inputs} {outputs}) {assertions}")


@pytest.mark.parametrize(("shape", "fits"), [("1,2,3", 1), ("2,3", 1), ("6", 1), ("1,3,2", 0)])
def test_a_declared_shape_must_lie_as_the_models_does(shape, fits):
    session = Session(model("y = ReduceSum <keepdims = 0> (x)", "float[1,2,3] x", "float y"))
    places = np.ndindex(*map(int, shape.split(",")))
    box = "".join(f"(assert (<= 0 X[{','.join(map(str, place))}] 1))" for place in places)
    query = declared(
        f"(declare-input X real [{shape}])",
        "(declare-output Y real [1])",
        f"{box} (assert (>= Y[0] 7))",
    )
    if fits:
        assert session.verify(query)
    else:
        with pytest.raises(InputError, match=r"\[1, 3, 2\].*\[1, 2, 3\]"):
            session.verify(query)


def agent():
    body = constant("w", [1.0, -1.0]) + "q = Mul(x, w)  action = ArgMax(q)  value = Abs(x)"
    return Session(model(body, outputs="int64[1] action, float[1] value"))


def test_an_integer_output_can_be_asked_about():
    outputs = "(declare-output A int64 [1]) (declare-output V float32 [1])"
    for low, verdict in (("0.1", "unsat"), ("-0.1", "sat")):
        assertions = f"(assert (<= {low} X[0] 1.0)) (assert (>= A[0] 1))"
        result = agent().verify(declared("(declare-input X float32 [1])", outputs, assertions))
        assert result.verdict == verdict
    assert result.output[0] == 1


def test_a_y_that_could_be_either_output_is_refused():
    text = "(declare-const X_0 Real) (declare-const Y_0 Real) (assert (<= -0.5 X_0 0.5))"
    with pytest.raises(InputError, match=r"action \[1\], value \[1\]"):
        agent().verify(written(f"{text} (assert (>= Y_0 1))"))


NNET = "1,1,1,1,\n1,1,\n0,\n100.0,\n200.0,\n150.0,0.0,\n100.0,10.0,\n1.0,\n0.0,\n"


@pytest.mark.parametrize(
    ("low", "high", "units", "most"),
    [(100, 200, "raw", 5), (100, 200, "normalised", 200), (-0.5, 0.5, "auto", 0.5)],
)
def test_a_nnet_header_is_applied_or_not_as_the_user_says(low, high, units, most):
    Path("n.nnet").write_text(NNET)
    assert can_reach("n.nnet", low, high, most - 0.1, nnet_units=units).verdict == "sat"
    assert can_reach("n.nnet", low, high, most + 0.1, nnet_units=units).verdict == "unsat"


def test_inputs_that_may_be_raw_need_the_flag():
    Path("n.nnet").write_text(NNET)
    for ask in (
        lambda: can_reach("n.nnet", 100, 200, 1),
        lambda: Session("n.nnet").predict([150.0]),
    ):
        with pytest.raises(InputError, match="--nnet-units"):
            ask()


def test_a_conversion_that_changes_the_function_is_refused():
    body = constant("s", [1.0, 1.0, 0.6]) + "y = Resize(x, s)"
    old = model(body, "float[1,1,5] x", "float[1,1,3] y", opset=10)
    new = model(
        constant("i", [0, 1, 4], "int64") + "y = Gather <axis = 2> (x, i)",
        "float[1,1,5] x",
        "float[1,1,3] y",
    )
    region = linear_query(np.zeros(5), np.ones(5), (np.ones(3), [0]))
    x = np.arange(5) / 4
    differ = not np.array_equal(run(old, x), run(new, x))
    try:
        assert incbab.compare(old, new, region, tolerance=0.01).verdict == ("unsat", "sat")[differ]
    except InputError as error:
        assert "opset" in str(error)
    plain = [model("y = Relu(x)", opset=opset) for opset in (9, 17)]
    assert (
        incbab.compare(*plain, linear_query([-1], [1], ([1], [0])), tolerance=0.01).verdict
        == "unsat"
    )


class Forward(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def through_a_view(x):
    y = x.clone()
    y.view(-1)[:1].mul_(2)
    return y


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x + torch.from_numpy(np.maximum(x.detach().numpy() - 9, 0)),
        lambda x: x + (x.data - 9).relu(),
        lambda x: x + max(x.sum().item() - 9, 0),
        lambda x: x if x.sum() < 9 else -x,
        through_a_view,
    ],
)
def test_a_module_whose_trace_is_another_function_is_refused(function):
    with pytest.raises(InputError, match="trace"):
        Session(Forward(function), (1, 2))


def test_a_witness_is_confirmed_on_the_module():
    module = Forward(lambda x: x.sum(1, keepdim=True).sigmoid() * 3)
    result = Session(module, (1, 2)).verify(linear_query([0, 0], [1, 1], ([-1], [-2.5])))
    assert result.output == module(torch.from_numpy(result.witness)).numpy() >= 2.5


def test_a_symbolic_length_is_no_batch():
    body = "y = ReduceMax <axes = [1], keepdims = 0> (x)"
    session = Session(model(body, "float[1,time,2] x", "float[1,2] y"))
    with pytest.raises(InputError, match="'time'"):
        incbab.radius(session, np.ones((1, 3, 2)))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda session: linear_query([1], [0], ([1], [0])),
        lambda session: session.push(lower=1, upper=0),
        lambda session: linear_query([0], [1], [[1]], [0]),
        lambda session: linear_query([0], [1], (["a"], [0])),
        lambda session: session.verify(linear_query([0], [1], ([1], [0])), timeout="10"),
        lambda session: session.verify(linear_query([0], [1], ([1], [0])), domains="10"),
    ],
)
def test_mistakes_in_python_are_input_errors(mistake):
    with pytest.raises(InputError):
        mistake(Session(model("y = Relu(x)")))


def test_a_dropped_session_frees_its_network_at_once():
    session = Session(model("a = Abs(x)  y = Neg(a)"), cache="kept")
    assert session.verify(linear_query([-1], [1], ([-1], [-0.5])))
    network = weakref.ref(session._network)
    gc.disable()
    try:
        del session
        assert network() is None
    finally:
        gc.enable()


def test_onnxruntime_leaves_nothing_in_the_home(tmp_path):
    onnx.save(model("y = Relu(x)"), "n.onnx")
    (home := tmp_path / "home").mkdir()
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("ORT_", "XDG_", "CI"))}
    code = "from incbab.network.load import load_network; load_network('n.onnx')"
    subprocess.run([sys.executable, "-c", code], env=plain | {"HOME": str(home)}, check=True)
    assert not [path for path in home.rglob("*") if path.is_file()]
