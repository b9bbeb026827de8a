"""The one reader of tables: lists of instances, labels and data sets.

The csv module splits the lines. Rows are split again on each pass and never kept, since their
cells would take many times the file's size.
"""

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from incbab.base.errors import InputError
from incbab.inputs.cells import decimal_mark, is_missing, is_number, is_value, is_word, number_in
from incbab.inputs.headings import Line, find_top, plain_name

MAX_LINES = 1 << 22
MAX_LINE_LENGTH = 1 << 24
SPARE_COLUMNS = 1000  # beside those that are wanted
_DELIMITERS = "\t;|, "  # of two that find as many values, the earlier one wins
_COMMENT = re.compile(r'[\s"]*#(?!N/A|[A-Z/0]+[!?]|#+([,;\t]|$))')  # but no spreadsheet's error
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_INDEX = re.compile(r"|unnamed_\d+|(\w+_)?(id|idx|index)|row|no|nr|(\w+_?)?name|file|path|image")
_SAMPLE_ROWS = 50
_SAMPLE_CELLS = 1 << 14


class Gap(NamedTuple):
    """An empty line that has a row after it."""

    place: int  # how many rows come before it
    line: int
    has_cells: bool  # as a row of missing values has


def is_text(start: str) -> bool:
    return not _CONTROL.search(start)


def _records(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Line]:
    """Without comments and empty last cells. An empty line has no cell, and an empty row one."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    fed = ("#\n" if _COMMENT.match(line) else f"{line}\n" for line in lines)
    # A quote that is never closed swallows this last line too.
    reader = csv.reader(chain(fed, ["\x01"]), delimiter=delimiter, skipinitialspace=True)
    number = first
    try:
        for cells in reader:
            if cells and cells[-1].endswith("\x01"):
                if cells != ["\x01"]:
                    raise InputError(f"line {number}: a quote is never closed")
                return
            while len(cells) > 1 and not cells[-1].strip():
                cells.pop()
            if cells != ["#"]:
                yield Line(number, cells)
            number = first + reader.line_num
    except csv.Error as error:
        raise InputError(f"line {number}: {error}") from error


def _is_empty(cells: list[str]) -> bool:
    return len(cells) < 2 and not "".join(cells).strip()


def _sample(records: Iterable[Line], wanted: int) -> list[Line]:
    """The first rows, with trimmed cells."""
    rows = []
    cells_so_far = 0
    for number, cells in islice((r for r in records if not _is_empty(r.cells)), _SAMPLE_ROWS):
        if len(cells) > wanted + SPARE_COLUMNS:
            raise InputError(f"line {number} has {len(cells)} values, but {wanted} are wanted")
        rows.append(Line(number, [cell.strip() for cell in cells]))
        cells_so_far += len(cells)
        if cells_so_far > _SAMPLE_CELLS and len(rows) > 3:
            break
    return rows


def _delimiter(lines: list[str]) -> str:
    """The one that sets the most values apart."""
    filled = (line for line in lines if line.strip(f'"{_DELIMITERS}') and not _COMMENT.match(line))
    starts = [line[:400] for line in islice(filled, _SAMPLE_ROWS)]

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [next(csv.reader([s], delimiter=delimiter, skipinitialspace=True)) for s in starts]
        counts = [sum(map(is_value, cells)) for cells in rows]
        split = [count and len(cells) > 1 for count, cells in zip(counts, rows, strict=True)]
        return sum(counts), sum(split)

    return max(_DELIMITERS, key=merit)


@dataclass(frozen=True, eq=False)
class Table:
    header: list[str]  # empty if there is none
    width: int
    sample: list[list[str]]  # the first rows, as wide as the table
    _lines: list[str]  # below the header
    _first: int  # the number of the first of them
    _delimiter: str

    @cached_property
    def names(self) -> list[str]:
        return [plain_name(name) for name in self.header]

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that hold numbers."""
        return [c for c in range(self.width) if any(is_number(row[c]) for row in self.sample)]

    def describe(self, column: int) -> str:
        name = self.header[column] if self.header else ""
        return f"column {name!r}" if name else f"column {column + 1}"

    def rows(self) -> Iterator[Line]:
        records = _records(self._lines, self._delimiter, self._first)
        return (record for record in records if not _is_empty(record.cells))

    def full_rows(self) -> Iterator[Line]:
        """Each as wide as the table. Cells are not trimmed."""
        for number, cells in self.rows():
            if len(cells) > self.width:
                raise InputError(
                    f"line {number} has {len(cells)} values, but the table has {self.width} columns"
                )
            cells += [""] * (self.width - len(cells))
            yield Line(number, cells)

    @cached_property
    def gaps(self) -> list[Gap]:
        filler = f'"{_DELIMITERS}'
        last = next(n for n in reversed(range(len(self._lines))) if self._lines[n].strip(filler))
        if all(line.strip(filler) for line in self._lines[:last]):
            return []
        gaps = []
        place = 0
        for number, cells in _records(self._lines[: last + 1], self._delimiter, self._first):
            if _is_empty(cells):
                gaps.append(Gap(place, number, bool(self._lines[number - self._first].strip())))
            else:
                place += 1
        return gaps

    def texts(self, column: int) -> list[str]:
        return [cells[column].strip() for _, cells in self.full_rows()]

    def is_index(self, column: int) -> bool:
        """Whether its heading says that it only tells the rows apart, and its cells agree."""
        if not (self.header and _INDEX.fullmatch(self.names[column])):
            return False
        cells = [row[column] for row in self.sample]
        whole = all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)
        return whole or not self.names[column] or not all(map(is_number, cells))

    def counts_rows(self, column: int) -> bool:
        """Whether it runs 0, 1, 2 or 1, 2, 3, as an index without a heading does."""
        cells = [row[column] for row in self.sample]
        runs = ([str(start + n) for n in range(len(cells))] for start in (0, 1))
        return len(cells) > 1 and cells in runs

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """(rows, columns). Anything but a finite number is refused."""
        found = np.empty((sum(map(bool, self._lines)), len(columns)))
        count = 0
        every = list(columns) == list(range(self.width))
        for count, (number, cells) in enumerate(self.full_rows(), 1):
            own = cells if every else [cells[column] for column in columns]
            if not self._fill_plainly(found[count - 1], own):
                found[count - 1] = [self.number(number, cell) for cell in own]
        return found[:count]

    def number(self, line: int, cell: str) -> float:
        cell = cell.strip()
        if not is_number(cell):
            cause = "is not a plain, finite number"
            raise InputError(
                f"line {line}: {f'{cell!r} {cause}' if cell else 'a value is missing'}"
            )
        mark = self._mark if "." in cell or "," in cell else "."
        if mark is None and (self._delimiter == ";" or "," in cell):
            name = "comma" if "," in cell else "point"
            raise InputError(
                f"line {line}: the {name} in {cell!r} may mark decimals or thousands; "
                "write it with another number of decimals, or with no separator"
            )
        if np.isnan(value := number_in(cell, mark or ".")):
            name = "comma" if mark == "," else "point"
            raise InputError(f"line {line}: {cell!r} does not go with the table's decimal {name}")
        if np.isinf(value):
            raise InputError(f"line {line}: {cell!r} is not a plain, finite number")
        return value

    @cached_property
    def _mark(self) -> str | None:
        return decimal_mark(cell for _, cells in self.rows() for cell in cells)

    def _fill_plainly(self, row: np.ndarray, cells: list[str]) -> bool:
        """The fast way, for finite numbers with no separator of thousands."""
        joined = "\n".join(cells)
        if "_" in joined:  # Python would take it for such a separator
            return False
        if "." in joined and self._mark != "." and (self._mark or self._delimiter == ";"):
            return False
        if "," in joined and self._mark == ",":
            cells = joined.replace(",", ".").split("\n")
        with suppress(ValueError):
            row[:] = cells
            return len(cells) == len(row) and bool(np.isfinite(row).all())
        return False


