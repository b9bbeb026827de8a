"""The engine and the checker read a model each for itself, and give each neuron the same name."""

import numpy as np
import pytest

from graphs import MAKERS, RandomGraph
from incbab.network.graph import evaluate
from incbab.network.importer.translate import with_final
from incbab.network.load import network_from_onnx
from incbab.network.nodes import Activate
from incbab_check import BadFile
from incbab_check.model import read_model
from incbab_check.operators import RULES
from incbab_kernels import FUNCTIONS
from test_operators import WIDER, attempt

OPERATORS = sorted(RULES.keys() & MAKERS.keys())
KEEP_THE_SHAPE = ["Abs", "Clip", "HardSigmoid", "LeakyRelu", "Max", "Min", "Relu", "Sub", "Tanh"]


def neurons_of(graph, x):
    """Each layer's function and size, and every z, in the order of the names."""
    layers = []
    values = [np.zeros(0)]

    def step(node, operands):
        if isinstance(node, Activate):
            layers.append((FUNCTIONS[node.kind].name, node.size))
            values.append(operands[0][0])
        return node.apply(operands)

    evaluate(graph.nodes, {graph.input: x[None]}, step)
    return layers, np.concatenate(values)


def names_agree(g):
    """False if the checker refuses the model. Otherwise it asserts that they do."""
    data = g.model()
    network = network_from_onnx(data, "random")
    for arithmetic, graph in (("real", network.over_the_reals.graph), ("float32", network.graph)):
        try:
            model = read_model(data, arithmetic)
        except BadFile:
            return False
        graph = with_final(graph) if graph.final else graph
        for x in g.rng.normal(size=(2, graph.inputs)):
            layers, z = neurons_of(graph, x)
            assert model.activations == layers
            np.testing.assert_allclose(model.neurons_at(x), z, rtol=1e-5, atol=1e-5)
    return True


@pytest.mark.parametrize("operator", OPERATORS)
def test_each_operator(operator):
    agreed = 0
    for seed in range(30 if operator in ("Resize", "Upsample") else 8):
        g = RandomGraph([seed, 11, *operator.encode()])
        g.x = g.pick(WIDER.get(operator, MAKERS[operator]), MAKERS[operator])(g, operator)
        g.x = g.node("Relu", g.x)  # so that the order of its result's elements shows
        agreed += attempt(g) and names_agree(g)
    assert agreed


@pytest.mark.parametrize("seed", range(40))
def test_residual_and_branching_graphs(seed):
    g = RandomGraph([seed, 12])
    tensors = [g.x]
    for _ in range(7):
        g.x = g.pick(*tensors[-3:])
        operator = g.pick(*KEEP_THE_SHAPE)
        branch = MAKERS[operator](g, operator)
        operands = g.pick(list, reversed)([branch, g.pick(*tensors)])
        tensors.append(g.node(g.pick("Add", "Max", "Mean", "Min", "Sub", "Sum"), *operands))
    g.x = g.node("Concat", *g.rng.permutation(tensors[-3:]), axis=1)
    g.x = g.node("MaxPool", g.x, kernel_shape=g.ints(2, 4))
    assert names_agree(g)


@pytest.mark.parametrize("floor", [-2000, [-2000, 0, -5e4, 1], -3e38])
def test_a_floor_far_below_zero(floor):
    g = RandomGraph(0)
    g.input_shape = (1, 4)
    g.x = g.node("Max", g.node("Relu", g.x), g.constant(floor))
    assert names_agree(g)


def test_what_gives_only_a_shape_or_a_constant_has_no_neurons():
    g = RandomGraph(0)
    g.x = g.node("Reshape", g.x, g.node("Shape", g.node("Sigmoid", g.x)))
    g.x = g.node("Abs", g.node("Add", g.x, g.node("Relu", g.weights(*g.shape))))
    assert names_agree(g)
    assert read_model(g.model(), "real").activations == [("Relu", np.prod(g.shape))]
