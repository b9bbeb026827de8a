"""Numba's disk cache: is it filled, and is it still ours?

Numba checks only the file that defines a function, not those it calls into. One stamp over all
of the kernels' sources closes that gap.
"""

import contextlib
import hashlib
import os
import platform
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba


def _private_temporary_folder() -> Path:
    """Numba runs what it finds in its cache, so nobody else may be able to write there."""
    user = os.getuid()
    path = Path(tempfile.gettempdir()) / f"incbab-kernels-{user}"
    path.mkdir(0o700, exist_ok=True)
    status = path.lstat()
    if status.st_uid != user or status.st_mode & 0o077:
        raise PermissionError(f"{path} is not private")
    return path


def cached_jit(**options: Any) -> Callable[[Any], Any]:
    """`njit` with a cache: where Numba would put it, else in a temporary folder, else none."""

    def decorate(function: Any) -> Any:
        with contextlib.suppress(RuntimeError):  # neither the package nor the home is writable
            return numba.njit(cache=True, **options)(function)
        callers = numba.config.CACHE_DIR
        try:
            numba.config.CACHE_DIR = str(_private_temporary_folder())
            return numba.njit(cache=True, **options)(function)
        except (RuntimeError, OSError, AttributeError):
            return numba.njit(**options)(function)
        finally:
            numba.config.CACHE_DIR = callers

    return decorate


@cached_jit()
def _anchor() -> None:
    """Never called: its cache folder is that of every kernel beside it."""


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _sources() -> list[Path]:
    here = Path(__file__).parent
    return [here.parent / "interface.py", here.parent / "functions.py", *sorted(here.glob("*.py"))]


def folder() -> Path:
    return Path(_anchor.stats.cache_path or Path(__file__).parent)


def drop_if_stale() -> None:
    stamp = folder() / f"{_digest(*(path.read_bytes() for path in _sources()))}.sources"
    if not stamp.exists():
        with contextlib.suppress(OSError):
            for pattern in ("*.nbi", "*.nbc", "*.sources", "*.filled"):
                for path in folder().glob(pattern):
                    path.unlink(missing_ok=True)
            stamp.touch()


def filled_marker() -> Path:
    """Exists once every kernel is compiled for this processor, Python and Numba."""
    facts = [numba.__version__, platform.python_version(), llvmlite.binding.get_host_cpu_name()]
    facts += [path.stat().st_mtime for path in _sources()]
    return folder() / f"{_digest(repr(facts).encode())}.filled"
