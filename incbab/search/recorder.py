"""Writing down a search as it runs: its splits always, and what else a later use will need.

For a later query, that is the multipliers at the leaves. For a proof, it is all that the checker
must repeat. Only the latter makes the host wait for the device.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.base.names import Names
from incbab.bounds.backend import fetch
from incbab.bounds.neurons import Root
from incbab.bounds.system import System
from incbab.lemmas.proofs import BOUND, QUADRATIC, Entries, Stage, Steps
from incbab.lemmas.trace import NONE, Forest, Multipliers, Quadratic, Trace, unfold
from incbab_kernels import ALPHA, BETA, ROUNDING, Kind, Ranges, lines

# The checker's ranges differ from ours in their last digits. So where a range leans to one side by
# less than this share of its width, its default slope might not be ours, and is stated.
_NEAR_TIE = 1e-3
_FLAT = 10  # margins: so narrow a range is symmetric but for those digits


class _Split(NamedTuple):
    parent: Tensor
    child: Tensor  # the first
    name: Tensor
    point: Tensor


class _Kept(NamedTuple):
    node: Tensor
    names: Names
    duals: Tensor


class Recorder:
    """Nodes are numbered as they are made. If a node is split again, the later split counts."""

    def __init__(self, system: System, room: int, proves: bool) -> None:
        """`room`: bytes for multipliers, past which no trace is given."""
        self.steps = Steps() if proves else None
        self.system = system  # that the nodes are on now
        self.has_unstated_margins = False  # of nameless neurons, where the checker narrows
        self._room = room
        self._nodes = 0
        self._goals: list[Tensor] = []
        self._roots: list[Tensor] = []
        self._splits: list[_Split] = []
        self._kept: list[_Kept] = []
        self._quadratics: dict[int, Quadratic] = {}  # by node

    @property
    def has_room(self) -> bool:
        return self._room > 0

    def _new(self, count: int) -> Tensor:
        self._nodes += count
        return torch.arange(self._nodes - count, self._nodes, device=self.system.device)

    def plant(self, goal: Tensor) -> Tensor:
        """A root for each goal."""
        self._goals.append(goal.clone())
        self._roots.append(self._new(len(goal)))
        return self._roots[-1].clone()

    def graft(self, trace: Trace) -> int:
        """Take over its trees. Its node i becomes the node with the number returned, plus i."""
        first = self._nodes
        self._nodes += len(trace.goal)
        upload = self.system.tensor
        self._goals.append(upload(trace.goal[trace.roots]))
        self._roots.append(upload(first + trace.roots))
        inner = np.flatnonzero(trace.forest.child != NONE)
        child, name, point = (array[inner] for array in trace.forest)
        arrays = (first + inner, first + child, name.astype(int), point.astype(float))
        self._splits.append(_Split(*map(upload, arrays)))
        return first

    def split(self, node: Tensor, variable: Tensor, point: Tensor) -> Tensor:
        """The children (len(node), 2), below and above. `variable` counts the inputs first."""
        children = self._new(2 * len(node)).view(-1, 2)
        if self.has_room or self.steps:
            name = self.system.variable_names[variable]
            self._splits.append(_Split(node, children[:, 0].clone(), name, point))
        return children

    def follow(self, node: Tensor) -> Tensor:
        """One child for each, to be bounded once more."""
        child = self._new(len(node))
        nothing = torch.full_like(child, NONE)
        self._splits.append(_Split(node.clone(), child, nothing, nothing.double()))
        return child

    def keep(self, node: Tensor, names: Names, duals: Tensor) -> None:
        """These leaves' multipliers, which no one else will change."""
        self._room -= duals.nbytes
        self._kept.append(_Kept(node, names, duals))
        if not self.has_room:
            self._kept.clear()

    def note(
        self, node: Tensor, ranges: Ranges, duals: Tensor, action: int = BOUND, layer: int = -1
    ) -> None:
        """These nodes' bounds came from `duals`. For a neuron's end, those before `layer` count."""
        if self.steps is None:
            return
        system = self.system
        nodes, ends, scale, multipliers = fetch(node, ranges.bounds, ranges.scale, duals)
        margins = ROUNDING * scale
        stop = system.neurons if layer < 0 else system.layout.starts[layer]
        slopes, leanings = _slopes(
            system, ends[:, :, :stop], multipliers[:, ALPHA, :stop], margins[:stop]
        )
        betas = multipliers[:, BETA, :stop]
        places = system.places[:stop]
        self.steps.actions.append((nodes.copy(), action))
        self.steps.slopes.append(_entries(nodes, places, slopes, ~np.isnan(slopes)))
        self.steps.betas.append(_entries(nodes, places, betas, (betas != 0) & (places >= 0)))
        if action != BOUND:  # the checker bounds the neurons again, with default slopes
            self.steps.leanings.append(_entries(nodes, places, leanings, leanings >= 0))
            is_named = places >= 0
            self.steps.margins.append(
                Entries(nodes.copy(), places[is_named], margins[is_named].astype(np.float32))
            )
            self.has_unstated_margins |= not is_named.all()

    def note_quadratic(self, node: int, quadratic: Quadratic) -> None:
        """It has closed this node."""
        self._room -= quadratic.nbytes
        if self.has_room:
            self._quadratics[node] = quadratic
        if self.steps:
            nodes = np.array([node])
            self.steps.actions.append((nodes, QUADRATIC))
            self.steps.quadratics[node] = quadratic
            weights = quadratic.weights[None]
            rows = self.system.places[self.system.hidden :]
            self.steps.betas.append(_entries(nodes, rows, weights, weights != 0))

    def note_values(self, root: Tensor, value: Tensor) -> None:
        """The bounds that these trees have given on their neurons' ends."""
        if self.steps:
            nodes, values = fetch(root, value)
            self.steps.values.append((nodes.copy(), values.copy()))

    def close(self, node: Tensor) -> None:
        if self.steps:
            self.steps.closed.append(fetch(node)[0].copy())

    def _trees(self) -> tuple[Forest, np.ndarray, np.ndarray]:
        """The nodes; and each tree's goal and root."""
        forest = Forest(
            np.full(self._nodes, NONE), np.full(self._nodes, NONE), np.zeros(self._nodes)
        )
        if not self._roots:
            return forest, np.zeros(0, int), np.zeros(0, int)
        columns = [self._goals, self._roots, *zip(*self._splits, strict=True)]
        goal, root, *splits = fetch(*(torch.cat(list(column)) for column in columns))
        for array, values in zip(forest, splits[1:], strict=False):
            array[splits[0]] = values
        return forest, goal, root

    def stage(self, is_about_ranges: bool) -> Stage:
        assert self.steps
        return Stage(*self._trees(), self.steps, is_about_ranges)

    def trace(self) -> Trace | None:
        if not (self.has_room and self._roots):
            return None
        trace = unfold(*self._trees())._replace(quadratics=self._quadratics)
        if not self._kept:
            return trace
        # The latest fold has the fewest columns, and all the others have those too.
        system = self.system
        duals = [
            own if names is system.names else system.columns_from(names, own)
            for _, names, own in self._kept
        ]
        (node,) = fetch(torch.cat([kept.node for kept in self._kept]))
        row = np.full(self._nodes, NONE)
        row[node] = np.arange(len(node))
        multipliers = Multipliers(system.names, torch.cat(duals).cpu())
        return trace._replace(row=row[trace.source], multipliers=multipliers)


