"""`incbab report`."""

import os
from argparse import Namespace
from pathlib import Path

from incbab.base.errors import InputError
from incbab.base.writing import refuse_inputs, write_as_told, write_atomically
from incbab.cli.progress import log, print_result
from incbab.runs.report.cautions import cautions
from incbab.runs.report.markup import is_report
from incbab.runs.report.page import render
from incbab.runs.report.runs import Run, load_runs

_ENDINGS = (".html", ".htm")


def _checked(path: Path, runs: list[Run]) -> Path:
    refuse_inputs(path, (file for run in runs for file in run.records))
    if path.suffix.lower() not in _ENDINGS:
        raise InputError(f"{path}: a report is a page, so its name must end in .html or .htm")
    return path


def _default(folder: Path) -> Path:
    path = folder / "report.html"
    if os.path.lexists(path) and not is_report(path):
        raise InputError(f"{path}: this exists and is not a report; give --out FILE")
    return path


def main(args: Namespace) -> None:
    runs = load_runs(args.folders)
    path = _checked(args.out, runs) if args.out else _default(args.folders[0])
    warnings = cautions(runs)
    write = write_as_told if args.out else write_atomically
    write(path, render(runs, warnings).encode(errors="replace"))
    for warning in warnings:
        log(f"incbab: warning: {warning}")
    print_result(args, {"report": str(path), "warnings": warnings}, str(path))
