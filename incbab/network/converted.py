"""A model as onnx2torch converts it and auto_LiRPA bounds it. Float64."""

import copy
import math
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor

from incbab.base.errors import InputError
from incbab.base.guest import Turns
from incbab.network.load import Network
from incbab.network.runtime import Runtime

_TOLERANCE = 1e-3  # of the outputs' size; float32 inference is good to about 1e-5
_ROUNDING = 1e-13  # of the largest term: an estimate, and no proof
_TURNS = Turns()


@contextmanager
def _float64_by_default() -> Iterator[None]:
    """auto_LiRPA computes in torch's default type, which all threads share."""
    with _TURNS.take():
        before = torch.get_default_dtype()
        torch.set_default_dtype(torch.float64)
        try:
            yield
        finally:
            torch.set_default_dtype(before)


@cache
def _library(name: str) -> ModuleType:
    try:
        # auto_LiRPA logs to the stdout that it finds on import, which is where verdicts go.
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):
            warnings.simplefilter("ignore")
            return import_module(name)
    except Exception as error:  # such as a torchvision that was built for another torch
        raise InputError(
            f"{name} is installed, but does not import ({_cause(error)}); see docs/install.md"
        ) from error


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"


def _size(value: object) -> float:
    if not (isinstance(value, Tensor) and value.is_floating_point() and value.numel()):
        return 0.0
    return value.abs().nan_to_num(0, 0).max().item()


def _recent(model: onnx.ModelProto) -> onnx.ModelProto:
    """onnx2torch lacks the oldest versions of operators, such as ACAS Xu's Flatten."""
    if any(not opset.domain and opset.version < 9 for opset in model.opset_import):
        with suppress(RuntimeError):
            return onnx.version_converter.convert_version(model, 9)
    return model


class _Flat(torch.nn.Module):
    """The converted model from (batch, inputs) to (batch, outputs)."""

    def __init__(self, model: torch.nn.Module, shapes: Iterable[tuple[int, ...]]) -> None:
        super().__init__()
        self.model = model
        self.ports = []
        start = 0
        for shape in shapes:
            batched = len(shape) > 1 and shape[0] == 1
            end = start + math.prod(shape)
            self.ports.append((slice(start, end), (-1, *shape[1:]) if batched else shape))
            start = end

    def forward(self, x: Tensor) -> Tensor:
        several = len(self.ports) > 1
        y = self.model(*((x[:, at] if several else x).reshape(shape) for at, shape in self.ports))
        if isinstance(y, Tensor):
            return y.reshape(x.shape[0], -1)
        return torch.cat([part.reshape(x.shape[0], -1) for part in y], 1)


class ConvertedModel:
    def __init__(self, network: Network, limitation: str) -> None:
        self._trouble = f"{network.source}: {limitation}{', and ' if limitation else ''}"
        self._bounded: Any = None
        convert = _library("onnx2torch").convert
        try:
            model = convert(_recent(onnx.load_model_from_string(network.model)))
            self._flat = _Flat(model, network.runtime.shapes.values())
            self._flat.double().eval().requires_grad_(False)
            self._check_agreement(network.runtime)
        except Exception as error:
            raise self._failure("onnx2torch", error) from error
        self.takes_batches = self._batch_agrees(network.inputs)

    def __call__(self, x: Tensor) -> Tensor:
        if self.takes_batches:
            return self._flat(x)
        return torch.cat([self._flat(one) for one in x.split(1)])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        point = torch.tensor(x[None]).double()
        return np.asarray(torch.autograd.functional.jacobian(self._flat, point)[0, :, 0].numpy())

    def lower_bounds(self, boxes: Tensor, forms: Tensor) -> Tensor:
        """(boxes, forms), for boxes (boxes, 2, inputs) and forms (forms, outputs)."""
        centre = boxes.mean(1)
        lirpa = _library("auto_LiRPA")
        try:
            with warnings.catch_warnings(), _float64_by_default(), torch.no_grad():
                warnings.simplefilter("ignore")
                if self._bounded is None:
                    own = copy.deepcopy(self._flat)  # it turns the weights' gradients on
                    self._bounded = lirpa.BoundedModule(own, centre[:1], device="cpu")
                ends = lirpa.PerturbationLpNorm(x_L=boxes[:, 0], x_U=boxes[:, 1])
                region = lirpa.BoundedTensor(centre, ends)
                least, _ = self._bounded.compute_bounds(
                    (region,), C=forms.repeat(len(boxes), 1, 1), method="CROWN", bound_upper=False
                )
        except Exception as error:
            raise self._failure("auto_LiRPA", error) from error
        return least - _ROUNDING * self._largest_term(boxes) * forms.abs().sum(1)

    def _largest_term(self, boxes: Tensor) -> float:
        """The largest weight times the largest value at the boxes' ends, which may cancel."""
        values = [_size(boxes)]
        with ExitStack() as hooks:
            for module in self._flat.modules():
                hooks.enter_context(
                    module.register_forward_hook(lambda _, __, y: values.append(_size(y)))
                )
            self(boxes.flatten(0, 1))
        return max(values) * max([1.0, *map(_size, self._flat.state_dict().values())])

    def _check_agreement(self, runtime: Runtime) -> None:
        random = np.random.default_rng(0)
        shape = (2, runtime.inputs)
        points = np.concatenate([random.random(shape), random.normal(size=shape) * [[0.1], [3]]])
        if not self.agrees_at(points, runtime):
            raise InputError("the conversion differs from onnxruntime")

    def agrees_at(self, points: np.ndarray, runtime: Runtime) -> bool:
        points = points.astype(runtime.dtype).astype(float)
        theirs = np.stack([runtime(x).ravel() for x in points])
        ours = self._one_by_one(points)
        if ours.shape != theirs.shape:
            return False
        # Outputs that are small by cancellation carry the rounding of the terms behind them.
        signs = np.random.default_rng(0).choice([-1, 1], points.shape)
        nudged = self._one_by_one(points * (1 + 1e-5 * signs))
        finite = np.isfinite(theirs)
        size, change, error = (
            np.abs(v[finite]).max(initial=0) for v in (ours, nudged - ours, ours - theirs)
        )
        return bool(error <= _TOLERANCE * size + change + 1e-6)

    def _one_by_one(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([self._flat(torch.tensor(x[None]).double()).numpy() for x in points])

    def _batch_agrees(self, inputs: int) -> bool:
        points = np.random.default_rng(0).random((3, inputs))
        try:
            together = self._flat(torch.tensor(points)).numpy()
            return np.allclose(together, self._one_by_one(points), equal_nan=True)
        except (RuntimeError, ValueError):
            return False

    def _failure(self, library: str, error: Exception) -> InputError:
        return InputError(f"{self._trouble}{library} fails on the model ({_cause(error)})")