class Derivation:
    """All that went into one problem's proof, in the order in which it was begun."""

    def __init__(self) -> None:
        self.root_ends = np.zeros((2, 0))  # (2, named neurons), before any was tightened
        self.settled: set[int] = set()  # cases that are proved, but by nothing that can be written
        self._recorders: list[tuple[Recorder, bool]] = []

    def begin_at(self, root: Root) -> None:
        system = root.system
        places = system.places[: system.hidden]
        is_named = places >= 0
        self.root_ends = np.zeros((2, is_named.sum()))
        (ends,) = fetch(root.ranges.bounds[0, :, : system.hidden])
        self.root_ends[:, places[is_named]] = ends[:, is_named]
        self._recorders.clear()

    def recorder(self, system: System, room: int, is_about_ranges: bool) -> Recorder:
        recorder = Recorder(system, room, proves=True)
        self._recorders.append((recorder, is_about_ranges))
        return recorder

    def postpone(self, recorder: Recorder) -> None:
        """Its trees go on with the latest ranges. All that they have closed must stay closed."""
        self._recorders.sort(key=lambda entry: entry[0] is recorder)

    @property
    def may_part_ways(self) -> bool:
        """Whether the checker's ranges may drift away from the search's."""
        return any(recorder.has_unstated_margins for recorder, _ in self._recorders)

    def stages(self) -> list[Stage]:
        return [recorder.stage(is_about_ranges) for recorder, is_about_ranges in self._recorders]


def _entries(node: np.ndarray, place: np.ndarray, values: np.ndarray, given: np.ndarray) -> Entries:
    row, column = np.divmod(np.flatnonzero(given), given.shape[1])
    return Entries(node[row], place[column], values[row, column])


def _slopes(
    system: System, ends: np.ndarray, alpha: np.ndarray, margins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Two arrays (tasks, neurons): the slopes that were used, and the ReLUs' default ones.

    The first is NaN, and the second -1, wherever the checker will take the same by itself.
    """
    low, high = ends.swapaxes(0, 1)
    is_open = (low < 0) & (high > 0) & (system.kinds[: low.shape[1]] == Kind.RELU)
    with np.errstate(all="ignore"):  # a row has no ends
        chord = high / (high - low)
        is_flat = high - low < _FLAT * margins
    default = chord > 0.5
    is_near_tie = is_open & (is_flat | (np.abs(2 * chord - 1) < _NEAR_TIE))
    slopes = np.where(np.isnan(alpha), default, alpha.clip(0, 1))
    slopes[~is_open | ((slopes == default) & ~is_near_tie)] = np.nan
    for layer, kind in enumerate(system.layout.kinds):
        own = slice(*system.layout.starts[layer : layer + 2])
        if kind > Kind.RELU and own.stop <= low.shape[1]:
            slopes = slopes.astype(float)
            slopes[:, own] = _curve_slopes(kind, low[:, own], high[:, own], alpha[:, own])
    return slopes, np.where(is_near_tie, default, np.int8(-1))


def _curve_slopes(kind: int, low: np.ndarray, high: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """A curve's alpha only tilts its chord, so the slope is worked out as the kernels do it."""
    state = torch.zeros(len(lines.Layer._fields), *alpha.shape, dtype=torch.float64)
    state[:3] = torch.tensor(np.array(np.broadcast_arrays(low, high, alpha)))
    zeros = state.new_zeros(alpha.shape[1])
    lines.relax(kind, layer := lines.Layer(*state), zeros, zeros)
    return layer.slope.numpy()
