"""`incbab radius` and `incbab explain`."""

import math
from argparse import Namespace
from pathlib import Path

from incbab.cli.parser import options_from
from incbab.cli.runs import execute
from incbab.errors import InputError
from incbab.files import blaming
from incbab.inputs.layout import feature_grid
from incbab.inputs.reader import parse_indices, read_inputs
from incbab.network.load import load_network
from incbab.properties.robustness import check_classifier, valid_range
from incbab.runs.jobs import Job, Row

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
    if args.clip and not -math.inf < args.clip[0] < args.clip[1] < math.inf:
        raise InputError(f"--clip needs LOW below HIGH, but got {args.clip[0]} and {args.clip[1]}")
    network, own = load_network(args.net), _SETTINGS[args.command]
    shape = network.runtime.shape
    network.require_one_input()
    with blaming(args.net):
        check_classifier(network.outputs, args.threshold)
    inputs = read_inputs(args.inputs, shape, args.clip and tuple(args.clip), args.channels)
    points = {index: inputs(index) for index in parse_indices(args.index, len(inputs.stored))}
    for index, x in points.items():
        with blaming(f"{args.inputs}: input {index}"):
            valid_range(x, inputs.clip, shape, None)
    shared = {"clip": inputs.clip, "channels": args.channels, "threshold": args.threshold}
    if args.command == "explain":
        feature_grid(shape, args.channels)  # refuses an ambiguous layout

    def jobs(variant: Namespace, number: int) -> list[Job]:
        settings = {name: getattr(variant, name) for name in own} | shared
        rest = (settings, variant.timeout, options_from(variant), args.cache)
        path = Path(args.net).absolute()
        return [Job(number, index, args.command, path, x, *rest) for index, x in points.items()]

    fixed = {"index": args.index} | shared
    files = {"the network": Path(args.net), "the inputs": Path(args.inputs)}
    for plan, row, _ in execute(args, ("timeout", *own), fixed, files, jobs):
        if not args.json:
            print(f"{plan.name} {row['index']}: {_summary(row)}".lstrip(), flush=True)
