"""Random ONNX models, with a maker for every operator that we take."""

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from incbab.network.importer.translate import with_final
from incbab.network.load import network_from_onnx


class RandomGraph:
    """Grows a model node by node, asking onnxruntime for each new tensor's shape."""

    def __init__(self, seed):
        self.rng, self.nodes, self.constants = np.random.default_rng(seed), [], []
        self.opset = self.pick(13, 17, 19, 21)
        self.input_shape = (
            1,
            self.pick(2, 4),
            *self.rng.integers(4, 7, self.pick(1, 2, 2)).tolist(),
        )
        self.x, self.shape = "x", self.input_shape

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def ints(self, low, high, count=None):
        return self.rng.integers(
            low, high, len(self.shape) - 2 if count is None else count
        ).tolist()

    def constant(self, values, dtype=np.float32):
        self.constants.append(
            numpy_helper.from_array(np.asarray(values, dtype), f"c{len(self.constants)}")
        )
        return self.constants[-1].name

    def weights(self, *shape):
        return self.constant(self.rng.normal(0, 0.5, shape))

    def indices(self, values):
        return self.constant(values, np.int64)

    def broadcastable(self):
        return [size if self.pick(0, 1) else 1 for size in self.shape][
            self.pick(0, 1, len(self.shape)) :
        ]

    def other(self):
        """A second operand: a constant, or another function of the input."""
        if self.pick(0, 1):
            return self.weights(*self.broadcastable())
        return self.node("Relu", self.node("Add", self.x, self.weights(*self.shape)))

    def node(self, operator, *operands, outputs=1, **attributes):
        names = [f"t{len(self.nodes)}_{i}" for i in range(outputs)]
        self.nodes.append(helper.make_node(operator, operands, names, **attributes))
        return names[-1]

    def model(self):
        port = helper.make_tensor_value_info("x", TensorProto.FLOAT, self.input_shape)
        result = helper.make_tensor_value_info(self.x, TensorProto.FLOAT, None)
        graph = helper.make_graph(self.nodes, "random", [port], [result], self.constants)
        return helper.make_model(
            graph,
            opset_imports=[
                helper.make_opsetid("", self.opset),
                helper.make_opsetid("ai.onnx.ml", 1),
            ],
            ir_version=9,
        ).SerializeToString()

    def grow(self, operator):
        self.x = MAKERS[operator](self, operator)
        self.network = network = network_from_onnx(self.model(), operator)
        self.graph = with_final(network.graph) if network.graph.final else network.graph
        self.shape = self.network.runtime(np.zeros(self.input_shape)).shape


def window(g, dilations):
    attributes = {"kernel_shape": g.ints(2, 4), "strides": g.ints(1, 3)}
    if g.pick(0, 0, 1):
        return attributes | {"auto_pad": g.pick("SAME_UPPER", "SAME_LOWER", "VALID")}
    attributes["pads"] = g.ints(0, 2) + g.ints(0, 2)
    return attributes | (
        {"kernel_shape": g.ints(2, 3), "dilations": g.ints(1, 3)}
        if dilations and g.pick(0, 1)
        else {}
    )


