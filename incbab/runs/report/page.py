"""The report's sections, in order."""

import math
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal

from incbab.base.numerals import lower_text, upper_text
from incbab.base.options import Options
from incbab.base.stats import Stats
from incbab.runs.report import markup, plots
from incbab.runs.report.runs import Run, by_task, disagree, scores, task_name
from incbab.runs.stored import Row, stored_counters, stored_options
from incbab.runs.tables import failed, solved, stats_of

_MAX_PICTURES = 120  # each is embedded, and makes the page slower to open
_VERDICTS = ("sat", "unsat", "unknown", "timeout")
_OWN_PLOTS = (
    ("bench", ()),
    ("radius", (plots.radius_curves,)),
    ("certify", (plots.accuracy_curves, plots.prediction_curves)),
    ("explain", (plots.sizes_over_time,)),
)
_SCORING = (
    "Points: 10 for a verdict, -150 for a wrong one. "
    "Score: the percentage of the best run's points in each family, summed."
)


def _interval(row: Row) -> str:
    upper = math.inf if row["upper"] is None else row["upper"]
    return f"{lower_text(row['lower'], 5)} to {upper_text(upper, 5)}"


def _outcome(run: Run, row: Row) -> str:
    if failed(row):
        return "error"
    if "verdict" in row:
        return str(row["verdict"])
    if "verdicts" in row:
        wrong = run.has_labels and not row["correct"]
        return "misclassified" if wrong else ", ".join(row["verdicts"])
    found = f"{len(row['fixed'])} fixed" if "fixed" in row else _interval(row)
    return found if row["complete"] else f"{found}, incomplete"


def _disagreements(runs: list[Run]) -> str:
    tasks = [task for task in by_task(runs) if disagree([row for _, row in task])]
    if not tasks:
        return markup.paragraph("No proof here contradicts a counterexample.")
    rows = [
        (task_name(row), run.name, _outcome(run, row), row.get("witness"))
        for task in tasks
        for run, row in task
    ]
    listing = markup.table("disagreements", ("task", "run", "result", "witness"), rows)
    return markup.section(f"Verdicts disagree ({len(tasks)})", listing, alarm=True)


def _cautions(sentences: list[str]) -> str:
    notes = [markup.paragraph(f"{text}.") for text in sentences]
    return markup.section("Compare with care", *notes, alarm=True) if notes else ""


def _totals(run: Run) -> list[object]:
    seconds = sum(row["seconds"] for row in run.rows)
    counts = (len(run.rows), sum(map(solved, run.rows)), sum(map(failed, run.rows)))
    return [run.name, run.command, *counts, seconds]


def _summary(runs: list[Run]) -> str:
    columns = ("run", "command", "tasks", "solved", "failed", "seconds")
    if not (points := scores([run for run in runs if run.command == "bench"])):
        return markup.section("Solved", markup.table("summary", columns, map(_totals, runs)))
    scoring = (*_VERDICTS, "VNN-COMP points", "VNN-COMP score")
    rows = []
    for run in runs:
        verdicts = Counter(row.get("verdict") for row in run.rows)
        counts = [verdicts[verdict] for verdict in _VERDICTS]
        scored = [*counts, *points[run]] if run in points else [None] * len(scoring)
        rows.append([*_totals(run), *scored])
    listing = markup.table("summary", columns + scoring, rows)
    return markup.section("Solved", listing, markup.paragraph(_SCORING))


def _shares(run: Run) -> Iterator[list[object]]:
    settings = run.manifest["settings"]
    counts = [len(run.rows), len(run.rows) - len(run.answered)]
    shares = run.shares
    clean = [100 * shares.clean] if run.has_labels else []
    for radius, least, most in zip(
        settings["epsilon"], shares.certified, shares.attacked, strict=True
    ):
        shown = float(lower_text(Decimal(repr(radius)), 4))  # as typed, 0.3 stays 0.3
        yield [
            run.name,
            settings.get("norm", "inf"),
            shown,
            *counts,
            *clean,
            100 * least,
            100 * most,
        ]


