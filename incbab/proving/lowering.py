"""The checker's reading of a model, compiled for our kernels.

A search on it has the checker's neurons, and pays for the same errors, float32's included. It pays
a little more than the checker does, so that whatever it closes also closes there.
"""

import numpy as np
from scipy.sparse import csr_array, vstack

from incbab.bounds.backend import Backend
from incbab.bounds.lowering import wanted_neurons
from incbab.bounds.rounding import LayerError, growth
from incbab.bounds.system import System, compiled
from incbab.network.expansion import locality_order
from incbab.network.runtime import Runtime
from incbab.properties.query import Form
from incbab_check import affine, bounds, model
from incbab_kernels import FUNCTIONS, ROUNDING, SparseSystem, kind_of


def checker_form(form: Form, inputs: int) -> model.Form:
    return (*form.inputs, *((inputs + j, c) for j, c in form.outputs))


def lower(
    read: model.Model, forms: tuple[Form, ...], backend: Backend
) -> tuple[System, np.ndarray]:
    """With the checker's number for each of the system's neurons."""
    n = read.inputs
    names, maps = zip(
        *read.layers, ("Linear", read.rows([checker_form(f, n) for f in forms])), strict=True
    )
    starts = np.cumsum([0, *(len(z.bias) for z in maps)]).tolist()
    orders = [*(locality_order(z.weight) for z in maps[:-1]), np.arange(len(forms))]
    order = np.concatenate([first + own for first, own in zip(starts, orders, strict=False)])
    variables = n + starts[-1]
    columns = np.append(np.arange(n), n + np.argsort(order)).astype(np.int32)

    def renumbered(matrix: csr_array, rows: np.ndarray) -> csr_array:
        own = matrix[rows]
        return csr_array((own.data, columns[own.indices], own.indptr), (len(rows), variables))

    weights = []
    errors = []
    for z, rows in zip(maps, orders, strict=True):
        share = (z.error + 2 * bounds.ALLOWANCE * (variables + 16) * affine.UNIT) / ROUNDING
        weights.append(renumbered(z.weight, rows))
        errors.append(
            LayerError(
                growth(variables), share * z.bias_terms[rows], share * renumbered(z.terms, rows)
            )
        )
    weight = vstack(weights, format="csr")
    bias = np.concatenate([z.bias for z in maps])[order]
    weight.sort_indices()
    layout = SparseSystem(weight, bias, tuple(starts), tuple(map(kind_of, names)))
    system = compiled(layout, errors, backend)
    if not (wanted := wanted_neurons(layout)).all():
        system.wanted = system.tensor(wanted)
    return system, order


def agrees(read: model.Model, runtime: Runtime, ends: np.ndarray) -> bool:
    """Whether onnxruntime gives the same at two points of a box, to 1e-4 of the outputs' terms."""
    for share in np.random.default_rng(0).random((2, read.inputs)):
        with np.errstate(all="ignore"):
            values = (ends[0] * share + ends[1] * (1 - share)).astype(runtime.dtype).astype(float)
            y = runtime(values).ravel()
            sizes = np.abs(values)
            for name, z in [*read.layers, ("Linear", read.output)]:
                read_by = z.weight.shape[1]
                own = FUNCTIONS[kind_of(name)].value(z.weight @ values[:read_by] + z.bias)
                terms = z.terms @ sizes[:read_by] + z.bias_terms
                values = np.append(values, own)
                sizes = np.append(sizes, terms + np.abs(own))
            gap = own.max() - own[y.argmax()] if read.softmax else np.abs(own - y)
        if (gap > max(1e-4, 16 * np.finfo(runtime.dtype).eps) * terms + 1e-5).any():
            return False
    return True
