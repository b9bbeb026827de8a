"""The report's figures."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from incbab.runs.report.runs import Run
from incbab.runs.stored import STAGES
from incbab.runs.tables import solved, stats_of

_SHORTEST = 1e-3  # seconds; a logarithmic axis has no zero


def _plain(text: str) -> str:
    """A name that matplotlib neither typesets as a formula nor hides from a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def _axes(title: str, **labels: str) -> Axes:
    axes = Figure(figsize=(4.8, 3.7), layout="constrained").subplots()
    axes.set(title=title, **labels)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    return axes


def shows_data(axes: Axes) -> bool:
    """Whether any run put something into the plot. Guide lines have no label, and do not count."""
    lines = [
        np.asarray(line.get_ydata(), float)
        for line in axes.get_legend_handles_labels()[0]
        if isinstance(line, Line2D)
    ]
    return (
        any(np.isfinite(line).any() for line in lines)
        or any(np.size(points.get_offsets()) for points in axes.collections)
        or any(isinstance(bar, Rectangle) and bar.get_width() for bar in axes.patches)
    )


def png(axes: Axes, dpi: int = 150) -> bytes:
    if axes.get_legend() is None and axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")
    figure = axes.figure
    buffer = io.BytesIO()
    assert isinstance(figure, Figure)
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def cactus(runs: list[Run]) -> Axes:
    axes = _axes("Cactus plot", xlabel="solved", ylabel="seconds for each", yscale="log")
    for run in runs:
        seconds = sorted(max(row["seconds"], _SHORTEST) for row in run.rows if solved(row))
        axes.plot(
            range(1, len(seconds) + 1),
            seconds,
            marker="." if len(seconds) < 100 else "",
            label=_plain(run.name),
        )
    return axes


def scatter(base: Run, others: list[Run]) -> Axes:
    axes = _axes("Seconds for each task", xlabel=_plain(base.name), xscale="log", yscale="log")
    own = {base.identity(row): row for row in base.rows}
    ends = [1.0]
    for number, run in enumerate(others, 1):
        pairs = [(own[key], row) for row in run.rows if (key := run.identity(row)) in own]
        seconds = np.array(
            [[max(row["seconds"], _SHORTEST) for row in pair] for pair in pairs]
        ).reshape(-1, 2)
        both = np.array([all(map(solved, pair)) for pair in pairs], bool)
        axes.scatter(
            seconds[both, 0],
            seconds[both, 1],
            s=9,
            alpha=0.6,
            color=f"C{number}",
            label=_plain(run.name),
        )
        axes.scatter(seconds[~both, 0], seconds[~both, 1], marker="x", color=f"C{number}")
        ends += seconds.ravel().tolist()
    axes.plot(*[[min(ends) / 1.5, max(ends) * 1.5]] * 2, "k--", linewidth=0.8)
    axes.set_ylabel("other runs (x: not solved by both)")
    return axes


def stages(runs: list[Run]) -> Axes:
    axes = _axes("Time by stage", xlabel="seconds")
    done = np.zeros(len(runs))
    for stage in STAGES:
        seconds = [
            sum(stats_of(row).get(f"{stage}_seconds", 0) for row in run.rows) for run in runs
        ]
        axes.barh([_plain(run.name) for run in runs], seconds, left=done, label=stage)
        done += seconds
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    axes.invert_yaxis()
    return axes


def radius_curves(runs: list[Run]) -> Axes:
    axes = _axes(
        "Robustness (dotted: not refuted)", xlabel="radius", ylabel="share of inputs proved robust"
    )
    for number, run in enumerate(runs):
        for end, style, label in (("lower", "-", _plain(run.name)), ("upper", ":", None)):
            radii = [0, *sorted(row[end] for row in run.rows if row.get(end) is not None)]
            if not (known := sum(end in row for row in run.rows)):
                continue
            axes.step(
                radii,
                1 - np.arange(len(radii)) / known,
                style,
                where="post",
                color=f"C{number}",
                label=label,
            )
    return axes


def accuracy_curves(runs: list[Run]) -> Axes:
    labelled = [run for run in runs if run.has_labels]
    return _share_curves("Certified accuracy (dotted: attacked)", labelled)


def prediction_curves(runs: list[Run]) -> Axes:
    unlabelled = [run for run in runs if not run.has_labels]
    return _share_curves("Robust predictions (dotted: not refuted)", unlabelled)


def _share_curves(title: str, runs: list[Run]) -> Axes:
    axes = _axes(title, xlabel="radius", ylabel="share of inputs")
    for number, run in enumerate(run for run in runs if run.answered):
        radii = run.manifest["settings"]["epsilon"]
        shares = run.shares
        points = list(zip(radii, shares.certified, shares.attacked, strict=True))
        points += [(0, shares.clean, shares.clean)] if run.has_labels else []
        x, least, most = np.array(sorted(points)).T
        axes.plot(x, least, "o-", color=f"C{number}", label=_plain(run.name))
        axes.plot(x, most, ".:", color=f"C{number}")
    axes.set_ylim(-0.02, 1.02)
    return axes


def sizes_over_time(runs: list[Run]) -> Axes:
    axes = _axes(
        "Explanations over time",
        xlabel="seconds",
        ylabel="mean number of fixed features",
        xscale="log",
    )
    moments = np.geomspace(
        _SHORTEST, max([1, *(row["seconds"] for run in runs for row in run.rows)]), 200
    )
    for run in runs:
        histories = [np.array(row["history"]) for row in run.rows if "history" in row]
        sizes = [
            history[np.searchsorted(history[:, 0], moments, "right") - 1, 1]
            for history in histories
        ]
        axes.plot(moments, np.mean(sizes, 0) if sizes else np.nan * moments, label=_plain(run.name))
    return axes
