"""What a tree does with one batch, if it bounds quadratically. All else is as in `expansion`.

A domain is closed by the first of these that gives it a positive bound:

1. The form that closed it before, in an earlier query or an old proof. That is tested again.
2. For a whole case, the last form that was found convex on this fold. That needs no test.
3. A form from the proposer, which starts where the domain's parent ended.

Why it is sound: each of the three ends in `bounds/quadratic/rule.py`, on this domain or on one that
has fewer splits. In that case the conflict has only those.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from incbab.base.parts import Part
from incbab.bounds.backend import fetch
from incbab.bounds.neurons import Root
from incbab.bounds.quadratic.attempt import Attempt, Start
from incbab.bounds.quadratic.multipliers import Certificate
from incbab.bounds.quadratic.solver import Solver
from incbab.lemmas.trace import Quadratic, Trace
from incbab.search import splits
from incbab.search.context import Context
from incbab.search.domains import Domains
from incbab.search.expansion import Expansion
from incbab.search.learning import ConflictLearner
from incbab.search.modes import Mode
from incbab.search.old_forms import named, on_another_domain, tested_again
from incbab.search.recorder import Recorder
from incbab_kernels import BETA, UPPER

_STARTS = 16  # for the attack, from the worst domain of a batch
_ATTACK_STEPS = 8
_MOST_PARENTS = 512  # whose moments are kept, at under a megabyte each
# Splits that together gained no more than this share of a domain's estimate are taken back. At 0.5
# the second attempts cost more than the short conflicts save.
_SPARED = 0.15
_MISSES = 2  # in a row, after which rivals no longer try each other's forms; 3% of such tries close


class _Parent(NamedTuple):
    end: Start
    estimate: float
    gains: dict[int, float]  # by neuron: what each of its splits has added to the estimate
    neuron: int  # that it was split on


@dataclass
class QuadraticState:
    """What the batches of one tree share. It knows domains by their nodes."""

    context: Context
    parents: dict[int, _Parent] = field(default_factory=dict)
    old_forms: dict[int, Quadratic] = field(default_factory=dict)
    convex: Certificate | None = None  # the latest that has kept its factor
    misses: int = 0
    _solver: Solver | None = None

    def expect(self, trace: Trace, first_node: int) -> None:
        for leaf in trace.leaves.tolist():
            if old := trace.quadratics.get(int(trace.source[leaf])):
                self.old_forms[first_node + leaf] = old

    def solver(self, root: Root) -> Solver:
        if not self._solver or self._solver.root is not root:
            self._solver = Solver(root, self.context.meter)
            self.parents.clear()
        if self.convex and self.convex.convex.reduced.system is not root.system.layout:
            self.convex = None
        return self._solver


@dataclass
class _Work:
    """On one domain, on the host."""

    node: int
    bounds: np.ndarray  # (2, N)
    path: np.ndarray  # (N,)
    weights: np.ndarray  # (rows,)
    parent: _Parent | None
    attempt: Attempt | None = None
    certificate: Certificate | None = None

    @property
    def gains(self) -> dict[int, float]:
        if not (self.parent and self.attempt):
            return {}
        latest = max(self.attempt.estimate - self.parent.estimate, 0)
        return self.parent.gains | {self.parent.neuron: latest}


def _row_weights(betas: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Those of the linear bound, if it has any."""
    is_used = limits < np.inf
    weights = np.nan_to_num(betas, posinf=0).clip(0) * is_used
    weights = weights if weights.any() else is_used
    return (weights / max(weights.sum(), 1e-30)).astype(np.float32).astype(float)


