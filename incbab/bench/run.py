"""Verify every instance of a list, one row of `results.csv` each."""

import csv
import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from incbab.bench.instances import Instance
from incbab.clock import Deadline
from incbab.errors import InputError, OutOfBudget
from incbab.network.load import load_network
from incbab.options import Options
from incbab.session import Session
from incbab.spec.witness import Witness, witness_text
from incbab.stats import Stats
from incbab_kernels.warm import warm


def run_instances(
    instances: list[Instance], out: Path, options: Options, timeout: float | None
) -> Iterator[dict[str, Any]]:
    warm()
    (out / "witnesses").mkdir(parents=True, exist_ok=True)
    columns = ["onnx", "vnnlib", "verdict", "seconds", "witness", *Stats().as_dict(), "error"]
    with (out / "results.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        for number, instance in enumerate(instances):
            start, deadline = time.perf_counter(), Deadline.after(timeout or instance.timeout)
            row: dict[str, Any] = {"onnx": instance.onnx, "vnnlib": instance.vnnlib}
            try:
                session = Session(load_network(instance.network, deadline), **asdict(options))
                result = session.verify(instance.spec, timeout=deadline.remaining)
                row |= {"verdict": result.verdict, **result.stats.as_dict()}
                if result.witness is not None and result.output is not None:
                    row["witness"] = f"witnesses/{number}.txt"
                    text = witness_text(Witness(result.witness, result.output))
                    (out / row["witness"]).write_text("sat\n" + text)
            except OutOfBudget:
                row["verdict"] = "timeout"
            except InputError as error:
                row |= {"verdict": "error", "error": str(error)}
            row["seconds"] = round(time.perf_counter() - start, 4)
            writer.writerow(row)
            file.flush()
            yield row
