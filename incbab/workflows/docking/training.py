"""Fitting the controller and the certificate V to samples of the two conditions."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from incbab.network.export import Dense
from incbab.workflows.docking.system import GOAL, MAX_SPEED, dynamics

# The training constants were set on the default problem, which they prove in six rounds.
_BATCH = 10_000  # smaller takes more steps an epoch, and more time
_CERTIFICATE_FIRST = 6  # epochs of a round before the controller moves too
_MAX_EPOCHS = 60  # a round that never reaches a loss of zero is verified all the same
_POOL_WEIGHT = 100  # of a counterexample against a sample: more mends it sooner, and breaks more
# Wider is harder to train, and easier to prove.
_START_MARGIN = 1e-3
_STEP_MARGIN = 1e-3
_BEYOND = 1.2  # stands in for V past the limits

Layers = list[tuple[Tensor, Tensor]]


def _trainable(layers: Sequence[Dense]) -> Layers:
    return [(_parameter(weight), _parameter(bias)) for weight, bias in layers]


def _parameter(array: np.ndarray) -> Tensor:
    return torch.tensor(array, dtype=torch.float32, requires_grad=True)


def _frozen(layers: Layers) -> list[Dense]:
    return [(weight.detach().numpy(), bias.detach().numpy()) for weight, bias in layers]


def _apply(layers: Layers, x: Tensor) -> Tensor:
    for index, (weight, bias) in enumerate(layers):
        x = torch.addmm(bias, x.relu() if index else x, weight.T)
    return x


def random_layers(sizes: Sequence[int], rng: np.random.Generator) -> list[Dense]:
    return [
        (
            rng.uniform(-1, 1, (b, a)).astype("f4") / a**0.5,
            rng.uniform(-1, 1, b).astype("f4") / a**0.5,
        )
        for a, b in pairwise(sizes)
    ]


def wide_samples(count: int, limit: float, rng: np.random.Generator) -> np.ndarray:
    reach = np.array([limit + 0.2, limit + 0.2, MAX_SPEED + 0.05, MAX_SPEED + 0.05])
    return (rng.uniform(-1, 1, (count, 4)) * reach).astype(np.float32)


def first_samples(count: int, limit: float, rng: np.random.Generator) -> np.ndarray:
    """Four in five anywhere, and one in five at rest in the start region."""
    points = wide_samples(count, limit, rng)
    points[::5] = rng.uniform(-1, 1, points[::5].shape) * [limit - 1, limit - 1, 0, 0]
    return points


def starting_controller(limit: float, rng: np.random.Generator) -> list[Dense]:
    """A 4-20-20-2 network that imitates steering towards a capped homing velocity."""
    layers = _trainable(random_layers((4, 20, 20, 2), rng))
    optimiser = torch.optim.Adam([part for layer in layers for part in layer], 3e-3)
    for _ in range(2000):
        state = torch.from_numpy(wide_samples(512, limit, rng))
        force = 6 * ((-0.25 * state[:, :2]).clamp(-0.3, 0.3) - state[:, 2:])
        optimiser.zero_grad()
        (_apply(layers, state) - force).square().mean().backward()
        optimiser.step()
    return _frozen(layers)


class Trainer:
    def __init__(
        self, controller: Sequence[Dense], certificate: Sequence[Dense], limit: float
    ) -> None:
        self._controller = _trainable(controller)
        self._certificate = _trainable(certificate)
        self._a, self._b = (torch.tensor(matrix, dtype=torch.float32) for matrix in dynamics())
        self._limit = limit
        self._safe = torch.tensor([limit, limit, MAX_SPEED, MAX_SPEED])
        self._safer = self._safe - torch.tensor([0.01, 0.01, 0.001, 0.001])

    @property
    def networks(self) -> tuple[list[Dense], list[Dense]]:
        return _frozen(self._controller), _frozen(self._certificate)

    def _violations(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """How far each state breaks the start and the step condition."""
        after = state @ self._a.T + _apply(self._controller, state).clamp(-1, 1) @ self._b.T
        now, then = (_apply(self._certificate, s).squeeze(1) for s in (state, after))
        then = torch.where((after.abs() >= self._safer).any(1), _BEYOND, then)
        distance = state[:, :2].abs().amax(1)
        is_start = (distance <= self._limit - 1) & (state[:, 2:] == 0).all(1)
        must_step = (distance >= GOAL) & (state.abs() <= self._safe).all(1) & (now <= 1)
        return is_start * (now - 1 + _START_MARGIN).relu(), must_step * (
            then - now + _STEP_MARGIN
        ).relu()

    def _loss(self, state: Tensor, step_weight: float) -> Tensor:
        # Few states break anything, and the others have no gradient: find them without autograd.
        with torch.no_grad():
            broken = torch.add(*self._violations(state)) > 0
        start, step = self._violations(state[broken])
        starts = max(1, int((state[:, 2:] == 0).all(1).sum()))
        return start.sum() / starts + step_weight * step.sum() / len(state)

    def fit(self, first: np.ndarray, pool: np.ndarray, rng: np.random.Generator) -> float:
        """One round, on the first data alone or paired with the pool; give its last loss."""
        rate = 1e-4 if len(pool) else 1e-3
        groups = [
            [part for layer in layers for part in layer]
            for layers in (self._certificate, self._controller)
        ]
        optimisers = [torch.optim.Adam(group, rate) for group in groups]
        total = 0.0
        for epoch in range(_MAX_EPOCHS):
            count = min(len(pool) or len(first), len(first))
            total = 0.0
            picks = [
                data[rng.permutation(len(data))[:count]] for data in (first, pool) if len(data)
            ]
            for batches in zip(
                *(torch.from_numpy(pick).split(_BATCH) for pick in picks), strict=True
            ):
                loss = self._loss(batches[0], 10)
                loss = loss + _POOL_WEIGHT * self._loss(batches[1], 1) if len(pool) else loss
                for optimiser in optimisers:
                    optimiser.zero_grad()
                loss.backward()
                for optimiser in optimisers[: 1 + (epoch >= _CERTIFICATE_FIRST)]:
                    optimiser.step()
                total += loss.item()
            if total == 0:
                break
        return total
