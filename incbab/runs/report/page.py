"""The report's sections, in order."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict

from incbab.inputs.accuracy import accuracy_of
from incbab.options import Options
from incbab.runs.jobs import Row
from incbab.runs.report import markup, plots
from incbab.runs.report.runs import Run, by_task, disagree, scores, task_name, unequal_limits
from incbab.runs.tables import solved, stats_of
from incbab.stats import COUNTERS

_MAX_PICTURES = 120  # each is embedded, and makes the page slower to open
_VERDICTS = ("sat", "unsat", "unknown", "timeout", "error")
_OWN_PLOTS = (
    ("bench", ()),
    ("radius", (plots.radius_curves,)),
    ("certify", (plots.accuracy_curves,)),
    ("explain", (plots.sizes_over_time,)),
)
_SCORING = (
    "Points: 10 for a verdict, -150 for a wrong one. "
    "Score: the percentage of the best run's points in each family, summed."
)


def _interval(row: Row) -> str:
    return f"{row['lower']:.5g} to {math.inf if row['upper'] is None else row['upper']:.5g}"


def _outcome(row: Row) -> str:
    if "verdict" in row:
        return str(row["verdict"])
    if "error" in row:
        return "error"
    if "verdicts" in row:
        return ", ".join(row["verdicts"]) if row["correct"] else "misclassified"
    found = f"{len(row['fixed'])} fixed" if "fixed" in row else _interval(row)
    return found if row["complete"] else f"{found}, incomplete"


def _disagreements(runs: list[Run]) -> str:
    tasks = [task for task in by_task(runs) if disagree([row for _, row in task])]
    if not tasks:
        return markup.paragraph("No proof here contradicts a counterexample.")
    rows = [
        (task_name(row), run.name, _outcome(row), row.get("witness"))
        for task in tasks
        for run, row in task
    ]
    listing = markup.table("disagreements", ("task", "run", "result", "witness"), rows)
    return markup.section(f"Verdicts disagree ({len(tasks)})", listing, alarm=True)


def _cautions(runs: list[Run]) -> str:
    notes = [markup.paragraph(f"Compare with care: {text}.") for text in unequal_limits(runs)]
    return markup.section("The limits differ", *notes, alarm=True) if notes else ""


def _totals(run: Run) -> list[object]:
    seconds = sum(row["seconds"] for row in run.rows)
    return [run.name, run.command, len(run.rows), sum(map(solved, run.rows)), seconds]


def _summary(runs: list[Run]) -> str:
    columns = ("run", "command", "tasks", "solved", "seconds")
    if not (points := scores([run for run in runs if run.command == "bench"])):
        return markup.section("Solved", markup.table("summary", columns, map(_totals, runs)))
    scoring, rows = (*_VERDICTS, "VNN-COMP points", "VNN-COMP score"), []
    for run in runs:
        verdicts = Counter(row.get("verdict") for row in run.rows)
        counts = [verdicts[verdict] for verdict in _VERDICTS]
        scored = [*counts, *points[run]] if run in points else [None] * len(scoring)
        rows.append([*_totals(run), *scored])
    listing = markup.table("summary", columns + scoring, rows)
    return markup.section("Solved", listing, markup.paragraph(_SCORING))


def _accuracy(runs: list[Run]) -> str:
    rows = []
    for run in (run for run in runs if run.command == "certify" and run.rows):
        radii, norm = (
            run.manifest["settings"]["epsilon"],
            run.manifest["settings"].get("norm", "inf"),
        )
        clean, *shares = accuracy_of(run.rows, len(radii))
        for radius, least, most in zip(radii, *shares, strict=True):
            rows.append(
                (run.name, norm, radius, len(run.rows), 100 * clean, 100 * least, 100 * most)
            )
    columns = ("run", "norm", "radius", "inputs", "clean %", "certified %", "attacked %")
    return markup.section("Accuracy", markup.table("accuracy", columns, rows)) if rows else ""


def _figures(runs: list[Run]) -> Iterator[str]:
    for command, own_plots in _OWN_PLOTS:
        if group := [run for run in runs if run.command == command]:
            axes = [plot(group) for plot in (plots.cactus, plots.stages, *own_plots)]
            axes += [plots.scatter(group[0], group[1:])] if len(group) > 1 else []
            axes = list(filter(plots.shows_data, axes))
            figures = (markup.figure(plots.png(one), one.get_title()) for one in axes)
            if axes:
                yield markup.section(f"Plots: {command}", *figures)


def _counters(runs: list[Run]) -> str:
    rows = [
        [run.name, *(sum(stats_of(row).get(name, 0) for row in run.rows) for name in COUNTERS)]
        for run in runs
    ]
    return markup.section("Reuse", markup.table("reuse", ("run", *COUNTERS), rows))


def _pictures(runs: list[Run]) -> str:
    shown = [
        (path, run, row)
        for task in by_task(runs)
        for run, row in task
        if (path := run.own_file(row.get("picture")))
    ]
    figures = [
        markup.figure(path.read_bytes(), f"{run.name}, {task_name(row)}: {_outcome(row)}", True)
        for path, run, row in shown[:_MAX_PICTURES]
    ]
    return (
        markup.section(f"Explanations ({len(figures)} of {len(shown)})", *figures) if shown else ""
    )


def _proof(run: Run, row: Row) -> str:
    if not run.own_file(row.get("proof")):
        return ""
    return "checked" if row["checked"] == "valid" else row["checked"] or "written, not checked"


def _tasks(runs: list[Run]) -> str:
    counters = ("domains", "conflicts", "propagations")
    proofs = any("proof" in row for run in runs for row in run.rows)
    rows = [
        (
            task_name(row),
            run.name,
            _outcome(row),
            row["seconds"],
            *map(stats_of(row).get, counters),
            *[_proof(run, row)] * proofs,
            row.get("error") or row.get("reason"),
        )
        for task in by_task(runs)
        for run, row in task
    ]
    return markup.section(
        "Every task",
        markup.table(
            "tasks",
            ("task", "run", "result", "seconds", *counters, *["proof"] * proofs, "note"),
            rows,
        ),
    )


def _listed(facts: dict[str, object]) -> str:
    return ", ".join(f"{key} {value}" for key, value in facts.items() if value not in (None, []))


def _setup(runs: list[Run]) -> str:
    defaults, parts, rows = asdict(Options()), ("settings", "hardware", "versions"), []
    for run in runs:
        options = run.manifest["options"]
        changed = {name: value for name, value in options.items() if defaults.get(name) != value}
        rows.append([run.name, _listed(changed), *(_listed(run.manifest[part]) for part in parts)])
    return markup.section("Setup", markup.table("setup", ("run", "options changed", *parts), rows))


def render(runs: list[Run]) -> str:
    return markup.document(
        [
            _disagreements(runs),
            _cautions(runs),
            _summary(runs),
            _accuracy(runs),
            *_figures(runs),
            _counters(runs),
            _pictures(runs),
            _tasks(runs),
            _setup(runs),
        ]
    )
