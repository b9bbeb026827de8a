"""Instance lists: `onnx,vnnlib,timeout`, as VNN-COMP writes them and as spreadsheets save them."""

import csv
import io
import math
import os
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from incbab.errors import InputError
from incbab.files import PathLike, blaming, extension, locate, read_text

_MODELS, _PROPERTIES = (".onnx", ".nnet"), (".vnnlib", ".smt2", ".txt")
_DELIMITERS = ",;\t"


class Instance(NamedTuple):
    onnx: str  # as the list spells them
    vnnlib: str
    network: Path
    spec: Path
    timeout: float | None


def read_instances(path: PathLike) -> list[Instance]:
    with blaming(path):
        rows = _rows(read_text(path))
        first = next((n for n, (_, cells) in enumerate(rows) if _names_files(cells)), None)
        if first is None:
            raise InputError("no line names an .onnx and a .vnnlib file, in two cells")
        for line, cells in rows[:first]:  # titles and a header
            if len(cells) > 1 and any(extension(cell) in _MODELS + _PROPERTIES for cell in cells):
                raise InputError(f"line {line}: expected a network, a property and a time limit")
        return [_instance(Path(path).absolute().parent, *row) for row in rows[first:]]


def _names_files(cells: list[str]) -> bool:
    return len(cells) > 1 and {extension(cell) for cell in cells[:2]} <= {*_MODELS, *_PROPERTIES}


def _rows(text: str) -> list[tuple[int, list[str]]]:
    """Numbered lines of trimmed cells, under the delimiter that makes most lines name files."""
    readings = []
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, _trimmed(cells)) for cells in reader]
        except csv.Error as error:
            raise InputError(f"line {reader.line_num}: {error}") from error
        readings.append([row for row in rows if row[1] and not row[1][0].startswith("#")])
    return max(readings, key=lambda rows: sum(_names_files(cells) for _, cells in rows))


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _instance(folder: Path, line: int, cells: list[str]) -> Instance:
    if not 2 <= len(cells) <= 3 or not all(cells) or re.search(r"[\0\n]", cells[0] + cells[1]):
        raise InputError(f"line {line}: expected a network, a property and perhaps a time limit")
    if "\ufffd" in cells[0] + cells[1]:
        raise InputError(f"line {line}: a path is in an unknown encoding; save the list as UTF-8")
    timeout = _seconds(line, cells[2]) if len(cells) == 3 else None
    return Instance(cells[0], cells[1], _find(folder, cells[0]), _find(folder, cells[1]), timeout)


def _seconds(line: int, text: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise InputError(f"line {line}: the comma in {text!r} may mark decimals or thousands")
    try:
        seconds = float(text.replace(",", "."))
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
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