def _certified(runs: list[Run], labelled: bool) -> str:
    chosen = [run for run in runs if run.command == "certify" and run.has_labels == labelled]
    rows = [row for run in chosen if run.answered for row in _shares(run)]
    if not rows:
        return ""
    start = ("run", "norm", "radius", "inputs", "failed")
    note = "An input that failed is undecided at every radius."
    if labelled:
        note += " It is no part of the clean accuracy."
        listing = markup.table("accuracy", (*start, "clean %", "certified %", "attacked %"), rows)
        return markup.section("Accuracy", listing, markup.paragraph(note))
    listing = markup.table("robustness", (*start, "proved robust %", "not refuted %"), rows)
    note += " There were no labels, so the figures are about the network's own predictions."
    return markup.section("Robustness of the predictions", listing, markup.paragraph(note))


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
    names = list(stored_counters(Stats()))
    rows = [
        [run.name, *(sum(stats_of(row).get(name, 0) for row in run.rows) for name in names)]
        for run in runs
    ]
    return markup.section("Reuse", markup.table("reuse", ("run", *names), rows))


def _pictures(runs: list[Run]) -> str:
    shown = [
        (path, run, row)
        for task in by_task(runs)
        for run, row in task
        if (path := run.own_file(row.get("picture")))
    ]
    figures = [
        markup.figure(
            path.read_bytes(), f"{run.name}, {task_name(row)}: {_outcome(run, row)}", True
        )
        for path, run, row in shown[:_MAX_PICTURES]
    ]
    return (
        markup.section(f"Explanations ({len(figures)} of {len(shown)})", *figures) if shown else ""
    )


def _proof(run: Run, row: Row) -> str:
    if not run.own_file(row.get("proof")):
        return ""
    return "checked" if row["checked"] == "valid" else row["checked"] or "written, not checked"


def _note(row: Row) -> str:
    notes = (
        "answered from the cache" if stats_of(row).get("cached") else "",
        f"arithmetic: {row['arithmetic']}" if row.get("arithmetic") else "",
        row.get("error") or row.get("reason"),
    )
    return "; ".join(filter(None, notes))


def _tasks(runs: list[Run]) -> str:
    counters = ("domains", "conflicts", "propagations", "cached")
    proofs = any("proof" in row for run in runs for row in run.rows)
    rows = [
        (
            task_name(row),
            run.name,
            _outcome(run, row),
            row["seconds"],
            *map(stats_of(row).get, counters),
            *[_proof(run, row)] * proofs,
            _note(row),
        )
        for task in by_task(runs)
        for run, row in task
    ]
    columns = ("task", "run", "result", "seconds", *counters, *["proof"] * proofs, "note")
    return markup.section("Every task", markup.table("tasks", columns, rows))


def _listed(facts: dict[str, object]) -> str:
    return ", ".join(f"{key} {value}" for key, value in facts.items() if value not in (None, []))


def _setup(runs: list[Run]) -> str:
    defaults = stored_options(Options())
    parts = ("settings", "hardware", "versions")
    rows = []
    for run in runs:
        options = run.manifest["options"]
        changed = {name: value for name, value in options.items() if defaults.get(name) != value}
        facts = [_listed(changed), *(_listed(run.manifest[part]) for part in parts)]
        rows.append([run.name, *facts, ", ".join(run.manifest["caches"])])
    columns = ("run", "options changed", *parts, "cache")
    return markup.section("Setup", markup.table("setup", columns, rows))


def render(runs: list[Run], cautions: list[str]) -> str:
    return markup.document(
        [
            _disagreements(runs),
            _cautions(cautions),
            _summary(runs),
            _certified(runs, labelled=True),
            _certified(runs, labelled=False),
            *_figures(runs),
            _counters(runs),
            _pictures(runs),
            _tasks(runs),
            _setup(runs),
        ]
    )
