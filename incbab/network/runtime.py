"""The original model under onnxruntime: the judge of imports and of witnesses.

The judge runs the file node by node. onnxruntime's optimiser, which is on by default, rewrites some
models into other functions, so its results are only held beside the judge's.
"""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import onnx
from onnx import helper

from incbab.base.errors import InputError
from incbab.base.matrices import check_size
from incbab.network.onnx_file import FLOATS, all_nodes

# Read when onnxruntime is loaded. Otherwise it reports to its maker, and leaves an id in the home.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import onnxruntime
from onnxruntime.capi import onnxruntime_pybind11_state as failures

# Around these, the optimiser is known to change more than the rounding.
_REWRITTEN = frozenset(("QuantizeLinear", "DequantizeLinear", "Pad"))
_ROUNDING = 1e-4  # of the largest output: a smaller difference between the two runs is rounding

Original = Callable[[np.ndarray], np.ndarray]  # from a flat input to the outputs, end to end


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

    def __init__(self, model: bytes, float64: bool, optimised: bool = False) -> None:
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

    def __call__(self, feeds: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        with _failing_to("run"):
            return [np.asarray(output) for output in self._session.run(None, feeds)]


def input_ports(feeds: Mapping[str, np.ndarray]) -> list[onnx.ValueInfoProto]:
    return [
        helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)
        for name, x in feeds.items()
    ]


def run_alone(
    node: onnx.NodeProto, model: onnx.ModelProto, feeds: Mapping[str, np.ndarray], output: str
) -> np.ndarray:
    """One result of one of the model's nodes."""
    result = helper.make_empty_tensor_value_info(output)
    graph = helper.make_graph([node], "alone", input_ports(feeds), [result])
    alone = helper.make_model(graph, opset_imports=model.opset_import, ir_version=model.ir_version)
    float64 = any(x.dtype == np.float64 for x in feeds.values())
    return Evaluator(alone.SerializeToString(), float64)(feeds)[0]


class Runtime:
    """Several inputs, or outputs, are laid end to end. A symbolic dimension is taken to be 1.

    Where the model was made from something else, such as a torch module, that `original` judges.
    """

    def __init__(
        self, model: onnx.ModelProto, data: bytes, original: Original | None = None
    ) -> None:
        graph = model.graph
        constants = {tensor.name for tensor in graph.initializer}
        inputs = [port for port in graph.input if port.name not in constants]
        elements = [port.type.tensor_type.elem_type for port in inputs]
        self._data = data
        self._float64 = onnx.TensorProto.DOUBLE in elements
        self._evaluate = Evaluator(data, self._float64)
        self.original = original
        self.may_be_rewritten = any(node.op_type in _REWRITTEN for node in all_nodes(graph))
        if len(set(elements)) != 1 or elements[0] not in FLOATS:
            names = ", ".join(onnx.TensorProto.DataType.Name(e).lower() for e in elements) or "none"
            raise InputError(f"the inputs must share one type of float, but are: {names}")
        if any(port.type.WhichOneof("value") not in (None, "tensor_type") for port in graph.output):
            raise InputError("the outputs must be tensors")
        self.dtype = np.dtype(helper.tensor_dtype_to_np_dtype(elements[0]))
        self.output_names = [port.name for port in graph.output]
        axes = {port.name: port.type.tensor_type.shape.dim for port in inputs}
        self.shapes = {name: tuple(max(a.dim_value, 1) for a in own) for name, own in axes.items()}
        # Each axis of no fixed length: its input, its place and its name.
        self.open_axes = [
            (name, place, axis.dim_param)
            for name, own in axes.items()
            for place, axis in enumerate(own)
            if axis.dim_value < 1
        ]
        *self._starts, self.inputs = accumulate(map(math.prod, self.shapes.values()))
        self.shape = self.shapes[inputs[0].name] if len(inputs) == 1 else (self.inputs,)
        check_size(self.inputs)

    @cached_property
    def output_shapes(self) -> dict[str, tuple[int, ...]]:
        outputs = self._evaluate(self.feeds(np.zeros(self.inputs)))
        return {name: y.shape for name, y in zip(self.output_names, outputs, strict=True)}

    def feeds(self, x: np.ndarray) -> dict[str, np.ndarray]:
        x = np.asarray(x, self.dtype).reshape(self.inputs)
        parts = np.split(x, self._starts) if self._starts else [x]
        ports = zip(self.shapes.items(), parts, strict=True)
        return {name: part.reshape(shape) for (name, shape), part in ports}

    def outputs(self, feeds: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        return self._evaluate(feeds)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The output for one input; a single one has the model's own shape and type."""
        if self.original is not None:
            return self.original(np.asarray(x, self.dtype).reshape(self.inputs))
        return end_to_end(self._evaluate(self.feeds(x)))

    @cached_property
    def _optimised(self) -> Evaluator | None:
        try:
            return Evaluator(self._data, self._float64, optimised=True)
        except InputError:
            return None

    def optimised(self, x: np.ndarray) -> np.ndarray | None:
        """What onnxruntime gives with its default settings; None if it cannot run the model so."""
        if self._optimised is None:
            return None
        try:
            return end_to_end(self._optimised(self.feeds(x)))
        except InputError:
            return None

    def departure(self, x: np.ndarray) -> float:
        """How far the optimised run lies from the judge's; zero if that is only rounding."""
        theirs = self.optimised(x)
        ours = end_to_end(self._evaluate(self.feeds(x))).astype(float)
        if theirs is None or theirs.shape != ours.shape:
            return math.inf
        with np.errstate(invalid="ignore"):
            distance = float(np.nan_to_num(np.abs(theirs - ours)).max(initial=0))
        rounding = max(_ROUNDING, 8 * float(np.finfo(self.dtype).eps))
        return distance if distance > rounding * np.nan_to_num(np.abs(ours)).max(initial=0) else 0.0


def end_to_end(outputs: list[np.ndarray]) -> np.ndarray:
    return outputs[0] if len(outputs) == 1 else np.concatenate([y.ravel() for y in outputs])
