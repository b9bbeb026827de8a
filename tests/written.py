"""Small models in ONNX's text form, and questions about one output."""

import numpy as np
import onnx
import onnxruntime

from incbab import Session, linear_query


def model(body, inputs="float[1] x", outputs="float[1] y", opset=17):
    header = f'<ir_version: 8, opset_import: ["" : {opset}]>'
    return onnx.parser.parse_model(f"{header} net ({inputs}) => ({outputs}) {{ {body} }}")


def constant(name, values, kind="float"):
    values = np.asarray(values)
    shape = f"[{','.join(map(str, values.shape))}]" if values.ndim else ""
    numbers = ",".join(repr(v) for v in values.ravel().tolist())
    return f"{name} = Constant <value = {kind}{shape} {{{numbers}}}> ()\n"


def run(proto, x):
    """By onnxruntime itself, with no code of ours."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(proto.SerializeToString(), options)
    (port,) = session.get_inputs()
    dtype = {"tensor(float)": "f4", "tensor(double)": "f8", "tensor(float16)": "f2"}[port.type]
    return session.run(None, {port.name: np.asarray(x, dtype).reshape(port.shape)})[0].ravel()


def can_reach(network, low, high, limit, timeout=20, **options):
    """The result of asking whether the one output can be `limit` or more."""
    query = linear_query(np.atleast_1d(low), np.atleast_1d(high), ([[-1]], [-limit]))
    return Session(network, **options).verify(query, timeout=timeout)
