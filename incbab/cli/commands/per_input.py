"""`incbab radius` and `incbab explain`, and what `incbab certify` shares with them."""

import hashlib
import math
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

from incbab.cli.parser import options_from
from incbab.cli.runs import execute
from incbab.errors import InputError
from incbab.files import blaming
from incbab.inputs.accuracy import raw_pixels_doubt
from incbab.inputs.datasets import Data, read_data
from incbab.inputs.layout import feature_grid
from incbab.inputs.reader import parse_indices
from incbab.network.load import load_network
from incbab.properties.neighbourhood import Neighbourhood, Units
from incbab.properties.robustness import check_classifier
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


class Loaded(NamedTuple):
    """A command's network and inputs, once they are known to fit."""

    shape: tuple[int, ...]
    classes: int
    data: Data
    indices: list[int]
    shared: dict[str, Any]  # the keywords that say how to read the inputs
    fixed: dict[str, Any]  # these two are what a continued run must share with this one
    files: dict[str, Path]


def load(args: Namespace) -> Loaded:
    if args.clip and not -math.inf < args.clip[0] < args.clip[1] < math.inf:
        raise InputError(f"--clip needs LOW below HIGH, but got {args.clip[0]} and {args.clip[1]}")
    network = load_network(args.net)
    shape, classes, first = network.runtime.shape, max(network.outputs, 2), Path(args.inputs[0])
    network.require_one_input()
    with blaming(args.net):
        check_classifier(network.outputs, args.threshold)
    data = read_data(args.inputs, shape, classes, args.clip and tuple(args.clip), args.channels)
    shared = {"clip": data.inputs.clip, "channels": args.channels}
    shared |= {
        key: [v for part in own for v in part]
        for key in ("mean", "std")
        if (own := getattr(args, key))
    }
    shared |= {"norm": args.norm} if getattr(args, "norm", "inf") != "inf" else {}
    indices, units = parse_indices(args.index, len(data.inputs.stored)), Units.checked(**shared)
    for index in indices:
        with blaming(data.files[index] if len(data.files) > 1 else f"{first}: input {index}"):
            Neighbourhood(data.inputs(index), units, shape)
    shared["threshold"], files = args.threshold, {"the network": Path(args.net)}
    fixed = {"index": args.index} | shared
    if len(args.inputs) == 1 and not first.is_dir():
        files["the inputs"] = first
    else:
        fixed["inputs"] = hashlib.sha256(data.inputs.stored.tobytes()).hexdigest()
    return Loaded(shape, classes, data, indices, shared, fixed, files)


def main(args: Namespace) -> None:
    (shape, _, data, indices, shared, fixed, files), own = load(args), _SETTINGS[args.command]
    if doubt := raw_pixels_doubt(data.inputs):
        warnings.warn(f"{args.inputs[0]}: {doubt}", stacklevel=1)
    if args.command == "explain":
        feature_grid(shape, args.channels)  # refuses an ambiguous layout

    def jobs(variant: Namespace, number: int) -> list[Job]:
        settings = {name: getattr(variant, name) for name in own} | shared
        rest = (settings, variant.timeout, options_from(variant), args.cache)
        path = Path(args.net).absolute()
        return [Job(number, i, args.command, path, data.inputs(i), *rest) for i in indices]

    for plan, row, _ in execute(args, ("timeout", *own), fixed, files, jobs):
        if not args.json:
            source = f" ({data.files[row['index']]})" if len(data.files) > 1 else ""
            print(f"{plan.name} {row['index']}{source}: {_summary(row)}".lstrip(), flush=True)
