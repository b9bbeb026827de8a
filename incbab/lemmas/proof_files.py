"""What the checker will make of a model and of a proof for it, asked before the file is written."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from incbab.base.errors import InputError
from incbab.base.files import locate, read_text
from incbab.lemmas.proofs import Stage, assemble
from incbab.network.graph import Folding
from incbab.network.load import Network
from incbab.properties.problem import Problem
from incbab.properties.query import Query
from incbab_check import BadFile, Invalid, check, claim
from incbab_check.model import Model, read_model
from incbab_check.proof import Part, Proof

__all__ = ["Part", "ProofFile"]

_TINY = 100  # neurons or inputs: up to here exact ties are common, and checking costs nothing
_AGREEMENT = 1e-4  # of the largest value: two readings of one model differ by far less


class ProofFile:
    """For all the proofs about one network."""

    def __init__(self, network: Network, arithmetic: str) -> None:
        """A proof covers float32's worst case, or else the reals."""
        self.arithmetic = "float32" if arithmetic == "float32" else "real"
        self._network = network

    @cached_property
    def _reading(self) -> Model | str:
        try:
            return read_model(self._network.model, self.arithmetic)
        except BadFile as error:
            return str(error)

    @property
    def _model(self) -> Model:
        assert isinstance(self._reading, Model)
        return self._reading

    def obstacle(self, query: Query) -> str:
        """Why the checker would not read the model as we do; empty if it would."""
        if isinstance(self._reading, str):
            return self._reading
        if query.regions and not self._has_our_names(query.regions[0].ends):
            return "the checker takes this model apart into other neurons than we do"
        return ""

    def _has_our_names(self, ends: np.ndarray) -> bool:
        """By the value of every neuron, at some point of the box."""
        network = self._network
        assert network.graph
        graph = (
            network.with_head.graph
            if network.graph.final and not self._model.softmax
            else network.graph
        )
        assert graph
        share = np.random.default_rng(0).random(graph.inputs)
        x = ends[0] * share + ends[1] * (1 - share)
        with np.errstate(all="ignore"):
            ours = np.nan_to_num(graph.neurons_at(x))
            theirs = np.nan_to_num(self._model.neurons_at(x))
            tolerance = _AGREEMENT * np.abs(ours).max(initial=0)
            return ours.shape == theirs.shape and bool((np.abs(ours - theirs) <= tolerance).all())

    def part(self, stages: Sequence[Stage], root_ends: np.ndarray, problem: Problem) -> Part | None:
        """None if some case has no finished tree."""
        cases = np.arange(len(problem.cases))
        if self._model.softmax:  # the cases for scores that underflow are not about the reals
            on_outputs = [bool(form.outputs) for form in problem.forms]
            cases = cases[(problem.limits[:, on_outputs] >= 0).all(1)]
        return assemble(stages, root_ends, problem, cases) if stages else None

    def to_bytes(self, parts: list[Part]) -> bytes:
        return Proof(self.arithmetic, parts).to_bytes()

    def doubt(self, parts: list[Part], query: Query, is_doubtful: bool) -> str:
        """Try the checker at once where it might find other bounds than we did, or read less."""
        model = self._model
        proof = Proof(self.arithmetic, parts)
        assert self._network.graph
        is_smooth = any(function != "Relu" for function, _ in model.activations)
        is_tiny = model.inputs + sum(size for _, size in model.activations) <= _TINY
        has_other_constants = self._network.graph.folding != Folding.EXACT
        try:
            if model.inputs <= _TINY and locate(query.source).is_file():
                text = read_text(Path(query.source)).encode()
                cases = claim.read_claim(text, model.inputs, model.outputs, model.ports)
                check.check_coverage(model, cases, proof)
            if (
                is_doubtful
                or is_smooth
                or is_tiny
                or (has_other_constants and self.arithmetic == "float32")
            ):
                check.check(model, [], proof)
        except (BadFile, Invalid, InputError) as error:
            return f"the checker would not accept it ({error})"
        return ""
