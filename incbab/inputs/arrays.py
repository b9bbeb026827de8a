"""Files of numpy's arrays. Each array's header is checked first, since a small file may expand."""

import io
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from tokenize import TokenError
from typing import IO, BinaryIO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from incbab.base.errors import InputError
from incbab.base.files import MAX_MODEL_BYTES, peek
from incbab.inputs.held import MAX_INPUT_VALUES, Held, Labels
from incbab.inputs.layout import fit_array
from incbab.inputs.naming import LabelColumn, inputs_among, labels_among, listing

_NPY = b"\x93NUMPY"
_HEADER_BYTES = 1 << 14
_FAILURES = (ValueError, RuntimeError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error)


class _Stored(NamedTuple):
    """An array of which only the header has been read."""

    shape: tuple[int, ...]
    dtype: np.dtype
    open: Callable[[], IO[bytes]]

    @classmethod
    def at(cls, open: Callable[[], IO[bytes]]) -> "_Stored":
        start = io.BytesIO(open().read(_HEADER_BYTES))
        old = npy.read_magic(start) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(start)
        return cls(shape, dtype, open)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def load(self) -> np.ndarray:
        if self.dtype.kind not in "fiub":
            raise InputError(f"the array cannot be read: it holds {self.dtype}, not real numbers")
        if self.size * self.dtype.itemsize > MAX_MODEL_BYTES:
            raise InputError(f"the array is larger than the limit of {MAX_MODEL_BYTES >> 20} MB")
        array = npy.read_array(file := self.open(), allow_pickle=False)
        if file.read(1):  # which also has the checksum tested
            raise InputError("more data follows the array; save one array, or an .npz")
        return np.asarray(array)


def is_arrays(start: bytes) -> bool:
    return start.startswith((_NPY, b"PK\x03\x04", b"PK\x05\x06"))


@contextmanager
def _arrays(file: BinaryIO) -> Iterator[dict[str, _Stored]]:
    def rewound() -> BinaryIO:
        file.seek(0)
        return file

    try:
        yield {"": _Stored.at(rewound)} if peek(file, len(_NPY)) == _NPY else _members(file)
    except InputError:
        raise
    except (*_FAILURES, EOFError, MemoryError) as error:
        raise InputError(f"the array cannot be read ({error})") from error


def _members(file: BinaryIO) -> dict[str, _Stored]:
    archive = zipfile.ZipFile(file)
    found = {}
    for member in archive.infolist():
        # Other methods cannot unpack a part alone.
        if member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            open_member = partial(archive.open, member)
            if open_member().read(len(_NPY)) == _NPY:
                found[member.filename.removesuffix(".npy")] = _Stored.at(open_member)
    if not found:
        raise InputError(
            "this is a zip archive, but no .npz; unpack it or, if it is a workbook, save it as CSV"
        )
    return found


def _as_labels(stored: _Stored, origin: str) -> Labels:
    if stored.dtype.kind not in "fiub":
        return Labels.refused(f"labels must be the classes' numbers, but are {stored.dtype}")
    if stored.size > MAX_INPUT_VALUES:
        return Labels.refused(f"the labels pass the limit of {MAX_INPUT_VALUES:,} values")
    return Labels(stored.load(), origin)


def read_inputs(
    file: BinaryIO, model_shape: tuple[int, ...] | None, classes: int, column: LabelColumn
) -> Held:
    """Without the network's shape, they can only be one input."""
    with _arrays(file) as arrays:
        x = arrays[name := inputs_among(list(arrays))]
        if model_shape is not None:
            count = len(fit_array(np.broadcast_to(False, x.shape), model_shape, None))
        elif x.size > MAX_INPUT_VALUES:
            raise InputError(f"the input has more than the limit of {MAX_INPUT_VALUES:,} values")
        else:
            return Held.of(x.load())
        sizes = (count, count * classes)
        fitting = [own for own, stored in arrays.items() if stored.size in sizes]
        try:
            chosen = labels_among([own for own in arrays if own], name, fitting, column)
        except InputError as doubt:
            return Held.of(x.load(), Labels.refused(str(doubt)))
        if chosen is None:
            return Held.of(x.load())
        origin = f"the array {chosen!r}"
        return Held.of(x.load(), _as_labels(arrays[chosen], origin))


def read_labels(file: BinaryIO, column: LabelColumn) -> Labels:
    with _arrays(file) as arrays:
        names = list(arrays)
        if len(names) == 1:
            return _as_labels(arrays[names[0]], "an array")
        try:
            inputs = inputs_among(names)
        except InputError:
            inputs = ""
        if (chosen := labels_among(names, inputs, names, column)) is None:
            raise InputError(f"say with --label-column which of {listing(names)} are the labels")
        return _as_labels(arrays[chosen], f"the array {chosen!r}")
