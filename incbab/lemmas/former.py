"""Records in caches of formats 2 and 3: which can still be believed, and what their literals mean.

Both numbered neurons by their place in one lowering, and not by their names.

Format 2 counts only for the reals. The release that wrote it estimated its own rounding on large
networks, took integers for reals, mishandled the ends of the number line, and believed a MILP
solver that fails on tiny ranges.
"""

import hashlib

import numpy as np

from incbab.base.names import NAMELESS, Names
from incbab.conflicts.pool import Pool
from incbab.lemmas.lemma import LearnedConflicts, ProvedCases, Record
from incbab.network.digests import rooms_digest
from incbab.network.expansion import names_of
from incbab.network.graph import Graph, evaluate
from incbab.network.layers import hidden_layers, names_in
from incbab.network.load import Network
from incbab.network.nodes import Activate, Node
from incbab.properties.region import Region
from incbab_kernels import FUNCTIONS

# Their slopes are bounded, so that none overflows or underflows unless its operand does.
_TAME = frozenset((
    "Cos", "Elu", "Erf", "Gelu", "HardSwish", "Linear", "Mish", "Relu", "Sigmoid", "Sin",
    "Softplus",
))  # fmt: skip
_TINY = 1e-5  # a hundred times the solver's tolerance
_HUGE = 1e30
_POINTS = 8


def format_3_digest(network: Network, arithmetic: str, function: bytes) -> bytes:
    assert network.graph
    is_special = network.expansion is None and arithmetic in ("float32", "estimated")
    claim = f"format 3 {arithmetic if is_special else ''}".encode()
    return rooms_digest(network.graph, function + claim)


def format_2_digests(network: Network, function: bytes) -> tuple[bytes, ...]:
    """Of its records about boxes and about balls; none if they cannot be believed."""
    if not _network_is_untouched(network):
        return ()
    return function, hashlib.sha256(function + b"balls").digest()


def names_by_number(network: Network) -> Names:
    assert network.graph
    if network.expansion:
        return names_of(network.expansion)
    return names_in(network.graph, hidden_layers(network.graph))


def with_names(record: Record, names: Names) -> Record:
    """A conflict with a literal that has no name is left out."""
    facts = record.only(ProvedCases).facts
    for fact in record.facts:
        if isinstance(fact, LearnedConflicts):
            old = fact.pool.conflicts()
            name = np.append(names.array, NAMELESS).take(np.abs(old.literals) - 1, mode="clip")
            owner = np.arange(old.size).repeat(old.length)
            is_whole = np.bincount(owner[name == NAMELESS], minlength=old.size) == 0
            literals = (np.sign(old.literals) * (name + 1)).astype(np.int32)
            facts.append(LearnedConflicts(Pool(old._replace(literals=literals).where(is_whole))))
    return Record(record.problem, facts)


def regions_are_untouched(graph: Graph, record: Record) -> bool:
    regions = {case.region for case in record.problem.cases}
    return all(_box_is_untouched(graph, region) for region in regions)


def _network_is_untouched(network: Network) -> bool:
    graph = network.graph
    if graph is None or graph.rounds_to or graph.rooms or network.pinned is not None:
        return False
    functions = {FUNCTIONS[node.kind].name for node in graph.nodes if isinstance(node, Activate)}
    return network.expansion is not None and functions <= _TAME and graph.amplification < _HUGE


def _box_is_untouched(graph: Graph, box: Region) -> bool:
    """Whether no neuron or output stays tiny, or gets huge, at some of the box's corners."""
    is_upper = np.random.default_rng(0).random((_POINTS, graph.inputs)) < 0.5
    corners = np.where(is_upper, box.upper, box.lower)
    sizes = [box.upper - box.lower]

    def step(node: Node, operands: list[np.ndarray]) -> np.ndarray:
        if isinstance(node, Activate):
            sizes.append(np.abs(operands[0]).max(0))
        return node.apply(operands)

    with np.errstate(all="ignore"):
        outputs = evaluate(graph.nodes, {graph.input: corners}, step)[graph.output]
    every = np.concatenate([*sizes, np.abs(outputs).max(0), np.abs(box.ends).max(0).clip(1)])
    return bool(((every == 0) | ((every > _TINY) & (every < _HUGE))).all())
