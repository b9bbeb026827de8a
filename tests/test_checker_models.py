"""The checker reads a model as onnxruntime runs it, or refuses it."""

import numpy as np
import pytest
from onnx import TensorProto, helper, numpy_helper
from onnx.helper import make_node
from scipy.special import log_softmax, softmax

from incbab_check import BadFile
from incbab_check.allowed import OPERATORS
from incbab_check.claim import read_claim
from incbab_check.model import read_model
from incbab_check.operators import RULES
from random_nodes import WINDOWED, RandomNode, model_of, run

LAST = {"Softmax": softmax, "LogSoftmax": log_softmax}
WHOLE = [np.int8, np.uint8, np.int16, np.int32, np.uint32, np.int64, np.uint64]
RELU = make_node("Relu", ["x"], ["y"])


def read(model, arithmetic="real"):
    return read_model(model.SerializeToString(), arithmetic)


def small(*nodes, constants=(), shape=(1, 2), **more):
    return model_of(nodes, {"x": list(shape)}, {"y": None}, constants, **more)


def is_read(model, x, last=None):
    """If it is, then as onnxruntime runs it."""
    try:
        ours = read(model)
    except BadFile as error:
        assert "not a whole" not in str(error)
        return False
    expected, values = run(model, x), ours.outputs_at(x)
    assert ours.ports.outputs[0].shape == expected.shape
    np.testing.assert_allclose(last(values) if last else values, expected.ravel(), 1e-4, 1e-4)
    return True


def test_each_operator_on_the_list_has_a_rule():
    assert OPERATORS.keys() == RULES.keys() | LAST.keys()


@pytest.mark.parametrize("operator", sorted(OPERATORS.keys() - {"Constant", "ConstantOfShape"}))
def test_any_attributes_at_any_opset(operator):
    rich = operator in (*WINDOWED, "Slice", "Resize", "Upsample", "Pad", "Split", "Squeeze")
    count = 0
    for seed in range(200 if rich else 50):
        node = RandomNode(operator, seed)
        model = node.model()
        count += is_read(
            model, np.asarray(node.rng.normal(size=node.shape), "f4"), LAST.get(operator)
        )
    assert count


