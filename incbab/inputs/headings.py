"""Where a table's titles and header end, and its rows begin. No row may pass for a heading."""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from incbab.base.errors import InputError
from incbab.inputs.cells import is_file_name, is_number, is_value, is_word

_SURELY_NUMBERED = 8  # columns: no row of data runs 0, 1, 2 for so long


class Line(NamedTuple):
    number: int  # in the file
    cells: list[str]


class Top(NamedTuple):
    header: list[str]
    width: int
    first: int  # the number of the line from which all are rows


def plain_name(heading: str) -> str:
    return re.sub(r"[\W_]+", "_", heading.lower()).strip("_")


def _numbers_the_columns(line: Line, below: list[list[str]]) -> bool:
    """Of a line that is 0, 1, 2 and so on, as pandas heads columns that have no names."""
    cells = line.cells
    if not below or len(cells) >= _SURELY_NUMBERED:
        return bool(below)
    columns = zip(*below, strict=False)
    fractions = sum(any(is_number(c) and not c.lstrip("-").isalnum() for c in cs) for cs in columns)
    if len(cells) < 3:
        return fractions == 2
    if not fractions:
        raise InputError(
            f"line {line.number} may be a row, or number the columns; give the table a header "
            "of names"
        )
    return True


def _is_heading(
    line: Line, below: list[list[str]], valued: list[int], width: int, known: Collection[str]
) -> bool:
    """`valued` are the columns in which rows hold numbers or the names of files."""
    cells = line.cells
    over = [cells[column] for column in valued if column < len(cells)]
    if len(cells) == 1 < width and (" " in cells[0] or is_word(cells[0])):
        return True
    if not over or (is_word(over[0]) and len(cells) != width):
        return any(map(is_word, cells)) and not any(map(is_file_name, cells))
    if any(plain_name(cell) in known for cell in over if not is_value(cell)):
        return True
    if not any(map(is_value, over)):
        return any(map(is_word, over))
    counted = [cell for cell in cells if is_number(cell)]
    if len(cells) != width or not counted or any(c != str(n) for n, c in enumerate(counted)):
        return False
    if len(counted) == width:
        return _numbers_the_columns(line, below)
    if not cells[0]:  # above pandas' index
        index = [row[0] for row in below]
        return all(cells[1:]) and all(map(str.isalnum, index)) and len(set(index)) == len(index)
    return len(counted) > 2 and any(map(is_word, over))


def _header_among(
    headings: list[Line], width: int, known: Collection[str], spaced: bool
) -> Line | None:
    """Those above it are titles, and those below it are faulty rows."""
    wide = [line for line in headings if len(line.cells) >= width]
    named = [line for line in wide if any(plain_name(cell) in known for cell in line.cells)]
    if spaced or width == 1:  # then a title has cells too
        return next((line for line in named[::-1] + wide[::-1] if len(line.cells) == width), None)
    return next(iter(named + [line for line in wide if len(line.cells) == width] + wide), None)


def find_top(sample: list[Line], known: Collection[str], spaced: bool) -> Top:
    """`sample` are the first lines that hold anything, and `spaced` if spaces part their cells."""
    body = [cells for _, cells in sample if any(map(is_value, cells))]
    if not body:
        return Top([], len(sample[-1].cells), sample[0].number)
    width = Counter(map(len, reversed(body))).most_common(1)[0][0]
    full = [cells for cells in reversed(body) if len(cells) == width]
    valued = [column for column in range(width) if any(is_value(cells[column]) for cells in full)]

    headings: list[Line] = []
    for place, line in enumerate(sample):
        below = [cells for _, cells in sample[place + 1 :]]
        headed = any(len(cells) >= width for _, cells in headings)
        if headed and all(map(is_number, line.cells)):
            break
        if not _is_heading(line, below, valued, width, known):
            break
        headings.append(line)
    if header := _header_among(headings, width, known, spaced):
        last = headings[-1] if spaced or width == 1 else header
        return Top(header.cells, len(header.cells), last.number + 1)
    rows = sample[len(headings) :] or sample
    counted = all(cells[0] == str(n) for n, (_, cells) in enumerate(rows, 1))
    if counted and headings and len(headings[-1].cells) == width - 1 > 1:
        return Top(["", *headings[-1].cells], width, rows[0].number)  # R's index has no heading
    return Top([], width, rows[0].number)
