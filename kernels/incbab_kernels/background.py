"""Compiling in a process of its own, which no time limit has to wait for."""

import contextlib
import subprocess
import sys
import time
from pathlib import Path

_COMPILE_SECONDS = 300  # a generous guess, after which a background compiler counts as dead


def compile_in_background(marker: Path, device: str) -> None:
    """Start a process that outlives this one and ends by making `marker`, unless one is at it."""
    started = marker.with_suffix(".started")
    with contextlib.suppress(OSError):
        if not started.exists() or time.time() - started.stat().st_mtime > _COMPILE_SECONDS:
            started.parent.mkdir(parents=True, exist_ok=True)
            started.touch()
            quiet = subprocess.DEVNULL
            command = [sys.executable, "-P", "-m", "incbab_kernels.warm", device]
            subprocess.Popen(
                command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True
            )