def integer_model(seed):
    rng = np.random.default_rng(seed)
    kind, other = (WHOLE[i] for i in rng.integers(len(WHOLE), size=2))
    top = np.iinfo(kind)
    pool = np.array([top.min, top.max, top.max // 3, max(top.min, -7), 1, 2, 7, 100], kind)
    nodes = [
        make_node(str(rng.choice(["Add", "Sub", "Mul", "Div", "Max"])), ["a", "b"], ["c"]),
        make_node("Cast", ["c"], ["d"], to=helper.np_dtype_to_tensor_dtype(np.dtype(other))),
        make_node("Cast", ["d"], ["e"], to=TensorProto.FLOAT),
        make_node("Add", ["x", "e"], ["y"]),
    ]
    return small(*nodes, constants={name: rng.choice(pool, 2) for name in "ab"})


def test_integers_divide_and_wrap_as_they_run():
    assert sum(is_read(integer_model(seed), np.float32([[1, 2]])) for seed in range(150)) > 80


def test_constants_of_each_form():
    nodes = [
        make_node("Constant", [], ["n"], value_ints=[1, 2]),
        make_node("ConstantOfShape", ["n"], ["c"], value=numpy_helper.from_array(np.float32([3]))),
        make_node("Constant", [], ["k"], value_floats=[0.1, 7.0]),
        make_node("Cast", ["half"], ["h"], to=TensorProto.FLOAT),
        make_node("Sum", ["x", "c", "k", "h"], ["y"]),
    ]
    model = small(*nodes, constants={"half": np.float16([0.1, 9])})
    assert is_read(model, np.float32([[1, 2]])) and read(model, "float32")


def test_unsorted_nodes_and_an_initializer_among_the_inputs():
    nodes = [make_node("Sub", ["t", "w"], ["y"]), make_node("Relu", ["x"], ["t"])]
    model = model_of(nodes, {"w": [2], "x": ["N", 2]}, {"y": None}, {"w": np.float32([5, 7])})
    assert is_read(model, np.float32([[-1, 2]])) and read(model).inputs == 2


def changed(model, change):
    change(model)
    return model


def with_function(operator, domain):
    body = [make_node("Neg", ["a"], ["b"])]
    own = helper.make_function(domain, operator, ["a"], ["b"], body, [helper.make_opsetid("", 17)])
    return small(make_node(operator, ["x"], ["y"], domain=domain), functions=[own])


def through(element):
    there = make_node("Cast", ["x"], ["t"], to=element)
    return small(there, make_node("Cast", ["t"], ["y"], to=TensorProto.FLOAT))


def backwards_to(end):
    constants = {"a": [-1], "b": [end], "c": [1]}
    return small(make_node("Slice", ["x", "a", "b", "c", "a"], ["y"]), constants=constants)


ONES = {"w": np.float32([1, 1])}
SPARSE = helper.make_sparse_tensor(
    numpy_helper.from_array(np.float32([1]), "w"), numpy_helper.from_array(np.int64([0])), [2]
)
REFUSED = {
    "empty list of axes": small(
        make_node("Squeeze", ["x", "a"], ["y"]), constants={"a": np.int64([])}
    ),
    "backward slice": backwards_to(2**63 - 1),
    "backward slice to": backwards_to(2**31 - 1),
    "more than one output": small(
        make_node("BatchNormalization", ["x", *"wwww"], [*"yabcd"]), constants=ONES, opset=11
    ),
    "training_mode=1": small(
        make_node("BatchNormalization", ["x", *"wwww"], ["y"], training_mode=1), constants=ONES
    ),
    "training is": small(make_node("Dropout", ["x", "", "t"], ["y"]), constants={"t": True}),
    "Identity.*model's own": with_function("Identity", "local"),
    "Softmax.*model's own": with_function("Softmax", "local"),
    "Relu.*model's own": with_function("Relu", ""),
    "domain 'com.microsoft'": small(make_node("Identity", ["x"], ["y"], domain="com.microsoft")),
    "attribute 'axis'": small(make_node("Identity", ["x"], ["y"], axis=1)),
    "attribute 'alpha'": small(make_node("Relu", ["x"], ["y"], alpha=1.0)),
    "attribute 'min'": small(make_node("Clip", ["x"], ["y"], min=0.0)),
    "wrong type": small(make_node("LeakyRelu", ["x"], ["y"], alpha=2)),
    "opset 99": small(RELU, opset=99),
    "use in opset 6": small(make_node("Dropout", ["x"], ["y"]), opset=6),
    "one opset": changed(small(RELU), lambda m: m.opset_import.add(domain="ai.onnx", version=9)),
    "not over all outputs": small(make_node("Softmax", ["x"], ["y"], axis=0)),
    "to=float16": through(TensorProto.FLOAT16),
    "to=bool": through(TensorProto.BOOL),
    "cast to integers": through(TensorProto.INT64),
    "element type string": small(make_node("Cast", ["s"], ["y"], to=1), constants={"s": ["1"]}),
    "differ in type": small(make_node("Add", ["x", "w"], ["y"]), constants={"w": [1.0, 2.0]}),
    "infinite or NaN": small(
        make_node("Max", ["x", "w"], ["y"]), constants={"w": np.float32("nan")}
    ),
    "may be zero": small(make_node("Div", ["x", "w"], ["y"]), constants={"w": np.float32(-0.0)}),
    "two tensors have the name 'y'": small(RELU, make_node("Neg", ["x"], ["y"])),
    "two tensors have the name 'x'": small(RELU, make_node("Neg", ["w"], ["x"]), constants=ONES),
    "two tensors have the name 'w'": changed(
        small(make_node("Add", ["x", "w"], ["y"]), constants=ONES),
        lambda m: m.graph.initializer.append(numpy_helper.from_array(np.float32([0, 0]), "w")),
    ),
    "depends on itself": small(make_node("Add", ["x", "y"], ["y"])),
    "sparse": changed(small(RELU), lambda m: m.graph.sparse_initializer.append(SPARSE)),
    "symbolic length": small(RELU, shape=(1, "length")),
    "'x' has a symbolic": model_of([RELU], {"x": None}, {"y": None}),
    "float type it states": small(make_node("Shape", ["x"], ["y"])),
    "another shape": changed(
        small(
            make_node("Relu", ["x"], ["t"]),
            make_node("Shape", ["t"], ["s"]),
            make_node("Reshape", ["x", "s"], ["y"]),
        ),
        lambda m: m.graph.value_info.append(helper.make_tensor_value_info("t", 1, [2, 1])),
    ),
    "5,000,000 elements": small(
        make_node("Tile", ["x", "r"], ["y"]), constants={"r": [3000, 1000]}
    ),
    "inputs and neurons": small(RELU, shape=(7000, 7000)),
    "elements in all": small(
        *(make_node("Add", [a, a], [b]) for a, b in zip("xabcdefg", "abcdefgy", strict=True)),
        shape=(2000, 2000),
    ),
    "50,000,000 weights": small(
        make_node("AveragePool", ["x"], ["y"], kernel_shape=[10000]), shape=(1, 1, 20000)
    ),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_it_has_not_been_taught_is_refused(cause):
    with pytest.raises(BadFile, match=cause):
        read(REFUSED[cause])


def test_float32_arithmetic_has_no_room_for_float16():
    nodes = [
        make_node("Add", ["h", "h"], ["s"]),
        make_node("Cast", ["s"], ["c"], to=TensorProto.FLOAT),
        make_node("Add", ["x", "c"], ["y"]),
    ]
    model = small(*nodes, constants={"h": np.float16([60000])})
    assert read(model).outputs_at(np.zeros(2)).tolist() == [120000] * 2
    with pytest.raises(BadFile, match="float16"):
        read(model, "float32")


def claim_for(model, text):
    model = read(model)
    return read_claim(f"{text}(assert true)".encode(), model.inputs, model.outputs, model.ports)


@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [
        ("real [1,2,3]", "float32 [1,2,3]", None),
        ("float32 [2,1,3,1]", "real [6]", None),
        ("real [1,6]", "real [2,3]", None),
        ("real [3,2]", "real [6]", r"'X' is declared as \[3, 2\]"),
        ("real [6]", "real [1,3,2]", r"'Y' is declared as \[1, 3, 2\]"),
        ("real [2,2]", "real [6]", "declares 4 inputs"),
        ("float16 [6]", "real [6]", "another type"),
        ("real [6]", "int64 [6]", "int64"),
        ("real [3]) (declare-input Z real [3]", "real [6]", "declares 2 inputs"),
    ],
)
def test_declared_shapes_must_be_the_models(x, y, cause):
    text = f"(declare-network n (declare-input X {x}) (declare-output Y {y}))"
    if cause is None:
        assert len(claim_for(small(RELU, shape=("N", 2, 3)), text)) == 1
    else:
        with pytest.raises(BadFile, match=cause):
            claim_for(small(RELU, shape=("N", 2, 3)), text)


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize(
    ("floats", "declared", "is_clear"),
    [(3, 3, True), (3, 1, False), (3, 2, False), (3, 4, False), (1, 1, False)],
)
def test_beside_a_label_y_must_have_one_reading(floats, declared, is_clear, stated):
    nodes = [RELU, make_node("ArgMax", ["y"], ["action"], axis=1)]
    outputs = {"action": (TensorProto.INT64, [1, 1] if stated else None), "y": None}
    model = model_of(nodes, {"x": [1, floats]}, outputs)
    names = [f"X_{i}" for i in range(floats)] + [f"Y_{i}" for i in range(declared)]
    text = "".join(f"(declare-const {name} Real)" for name in names)
    if is_clear:
        assert len(claim_for(model, text)) == 1
    else:
        with pytest.raises(BadFile, match=r"'y'.*'action'"):
            claim_for(model, text)
