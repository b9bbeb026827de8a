"""A reduced system as the proposer wants it: inputs in [-1, 1], and ranges that are 2 wide.

It also says how large a step each variable may take. Nothing here needs to be trusted.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array

from incbab.bounds.quadratic.reduced import Passes, Reduced
from incbab.bounds.quadratic.rule import Sphere
from incbab_kernels import LOWER, UPPER, SparseSystem
from incbab_kernels.moments import RANK, Moments

# How firmly a variable resists a step, in units of its importance. With half of either, some
# multipliers swing for hundreds of steps.
_INPUT_DAMPING = 3.5
_NEURON_DAMPING = 1.2
# This share of its layer's mean importance is added to each.
_INPUT_FLOOR = 0.1
_NEURON_FLOOR = 0.2
_GIVE = 0.7  # of what a z would yield if its whole layer pulled one way
_OWN_GIVE = 0.2  # of 1 / damping: what an h yields by itself, beside following its z
_SAMPLES = 8  # of random phases, over which importance is measured
_POWER_STEPS = 4
_SPREAD = 0.2  # of each random part at the start
_TINY = 1e-30


class Goal(NamedTuple):
    """One weighted sum of rows, in a unit that makes its variables' mean importance 1."""

    weights: np.ndarray  # (rows,)
    unit: float
    row: np.ndarray  # (n + hidden,) over all the system's variables
    offset: float  # without the limits
    importance: np.ndarray  # (n + K,) the typical size of its gradient
    damping: np.ndarray  # (n + K,)
    give: np.ndarray  # (K,)


