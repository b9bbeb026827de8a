"""`incbab report`."""

from argparse import Namespace

from incbab.cli.progress import log, print_result
from incbab.runs.report.page import render
from incbab.runs.report.runs import load_runs, unequal_limits
from incbab.writing import write_atomically


def main(args: Namespace) -> None:
    runs, path = load_runs(args.folders), args.out or args.folders[0] / "report.html"
    write_atomically(path, render(runs).encode(errors="replace"))
    for caution in (cautions := unequal_limits(runs)):
        log(f"incbab: warning: {caution}")
    print_result(args, {"report": str(path), "warnings": cautions}, str(path))
