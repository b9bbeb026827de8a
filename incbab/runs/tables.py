"""The text of `results.csv` and `results.jsonl`: one row a line, always."""

import contextlib
import csv
import io
import json
from collections.abc import Iterator
from pathlib import Path

from incbab.errors import InputError
from incbab.runs.jobs import Row
from incbab.stats import Stats

COLUMNS = (
    "onnx",
    "vnnlib",
    "verdict",
    "seconds",
    "witness",
    *Stats().as_dict(),
    "instance",
    "error",
)
_TEXT = ("onnx", "vnnlib", "verdict", "witness", "error", "proof", "checked")
_PROOF_COLUMNS = ("proof", "checked")  # in a run with proofs alone
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "'")


def table_name(command: str) -> str:
    return "results.csv" if command == "bench" else "results.jsonl"


def header(path: Path, proofs: bool = False) -> bytes:
    return (
        (",".join(COLUMNS + _PROOF_COLUMNS * proofs) + "\n").encode()
        if path.suffix == ".csv"
        else b""
    )


def encode(path: Path, row: Row) -> bytes:
    if path.suffix != ".csv":
        return (json.dumps(row) + "\n").encode()
    cells = [row.get(column, "") for column in COLUMNS + _PROOF_COLUMNS * ("proof" in row)]
    # A leading apostrophe keeps a spreadsheet from running a file's name as a formula.
    cells = [f"'{c}" if isinstance(c, str) and c.startswith(_FORMULA_STARTS) else c for c in cells]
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
            yield from (
                map(_typed, csv.DictReader(lines))
                if path.suffix == ".csv"
                else map(json.loads, lines)
            )
        except (ValueError, TypeError, AttributeError, csv.Error) as error:
            raise InputError(f"{path}: a row is damaged ({error})") from error


def _value(column: str, text: str) -> str | float:
    if column in _TEXT:
        return text.removeprefix("'")
    return float(text) if "seconds" in column else int(text)


def _typed(cells: dict[str, str]) -> Row:
    return {column: _value(column, text) for column, text in cells.items()}


def key_of(row: Row) -> int:
    return int(row["instance"] if "instance" in row else row["index"])


def solved(row: Row) -> bool:
    return bool(row.get("complete") or row.get("verdict") in ("sat", "unsat"))


def stats_of(row: Row) -> Row:
    """The counters and the stages' times, which a CSV row holds among its own columns."""
    return dict(row.get("stats", row))
