"""Which bytes a run is about, so that no row is ever filed under another file's hash."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from incbab.base.errors import InputError
from incbab.base.files import MAX_MODEL_BYTES, locate, read_bytes
from incbab.runs.stored import BESIDE

Digests = tuple[str | None, ...]  # of a file, and then of its external weights
Stamps = dict[Path, object]


def file_hash(path: Path) -> str | None:
    try:
        with locate(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def weight_files(model: Path) -> list[Path]:
    """The external files that a model reads; none if it cannot be read."""
    with suppress(InputError, OSError):
        # Most models name none, and then this process need not import onnx. A pipe is left full.
        if locate(model).is_file() and b"location" in (data := read_bytes(model, MAX_MODEL_BYTES)):
            from incbab.network.onnx_file import embed_weights, parse_model

            return sorted(embed_weights(parse_model(data), model.parent))
    return []


class Sources:
    """The input files of a run, each hashed once."""

    def __init__(self, files: dict[str, Path], models: Iterable[Path]) -> None:
        self.hashes: dict[str, str | None] = {}  # by the names that the manifest has
        self._digests: dict[Path, Digests] = {}
        absolute = {model.absolute() for model in models}
        for name, path in files.items():
            weights = weight_files(path) if path.absolute() in absolute else []
            digests = self._digests[path.absolute()] = tuple(map(file_hash, [path, *weights]))
            names = [name, *(f"{own}{BESIDE}{name}" for own in _short_names(weights))]
            self.hashes.update(zip(names, digests, strict=True))

    def digests(self, path: Path) -> Digests:
        return self._digests[path.absolute()]


def _short_names(paths: list[Path]) -> list[str]:
    if len({path.name for path in paths}) == len(paths):
        return [path.name for path in paths]
    common = os.path.commonpath(paths)
    return [str(path.relative_to(common)) for path in paths]


def _stamp(path: Path) -> object:
    """Any write changes it, even one that puts the old bytes back. None but for a plain file."""
    with suppress(OSError):
        if (path := locate(path)).is_file():
            return [(s.st_ino, s.st_size, s.st_ctime_ns) for s in (path.stat(), os.lstat(path))]
    return None


def stamps_of(paths: Iterable[Path]) -> Stamps:
    return {path: _stamp(path) for path in paths}


def _changed(path: Path) -> InputError:
    return InputError(f"{path}: the file has changed since the run began")


def require_untouched(stamps: Stamps) -> None:
    for path, stamp in stamps.items():
        if _stamp(path) != stamp:
            raise _changed(path)


@contextmanager
def as_recorded(path: Path, digests: Digests | None, is_model: bool = False) -> Iterator[None]:
    """What the body reads of `path` and its weights has these digests, or it is an error."""
    if digests is None:
        yield
        return
    stamps = stamps_of([path])
    weights = weight_files(path) if is_model else []
    stamps |= stamps_of(weights)
    if file_hash(path) != digests[0]:
        raise _changed(path)
    if tuple(map(file_hash, weights)) != digests[1:]:
        names = "".join(f" {file.name}" for file in weights)
        raise InputError(f"{path}: the external weights{names} have changed since the run began")
    try:
        yield
    finally:  # a file that is half replaced may also fail to load
        require_untouched(stamps)
