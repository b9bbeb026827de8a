"""Reproduce the paper's three tables and three figures, at every level of reuse.

    python scripts/paper_tables.py DATA --out RUNS [--figures docs/figures]

DATA holds `benchmarks/` (mnistfc, docking) and `data/` (mnist, gtsrb). The levels are interleaved
within one run, and a stopped run continues. Other arguments go to incbab, such as `--workers 2`.
"""

import argparse
import subprocess
import sys
from pathlib import Path
from statistics import mean, median

from incbab.runs.jobs import Row
from incbab.runs.report import plots
from incbab.runs.report.runs import Run, load_runs
from incbab.runs.tables import solved, stats_of

LEVELS = {
    "off": 'reuse = "off"',
    "paths": 'reuse = "conflicts"\nwhole_paths = true',
    "conflicts": 'reuse = "conflicts"',
    "full": 'reuse = "full"',
}
Runs = dict[str, list[Row]]


def commands(data: Path) -> dict[str, list[object]]:
    indices = ",".join(
        (data / "data/gtsrb/paper_indices.txt").read_text().replace(",", " ").split()
    )
    mnist = [
        data / "benchmarks/mnistfc/onnx/mnist-net_256x2.onnx",
        data / "data/mnist/mnist_test_1000.npz",
    ]
    gtsrb = [data / "data/gtsrb/gtsrb-cnn.onnx", data / "data/gtsrb/gtsrb_test_1000.npz"]
    docking = data / "benchmarks/docking/instances.csv"
    return {
        "radius": ["radius", *mnist, "--index", "0:200", "--schedule", "bisect", "--timeout", 30],
        # The paper's 5 s would split nothing here; ten domains split most queries, as its did.
        "split": ["bench", docking, "--workflow", "split", "--first-budget", "10d"],
        "explain": ["explain", *gtsrb, "--index", indices, "--timeout", 120],
    }


def print_table(name: str, runs: Runs) -> None:
    """Times are over the tasks that both the level and `off` solved."""
    print(
        f"\n{name}\n\n| Reuse | Solved | Mean s | Median s | Speed-up "
        "| Propagations | Conflicts | Domains |"
    )
    print("|---" * 8 + "|")
    for level, rows in runs.items():
        pairs = [
            (a["seconds"], b["seconds"])
            for a, b in zip(runs["off"], rows, strict=True)
            if solved(a) and solved(b)
        ]
        base, own = zip(*pairs, strict=True)
        counts = (
            mean(stats_of(row)[key] for row in rows)
            for key in ("propagations", "conflicts", "domains")
        )
        times = f"{mean(own):.3f} | {median(own):.3f} | {sum(base) / sum(own):.2f}x"
        print(
            f"| `{level}` | {sum(map(solved, rows))} of {len(rows)} | {times} | "
            + " | ".join(f"{count:,.1f}" for count in counts)
            + " |"
        )
    tree = sum(
        stats_of(row)[f"{stage}_seconds"] for row in runs["off"] for stage in ("bound", "branch")
    )
    share = tree / sum(row["seconds"] for row in runs["off"])
    print(f"\nWithout reuse, the trees take {share:.0%}: no conflict could save the rest.")
    if name == "split":
        print(f"\n{sum(row['queries'] > 1 for row in runs['off'])} queries were split.")
    if name == "explain":
        print(
            "\nMean size:",
            {level: round(mean(len(r["fixed"]) for r in rows), 1) for level, rows in runs.items()},
        )


def draw(name: str, runs: list[Run], path: Path) -> None:
    axes = plots.sizes_over_time(runs) if name == "explain" else plots.scatter(runs[0], runs[1:])
    axes.set_title(name)
    path.write_bytes(plots.png(axes, dpi=80))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--figures", type=Path)
    parser.add_argument("--only", nargs="+", choices=("radius", "split", "explain"))
    args, passed_on = parser.parse_known_args()
    figures, variants = args.figures or args.out, args.out / "levels.toml"
    for folder in (args.out, figures):
        folder.mkdir(parents=True, exist_ok=True)
    variants.write_text("".join(f"[{level}]\n{lines}\n" for level, lines in LEVELS.items()))
    for name, command in commands(args.data).items():
        if not args.only or name in args.only:
            arguments = map(
                str, [*command, "--variants", variants, "--out", args.out / name, *passed_on]
            )
            subprocess.run(
                [sys.executable, "-m", "incbab", *arguments], check=True, stdout=sys.stderr
            )
            runs = load_runs([args.out / name / level for level in LEVELS])
            print_table(name, {run.name: run.rows for run in runs})
            draw(name, runs, figures / f"{name}.png")


if __name__ == "__main__":
    main()
