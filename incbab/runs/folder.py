"""A run folder that survives being killed at any moment.

A row's files are written first, and the row last, in one append. So a whole row always has
its files. None of them replaces a file that is there already, since that may be the user's.
"""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from incbab.base.errors import InputError
from incbab.base.writing import (
    exclusive,
    holds,
    naming,
    require_inside,
    require_subfolder,
    spare_names,
    write_atomically,
)
from incbab.runs import manifest, tables
from incbab.runs.jobs import Output
from incbab.runs.stored import FILE_FIELDS, Manifest, Row

_SYNC_SECONDS = 1.0  # the rows that a power cut may cost, against a wait for the disk on each


class RunFolder:
    def __init__(self, table: Path, file: BinaryIO) -> None:
        self.table = table
        self._file = file
        self._synced = time.monotonic()

    def add(self, output: Output) -> Row:
        """The row as it is stored, with the names that its files were given."""
        names = {name: self._save(name, data) for name, data in output.files.items()}
        row = output.row | {
            field: names[output.row[field]] for field in FILE_FIELDS if output.row.get(field)
        }
        self._append(tables.encode(self.table, row))
        return row

    def _save(self, name: str, data: bytes) -> str:
        names = spare_names(self.table.parent / name)
        path = next(path for path in names if not os.path.lexists(path) or holds(path, data))
        path.parent.mkdir(exist_ok=True)
        write_atomically(path, data)
        return f"{path.parent.name}/{path.name}"

    def _append(self, line: bytes) -> None:
        size = self._file.seek(0, os.SEEK_END)
        with naming(self.table):
            try:
                while line:
                    line = line[self._file.write(line) :]
            except OSError:  # a full disk
                self._file.truncate(size)
                raise
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()


def _require_room(table: Path, wanted: Manifest) -> None:
    require_inside(table.parent, table.name)
    require_subfolder(table.parent, "witnesses")
    if wanted["command"] == "explain":
        require_subfolder(table.parent, "pictures")
    if wanted["settings"].get("proofs"):
        require_subfolder(table.parent, "proofs")


def _write_manifest(folder: Path, description: Manifest) -> None:
    _put(folder / manifest.NAME, json.dumps(description, indent=1).encode())


def _write_table(table: Path, description: Manifest, rows: list[Row]) -> None:
    header = tables.header(table, bool(description["settings"].get("proofs")))
    _put(table, header + b"".join(tables.encode(table, row) for row in rows))


def _put(path: Path, data: bytes) -> None:
    if not holds(path, data):
        write_atomically(path, data, durable=True)


def _resume(table: Path, wanted: Manifest) -> None:
    """Keep the whole rows that did not fail, in the present format."""
    folder = table.parent
    old = manifest.read_manifest(folder)
    kept = [row for row in tables.read_rows(table) if not tables.failed(row)]
    if changes := manifest.differences(old, wanted, kept):
        listed = "; ".join(changes[:5])
        raise InputError(f"{folder}: this holds a different run ({listed}); choose another --out")
    # The table first, so that no row is ever listed under the hash of a file that came later.
    _write_table(table, wanted, kept)
    _write_manifest(folder, manifest.continued(old, wanted))


@contextmanager
def open_folder(path: Path, wanted: Manifest) -> Iterator[RunFolder]:
    """Start the run in `path`, or continue it if it is the same run."""
    table = path / tables.table_name(wanted["command"])
    _require_room(table, wanted)
    with exclusive(path):
        if os.path.lexists(path / manifest.NAME):
            _resume(table, wanted)
        elif os.path.lexists(table):
            raise InputError(f"{table}: this exists, and belongs to no run; choose another --out")
        else:
            _write_manifest(path, wanted)
            _write_table(table, wanted, [])
        with table.open("ab", buffering=0) as file:
            yield RunFolder(table, file)
