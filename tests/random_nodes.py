"""Models of one node, with whatever attributes and operands ONNX's schema names, apt or not."""

import numpy as np
import onnxruntime
from onnx import TensorProto, defs, helper, numpy_helper

EXTREMES = [2**31 - 1, 2**63 - 1, -(2**31), -(2**63), 2**63 - 2]
WINDOWED = ("Conv", "ConvTranspose", "MaxPool", "AveragePool")
WORDS = {
    "auto_pad": ["NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER", "SAME", ""],
    "mode": ["nearest", "nearest", "linear", "constant", "edge", "reflect", "wrap"],
    "coordinate_transformation_mode": ["half_pixel", "asymmetric", "align_corners"],
    "nearest_mode": ["round_prefer_floor", "floor", "ceil"],
    "approximate": ["none", "tanh"],
}


def model_of(nodes, inputs, outputs, constants=(), opset=17, **more):
    """`inputs` and `outputs` give each name a shape, or an element type and a shape."""

    def port(name, kind):
        element, shape = kind if isinstance(kind, tuple) else (TensorProto.FLOAT, kind)
        return helper.make_tensor_value_info(name, element, shape)

    ports = [[port(*item) for item in side.items()] for side in (inputs, outputs)]
    tensors = [numpy_helper.from_array(np.asarray(a), name) for name, a in dict(constants).items()]
    graph = helper.make_graph(nodes, "g", *ports, tensors)
    opsets = [helper.make_opsetid("", opset)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=9, **more)


