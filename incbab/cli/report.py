"""`incbab report`."""

from argparse import Namespace

from incbab.bench.report.page import render
from incbab.bench.report.runs import load_runs
from incbab.files import write_atomically


def main(args: Namespace) -> None:
    page, path = render(load_runs(args.folders)), args.out or args.folders[0] / "report.html"
    write_atomically(path, page.encode(errors="replace"))
    print(path)
