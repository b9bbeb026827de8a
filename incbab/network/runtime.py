"""The original model under onnxruntime: the judge of imports and of witnesses."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnxruntime.capi import onnxruntime_pybind11_state as failures

from incbab.errors import InputError
from incbab.matrices import check_size

_ELEMENTS = {onnx.TensorProto.FLOAT: np.float32, onnx.TensorProto.DOUBLE: np.float64}


@contextmanager
def _failing_to(action: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # onnxruntime's errors share no narrower base
        cause = " ".join(str(error).split())[:300]
        if isinstance(error, MemoryError) or "bad_alloc" in cause or "Failed to allocate" in cause:
            raise MemoryError(cause) from error
        raise InputError(f"onnxruntime cannot {action} the model: {cause}") from error


class Evaluator:
    """onnxruntime on one thread. Where it lacks a float64 operator, ONNX's own evaluator."""

    def __init__(self, model: bytes, float64: bool, optimised: bool = True) -> None:
        options = onnxruntime.SessionOptions()
        options.log_severity_level = 4
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        if not optimised:
            options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        with _failing_to("load"):
            try:
                self._session: Any = onnxruntime.InferenceSession(
                    model, options, ["CPUExecutionProvider"], enable_fallback=False
                )
            except failures.NotImplemented:
                if not float64:
                    raise
                from onnx.reference import ReferenceEvaluator

                self._session = ReferenceEvaluator(model)

    def __call__(self, feeds: dict[str, np.ndarray]) -> list[np.ndarray]:
        with _failing_to("run"):
            return [np.asarray(output) for output in self._session.run(None, feeds)]


class Runtime:
    """A model with one input and one output. A symbolic dimension is taken to be 1."""

    def __init__(self, model: onnx.ModelProto, data: bytes) -> None:
        graph = model.graph
        constants = {tensor.name for tensor in graph.initializer}
        inputs = [port for port in graph.input if port.name not in constants]
        elements = [port.type.tensor_type.elem_type for port in inputs]
        self._evaluate = Evaluator(data, onnx.TensorProto.DOUBLE in elements)
        if len(inputs) != 1 or len(graph.output) != 1:
            counts = f"{len(inputs)} and {len(graph.output)}"
            raise InputError(f"a model must have one input and one output, but this has {counts}")
        if elements[0] not in _ELEMENTS:
            element = onnx.TensorProto.DataType.Name(elements[0]).lower()
            raise InputError(f"the input must be float32 or float64, not {element}")
        self.name, self.dtype = inputs[0].name, np.dtype(_ELEMENTS[elements[0]])
        self.shape = tuple(max(size.dim_value, 1) for size in inputs[0].type.tensor_type.shape.dim)
        self.inputs = math.prod(self.shape)
        check_size(self.inputs)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The output for one input, in the model's own shape and type."""
        return self._evaluate({self.name: np.asarray(x, self.dtype).reshape(self.shape)})[0]
