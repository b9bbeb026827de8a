"""Train, verify every cell, feed the counterexamples back, and repeat."""

import hashlib
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from incbab.errors import InputError
from incbab.files import PathLike
from incbab.guest import plain_torch
from incbab.network.export import dense_model
from incbab.network.load import network_from_onnx
from incbab.options import Options
from incbab.session import Result, Session
from incbab.workflows.docking import artefacts, system, training
from incbab.workflows.docking.state import State
from incbab.writing import exclusive

_FEEDBACK = 50_000  # points of each kind, each round
_NEIGHBOURHOOD = np.array([0.1, 0.1, 0.05, 0.05])


@dataclass(frozen=True)
class Docking:
    proved: int
    cells: int
    rounds: int
    seconds: float  # over all rounds, those of earlier runs included

    @property
    def complete(self) -> bool:
        return self.proved == self.cells


def _open_state(path: Path, controller: PathLike | None, settings: dict[str, Any]) -> State:
    given = None if controller is None else artefacts.read_controller(controller)
    settings["controller"] = given and hashlib.sha256(dense_model(given)).hexdigest()
    if path.exists():
        state = State.load(path)
        for name, value in settings.items():
            if state.settings[name] != value:
                raise InputError(f"{path.parent}: this run began with a different {name}")
        return state
    rng = np.random.default_rng(settings["seed"])
    first = given or training.starting_controller(settings["limit"], rng)
    return State(settings, first, training.random_layers((4, 30, 30, 1), rng))


def _feedback(
    failures: list[tuple[system.Cell, Result]], limit: float, rng: np.random.Generator
) -> np.ndarray:
    points, each = [training.wide_samples(_FEEDBACK, limit, rng)], _FEEDBACK // len(failures)
    for cell, result in failures:
        box = cell.query.boxes[0]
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
    out, seed, cells = Path(out), Options().changed(options).seed, system.cells(limit)
    with exclusive(out), plain_torch(threaded=True):
        state = _open_state(
            out / "state.npz", controller, {"limit": limit, "samples": samples, "seed": seed}
        )
        artefacts.write_queries(out, cells)
        first = training.first_samples(samples, limit, np.random.default_rng([seed, 0]))
        while len(state.rounds) < max_rounds and not _summary(state).complete:
            start, number = time.perf_counter(), len(state.rounds) + 1
            if not state.trained:
                trainer = training.Trainer(state.controller, state.certificate, limit)
                loss = trainer.fit(first, state.pool, np.random.default_rng([seed, number, 0]))
                (state.controller, state.certificate), state.trained = trainer.networks, True
                state.save(out / "state.npz")
                log(f"round {number}: trained to a loss of {loss:.2g}")
            failures = _verify(out, state, cells, timeout, options | {"cache": cache})
            if failures:
                fresh = _feedback(failures, limit, np.random.default_rng([seed, number, 1]))
                state.pool = np.concatenate([state.pool, fresh])
            proved, state.trained = len(cells) - len(failures), False
            state.rounds.append(
                {"proved": proved, "cells": len(cells), "seconds": time.perf_counter() - start}
            )
            state.save(out / "state.npz")
            shutil.rmtree(_proofs(out, number - 1), ignore_errors=True)
            log(f"round {number}: {proved} of {len(cells)} cells proved")
        artefacts.write_plot(out, state, limit)
    return _summary(state)


def _verify(
    out: Path, state: State, cells: list[system.Cell], timeout: float, options: dict[str, Any]
) -> list[tuple[system.Cell, Result]]:
    """The cells that are not proved; an undecided one proves nothing."""
    models = {
        "step": system.step_model(state.controller, state.certificate),
        "start": dense_model(state.certificate, np.float64),
    }
    artefacts.write_networks(out, state, models)
    sessions = {
        name: Session(network_from_onnx(model, name), **options) for name, model in models.items()
    }
    old, new = (_proofs(out, len(state.rounds) + step) for step in (0, 1))
    new.mkdir(parents=True, exist_ok=True)
    failures, warm = [], options.get("reuse", "full") == "full"
    for number, cell in enumerate(cells):
        name = f"{cell.model}_{number}.proof"
        result = sessions[cell.model].verify(
            cell.query,
            timeout=timeout,
            proof=None if options["cache"] else new / name,  # it could take nothing from a cache
            start_from=old / name if warm and (old / name).exists() else None,
        )
        failures += [] if result.verdict == "unsat" else [(cell, result)]
    return failures


def _proofs(out: Path, number: int) -> Path:
    """Each round has a folder, so that one which is interrupted starts again as it first did."""
    return out / "proofs" / f"round_{number}"


def _summary(state: State) -> Docking:
    last = state.rounds[-1] if state.rounds else {"proved": 0, "cells": 1}
    seconds = sum(entry["seconds"] for entry in state.rounds)
    return Docking(int(last["proved"]), int(last["cells"]), len(state.rounds), seconds)
