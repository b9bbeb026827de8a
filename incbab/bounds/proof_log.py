"""What a search did, as far as a checker must repeat it: its splits and its multipliers.

Every domain is a numbered node. Variables and neurons are numbered as in the unfolded system.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.bounds.backend import fetch
from incbab_check.proof import BOUND
from incbab_kernels import Kind, Ranges, lines

if TYPE_CHECKING:
    from incbab.bounds.system import System

_SYMMETRIC = 1e-8
_FLAT = 1e-9  # of a range's width, and of its scale: as in the checker's defaults
_NEAR_TIE = 1e-5  # nearer to a symmetric range, the checker's default slope might not be ours


class Entries(NamedTuple):
    node: np.ndarray
    neuron: np.ndarray
    value: np.ndarray


class ProofLog:
    def __init__(self, inputs: int, real: bool = True) -> None:
        self._flat = _FLAT * real  # in float32, a scale is mostly the model's own error
        self.inputs = inputs
        self.nodes = 0
        self._stage = 0
        self._has_lemmas = False
        self.cases: list[np.ndarray] = []  # each (3, count): the case, its root, its stage
        self.lemmas: list[np.ndarray] = []  # the same, with a neuron's end for the case
        self.splits: list[tuple[np.ndarray, ...]] = []  # node, first child, variable, point
        self.actions: list[tuple[np.ndarray, int]] = []
        self.closed: list[np.ndarray] = []
        self.slopes: list[Entries] = []
        self.betas: list[Entries] = []
        self.solved: set[int] = set()  # cases proved only by a solver that writes no proof

    def new(self, count: int, step: int = 1) -> np.ndarray:
        self.nodes += count * step
        return np.arange(self.nodes - count * step, self.nodes, step)

    def _tops(self, goal: Tensor, tops: Tensor | None) -> np.ndarray:
        """(2, trees): each goal and a new node, or the distinct pairs of goals and given nodes."""
        if tops is None:
            return np.stack([*fetch(goal), self.new(len(goal))])
        return np.unique(fetch(goal, tops), axis=1)

    def plant_cases(self, system: "System", case: Tensor, tops: Tensor | None = None) -> Tensor:
        """A tree for each, below `tops` if those are logged. It may use every lemma so far."""
        self._stage = self._stage + self._has_lemmas
        self._has_lemmas = False
        goal, roots = self._tops(case, tops)
        self.cases.append(np.stack([goal, roots, np.full_like(roots, self._stage)]))
        return system.tensor(roots)

    def plant_lemmas(self, system: "System", end: Tensor, tops: Tensor | None = None) -> Tensor:
        """`end` is twice a neuron, plus one for its upper end. Layers come in their order."""
        goal, roots = self._tops(end, tops)
        self.lemmas.append(
            np.stack(
                [2 * system.origin[goal // 2] + goal % 2, roots, np.full_like(roots, self._stage)]
            )
        )
        self._has_lemmas = True
        return system.tensor(roots)

    def fork(self, parent: np.ndarray, variable: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The first of each one's two children, which lies below the point."""
        first = self.new(len(parent), 2)
        self.splits.append((parent, first, variable, point))
        return first

    def split(self, system: "System", node: Tensor, variable: Tensor, point: Tensor) -> Tensor:
        """The children (len(node), 2), below and above. `variable` counts the inputs first."""
        parent, own, at = (part.copy() for part in fetch(node, variable, point))
        names = np.append(system.free, self.inputs + system.origin)
        return system.tensor(self.fork(parent, names[own], at)[:, None] + [0, 1])

    def follow(self, system: "System", node: Tensor) -> Tensor:
        """One child for each, to be bounded once more."""
        child = self.new(len(node))
        self.splits.append(
            (fetch(node)[0].copy(), child, np.full_like(child, -1), np.zeros(len(child)))
        )
        return system.tensor(child)

    def bounded(
        self,
        system: "System",
        node: Tensor,
        bounds: Tensor,
        duals: Tensor,
        action: int = BOUND,
        layer: int = -1,
    ) -> None:
        """These nodes' bounds came from `duals`. For a lemma, those before `layer` count."""
        nodes, ends, multipliers = fetch(node, bounds, duals)
        stop = system.neurons if layer < 0 else system.layout.starts[layer]
        slopes = _slopes(system, ends[:, :, :stop], multipliers[:, 0, :stop])
        betas = multipliers[:, 1, :stop]
        for entries, values, given in (
            (self.slopes, slopes, slopes == slopes),
            (self.betas, betas, betas != 0),
        ):
            row, column = np.divmod(np.flatnonzero(given), stop)
            entries.append(Entries(nodes[row], system.origin[column], values[row, column]))
        self.actions.append((nodes.copy(), action))

    def break_ties(self, system: "System", ranges: Ranges, layer: int) -> None:
        """Widen the ReLUs' ranges whose default slope rounding would choose, as the checker does.

        Either slope is sound, but the checker must find the bounds that we found.
        """
        if system.layout.kinds[layer] == Kind.RELU:
            own = slice(*system.layout.starts[layer : layer + 2])
            low, high = ranges.bounds[:, :, own].unbind(1)
            width = high - low
            is_open = (low < 0) & (high > 0)
            tied = is_open & ((low + high).abs() < _SYMMETRIC * width)
            flat = is_open & (width < self._flat * ranges.scale[own])
            wider = torch.where(flat, -1e9 * high, (-1 - 8 * _SYMMETRIC) * high)
            low.copy_(torch.where(tied | flat, low.minimum(wider), low))

    def close(self, node: Tensor) -> None:
        self.closed.append(fetch(node)[0].copy())


def _slopes(system: "System", ends: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """(tasks, neurons): NaN wherever the checker's default is the same."""
    low, high = ends.swapaxes(0, 1)
    with np.errstate(invalid="ignore"):  # a row has no ends
        slopes = alpha.clip(0, 1)
        lean = low + high
    is_open = (low < 0) & (high > 0) & (system.kinds[: low.shape[1]] == Kind.RELU)
    slopes = np.where(slopes == slopes, slopes, lean > 0)
    slopes[~is_open | ((slopes == (lean > 0)) & (np.abs(lean) > _NEAR_TIE * high))] = np.nan
    for layer, kind in enumerate(system.layout.kinds):
        own = slice(*system.layout.starts[layer : layer + 2])
        if kind > Kind.RELU and own.stop <= low.shape[1]:
            parts = np.broadcast_arrays(low[:, own], high[:, own], alpha[:, own])
            state = torch.zeros(len(lines.Layer._fields), *parts[0].shape, dtype=torch.float64)
            state[:3], zeros = torch.tensor(np.array(parts)), state.new_zeros(state.shape[2])
            lines.relax(kind, lines.Layer(*state), zeros, zeros)
            slopes = slopes.astype(float)
            slopes[:, own] = lines.Layer(*state).slope.numpy()
    return slopes
