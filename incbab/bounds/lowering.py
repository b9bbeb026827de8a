"""A graph and a property's linear forms as one system, compiled for a device."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor

from incbab.matrices import multiply, widened
from incbab.network.graph import Graph
from incbab.spec.query import Form, Terms
from incbab_kernels import Kind, System, compile_system

# In multiply-adds: a neuron's and an input's elementwise share of a pass, and a call from Python.
NEURON_WORK, INPUT_WORK, CALL_WORK = 40, 6, 3e6


def _matrix(rows: Sequence[Terms], width: int) -> csr_array:
    pointers = np.cumsum([0, *map(len, rows)])
    entries = np.array([term for row in rows for term in row]).reshape(-1, 2)
    parts = (entries[:, 1].copy(), entries[:, 0].astype(np.int32), pointers.astype(np.int32))
    return csr_array(parts, (len(rows), width))


def lower(graph: Graph, forms: Sequence[Form]) -> System:
    """The hidden layers, then one row for each form."""
    output = graph.output
    on_outputs = _matrix([form.outputs for form in forms], graph.outputs)
    rows = multiply(on_outputs, output.weight)
    rows = rows + _matrix([form.inputs for form in forms], output.weight.shape[1])
    weights = [*(layer.weight for layer in graph.hidden), rows]
    starts = np.cumsum([0, *(weight.shape[0] for weight in weights)]).tolist()
    return System(
        vstack([widened(weight, graph.inputs + starts[-1]) for weight in weights], format="csr"),
        np.concatenate([*(layer.bias for layer in graph.hidden), on_outputs @ output.bias]),
        tuple(starts),
        (*(Kind[layer.activation.name] for layer in graph.hidden), Kind.LINEAR),
    )


class Compiled:
    """A system on a device, and where its variables came from in the graph."""

    def __init__(
        self,
        system: System,
        device: torch.device,
        tuned: bool,
        free: np.ndarray | None = None,
        origin: np.ndarray | None = None,
    ) -> None:
        self.system, self.device, self.tuned = system, device, tuned
        self.program = compile_system(system, device, tuned)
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
