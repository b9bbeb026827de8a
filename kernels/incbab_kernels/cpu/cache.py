"""Numba's disk cache: is it filled, and is it still ours?

Numba checks only the file that defines a function, not those it calls into. One stamp over all
of the kernels' sources closes that gap.
"""

import contextlib
import hashlib
import platform
from pathlib import Path

import llvmlite.binding
import numba


@numba.njit(cache=True)
def _anchor() -> None:
    """Never called: its cache folder is that of every kernel beside it."""


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _sources() -> list[Path]:
    here = Path(__file__).parent
    return [here.parent / "interface.py", *sorted(here.glob("*.py"))]


def folder() -> Path:
    return Path(_anchor.stats.cache_path)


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
