"""The main job: `incbab bench` on the GPU, with its solver in a process of its own."""

import csv
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import numpy as np

import incbab
from gpu_check import models
from gpu_check.steps import Check, Facts, Setting, figure, require
from incbab.properties.vnnlib.writer import query_text

_NETWORKS = {
    "dense": lambda: models.dense((5, 10, 10, 3)),
    "convolutional": lambda: models.convolutional((1, 8, 8), (3,), (10, 3)),
}


def _write_instances(folder: Path, names: list[str]) -> list[str]:
    """For each network, a property that the CPU proves and one that it refutes; their verdicts."""
    lines, verdicts = [], []
    for name in names:
        (folder / f"{name}.onnx").write_bytes(_NETWORKS[name]())
        session = incbab.Session(folder / f"{name}.onnx", device="cpu")
        x = models.point(int(np.prod(session.input_shape)))
        found = incbab.radius(session, x, timeout=10)
        for verdict, epsilon in (("unsat", found.lower / 2), ("sat", 2 * found.upper)):
            query = session.as_query(incbab.robustness(x, found.label, epsilon))
            (folder / f"{name}_{verdict}.vnnlib").write_text(query_text(query))
            lines.append(f"{name}.onnx,{name}_{verdict}.vnnlib,60\n")
            verdicts.append(verdict)
    (folder / "instances.csv").write_text("".join(lines))
    return verdicts


def _bench(setting: Setting) -> Facts:
    from incbab.cli.main import main

    for module in ("rich", "highspy", "pysat"):  # the command would report one as its own failure
        import_module(module)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        expected = _write_instances(folder, list(setting.some(list(_NETWORKS))))
        status = main(
            ["bench", f"{name}/instances.csv", "--device", "cuda", "--out", f"{name}/run"]
        )
        require(not status, f"the command ended with status {status}")
        rows = list(csv.DictReader((folder / "run/results.csv").read_text().splitlines()))
    verdicts = [row["verdict"] for row in rows]
    errors = " ".join(row["error"] for row in rows)
    require(verdicts == expected, f"{verdicts} in place of {expected} {errors}")
    return {"rows": len(rows), "slowest": figure(max(float(row["seconds"]) for row in rows))}


def checks(setting: Setting) -> Iterator[Check]:
    setting.gpu()
    yield Check("bench --device cuda", lambda: _bench(setting))
