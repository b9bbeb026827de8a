"""Inputs that a model reads only as integers, such as the place of a patch."""

import numpy as np
import onnx

from incbab.base.clock import Deadline
from incbab.network.importer.interpreter import Interpreter
from incbab.network.onnx_file import STANDARD_DOMAINS, all_nodes, names_read

_MOVES = {
    "Flatten",
    "Gather",
    "Identity",
    "Reshape",
    "Slice",
    "Split",
    "Squeeze",
    "Transpose",
    "Unsqueeze",
}
_INTEGERS = (onnx.TensorProto.INT32, onnx.TensorProto.INT64)


def integer_inputs(
    model: onnx.ModelProto, shapes: dict[str, tuple[int, ...]], deadline: Deadline
) -> np.ndarray:
    """(inputs,) bool: those that are only moved about and then cast to an integer."""
    interpreter = Interpreter(model, deadline)
    size = 0
    values = interpreter.values
    places = set(shapes)  # the tensors that hold inputs' numbers
    for name, shape in shapes.items():
        values[name] = size + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        size += values[name].size
    cast = np.zeros(size, bool)
    otherwise = np.zeros(size, bool)
    if any(node.domain not in STANDARD_DOMAINS for node in all_nodes(model.graph)):
        return cast  # none: one run would not show whether such an operator is random
    for node in model.graph.node:
        read = [name for name in names_read(node) if name in places]
        known = all(name in values for name in names_read(node)) and not node.domain
        if node.op_type == "Constant" or (
            node.op_type in _MOVES and known and read == node.input[:1]
        ):
            interpreter.run(node, values)
            places.update(node.output if read else ())
        elif node.op_type != "Shape":
            to_integer = node.op_type == "Cast" and any(
                a.name == "to" and a.i in _INTEGERS for a in node.attribute
            )
            for name in read:
                (cast if to_integer else otherwise)[np.asarray(values[name])] = True
    for port in model.graph.output:
        if port.name in places:
            otherwise[np.asarray(values[port.name])] = True
    return cast & ~otherwise
