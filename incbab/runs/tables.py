"""The text of `results.csv` and `results.jsonl`: one row a line, always."""

import contextlib
import csv
import io
import json
from collections.abc import Iterator
from pathlib import Path

from incbab.base.errors import InputError
from incbab.runs.stored import COLUMNS, PROOF_COLUMNS, Row

_KINDS = COLUMNS | PROOF_COLUMNS
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "'")


def table_name(command: str) -> str:
    return "results.csv" if command == "bench" else "results.jsonl"


def header(path: Path, proofs: bool) -> bytes:
    return _line(list(_KINDS if proofs else COLUMNS)) if path.suffix == ".csv" else b""


def encode(path: Path, row: Row) -> bytes:
    if path.suffix != ".csv":
        return (json.dumps(row) + "\n").encode()
    return _line([_cell(row.get(column, "")) for column in (_KINDS if "proof" in row else COLUMNS)])


def _cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    text = value.replace("\r", " ").replace("\n", " ")
    # A leading apostrophe keeps a spreadsheet from running a file's name as a formula.
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _line(cells: list[object]) -> bytes:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(cells)
    return line.getvalue().encode(errors="replace")


def read_rows(path: Path) -> Iterator[Row]:
    """Every whole row. A last line with no end is one that a killed run did not finish."""
    with (
        contextlib.suppress(FileNotFoundError),
        path.open(encoding="utf-8-sig", errors="replace") as file,
    ):
        lines = (line for line in file if line.endswith("\n") and line.strip())
        try:
            is_csv = path.suffix == ".csv"
            for row in map(_typed, csv.DictReader(lines)) if is_csv else map(json.loads, lines):
                key_of(row)
                yield row
        except (ValueError, KeyError, TypeError, AttributeError, csv.Error) as error:
            raise InputError(f"{path}: a row is damaged ({error})") from error


def _typed(cells: dict[str, str]) -> Row:
    """A number is left out where its cell is empty, as in a row of an earlier format."""
    row: Row = {}
    for column, text in cells.items():
        if _KINDS[column] is str:
            row[column] = text.removeprefix("'")
        elif text != "":
            row[column] = _KINDS[column](text)
    return row


def key_of(row: Row) -> int:
    return int(row["instance"] if "instance" in row else row["index"])


def solved(row: Row) -> bool:
    return bool(row.get("complete") or row.get("verdict") in ("sat", "unsat"))


def failed(row: Row) -> bool:
    """It says nothing of its task. In a CSV row, `error` may also be the reason for a verdict."""
    return row["verdict"] == "error" if "verdict" in row else "error" in row


def stats_of(row: Row) -> Row:
    """The counters and the stages' times, which a CSV row holds among its own columns."""
    return dict(row.get("stats", row))
