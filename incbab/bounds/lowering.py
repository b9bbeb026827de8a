"""A graph and a property's linear forms as one system, compiled for a device."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor

from incbab.bounds.backend import INPUT_WORK, NEURON_WORK, Backend
from incbab.bounds.rounding import UNDERFLOW, LayerError, import_errors
from incbab.matrices import widened
from incbab.network.graph import Graph
from incbab.network.linear import LinearMap
from incbab.properties.query import Form, Terms
from incbab_kernels import ROUNDING, Kind, System, compile_system


def _coefficients(rows: Sequence[Terms], width: int) -> LinearMap:
    """A file's coefficients were rounded once, to the nearest float64."""
    pointers = np.cumsum([0, *map(len, rows)])
    entries = np.array([term for row in rows for term in row]).reshape(-1, 2)
    parts = (entries[:, 1].copy(), entries[:, 0].astype(np.int32), pointers.astype(np.int32))
    zeros = np.zeros(len(rows))
    return LinearMap(csr_array(parts, (len(rows), width)), zeros, zeros, roundings=1)


def lower(graph: Graph, forms: Sequence[Form], backend: Backend) -> "Compiled":
    """The hidden layers, then one row for each form."""
    rows = _coefficients([form.outputs for form in forms], graph.outputs).after(graph.output)
    rows = rows.plus(_coefficients([form.inputs for form in forms], graph.inputs))
    maps = [*(layer.linear for layer in graph.hidden), rows]
    starts = np.cumsum([0, *(len(linear.bias) for linear in maps)]).tolist()
    variables = graph.inputs + starts[-1]
    system = System(
        vstack([widened(linear.weight, variables) for linear in maps], format="csr"),
        np.concatenate([linear.bias for linear in maps]),
        tuple(starts),
        (*(Kind[layer.activation.name] for layer in graph.hidden), Kind.LINEAR),
    )
    return Compiled(system, import_errors(maps, variables), backend)


class Compiled:
    """A system on a device, its error, and where its variables came from in the graph."""

    def __init__(
        self,
        system: System,
        errors: list[LayerError],
        backend: Backend,
        free: np.ndarray | None = None,
        origin: np.ndarray | None = None,
    ) -> None:
        self.system, self.backend, self.device = system, backend, backend.device
        self.program, self._errors = compile_system(system, *backend), errors
        self.costs = backend.costs
        self.inputs, self.hidden, self.neurons = system.inputs, system.hidden, system.neurons
        # What keeping this alive costs; an unfolded system is shared, and costs nothing.
        self.own_bytes = (
            0 if origin is None else 32 * system.weight.nnz + 3000 * system.weight.shape[1]
        )
        self.free = np.arange(self.inputs) if free is None else free  # the graph's inputs
        self.origin = np.arange(self.neurons) if origin is None else origin  # and its neurons
        ends = np.array(system.starts[1:])
        # The work of one pass that starts at each layer.
        self.work = (
            system.weight.indptr[ends] + NEURON_WORK * ends + INPUT_WORK * self.inputs
        ).tolist()
        self.kinds = np.repeat(system.kinds, np.diff(system.starts))
        self.smooth_layers = any(kind > Kind.RELU for kind in system.kinds)

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(array)).to(self.device)

    def intervals(self, layer: int, values: Tensor) -> Tensor:
        """From ends (2, n + N) of x and h, a layer's lower ends, upper ends and scales."""
        result = self.program.intervals(layer, values).cpu().numpy()
        factor, offset, weight = self._errors[layer]
        with np.errstate(all="ignore"):  # NaN and overflow prove nothing
            scale = factor * result[2] + offset
            if weight is not None:
                scale += weight @ np.abs(values[:, : weight.shape[1]].cpu().numpy()).max(0)
            scale += UNDERFLOW * (scale > 0)
            result[0] -= ROUNDING * scale
            result[1] += ROUNDING * scale
        result[2] = scale
        return torch.from_numpy(result).to(self.device)

    def shared_columns(self, origin: np.ndarray) -> tuple[Tensor, Tensor]:
        """The neurons that another system has too, as its columns and as this one's."""
        _, theirs, ours = np.intersect1d(
            origin, self.origin, assume_unique=True, return_indices=True
        )
        return self.tensor(theirs), self.tensor(ours)

    @cached_property
    def relu(self) -> Tensor:
        return self.tensor(self.kinds == Kind.RELU)

    @cached_property
    def smooth(self) -> Tensor:
        return self.tensor(self.kinds > Kind.RELU)

    def relaxed(self, bounds: Tensor) -> Tensor:
        """(domains, N): the neurons that bounds (domains, 2, N) leave non-linear."""
        low, high = bounds.unbind(1)
        is_open = (low < 0) & (high > 0) & self.relu
        return is_open | (self.smooth & (high - low > 1e-9)) if self.smooth_layers else is_open

    def phases(self, bounds: Tensor) -> Tensor:
        """(domains, N) int8: +1 where a ReLU is active, -1 where it is inactive."""
        low, high = bounds.unbind(1)
        active, inactive = (low >= 0).view(torch.int8), (high <= 0).view(torch.int8)
        return (active | -inactive) * self.relu.view(torch.int8)  # -1 has every bit set
