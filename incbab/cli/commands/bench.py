"""`incbab bench`."""

from argparse import Namespace
from collections import Counter, defaultdict
from functools import partial
from pathlib import Path

from incbab.cli.parser import options_from
from incbab.cli.progress import log, tally_text
from incbab.cli.runs import execute
from incbab.runs.instances import Instance, read_instances
from incbab.runs.jobs import Job
from incbab.runs.stored import INSTANCE_LIST

_SETTINGS = ("timeout", "workflow", "first_budget", "growth")


def _jobs(instances: list[Instance], args: Namespace, variant: int) -> list[Job]:
    settings = {"first_budget": args.first_budget, "growth": args.growth}
    job = partial(Job, variant, settings=settings, options=options_from(args), cache=args.cache)
    return [
        job(key, args.workflow, one.network, one, timeout=args.timeout or one.timeout)
        for key, one in enumerate(instances)
    ]


def main(args: Namespace) -> None:
    instances = read_instances(args.instances)
    files = {INSTANCE_LIST: Path(args.instances)}
    for instance in instances:
        files |= {instance.onnx: instance.network, instance.vnnlib: instance.spec}
    counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    seconds: defaultdict[str, float] = defaultdict(float)
    for plan, row, earlier in execute(args, _SETTINGS, {}, files, partial(_jobs, instances)):
        counts[plan.name][row["verdict"]] += 1
        seconds[plan.name] += row["seconds"]
        if not earlier:
            words = (plan.name, row["onnx"], row["vnnlib"], row.get("error"))
            log(f"{row['verdict']:8}{row['seconds']:8.2f} s  {' '.join(filter(None, words))}")
    for name, verdicts in () if args.json else counts.items():
        print(f"{name}{': ' if name else ''}{tally_text(verdicts)} in {seconds[name]:.1f} s")
