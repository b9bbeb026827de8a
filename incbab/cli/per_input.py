"""`incbab radius` and `incbab explain`."""

from argparse import Namespace
from pathlib import Path

from incbab.bench.inputs import parse_indices, read_inputs
from incbab.bench.jobs import Job, Row
from incbab.cli.parser import options_from
from incbab.cli.runs import execute
from incbab.errors import InputError
from incbab.network.load import load_network
from incbab.workflows.features import feature_grid

_SETTINGS = {"radius": ("precision", "schedule"), "explain": ("epsilon", "witnesses")}


def _summary(row: Row) -> str:
    if "error" in row:
        return f"failed: {row['error']}"
    if "fixed" in row:
        text = f"{len(row['fixed'])} features fixed, {len(row['undecided'])} of them undecided"
    else:
        upper = "infinity" if row["upper"] is None else f"{row['upper']:.6g}"
        text = (
            f"radius from {row['lower']:.6g} to {upper}{'' if row['complete'] else ', incomplete'}"
        )
    return f"label {row['label']}, {text} ({row['seconds']:.2f} s)"


def main(args: Namespace) -> None:
    runtime, own = load_network(args.net).runtime, _SETTINGS[args.command]
    inputs = read_inputs(args.inputs, runtime.shape, args.clip and tuple(args.clip), args.channels)
    points = {index: inputs(index) for index in parse_indices(args.index, len(inputs.stored))}
    for index, x in points.items():
        if inputs.clip and not inputs.clip[0] <= x.min() <= x.max() <= inputs.clip[1]:
            raise InputError(f"{args.inputs}: input {index} has values outside --clip")
    if runtime(x).size < 2:
        raise InputError(f"{args.net}: a prediction needs at least two outputs")
    shared = {"clip": inputs.clip}
    if args.command == "explain":
        feature_grid(runtime.shape, args.channels)  # refuses an ambiguous layout
        shared["channels"] = args.channels

    def jobs(variant: Namespace, number: int) -> list[Job]:
        settings = {name: getattr(variant, name) for name in own} | shared
        rest = (settings, variant.timeout, options_from(variant), args.cache)
        network = Path(args.net).absolute()
        return [Job(number, index, args.command, network, x, *rest) for index, x in points.items()]

    fixed = {"index": args.index, "clip": inputs.clip, "channels": args.channels}
    files = {"the network": Path(args.net), "the inputs": Path(args.inputs)}
    for plan, row, _ in execute(args, ("timeout", *own), fixed, files, jobs):
        print(f"{plan.name} {row['index']}: {_summary(row)}".lstrip(), flush=True)
