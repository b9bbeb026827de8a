"""Collecting a query's proof, problem by problem; and starting from an old one."""

from dataclasses import replace

from incbab.base.files import extension
from incbab.base.options import Options
from incbab.bounds.fold import fold_work
from incbab.bounds.system import System
from incbab.engines.restating import restated
from incbab.lemmas.lemma import Hints
from incbab.lemmas.old_proofs import OldProof
from incbab.lemmas.proof_files import Part, ProofFile
from incbab.network.expansion import is_small
from incbab.network.graph import Graph
from incbab.network.load import Network
from incbab.properties.problem import Problem
from incbab.properties.query import Query
from incbab.search.context import Context
from incbab.search.recorder import Derivation

_LARGER = 12  # times a small network's entries, up to which one is written out for a proof
# A cell of the inputs closes only with its ancestors' bounds, so replaying many costs more than it
# saves. Those that are bounded in the time of this many calls spare a small tree most of its steps.
_CELL_CALLS = 300
_PASSES_A_LEAF = 5  # a guess at what an old proof's tree has cost


def _obstacle(network: Network, query: Query, options: Options) -> str:
    """Why there can be no proof, as far as that shows before the checker has read the model."""
    if network.graph is None or options.engine != "native":
        return "only our own bounds come with one"
    if extension(network.source) == ".nnet":
        return "the checker reads ONNX alone"
    if query.view or query.unbounded or query.outputs > network.outputs:
        return "the checker takes linear properties of one network's outputs"
    if any(region.ball for region in query.regions):
        return "the checker takes boxes, and no L1 or L2 ball"
    if network.graph.final == "Softmax" and not restated(query, "Softmax"):
        return "behind a Softmax, the checker takes only comparisons of outputs"
    if not is_small(network.graph, _LARGER):
        return "the network is too large to be written out for one"
    return ""


class ProofWriter:
    """It ends with a proof, or with the reason why there is none. Neither changes the verdict."""

    def __init__(self, network: Network, query: Query, options: Options, file: ProofFile) -> None:
        self.lack = _obstacle(network, query, options) or file.obstacle(query)
        self._query = query
        self._file = file
        self._is_doubtful = False
        self._parts: list[Part] = []

    def give_up(self, reason: str) -> None:
        self.lack = self.lack or reason

    def add(self, derivation: Derivation, problem: Problem) -> None:
        part = self._file.part(derivation.stages(), derivation.root_ends, problem)
        self._is_doubtful |= derivation.may_part_ways
        if part is None:
            self.give_up("it was proved without a tree, and splitting did not follow in time")
        else:
            self._parts.append(part)

    def finish(self) -> bytes | None:
        if not self.lack:
            self.lack = self._file.doubt(self._parts, self._query, self._is_doubtful)
        return None if self.lack else self._file.to_bytes(self._parts)


def hints_from(old: OldProof, graph: Graph, context: Context, system: System) -> Hints | None:
    cell_work = system.hidden * system.work[-1] + 1
    most_cells = max(1, int(_CELL_CALLS * system.costs.call / cell_work))
    may_split_inputs = context.options.split != "relu"
    hints = old.hints(graph, context.problem, most_cells * may_split_inputs)
    if hints is None or hints.case_trees is None:
        return None
    work = _PASSES_A_LEAF * len(hints.case_trees.leaves) * system.work[-1]
    is_worth_a_fold = not system.on_graph and work > 2 * fold_work(system)
    return replace(hints, work=work, level=int(is_worth_a_fold))
