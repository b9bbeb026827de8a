"""A large network's root, by whichever way is counted cheapest; and its fold."""

from collections import deque
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from scipy.sparse import coo_array
from torch import Tensor

from incbab.base.errors import TooLarge, WithinRounding
from incbab.base.stats import Meter
from incbab.bounds.large.estimate import estimated_room
from incbab.bounds.large.program import STATE_BYTES, GraphSystem
from incbab.bounds.large.sweep import Sweep, Swept, free_inputs, neuron_numbers
from incbab.bounds.magnitudes import magnitudes_in
from incbab.bounds.margins import bound_rows
from incbab.bounds.neurons import CROWN, Root, bound_root, tighten_layer, tightening_work
from incbab.bounds.pairs import system_of, with_differences
from incbab.bounds.rounding import LayerError, growth
from incbab.bounds.system import Origin, compiled
from incbab.properties.region import Region
from incbab_kernels import ROUNDING, Layout, Ranges, SparseSystem

_SCREEN_WORTH = 64  # columns: fewer cost hardly more than the intervals would alone
_COLUMN_SHARE = 0.1  # of a backward pass: windows, inactive neurons and the fused kernel save that
# Of each entry of a fold while it is built.
_ENTRY_BYTES = 80
_ENTRY_WORK = 3000
_FOLD_ADVANTAGE = 3  # the fused kernels get through this many entries for a pass's multiply-add
_FOLD_CROWN = 1e12  # multiply-adds, about half a minute: past it, rows in windows are far cheaper
_REFOLD_SHARE = 0.7  # of a fold's neurons; with no more still open, a new one halves every pass
_DOMAIN_BYTES = 25  # for each neuron
_LEAST_DOMAINS = 64  # a frontier's least size


def open_cases(root: Root, limits: Tensor) -> Tensor:
    """(cases,) bool: those with limits (cases, rows) that the rows' lower ends do not refute."""
    return ~(root.ranges.bounds[0, 0, root.system.hidden :] > limits).any(1)


def _finished(
    sweep: Sweep, system: GraphSystem, region: Region, backward: bool, meter: Meter
) -> Root:
    deque(sweep.run(backward=backward), maxlen=0)
    sweep.ranges.bounds[0, 1, system.hidden :] = torch.inf  # no row has a limit
    root = Root(system, region, sweep.ranges)
    if sweep.swamped:  # the rows would be left with their intervals
        _bound_rows_backwards(root, meter)
    return root


def _bound_rows_backwards(root: Root, meter: Meter) -> None:
    rows = root.ranges.bounds.clone()
    hidden = root.system.hidden
    rows[0, 1, hidden:] = 0  # so that each is bounded
    least = bound_rows(root.system, root.ranges._replace(bounds=rows), meter)[1].value
    root.ranges.bounds[0, 0, hidden:] = least.fmax(root.ranges.bounds[0, 0, hidden:])


def bound_graph(
    system: GraphSystem, region: Region, limits: Tensor, meter: Meter, known: Tensor | None
) -> Root:
    """It stops at intervals if they refute every case, and at the box if a ball is not needed."""
    root = _bound_in_box(system, region, limits, meter, known)
    if not (region.ball and open_cases(root, limits).any()):
        return root
    root = bound_root(root.system, region, meter, root.ranges.bounds[0])
    _bound_rows_backwards(root, meter)
    return root


def _bound_in_box(
    system: GraphSystem, region: Region, limits: Tensor, meter: Meter, known: Tensor | None
) -> Root:
    columns = len(free_inputs(system, region))
    tracks = True
    if columns > _SCREEN_WORTH:
        root = _finished(
            Sweep(system, region, meter, known), system, region, backward=False, meter=meter
        )
        known = root.ranges.bounds[0].clone()
        tracks = tightening_work(root, CROWN) >= _COLUMN_SHARE * columns * system.work[-1]
        if not open_cases(root, limits).any():
            root = _with_room(root, limits, meter)
            if not open_cases(root, limits).any():
                return root
    sweep = Sweep(system, region, meter, known)
    root = _finished(
        sweep.track_columns() if tracks else sweep, system, region, backward=True, meter=meter
    )
    return _with_room(root, limits, meter)