def run(model, x):
    """The first output, as the file means it: onnxruntime's optimiser is off."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    options.intra_op_num_threads = 1
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    data = model.SerializeToString()
    session = onnxruntime.InferenceSession(data, options, enable_fallback=False)
    return session.run(None, {"x": x})[0]


class RandomNode:
    def __init__(self, operator, seed):
        self.rng = np.random.default_rng([seed, *operator.encode()])
        self.operator = operator
        first = min(opset for opset in range(1, 30) if defs.has(operator, opset))
        self.opset = max(first, self.pick(*range(6, 29), 1, 9, 10, 11, 13, 18))
        self.schema = defs.get_schema(operator, self.opset)
        ranks = {"Gemm": [2], **dict.fromkeys(WINDOWED, (3, 4, 4))}.get(operator, range(5))
        rank = self.mostly(self.pick(*ranks), self.pick(*range(5)))
        self.shape = [self.pick(1, 1, 2, 3, 4, 5) for _ in range(rank)]
        self.spatial = max(rank - 2, 0)
        self.kernel = self.ints(1, 4, self.spatial)
        self.group = self.pick(1, 1, self.shape[1]) if rank > 1 else 1
        self.count = self.pick(0, 1, 1, 1, 2, rank)  # of the axes that are named
        self.outputs = self.pick(1, 2, 3) if operator == "Split" else self.mostly(1, 2)
        self.outputs = self.pick(1, 1, 3, 5) if operator == "BatchNormalization" else self.outputs
        self.constants = {}

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def mostly(self, apt, other):
        return other if self.rng.random() < 0.06 else apt

    def ints(self, low, high, count):
        count = self.mostly(count, self.pick(0, 1, count + 1))
        return [self.mostly(n, self.pick(n, -1, 0)) for n in self.rng.integers(low, high, count)]

    def lengths(self, shape):
        return [max(self.mostly(int(n), self.pick(0, 1, 2)), 0) for n in shape]

    def integers(self, name):
        """For an attribute or an operand of this name."""
        rank, axis = len(self.shape), self.pick(*self.shape or [1])
        if name in ("starts", "ends"):
            return [self.pick(n, n, self.pick(*EXTREMES)) for n in self.ints(-7, 7, self.count)]
        if name == "steps":
            return [self.mostly(self.pick(1, 2, -1, -2), self.pick(*EXTREMES))] * self.count
        if name == "pads":
            return self.ints(0, 3, 2 * (rank if self.operator == "Pad" else self.spatial))
        if name == "split":
            return np.diff([0, *sorted(self.ints(0, axis + 1, self.outputs - 1)), axis]).tolist()
        if name == "sizes":
            return [n * self.mostly(self.pick(1, 2, 3), 0) + self.mostly(0, 1) for n in self.shape]
        if name == "shape":
            return [self.pick(n, n, 0, 1, -1, 2) for n in [1] * self.pick(0, 1) + self.shape]
        return {
            "axes": self.ints(-rank - 1, rank + 1, self.count),
            "perm": self.mostly(self.rng.permutation(rank).tolist(), self.ints(-1, 2, rank)),
            "kernel_shape": self.mostly(self.kernel, self.ints(1, 4, self.spatial)),
            "output_padding": self.ints(0, 2, self.spatial),
            "repeats": self.ints(1, 3, rank),
            "indices": self.pick(self.ints(-2, 2, 3), 0, -1, [[0], [axis - 1]]),
        }.get(name, self.ints(1, self.pick(2, 3, 4), self.spatial))

    def floats(self, name):
        if name == "scales":
            scales = [self.mostly(self.pick(1, 1, 2, 3), self.pick(1.5, 0.5)) for _ in self.shape]
            return np.float32(self.pick(scales, scales, []))
        channels = self.shape[1:2] or [1]
        inner = [channels[0] // self.group]
        trailing = [self.pick(1, n) for n in self.shape][self.pick(0, 1, 2) :]
        shape = self.pick(trailing, self.shape, [2, *trailing])
        if name == "W":
            ends = [*channels, 2] if self.operator == "ConvTranspose" else [2 * self.group, *inner]
            shape = ends + self.kernel
        elif self.operator in WINDOWED:
            shape = [2 * self.group]
        elif self.operator == "BatchNormalization":
            shape = channels
        elif self.operator in ("Gemm", "MatMul") and name == "B":
            shape = self.pick(self.shape[::-1], self.shape[-1:], self.shape[-1:] * 2, self.shape)
        elif name in ("min", "max", "constant_value", "ratio"):
            shape = self.mostly(self.pick([], [1]), [2])
        values = self.rng.normal(size=self.lengths(shape))
        return np.float32(np.abs(values) / 4 if name.endswith(("var", "ratio")) else values)

    def operand(self, formal):
        if formal.option == formal.option.Optional and self.pick(0, 0, 1):
            return ""
        name = f"c{len(self.constants)}"
        if "tensor(float)" in formal.types:
            self.constants[name] = self.floats(formal.name)
        elif "tensor(int64)" in formal.types:
            self.constants[name] = np.int64(self.integers(formal.name))
        else:
            self.constants[name] = np.array(self.pick(False, True))
        return name

    def attribute(self, name, kind):
        rank = len(self.shape)
        if kind == "STRING":
            return self.pick(*WORDS.get(name, ["up", "stretch"]))
        if kind == "FLOAT":
            return self.pick(1.0, 1.0, 0.25, -0.5, 0.0, 2.0)
        if kind == "INTS":
            return [int(n) for n in self.integers(name)]
        if kind == "FLOATS":
            return self.floats(name).ravel().tolist()
        if name in ("axis", "start", "end"):
            return int(self.rng.integers(-rank - 1, rank + 2))
        apt = {"group": self.group, "num_outputs": self.outputs, "to": self.pick(*range(1, 14))}
        return self.mostly(apt.get(name, self.pick(0, 1)), self.pick(-1, 2))

    def model(self):
        formals = self.schema.inputs
        formals = formals + formals[-1:] * (self.schema.max_input > 9) * self.pick(0, 1, 2)
        operands = ["x", *map(self.operand, formals[1:])]
        if self.operator in ("Add", "Sub", "Mul", "Max", "Min", "MatMul", "Gemm", "Concat"):
            operands[:2] = self.pick(operands[:2], operands[:2][::-1])
        names = [f"t{i}" for i in range(self.outputs)]
        node = helper.make_node(self.operator, operands, names)
        schema = self.mostly(self.schema, defs.get_schema(self.operator))  # or another opset's
        for name, formal in sorted(schema.attributes.items()):
            share = 0.95 if formal.required or name == "group" else 1.2 / len(schema.attributes)
            if self.rng.random() < min(max(share, 0.3), 0.95 if formal.required else 0.7):
                value = self.attribute(name, formal.type.name)
                node.attribute.append(helper.make_attribute(name, value, None, int(formal.type)))
        result = self.pick(*names) if self.operator == "Split" else names[0]
        last = helper.make_node("Cast", [result], ["y"], to=TensorProto.FLOAT)
        nodes = [node, last] if self.operator in ("Cast", "Shape") else [node]
        outputs = {nodes[-1].output[0] if len(nodes) > 1 else result: None}
        return model_of(nodes, {"x": self.shape}, outputs, self.constants, self.opset)
