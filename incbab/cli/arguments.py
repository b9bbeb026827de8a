"""The command line's grammar. Nothing heavy is imported here, so `--help` is instant."""

import argparse
from pathlib import Path
from typing import Any

from incbab import __version__
from incbab.cli.capabilities import ANSWERS
from incbab.cli.parser import (
    Parser,
    budget,
    command,
    count,
    growth,
    not_negative,
    number_list,
    positive,
    radii,
)


def _add_instance(parser: Parser, spec_is_optional: bool) -> None:
    add = parser.add_argument
    nargs = "?" if spec_is_optional else None
    add("net", metavar="NET", help="an ONNX or .nnet network, plain or gzipped")
    add("spec", metavar="SPEC", nargs=nargs, help="a VNN-LIB file: what must never happen")


def _add_answers(parser: Parser) -> None:
    add = parser.add_argument
    add("--result", type=Path, metavar="FILE", help="also write a VNN-COMP result file")
    add("--network", action="append", metavar="NAME=FILE", help="VNN-LIB 2.0's form of NET")
    meaning = "write the counterexample as ONNX tensors"
    add("--serialise-assignments", type=Path, metavar="DIR", help=meaning)


def _add_splitting(parser: Parser) -> None:
    meaning = "seconds, or subproblems, before the input is first halved (default: 5s)"
    parser.add_argument("--first-budget", type=budget, default="5s", metavar="5s|99d", help=meaning)
    meaning = "how many times larger the budget of each half is (default: 1.5)"
    parser.add_argument("--growth", type=growth, default=1.5, metavar="FACTOR", help=meaning)