def _with_room(root: Root, limits: Tensor, meter: Meter) -> Root:
    """With rows that allow for an overflow, and for the model's rounding if that is estimated."""
    system = root.system
    assert isinstance(system, GraphSystem)
    least = root.ranges.bounds[0, 0, system.hidden :]
    if system.overflow and system.overflow.fails(magnitudes_in(system, root.ranges).cpu().numpy()):
        room = torch.full_like(least, torch.inf)
    elif system.needs_estimate:
        # A row that no case limits is wanted for its bound, so it counts as near.
        slack = torch.where(limits.isfinite(), least - limits, torch.inf).amin(0)
        room = estimated_room(root, slack.nan_to_num(0, 0), meter)
    else:
        return root
    least -= room
    root.ranges.scale[system.hidden :] += room / ROUNDING
    return replace(root, system=system.with_room(room.cpu().numpy(), limits))


class _Folding:
    """A sweep's columns at the open neurons, gathered into a system."""

    def __init__(self, ends: np.ndarray) -> None:
        self.starts = [0]
        self.entries = 0
        self._inputs = ends.shape[1]
        self._triples: list[tuple[np.ndarray, ...]] = []
        self._centres = [ends[0] / 2 + ends[1] / 2]
        self._radii = [ends[1] - ends[0]]
        self._z: list[np.ndarray] = []  # each (2, width): the centre and the error
        self.columns: list[np.ndarray] = []

    def add(self, swept: Swept, last: bool) -> None:
        layer = swept.layer
        (_, slope, kept, centres, radii, *_) = swept.activated
        if last:
            kept = torch.arange(layer.z.size, device=slope.device)
            centres = radii = torch.zeros_like(slope)
        if not len(kept):
            return
        row = torch.full_like(slope, -1, dtype=torch.int32)
        row[kept] = self.starts[-1] + torch.arange(len(kept), device=row.device).int()
        for variables, columns in zip(swept.numbers, swept.columns, strict=True):
            if columns is None:
                continue
            index, values = columns.take((row[columns.elements] >= 0).nonzero().squeeze(1))
            i, j = (values := values[:, : len(variables)]).nonzero().unbind(1)
            parts = (values[i, j], row[index][i], variables.int()[j])
            self._triples.append(tuple(part.cpu().numpy() for part in parts))
            self.entries += len(i)
        self.starts.append(self.starts[-1] + len(kept))
        self._centres.append(centres.cpu().numpy())
        self._radii.append(radii.cpu().numpy())
        self._z.append(
            torch.stack([swept.neurons.centre[kept], swept.neurons.error[kept]]).cpu().numpy()
        )
        self.columns.append(swept.first + neuron_numbers(layer, kept).cpu().numpy())

    def finish(
        self, whole: Layout, room: np.ndarray
    ) -> tuple[SparseSystem, list[LayerError], np.ndarray]:
        """With the number that each of its neurons has in the `whole` system.

        The scale covers the sweep's error, the bias's rounding, the kernels' own, and `room`.
        """
        self._z[-1][1] += room
        shape = (self.starts[-1], self._inputs + self.starts[-1])
        empty = np.zeros(0, np.int32)
        data, rows, columns = map(
            np.concatenate, zip((np.zeros(0), empty, empty), *self._triples, strict=True)
        )
        self._triples.clear()
        weight = coo_array((data, (rows, columns)), shape).tocsr()
        (centre, error) = np.hstack(self._z)
        centres = np.concatenate(self._centres)
        radii = np.concatenate(self._radii)
        kept = np.concatenate(self.columns)
        if whole.pairs:  # a difference has the errors of both neurons, and rounds only once more
            kept, mix, spread = with_differences(whole, kept, self._inputs)
            weight = (mix @ weight @ spread.T).tocsr()
            centre = mix @ centre
            error = abs(mix) @ error
            centres = spread @ centres
            radii = spread @ radii
        with np.errstate(all="ignore"):  # NaN and overflow prove nothing
            terms = abs(weight) @ (2 * np.abs(centres) + radii) + np.abs(centre)
            scale = 2 * growth(weight.shape[1]) * terms + error / ROUNDING
            bias = centre - weight @ centres
        layout = system_of(whole, kept, weight, bias)
        errors = [LayerError(0.0, scale[first:last]) for first, last in pairwise(layout.starts)]
        return layout, errors, kept


