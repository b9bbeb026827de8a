"""The original model under onnxruntime: the judge of imports and of witnesses."""

import math

import numpy as np
import onnxruntime

from incbab.errors import InputError
from incbab.network.builder import check_size

_ELEMENTS = {"tensor(float)": np.float32, "tensor(double)": np.float64}


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:300]


class Runtime:
    """A model with one input and one output. A symbolic dimension is taken to be 1."""

    def __init__(self, model: bytes) -> None:
        options = onnxruntime.SessionOptions()
        options.log_severity_level = 4
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        try:
            self._session = onnxruntime.InferenceSession(
                model, options, ["CPUExecutionProvider"], enable_fallback=False
            )
            inputs, outputs = self._session.get_inputs(), self._session.get_outputs()
            ports = [(port.name, port.type, port.shape) for port in inputs]
        except Exception as error:  # onnxruntime's errors share no narrower base
            raise InputError(f"onnxruntime cannot load the model: {_one_line(error)}") from error
        if len(inputs) != 1 or len(outputs) != 1:
            counts = f"{len(inputs)} and {len(outputs)}"
            raise InputError(f"a model must have one input and one output, but this has {counts}")
        self.name, element, shape = ports[0]
        if element not in _ELEMENTS:
            raise InputError(f"the input must be float32 or float64, not {element}")
        self.dtype = np.dtype(_ELEMENTS[element])
        self.shape = tuple(size if isinstance(size, int) and size > 0 else 1 for size in shape)
        self.inputs = math.prod(self.shape)
        check_size(self.inputs)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The output for one input, in the model's own shape and type."""
        feed = {self.name: np.asarray(x, self.dtype).reshape(self.shape)}
        try:
            return np.asarray(self._session.run(None, feed)[0])
        except Exception as error:
            raise InputError(f"onnxruntime cannot run the model: {_one_line(error)}") from error
