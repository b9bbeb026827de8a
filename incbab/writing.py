"""Writing files, so that none is left half written and none of the user's is lost."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from incbab.errors import InputError


def cleared(proof: Path) -> Path:
    """Ready to be written: no older proof stays beside a new verdict, and no other file is lost."""
    if not proof.parent.is_dir():
        raise InputError(f"{proof}: its folder does not exist")
    if proof.is_file():
        with proof.open("rb") as file:
            replaceable = file.read(12) in (b"incbab-proof", b"")
        if replaceable:
            proof.unlink()
    if proof.exists():
        raise InputError(f"{proof}: this exists and is not a proof; choose another name")
    return proof


def write_atomically(path: Path, data: bytes) -> None:
    """Readers see the old contents or the new, whenever the process dies."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(data)
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Make `folder` and keep other runs out of it. The lock dies with the process."""
    from filelock import FileLock, Timeout

    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{folder}: another run is writing to this folder") from None
    try:
        yield
    finally:
        lock.release()