class QuadraticExpansion(Expansion):
    def __init__(
        self,
        state: QuadraticState,
        context: Context,
        root: Root,
        mode: Mode,
        learner: ConflictLearner,
        recorder: Recorder | None,
        batch: Domains,
    ) -> None:
        super().__init__(context, root, mode, learner, recorder, batch)
        self._state = state
        self._solver = state.solver(root)
        self._works: dict[int, _Work] = {}  # by their places in the batch

    def bound(self) -> None:
        """A domain with no open ReLU is left to the linear bound, and to its program."""
        super().bound()
        batch = self._batch
        hidden = self._system.hidden
        is_ours = self._system.relaxed(batch.bounds).any(1) & ~batch.empty()
        ours, node, bounds, path, betas, value = fetch(
            is_ours,
            batch.node,
            batch.bounds,
            batch.path,
            batch.duals[:, BETA, hidden:],
            batch.value,
        )
        for i in np.flatnonzero(ours).tolist():
            weights = _row_weights(betas[i], bounds[i, UPPER, hidden:])
            parent = self._state.parents.pop(int(node[i]), None)
            self._works[i] = _Work(int(node[i]), bounds[i], path[i].copy(), weights, parent)
        self._try_old_forms()
        self._try_convex_form()
        self._propose([work for work in self._works.values() if not work.certificate])

        value = value.copy()
        for i, work in self._works.items():
            if work.certificate:
                value[i] = work.certificate.value
                self._keep(work, work.certificate)
                batch.path[i] = self._system.tensor(work.path)
            elif work.attempt:
                value[i] = np.fmin(np.fmax(work.attempt.estimate, value[i]), 0)
        batch.value.copy_(self._system.tensor(value))

    def _try_old_forms(self) -> None:
        old_forms = self._state.old_forms
        works = [work for work in self._works.values() if work.node in old_forms]
        jobs = [
            partial(tested_again, self._solver, old_forms.pop(own.node), own.bounds, own.weights)
            for own in works
        ]
        self._meter.work += len(jobs) * self._solver.test_work
        for work, certificate in zip(works, self._solver.team.run(jobs), strict=True):
            work.certificate = certificate

    def _try_convex_form(self) -> None:
        state = self._state
        for work in self._works.values():
            if not state.convex or state.misses >= _MISSES:
                return
            if not (work.certificate or work.path.any()):
                self._meter.work += self._solver.solve_work
                found = on_another_domain(self._solver, state.convex, work.bounds, work.weights)
                work.certificate = found
                state.misses = 0 if found else state.misses + 1
                if found:
                    self._meter.count(Part.CONVEXITY)

    def _propose(self, works: list[_Work]) -> None:
        solver = self._solver
        solver.prepare([work.weights for work in works])
        for work in works:
            start = work.parent.end if work.parent else None
            work.attempt = solver.attempt(solver.domain(work.bounds), work.weights, start)
        if works and works[0].attempt and not works[0].path.any():
            works[0].attempt.keeps_factor = True
        if self._learner.wants_short_conflicts and any(work.parent for work in works):
            solver.run([work.attempt for work in works if work.attempt], until_test=True)
            self._try_fewer_splits(works)
        works = [work for work in works if not work.certificate]
        solver.run([work.attempt for work in works if work.attempt])
        for work in works:
            work.certificate = work.attempt.certificate if work.attempt else None

    def _try_fewer_splits(self, works: list[_Work]) -> None:
        """For short conflicts: a domain with much to spare is tested without its weakest splits."""
        solver = self._solver
        trials = []
        for work in works:
            if not (work.attempt and work.attempt.is_ready and (gains := work.gains)):
                continue
            weakest = np.array(sorted(gains, key=gains.__getitem__))
            spared = weakest[np.cumsum(sorted(gains.values())) < _SPARED * work.attempt.estimate]
            if len(spared):
                bounds = work.bounds.copy()
                bounds[:, spared] = solver.bounds[:, spared]
                wider = solver.attempt(solver.domain(bounds), work.weights, work.attempt.end)
                trials.append((work, spared, wider))
        solver.run([wider for _, _, wider in trials])
        for work, spared, wider in trials:
            if wider.certificate:
                work.certificate = wider.certificate
                work.path[spared] = 0

    def _keep(self, work: _Work, certificate: Certificate) -> None:
        assert self._recorder
        self._recorder.note_quadratic(work.node, named(self._system, certificate))
        if certificate.convex.factor_bytes:
            self._state.convex = certificate

    def _note(self, prover: Recorder, closed: Domains) -> None:
        """The others were noted with their forms."""
        nodes = [work.node for work in self._works.values()]
        is_linear = ~torch.isin(closed.node, closed.node.new_tensor(nodes))
        super()._note(prover, closed.where(is_linear))
        prover.close(closed.node)

    def _open_attempts(self) -> dict[int, Attempt]:
        works = self._works.items()
        return {i: work.attempt for i, work in works if work.attempt and self._is_open[i]}

    def try_minimisers(self) -> None:
        if not (attempts := self._open_attempts()):
            return
        worst = min(attempts, key=lambda i: attempts[i].estimate)
        slopes = self._system.tensor(-attempts[worst].directions(_STARTS))
        case = self._batch.case[worst].repeat(_STARTS)
        box = self._root.ranges.box
        self._context.attack.from_minimisers(self._system, case, box, slopes, _ATTACK_STEPS)

    def _split_neurons(self, index: Tensor, levels: int) -> Domains:
        if self._context.options.branching != "auto":
            return super()._split_neurons(index, 1)
        attempts = self._open_attempts()
        places = index.tolist()
        neurons = self._solver.reduced.open[[attempts[i].split_scores().argmax() for i in places]]
        neuron = self._system.tensor(neurons)
        no_coefficient = torch.zeros_like(neuron)
        children = splits.split_neurons(
            self._root, self._batch, index, neuron, no_coefficient, self._recorder
        )
        parents = self._state.parents
        for i, own, nodes in zip(
            places, neurons.tolist(), children.node.view(-1, 2).tolist(), strict=True
        ):
            parent = _Parent(attempts[i].end, attempts[i].estimate, self._works[i].gains, own)
            parents.update(dict.fromkeys(nodes, parent))
        while len(parents) > 2 * _MOST_PARENTS:
            del parents[next(iter(parents))]
        return children
