"""The proposer for the quadratic bound, in plain torch. Nothing here needs to be trusted.

The system's inputs lie in [-1, 1], and its neurons are linear but for some open ReLUs. Think of a
random point. Each of its variables becomes a vector: the first number is its mean, the others are
its random part, and a dot product is the mean of a product. With m = h - z, and z in [low, high],
the vectors must obey

    x.x <= 1      h.m <= 0      h.h - high * mean(h) <= 0      m.m + low * mean(m) <= 0

The least mean of a row under these constraints is a semidefinite program, here of a low rank. What
is wanted from it are the multipliers: d for each input, and y = (lam, mu, nu) for each neuron.

One step has three parts.

1. Backwards. A neuron knows the gradient g on its h. It takes a Newton step on its h and y
   together, in which h resists by its `damping`, and z is expected to yield by its `give`. What
   then pulls on its z is passed on.
2. Each input takes a step with momentum, and goes back into its unit ball. That push gives d.
3. Forwards. Each h makes its move, and follows its z along the slope that its multipliers imply.

A ReLU that has been split is linear. What is left of its constraints keeps z in a ball, which a
force does as in the method of multipliers.

The axes are D for domains, n for inputs, N for neurons, K for the open ones and R for the rank.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from incbab_kernels.blocks import MatrixBlock
from incbab_kernels.interface import SparseSystem

RANK = 16  # one SIMD register
LAM, MU, NU = range(3)
MOMENTUM = 0.6
DUAL_RATE = 0.3  # the share of its Newton step that a multiplier takes; at twice this they swing
RIDGE = 8e-4  # keeps the three multipliers apart where their constraints are parallel
PIVOTS = 4  # guesses at which of a neuron's multipliers are zero; the last step's is mostly right
DUST = 1e-12  # keeps numbers from decaying into subnormals, which are slow


class Moments(NamedTuple):
    """Where the proposer stands in some domains. All is float32, and on the host."""

    vectors: Tensor  # (D, n + K, R) of x and h
    z: Tensor  # (D, K, R)
    moves: Tensor  # (D, n + K, R) the last ones; for a split neuron, its force
    d: Tensor  # (D, n)
    y: Tensor  # (D, 3, K)
    sigma: Tensor  # (D, 1) the ball's multiplier
    mean: Tensor  # (D, 1) of the row


class Relaxation(NamedTuple):
    """What is minimised in those domains, and how cautiously."""

    row: Tensor  # (D, n + N)
    ends: Tensor  # (D, 2, K) with low <= 0 <= high
    damping: Tensor  # (D, n + K)
    give: Tensor  # (D, K)
    ball: Tensor  # (2, n) c and k, for sum(k (x - c)^2) <= 1; or (0, n) if there is none


class Proposer(Protocol):
    def improve(self, moments: Moments, relaxation: Relaxation, steps: int) -> None:
        """In place."""


def _nonnegative_solve(matrix: Tensor, right: Tensor, is_free: Tensor) -> Tensor:
    """The y >= 0 that minimises y.My / 2 - right.y, from a guess at where y > 0, all (..., 3)."""
    off_diagonal = matrix - matrix.diagonal(0, -2, -1).diag_embed()
    for _ in range(PIVOTS):
        # A multiplier that is held at zero has its row and column cut down to the diagonal.
        cut = matrix - off_diagonal * ~(is_free[..., None] & is_free[..., None, :])
        adjugate = torch.linalg.cross(cut.roll(-1, -2), cut.roll(-2, -2))
        determinant = (cut[..., 0, :] * adjugate[..., 0, :]).sum(-1, keepdim=True)
        y = (adjugate * right[..., None, :]).sum(-1) / determinant * is_free
        # The first that would rather be on the other side changes sides.
        is_wrong = (right > (off_diagonal * y[..., None, :]).sum(-1)) != is_free
        is_free = is_free ^ (is_wrong & (is_wrong.cumsum(-1) == 1))
    return y.clamp(min=0)


class _Layer(NamedTuple):
    block: MatrixBlock
    own: slice  # of the open ReLUs
    variables: Tensor  # theirs


class ReferenceProposer:
    """For all domains at once: the products take D * R rows."""

    def __init__(
        self, system: SparseSystem, open_neurons: np.ndarray, device: torch.device
    ) -> None:
        self._device = device
        self._n = system.inputs
        unbiased = replace(system, bias=np.zeros_like(system.bias))
        variables = torch.tensor(system.inputs + open_neurons, device=device)
        starts = np.searchsorted(open_neurons, system.starts).tolist()
        self._layers = [
            _Layer(MatrixBlock(unbiased, number, device, torch.float32), own, variables[own])
            for number, own in enumerate(map(slice, starts, starts[1:]))
        ]
        self._one = torch.eye(1, RANK, dtype=torch.float32, device=device)[0]  # the constant 1
        self._bias = torch.tensor(system.bias, dtype=torch.float32, device=device)

    def improve(self, moments: Moments, relaxation: Relaxation, steps: int) -> None:
        state = Moments(*(part.to(self._device) for part in moments))
        given = Relaxation(*(part.to(self._device) for part in relaxation))
        for _ in range(steps):
            gradient = self._backward(state, given)
            self._move_inputs(state, given, gradient[:, :, : self._n].mT)
            self._forward(state, given)
        for part, result in zip(moments, state, strict=True):
            part.copy_(result)

    def _backward(self, state: Moments, given: Relaxation) -> Tensor:
        """The gradient (D, R, n + N)."""
        gradient = given.row[:, None, :] * self._one[:, None]
        for block, own, variables in reversed(self._layers):
            force = gradient[:, :, block.variables].clone()  # as is right for a linear neuron
            if len(variables):
                on_z = self._respond(state, given, own, gradient[:, :, variables].mT)
                force[:, :, variables - block.variables.start] = on_z.mT
            block.push(force.flatten(0, 1), gradient.flatten(0, 1))
        return gradient

    def _respond(self, state: Moments, given: Relaxation, own: slice, g: Tensor) -> Tensor:
        """Some open ReLUs update their y and plan their moves. Give the force on their z."""
        z = state.z[:, own]  # (D, k, R), as are g, h and m
        h = state.vectors[:, self._n :][:, own]
        m = h - z
        y = state.y[:, :, own].mT  # (D, k, 3)
        moves = state.moves[:, self._n :][:, own]
        low, high = given.ends[:, :, own, None].unbind(1)  # (D, k, 1), as are the next two
        damping = given.damping[:, self._n :][:, own, None]
        give = given.give[:, own, None]

        # The constraints' values, and their gradients (D, k, 3, R) in h and in z.
        least = low * self._one
        most = high * self._one
        excess = torch.stack([h * m, h * (h - most), m * (m + least)], 2).sum(3)
        in_h = torch.stack([h + m, 2 * h - most, 2 * m + least], 2)
        in_z = torch.stack([-h, 0 * h, -2 * m - least], 2)
        new = self._newton_step(excess, in_h, in_z, g, y, damping, give)
        move = -(g + (new[..., None] * in_h).sum(2)) / (2 * new.sum(2, keepdim=True) + damping)
        lam, _, nu = new[..., None].unbind(2)
        force = -lam * (h + move) - nu * (2 * (m + move) + least)

        # The same for a split ReLU.
        is_active = low == 0
        is_split = is_active | (high == 0)
        radius = (high - low) / 2 + DUST
        away = z + give * moves - (least + most) / 2
        distance = away.norm(dim=2, keepdim=True) + DUST
        strength = (distance - radius).clamp(min=DUST) / give
        holding = away * strength / distance
        sides = torch.cat([torch.zeros_like(is_active), is_active, ~is_active], 2)

        y.copy_(torch.where(is_split, sides * strength / (2 * radius), y.lerp(new, DUAL_RATE)))
        moves.copy_(torch.where(is_split, moves.lerp(holding, DUAL_RATE), move))
        return torch.where(is_split, holding + g * is_active, force)

    @staticmethod
    def _newton_step(
        excess: Tensor,
        in_h: Tensor,
        in_z: Tensor,
        g: Tensor,
        y: Tensor,
        damping: Tensor,
        give: Tensor,
    ) -> Tensor:
        """The y at which the constraints would hold, once h and z have yielded to it."""
        excess, in_h, in_z, g, y, give = (own.double() for own in (excess, in_h, in_z, g, y, give))
        step = 1 / (2 * y.sum(2, keepdim=True) + damping)
        # The part of the matrix that also draws y towards its present value.
        staying = give[..., None] * (in_z @ in_z.mT) + (RIDGE * step).expand_as(y).diag_embed()
        matrix = step[..., None] * (in_h @ in_h.mT) + staying
        right = excess - step * (in_h * g[:, :, None]).sum(3) + (staying * y[:, :, None]).sum(3)
        return _nonnegative_solve(matrix, right, y > DUST).float()

    def _move_inputs(self, state: Moments, given: Relaxation, g: Tensor) -> None:
        x = state.vectors[:, : self._n]  # (D, n, R)
        moves = state.moves[:, : self._n]
        stiffness = (state.d + given.damping[:, : self._n])[..., None]  # (D, n, 1)
        target = x + MOMENTUM * moves - g / stiffness
        if len(given.ball):
            target, stiffness = self._drawn_into_ball(state.sigma, given.ball, target, stiffness)
        norm = target.norm(dim=2, keepdim=True).clamp(min=1)
        state.d.lerp_(((norm - 1) * stiffness / 2)[..., 0], DUAL_RATE)
        new = target / norm + DUST
        moves.copy_(new - x)
        x.copy_(new)

    def _drawn_into_ball(
        self, sigma: Tensor, ball: Tensor, target: Tensor, stiffness: Tensor
    ) -> tuple[Tensor, Tensor]:
        """After one Newton step on sigma, in which 1 / distance is nearly linear."""
        centre = ball[0, :, None] * self._one
        k = ball[1, :, None]

        def drawn() -> tuple[Tensor, Tensor]:
            pull = 2 * sigma[..., None] * k
            return target + pull / (stiffness + pull) * (centre - target), stiffness + pull

        x, stiffer = drawn()
        x = x / x.norm(dim=2, keepdim=True).clamp(min=1)
        terms = k * (x - centre).square().sum(2, keepdim=True)
        square = terms.sum(1) + DUST
        rate = (2 * k * terms / stiffer).sum(1) + DUST
        sigma.add_((square.sqrt() - 1) * square / rate).clamp_(min=0)
        return drawn()

    def _forward(self, state: Moments, given: Relaxation) -> None:
        values = given.row.new_zeros(len(given.row), RANK, given.row.shape[1])  # (D, R, n + N)
        values[:, :, : self._n] = state.vectors[:, : self._n].mT
        for block, own, variables in self._layers:
            z = block.pull(values.flatten(0, 1)).unflatten(0, (-1, RANK))
            values[:, :, block.variables] = z + self._one[:, None] * self._bias[block.neurons]
            if len(variables):
                h = self._follow(state, given, own, values[:, :, variables].mT)
                values[:, :, variables] = h.mT
        state.mean.copy_((given.row * values[:, 0]).sum(1, keepdim=True))

    def _follow(self, state: Moments, given: Relaxation, own: slice, z: Tensor) -> Tensor:
        """Some open ReLUs' new h (D, k, R), from their new z."""
        h = state.vectors[:, self._n :][:, own]
        old_z = state.z[:, own]
        lam, mu, nu = state.y[:, :, own, None].unbind(1)
        low, high = given.ends[:, :, own, None].unbind(1)
        damping = given.damping[:, self._n :][:, own, None]
        slope = (lam + 2 * nu + damping / 2) / (2 * (lam + mu + nu) + damping)
        # The mean follows by the share of the time that the neuron is active.
        mean_h = h[..., :1].clamp(min=1e-9)
        mean_m = (h - old_z)[..., :1].clamp(min=1e-9)
        slopes = slope + (mean_h / (mean_h + mean_m) - slope) * self._one
        new = h + state.moves[:, self._n :][:, own] + slopes * (z - old_z)
        h.copy_(torch.where((low == 0) | (high == 0), z * (low == 0), new))
        old_z.copy_(z)
        return h
