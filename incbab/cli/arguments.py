"""The command line's grammar. Nothing heavy is imported here, so `--help` is instant."""

import argparse
from pathlib import Path
from typing import Any

from incbab import __version__
from incbab.cli.commands.supports import ANSWERS
from incbab.cli.parser import Parser, add_command, budget, count, growth, not_negative, positive


def _add_instance(parser: argparse.ArgumentParser, named_networks: bool) -> None:
    parser.add_argument("net", metavar="NET", help="an ONNX or .nnet network, plain or gzipped")
    parser.add_argument(
        "spec",
        metavar="SPEC",
        nargs="?" if named_networks else None,
        help="a VNN-LIB file that describes the unsafe set",
    )
    parser.add_argument("--json", action="store_true", help="give the details as one JSON object")


def _add_splitting(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--first-budget",
        type=budget,
        default="5s",
        metavar="5s|2000d",
        help="seconds or domains before the first split (default: 5s)",
    )
    parser.add_argument(
        "--growth", type=growth, default=1.5, help="of the budget, each level (default: 1.5)"
    )


def _add_run(parser: argparse.ArgumentParser, needs_folder: bool) -> None:
    group = parser.add_argument_group("the run")
    group.add_argument(
        "--out",
        type=Path,
        required=needs_folder,
        metavar="DIR",
        help="a run folder, new or to continue",
    )
    group.add_argument(
        "--variants", metavar="FILE", help="a TOML file of variants; each gets a folder in DIR"
    )
    group.add_argument(
        "--workers", type=count, default=1, metavar="N", help="local workers (default: 1)"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="join this Dask cluster instead")
    group.add_argument(
        "--threads",
        type=count,
        metavar="N",
        help="for each worker (default: its share of the cores)",
    )


def _add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("net", metavar="NET", help="a classifier")
    parser.add_argument("inputs", metavar="INPUTS", help="an .npz (key x), an .npy or an image")
    parser.add_argument(
        "--index", metavar="A:B,C", help="which inputs; B is excluded (default: all)"
    )
    parser.add_argument(
        "--clip", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the inputs' range"
    )
    parser.add_argument(
        "--channels", choices=("first", "last"), help="the network's layout, if ambiguous"
    )
    parser.add_argument(
        "--threshold",
        type=float,
        metavar="T",
        help="for a network with one output: class 1 is above T",
    )
    _add_run(parser, needs_folder=False)


def _add_queries(commands: Any) -> None:
    verify = add_command(commands, "verify", "prove a property, or find an input that violates it")
    split = add_command(
        commands, "split", "verify by halving the input whenever a budget runs out", "verify"
    )
    _add_splitting(split)
    for parser in (verify, split):
        _add_instance(parser, named_networks=True)
        parser.add_argument(
            "--network",
            action="append",
            metavar="NAME=FILE",
            help="VNN-LIB 2.0's form: this, and SPEC without NET",
        )
        parser.add_argument(
            "--serialise-assignments",
            type=Path,
            metavar="DIR",
            help="write the witness as ONNX tensors",
        )
        parser.add_argument(
            "--result", type=Path, metavar="FILE", help="write a VNN-COMP result file"
        )


def _add_bounds(commands: Any) -> None:
    bounds = add_command(
        commands, "bounds", "bound each output over a property's inputs, for 10 s by default"
    )
    _add_instance(bounds, named_networks=False)
    bounds.set_defaults(timeout=10.0)


def _add_supports(commands: Any) -> None:
    supports = add_command(
        commands, "supports", "answer one of VNN-LIB 2.0's questions", solves=False
    )
    questions = supports.add_mutually_exclusive_group(required=True)
    for name in ANSWERS:
        questions.add_argument(f"--{name}", dest="question", action="store_const", const=name)


def _add_runs(commands: Any) -> None:
    radius = add_command(
        commands, "radius", "bound the distance to the nearest changed prediction", "per_input"
    )
    radius.add_argument("--precision", type=positive, default=0.001, help="(default: 0.001)")
    radius.add_argument(
        "--schedule", choices=("descent", "bisect"), default="descent", help="(default: descent)"
    )
    _add_inputs(radius)
    explain = add_command(
        commands, "explain", "find a minimal set of features that keeps a prediction", "per_input"
    )
    explain.add_argument(
        "--epsilon",
        type=not_negative,
        default=0.05,
        help="how far a freed feature moves (default: 0.05)",
    )
    explain.add_argument(
        "--witnesses", action="store_true", help="save an input that shows each feature is needed"
    )
    _add_inputs(explain)
    bench = add_command(commands, "bench", "verify a list of instances")
    bench.add_argument("instances", metavar="INSTANCES.csv", help="lines of onnx,vnnlib,timeout")
    bench.add_argument(
        "--workflow", choices=("verify", "split"), default="verify", help="(default: verify)"
    )
    _add_splitting(bench)
    _add_run(bench, needs_folder=True)


def _add_docking(commands: Any) -> None:
    docking = add_command(
        commands, "docking", "train and prove a certificate for spacecraft docking"
    )
    docking.add_argument(
        "--out", type=Path, default=Path("docking"), metavar="DIR", help="(default: docking)"
    )
    docking.add_argument(
        "--controller", metavar="FILE", help="start from this dense 4-to-2 ReLU network"
    )
    docking.add_argument(
        "--limit", type=positive, default=2.0, help="on each position, in metres (default: 2)"
    )
    docking.add_argument(
        "--samples", type=count, default=1_000_000, help="to train on (default: a million)"
    )
    docking.add_argument("--max-rounds", type=count, default=50, help="(default: 50)")
    docking.set_defaults(timeout=60.0)


def make_parser() -> argparse.ArgumentParser:
    parser = Parser(prog="incbab", description="A neural-network verifier.")
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("--name", action="version", version="incbab", help="show the name and exit")
    parser.add_argument("--debug", action="store_true", help="show tracebacks")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_queries(commands)
    _add_bounds(commands)
    _add_runs(commands)
    _add_docking(commands)
    report = add_command(
        commands, "report", "make one HTML page of one run, or compare several", solves=False
    )
    report.add_argument(
        "folders", type=Path, nargs="+", metavar="DIR", help="run folders, or folders of variants"
    )
    report.add_argument(
        "--out", type=Path, metavar="FILE", help="(default: report.html in the first DIR)"
    )
    _add_supports(commands)
    add_command(commands, "demo", "prove one property of a digits network and refute another")
    return parser
