"""A model beyond our operators, as onnx2torch converts it and auto_LiRPA bounds it. Float64."""

import warnings
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor

from incbab.errors import InputError
from incbab.network.load import Network
from incbab.network.runtime import Runtime

_TOLERANCE = 1e-3  # of the outputs' size; float32 inference is good to about 1e-5


class _Flat(torch.nn.Module):
    """The converted model from (batch, inputs) to (batch, outputs)."""

    def __init__(self, model: torch.nn.Module, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.model, self.shape = model, shape

    def forward(self, x: Tensor) -> Tensor:
        batched = len(self.shape) > 1 and self.shape[0] == 1
        return self.model(x.reshape((-1, *self.shape[1:]) if batched else self.shape)).reshape(
            x.shape[0], -1
        )


class ConvertedModel:
    def __init__(self, network: Network, limitation: str) -> None:
        self.trouble = f"{network.source}: {limitation}"  # for messages
        self._bounded: Any = None
        try:
            from onnx2torch import convert

            model = convert(onnx.load_model_from_string(network.model))
            self._flat = _Flat(model, network.runtime.shape).double().eval().requires_grad_(False)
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
        try:
            from auto_LiRPA import BoundedModule, BoundedTensor, PerturbationLpNorm

            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._bounded = self._bounded or BoundedModule(self._flat, centre[:1], device="cpu")
                region = BoundedTensor(centre, PerturbationLpNorm(x_L=boxes[:, 0], x_U=boxes[:, 1]))
                least, _ = self._bounded.compute_bounds(
                    (region,), C=forms.repeat(len(boxes), 1, 1), method="CROWN", bound_upper=False
                )
        except Exception as error:
            raise self._failure("auto_LiRPA", error) from error
        return least.detach()

    def _check_agreement(self, runtime: Runtime) -> None:
        random, shape = np.random.default_rng(0), (2, runtime.inputs)
        points = np.concatenate([random.random(shape), random.normal(size=shape) * [[0.1], [3]]])
        if not self.agrees_at(points, runtime):
            raise InputError("the conversion differs from onnxruntime")

    def agrees_at(self, points: np.ndarray, runtime: Runtime) -> bool:
        points = points.astype(runtime.dtype).astype(float)
        theirs, ours = np.stack([runtime(x).ravel() for x in points]), self._one_by_one(points)
        if ours.shape != theirs.shape:
            return False
        # Outputs that are small by cancellation carry the rounding of the terms behind them.
        signs = np.random.default_rng(0).choice([-1, 1], points.shape)
        nudged, finite = self._one_by_one(points * (1 + 1e-5 * signs)), np.isfinite(theirs)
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
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
        return InputError(f"{self.trouble}, and {library} fails on the model ({cause})")
