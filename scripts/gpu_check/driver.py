"""Run the steps in order of value, each in its own process and within its own time."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
from argparse import Namespace
from pathlib import Path

from gpu_check import wheels
from gpu_check.report import Report

# The seconds after which each step is ended. Most need far less, and `_WHOLE` bounds their sum.
LIMITS = {
    "machine": 60,
    "kernels": 200,
    "convolutions": 45,
    "verdicts": 200,
    "bench": 120,
    "costs": 40,
    "search": 170,
    "devices": 70,
    "quadratic": 30,
    "promises": 90,
}
_WHOLE = 585  # seconds
_INTERPRETER = 4  # times as long is allowed on the simulated device
_WITHOUT_NUMBA = ("machine", "kernels")


def _start(words: list[str], environment: dict[str, str], log: Path) -> subprocess.Popen[str]:
    """In a process group of its own, so that its children can be ended with it."""
    with log.open("w") as errors:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", *words],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            start_new_session=True,
        )


def _end(process: subprocess.Popen[str]) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


def _follow(step: str, process: subprocess.Popen[str], limit: float, report: Report) -> str | None:
    """Report the step's findings as they come. Gives the check that it did not finish, if any."""
    assert process.stdout
    unfinished: str | None = "starting"
    timer = threading.Timer(limit, _end, [process])
    timer.start()
    try:
        for finding in map(json.loads, process.stdout):
            if "status" in finding:
                report.add(step, finding)
            unfinished = finding["name"] if "status" not in finding else "between two checks"
            if unfinished is None:  # the step's last word
                break
    finally:
        timer.cancel()
        _end(process)
        process.wait()
    return unfinished


def _run_step(
    step: str, flags: list[str], environment: dict[str, str], folder: Path, report: Report
) -> None:
    patience = _INTERPRETER if "simulated" in flags else 1
    limit = min(patience * LIMITS[step], patience * _WHOLE - report.seconds)
    if limit <= 0:
        reason = f"no time was left for it; run it with --steps {step}"
        report.add(step, {"name": "all", "status": "FAILED", "reason": reason})
        return
    log = folder / f"{step}.log"
    deadline = report.seconds + limit
    process = _start(["gpu_check.runner", step, *flags], environment, log)
    if unfinished := _follow(step, process, limit, report):
        last_words = " ".join(log.read_text(errors="replace").split())[-500:]
        reason = f"the process ended with status {process.returncode}: {last_words}"
        if report.seconds >= deadline:
            reason = f"the step's {limit:.0f} s ran out"
        report.add(step, {"name": unfinished, "status": "FAILED", "reason": reason})


def run(args: Namespace) -> int:
    """Gives an exit status."""
    report = Report(args.out, args.simulated)
    flags = [flag for flag in ("simulated", "short") if getattr(args, flag)]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        if missing := wheels.unpack_missing(args.wheels, folder / "packages"):
            reason = f"{args.wheels} has no wheel for {', '.join(missing)}; --prepare fetches them"
            report.add("machine", {"name": "wheels", "status": "skipped", "reason": reason})
        environment = os.environ | {
            "PYTHONPATH": f"{os.environ['PYTHONPATH']}:{folder / 'packages'}",
            "TMPDIR": name,
            "TRITON_CACHE_DIR": str(folder / "triton"),  # empty, so that compiling is tested
            "TRITON_INTERPRET": str(int(args.simulated)),
        }
        numba = _start(["incbab_kernels.warm", "cpu"], environment, folder / "numba.log")
        try:
            for step in (step for step in LIMITS if step in args.steps):
                if step not in _WITHOUT_NUMBA:
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        numba.wait(max(_WHOLE / 2 - report.seconds, 0))
                _run_step(step, flags, environment, folder, report)
        finally:
            _end(numba)
    return 0 if report.finish() else 1
