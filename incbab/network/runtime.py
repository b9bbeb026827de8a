"""The original model under onnxruntime: the judge of imports and of witnesses."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnxruntime.capi import onnxruntime_pybind11_state as failures

from incbab.errors import InputError
from incbab.matrices import check_size
from incbab.network.onnx_file import FLOATS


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
    """Several inputs, or outputs, are laid end to end. A symbolic dimension is taken to be 1."""

    def __init__(self, model: onnx.ModelProto, data: bytes) -> None:
        graph = model.graph
        constants = {tensor.name for tensor in graph.initializer}
        inputs = [port for port in graph.input if port.name not in constants]
        elements = [port.type.tensor_type.elem_type for port in inputs]
        self._evaluate = Evaluator(data, onnx.TensorProto.DOUBLE in elements)
        if len(set(elements)) != 1 or elements[0] not in FLOATS:
            names = ", ".join(onnx.TensorProto.DataType.Name(e).lower() for e in elements) or "none"
            raise InputError(f"the inputs must share one type of float, but are: {names}")
        if any(port.type.WhichOneof("value") not in (None, "tensor_type") for port in graph.output):
            raise InputError("the outputs must be tensors")
        self.dtype = np.dtype(onnx.helper.tensor_dtype_to_np_dtype(elements[0]))
        self.shapes = {
            port.name: tuple(max(size.dim_value, 1) for size in port.type.tensor_type.shape.dim)
            for port in inputs
        }
        *self._starts, self.inputs = accumulate(map(math.prod, self.shapes.values()))
        self.shape = self.shapes[inputs[0].name] if len(inputs) == 1 else (self.inputs,)
        check_size(self.inputs)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The output for one input; a single one has the model's own shape and type."""
        parts = np.split(np.asarray(x, self.dtype).reshape(self.inputs), self._starts)
        ports = zip(self.shapes.items(), parts, strict=True)
        outputs = self._evaluate({name: part.reshape(shape) for (name, shape), part in ports})
        return outputs[0] if len(outputs) == 1 else np.concatenate([y.ravel() for y in outputs])
