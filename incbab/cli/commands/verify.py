"""`incbab verify` and `incbab split`."""

import json
import sys
from argparse import Namespace
from typing import TYPE_CHECKING

from incbab.cli.progress import log, search_progress, status_line
from incbab.cli.startup import deadline_of, open_session, watchdog
from incbab.errors import InputError, OutOfBudget
from incbab.properties.query import Query
from incbab.properties.vnnlib.reader import load_query
from incbab.properties.witness import Witness, by_variable, witness_text
from incbab.writing import cleared

if TYPE_CHECKING:
    from incbab.network.load import Network
    from incbab.session import Result


def main(args: Namespace) -> None:
    if (args.spec is None) == (not args.network):
        raise InputError("give either NET SPEC, or SPEC --network NAME=FILE")
    if args.result:
        args.result.write_text("error\n")  # no older verdict survives a failure
    if getattr(args, "proof", None):
        cleared(args.proof)
    with watchdog(args, lambda: _answer(args, None, None)):
        try:
            query, result = _solve(args)
        except OutOfBudget:
            query, result = None, None
    _answer(args, query, result)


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
    from incbab.network.load import load_network

    deadline = deadline_of(args)
    if args.network:
        query = load_query(args.net, deadline)
        files = _named_files(query, args.network)
        networks = {name: load_network(file, deadline) for name, file in files.items()}
    else:
        networks, query = {"": load_network(args.net, deadline)}, load_query(args.spec, deadline)
    for network in networks.values():
        query.check_fits(network.inputs, network.outputs, network.runtime.dtype.name)
    return networks, query


def _solve(args: Namespace) -> tuple[Query, "Result"]:
    (networks, query), deadline = _load(args), deadline_of(args)
    session = open_session(
        args, networks, deadline
    )  # torch only now: bad files are refused at once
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


def _serialise(args: Namespace, query: Query, witness: Witness) -> None:
    from onnx import numpy_helper

    args.serialise_assignments.mkdir(parents=True, exist_ok=True)
    for (name, *_), values in by_variable(witness, query.variables):
        tensor = numpy_helper.from_array(values, name)
        (args.serialise_assignments / f"{name}.pb").write_bytes(tensor.SerializeToString())


def _answer(args: Namespace, query: Query | None, result: "Result | None") -> None:
    verdict, text = result.verdict if result is not None else "timeout", ""
    summary = dict.fromkeys(("verdict", "seconds", "witness", "stats")) | {"verdict": verdict}
    if result is not None and query:
        summary |= {"seconds": result.seconds, "stats": result.stats.as_dict()}
        summary |= {"arithmetic": args.arithmetic} if args.arithmetic != "real" else {}
        summary |= (
            {"proof": str(result.proof), "arithmetic": args.arithmetic} if result.proof else {}
        )
        summary |= {"reason": result.reason} if result.reason else {}
        if result.witness is not None and result.output is not None:
            witness = Witness(result.witness, result.output)
            text = witness_text(witness, query.variables)
            summary["witness"] = {
                name: part.ravel().tolist() for name, part in witness._asdict().items()
            }
            if args.serialise_assignments:
                _serialise(args, query, witness)
    # The standard's command line has its own word; result files keep the scorer's.
    if not args.json:
        print("timed-out" if args.network and verdict == "timeout" else verdict)
    if args.json:
        print(json.dumps(summary))
    elif not args.serialise_assignments:
        print(text, end="")
    sys.stdout.flush()
    if args.result:
        args.result.write_text(f"{verdict}\n{text}")
    if result is not None and result.reason:
        log(f"incbab: {args.net}: {result.reason}")
    if result is not None:
        log(f"{result.stats.domains:,} domains in {result.seconds:.2f} s")
