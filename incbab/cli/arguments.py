"""The command line's grammar. Nothing heavy is imported here, so `--help` is instant."""

import argparse
import math
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from incbab import __version__
from incbab.options import Options


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its prefix.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"incbab: error: {message} (see `{self.prog} --help`)\n")


def positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, but is {text!r}")


def options_from(args: argparse.Namespace) -> Options:
    return Options(**{option.name: getattr(args, option.name) for option in fields(Options)})


def _add_engine_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("engine")
    group.add_argument(
        "--timeout", type=positive, metavar="SECONDS", help="for each instance or input"
    )
    for option in fields(Options):
        flag, meaning = option.name.replace("_", "-"), option.metadata["help"]
        if option.default is True:
            group.add_argument(
                f"--no-{flag}", dest=option.name, action="store_false", help=f"do not {meaning}"
            )
        else:
            group.add_argument(
                f"--{flag}",
                type=type(option.default),
                default=option.default,
                choices=option.metadata["choices"] or None,
                help=f"{meaning} (default: {option.default})",
            )


def _command(
    commands: Any, name: str, summary: str, module: str = "", solves: bool = True
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(name, help=summary, description=summary)
    parser.set_defaults(module=module or name)
    parser.add_argument(
        "--debug", action="store_true", default=argparse.SUPPRESS, help="show tracebacks"
    )
    if solves:
        _add_engine_options(parser)
    return parser


def _add_verify(commands: Any) -> None:
    verify = _command(commands, "verify", "prove a property, or find an input that violates it")
    verify.add_argument("net", metavar="NET", help="an ONNX network, plain or gzipped")
    verify.add_argument("spec", metavar="SPEC", help="a VNN-LIB file that describes the unsafe set")
    verify.add_argument("--result", type=Path, metavar="FILE", help="write a VNN-COMP result file")
    verify.add_argument(
        "--json", action="store_true", help="after the verdict, print one JSON object"
    )


def _add_bench(commands: Any) -> None:
    bench = _command(commands, "bench", "verify a list of instances")
    bench.add_argument("instances", metavar="INSTANCES.csv", help="lines of onnx,vnnlib,timeout")
    bench.add_argument("--out", type=Path, required=True, metavar="DIR", help="the run folder")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="incbab", description="A neural-network verifier.")
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("--debug", action="store_true", help="show tracebacks")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_verify(commands)
    _add_bench(commands)
    _command(commands, "demo", "prove one property of a digits network and refute another")
    return parser
