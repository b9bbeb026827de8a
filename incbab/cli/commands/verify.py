"""`incbab verify` and `incbab split`."""

import json
import sys
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from incbab.base.errors import InputError, OutOfBudget
from incbab.cli.answer_files import AnswerFiles
from incbab.cli.parser import options_from
from incbab.cli.progress import log, search_progress, status_line
from incbab.cli.startup import deadline_of, open_session, watchdog
from incbab.properties.query import Query
from incbab.properties.vnnlib.reader import load_query
from incbab.properties.witness import Witness, witness_text

if TYPE_CHECKING:
    from incbab.network.load import Network
    from incbab.session import Result


def main(args: Namespace) -> None:
    if (args.spec is None) == (not args.network):
        raise InputError("give either NET SPEC, or SPEC --network NAME=FILE")
    files = AnswerFiles(args)
    files.begin()
    with watchdog(args, lambda: _answer_timeout(args, files)):
        try:
            solved = _solve(args, files)
        except OutOfBudget:
            solved = None
    if solved:
        _answer(args, files, *solved)
    else:
        _answer_timeout(args, files)


def _named_files(query: Query, mappings: list[str]) -> dict[str, str]:
    files = dict(mapping.partition("=")[::2] for mapping in mappings)
    declared = query.view.networks if query.view else ()
    names = [network.name for network in declared] or [query.network_name or next(iter(files))]
    needed = [network.name for network in declared if network.equal_to == network.name] or names
    if len(files) < len(mappings) or not (
        all(files.values()) and {*needed} <= {*files} <= {*names}
    ):
        wanted = " ".join(f"--network {name}=FILE" for name in needed)
        raise InputError(f"{query.source}: give exactly {'one ' * (len(needed) == 1)}{wanted}")
    return files


def _load(args: Namespace) -> tuple[dict[str, "Network"], Query]:
    from incbab.fitting import fitted
    from incbab.network.load import load_network

    deadline = deadline_of(args)
    if args.network:
        query = load_query(args.net, deadline)
        files = _named_files(query, args.network)
        networks = {name: load_network(file, deadline) for name, file in files.items()}
    else:
        networks = {"": load_network(args.net, deadline)}
        query = load_query(args.spec, deadline)
    for network in networks.values():
        fitted(network.in_units(options_from(args).nnet_units), query)
    return networks, query


def _solve(args: Namespace, files: AnswerFiles) -> tuple[Query, "Result"]:
    networks, query = _load(args)
    files.check_tensors(query)
    deadline = deadline_of(args)
    session = open_session(args, networks, deadline)  # torch only now, so refusals are quick
    with status_line("bounding") as show:
        if args.command == "split":
            from incbab.workflows.split import split

            settings = {"first_budget": args.first_budget, "growth": args.growth}
            return query, split(session, query, timeout=deadline.remaining, **settings)
        return query, session.verify(
            query,
            timeout=deadline.remaining,
            progress=search_progress(show),
            proof=args.proof,
            start_from=args.start_from,
        )


def _give(args: Namespace, files: AnswerFiles, summary: dict[str, Any], witness: str = "") -> None:
    """The answer reaches the screen and the result file, even if the other of the two fails."""
    verdict = summary["verdict"]
    try:
        if args.json:
            print(json.dumps(summary))
        else:
            # The standard's command line has its own word; result files keep the scorer's.
            print("timed-out" if args.network and verdict == "timeout" else verdict)
            print("" if args.serialise_assignments else witness, end="")
        sys.stdout.flush()
    finally:
        files.write_result(f"{verdict}\n{witness}")


def _answer_timeout(args: Namespace, files: AnswerFiles) -> None:
    summary = {"verdict": "timeout", "seconds": None, "witness": None, "stats": None}
    _give(args, files, summary | {"arithmetic": options_from(args).arithmetic})
    files.drop_older_proof()


def _answer(args: Namespace, files: AnswerFiles, query: Query, result: "Result") -> None:
    summary: dict[str, Any] = {
        "verdict": result.verdict,
        "seconds": result.seconds,
        "witness": None,
        "stats": result.stats.as_dict(),
        "arithmetic": result.arithmetic,
    }
    summary |= {"proof": str(result.proof)} if result.proof else {}
    summary |= {"reason": result.reason} if result.reason else {}
    if result.witness is None or result.output is None:
        _give(args, files, summary)
    else:
        witness = Witness(result.witness, result.output)
        summary["witness"] = {"x": witness.x.ravel().tolist(), "y": witness.y.ravel().tolist()}
        try:
            files.write_tensors(query, witness)
        finally:
            _give(args, files, summary, witness_text(witness, query.variables))
    if result.reason:
        log(f"incbab: {args.net}: {result.reason}")
    log(f"{result.stats.domains:,} domains in {result.seconds:.2f} s")
