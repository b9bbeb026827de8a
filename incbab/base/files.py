"""The one place that reads users' files: finding, unpacking and decoding them."""

import gzip
import io
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from incbab.base.errors import InputError

PathLike = str | os.PathLike[str]

MAX_MODEL_BYTES = 2**31 - 1  # protobuf's own limit
MAX_TEXT_BYTES = 256 << 20
_PIECE = 1 << 22


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Put the name of a file before the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{source}: {error}") from error


def locate(path: PathLike) -> Path:
    """`path`, or its `.gz` where only that exists."""
    packed = Path(f"{os.fspath(path)}.gz")
    return packed if not os.path.exists(path) and os.path.exists(packed) else Path(path)


def extension(path: PathLike) -> str:
    """The extension in small letters, ignoring `.gz`."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


@contextmanager
def opened(path: PathLike, limit: int) -> Iterator[BinaryIO]:
    """A seekable stream of a file's contents. Gzip is unpacked only as far as it is read."""
    path = locate(path)
    try:
        if path.stat().st_size > limit:
            raise InputError(f"the file is larger than the limit of {limit >> 20} MB")
        with path.open("rb") as raw:
            file: BinaryIO = raw if path.is_file() else io.BytesIO(raw.read(limit + 1))
            if peek(file, 2) == b"\x1f\x8b":
                file = cast(BinaryIO, gzip.GzipFile(fileobj=file))
            if (start := peek(file, 32)).startswith(b"version https://git-lfs"):
                raise InputError(
                    "this is a Git LFS pointer, not the file itself; run `git lfs pull`"
                )
            if not start:
                raise InputError("the file is empty")
            yield file
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"the gzip data is damaged or truncated ({error})") from error
    except OSError as error:
        raise InputError(error.strerror or str(error)) from error


def peek(file: BinaryIO, size: int) -> bytes:
    """The first bytes of a stream that stands at its start, and stays there."""
    start = file.read(size)
    file.seek(0)
    return start


def is_packed(file: BinaryIO) -> bool:
    return isinstance(file, gzip.GzipFile)


def contents(file: BinaryIO, limit: int) -> bytes:
    # What unpacks to much is only measured at first, so that refusing it takes little memory.
    start = file.read(16 * _PIECE if is_packed(file) else -1)
    size = len(start)
    while size <= limit and (piece := file.read(_PIECE)):
        size += len(piece)
    if size > limit:
        raise InputError(f"the file unpacks to more than the limit of {limit >> 20} MB")
    if size == len(start):
        return start
    file.seek(0)
    return file.read()


def read_bytes(path: PathLike, limit: int) -> bytes:
    """A file's contents, unpacked if they are gzip, and at most `limit` bytes either way."""
    with opened(path, limit) as file:
        return contents(file, limit)


def decode(data: bytes) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with any line ends. Other bytes become U+FFFD."""
    return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), "replace").read()


def read_text(path: PathLike) -> str:
    return decode(read_bytes(path, MAX_TEXT_BYTES))
