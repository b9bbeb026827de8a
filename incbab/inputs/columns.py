"""Which of a table's columns are the inputs, and which holds the labels."""

from typing import NamedTuple

import numpy as np

from incbab.base.errors import InputError
from incbab.inputs.cells import is_missing
from incbab.inputs.held import Held, Labels
from incbab.inputs.naming import LABEL_NAMES, WEAK_LABEL_NAMES, LabelColumn, listing
from incbab.inputs.scale import SMALLEST_IMAGE
from incbab.inputs.tables import Table

HEADINGS = (*LABEL_NAMES, *WEAK_LABEL_NAMES)
_SAY = "say where the labels are with --label-column NAME, first, last or none"


class _Columns(NamedTuple):
    """By what they hold."""

    naming: list[int]  # an index, or the rows' names
    numeric: list[int]
    other: list[int]  # text, or nothing

    @property
    def ends(self) -> tuple[int, int]:
        own = self.numeric + self.other
        return min(own), max(own)


def _sorted_columns(table: Table, wanted: int, chosen: int | None) -> _Columns:
    """`wanted` is how many columns of numbers there can be, without an index."""
    index = [c for c in range(table.width) if c != chosen and table.is_index(c)]
    if not table.header and len(table.numeric) == wanted + 1 and table.counts_rows(0):
        index = [0]
    numeric = [c for c in table.numeric if c not in index]
    rest = sorted(set(range(table.width)).difference(index, numeric))
    if not numeric:
        raise InputError("the table holds no row of numbers")
    return _Columns(index, numeric, rest)


def chosen_by_name(table: Table, column: LabelColumn) -> int | None:
    if column.choice in ("first", "last") or (name := column.among(table.header)) is None:
        return None
    return table.header.index(name)


def headed_label(table: Table) -> int | None:
    """The column whose heading can only mean labels."""
    found = [c for c, name in enumerate(table.names) if name in LABEL_NAMES]
    if len(found) > 1:
        raise InputError(
            f"{listing([table.header[c] for c in found])} may each be the labels; {_SAY}"
        )
    return found[0] if found else None


def _sampled(table: Table, column: int) -> list[float]:
    """The first numbers of a column. Reading all of it will name any fault."""
    found = []
    for row in table.sample:
        try:
            found.append(table.number(0, row[column]))
        except InputError:
            continue
    return found


def _may_be_labels(table: Table, column: int, classes: int) -> bool:
    """Whole numbers, and few: one for each class and one for none, however they are numbered."""
    found = set(_sampled(table, column))
    return len(found) <= classes + 1 and all(value.is_integer() for value in found)


def _classes_in(table: Table, column: int, classes: int) -> int:
    """How many different ones; 0 if it holds anything else. They may be numbered from 1."""
    found = set(_sampled(table, column))
    return len(found) if found <= set(range(-1, classes + 1)) else 0


def _weakly_headed(table: Table, columns: _Columns, classes: int) -> int | None:
    """A column `class` or `y` at an end, unless it may well be a feature."""
    first = columns.numeric[0]
    last = columns.numeric[-1]
    names = {"class"} if "x" in table.names else set(WEAK_LABEL_NAMES)
    if table.names and table.names[last] in names and _may_be_labels(table, last, classes):
        return last
    if table.names and table.names[first] in names and _may_be_labels(table, first, classes):
        return None if _classes_in(table, last, classes) > 1 else first
    return None


def _spare_column(table: Table, columns: _Columns, classes: int) -> int:
    """Of a table that has one column of numbers more than the network has inputs."""
    if (weak := _weakly_headed(table, columns, classes)) is not None:
        return weak
    first, *inner, last = columns.numeric
    found = [c for c in (first, last) if _may_be_labels(table, c, classes)]
    if len(found) == 1 and table.header and not table.header[last].isdecimal():
        found += [c for c in inner if _classes_in(table, c, classes)][:1]
    if len(found) > 1:
        raise InputError(f"the labels may be in {' or '.join(map(table.describe, found))}; {_SAY}")
    is_counted = table.counts_rows(first) and not columns.naming
    if is_counted or not found:
        cause = "the first may be an index" if is_counted else "neither end looks like labels"
        raise InputError(f"the table has a column more than the network takes, but {cause}; {_SAY}")
    return found[0]


