"""`incbab certify`."""

import hashlib
import math
import warnings
from argparse import Namespace
from collections import defaultdict
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from incbab.base.files import blaming
from incbab.cli.commands.per_input import Loaded, load
from incbab.cli.parser import options_from
from incbab.cli.progress import log
from incbab.cli.runs import execute
from incbab.inputs.accuracy import accuracy_of, batch_size, chance_doubt
from incbab.inputs.datasets import true_labels
from incbab.runs.jobs import Batch, Job, Row


def _batches(loaded: Loaded, labels: np.ndarray | None) -> list[Batch]:
    inputs = loaded.data.inputs
    files = loaded.data.files
    size = batch_size(inputs)
    batches = []
    for start in range(0, len(loaded.indices), size):
        keys = loaded.indices[start : start + size]
        own = inputs._replace(stored=inputs.stored[keys])
        names = [str(files[k]) for k in keys if files]
        batches.append(Batch(keys, own, None if labels is None else labels[keys], names))
    return batches


def _figures(rows: list[Row], radii: int, labelled: bool) -> dict[str, Any]:
    accuracy = accuracy_of(rows, radii)
    is_known = labelled and not math.isnan(accuracy.clean)
    return accuracy._asdict() | ({} if is_known else {"clean": None})


def _headline(rows: list[Row], clean: float | None, labelled: bool) -> str:
    text = f"{len(rows)} input{'s' * (len(rows) != 1)}"
    failed = sum("correct" not in row for row in rows)
    if not labelled:
        text += " without labels: the shares are of those that keep the network's own prediction"
    elif clean is not None:
        text += f", clean accuracy {clean:.2%}"
        text += f" of the {len(rows) - failed} that could be run" if failed else ""
    return f"{text}; {failed} failed, counted as undecided" if failed else text


def _table(rows: list[Row], radii: list[float], labelled: bool) -> str:
    clean, certified, attacked = _figures(rows, len(radii), labelled).values()
    lines = [_headline(rows, clean, labelled), "   epsilon  certified   attacked  undecided"]
    for radius, least, most in zip(radii, certified, attacked, strict=True):
        lines.append(
            f"{radius:10.6g}{least:11.2%}{most:11.2%}{round((most - least) * len(rows)):11}"
        )
    return "\n".join(lines)


def main(args: Namespace) -> None:
    loaded = load(args)
    path = Path(args.net).absolute()
    with blaming(args.inputs[0]) if args.labels is None else nullcontext():
        truth = true_labels(loaded.data, args.labels, loaded.classes)
    labelled = truth is not None
    labels = None if truth is None else truth.values
    reading = loaded.data.reading(truth)
    digest = None if labels is None else hashlib.sha256(labels.tobytes()).hexdigest()
    batches = _batches(loaded, labels)
    rows = defaultdict[str, list[Row]](list)

    def jobs(variant: Namespace, number: int) -> list[Job]:
        settings = {"epsilon": args.epsilon} | loaded.shared
        rest = (np.empty(0), settings, variant.timeout, options_from(variant), args.cache)
        job = Job(number, 0, "certify", path, *rest)
        return [replace(job, key=key, batch=batch) for batch in batches for key in batch.keys]

    def totals() -> dict[str, Any]:
        shares = {name: _figures(own, len(args.epsilon), labelled) for name, own in rows.items()}
        return {
            "epsilon": args.epsilon,
            **shares.get("", {"variants": shares}),
            "read": reading._asdict(),
        }

    fixed = loaded.fixed | {"epsilon": args.epsilon, "labels": digest}
    for plan, row, _ in execute(args, ("timeout",), fixed, loaded.files, jobs, totals):
        (own := rows[plan.name]).append(row)
        if "error" in row:
            log(f"input {row['index']} failed: {row['error']}")
        # Early, so that a long run on misread inputs can be stopped.
        if labelled and len(own) == min(100, len(loaded.indices)) and plan.name == next(iter(rows)):
            correct = [one["correct"] for one in own if "correct" in one]
            if doubt := chance_doubt(correct, loaded.classes):
                warnings.warn(doubt, stacklevel=1)
    if not args.json:
        for name, own in rows.items():
            print(f"{name}{': ' if name else ''}{_table(own, args.epsilon, labelled)}")
        print(reading)