def _fold(system: GraphSystem, region: Region, known: Tensor, meter: Meter) -> Root | None:
    """The rows' room is estimated anew, since tighter bounds give less."""
    system, limits = system.roomless or (system, None)
    sweep = Sweep(system, region, meter, known).track_columns()
    folding = _Folding(region.ends[:, sweep.free])
    most = min(system.backend.budget / _ENTRY_BYTES, _FOLD_ADVANTAGE * system.multiply_adds)
    opened = int(system.relaxed(known[None]).sum())
    most = min(most, _FOLD_CROWN / max(2 * opened, 1))
    for swept in sweep.run(level=True):
        if not sweep.tracking:
            return None
        folding.add(swept, last=swept.layer is system.layout.layers[-1])
        if folding.entries > most:
            return None
    meter.deadline.check()
    meter.work += _ENTRY_WORK * folding.entries
    sweep.ranges.bounds[0, 1, system.hidden :] = torch.inf
    whole = Root(system, region, sweep.ranges)
    room = np.zeros(1)
    if limits is not None:
        whole = _with_room(whole, limits, meter)
        room = ROUNDING * (whole.system.errors[-1].offset - system.errors[-1].offset)
    layout, errors, columns = folding.finish(system.layout, room)
    names = system.names.take(columns[: layout.hidden])
    origin = Origin(names, sweep.free, system.origin.graph_size, system.has_room)
    small = compiled(layout, errors, system.backend, origin)
    ranges = Ranges(
        system.tensor(region.ends[None, :, sweep.free]),
        sweep.ranges.bounds[:, :, system.tensor(columns)],
        system.tensor(np.concatenate([error.offset for error in errors])),
        small.balls([region.ball]),
    )
    return Root(small, region, ranges, 1, whole)


def within(root: Root, region: Region, meter: Meter) -> Root:
    """The same fold, bounded again in a smaller box."""
    smaller = bound_root(root.system, region, meter, root.ranges.bounds[0])
    return replace(smaller, level=min(root.level, 1), graph=root.graph)


def worth_refolding(root: Root) -> bool:
    return root.open_neurons < _REFOLD_SHARE * root.system.hidden


def refolded(root: Root, meter: Meter) -> Root:
    """A large network's fold, without the neurons that have become stable since it was made."""
    assert root.graph and isinstance(root.graph.system, GraphSystem)
    system = root.graph.system
    known = system.columns_from(
        root.system.names, root.ranges.bounds[0], absent=root.graph.ranges.bounds[0]
    )
    return _fold(system, root.region, known, meter) or root


def root_for_search(root: Root, cases: int, meter: Meter) -> Root:
    """The fold if that is small, or else the graph if a search on it fits the budget.

    Either is bounded by CROWN, which is tighter than the columns' parallel lines.
    """
    system = root.system
    assert isinstance(system, GraphSystem)
    if not root.rows_are_finite:  # no smaller box would tell, since the room stays as it is
        raise WithinRounding
    if folded := _fold(system, root.region, root.ranges.bounds[0], meter):
        return within(folded, root.region, meter)
    each = _DOMAIN_BYTES * (_LEAST_DOMAINS + 2 * cases) + STATE_BYTES * system.team.threads
    if (needed := each * (system.inputs + system.neurons)) > system.backend.budget:
        raise TooLarge("a search on this network", needed, system.backend.budget)
    if not root.ranges.ball:
        sweep = Sweep(system, root.region, meter, root.ranges.bounds[0])
        root = _finished(sweep, system, root.region, backward=True, meter=meter)
        for layer in system.layout.pairs:  # a sweep gives differences only their intervals
            tighten_layer(system, root.ranges, layer, meter)
    return root.at_level(1)  # as folded as it will get