class Normalised:
    @np.errstate(all="ignore")
    def __init__(
        self, reduced: Reduced, box: np.ndarray, bounds: np.ndarray, sphere: Sphere | None
    ) -> None:
        """In the units of this box (2, n) and these ranges (2, N)."""
        self.reduced = reduced
        self._squared = Passes(reduced.signed.kernel.mapped(np.square), reduced)
        n = reduced.inputs
        hidden = reduced.system.hidden
        ends = np.hstack([box, bounds[:, :hidden]])
        half = (ends[UPPER] - ends[LOWER]) / 2
        half[~(half > _TINY)] = 1e-9
        # An open ReLU keeps its zero. Any other variable is centred, for the sake of float32.
        middle = ends.mean(0) * np.append(np.ones(n), reduced.slopes[:hidden])
        self.half = half[reduced.variables]  # (n + K,) a variable is middle + half * normalised
        self.middle = middle[reduced.variables]
        self._active_share = bounds[UPPER, reduced.open] / self.half[n:] / 2
        self._normalise(half, middle)
        starts = np.unique(np.searchsorted(reduced.open, reduced.system.starts))
        self._layers = [slice(*own) for own in pairwise(starts)]  # of the open ReLUs
        self.ball = np.zeros((0, n))
        if sphere:
            centre = (sphere.centre - self.middle[:n]) / self.half[:n]
            self.ball = np.stack([centre, (sphere.scale * self.half[:n] / sphere.radius) ** 2])

    def _normalise(self, half: np.ndarray, middle: np.ndarray) -> None:
        """Both are (n + hidden,)."""
        reduced = self.reduced
        system = reduced.system
        n = system.inputs
        hidden = system.hidden
        is_read = np.append(np.ones(n), reduced.slopes_with(1)[:hidden])  # an inactive ReLU is not
        whole = system.weight[:, : n + hidden]
        row_unit = np.append(half[n:], np.ones(system.neurons - hidden))
        bias = system.bias + whole @ middle - np.pad(middle[n:], (0, len(row_unit) - hidden))
        bias /= row_unit
        data = whole.data * (half * is_read)[whole.indices] / row_unit.repeat(np.diff(whole.indptr))
        weight = csr_array((data, whole.indices, whole.indptr), whole.shape)
        self.system = SparseSystem(
            weight[:hidden], bias[:hidden], system.starts[:-1], system.kinds[:-1]
        )
        self._rows = weight[hidden:]
        self._row_bias = bias[hidden:]

    @property
    def ball_binds(self) -> bool:
        """Whether the ball, and not only the box, limits the inputs."""
        return bool(self.ball[1:].sum() > 1)

    @np.errstate(all="ignore")
    def goal(self, weights: np.ndarray) -> Goal:
        n = self.reduced.inputs
        importance = self._importance(weights)
        unit = float(importance.mean())
        importance /= unit
        damping = np.append(_INPUT_DAMPING * importance[:n], _NEURON_DAMPING * importance[n:])
        row = weights @ self._rows / unit
        offset = float(weights @ self._row_bias) / unit
        return Goal(weights, unit, row, offset, importance, damping, self._give(damping))

    def _importance(self, weights: np.ndarray) -> np.ndarray:
        n = self.reduced.inputs
        lam = np.append(np.zeros(len(self._active_share)), weights)
        draws = np.random.default_rng(0).random((_SAMPLES, len(self._active_share)))
        gradients = [
            self.reduced.signed.backward(lam, 1.0 * own) for own in draws < self._active_share
        ]
        size = self.half * np.sqrt(np.square(gradients).mean(0))
        size += 1e-6 * size.mean() + _TINY
        size[:n] += _INPUT_FLOOR * size[:n].mean()
        for layer in self._layers:
            size[n:][layer] += _NEURON_FLOOR * size[n:][layer].mean()
        if self.ball_binds:  # its surface is curved, and resists by this much
            k = self.ball[1] + _TINY
            size[:n] = np.maximum(size[:n], k * np.sqrt((size[:n] ** 2 / k).sum()))
        return size

    def _give(self, damping: np.ndarray) -> np.ndarray:
        """(K,) about how far each z yields to a unit of force, if its layer pulls with it."""
        n = self.reduced.inputs
        squares = self.half**2
        yields = np.append(squares[:n] / damping[:n], np.zeros(len(damping) - n))  # in own units
        give = np.zeros(len(damping) - n)
        for layer in self._layers:
            alone = self._squared.forward(yields)[layer] + _TINY
            give[layer] = _GIVE * alone * self._crowding(layer, yields, alone) / squares[n:][layer]
            by_itself = _OWN_GIVE * (squares / damping)[n:][layer]
            yields[n:][layer] = alone * self._active_share[layer] + by_itself
        return give

    def _crowding(self, layer: slice, yields: np.ndarray, alone: np.ndarray) -> float:
        """How many of a layer's neurons pull on the same variables, by a power iteration."""
        signed = self.reduced.signed
        x = np.random.default_rng(0).normal(size=len(alone))
        lam = np.zeros(len(self.reduced.values))
        for _ in range(_POWER_STEPS):
            lam[layer] = x / np.sqrt(alone) / (np.linalg.norm(x) + _TINY)
            x = signed.forward(yields * signed.backward(lam))[layer] / np.sqrt(alone)
        return max(float(np.linalg.norm(x)), 1)

    @cached_property
    @np.errstate(all="ignore")
    def start(self) -> Moments:
        """Small random vectors, with each h following its z. All cold attempts share them."""
        reduced = self.reduced
        n = reduced.inputs
        system = self.system
        vectors = np.zeros((n + system.neurons, RANK))
        vectors[:n, 1:] = _SPREAD * np.random.default_rng(0).normal(size=(n, RANK - 1))
        if self.ball_binds:
            vectors[:n] /= np.sqrt(self.ball[1].sum())
            vectors[:n, 0] = self.ball[0].clip(-1, 1)
        z = np.zeros((system.neurons, RANK))
        for layer in map(slice, system.starts, system.starts[1:]):
            z[layer] = system.weight[layer] @ vectors
            z[layer, 0] += system.bias[layer]
            vectors[n:][layer] = z[layer] * np.maximum(
                z[layer, :1] > 0, reduced.slopes[layer, None]
            )
        count = len(reduced.open)
        zeros = map(np.zeros, [(n + count, RANK), (n,), (3, count), (1,), (1,)])
        parts = (vectors[reduced.variables], z[reduced.open], *zeros)
        return Moments(*(torch.tensor(part[None], dtype=torch.float32) for part in parts))
