"""Reading run folders, and judging them against each other."""

import json
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath

from incbab.inputs.accuracy import Accuracy, accuracy_of
from incbab.runs import manifest, tables
from incbab.runs.stored import BESIDE, EFFORT, Manifest, Row

# VNN-COMP's points.
RIGHT = 10
WRONG = -150


@dataclass(frozen=True, eq=False)
class Run:
    name: str
    folder: Path
    manifest: Manifest
    rows: list[Row]

    @property
    def command(self) -> str:
        return str(self.manifest["command"])

    @property
    def records(self) -> list[Path]:
        """The two files that a report is made of."""
        return [self.folder / manifest.NAME, self.folder / tables.table_name(self.command)]

    @property
    def has_labels(self) -> bool:
        return self.manifest["settings"].get("labels") is not None

    @cached_property
    def answered(self) -> list[Row]:
        return [row for row in self.rows if not tables.failed(row)]

    @property
    def shares(self) -> Accuracy:
        """Of a `certify` run that has an answer. A failed row is not a misclassified input."""
        radii = len(self.manifest["settings"]["epsilon"])
        clean = accuracy_of(self.answered, radii).clean
        return accuracy_of(self.rows, radii)._replace(clean=clean)

    @cached_property
    def _contents(self) -> dict[str, tuple]:
        """Each input file's hash, and then those of its external weights."""
        files = self.manifest["files"]
        contents: dict[str, tuple] = {name: (digest or name,) for name, digest in files.items()}
        for name in sorted(files):
            if (model := name.partition(BESIDE)[2]) in files:
                contents[model] += contents.pop(name)
        return contents

    @cached_property
    def _question(self) -> str:
        """What a run on a data set asks of each input."""
        settings = self.manifest["settings"].items()
        asked = {name: own for name, own in settings if name not in EFFORT and own is not None}
        return json.dumps([self.command, asked, self._contents], sort_keys=True)

    def identity(self, row: Row) -> tuple:
        """The same for one task in two runs: by the contents of its files, not by their names."""
        if self.command == "bench":
            return tuple(self._contents.get(row[key], row[key]) for key in ("onnx", "vnnlib"))
        return self._question, row["index"]

    def own_file(self, name: str | None) -> Path | None:
        """A file that a row names, if it exists within the folder."""
        path = (self.folder / (name or "")).resolve()
        return path if path.is_relative_to(self.folder.resolve()) and path.is_file() else None


def _short_name(path: Path, paths: list[Path]) -> str:
    """As few of its last parts as tell it from the others."""
    endings = (path.parts[-count:] for count in range(1, len(path.parts) + 1))
    unique = (e for e in endings if sum(other.parts[-len(e) :] == e for other in paths) == 1)
    return "/".join(next(unique))


def load_runs(folders: list[Path]) -> list[Run]:
    """A folder of variants stands for each of them."""
    found = []
    for folder in folders:
        inner = sorted(path.parent for path in folder.glob(f"*/{manifest.NAME}"))
        found += [folder] if (folder / manifest.NAME).exists() or not inner else inner
    paths = list(dict.fromkeys(path.resolve() for path in found))
    runs = []
    for path in paths:
        description = manifest.read_manifest(path)
        rows = sorted(
            tables.read_rows(path / tables.table_name(description["command"])), key=tables.key_of
        )
        runs.append(Run(_short_name(path, paths), path, description, rows))
    return runs


def task_name(row: Row) -> str:
    return f"{row['onnx']} {row['vnnlib']}" if "onnx" in row else f"input {row['index']}"


def by_task(runs: list[Run]) -> list[list[tuple[Run, Row]]]:
    tasks = defaultdict(list)
    for run in runs:
        for row in run.rows:
            tasks[run.identity(row)].append((run, row))
    return list(tasks.values())


def disagree(rows: list[Row]) -> bool:
    """A proof beside a counterexample: `unsat` and `sat`, or radius intervals that do not meet."""
    uppers = [row["upper"] for row in rows if row.get("upper") is not None]
    if uppers:
        return bool(max(row.get("lower", 0) for row in rows) > min(uppers))
    if lists := [row["verdicts"] for row in rows if "verdicts" in row]:
        return any({"sat", "unsat"} <= set(verdicts) for verdicts in zip(*lists, strict=True))
    return {"sat", "unsat"} <= {row.get("verdict") for row in rows}


def _family(row: Row) -> str:
    """The folder that holds the network's `onnx` folder."""
    parts = PurePosixPath(row["onnx"].replace("\\", "/")).parts[:-1]
    return "/".join(parts[:-1] if parts[-1:] == ("onnx",) else parts)


def scores(runs: list[Run]) -> dict[Run, tuple[int, float]]:
    """Points, and the sum over families of the percentage of the best run's points.

    A witness in any of the runs makes `unsat` wrong; each was replayed when it was found.
    """
    points: dict[Run, Counter[str]] = {run: Counter() for run in runs}
    for task in by_task(runs):
        refuted = any(row["verdict"] == "sat" and run.own_file(row["witness"]) for run, row in task)
        for run, row in task:
            right = row["verdict"] == "sat" or not refuted
            points[run][_family(row)] += (RIGHT if right else WRONG) * tables.solved(row)
    best = {
        family: max(own[family] for own in points.values())
        for own in points.values()
        for family in own
    }
    return {
        run: (
            own.total(),
            sum(100 * value / best[family] for family, value in own.items() if value > 0),
        )
        for run, own in points.items()
    }
