"""The `incbab` command: dispatch, exit codes, and a quick start and finish."""

import os
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from incbab.base.errors import InputError
from incbab.base.process import tune_process
from incbab.cli.arguments import make_parser
from incbab.runs.sources import stamps_of

BAD_INPUT = 2
OUR_FAULT = 1
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None, own_process: bool = False) -> int:
    started = time.monotonic()
    args = make_parser().parse_args(arguments)
    args.started = started
    args.own_process = own_process
    try:
        args.stamps = stamps_of(_named_inputs(args))  # before anything reads them
        import_module(f"incbab.cli.commands.{args.module}").main(args)
    except KeyboardInterrupt:
        print(f"incbab: interrupted{_how_to_resume(args)}", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if args.debug:
            raise
        return _report(error)
    return 0


def _named_inputs(args: Namespace) -> list[Path]:
    names = [getattr(args, name, None) for name in ("net", "instances")]
    return [Path(name) for name in (*names, *getattr(args, "inputs", ())) if name]


def _how_to_resume(args: Namespace) -> str:
    if args.module in ("bench", "per_input", "certify", "docking"):
        if args.out is None:
            return "; with --out DIR, a run keeps its results and can be resumed"
        return f"; what was finished is in {args.out}. Run the same command again to resume"
    return "; with --cache DIR, a later run reuses what was proved" * (args.module == "verify")


def _report(error: Exception) -> int:
    message = str(error)
    status = BAD_INPUT
    if isinstance(error, OSError):
        message = f"{error.filename}: {error.strerror}" if error.filename else message
    elif not isinstance(error, InputError):
        message = f"internal failure ({type(error).__name__}: {error}); --debug shows where"
        status = OUR_FAULT
    print("incbab: error:", " ".join(message.splitlines()), file=sys.stderr)
    return status


def leave(status: int) -> NoReturn:
    """Exit without tearing torch down, which takes longer than many a proof."""
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(status)


def run() -> NoReturn:
    tune_process()
    os.environ["NUMBA_DISABLE_JIT"] = "0"  # meant for other code: our kernels must be compiled
    warnings.formatwarning = lambda message, *_, **__: f"incbab: warning: {message}\n"
    leave(main(own_process=True))
