"""`incbab radius` and `incbab explain`, and what `incbab certify` shares with them."""

import hashlib
import math
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from incbab.base.errors import InputError
from incbab.base.files import blaming
from incbab.base.numerals import lower_text, upper_text
from incbab.cli.parser import options_from
from incbab.cli.runs import execute
from incbab.inputs.datasets import Data, read_data
from incbab.inputs.layout import feature_grid
from incbab.inputs.naming import LabelColumn
from incbab.inputs.reader import parse_indices
from incbab.network.load import load_network
from incbab.network.pixel_range import takes_raw_pixels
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
        upper = "infinity" if row["upper"] is None else upper_text(row["upper"])
        text = f"radius from {lower_text(row['lower'])} to {upper}"
        text += "" if row["complete"] else ", incomplete"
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


def _normalisation_and_norm(args: Namespace) -> dict[str, Any]:
    """Only what was given, since a stored run must have the same settings."""
    given: dict[str, Any] = {
        key: [v for part in own for v in part]
        for key in ("mean", "std")
        if (own := getattr(args, key))
    }
    return given | ({"norm": args.norm} if getattr(args, "norm", "inf") != "inf" else {})


def load(args: Namespace) -> Loaded:
    if args.clip and not -math.inf < args.clip[0] < args.clip[1] < math.inf:
        raise InputError(f"--clip needs LOW below HIGH, but got {args.clip[0]} and {args.clip[1]}")
    network = load_network(args.net)
    shape = network.runtime.shape
    classes = max(network.outputs, 2)
    first = Path(args.inputs[0])
    network.require_one_input()
    with blaming(args.net):
        check_classifier(network.outputs, args.threshold)
    data = read_data(
        args.inputs,
        shape,
        classes,
        args.clip and tuple(args.clip),
        args.channels,
        scale=args.scale,
        rescales=partial(takes_raw_pixels, network.graph),
        column=LabelColumn(args.label_column, elsewhere=bool(getattr(args, "labels", None))),
        folder_order=getattr(args, "folder_order", None),
    )
    measure = _normalisation_and_norm(args)
    shared = data.inputs.settled._asdict() | measure
    indices = parse_indices(args.index, len(data.inputs.stored))
    units = Units.checked(**shared)
    for index in indices:
        with blaming(data.files[index] if len(data.files) > 1 else f"{first}: input {index}"):
            Neighbourhood(data.inputs(index), units, shape)
    shared["threshold"] = args.threshold
    fixed = {"index": args.index, "clip": data.inputs.clip, "channels": args.channels} | measure
    fixed["threshold"] = args.threshold
    fixed |= {key: own for key in ("scale", "label_column") if (own := getattr(args, key))}
    files = {"the network": Path(args.net)}
    if len(args.inputs) == 1 and not first.is_dir():
        files["the inputs"] = first
    else:
        fixed["inputs"] = hashlib.sha256(data.inputs.stored.tobytes()).hexdigest()
    return Loaded(shape, classes, data, indices, shared, fixed, files)


def main(args: Namespace) -> None:
    (shape, _, data, indices, shared, fixed, files) = load(args)
    own = _SETTINGS[args.command]
    if args.command == "explain":
        feature_grid(shape, data.inputs.channels)  # refuses an ambiguous layout

    def jobs(variant: Namespace, number: int) -> list[Job]:
        settings = {name: getattr(variant, name) for name in own} | shared
        rest = (settings, variant.timeout, options_from(variant), args.cache)
        path = Path(args.net).absolute()
        return [Job(number, i, args.command, path, data.inputs(i), *rest) for i in indices]

    def totals() -> dict[str, Any]:
        return {"read": data.reading()._asdict()}

    for plan, row, _ in execute(args, ("timeout", *own), fixed, files, jobs, totals):
        if not args.json:
            source = f" ({data.files[row['index']]})" if len(data.files) > 1 else ""
            print(f"{plan.name} {row['index']}{source}: {_summary(row)}".lstrip(), flush=True)
    if not args.json:
        print(data.reading())
