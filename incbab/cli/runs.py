"""What the commands with run folders share: variants, folders, workers and progress."""

import json
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from incbab.base.errors import InputError
from incbab.base.files import blaming
from incbab.base.options import Options
from incbab.base.writing import require_subfolder
from incbab.cli.parser import options_from
from incbab.cli.progress import Bar, log, tally_text
from incbab.runs import manifest
from incbab.runs.instances import Instance
from incbab.runs.jobs import Job
from incbab.runs.runner import Finished, Plan, Workers, run
from incbab.runs.sources import Sources, require_untouched
from incbab.runs.stored import Row
from incbab.runs.tables import failed

JobMaker = Callable[[Namespace, int], list[Job]]  # from a variant's arguments and its number


def _variants(args: Namespace, settings: tuple[str, ...]) -> dict[str, Namespace]:
    """Each one's arguments, with a folder and a cache of its own."""
    if args.variants is None:
        return {"": Namespace(**vars(args))}
    from incbab.runs.variants import read_variants

    variants = {}
    known = [*(option.name for option in fields(Options)), *settings]
    for name, changes in read_variants(args.variants, known).items():
        own = variants[name] = Namespace(**vars(args) | changes)
        with blaming(f"{args.variants}: [{name}]"):
            options_from(own)
            for key in set(changes).intersection(settings):
                setattr(own, key, args.convert(key, changes[key]))
        if args.out:
            require_subfolder(args.out, name)
            own.out = args.out / name
        if args.cache:
            own.cache = args.cache / name
    return variants


def _keep_stored_arithmetic(args: Namespace) -> None:
    if args.arithmetic is None and args.out and (args.out / manifest.NAME).exists():
        args.arithmetic = manifest.read_manifest(args.out)["options"]["arithmetic"]
        if args.arithmetic != Options().arithmetic:
            log(f"{args.out} continues under --arithmetic {args.arithmetic}, with which it began")


def _checked(options: Options, remote: bool) -> Options:
    """Refuse now what would fail every job; the usual options need no torch to check."""
    if options.branching != "auto":
        from incbab.engines.engine import check_options

        check_options(options.changed({"device": "cpu"}))
    if options.device == "cuda" and not remote:
        from incbab.bounds.backend import check_device

        check_device(options.device)
    return options


def _completed(job: Job, args: Namespace, sources: Sources) -> Job:
    """With what every command's jobs have in common."""
    spec = job.subject.spec if isinstance(job.subject, Instance) else None
    return replace(
        job,
        cache=args.cache,
        proofs=args.proofs or args.check,
        check=args.check,
        network_digests=sources.digests(job.network),
        spec_digests=sources.digests(spec) if spec else None,
    )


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
    variants = _variants(args, settings)
    for own in variants.values():
        _keep_stored_arithmetic(own)
    jobs = [make_jobs(own, number) for number, own in enumerate(variants.values())]
    sources = Sources(files, models={job.network for job in jobs[0]})
    require_untouched(args.stamps)  # the command read these before they were hashed
    plans = []
    for name, own in variants.items():
        options = _checked(options_from(own), remote=args.scheduler is not None)
        recorded = {key: getattr(own, key) for key in settings} | fixed | wanted
        description = manifest.describe(args.command, recorded, options, sources.hashes, own.cache)
        completed = [_completed(job, own, sources) for job in jobs.pop(0)]
        plans.append(Plan(name, own.out, description, completed))
    yield from _followed(args, plans, totals)


def _outcome(row: Row) -> str:
    if failed(row):
        return "error"
    return str(row.get("verdict") or ("complete" if row["complete"] else "incomplete"))


def _followed(
    args: Namespace, plans: list[Plan], totals: Callable[[], dict[str, Any]]
) -> Iterator[Finished]:
    """Run the plans under a bar. End with a summary and, if wanted, every row as JSON."""
    bar = Bar(sum(len(plan.jobs) for plan in plans))
    earlier = 0
    rows = []
    cause = ""  # of the first failure
    workers = Workers(args.workers, args.scheduler, args.threads)
    with bar.display:
        for finished in run(plans, workers, lambda job: bar.begin(job.name)):
            earlier += finished.earlier
            bar.count(_outcome(finished.row), finished.earlier)
            if failed(finished.row):
                cause = cause or finished.row["error"]
            if args.json:
                rows.append(finished.row | {"variant": finished.plan.name or None})
            yield finished
    if earlier:
        log(f"{earlier} of {bar.tally.total()} rows were already in {args.out}")
    errors = bar.tally.pop("error", 0)
    seconds = time.monotonic() - args.started
    counts = (tally_text(bar.tally), f"{errors} error{'s' * (errors != 1)}")
    log(f"done in {seconds:.1f} s: {', '.join(filter(None, counts))}")
    if args.json:
        print(json.dumps({"counts": bar.tally, "errors": errors, **totals(), "rows": rows}))
    if errors and not bar.tally:
        raise InputError(f"every row failed; the first: {cause}")
