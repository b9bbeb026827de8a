"""Random graphs of every operator: imports against onnxruntime, and bounds against samples."""

import numpy as np
import pytest

from graphs import ANY_SHAPE, MAKERS, RandomGraph, convolution, gemm, matmul, pad, pool, resize
from incbab import InputError, Session, linear_query
from incbab.network.importer.operators import OPERATORS
from incbab.network.importer.translate import with_final
from incbab.network.load import network_from_onnx

QUANTISING = ("DequantizeLinear", "QuantizeLinear")


def test_every_operator_has_a_maker():
    assert MAKERS.keys() == OPERATORS.keys()


@pytest.mark.parametrize("operator", sorted(MAKERS))
def test_imports_agree_and_bounds_hold(operator):
    rich = MAKERS[operator] in (convolution, pool, gemm, matmul, resize, pad)
    for seed in range(40 if rich else 8):
        g = RandomGraph([seed, *operator.encode()])
        around = ["Relu"] if operator == "Upsample" else ANY_SHAPE
        for name in (g.pick(*around), operator, g.pick(*around)):
            g.grow(name)
        centre = g.rng.normal(size=g.network.inputs)
        points = (centre + 0.2 * g.rng.uniform(-2, 2, (40, len(centre))).clip(-1, 1)).astype("f4")
        expected = np.stack([g.network.runtime(x).ravel() for x in points])
        ours = g.graph(points)
        wrong = np.abs(ours - expected) > 2e-5 * (1 + np.abs(expected).max())
        assert wrong.sum() <= (operator in QUANTISING), f"seed {seed}"  # float32 may cross a jump
        if seed < 3:
            query = linear_query(points.min(0), points.max(0), (np.ones(g.network.outputs), [0]))
            low, high = Session(g.network).enclose(query)
            assert (low <= ours).all() and (ours <= high).all() and np.isfinite(high - low).all()


@pytest.mark.parametrize("split", ["relu", "input"])
@pytest.mark.parametrize("operator", ["Sigmoid", "Tanh", "Mul", "Sin", "Softplus", "Sign", "Floor"])
def test_smooth_operators_are_branched_on(operator, split):
    g = RandomGraph(0)
    g.input_shape = g.shape = (1, 2)
    hidden = g.node("MatMul", "x", g.constant(g.rng.normal(0, 2, (2, 4))))
    hidden = g.node("Add", hidden, g.weights(4))
    operands = (hidden, g.node("MatMul", "x", g.weights(2, 4))) if operator == "Mul" else (hidden,)
    g.x = g.node("MatMul", g.node(operator, *operands), g.weights(4, 1))
    network = network_from_onnx(g.model(), operator)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 401)] * 2), -1).reshape(-1, 2)
    least = network.graph(grid).min()
    session = Session(network, split=split, attack=False)
    proof = session.verify(linear_query([-1, -1], [1, 1], ([1], [least - 0.01])), domains=100_000)
    assert proof.verdict == "unsat"
    assert (
        session.verify(
            linear_query([-1, -1], [1, 1], ([1], [least + 0.01])), domains=100_000
        ).verdict
        == "sat"
    )


def test_an_import_that_differs_from_onnxruntime_is_an_error(monkeypatch):
    g = RandomGraph(0)
    g.grow("Relu")
    monkeypatch.setattr("incbab.network.importer.interpreter.OPERATORS", {"Relu": OPERATORS["Abs"]})
    with pytest.raises(ValueError, match="differs from onnxruntime"):
        network_from_onnx(g.model(), "wrong")


def attempt(g):
    """Whether the import is taken. It may be refused, but never be wrong."""
    try:
        g.network = network = network_from_onnx(g.model(), "alone")
    except InputError as error:
        assert "differs from onnxruntime" not in str(error), g.nodes
        return False
    if network.graph is not None:
        x = g.rng.normal(size=(1, network.inputs)).astype("f4")
        expected = network.runtime(x).ravel()
        g.graph = with_final(network.graph) if network.graph.final else network.graph
        np.testing.assert_allclose(g.graph(x)[0], expected, 1e-5, atol=1e-4, err_msg=str(g.nodes))
    return network.graph is not None


def any_window(g, operator):
    attributes = {"kernel_shape": g.ints(1, 4), "strides": g.ints(1, 4)}
    if operator != "AveragePool" or g.opset >= 19:
        attributes |= g.pick({}, {"dilations": g.ints(1, 3)})
    pads = [int(g.rng.integers(size)) for size in 2 * attributes["kernel_shape"]]
    attributes |= g.pick({"pads": pads}, {"auto_pad": g.pick("SAME_UPPER", "SAME_LOWER", "VALID")})
    if operator.startswith("Conv"):
        weights = g.weights(g.shape[1], g.shape[1], *attributes["kernel_shape"])
        return g.node(operator, g.x, weights, **attributes)
    attributes |= {"count_include_pad": g.pick(0, 1)} if operator == "AveragePool" else {}
    return g.node(operator, g.x, ceil_mode=g.pick(0, 1), **attributes)


def any_slice(g, _):
    ends = (-(2**63), -(2**31), -9, -2, -1, 0, 1, 3, 9, 2**31 - 1, 2**63 - 1)
    settings = ([g.pick(*ends)], [g.pick(*ends)], [g.pick(1, -1)], [g.pick(1, 2, -1, -3)])
    return g.node(
        "Concat", g.node("Slice", g.x, *map(g.indices, settings)), g.x, axis=settings[2][0]
    )


def any_resize(g, _):
    scales = g.constant([1, 1, *(g.pick(0.4, 0.75, 1, 1.1, 1.7, 3) for _ in g.shape[2:])])
    mode = g.pick("nearest", "linear")
    if g.opset == 10:
        return g.node("Resize", g.x, scales, mode=mode)
    coordinates = g.pick("half_pixel", "asymmetric", "align_corners", "pytorch_half_pixel")
    attributes = {"coordinate_transformation_mode": coordinates, "mode": mode}
    attributes["nearest_mode"] = g.pick("round_prefer_floor", "round_prefer_ceil", "floor", "ceil")
    return g.node("Resize", g.x, g.constant([]), scales, **attributes)


WIDER = dict.fromkeys(["AveragePool", "Conv", "ConvTranspose", "MaxPool"], any_window)
WIDER |= {"Resize": any_resize, "Slice": any_slice}


@pytest.mark.parametrize("operator", sorted(MAKERS))
def test_each_operator_alone_over_its_attributes_and_opsets(operator):
    taken, makers = 0, [MAKERS[operator]] * 14 + [WIDER.get(operator)] * 200 * (operator in WIDER)
    for seed, maker in enumerate(makers):
        g = RandomGraph([seed, 1, *operator.encode()])
        g.opset = 10 + seed % 14
        g.x = maker(g, operator)
        taken += attempt(g)
    assert taken > len(makers) / 2