def _lines_of(text: str) -> list[str]:
    if not is_text(text[:4096]):
        raise InputError("this is not a table in plain text; save it as CSV in UTF-8")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"the table has more than the limit of {MAX_LINES:,} lines")
    lines = text.split("\n")
    if max(map(len, lines)) > MAX_LINE_LENGTH:
        raise InputError(f"a line has more than the limit of {MAX_LINE_LENGTH:,} characters")
    if re.fullmatch(r'"?sep=.\W*', lines[0]):  # for Excel
        lines[0] = ""
    return lines


def _commented_header(above: list[str], delimiter: str, width: int) -> list[str]:
    """As numpy writes one."""
    comments = [line.lstrip("# \t") for line in above if _COMMENT.match(line)]
    for comment in comments[-1:]:
        for own in (delimiter, ","):
            cells = [c.strip() for c in next(csv.reader([comment[:100_000]], delimiter=own), [])]
            if len(cells) == width and all(is_word(c) or is_missing(c) for c in cells):
                return cells
    return []


def parse_table(text: str, known: Collection[str], wanted: int) -> Table:
    """The caller looks for up to `wanted` columns, and for the `known` headings."""
    lines = _lines_of(text)
    delimiter = _delimiter(lines)
    if not (sample := _sample(_records(lines, delimiter), wanted)):
        raise InputError("the table is empty")
    header, width, first = find_top(sample, known, spaced=delimiter == " ")
    rows = [cells + [""] * (width - len(cells)) for number, cells in sample if number >= first]
    if not rows:
        raise InputError("the table has a header, but no row")
    header = header or _commented_header(lines[: first - 1], delimiter, width)
    return Table(header, width, rows, lines[first - 1 :], first, delimiter)
