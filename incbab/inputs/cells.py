"""What one cell of a table holds: a number, a file's name, other text, or nothing."""

import math
import re
from collections.abc import Iterable

_TRUTHS = {"true": 1.0, "false": 0.0}
_MISSING = re.compile(r"|n/?a|<na>|[-+]?(nan|inf(inity)?)|null|none|missing|[?.-]+|#.*", re.I)
_FILE_NAME = re.compile(r"\.[a-z]\w{1,6}$", re.I)


def _numeral(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+)"
    digits = rf"{whole}([{decimal}]\d+|\.(?<=[{decimal}]))?|[{decimal}]\d+"
    return re.compile(rf"[-+\N{{MINUS SIGN}}]?({digits})([eE][-+]?\d+)?", re.ASCII)


_NUMERALS = ((".", _numeral(".", ",")), (",", _numeral(",", ".")))


def _marks(cell: str) -> list[str]:
    """The decimal marks under which it is a number."""
    return [mark for mark, numeral in _NUMERALS if numeral.fullmatch(cell.strip())]


def is_number(cell: str) -> bool:
    is_plain = cell.isascii() and cell.replace(".", "", 1).isdigit()  # most are, and this is fast
    return is_plain or bool(_marks(cell)) or cell.strip().lower() in _TRUTHS


def is_file_name(cell: str) -> bool:
    return bool(_FILE_NAME.search(cell.strip())) and not _marks(cell)


def is_value(cell: str) -> bool:
    """A number or a file's name: what rows hold, and headings do not."""
    return is_number(cell) or is_file_name(cell)


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.strip()))


def is_word(cell: str) -> bool:
    return not (is_value(cell) or is_missing(cell))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """That of the first number which has only one reading: 0,5 has, and 1,200 has not."""
    marked = (_marks(cell) for cell in cells if "." in cell or "," in cell)
    return next((marks[0] for marks in marked if len(marks) == 1), None)


def number_in(cell: str, mark: str) -> float:
    """With `mark` for decimals and the other for thousands; NaN if it is no such number."""
    cell = cell.strip()
    if mark not in _marks(cell):
        return _TRUTHS.get(cell.lower(), math.nan)
    plain = cell.replace("," if mark == "." else ".", "").replace(",", ".")
    return float(plain.replace("\N{MINUS SIGN}", "-"))