def convolution(g, operator):
    attributes, groups, channels = window(g, True), g.pick(1, 2), g.shape[1]
    shape = (2 * groups, channels // groups) if operator == "Conv" else (channels, 2)
    if operator == "ConvTranspose" and "pads" in attributes:
        attributes["output_padding"] = [g.pick(0, stride - 1) for stride in attributes["strides"]]
    bias = [g.weights(2 * groups)] * g.pick(0, 1)
    return g.node(
        operator,
        g.x,
        g.weights(*shape, *attributes["kernel_shape"]),
        *bias,
        group=groups,
        **attributes,
    )


def pool(g, operator):
    attributes = window(g, operator == "MaxPool" or g.opset >= 19)
    attributes |= {"ceil_mode": g.pick(0, 1)} if "pads" in attributes else {}
    attributes |= {"count_include_pad": g.pick(0, 1)} if operator == "AveragePool" else {}
    return g.node(operator, g.x, **attributes)


def gemm(g, _):
    flat, size = g.node("Flatten", g.x, axis=2), (g.shape[1], int(np.prod(g.shape[2:])))
    left, flip_x, flip_w = g.pick(0, 1), g.pick(0, 1), g.pick(0, 1)
    inner = size[left ^ flip_x ^ 1]
    weights = g.weights(*((3, inner) if left ^ flip_w else (inner, 3)))
    flips = (flip_w, flip_x) if left else (flip_x, flip_w)
    offset = [g.weights(*g.pick((), (1,), (3, 1) if left else (3,)))] * g.pick(0, 1)
    operands = (weights, flat) if left else (flat, weights)
    return g.node(
        "Gemm",
        *operands,
        *offset,
        transA=flips[0],
        transB=flips[1],
        alpha=g.pick(1.0, -0.5),
        beta=g.pick(1.0, 2.0),
    )


def matmul(g, _):
    rows, inner = g.shape[-2:]
    swapped = [*range(len(g.shape) - 2), len(g.shape) - 1, len(g.shape) - 2]
    operands = g.pick(
        lambda: (g.x, g.weights(inner, 3)),
        lambda: (g.x, g.weights(inner)),
        lambda: (g.weights(2, rows), g.x),
        lambda: (g.weights(rows), g.x),
        lambda: (g.x, g.weights(*g.shape[:-2], inner, 2)),
        lambda: (g.x, g.node("Transpose", g.x, perm=swapped)),
    )
    return g.node("MatMul", *operands())


def resize(g, _):
    attributes = {
        "mode": g.pick("nearest", "linear"),
        "nearest_mode": g.pick("round_prefer_floor", "round_prefer_ceil", "floor", "ceil"),
        "coordinate_transformation_mode": g.pick(
            "half_pixel", "asymmetric", "align_corners", "pytorch_half_pixel"
        ),
    }
    if g.pick(0, 1):
        return g.node("Resize", g.x, "", "", g.indices([*g.shape[:2], *g.ints(2, 9)]), **attributes)
    return g.node(
        "Resize",
        g.x,
        "",
        g.constant([1, 1, *(g.pick(0.5, 1.5, 2) for _ in g.shape[2:])]),
        **attributes,
    )


def reduction(g, operator):
    axes, keep = g.pick([-1], [1, -1], [2]), g.pick(0, 1)
    if operator != "ReduceSum" and g.opset < 18:
        return g.node(operator, g.x, axes=axes, keepdims=keep)
    return g.node(operator, g.x, *[g.indices(axes)] * g.pick(0, 1, 1), keepdims=keep)


def pad(g, _):
    mode = g.pick("constant", "reflect", "edge")
    widths = [0, 0, *g.ints(-(mode == "constant"), 3), 0, 0, *g.ints(0, 2)]
    return g.node("Pad", g.x, g.indices(widths), *[g.weights()] * g.pick(0, 1), mode=mode)


def old_upsample(g, _):
    g.opset = 9
    return g.node(
        "Upsample", g.x, g.constant([1, 1, *g.ints(1, 4)]), mode=g.pick("nearest", "linear")
    )


def unary(g, operator):
    return g.node(operator, g.x)


def binary(g, operator):
    return g.node(operator, *g.pick(list, reversed)([g.x, g.other()]))


def positive(g):
    """Shown to be positive by intervals."""
    return g.node("Add", g.node("Relu", g.x), g.constant(0.5))


def since(opset, maker):
    def make(g, operator):
        g.opset = max(g.opset, opset)
        return maker(g, operator)

    return make


def mask(g, operator="Greater"):
    return g.node(operator, g.x, g.weights(*g.shape))


def as_float(g, name):
    return g.node("Cast", name, to=TensorProto.FLOAT)


def winner(g, operator="ArgMax"):
    return g.node(operator, g.x, axis=g.pick(1, -1), keepdims=g.pick(0, 1))


def quantised(g, _):
    settings = (g.constant(g.pick(0.02, 0.25)), g.constant(g.pick(0, 9), g.pick(np.uint8, np.int8)))
    return g.node("DequantizeLinear", g.node("QuantizeLinear", g.x, *settings), *settings)


def recurrent(g, operator):
    direction = g.pick("forward", "reverse", "bidirectional")
    ways, gates = 1 + (direction == "bidirectional"), {"RNN": 1, "GRU": 3, "LSTM": 4}[operator]
    steps = g.node("Reshape", g.x, g.indices([2, 1, -1]))
    weights = [g.weights(ways, 2 * gates, size) for size in (int(np.prod(g.shape)) // 2, 2)]
    rest = [g.weights(ways, 4 * gates), "", g.weights(ways, 1, 2)][: g.pick(0, 1, 3)]
    extra = {"linear_before_reset": g.pick(0, 1)} if operator == "GRU" else {}
    outputs = g.pick(1, 2, 2 + (operator == "LSTM"))
    return g.node(
        operator,
        steps,
        *weights,
        *rest,
        outputs=outputs,
        hidden_size=2,
        direction=direction,
        **extra,
    )


def subgraph(nodes, inputs, outputs):
    inputs, outputs = (
        [helper.make_tensor_value_info(*port) for port in ports] for ports in (inputs, outputs)
    )
    return helper.make_graph(nodes, "inner", inputs, outputs)


def loop(g, _):
    nodes = [
        helper.make_node("Identity", ["on"], ["still"]),
        helper.make_node("Sub", [g.x, "state"], ["gap"]),
        helper.make_node("Relu", ["gap"], ["next"]),
    ]
    flag, number = (TensorProto.BOOL, []), (TensorProto.FLOAT, None)
    inputs = [("turn", TensorProto.INT64, []), ("on", *flag), ("state", *number)]
    body = subgraph(nodes, inputs, [("still", *flag), ("next", *number)])
    return g.node("Loop", g.indices(2), g.constant(True, bool), g.weights(*g.shape), body=body)


def branch(g, _):
    branches = {
        name: subgraph(
            [helper.make_node(operator, [g.x], [name])], [], [(name, TensorProto.FLOAT, None)]
        )
        for name, operator in (("then_branch", "Relu"), ("else_branch", "Neg"))
    }
    return g.node("If", g.constant(g.pick(False, True), bool), **branches)


def scaler(g, operator):
    flat, size = g.node("Reshape", g.x, g.indices([-1, g.shape[-1]])), g.shape[-1]
    offset, scale = g.rng.normal(size=(2, size)).tolist()
    return g.node(operator, flat, domain="ai.onnx.ml", offset=offset, scale=scale)


def normalisation(g, operator):
    size = g.shape[-1 if operator == "LayerNormalization" else 1]
    return g.node(operator, g.x, g.weights(size), g.weights(size), epsilon=0.1)


MAKERS = {
    **dict.fromkeys(
        ["Ceil", "Cos", "Erf", "Exp", "Floor", "Round", "Sign", "Sin", "Softplus"], unary
    ),
    **dict.fromkeys(["HardSigmoid", "Selu"], unary),
    **dict.fromkeys(["Celu", "Elu"], lambda g, op: g.node(op, g.x, alpha=g.pick(1.0, 0.5, 2.0))),
    **dict.fromkeys(["Log", "Reciprocal"], lambda g, op: g.node(op, positive(g))),
    **dict.fromkeys(
        ["LogSoftmax", "Softmax"], lambda g, op: g.node("Neg", g.node(op, g.x, axis=g.pick(1, -1)))
    ),
    **dict.fromkeys(["ReduceL2", "ReduceMax", "ReduceMin"], reduction),
    **dict.fromkeys(["ArgMax", "ArgMin"], lambda g, op: as_float(g, winner(g, op))),
    **dict.fromkeys(
        ["Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual"],
        lambda g, op: as_float(g, mask(g, op)),
    ),
    **dict.fromkeys(
        ["And", "Or", "Xor"], lambda g, op: as_float(g, g.node(op, mask(g), mask(g, "Less")))
    ),
    **dict.fromkeys(["DequantizeLinear", "QuantizeLinear"], quantised),
    **dict.fromkeys(["GRU", "LSTM", "RNN"], recurrent),
    "GatherElements": lambda g, op: g.node(
        op, g.x, g.indices(g.rng.integers(-2, 2, g.shape)), axis=-1
    ),
    "Gelu": since(20, lambda g, op: g.node(op, g.x, approximate=g.pick("none", "tanh"))),
    "HardSwish": since(14, unary),
    "If": branch,
    "InstanceNormalization": normalisation,
    "LayerNormalization": since(17, normalisation),
    "Loop": loop,
    "Mean": lambda g, op: g.node(op, g.x, g.node("Relu", g.x), g.weights(*g.shape)),
    "Mish": since(18, unary),
    "Not": lambda g, op: as_float(g, g.node(op, mask(g))),
    "OneHot": lambda g, op: g.node(
        op, winner(g), g.indices(7), g.constant([-1, 2]), axis=g.pick(0, -1)
    ),
    "Range": lambda g, op: g.node(
        "Add", g.x, as_float(g, g.node(op, *map(g.indices, (1, 2 * g.shape[-1], 2))))
    ),
    "Scaler": scaler,
    "ScatterND": lambda g, op: g.node(op, g.x, g.indices([[0, 1]]), g.weights(1, *g.shape[2:])),
    "Size": lambda g, op: g.node("Add", g.x, as_float(g, g.node(op, g.x))),
    "Sqrt": lambda g, op: g.node(op, g.pick(positive, lambda g: g.node("Mul", g.x, g.x))(g)),
    "Tile": lambda g, op: g.node(op, g.x, g.indices(g.ints(1, 3, len(g.shape)))),
    "Where": lambda g, op: g.node(op, mask(g), g.x, g.other()),
    **dict.fromkeys(["Abs", "Dropout", "Identity", "Neg", "Relu", "Sigmoid", "Tanh"], unary),
    **dict.fromkeys(["GlobalAveragePool", "GlobalMaxPool"], unary),
    **dict.fromkeys(["Add", "Max", "Min", "Mul", "Sub", "Sum"], binary),
    **dict.fromkeys(["Conv", "ConvTranspose"], convolution),
    **dict.fromkeys(["AveragePool", "MaxPool"], pool),
    **dict.fromkeys(["ReduceMean", "ReduceSum"], reduction),
    "BatchNormalization": lambda g, op: g.node(
        op,
        g.x,
        *(g.weights(g.shape[1]) for _ in range(3)),
        g.constant(g.ints(1, 3, g.shape[1])),
        epsilon=g.pick(1e-5, 0.1),
    ),
    "Cast": lambda g, op: g.node(op, g.node(op, g.x, to=TensorProto.DOUBLE), to=TensorProto.FLOAT),
    "Clip": lambda g, op: g.node(
        op, g.x, g.pick("", g.constant(-0.3), g.constant(0.9)), g.pick("", g.constant(0.4))
    ),
    "Concat": lambda g, op: g.node(
        op, g.x, g.weights(*g.shape), g.node("Relu", g.x), axis=g.pick(1, -1)
    ),
    "Constant": lambda g, op: g.node("Add", g.x, g.node("Tanh", g.node(op, value_float=0.7))),
    "ConstantOfShape": lambda g, op: g.node(
        "Add", g.x, g.node(op, g.node("Shape", g.x), value=numpy_helper.from_array(np.float32([2])))
    ),
    "Div": lambda g, op: g.node(
        op, g.x, g.pick(positive, lambda g: g.constant(g.rng.uniform(0.5, 2, g.broadcastable())))(g)
    ),
    "Expand": lambda g, op: g.node(op, g.x, g.indices([2, *[1] * len(g.shape)])),
    "Flatten": lambda g, op: g.node(op, g.x, axis=g.pick(0, 1, 2, -1)),
    "Gather": lambda g, op: g.node(
        op, g.x, g.indices(g.pick(1, [-1, 0, 0], [[0], [1]])), axis=g.pick(1, -1)
    ),
    "Gemm": gemm,
    "LeakyRelu": lambda g, op: g.node(op, g.x, **g.pick({}, {"alpha": -0.3}, {"alpha": 2.0})),
    "MatMul": matmul,
    "PRelu": lambda g, op: g.node(op, g.x, g.weights(*g.broadcastable())),
    "Pad": pad,
    "Pow": lambda g, op: g.node(
        op,
        *g.pick(
            (g.x, g.constant(g.pick(2, 3, 5))),
            (positive(g), g.constant(g.pick(-2, -0.5, 1.5, 0.25))),
        ),
    ),
    "Reshape": lambda g, op: g.node(op, g.x, g.indices(g.pick([-1], [0, 0, -1], [2, -1]))),
    "Resize": resize,
    "Shape": lambda g, op: g.node("Reshape", g.node("Flatten", g.x), g.node(op, g.x)),
    "Slice": lambda g, op: g.node(
        op,
        g.x,
        *map(
            g.indices,
            g.pick(([1], [2**63 - 1], [2], [2]), ([-1], [-(2**63)], [-1], [-1]), ([0, 1], [1, 9])),
        ),
    ),
    "Split": lambda g, op: g.node(op, g.x, g.indices([1, g.shape[-1] - 1]), axis=-1, outputs=2),
    "Squeeze": lambda g, op: g.node(op, g.x, *[g.indices([0])] * g.pick(0, 1)),
    "Transpose": lambda g, op: g.node(
        op, g.x, **g.pick({}, {"perm": g.rng.permutation(len(g.shape)).tolist()})
    ),
    "Unsqueeze": lambda g, op: g.node(op, g.x, g.indices(g.pick([1], [-1, 0]))),
    "Upsample": old_upsample,
}
ANY_SHAPE = ["Abs", "Add", "Clip", "LeakyRelu", "Max", "Min", "Mul", "Sigmoid", "Sub", "Tanh"]
