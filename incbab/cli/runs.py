"""What the commands with run folders share: variants, folders, workers and progress."""

import json
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from incbab.cli.parser import options_from
from incbab.cli.progress import Bar, log, tally_text
from incbab.errors import InputError
from incbab.files import MAX_MODEL_BYTES, blaming, extension, read_bytes
from incbab.options import Options
from incbab.runs import manifest
from incbab.runs.jobs import Job, Row
from incbab.runs.runner import Finished, Plan, Workers, run

JobMaker = Callable[[Namespace, int], list[Job]]  # from a variant's arguments and its number


def _variants(args: Namespace, settings: tuple[str, ...]) -> dict[str, Namespace]:
    if args.variants is None:
        return {"": args}
    from incbab.runs.variants import read_variants

    variants = {}
    known = [*(option.name for option in fields(Options)), *settings]
    for name, changes in read_variants(args.variants, known).items():
        variants[name] = Namespace(**vars(args) | changes)
        with blaming(f"{args.variants}: [{name}]"):
            options_from(variants[name])
            for key in set(changes).intersection(settings):
                setattr(variants[name], key, args.convert(key, changes[key]))
    return variants


def _checked(options: Options, remote: bool) -> Options:
    """Refuse now what would fail every job; the usual options need no torch to check."""
    if options.branching != "auto":
        from incbab.engines.choice import check_options

        check_options(options.changed({"device": "cpu"}))
    if options.device == "cuda" and not remote:
        from incbab.bounds.backend import check_device

        check_device(options.device)
    return options


def _weight_files(model: Path) -> set[Path]:
    """The external files that a model reads; none if it cannot be read."""
    with suppress(InputError):
        # Most models name none, and then this process need not import onnx.
        if b"location" in (data := read_bytes(model, MAX_MODEL_BYTES)):
            from incbab.network.onnx_file import embed_weights, parse_model

            return embed_weights(parse_model(data), model.parent)
    return set()


def execute(
    args: Namespace,
    settings: tuple[str, ...],
    fixed: dict[str, Any],
    files: dict[str, Path],
    make_jobs: JobMaker,
    totals: Callable[[], dict[str, Any]] = dict,
) -> Iterator[Finished]:
    """`settings` name the arguments that a variant may change; `fixed` are recorded beside them.

    `totals` gives more for the JSON, once every row has been yielded.
    """
    if args.scheduler and args.workers != 1:
        raise InputError("--workers starts a cluster and --scheduler joins one; give only one")
    if (proofs := args.proofs or args.check) and not args.out:
        raise InputError("proofs are saved in the run's folder, so give --out DIR")
    wanted = {"proofs": True, "check": args.check} if proofs else {}
    files = files | {
        f"{path.name} beside {name}": path
        for name, model in files.items()
        if extension(model) == ".onnx"
        for path in _weight_files(model)
    }
    plans, hashes = [], {name: manifest.file_hash(path) for name, path in files.items()}
    for number, (name, own) in enumerate(_variants(args, settings).items()):
        options = _checked(options_from(own), remote=args.scheduler is not None)
        recorded = {key: getattr(own, key) for key in settings} | fixed | wanted
        description = manifest.describe(args.command, recorded, options, hashes)
        jobs = [replace(job, proofs=proofs, check=args.check) for job in make_jobs(own, number)]
        plans.append(Plan(name, args.out and args.out / name, description, jobs))
    yield from _followed(args, plans, totals)


def _outcome(row: Row) -> str:
    if "verdict" in row:
        return str(row["verdict"])
    return "error" if "error" in row else "complete" if row["complete"] else "incomplete"


def _followed(
    args: Namespace, plans: list[Plan], totals: Callable[[], dict[str, Any]]
) -> Iterator[Finished]:
    """Run the plans under a bar. End with a summary and, if wanted, every row as JSON."""
    bar, earlier, rows = Bar(sum(len(plan.jobs) for plan in plans)), 0, []
    workers = Workers(args.workers, args.scheduler, args.threads)
    with bar.display:
        for finished in run(plans, workers, lambda job: bar.begin(job.name)):
            earlier += finished.earlier
            bar.count(_outcome(finished.row), finished.earlier)
            if args.json:
                rows.append(finished.row | {"variant": finished.plan.name or None})
            yield finished
    if earlier:
        log(f"{earlier} of {bar.tally.total()} rows were already in {args.out}")
    errors, seconds = bar.tally.pop("error", 0), time.monotonic() - args.started
    counts = (tally_text(bar.tally), f"{errors} error{'s' * (errors != 1)}")
    log(f"done in {seconds:.1f} s: {', '.join(filter(None, counts))}")
    if args.json:
        print(json.dumps({"counts": bar.tally, "errors": errors, **totals(), "rows": rows}))
