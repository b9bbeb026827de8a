"""`incbab report`."""

from argparse import Namespace

from incbab.files import write_atomically
from incbab.runs.report.page import render
from incbab.runs.report.runs import load_runs


def main(args: Namespace) -> None:
    page, path = render(load_runs(args.folders)), args.out or args.folders[0] / "report.html"
    write_atomically(path, page.encode(errors="replace"))
    print(path)
