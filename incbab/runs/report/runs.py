"""Reading run folders, and judging them against each other."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from incbab.runs import manifest, tables
from incbab.runs.jobs import Row

RIGHT, WRONG = 10, -150  # VNN-COMP's points


@dataclass(frozen=True, eq=False)
class Run:
    name: str
    folder: Path
    manifest: manifest.Manifest
    rows: list[Row]

    @property
    def command(self) -> str:
        return str(self.manifest["command"])

    def identity(self, row: Row) -> tuple:
        """The same for one task in two runs: by the contents of its files, not by their names."""
        files = self.manifest["files"]
        if self.command == "bench":
            return tuple(files.get(row[column]) or row[column] for column in ("onnx", "vnnlib"))
        settings = self.manifest["settings"]
        return (
            self.command,
            *files.values(),
            row["index"],
            str(settings["clip"]),
            *(
                str(settings.get(name))
                for name in ("epsilon", "norm", "mean", "std", "inputs", "labels")
            ),
        )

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


def _limits(run: Run) -> dict[str, str]:
    """What decides how much a run can solve, beside the engine."""
    settings = run.manifest["settings"]
    limits = {"precision": str(settings["precision"])} if "precision" in settings else {}
    if settings.get("timeout") is not None:
        return limits | {"time limit": f"{settings['timeout']:g} s"}
    listed = run.manifest["files"].get("the instance list")
    return limits | {"time limit": f"as in the list {listed[:8]}" if listed else "none"}


def unequal_limits(runs: list[Run]) -> list[str]:
    """A sentence for each limit that differs between runs with a task in common."""
    groups = dict.fromkeys(tuple(dict.fromkeys(run for run, _ in task)) for task in by_task(runs))
    cautions = []
    for group in groups:
        for name in _limits(group[0]):
            if len({_limits(run)[name] for run in group}) > 1:
                values = ", ".join(f"{run.name}: {_limits(run)[name]}" for run in group)
                cautions.append(f"the {name} differs between these runs ({values})")
    return cautions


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
            right = (
                run.own_file(row["witness"]) is not None if row["verdict"] == "sat" else not refuted
            )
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
