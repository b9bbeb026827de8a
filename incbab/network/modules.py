"""A `torch.nn.Module`, by way of ONNX. The module stays the judge of imports and witnesses."""

import copy
import io
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from incbab.base.errors import InputError
from incbab.base.files import blaming
from incbab.base.guest import plain_torch
from incbab.network.load import Network, network_from_onnx
from incbab.network.runtime import Original, end_to_end
from incbab.network.tracing import require_faithful_trace, tensors_in

_EXPORTING = threading.Lock()  # torch's exporter keeps global state, and so do warning filters


def _example(module: torch.nn.Module, shapes: list[tuple[int, ...]]) -> tuple[torch.Tensor, ...]:
    """Inputs of these shapes, with a batch axis in front if the module needs one."""
    dtype = next((p.dtype for p in module.parameters()), torch.float32)
    problems = []
    for batch in ((), (1,)):
        try:
            module(*(example := tuple(torch.zeros(batch + shape, dtype=dtype) for shape in shapes)))
        except (RuntimeError, ValueError, IndexError, TypeError) as error:
            problems.append(error)
        else:
            return example
    raise InputError(
        f"it does not take an input of shape {', '.join(map(str, shapes))}: {problems[0]}"
    )


def _export(module: torch.nn.Module, example: tuple[torch.Tensor, ...]) -> bytes:
    buffer: Any = io.BytesIO()
    try:  # the tracing exporter needs no further package
        torch.onnx.export(module, example, buffer, opset_version=17, dynamo=False)
        return buffer.getvalue()
    except Exception as first:
        try:
            program = torch.onnx.export(module, example, dynamo=True, verbose=False)
            assert program is not None
            return bytes(program.model_proto.SerializeToString())
        except Exception as second:
            raise InputError(f"torch cannot export it to ONNX: {first}") from second


def _as_original(module: torch.nn.Module, example: tuple[torch.Tensor, ...]) -> Original:
    """Its results in the order of the export, and like that without labels beside floats."""

    def run(x: np.ndarray) -> np.ndarray:
        with plain_torch(), torch.no_grad():
            parts = torch.tensor(x).split([one.numel() for one in example])
            result = module(*(p.view_as(one) for p, one in zip(parts, example, strict=True)))
        results = list(tensors_in(result))
        floats = [y for y in results if y.is_floating_point()]
        return end_to_end([y.detach().numpy().copy() for y in floats or results])

    return run


def network_from_module(module: torch.nn.Module, shape: Sequence[Any] | None) -> Network:
    """The module as it is now, in evaluation mode; the caller's own is left untouched."""
    source = f"the module {type(module).__name__}"
    with blaming(source), plain_torch(), _EXPORTING, warnings.catch_warnings():
        if shape is None:
            raise InputError("give its input shape too, as in Session(module, (1, 3, 32, 32))")
        warnings.simplefilter("ignore", DeprecationWarning)
        # A branch on the input's values would be traced down one side, and proved there alone.
        warnings.filterwarnings("error", "Converting a tensor to a Python", torch.jit.TracerWarning)
        warnings.filterwarnings(
            "ignore", "Converting a tensor to a Python", module="torch.nn.modules"
        )  # checks of shapes
        warnings.filterwarnings(
            "ignore", "Exporting a model to ONNX with a batch_size"
        )  # ours is fixed
        module = copy.deepcopy(module).cpu().eval()
        shapes = shape if len(shape) and isinstance(shape[0], Sequence) else [shape]
        example = _example(module, [tuple(one) for one in shapes])
        require_faithful_trace(module, example)
        model = _export(module, example)
    with blaming(source):
        return network_from_onnx(model, source, original=_as_original(module, example))
