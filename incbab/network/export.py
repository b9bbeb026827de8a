"""Writing small ONNX models from dense layers."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from onnx import TensorProto, helper, numpy_helper

Dense = tuple[np.ndarray, np.ndarray]  # weight (outputs, inputs), bias


class ModelWriter:
    """Nodes over row vectors; each method gives the name of its result."""

    input = "input"

    def __init__(self, inputs: int, dtype: type = np.float32) -> None:
        self._inputs = inputs
        self._dtype = np.dtype(dtype)
        self._nodes: list = []
        self._constants: list[TensorProto] = []

    def constant(self, array: ArrayLike, dtype: type | None = None) -> str:
        name = f"constant{len(self._constants)}"
        self._constants.append(
            numpy_helper.from_array(np.asarray(array, dtype or self._dtype), name)
        )
        return name

    def node(self, operator: str, *operands: str, **attributes: int | list[int]) -> str:
        name = f"{operator.lower()}{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, operands, [name], **attributes))  # type: ignore[arg-type]
        return name

    def dense(self, value: str, layers: Sequence[Dense]) -> str:
        """The layers in turn, with a ReLU between each two."""
        for index, layer in enumerate(layers):
            value = self.node("Relu", value) if index else value
            value = self.node("Gemm", value, *map(self.constant, layer), transB=1)
        return value

    def finish(self, value: str, outputs: int) -> bytes:
        element = helper.np_dtype_to_tensor_dtype(self._dtype)
        ports = [
            [helper.make_tensor_value_info(name, element, [1, size])]
            for name, size in ((self.input, self._inputs), (value, outputs))
        ]
        graph = helper.make_graph(self._nodes, "incbab", ports[0], ports[1], self._constants)
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
        return bytes(model.SerializeToString())


def dense_model(layers: Sequence[Dense], dtype: type = np.float32) -> bytes:
    writer = ModelWriter(layers[0][0].shape[1], dtype)
    return writer.finish(writer.dense(writer.input, layers), len(layers[-1][1]))
