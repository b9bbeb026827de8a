"""A run folder that survives being killed at any moment.

A row's files are written first, and the row last, in one append. So a whole row always has
its files, and anything else is overwritten when the run continues.
"""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from incbab.errors import InputError
from incbab.runs import manifest, tables
from incbab.runs.jobs import Output, ran_out_of_memory
from incbab.writing import exclusive, write_atomically

_SYNC_SECONDS = 1.0  # the rows that a power cut may cost, against a wait for the disk on each


class RunFolder:
    def __init__(self, table: Path, file: BinaryIO) -> None:
        self.table, self._file, self._synced = table, file, time.monotonic()

    def add(self, output: Output) -> None:
        for name, data in output.files.items():
            path = self.table.parent / name
            path.parent.mkdir(exist_ok=True)
            write_atomically(path, data)
        self.append(tables.encode(self.table, output.row))

    def append(self, line: bytes) -> None:
        size = self._file.seek(0, os.SEEK_END)
        try:
            while line:
                line = line[self._file.write(line) :]
        except OSError as error:  # a full disk
            self._file.truncate(size)
            raise OSError(error.errno, error.strerror, str(self.table)) from error
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()


def _drop_rows_to_retry(table: Path, header: bytes) -> None:
    """A row that ran out of memory says nothing of its instance, and there may be more now."""
    if any(map(ran_out_of_memory, tables.read_rows(table))):
        kept = (row for row in tables.read_rows(table) if not ran_out_of_memory(row))
        write_atomically(table, header + b"".join(tables.encode(table, r) for r in kept))


@contextmanager
def open_folder(path: Path, wanted: manifest.Manifest) -> Iterator[RunFolder]:
    """Start the run in `path`, or continue it if it is the same run."""
    with exclusive(path):
        table = path / tables.table_name(wanted["command"])
        if (path / manifest.NAME).exists() or table.exists():
            if changes := manifest.differences(manifest.read_manifest(path), wanted):
                listed = "; ".join(changes[:5])
                raise InputError(
                    f"{path}: this holds a different run ({listed}); choose another --out"
                )
        else:
            write_atomically(path / manifest.NAME, json.dumps(wanted, indent=1).encode())
        header = tables.header(table, bool(wanted["settings"].get("proofs")))
        _drop_rows_to_retry(table, header)
        with table.open("a+b", buffering=0) as file:
            with table.open("rb") as lines:
                whole = sum(len(line) for line in lines if line.endswith(b"\n"))
            file.truncate(whole)
            folder = RunFolder(table, file)
            if not whole:
                folder.append(header)
            yield folder
