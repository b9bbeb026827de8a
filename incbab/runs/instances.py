"""Instance lists: `onnx,vnnlib,timeout`, as VNN-COMP writes them and as spreadsheets save them."""

import os
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from incbab.base.errors import InputError
from incbab.base.files import PathLike, blaming, extension, locate, read_text
from incbab.inputs.cells import is_number
from incbab.inputs.tables import Table, parse_table

_MODELS = (".onnx", ".nnet")
_PROPERTIES = (".vnnlib", ".smt2", ".txt")
_HEADINGS = ("onnx", "vnnlib", "timeout")
_TIME_LIMIT = re.compile(r"(time_?out|time_?limit|limit|time|seconds)(_in)?(_(s|secs?|seconds))?")
_EXPECTED = "expected a network, a property and perhaps a time limit"


class Instance(NamedTuple):
    onnx: str  # as the list spells them
    vnnlib: str
    network: Path
    spec: Path
    timeout: float | None


class _Columns(NamedTuple):
    network: int
    spec: int
    timeout: int | None
    width: int  # no row has more cells


def read_instances(path: PathLike) -> list[Instance]:
    with blaming(path):
        table = parse_table(read_text(path), _HEADINGS, len(_HEADINGS))
        folder = Path(path).absolute().parent
        columns = _columns(table)
        return [_instance(folder, table, columns, *row) for row in table.rows()]


def _holding(table: Table, endings: tuple[str, ...], heading: str) -> int:
    """The column with that heading, or else the one that names such files."""
    found = [
        column
        for column in range(table.width)
        if any(extension(row[column]) in endings for row in table.sample)
    ]
    found = [column for column in found if table.names[column:][:1] == [heading]] or found
    if not found:
        raise InputError("no line names an .onnx and a .vnnlib file, in two cells")
    if len(found) > 1:
        cause = " and ".join(map(table.describe, found[:2]))
        raise InputError(f"{cause} name files of one kind; head the right one {heading!r}")
    return found[0]


def _columns(table: Table) -> _Columns:
    files = _holding(table, _MODELS, "onnx"), _holding(table, _PROPERTIES, "vnnlib")
    after = max(files) + 1
    if not table.header:
        if any(c < after and not table.counts_rows(c) for c in table.numeric):
            raise InputError(f"{_EXPECTED}; another order needs a header")
        return _Columns(*files, after, after + 1)
    named = [c for c, name in enumerate(table.names) if _TIME_LIMIT.fullmatch(name)]
    named = [c for c in named if table.names[c].startswith("timeout")] or named
    if len(named) == 1:
        return _Columns(*files, named[0], table.width)
    if doubtful := named or [c for c in table.numeric if not table.is_index(c)]:
        raise InputError(
            f"{table.describe(doubtful[0])} may be the time limit; head the one that is, "
            "in seconds, 'timeout'"
        )
    return _Columns(*files, None, table.width)


def _instance(
    folder: Path, table: Table, columns: _Columns, line: int, cells: list[str]
) -> Instance:
    if len(cells) > columns.width:
        raise InputError(f"line {line}: {_EXPECTED}; further columns need a header")
    cells = [cell.strip() for cell in cells] + [""] * columns.width
    onnx = cells[columns.network]
    vnnlib = cells[columns.spec]
    if not (onnx and vnnlib) or re.search(r"[\0\n]", onnx + vnnlib):
        raise InputError(f"line {line}: {_EXPECTED}")
    if "\ufffd" in onnx + vnnlib:
        raise InputError(f"line {line}: a path is in an unknown encoding; save the list as UTF-8")
    limit = "" if columns.timeout is None else cells[columns.timeout]
    timeout = _seconds(table, line, limit) if limit else None
    return Instance(onnx, vnnlib, _find(folder, onnx), _find(folder, vnnlib), timeout)


def _seconds(table: Table, line: int, text: str) -> float:
    if text.isalpha() or not is_number(text) or (seconds := table.number(line, text)) <= 0:
        raise InputError(f"line {line}: the time limit {text!r} is not a positive number")
    return seconds


def _find(folder: Path, name: str) -> Path:
    """The file meant, where Windows wrote the separators or macOS the accents."""
    portable = name.replace("\\", "/")
    spellings = (
        name,
        portable,
        unicodedata.normalize("NFC", portable),
        unicodedata.normalize("NFD", portable),
    )
    paths = (locate(folder / spelling) for spelling in spellings)
    return next((path for path in paths if os.path.exists(path)), folder / portable)
