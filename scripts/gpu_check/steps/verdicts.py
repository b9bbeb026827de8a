"""Verdicts on the GPU, against the CPU and an independent MILP.

Each network is asked about a region that the CPU has proved safe, and about a slightly larger one
with a planted witness. The attack is off, so only sound bounds keep the second from `unsat`.
"""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import incbab
from gpu_check import models
from gpu_check.steps import Check, Facts, Setting, figure, require
from incbab.network.export import dense_model
from incbab.network.load import network_from_onnx
from incbab.properties.vnnlib.writer import query_text
from incbab_check.__main__ import judge
from oracle import least_excess, random_layers

_DOMAINS = 20_000  # for a query; these tiny networks need hundreds


class Trial(NamedTuple):
    """Nearer to the truth a search takes longer, which the interpreter cannot afford."""

    seed: int
    widths: tuple[int, ...]  # of the network that the MILP solves
    gap: float  # between a limit and the MILP's optimum
    inside: float  # the share of the proved radius that is asked about
    patience: int  # domains, in which a planted witness must not be denied


_DENSE = partial(models.dense, (4, 8, 3))
_SIGMOID = partial(models.dense, (3, 6, 3), "Sigmoid")
_CONVOLUTIONAL = partial(models.convolutional, (1, 4, 4), (3,), (6, 3))
_RESIDUAL = partial(models.residual, (1, 4, 4), (2, 3), 2, (6, 3))


def _as_large(folds: bool) -> ExitStack:
    """Send a tiny network the way of the large ones: to a fold, or to a search on its graph."""
    stack = ExitStack()
    stack.enter_context(patch("incbab.network.load.is_small", lambda graph: False))
    stack.enter_context(patch("incbab.bounds.large.root._FOLD_ADVANTAGE", 1e9 if folds else -1))
    return stack


def _verdict(session: incbab.Session, query: Any, expected: str) -> int:
    """Gives the number of domains."""
    result = session.verify(query, domains=_DOMAINS)
    require(result.verdict == expected, f"{result.verdict} in place of {expected} {result.reason}")
    return result.stats.domains


def _on_gpu(model: bytes, **options: Any) -> incbab.Session:
    network = network_from_onnx(model, "a made network")
    return incbab.Session(network, device="cuda", attack=False, reuse="off", **options)


def _around_the_optimum(trial: Trial) -> tuple[bytes, Any, Any]:
    """A network, a query that it just satisfies, and one that it just does not."""
    layers = random_layers(np.random.default_rng(trial.seed), trial.widths)
    ones = np.ones(trial.widths[0])
    optimum = least_excess(layers, -ones, ones, [[1]], np.zeros(1))
    queries = (
        incbab.linear_query(-ones, ones, ([1], [optimum + gap])) for gap in (trial.gap, -trial.gap)
    )
    return dense_model(layers), *queries


def against_the_milp(split: str, trial: Trial) -> Facts:
    model, planted, safe = _around_the_optimum(trial)
    session = _on_gpu(model, split=split)
    return {"domains": _verdict(session, planted, "sat") + _verdict(session, safe, "unsat")}


def against_the_cpu(
    make: Callable[..., bytes], way: Callable[[], ExitStack], norm: Any, trial: Trial
) -> Facts:
    model = make(seed=trial.seed)
    network = network_from_onnx(model, "a made network")
    x = models.point(network.inputs, trial.seed) / 4
    found = incbab.radius(incbab.Session(network, device="cpu"), x, norm=norm, timeout=10)
    require(0 < found.lower < found.upper < np.inf, f"the CPU found no radius: {found}")
    near = partial(incbab.robustness, x, found.label, norm=norm)
    with way():
        session = _on_gpu(model)
        # Without its attack the search may miss so narrow a witness. It must never deny it.
        planted = session.verify(near(found.upper * (1 + 1e-5)), domains=trial.patience)
        require(planted.verdict != "unsat", "unsat, although onnxruntime confirms a witness")
        domains = _verdict(session, near(trial.inside * found.lower), "unsat")
        attacker = incbab.Session(network, device="cuda")
        attacked = attacker.falsify(near(1.5 * found.upper), effort=8).verdict
        require(attacked == "sat", "the attack misses a witness that lies well inside")
    return {"radius": figure(found.lower), "planted": planted.verdict, "domains": domains}


def a_checked_proof(trial: Trial) -> Facts:
    model, _, safe = _around_the_optimum(trial)
    with tempfile.TemporaryDirectory() as folder:
        network, spec, proof = (Path(folder, name) for name in ("n.onnx", "q.vnnlib", "proof"))
        network.write_bytes(model)
        spec.write_text(query_text(safe))
        result = incbab.Session(network, device="cuda", split="relu").verify(spec, proof=proof)
        require(result.proof, f"{result.verdict}, without a proof: {result.reason}")
        status, text = judge(str(network), str(spec), str(proof))
    require(not status, text)
    return {"domains": result.stats.domains}


_KINDS: dict[str, Callable[[Trial], Facts]] = {
    "dense, splitting ReLUs": partial(against_the_milp, "relu"),
    "residual, on its graph": partial(against_the_cpu, _RESIDUAL, partial(_as_large, False), "inf"),
    "dense, splitting inputs": partial(against_the_milp, "input"),
    "convolutional": partial(against_the_cpu, _CONVOLUTIONAL, ExitStack, "inf"),
    "convolutional, folded": partial(
        against_the_cpu, _CONVOLUTIONAL, partial(_as_large, True), "inf"
    ),
    "residual": partial(against_the_cpu, _RESIDUAL, ExitStack, "inf"),
    "sigmoid": partial(against_the_cpu, _SIGMOID, ExitStack, "inf"),
    "an L2 ball": partial(against_the_cpu, _DENSE, ExitStack, 2),
    "an L1 ball": partial(against_the_cpu, _DENSE, ExitStack, 1),
    "a proof": a_checked_proof,
}


def checks(setting: Setting) -> Iterator[Check]:
    setting.gpu()
    trials = [Trial(seed, (4, 8, 8, 1), gap=1e-3, inside=0.95, patience=1000) for seed in range(3)]
    if setting.simulated:
        trials = [Trial(0, (3, 5, 4, 1), gap=0.05, inside=0.7, patience=40)]
    for trial in trials:
        for kind in setting.some(list(_KINDS), 2):
            yield Check(f"{kind}, seed {trial.seed}", partial(_KINDS[kind], trial))
