"""`incbab compare`."""

from argparse import Namespace
from dataclasses import asdict
from typing import TYPE_CHECKING

from incbab.cli.commands.bounds import Answer
from incbab.cli.progress import log, status_line
from incbab.cli.startup import deadline_of, ready_options, watchdog
from incbab.properties.vnnlib.reader import load_query

if TYPE_CHECKING:
    from incbab.workflows.compare import Comparison


def main(args: Namespace) -> None:
    args.timeout = args.timeout or (10.0 if args.tolerance is None else None)
    deadline = deadline_of(args)
    answer = Answer(args.json, "Y'_{0} - Y_{0}")
    answer.more = {"verdict": None if args.tolerance is None else "timeout", "witness": None}

    def improve(found: "Comparison") -> None:
        answer.improve(found)
        witness = None if found.witness is None else found.witness.ravel().tolist()
        answer.more = {
            "verdict": found.verdict,
            "witness": witness,
            "differential": found.differential,
        }
        answer.more |= {"reason": found.reason} if found.reason else {}
        answer.more |= {"seconds": found.seconds, "stats": found.stats.as_dict()}

    def show() -> None:
        if answer.more["verdict"] and not args.json:
            print(answer.more["verdict"])
        answer.show(warns=answer.more["witness"] is None)
        if answer.more["witness"] and not args.json:
            print(f"at X = {answer.more['witness']}")
        if reason := answer.more.get("reason"):
            log(f"incbab: {args.net}: {reason}")

    with watchdog(args, show):
        from incbab.network.load import load_network

        networks = [load_network(path) for path in (args.net, args.other)]
        query = load_query(args.spec)
        answer.start(networks[0].outputs)
        options = asdict(ready_options(args, deadline)) | {"cache": args.cache}
        from incbab.workflows.compare import compare

        with status_line("comparing"):
            options |= {"tolerance": args.tolerance, "timeout": max(deadline.remaining, 0.3)}
            improve(compare(networks[0], networks[1], query, progress=improve, **options))
    show()