def _add_run(parser: Parser, needs_folder: bool) -> None:
    meaning = "save the results here; the same command continues a stopped run"
    parser.add_argument("--out", type=Path, required=needs_folder, metavar="DIR", help=meaning)
    parser.add_argument("--proofs", action="store_true", help="save a proof of each result in DIR")
    parser.add_argument("--check", action="store_true", help="save the proofs, and check each too")
    add = parser.add_argument_group("large runs").add_argument
    add("--workers", type=count, default=1, metavar="N", help="processes that solve (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="use the workers of this Dask cluster instead")
    add("--variants", metavar="FILE", help="a TOML file of settings to compare in one run")


def _add_inputs(parser: Parser, norm: bool = True) -> None:
    add = parser.add_argument
    add("net", metavar="NET", help="a classifier, as ONNX or .nnet")
    add(
        "inputs", metavar="INPUTS", nargs="+", help="an .npz, .npy or .csv, images, or their folder"
    )
    add("--index", metavar="A:B,C", help="which inputs; B is excluded (default: all)")
    add("--clip", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the range of valid inputs")
    meaning = "divide the stored values by N; 1 takes them as they are (default: 255 for an image)"
    add("--scale", type=positive, metavar="N", help=meaning)
    meaning = "where a table's labels are, or the name of their array in an .npz"
    add("--label-column", metavar="NAME|first|last|none", help=meaning)
    for name in ("mean", "std"):
        meaning = f"the {name} of a normalisation outside the model: one, or one for each channel"
        add(f"--{name}", type=number_list, nargs="+", metavar="V,...", help=meaning)
    if norm:
        add("--norm", choices=("inf", "2", "1"), default="inf", help="of distances (default: inf)")
    meaning = "where colours lie, if the network's input or the data is flat"
    add("--channels", choices=("first", "last"), help=meaning)
    add("--threshold", type=float, metavar="T", help="with one output: class 1 is above T")
    _add_run(parser, needs_folder=False)


def _add_queries(commands: Any) -> None:
    summary = "prove a property, or find an input that violates it"
    limit = "(default: none)"
    with command(commands, "verify NET SPEC", summary, "verify", limit) as parser:
        _add_instance(parser, spec_is_optional=True)
        meaning = "if the verdict is unsat, write a proof here for incbab-check"
        parser.add_argument("--proof", type=Path, metavar="FILE", help=meaning)
        meaning = "start from a proof for other weights or another property"
        parser.add_argument("--from", type=Path, dest="start_from", metavar="PROOF", help=meaning)
        _add_answers(parser)
    summary = "verify by halving the input whenever a budget runs out"
    with command(commands, "split NET SPEC", summary, "verify", limit) as parser:
        _add_instance(parser, spec_is_optional=True)
        _add_splitting(parser)
        _add_answers(parser)
    summary = "bound each output over a property's inputs"
    with command(commands, "bounds NET SPEC", summary, timeout="(default: 10)") as parser:
        _add_instance(parser, spec_is_optional=False)
    parser.set_defaults(timeout=10.0)
    summary = "bound the difference of two networks' outputs over a property's inputs"
    limit = "(default: 10, or none with a tolerance)"
    with command(commands, "compare NET OTHER SPEC", summary, timeout=limit) as parser:
        add = parser.add_argument
        meaning = "prove that no two outputs differ by more than this"
        add("net", metavar="NET", help="an ONNX or .nnet network, plain or gzipped")
        add("other", metavar="OTHER", help="one with the same inputs and outputs")
        add("spec", metavar="SPEC", help="a VNN-LIB file, of which only the inputs' region is used")
        add("--tolerance", type=not_negative, metavar="T", help=meaning)


def _add_runs(commands: Any) -> None:
    summary = "find how far an input can move before its class changes"
    limit = "for each input"
    with command(commands, "radius NET INPUTS", summary, "per_input", limit) as parser:
        add = parser.add_argument
        meaning = "stop once the two bounds are this close (default: 0.001)"
        add("--precision", type=positive, default=0.001, metavar="GAP", help=meaning)
        _add_inputs(parser)
        meaning = "attack first and then prove once, or halve the interval (default: descent)"
        add("--schedule", choices=("descent", "bisect"), default="descent", help=meaning)
    summary = "find a minimal set of features that keeps a prediction"
    with command(commands, "explain NET INPUTS", summary, "per_input", limit) as parser:
        add = parser.add_argument
        meaning = "how far the other features may move (default: 0.05)"
        add("--epsilon", type=not_negative, default=0.05, metavar="E", help=meaning)
        add("--witnesses", action="store_true", help="save inputs that show each feature is needed")
        _add_inputs(parser, norm=False)
    summary = "find the certified accuracy on a data set"
    limit = "for each input and radius"
    with command(commands, "certify NET INPUTS --epsilon E,...", summary, timeout=limit) as parser:
        add = parser.add_argument
        meaning = "the radii, such as 0.01,0.02 or 2/255"
        add("--epsilon", type=radii, required=True, metavar="E,...", help=meaning)
        add("--labels", metavar="FILE", help="the true classes, if INPUTS does not hold them")
        meaning = "how folders named by numbers give classes; torchvision's order is alphabetical"
        add("--folder-order", choices=("numeric", "alphabetical"), help=meaning)
        _add_inputs(parser)
    summary = "verify a list of instances"
    limit = "for each instance (default: the list's)"
    with command(commands, "bench INSTANCES.csv --out DIR", summary, timeout=limit) as parser:
        add = parser.add_argument
        meaning = "the command that solves each (default: verify)"
        add("instances", metavar="INSTANCES.csv", help="lines of onnx,vnnlib,timeout")
        _add_run(parser, needs_folder=True)
        add("--workflow", choices=("verify", "split"), default="verify", help=meaning)
        _add_splitting(parser)


def _add_docking(commands: Any) -> None:
    summary = "train and prove a certificate for spacecraft docking"
    with command(commands, "docking", summary, timeout="for each cell (default: 60)") as parser:
        add = parser.add_argument
        meaning = "where the networks and state go (default: docking)"
        add("--out", type=Path, default=Path("docking"), metavar="DIR", help=meaning)
        add("--controller", metavar="FILE", help="start from this dense 4-to-2 ReLU network")
        add("--limit", type=positive, default=2.0, help="on each position, in metres (default: 2)")
        add("--samples", type=count, default=10**6, help="states to train on (default: a million)")
        add("--max-rounds", type=count, default=50, help="of training and proving (default: 50)")
    parser.set_defaults(timeout=60.0)


def make_parser() -> argparse.ArgumentParser:
    parser = Parser(prog="incbab", description="A neural-network verifier.")
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("--name", action="version", version="incbab", help="show the name and exit")
    parser.add_argument("--debug", action="store_true", help="show tracebacks")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_queries(commands)
    _add_runs(commands)
    _add_docking(commands)
    with command(commands, "report DIR...", "make one HTML page of one run, or several") as report:
        add = report.add_argument
        meaning = "the page (default: report.html in the first DIR)"
        add("folders", type=Path, nargs="+", metavar="DIR", help="run folders, or their parent")
        add("--out", type=Path, metavar="FILE", help=meaning)
    with command(commands, "supports --QUESTION", "answer VNN-LIB 2.0's questions") as supports:
        add = supports.add_mutually_exclusive_group(required=True).add_argument
        for name in ANSWERS:
            meaning = f"what we support of: {name.replace('-', ' ')}"
            add(f"--{name}", dest="question", action="store_const", const=name, help=meaning)
    with command(commands, "doctor", "show devices and versions, and check each kernel on them"):
        pass
    summary = "prove one property of a digits network and refute another"
    with command(commands, "demo", summary, timeout="for each of the two"):
        pass
    return parser
