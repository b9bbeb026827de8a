"""The weights, packed so that dense and sparse layers run through one inner loop.

Four consecutive neurons form a group and share one list of columns. A dense layer is then an
ordinary register-tiled matrix product, and a convolution touches only its receptive fields.
"""

import math
from typing import NamedTuple

import numpy as np

from incbab_kernels.cpu.cache import cached_jit
from incbab_kernels.cpu.lanes import (
    LINE_BYTES,
    Vector,
    absolute,
    everywhere,
    filled,
    larger,
    load,
    smaller,
    store,
)
from incbab_kernels.interface import SparseSystem

GROUP = 4

allocating = cached_jit(error_model="numpy", nogil=True)
# No reference counts in the inner loops: threads would fight over them on every call.
kernel = cached_jit(error_model="numpy", nogil=True, _nrt=False)
inline = cached_jit(error_model="numpy", forceinline=True, _nrt=False)

# The workspace is (slot, variable, lane); the variables are the inputs, then the neurons.
COEFFICIENT, LAM, Z, H, LOW, HIGH = range(6)
SHARED_SLOTS = 6


class Packed(NamedTuple):
    inputs: int
    starts: np.ndarray  # (layers + 1,) each layer's first variable
    kinds: np.ndarray  # (layers,)
    groups: np.ndarray  # (layers + 1,) each layer's first group
    offsets: np.ndarray  # (groups + 1,) into columns and weights
    columns: np.ndarray  # (entries,)
    weights: np.ndarray  # (entries, GROUP)
    bias: np.ndarray  # (variables + GROUP,)
    pairs: np.ndarray  # (variables, 3) of a pair's d: its kind and both variables; else zeros


@inline
def clamp(value: Vector, low: Vector, high: Vector) -> Vector:
    return smaller(larger(value, low), high)


@allocating
def pack(
    pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, starts: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Turn a CSR matrix into `Packed`'s groups, offsets, columns and weights."""
    groups = np.zeros(len(starts), np.int64)
    for layer in range(len(starts) - 1):
        groups[layer + 1] = groups[layer] + (starts[layer + 1] - starts[layer] + GROUP - 1) // GROUP
    offsets = np.zeros(groups[-1] + 1, np.uint64)
    columns = np.empty(len(indices), np.uint32)
    position = np.empty(len(indices), np.int64)  # of each entry, in the flattened weights
    latest = np.full(width, -1, np.int64)
    used = 0
    for layer in range(len(starts) - 1):
        for group in range(groups[layer], groups[layer + 1]):
            first = starts[layer] + GROUP * (group - groups[layer])
            begin = used
            for row in range(first, min(first + GROUP, starts[layer + 1])):
                for entry in range(pointers[row], pointers[row + 1]):
                    column = indices[entry]
                    if latest[column] < begin:
                        latest[column] = used
                        columns[used] = column
                        used += 1
                    position[entry] = latest[column] * GROUP + row - first
            offsets[group + 1] = used
    weights = np.zeros(used * GROUP)
    for entry in range(len(indices)):
        weights[position[entry]] += values[entry]
    return groups, offsets, columns[:used].copy(), weights.reshape(used, GROUP)


def _pairs(system: SparseSystem) -> np.ndarray:
    n = system.inputs
    table = np.zeros((n + system.neurons, 3), np.int64)
    for layer, pairs in system.pairs.items():
        own = table[n + system.starts[layer] : n + system.starts[layer + 1]]
        own[:, 0] = pairs.kind
        own[:, 1] = n + pairs.first
        own[:, 2] = n + pairs.second
    return table


def packed(system: SparseSystem) -> Packed:
    """In float64."""
    weight = system.weight
    starts = np.array(system.starts)
    groups, offsets, columns, weights = pack(
        weight.indptr.astype(np.int64),
        weight.indices.astype(np.uint32),
        np.ascontiguousarray(weight.data, np.float64),
        starts,
        weight.shape[1],
    )
    bias = np.concatenate([np.zeros(system.inputs), system.bias, np.zeros(GROUP)])
    layout = (starts + system.inputs, np.array(system.kinds), groups, offsets, columns)
    return Packed(system.inputs, *layout, weights, bias, _pairs(system))


def zeroed_lines(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Starting on a cache line. numpy asks for huge pages, and leaves them untouched."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + LINE_BYTES, np.uint8)
    return memory[-memory.ctypes.data % LINE_BYTES :][:size].view(dtype).reshape(shape)


@kernel
def push(packed: Packed, work: np.ndarray, layer: int) -> None:
    """COEFFICIENT += W' LAM over one layer, skipping groups that are zero in every lane."""
    offsets = packed.offsets
    columns = packed.columns
    weights = packed.weights
    row = packed.starts[layer]
    for group in range(packed.groups[layer], packed.groups[layer + 1]):
        # A short last group reads past its layer, against weights of zero.
        a = load(work, LAM, row)
        b = load(work, LAM, row + 1)
        c = load(work, LAM, row + 2)
        d = load(work, LAM, row + 3)
        row += GROUP
        if everywhere(absolute(a) + absolute(b) + absolute(c) + absolute(d) == 0):
            continue
        for entry in range(offsets[group], offsets[group + 1]):
            column = columns[entry]
            total = load(work, COEFFICIENT, column) + a * weights[entry, 0] + b * weights[entry, 1]
            store(work, COEFFICIENT, column, total + c * weights[entry, 2] + d * weights[entry, 3])


@kernel
def pull(packed: Packed, work: np.ndarray, layer: int) -> None:
    """Z = W H + b over one layer. A short last group spills into Z that is not yet in use."""
    offsets = packed.offsets
    columns = packed.columns
    weights = packed.weights
    bias = packed.bias
    row = packed.starts[layer]
    for group in range(packed.groups[layer], packed.groups[layer + 1]):
        a = filled(work, bias[row])
        b = filled(work, bias[row + 1])
        c = filled(work, bias[row + 2])
        d = filled(work, bias[row + 3])
        for entry in range(offsets[group], offsets[group + 1]):
            h = load(work, H, columns[entry])
            a += h * weights[entry, 0]
            b += h * weights[entry, 1]
            c += h * weights[entry, 2]
            d += h * weights[entry, 3]
        store(work, Z, row, a)
        store(work, Z, row + 1, b)
        store(work, Z, row + 2, c)
        store(work, Z, row + 3, d)
        row += GROUP


@allocating
def intervals(packed: Packed, layer: int, values: np.ndarray) -> np.ndarray:
    """A layer's lower ends, upper ends and scales, (3, width), from the ends of x and h."""
    offsets = packed.offsets
    columns = packed.columns
    weights = packed.weights
    first = packed.starts[layer]
    width = packed.starts[layer + 1] - packed.starts[layer]
    result = np.empty((3, width))
    for neuron in range(width):
        group = packed.groups[layer] + neuron // GROUP
        member = np.uint64(neuron % GROUP)
        low = high = packed.bias[first + neuron]
        scale = abs(low)
        for entry in range(offsets[group], offsets[group + 1]):
            weight = weights[entry, member]
            column = columns[entry]
            one = weight * values[0, column]
            other = weight * values[1, column]
            low += one if one < other else other
            high += one if one > other else other
            scale += abs(one) + abs(other)
        result[0, neuron] = low
        result[1, neuron] = high
        result[2, neuron] = scale
    return result
