"""Train, verify every cell, feed the counterexamples back, and repeat."""

import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from incbab.base.errors import InputError
from incbab.base.files import PathLike
from incbab.base.guest import plain_torch
from incbab.base.options import Options
from incbab.base.writing import exclusive
from incbab.network.export import dense_model
from incbab.network.load import network_from_onnx
from incbab.session import Result, Session
from incbab.workflows.docking import artefacts, system, training
from incbab.workflows.docking.state import State, stored_settings

_STATE = "state.npz"
_FEEDBACK = 50_000  # points of each kind, each round
_NEIGHBOURHOOD = np.array([0.1, 0.1, 0.05, 0.05])


@dataclass(frozen=True)
class Docking:
    proved: int
    cells: int
    rounds: int
    seconds: float  # over all rounds, those of earlier runs included
    arithmetic: str  # what the proofs cover

    @property
    def complete(self) -> bool:
        return self.proved == self.cells


def _models(state: State) -> dict[str, bytes]:
    return {
        "step": system.step_model(state.controller, state.certificate),
        "start": dense_model(state.certificate, np.float64),
    }


def _open_state(
    out: Path, controller: PathLike | None, limit: float, samples: int, options: dict[str, Any]
) -> State:
    """The saved one, which keeps its arithmetic unless `options` name one; or a new one, saved."""
    saved = State.load(out / _STATE) if (out / _STATE).exists() else None
    kept = {"arithmetic": saved.settings["arithmetic"]} if saved else {}
    chosen = Options().changed(kept | options)
    given = None if controller is None else artefacts.read_controller(controller)
    digest = hashlib.sha256(dense_model(given)).hexdigest() if given else None
    settings = stored_settings(limit, samples, chosen.seed, digest, chosen.arithmetic)
    if saved:
        for name, value in settings.items():
            if (before := saved.settings.get(name)) != value:
                raise InputError(f"{out}: this run began with a different {name} ({before})")
        return saved
    artefacts.require_free_names(out, system.cells(limit))
    rng = np.random.default_rng(chosen.seed)
    first = given or training.starting_controller(limit, rng)
    state = State(settings, first, training.random_layers((4, 30, 30, 1), rng))
    # Options that cannot be used are refused now, before the folder is bound to them.
    Session(network_from_onnx(_models(state)["step"], "step"), **options)
    state.save(out / _STATE)  # before any other file, so that those are known to be the run's
    return state


def _feedback(
    failures: list[tuple[system.Cell, Result]], limit: float, rng: np.random.Generator
) -> np.ndarray:
    points = [training.wide_samples(_FEEDBACK, limit, rng)]
    each = _FEEDBACK // len(failures)
    for cell, result in failures:
        box = cell.query.regions[0]
        points.append(rng.uniform(box.lower, box.upper, (each, 4)))
        if result.witness is not None:
            nearby = rng.uniform(-1, 1, (each, 4)) * _NEIGHBOURHOOD * (box.lower < box.upper)
            points += [result.witness, result.witness + nearby]
    return np.concatenate(points).astype(np.float32)


def docking(
    out: PathLike,
    *,
    controller: PathLike | None = None,
    limit: float = 2.0,
    samples: int = 1_000_000,
    max_rounds: int = 50,
    timeout: float = 60.0,
    cache: PathLike | None = None,
    log: Callable[[str], None] = lambda line: None,
    **options: Any,
) -> Docking:
    """Run the loop in the folder `out`, or continue it. `timeout` is for each cell."""
    if not 1 + system.GOAL < limit <= 100 or samples < 10:
        raise InputError(
            f"the limit must be above {1 + system.GOAL} and at most 100, with 10 samples or more"
        )
    out = Path(out)
    default = Options().changed(options).arithmetic
    cells = system.cells(limit)
    artefacts.require_own_folders(out)
    with exclusive(out), plain_torch(threaded=True):
        state = _open_state(out, controller, limit, samples, options)
        seed = state.settings["seed"]
        if (arithmetic := state.settings["arithmetic"]) != default:
            log(f"{out} continues under --arithmetic {arithmetic}, with which it began")
        options = options | {"cache": cache, "arithmetic": arithmetic}
        artefacts.write_queries(out, cells)
        first = training.first_samples(samples, limit, np.random.default_rng([seed, 0]))
        while len(state.rounds) < max_rounds and not _summary(state).complete:
            start = time.perf_counter()
            number = len(state.rounds) + 1
            if not state.trained:
                trainer = training.Trainer(state.controller, state.certificate, limit)
                loss = trainer.fit(first, state.pool, np.random.default_rng([seed, number, 0]))
                state.controller, state.certificate = trainer.networks
                state.trained = True
                state.save(out / _STATE)
                log(f"round {number}: trained to a loss of {loss:.2g}")
            failures = _verify(out, state, cells, timeout, options)
            if failures:
                fresh = _feedback(failures, limit, np.random.default_rng([seed, number, 1]))
                state.pool = np.concatenate([state.pool, fresh])
            proved = len(cells) - len(failures)
            state.add_round(proved, len(cells), time.perf_counter() - start)
            state.save(out / _STATE)
            artefacts.remove_proofs(artefacts.proof_paths(out, number - 1, cells))
            log(f"round {number}: {proved} of {len(cells)} cells proved")
        artefacts.write_plot(out, state, limit)
    return _summary(state)


def _verify(
    out: Path, state: State, cells: list[system.Cell], timeout: float, options: dict[str, Any]
) -> list[tuple[system.Cell, Result]]:
    """The cells that are not proved; an undecided one proves nothing."""
    models = _models(state)
    artefacts.write_networks(out, state, models)
    sessions = {
        name: Session(network_from_onnx(model, name), **options) for name, model in models.items()
    }
    olds, news = (artefacts.proof_paths(out, len(state.rounds) + step, cells) for step in (0, 1))
    news[0].parent.mkdir(parents=True, exist_ok=True)
    warm = options.get("reuse", "full") == "full"
    failures = []
    for cell, old, new in zip(cells, olds, news, strict=True):
        result = sessions[cell.model].verify(
            cell.query,
            timeout=timeout,
            proof=None if options["cache"] else new,  # it could take nothing from a cache
            start_from=old if warm and old.exists() else None,
        )
        failures += [] if result.verdict == "unsat" else [(cell, result)]
    return failures


def _summary(state: State) -> Docking:
    last = state.rounds[-1] if state.rounds else {"proved": 0, "cells": 1}
    seconds = sum(entry["seconds"] for entry in state.rounds)
    counts = (int(last["proved"]), int(last["cells"]), len(state.rounds))
    return Docking(*counts, seconds, state.settings["arithmetic"])
