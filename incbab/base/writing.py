"""Writing files, so that none is left half written and none of the user's is lost."""

import errno
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from incbab.base.errors import InputError
from incbab.base.files import PathLike, locate

_PROOF_START = b"incbab-proof"
_STREAMS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/")  # even where they lead to a file


def same_file(one: PathLike, other: PathLike) -> bool:
    """Through links of either kind, and whether or not the file exists yet."""
    with suppress(OSError):
        return os.path.samefile(one, other)
    return os.path.realpath(one) == os.path.realpath(other)


def refuse_inputs(target: Path, inputs: Iterable[PathLike]) -> None:
    for source in inputs:
        if same_file(target, source) or same_file(target, locate(source)):
            raise InputError(f"{target}: this is an input, and is not written over")


def require_inside(folder: Path, name: str) -> None:
    """`folder / name` is no link to somewhere else."""
    if not Path(os.path.realpath(folder / name)).is_relative_to(os.path.realpath(folder)):
        raise InputError(
            f"{folder / name}: this leads out of {folder}, so nothing is written there"
        )


def require_subfolder(folder: Path, name: str) -> None:
    """`folder / name` is a folder within `folder`, or can be made one."""
    require_inside(folder, name)
    if os.path.lexists(folder / name) and not (folder / name).is_dir():
        raise InputError(f"{folder / name}: a folder is to go here, but this is a file")


def spare_names(path: Path) -> Iterator[Path]:
    """`a.txt`, `a-2.txt`, `a-3.txt` and so on."""
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in count(2))


def holds(path: Path, data: bytes) -> bool:
    with suppress(OSError):
        return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
    return False


def is_proof(path: Path) -> bool:
    """An empty file counts, as `mktemp` leaves one."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_PROOF_START)) in (_PROOF_START, b"")


def require_place_for_proof(proof: Path) -> None:
    if not proof.parent.is_dir():
        raise InputError(f"{proof}: its folder does not exist")
    if proof.exists() and not is_proof(proof):
        raise InputError(f"{proof}: this exists and is not a proof; choose another name")


def cleared(proof: Path, keep: PathLike | None = None) -> Path:
    """Ready to be written: no older proof stays beside a new verdict, unless it is `keep`."""
    require_place_for_proof(proof)
    if keep is None or not same_file(proof, keep):
        proof.unlink(missing_ok=True)
    return proof


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """A failed write does not say which file it was for."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error


def write_atomically(path: Path, data: bytes, durable: bool = False) -> None:
    """Readers see the old contents or the new, whenever the process dies.

    With `durable`, after a power cut too. A link at `path` is replaced, and not followed.
    """
    partial = path.with_name(f".incbab-{os.urandom(8).hex()}.partial")
    with naming(path):
        try:
            with partial.open("xb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            with suppress(OSError):  # there is no older file, or this file system has no modes
                shutil.copymode(path, partial)
            partial.replace(path)
        except BaseException:
            with suppress(OSError):
                partial.unlink()
            raise


def is_stream(path: Path) -> bool:
    """A pipe or a device: it cannot be replaced, and what went in cannot be taken back."""
    special = path.exists() and not path.is_file() and not path.is_dir()
    return special or os.path.abspath(path).startswith(_STREAMS)


def write_as_told(path: Path, data: bytes) -> None:
    """To a place that the user named, which may be a link, a pipe or a device."""
    with naming(path):
        if is_stream(path):
            with path.open("ab") as stream:
                stream.write(data)
            return
        try:
            write_atomically(Path(os.path.realpath(path)), data)
        except OSError as error:
            # Only the file itself may be writable, as when it is mounted into a container.
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY):
                raise
            _write_in_place(path, data)


def _write_in_place(path: Path, data: bytes) -> None:
    try:
        path.write_bytes(data)
    except BaseException:
        with suppress(OSError):
            os.truncate(path, 0)
        raise


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Make `folder` and keep other runs out of it. The lock dies with the process."""
    from filelock import FileLock, Timeout

    folder.mkdir(parents=True, exist_ok=True)
    path = folder / ".lock"
    if path.is_symlink() or (path.exists() and path.stat().st_size):  # locking would empty it
        raise InputError(f"{path}: this is not incbab's lock; choose another folder")
    lock = FileLock(path)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{folder}: another run is writing to this folder") from None
    try:
        yield
    finally:
        lock.release()
