"""All that a session can ask. Each question is rewritten by `prepare`, and answered on one graph.

An `unsat` is about the model as it runs. Where room for its rounding leaves no proof, the reals are
asked too, so as to find a plain witness or to say why the verdict is `unknown`.
"""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from incbab.attack.goals import Objective
from incbab.base.errors import InputError, OutOfBudget
from incbab.base.options import Options, suggestion
from incbab.base.parts import Part
from incbab.base.stats import Meter
from incbab.bounds.backend import check_device
from incbab.engines import screening, without_search
from incbab.engines.enumeration import EnumerationEngine
from incbab.engines.fallback import FallbackEngine
from incbab.engines.prepare import Rewriter, untied, whole
from incbab.engines.proving import ProofWriter
from incbab.engines.screening import Screened
from incbab.engines.solve import Answer, Request, solve
from incbab.engines.workspace import Workspace
from incbab.lemmas.old_proofs import OldProof, passed_over
from incbab.lemmas.proof_files import ProofFile
from incbab.network.graph import Folding
from incbab.network.importer.translate import SOFTMAXES
from incbab.network.load import Network
from incbab.properties.query import Query
from incbab.properties.witness import Witness
from incbab.search.branching import RULES

_ONLY_REAL = (
    "the property holds over the reals, but by less than the model's {} can round or overflow, "
    "and no witness was found; --arithmetic real accepts that"
)
_ORDERED = (
    "some constants that the model computes depend on the order of its sums, which "
    "--arithmetic float32 does not cover; --arithmetic model takes onnxruntime's"
)


def check_options(options: Options) -> None:
    """The checks that `Options` cannot make without torch."""
    check_device(options.device)
    if options.branching not in RULES:
        hint = suggestion(options.branching, RULES)
        raise InputError(f"branching cannot be {options.branching!r}; {hint}")


