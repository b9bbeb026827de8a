"""A small network and a property's linear forms as one system, compiled for a device."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, vstack

from incbab.base.matrices import used_columns, widened
from incbab.base.names import NAMELESS
from incbab.bounds.backend import Backend
from incbab.bounds.long_sums import LongSum
from incbab.bounds.pairs import pairs_in
from incbab.bounds.rounding import OverflowTest, greatest_magnitude, import_errors
from incbab.bounds.system import Origin, System, compiled
from incbab.network.expansion import Expansion, names_of
from incbab.network.linear import LinearMap
from incbab.properties.query import Form, Terms
from incbab_kernels import FUNCTIONS, Kind, SparseSystem


def _coefficients(rows: Sequence[Terms], width: int) -> LinearMap:
    """A file's coefficients were rounded once, to the nearest float64."""
    pointers = np.cumsum([0, *map(len, rows)])
    entries = np.array([term for row in rows for term in row]).reshape(-1, 2)
    parts = (entries[:, 1].copy(), entries[:, 0].astype(np.int32), pointers.astype(np.int32))
    zeros = np.zeros(len(rows))
    return LinearMap(csr_array(parts, (len(rows), width)), zeros, zeros, roundings=1)


def lower(
    expansion: Expansion, forms: Sequence[Form], backend: Backend, as_checker: bool = False
) -> System:
    """The hidden layers, then one row for each form. The checker has no rule for `long_sums`."""
    maps = [*(layer.linear for layer in expansion.hidden), _rows(expansion, forms)]
    starts = np.cumsum([0, *(len(linear.bias) for linear in maps)]).tolist()
    variables = expansion.inputs + starts[-1]
    names = names_of(expansion)
    layout = SparseSystem(
        vstack([widened(linear.weight, variables) for linear in maps], format="csr"),
        np.concatenate([linear.bias for linear in maps]),
        tuple(starts),
        (*(layer.kind for layer in expansion.hidden), Kind.LINEAR),
        pairs_in(expansion.graph, names, starts) if expansion.graph else {},
    )
    has_room = any(linear.room_share for linear in maps)
    floors = {number: layer.floor for number, layer in enumerate(expansion.hidden)}
    origin = Origin(
        names,
        np.arange(expansion.inputs),
        (expansion.inputs, int(np.count_nonzero(names.array != NAMELESS))),
        has_room,
        floors={number: floor for number, floor in floors.items() if floor > -np.inf},
        twins=_twins(expansion, starts),
    )
    if graph := expansion.graph:
        overflow = OverflowTest.of(graph, [layer.node for layer in expansion.hidden], starts)
        origin = origin._replace(greatest=greatest_magnitude(graph, forms), overflow=overflow)
        if has_room and not as_checker:
            sums = (LongSum.of(graph, layer) for layer in expansion.hidden)
            origin = origin._replace(long_sums={at: one for at, one in enumerate(sums) if one})
    is_read = used_columns(layout.weight)[layout.inputs :][: layout.hidden]
    if not is_read.all():
        origin = origin._replace(wanted=wanted_neurons(layout))
    return compiled(layout, import_errors(maps, variables, has_room), backend, origin)


def _rows(expansion: Expansion, forms: Sequence[Form]) -> LinearMap:
    """The forms, merged into the network's last linear step."""
    on_outputs = _coefficients([form.outputs for form in forms], len(expansion.output.bias))
    on_inputs = _coefficients([form.inputs for form in forms], expansion.inputs)
    graph = expansion.graph
    if graph and graph.input in graph.rooms and not on_inputs.constant:
        on_inputs = on_inputs.rounded(graph.rooms[graph.input])  # a witness's input is rounded
    return on_outputs.after(expansion.output).plus(on_inputs)


def _twins(expansion: Expansion, starts: Sequence[int]) -> np.ndarray | None:
    if all(layer.twins is None for layer in expansion.hidden):
        return None
    twins = np.arange(starts[-1])
    for layer, first in zip(expansion.hidden, starts, strict=False):
        if layer.twins is not None:
            twins[first : first + len(layer.twins)] = first + layer.twins
    return twins


def wanted_neurons(layout: SparseSystem) -> np.ndarray:
    """(N,) the neurons that the rows depend on, or that might be undefined."""
    wanted = np.repeat([FUNCTIONS[kind].partial for kind in layout.kinds], np.diff(layout.starts))
    wanted[layout.hidden :] = True
    for first, last in reversed(list(pairwise(layout.starts))):
        wanted |= used_columns(layout.weight[first + np.flatnonzero(wanted[first:last])])[
            layout.inputs :
        ]
    return wanted
