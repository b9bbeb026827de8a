"""A small network and a property's linear forms as one system, compiled for a device."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, vstack

from incbab.base.matrices import used_columns, widened
from incbab.bounds.backend import Backend
from incbab.bounds.rounding import OverflowTest, greatest_magnitude, import_errors
from incbab.bounds.system import System, compiled
from incbab.network.expansion import Expansion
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


def lower(graph: Expansion, forms: Sequence[Form], backend: Backend) -> System:
    """The hidden layers, then one row for each form."""
    rows = _coefficients([form.outputs for form in forms], len(graph.output.bias)).after(
        graph.output
    )
    on_inputs = _coefficients([form.inputs for form in forms], graph.inputs)
    source = graph.graph
    if source and source.input in source.rooms and not on_inputs.constant:
        on_inputs = on_inputs.rounded(source.rooms[source.input])  # a witness's input is rounded
    rows = rows.plus(on_inputs)
    maps = [*(layer.linear for layer in graph.hidden), rows]
    starts = np.cumsum([0, *(len(linear.bias) for linear in maps)]).tolist()
    variables = graph.inputs + starts[-1]
    layout = SparseSystem(
        vstack([widened(linear.weight, variables) for linear in maps], format="csr"),
        np.concatenate([linear.bias for linear in maps]),
        tuple(starts),
        (*(layer.kind for layer in graph.hidden), Kind.LINEAR),
    )
    has_room = any(linear.room_share for linear in maps)
    system = compiled(layout, import_errors(maps, variables, has_room), backend)
    system.has_room = has_room
    if source:
        system.greatest = greatest_magnitude(source, forms)
        system.overflow = OverflowTest.of(source, [layer.node for layer in graph.hidden], starts)
    system.floors = {
        n: layer.floor for n, layer in enumerate(graph.hidden) if layer.floor > -np.inf
    }
    if any(layer.twins is not None for layer in graph.hidden):
        twins = np.arange(layout.neurons)
        for layer, first, last in zip(graph.hidden, starts, starts[1:], strict=False):
            twins[first:last] = twins[first:last] if layer.twins is None else first + layer.twins
        system.set_twins(twins)
    if not used_columns(layout.weight)[layout.inputs :][: layout.hidden].all():
        system.wanted = system.tensor(wanted_neurons(layout))
    return system


def wanted_neurons(layout: SparseSystem) -> np.ndarray:
    """(N,) the neurons that the rows depend on, or that might be undefined."""
    wanted = np.repeat([FUNCTIONS[kind].partial for kind in layout.kinds], np.diff(layout.starts))
    wanted[layout.hidden :] = True
    for first, last in reversed(list(pairwise(layout.starts))):
        wanted |= used_columns(layout.weight[first + np.flatnonzero(wanted[first:last])])[
            layout.inputs :
        ]
    return wanted
