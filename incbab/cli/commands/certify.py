"""`incbab certify`."""

import hashlib
import warnings
from argparse import Namespace
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from incbab.cli.commands.per_input import Loaded, load
from incbab.cli.parser import options_from
from incbab.cli.progress import log
from incbab.cli.runs import execute
from incbab.files import blaming
from incbab.inputs.accuracy import accuracy_of, batch_size, chance_doubt, check_units
from incbab.inputs.datasets import labels_of
from incbab.runs.jobs import Batch, Job, Row


def _batches(loaded: Loaded, labels: np.ndarray | None) -> list[Batch]:
    (inputs, _, files), size, batches = loaded.data, batch_size(loaded.data.inputs), []
    for start in range(0, len(loaded.indices), size):
        keys = loaded.indices[start : start + size]
        own, names = (
            inputs._replace(stored=inputs.stored[keys]),
            [str(files[k]) for k in keys if files],
        )
        batches.append(Batch(keys, own, None if labels is None else labels[keys], names))
    return batches


def _table(rows: list[Row], radii: list[float]) -> str:
    clean, certified, attacked = accuracy_of(rows, len(radii))
    lines = [
        f"{len(rows)} input{'s' * (len(rows) != 1)}, clean accuracy {clean:.2%}",
        "   epsilon  certified   attacked  undecided",
    ]
    for radius, least, most in zip(radii, certified, attacked, strict=True):
        lines.append(
            f"{radius:10.6g}{least:11.2%}{most:11.2%}{round((most - least) * len(rows)):11}"
        )
    return "\n".join(lines)


def main(args: Namespace) -> None:
    loaded, path = load(args), Path(args.net).absolute()
    with blaming(args.inputs[0]):
        labels = labels_of(loaded.data, args.labels, loaded.classes)
        check_units(loaded.data.inputs, labels is not None, "mean" in loaded.shared)
    digest = None if labels is None else hashlib.sha256(labels.tobytes()).hexdigest()
    batches, rows = _batches(loaded, labels), defaultdict[str, list[Row]](list)

    def jobs(variant: Namespace, number: int) -> list[Job]:
        settings = {"epsilon": args.epsilon} | loaded.shared
        rest = (np.empty(0), settings, variant.timeout, options_from(variant), args.cache)
        job = Job(number, 0, "certify", path, *rest)
        return [replace(job, key=key, batch=batch) for batch in batches for key in batch.keys]

    def totals() -> dict[str, Any]:
        shares = {name: accuracy_of(own, len(args.epsilon))._asdict() for name, own in rows.items()}
        return {"epsilon": args.epsilon} | shares.get("", {"variants": shares})

    fixed = loaded.fixed | {"epsilon": args.epsilon, "labels": digest}
    for plan, row, _ in execute(args, ("timeout",), fixed, loaded.files, jobs, totals):
        (own := rows[plan.name]).append(row)
        if "error" in row:
            log(f"input {row['index']} failed: {row['error']}")
        # Early, so that a long run on misread inputs can be stopped.
        if len(own) == min(100, len(loaded.indices)) and plan.name == next(iter(rows)):
            correct = [one["correct"] for one in own if "correct" in one]
            if doubt := chance_doubt(correct, loaded.classes):
                warnings.warn(doubt, stacklevel=1)
    for name, own in () if args.json else rows.items():
        print(f"{name}{': ' if name else ''}{_table(own, args.epsilon)}")
