"""The one place that reads users' files: finding, unpacking and decoding them."""

import codecs
import gzip
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from incbab.errors import InputError

PathLike = str | os.PathLike[str]

MAX_MODEL_BYTES = 2**31 - 1  # protobuf's own limit
MAX_TEXT_BYTES = 256 << 20
_PIECE = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def read_bytes(path: PathLike, limit: int) -> bytes:
    """A file's contents, unpacked if they are gzip, and at most `limit` bytes either way."""
    path = locate(path)
    try:
        if (size := path.stat().st_size) > limit:
            raise InputError(f"the file is larger than the limit of {limit >> 20} MB")
        with path.open("rb") as file:
            data = file.read(size or limit)  # reading reserves that much; a pipe has no size
        if data.startswith(b"\x1f\x8b"):
            data = _unpack(path, limit)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"the gzip data is damaged or truncated ({error})") from error
    except OSError as error:
        raise InputError(error.strerror or str(error)) from error
    if data.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the file itself; run `git lfs pull`")
    if not data:
        raise InputError("the file is empty")
    return data


def _unpack(path: Path, limit: int) -> bytes:
    # What unpacks to much is only measured at first, so that refusing it takes little memory.
    with gzip.open(path) as file:
        start = file.read(16 * _PIECE)
        size = len(start)
        while size <= limit and (piece := file.read(_PIECE)):
            size += len(piece)
        if size > limit:
            raise InputError(f"the file unpacks to more than the limit of {limit >> 20} MB")
        if size == len(start):
            return start
        file.seek(0)
        return file.read()


def decode(data: bytes) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with any line ends. Other bytes become U+FFFD."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding or "utf-8-sig", "replace").lstrip("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: PathLike) -> str:
    return decode(read_bytes(path, MAX_TEXT_BYTES))