class Engine:
    def __init__(
        self, networks: Mapping[str, Network], options: Options, cache: Path | None
    ) -> None:
        self.space = Workspace(options, cache)
        self._options = options
        self._rewriter = Rewriter(networks, options)
        self._latest_fallback: tuple[Network, FallbackEngine] | None = None
        is_ours = not self._fallback(self._rewriter.first)  # which refuses unsuitable options
        if is_ours:
            self._readings(self._rewriter.first)  # so that no query's time goes into importing
        if cache is not None and (options.reuse == "off" or not is_ours):
            cause = "reuse is off" if is_ours else "only our own search keeps anything"
            warnings.warn(f"{cache}: the cache is not used, since {cause}", stacklevel=3)

    def _fallback(self, network: Network) -> FallbackEngine | None:
        """For a network that is beyond our operators, or for a second opinion."""
        options = self._options
        is_ours = network.graph is not None and options.engine == "native"
        if options.arithmetic == "float32" and not (is_ours and network.runtime.dtype == "float32"):
            raise InputError(
                f"{network.source}: float32 arithmetic needs a float32 model, and our own bounds"
            )
        if is_ours:
            return None
        if self._latest_fallback is None or self._latest_fallback[0] is not network:
            enumerates = network.integers.any() and options.engine == "native"
            kind = EnumerationEngine if enumerates else FallbackEngine
            self._latest_fallback = (network, kind(network, network.limitation, options))
        return self._latest_fallback[1]

    def _readings(self, network: Network) -> list[Network]:
        """Those that an `unsat` must hold for.

        The room covers the reals too, unless the model's constants are not the reals'.
        """
        assert network.graph
        if not self._options.has_room:
            return [network.over_the_reals]
        if network.graph.folding == Folding.EXACT:
            return [network]
        return [network, network.over_the_reals]

    def _cannot_cover(self, network: Network) -> bool:
        assert network.graph
        return self._options.arithmetic == "float32" and network.graph.folding == Folding.ORDERED

    def proof_writer(self, query: Query) -> ProofWriter:
        if self._options.shorten:
            warnings.warn("shorten is left out, since a proof cannot use conflicts", stacklevel=3)
        return ProofWriter(self._rewriter.first, query, self._options, self._proof_file)

    @cached_property
    def _proof_file(self) -> ProofFile:
        return ProofFile(self._rewriter.first, self._options.arithmetic)

    def solve(self, request: Request, meter: Meter) -> Answer:
        query = request.asked
        network = self._rewriter.network_for(query, meter)
        if fallback := self._fallback(network):
            if request.old_proof:
                passed_over(request.old_proof.path, "only our own search can start from one")
            answer = Answer(*fallback.solve(query, meter))
        else:
            answer = self._decide(self._rewriter.pinned(network, query, meter), request, meter)
        witness = untied(answer.witness, query)
        return Answer("unknown" if answer.witness and not witness else answer.verdict, witness)

    def _decide(self, network: Network, request: Request, meter: Meter) -> Answer:
        readings = self._readings(network)
        writer = request.writer if request.writer and not request.writer.lack else None
        # A proof is about float32, or else about the reals; and it needs the network written out.
        proved_on = readings[0 if self._options.arithmetic == "float32" else -1]
        for reading in readings:
            writes = reading is proved_on and reading.expansion is not None
            meter.met_rounding = False
            answer = self._ask(reading, replace(request, writer=writer if writes else None), meter)
            if answer.verdict == "unknown" and meter.met_rounding and reading.graph:
                return (
                    self._ask_the_reals(reading, request, meter)
                    if reading.graph.rounds_to
                    else answer
                )
            if answer.verdict != "unsat":
                return answer
            if self._cannot_cover(network):
                meter.reason = _ORDERED
                return Answer("unknown")
        if writer and proved_on.expansion is None:
            self._prove_written_out(proved_on, request, writer, meter)
        return Answer("unsat")

    def _ask_the_reals(self, network: Network, request: Request, meter: Meter) -> Answer:
        """The search has stopped at a near miss. A plain witness may still lie elsewhere."""
        if not self._options.allows(Part.REALS):
            return Answer("unknown")
        meter.count(Part.REALS)
        answer = self._ask(network.over_the_reals, replace(request, writer=None), meter)
        if answer.verdict != "unsat":
            return answer
        meter.reason = _ONLY_REAL.format(network.runtime.dtype)
        return Answer("unknown")

    def _prove_written_out(
        self, network: Network, request: Request, writer: ProofWriter, meter: Meter
    ) -> None:
        """The verdict stands. What the search on the graph has left is this one's hint."""
        if self._options.arithmetic != "float32":
            network = network.over_the_reals
        try:
            if self._ask(network.written_out, request, meter).verdict != "unsat":
                writer.give_up(
                    meter.reason or "the search on the written-out network was undecided"
                )
        except OutOfBudget:
            writer.give_up("the budget ran out while it was searched for")

    def _ask(self, network: Network, request: Request, meter: Meter) -> Answer:
        assert network.graph
        query = request.asked
        # To the checker, a last Sigmoid is a layer like any other.
        keeps_head = request.writer and network.graph.final not in SOFTMAXES
        body, before = self._rewriter.without_head(
            whole(network) if keeps_head else network, query, meter
        )
        answer = self._solve(body, before, request, meter)
        # The cases for a flat sigmoid are coarse, and the whole model's bounds may do better.
        if answer.verdict == "unknown" and len(before.cases) > len(query.cases):
            if request.writer:
                request.writer.give_up("behind a Softmax, the checker takes only comparisons")
            return self._solve(whole(network), query, request, meter)
        return answer

    def _solve(self, network: Network, query: Query, request: Request, meter: Meter) -> Answer:
        assert network.graph
        old = request.old_proof
        if old and not old.fits(network.graph):
            if network.graph.final and old.fits(whole(network).graph or network.graph):
                return solve(self.space, whole(network), request.asked, request, meter)
            passed_over(old.path, "it is for another architecture")
            request = replace(request, old_proof=None)
        return solve(self.space, network, query, request, meter)

    def old_proof(self, path: Path) -> OldProof | None:
        return OldProof.read(path, self._rewriter.first.model)

    def minimise(self, request: Request, objective: Objective, meter: Meter) -> str:
        """`unsat` once `objective.least` has reached its limit. It holds after a timeout too."""
        query = request.asked
        network = self._rewriter.network_for(query, meter)
        if fallback := self._fallback(network):
            return fallback.minimise(query, objective, meter)
        network = self._rewriter.pinned(network, query, meter)
        if self._cannot_cover(network):
            meter.reason = _ORDERED
            return "unknown"
        verdicts = set()
        least = []
        for reading in self._readings(network):  # each with the whole budget in domains
            meter.renew_domains()
            objective.least = np.full_like(objective.least, -np.inf)
            try:
                own = replace(request, objective=objective)
                verdicts.add(solve(self.space, whole(reading), query, own, meter).verdict)
            except OutOfBudget:
                verdicts.add("timeout")
            least.append(objective.least)
        objective.least = np.min(least, 0)
        return next(verdict for verdict in ("unknown", "timeout", "unsat") if verdict in verdicts)

    def falsify(
        self, query: Query, start: np.ndarray | None, effort: int, meter: Meter
    ) -> Witness | None:
        network = self._rewriter.network_for(query, meter)
        if fallback := self._fallback(network):
            return untied(fallback.falsify(query, meter), query)
        body, before = self._rewriter.without_head(self._readings(network)[0], query, meter)
        return untied(without_search.falsify(self.space, body, before, start, effort, meter), query)

    def screen(self, queries: Sequence[Query], meter: Meter) -> Screened:
        """Those that a first look at all of them together decides."""
        by_network: dict[Network, dict[int, Query]] = {}
        for number, query in enumerate(queries):
            network = self._rewriter.network_for(query, meter)
            if not self._fallback(network):
                by_network.setdefault(network, {})[number] = query
        answers: Screened = {}
        with suppress(OutOfBudget):
            for network, own in by_network.items():
                answers |= self._screen(network, own, meter)
        return answers

    def _screen(self, network: Network, queries: dict[int, Query], meter: Meter) -> Screened:
        reading, *others = self._readings(network)
        by_body: dict[Network, dict[int, Query]] = {}
        for number, query in queries.items():
            body, before = self._rewriter.without_head(reading, query, meter)
            by_body.setdefault(body, {})[number] = before
        answers: Screened = {}
        for body, own in by_body.items():
            for number, found in screening.screen(self.space, body, own, queries, meter).items():
                witness = untied(found, queries[number])
                if witness or not (found or others):
                    answers[number] = witness
        return answers

    def enclose(self, query: Query, meter: Meter) -> np.ndarray:
        if query.view:
            raise InputError(f"{query.source}: bounds are given for one network's outputs alone")
        network = self._rewriter.network_for(query, meter)
        if fallback := self._fallback(network):
            return fallback.enclose(query, meter)
        network = self._rewriter.pinned(network, query, meter)
        if self._cannot_cover(network):
            return without_search.anything(network.outputs)
        readings = map(whole, self._readings(network))
        ends = np.stack([without_search.enclose(self.space, own, query, meter) for own in readings])
        return np.stack([ends[:, 0].min(0), ends[:, 1].max(0)])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Of each output, before any final Softmax: (outputs, inputs)."""
        network = self._rewriter.first
        if fallback := self._fallback(network):
            return fallback.model.jacobian(x)
        network = self._readings(network)[0]
        assert network.graph
        body = network if network.graph.final in SOFTMAXES else whole(network)
        space = self.space
        return space.on_best_device(
            body, Meter(), lambda on: space.device_graph(body, on).jacobian(x)
        )

    def forget(self) -> None:
        self.space.store.forget()
