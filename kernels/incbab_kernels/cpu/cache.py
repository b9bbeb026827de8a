"""Numba's disk cache: is it filled, and is it still ours?

Numba checks only the file that defines a function, not those it calls into. One stamp over all
of the kernels' sources closes that gap.
"""

import contextlib
import hashlib
import json
import os
import pickle
import platform
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite.binding
import numba
from numba.core import caching, serialize


class _Checked(caching.CompileResultCacheImpl):
    """Machine code with a digest, since Numba would run whatever a damaged file holds."""

    def reduce(self, compiled: Any) -> tuple[str, bytes]:
        data = serialize.dumps(super().reduce(compiled))
        return _digest(data), data

    def rebuild(self, context: Any, payload: tuple[str, bytes]) -> Any:
        digest, data = payload
        if digest != _digest(data):
            raise ValueError("the compiled kernel does not match its digest")
        return super().rebuild(context, pickle.loads(data))


class _Forgiving(caching.FunctionCache):
    """What cannot be read is compiled again, and what cannot be saved is used all the same."""

    _impl_class = _Checked
    is_saved = True

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle raises whatever it happens to
            self._drop()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            self.is_saved = False
            self._drop()  # the index may now name an older file

    def _drop(self) -> None:
        with contextlib.suppress(OSError):
            _remove(Path(self.cache_path), f"{self._impl.filename_base}.*", "*.filled")


def _remove(folder: Path, *patterns: str) -> None:
    for pattern in patterns:
        for path in folder.glob(pattern):
            path.unlink(missing_ok=True)


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _private_temporary_folder() -> Path:
    """Numba runs what it finds in its cache, so nobody else may be able to write there."""
    user = os.getuid()
    path = Path(tempfile.gettempdir()) / f"incbab-kernels-{user}"
    path.mkdir(0o700, exist_ok=True)
    status = path.lstat()
    if status.st_uid != user or status.st_mode & 0o077:
        raise PermissionError(f"{path} is not private")
    return path


def _cache_for(function: Any) -> Any:
    """Where Numba would put it, else in a temporary folder, else nowhere."""
    with contextlib.suppress(RuntimeError):  # neither the package nor the home is writable
        return _Forgiving(function)
    callers = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(_private_temporary_folder())
        return _Forgiving(function)
    except (RuntimeError, OSError, AttributeError):
        return caching.NullCache()
    finally:
        numba.config.CACHE_DIR = callers


def cached_jit(**options: Any) -> Callable[[Any], Any]:
    """`njit(cache=True)`, but no trouble with the cache is ever an error."""

    def decorate(function: Any) -> Any:
        kernel = numba.njit(**options)(function)
        kernel._cache = _cache_for(function)
        return kernel

    return decorate


@cached_jit()
def _anchor() -> None:
    """Never called: its cache folder is that of every kernel beside it."""


def _sources() -> list[Path]:
    here = Path(__file__).parent
    shared = [
        here.parent / name
        for name in ("interface.py", "precision.py", "functions.py", "balls.py", "moments.py")
    ]
    return [*shared, *sorted(here.glob("*.py"))]


def folder() -> Path:
    return Path(_anchor._cache.cache_path or Path(__file__).parent)


def drop_if_stale() -> None:
    stamp = folder() / f"{_digest(*(path.read_bytes() for path in _sources()))}.sources"
    if not stamp.exists():
        with contextlib.suppress(OSError):
            _remove(folder(), "*.nbi", "*.nbc", "*.sources", "*.filled")
            stamp.touch()


def filled_marker() -> Path:
    """Exists once every kernel is compiled for this processor, Python and Numba."""
    facts = [numba.__version__, platform.python_version(), llvmlite.binding.get_host_cpu_name()]
    facts += [path.stat().st_mtime for path in _sources()]
    return folder() / f"{_digest(repr(facts).encode())}.filled"


def is_filled() -> bool:
    """The marker lists the cache's files, and none of them has been cut short or lost since."""
    try:
        sizes = json.loads(filled_marker().read_bytes())
        return all((folder() / name).stat().st_size >= size for name, size in sizes.items())
    except (OSError, ValueError, AttributeError, TypeError):
        return False


def mark_filled(modules: Iterable[ModuleType]) -> None:
    """Call once their kernels have run. If one could not be saved, the cache is not filled."""
    caches = (getattr(one, "_cache", None) for module in modules for one in vars(module).values())
    if is_filled() or not all(own.is_saved for own in caches if isinstance(own, _Forgiving)):
        return
    with contextlib.suppress(OSError):
        sizes = {path.name: path.stat().st_size for path in folder().glob("*.nb[ic]")}
        filled_marker().write_text(json.dumps(sizes))
