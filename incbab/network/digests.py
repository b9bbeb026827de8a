"""Digests of a graph, and not of the file that it came from.

Caches on disk are keyed by these, so every name and field here is part of their format.
"""

import hashlib
import json
from typing import Any

import numpy as np

from incbab.network import nodes
from incbab.network.expansion import Expansion
from incbab.network.graph import Graph
from incbab.network.nodes import Node
from incbab_kernels import FUNCTIONS


def _fields(node: Node) -> tuple[str, list[Any]]:
    """The name of its kind, and all that says what it computes but for its shape and sources."""
    if isinstance(node, nodes.Weighted):
        weights = [node.weights.value, node.weights.terms, node.weights.roundings]
    match node:
        case nodes.Activate():
            return "Activate", [node.kind, node.floor]
        case nodes.Sum():
            return "Sum", []
        case nodes.Gather():
            return "Gather", [node.index]
        case nodes.Scale():
            return "Scale", weights
        case nodes.Shift():
            return "Shift", weights
        case nodes.Convolution():
            return "Convolution", [*weights, node.axes, node.groups, node.transposed]
    raise TypeError(f"no digest is defined for a {type(node).__name__}")


def _absorb(digest: Any, facts: list[Any]) -> None:
    """An array's bytes go first, and its type and shape take its place among the facts."""
    for fact in facts:
        if isinstance(fact, np.ndarray):
            digest.update(np.ascontiguousarray(fact).data)
    plain = [(f.dtype.str, f.shape) if isinstance(f, np.ndarray) else f for f in facts]
    digest.update(json.dumps(plain, default=str).encode())


def expansion_digest(graph: Graph, expansion: Expansion | None) -> bytes:
    """It fixes how the neurons are numbered."""
    digest = hashlib.sha256(repr((graph.inputs, graph.final)).encode())
    for kind, linear in expansion.maps if expansion else ():
        matrix = linear.weight
        digest.update(repr((FUNCTIONS[kind].name.lower(), *map(int, matrix.shape))).encode())
        digest.update(matrix.indptr.astype("<i8").data)
        digest.update(matrix.indices.astype("<i8").data)
        digest.update(matrix.data.astype("<f8").data)
        digest.update(linear.bias.astype("<f8").data)
    return digest.digest()


def graph_digest(graph: Graph, start: bytes) -> bytes:
    """Of the function over the reals."""
    digest = hashlib.sha256(start)
    numbers = {node: number for number, node in enumerate(graph.nodes)}
    for node in graph.nodes:
        name, fields = _fields(node)
        _absorb(
            digest, [name, [numbers.get(source) for source in node.sources], node.shape, *fields]
        )
    return digest.digest()


def rooms_digest(graph: Graph, start: bytes) -> bytes:
    """Of how the model rounds that function, and where it overflows."""
    digest = hashlib.sha256(start)
    for node in (graph.input, *graph.nodes):
        room = graph.rooms.get(node)
        facts = [] if room is None else [room.share, room.typical_share, room.floor]
        limits = [] if room is None else [room.greatest, room.greatest_operand]
        _absorb(digest, facts + limits)
    return digest.digest()


def is_same_function(one: Graph, other: Graph) -> bool:
    return graph_digest(one, repr(one.final).encode()) == graph_digest(
        other, repr(other.final).encode()
    )
