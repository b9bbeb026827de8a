"""A graph as a system whose neurons have the checker's numbers."""

import numpy as np

from incbab.bounds import lowering
from incbab.bounds.backend import Backend
from incbab.bounds.system import System
from incbab.network.expansion import expand
from incbab.network.graph import Graph
from incbab.properties.query import Form
from incbab_check import model


def checker_form(form: Form, inputs: int) -> model.Form:
    return (*form.inputs, *((inputs + j, c) for j, c in form.outputs))


def lower(graph: Graph, forms: tuple[Form, ...], backend: Backend) -> tuple[System, np.ndarray]:
    """With the checker's number for each of the system's neurons, or -1."""
    expansion = expand(graph, reorders=False)
    system = lowering.lower(expansion, forms, backend)
    has_name = [layer.node is not None for layer in expansion.hidden]
    named = np.repeat([*has_name, True], np.diff(system.layout.starts))
    return system, np.where(named, named.cumsum() - 1, -1)
