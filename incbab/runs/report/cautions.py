"""What a reader must know before comparing runs: one sentence for each thing."""

from collections import defaultdict

from incbab.runs.report.runs import Run, by_task
from incbab.runs.stored import FILE_FIELDS, Row
from incbab.runs.tables import stats_of

_FILE_WORDS = {"witness": "witnesses", "property": "properties"}


def _time_limit(run: Run, row: Row) -> str | None:
    """None if it is unknown: format 1 did not keep the limits of a list."""
    seconds = row.get("time_limit", run.manifest["settings"].get("timeout"))
    if seconds is None and run.command == "bench":
        return None
    return f"{seconds:.10g} s" if seconds else "none"


def _limits(run: Run, row: Row) -> dict[str, object]:
    """What decides how much a run can solve, beside the engine."""
    return {
        "time limit": _time_limit(run, row),
        "precision": run.manifest["settings"].get("precision"),
        "arithmetic": run.manifest["options"]["arithmetic"],
    }


def _unequal_limits(runs: list[Run]) -> list[str]:
    """For each limit and each set of runs, the first task on which they differ."""
    found: dict[tuple[object, ...], str] = {}
    for task in by_task(runs):
        # By the limit's name, and then by run. A list may hold one task twice, with two limits.
        values = defaultdict[str, dict[Run, set[str]]](dict)
        for run, row in task:
            for name, value in _limits(run, row).items():
                if value is not None:
                    values[name].setdefault(run, set()).add(str(value))
        for name, by_run in values.items():
            if by_run and not set.intersection(*by_run.values()):
                own = (f"{run.name}: {' and '.join(sorted(by_run[run]))}" for run in by_run)
                sentence = f"the {name} differs between these runs ({', '.join(own)})"
                found.setdefault((name, *by_run), sentence)
    return list(found.values())


def _cached_rows(run: Run) -> list[str]:
    count = sum(bool(stats_of(row).get("cached")) for row in run.rows)
    if not count:
        return []
    caches = ", ".join(run.manifest["caches"])
    return [
        f"{run.name}: the cache ({caches}) answered {count} of {len(run.rows)} rows, "
        "wholly or in part, so their times are not those of solving"
    ]


def _missing_files(run: Run) -> list[str]:
    sentences = []
    for field in FILE_FIELDS:
        named = [row[field] for row in run.rows if row.get(field)]
        if missing := [name for name in named if not run.own_file(name)]:
            words = _FILE_WORDS.get(field, f"{field}s")
            sentences.append(
                f"{run.name}: {len(missing)} of {len(named)} {words} are missing, "
                f"such as {missing[0]}"
            )
    return sentences


def cautions(runs: list[Run]) -> list[str]:
    own = (sentence for run in runs for sentence in (*_cached_rows(run), *_missing_files(run)))
    return [*_unequal_limits(runs), *own]
