"""The README's cactus plot: a `bench` run beside other verifiers' times on the same instances.

python scripts/plot_race.py RUN PEERS.csv docs/figures/race.png
"""

import argparse
import csv
from pathlib import Path

from incbab.runs.report import plots
from incbab.runs.report.runs import Run, load_runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("run", "peers", "picture"):
        parser.add_argument(name, type=Path)
    args = parser.parse_args()
    rows = {"incbab": load_runs([args.run])[0].rows}
    for row in csv.DictReader(args.peers.read_text().splitlines()):
        rows.setdefault(row["tool"], []).append(row | {"seconds": float(row["seconds"] or 0)})
    axes = plots.cactus([Run(tool, args.run, {}, own) for tool, own in rows.items()])
    axes.set_title(f"{len(rows['incbab'])} VNN-COMP instances, two CPU cores")
    args.picture.write_bytes(plots.png(axes, dpi=110))


if __name__ == "__main__":
    main()
