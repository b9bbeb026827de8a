"""Tables of numbers, as programs and spreadsheets write them."""

import csv
import re
from collections import Counter

import numpy as np

from incbab.errors import InputError

Line = tuple[int, list[str]]  # its number in the file, and its cells


def cells_of(text: str) -> list[Line]:
    """Without empty lines, empty last cells and comments. Decimal commas become points."""
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not line.lstrip('"').startswith(("# ", "sep="))
    ]
    if not lines:
        raise InputError("the table is empty")
    middle = lines[len(lines) // 2][1].strip()
    delimiter = next((mark for mark in ";\t|," if mark in middle), None)
    rows = []
    for number, line in lines:
        line = line if delimiter == "," else line.replace(",", ".")
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else line.split()
        )
        while not cells[-1].strip():
            cells.pop()
        rows.append((number, cells))
    return rows


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", cell))


def numbers_of(lines: list[Line]) -> tuple[list[str], np.ndarray]:
    """The header, if there is one, and the rows below it. Shorter lines above it are titles."""
    width = Counter(len(cells) for _, cells in lines[::-1]).most_common(1)[0][0]
    header: list[str] = []
    while lines and not header and not all(map(is_number, cells := lines[0][1])):
        counted = [c.strip() for c in cells if is_number(c)]
        if len(cells) == width and counted and counted != list(map(str, range(len(counted)))):
            break  # a row with a fault; pandas numbers its columns from 0
        header, lines = [cell.strip() for cell in cells] * (len(cells) >= width), lines[1:]
    if not lines:
        raise InputError("the table holds no row of numbers")
    if (
        not header
        and width > 2
        and [c.strip() for c in lines[0][1]] == list(map(str, range(width)))
    ):
        lines = lines[1:] or lines
    table = np.empty((len(lines), width))
    for row, (number, cells) in zip(table, lines, strict=True):
        if len(cells) != width:
            raise InputError(f"line {number} has {len(cells)} values, but most lines have {width}")
        try:
            row[:] = cells
        except ValueError:
            row[:] = np.nan
        if not np.isfinite(row).all():
            cell = next((cell for cell in cells if not is_number(cell)), "a value")
            raise InputError(f"line {number}: {cell!r} is not a plain, finite number")
    return header, table