def _check_all_are_features(table: Table, columns: _Columns, classes: int) -> None:
    """A table with no column to spare may lack a feature, and have labels or an index instead."""
    numeric = columns.numeric
    size = len(columns.numeric)
    ends = [c for c in (numeric[0], numeric[-1]) if _classes_in(table, c, classes)]
    if columns.other and ends:
        raise InputError(
            f"{table.describe(columns.other[0])} holds no numbers, as inputs and labels must be; "
            f"it may be an input, with the labels in {table.describe(ends[-1])}; {_SAY}"
        )
    suspects = [_weakly_headed(table, columns, classes)]
    if table.counts_rows(numeric[0]) and len(table.sample) > 2 and not columns.naming and size > 1:
        suspects += [numeric[0]]
    if size >= SMALLEST_IMAGE:  # a pixel is much like its neighbour
        pairs = (numeric[:2], numeric[:-3:-1])
        counts = (
            (end, *(_classes_in(table, c, classes) for c in (end, near))) for end, near in pairs
        )
        suspects += [end for end, own, beside in counts if own > 2 and beside < 2]
    if (suspect := next((c for c in suspects if c is not None), None)) is not None:
        raise InputError(
            f"a row has {size - 1} values and a label or an index in {table.describe(suspect)}, "
            f"but the network takes {size}; if all are inputs, give --label-column none"
        )


def _label_place(
    table: Table, columns: _Columns, size: int, classes: int, column: LabelColumn
) -> int | None:
    spare = len(columns.numeric) - size
    if column.choice == "none":
        return None
    if column.choice in ("first", "last") and (spare or not column.elsewhere):
        ends = (columns.numeric[0], columns.numeric[-1]) if spare > 0 else columns.ends
        return ends[column.choice == "last"]
    if (headed := headed_label(table)) is not None:
        return headed
    if spare == 1:
        return _spare_column(table, columns, classes)
    if spare == 0:
        _check_all_are_features(table, columns, classes)
        # Words that come again may name classes; where each row has its own, they name rows.
        for own in reversed(columns.other):
            words = [row[own] for row in table.sample if not is_missing(row[own])]
            if words and len(set(words)) <= classes:
                return own
    return None


def labels_in(table: Table, column: int) -> Labels:
    origin = table.describe(column)
    if column not in table.numeric:
        return Labels.refused(
            f"labels must be the classes' numbers, but {origin} holds "
            f"{table.sample[0][column]!r}; number them, or {_SAY}"
        )
    try:
        return Labels(table.numbers([column])[:, 0], origin)
    except InputError as fault:
        return Labels.refused(f"the labels in {origin}: {fault}")


def _read(table: Table, features: list[int], place: int | None) -> Held:
    if place is None:
        return Held(table.numbers(features))
    if place in table.numeric and len(features) + 1 == table.width:
        # One pass for both, unless there is a fault: one in the labels matters only to certify.
        try:
            both = table.numbers(range(table.width))
        except InputError:
            pass
        else:
            labels = Labels(both[:, place].copy(), table.describe(place))
            return Held(np.delete(both, place, 1), labels=labels)
    return Held(table.numbers(features), labels=labels_in(table, place))


def inputs_in(table: Table, size: int, classes: int, column: LabelColumn) -> tuple[Held, list[str]]:
    """And the columns that are no inputs."""
    place = chosen_by_name(table, column)
    columns = _sorted_columns(table, size + (column.choice != "none"), place)
    if place is None:
        place = _label_place(table, columns, size, classes, column)
    features = [c for c in columns.numeric if c != place]
    aside = [table.describe(c) for c in sorted(set(range(table.width)).difference(features))]
    if len(features) != size:
        beside = f", beside {' and '.join(aside[:4])}" if aside else ""
        raise InputError(f"a row has {len(features)} values{beside}, but the network takes {size}")
    # Where rows carry no labels, only their places tell them apart.
    if (place is None or column.elsewhere) and (gaps := [g for g in table.gaps if g.has_cells]):
        raise InputError(f"line {gaps[0].line}: all values are missing; fill or delete the row")
    return _read(table, features, place), aside
