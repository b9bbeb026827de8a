"""`incbab verify` and `incbab split`."""

import json
from argparse import Namespace
from dataclasses import asdict
from typing import TYPE_CHECKING

from incbab.cli.progress import log, search_progress, status_line
from incbab.cli.startup import deadline_of, ready_options, watchdog
from incbab.errors import OutOfBudget
from incbab.spec.vnnlib import load_query
from incbab.spec.witness import Witness, witness_text

if TYPE_CHECKING:
    from incbab.session import Result


def main(args: Namespace) -> None:
    if args.result:
        args.result.write_text("error\n")  # no older verdict survives a failure
    with watchdog(args, lambda: _answer(args, None)):
        try:
            result = _solve(args)
        except OutOfBudget:
            result = None
    _answer(args, result)


def _solve(args: Namespace) -> "Result":
    from incbab.network.load import load_network

    deadline = deadline_of(args)
    network, query = load_network(args.net, deadline), load_query(args.spec, deadline)
    query.check_fits(network.graph.inputs, network.graph.outputs)
    from incbab.session import Session  # only now, so that bad files are refused at once

    session = Session(network, **asdict(ready_options(args, deadline)))
    with status_line("bounding") as show:
        if args.command == "split":
            from incbab.workflows.split import split

            settings = {"first_budget": args.first_budget, "growth": args.growth}
            return split(session, query, timeout=deadline.remaining, **settings)
        return session.verify(query, timeout=deadline.remaining, progress=search_progress(show))


def _answer(args: Namespace, result: "Result | None") -> None:
    verdict, text = result.verdict if result else "timeout", ""
    summary: dict[str, object] = {
        "verdict": verdict,
        "seconds": None,
        "witness": None,
        "stats": None,
    }
    if result:
        summary |= {"seconds": result.seconds, "stats": result.stats.as_dict()}
        if result.witness is not None and result.output is not None:
            text = witness_text(Witness(result.witness, result.output))
            summary["witness"] = {
                "x": result.witness.ravel().tolist(),
                "y": result.output.ravel().tolist(),
            }
    print(verdict)
    print(json.dumps(summary) + "\n" if args.json else text, end="", flush=True)
    if args.result:
        args.result.write_text(f"{verdict}\n{text}")
    if result:
        log(f"{result.stats.domains:,} domains in {result.seconds:.2f} s")
