"""A `torch.nn.Module`, by way of ONNX, so that it is checked and replayed like any model."""

import copy
import io
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import torch

from incbab.errors import InputError
from incbab.files import blaming
from incbab.guest import plain_torch
from incbab.network.load import Network, network_from_onnx

_EXPORTING = threading.Lock()  # torch's exporter keeps global state, and so do warning filters


def _example(module: torch.nn.Module, shape: tuple[int, ...]) -> torch.Tensor:
    """An input of `shape`, with a batch axis in front if the module needs one."""
    dtype, problems = next((p.dtype for p in module.parameters()), torch.float32), []
    for attempt in (shape, (1, *shape)):
        try:
            module(example := torch.zeros(attempt, dtype=dtype))
        except (RuntimeError, ValueError, IndexError) as error:
            problems.append(error)
        else:
            return example
    raise InputError(f"it does not take an input of shape {shape}: {problems[0]}")


def _export(module: torch.nn.Module, example: torch.Tensor) -> bytes:
    buffer: Any = io.BytesIO()
    try:  # the tracing exporter needs no further package
        torch.onnx.export(module, (example,), buffer, opset_version=17, dynamo=False)
        return buffer.getvalue()
    except Exception as first:
        try:
            program = torch.onnx.export(module, (example,), dynamo=True, verbose=False)
            assert program is not None
            return bytes(program.model_proto.SerializeToString())
        except Exception as second:
            raise InputError(f"torch cannot export it to ONNX: {first}") from second


def network_from_module(module: torch.nn.Module, shape: Sequence[int] | None) -> Network:
    """The module as it is now, in evaluation mode; the caller's own is left untouched."""
    source = f"the module {type(module).__name__}"
    with blaming(source), plain_torch(), _EXPORTING, warnings.catch_warnings():
        if shape is None:
            raise InputError("give its input shape too, as in Session(module, (1, 3, 32, 32))")
        warnings.simplefilter("ignore", DeprecationWarning)
        # A branch on the input's values would be traced down one side, and proved there alone.
        warnings.filterwarnings("error", "Converting a tensor to a Python", torch.jit.TracerWarning)
        module = copy.deepcopy(module).cpu().eval()
        model = _export(module, _example(module, tuple(shape)))
    with blaming(source):
        return network_from_onnx(model, source)
