"""`incbab docking`."""

from argparse import Namespace
from dataclasses import asdict

from incbab.base.clock import NEVER
from incbab.cli.progress import log, print_result, status_line
from incbab.cli.startup import ready_options
from incbab.workflows.docking.loop import docking


def main(args: Namespace) -> None:
    settings = {
        name: getattr(args, name)
        for name in ("controller", "limit", "samples", "max_rounds", "timeout")
    }
    options = asdict(ready_options(args, NEVER))
    if args.arithmetic is None:  # a stored run keeps its own
        del options["arithmetic"]
    with status_line("training and verifying"):
        result = docking(args.out, log=log, cache=args.cache, **settings, **options)
    verdict = "unsat" if result.complete else "unknown"
    detail = f"{result.proved} of {result.cells} cells proved in round {result.rounds}"
    facts = {"verdict": verdict, **asdict(result)}
    print_result(args, facts, f"{verdict}\n{detail}; see {args.out}")
