"""Which proofs and conflicts in a cache of format 2 can still be believed, about the reals.

The release that wrote them estimated its own rounding on large networks, took integers for reals,
mishandled the ends of the number line, and believed a MILP solver that fails on tiny ranges.
"""

import numpy as np

from incbab.network.graph import Graph, evaluate
from incbab.network.load import Network
from incbab.network.nodes import Activate, Node
from incbab.properties.query import Region
from incbab_kernels import FUNCTIONS

# Their slopes are bounded, so that none overflows or underflows unless its operand does.
_TAME = frozenset((
    "Cos", "Elu", "Erf", "Gelu", "HardSwish", "Linear", "Mish", "Relu", "Sigmoid", "Sin",
    "Softplus",
))  # fmt: skip
_TINY = 1e-5  # a hundred times the solver's tolerance
_HUGE = 1e30
_POINTS = 8


def network_is_untouched(network: Network) -> bool:
    graph = network.graph
    if graph is None or graph.rounds_to or graph.rooms or network.pinned is not None:
        return False
    functions = {FUNCTIONS[node.kind].name for node in graph.nodes if isinstance(node, Activate)}
    return network.expansion is not None and functions <= _TAME and graph.amplification < _HUGE


def box_is_untouched(graph: Graph, box: Region) -> bool:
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
