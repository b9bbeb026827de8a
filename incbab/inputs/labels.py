"""A file of labels, matched with the inputs by their names or else by their places."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from itertools import takewhile
from operator import eq
from pathlib import Path, PurePosixPath

import numpy as np

from incbab.base.errors import InputError
from incbab.base.files import (
    MAX_MODEL_BYTES,
    MAX_TEXT_BYTES,
    PathLike,
    contents,
    decode,
    opened,
    peek,
)
from incbab.inputs.arrays import is_arrays, read_labels
from incbab.inputs.cells import is_file_name
from incbab.inputs.columns import HEADINGS, chosen_by_name, headed_label, labels_in
from incbab.inputs.held import MAX_INPUT_VALUES, Labels
from incbab.inputs.naming import LabelColumn
from incbab.inputs.tables import Table, parse_table

Name = tuple[str, ...]  # the parts of a path, from the last to the first


def _name(text: str) -> Name:
    parts = re.split(r"[\\/]+", unicodedata.normalize("NFC", text))
    return tuple(part for part in reversed(parts) if part not in ("", ".")) or ("",)


def _shared(one: Name, other: Name) -> int:
    """How many of the folders around them are the same."""
    return len(list(takewhile(bool, map(eq, one[1:], other[1:]))))


def _by_file(keys: list[str], labels: np.ndarray, files: Sequence[Path]) -> np.ndarray:
    """Each file takes the line whose path ends most like its own. The extension may be left out."""
    names = list(map(_name, keys))
    lines = defaultdict(list)
    for line, name in enumerate(names):
        lines[name[0]].append(line)
    taken: dict[int, Name] = {}
    found = []
    for file in files:
        own = _name(os.path.abspath(file))
        if not (near := lines.get(own[0]) or lines.get(PurePosixPath(own[0]).stem)):
            raise InputError(f"there is no label for {file}")
        most = max(_shared(own, names[line]) for line in near)
        best = [line for line in near if _shared(own, names[line]) == most]
        if len(set(labels[best].tolist())) > 1:
            raise InputError(
                f"{file} has several labels: {', '.join(f'{v:g}' for v in labels[best])}"
            )
        if taken.setdefault(best[0], own) != own:
            raise InputError(f"{keys[best[0]]!r} may mean {file} or another; give each its folder")
        found.append(labels[best[0]])
    return np.array(found)


def _by_key(keys: list[str], labels: np.ndarray, wanted: list[str]) -> np.ndarray:
    known: dict[str, float] = {}
    for key, label in zip(keys, labels.tolist(), strict=True):
        if known.setdefault(key, label) != label:
            raise InputError(f"{key!r} has several labels")
    if missing := [key for key in wanted if key not in known]:
        raise InputError(f"there is no label for {missing[0]!r}")
    return np.array([known[key] for key in wanted])


def _label_place(table: Table, column: LabelColumn, files: Sequence[Path]) -> int:
    if (place := chosen_by_name(table, column)) is not None:
        return place
    own = [c for c in table.numeric if not table.is_index(c)] or table.numeric or [table.width - 1]
    if column.choice in ("first", "last"):
        return own[0 if column.choice == "first" else -1]
    if (place := headed_label(table)) is not None:
        return place
    if len(own) > 1:
        stems = {file.stem for file in files}
        keyed = len(table.sample) > 1 and {row[0] for row in table.sample} == stems
        named = [c for c in own if table.names and table.names[c] in HEADINGS]
        own = named or (own[1:] if own[0] == 0 and (keyed or table.counts_rows(0)) else own)
    if len(own) > 1:
        raise InputError(
            f"the labels may be in {table.describe(own[0])} or {table.describe(own[-1])}; "
            "say which with --label-column NAME, first or last"
        )
    return own[0]


def _file_keys(table: Table, place: int, files: Sequence[Path]) -> list[str] | None:
    """The column that names the files, if one does."""
    others = [c for c in range(table.width) if c != place]
    for own in others:
        if all(is_file_name(row[own]) for row in table.sample):
            return table.texts(own)
    known = {_name(part)[0] for file in files for part in (file.name, file.stem)}
    for own in others:
        if own in table.numeric and not (own == 0 if not table.header else table.is_index(own)):
            continue
        keys = table.texts(own)
        hits = len(known.intersection(_name(key)[0] for key in keys))
        # An index meets some names of numbered files by chance.
        if hits >= len(files) or (hits and not table.counts_rows(own)):
            return keys
    return None


def _row_keys(table: Table, place: int, inputs: Table) -> tuple[list[str], list[str]] | None:
    """The columns by which two tables name the same rows, if they have such."""

    def naming(one: Table) -> list[int]:
        worded = [] if 0 in one.numeric else [0]
        return [c for c in range(one.width) if one.is_index(c)] or worded

    for ours in (c for c in naming(table) if c != place):
        for theirs in naming(inputs):
            if table.names[ours:][:1] == inputs.names[theirs:][:1] or not inputs.counts_rows(
                theirs
            ):
                keys = table.texts(ours)
                wanted = inputs.texts(theirs)
                if len(set(wanted)) == len(wanted) and not set(keys).isdisjoint(wanted):
                    return keys, wanted
    return None


def _check_places(table: Table, count: int, found: int, inputs: Table | None) -> None:
    """Labels that are matched by place would shift at an empty line."""
    if table.gaps and found != count:
        raise InputError(f"line {table.gaps[0].line}: a label is missing")
    if inputs is None:
        return
    ours, theirs = (
        {gap.place: gap.line for gap in one.gaps if gap.place} for one in (table, inputs)
    )
    if odd := sorted(ours.keys() ^ theirs.keys()):
        line = f"line {ours[odd[0]]}" if odd[0] in ours else f"line {theirs[odd[0]]} of the inputs"
        raise InputError(f"{line} is empty in only one of the two tables, so labels may shift")


def _check_order(table: Table, place: int, count: int) -> None:
    if place == 0 or not table.is_index(0) or table.counts_rows(0) or count == 1:
        return
    numbers = set(table.texts(0))
    if any(numbers == set(map(str, range(start, start + count))) for start in (0, 1)):
        raise InputError(
            f"{table.describe(0)} numbers the inputs, but not in their order; sort the rows by it, "
            "or delete it if they are in order already"
        )


def _as_block(table: Table, count: int, classes: int) -> np.ndarray | None:
    """One row of all the labels, or one-hot rows."""
    own = [c for c in table.numeric if not table.is_index(c)]
    if len(table.sample) == 1 and not table.header and len(own) == count > 1:
        return table.numbers(own)
    if len(own) == classes and table.width * count <= MAX_INPUT_VALUES:
        rows = table.numbers(own) if headed_label(table) is None else np.zeros((1, classes))
        return rows if (np.sort(rows) == np.eye(classes)[-1]).all() else None
    return None


def _from_table(
    table: Table, count: int, classes: int, column: LabelColumn, named: Sequence[Path] | Table
) -> Labels:
    files, inputs = ([], named) if isinstance(named, Table) else (named, None)
    if column.choice in (None, "none") and (block := _as_block(table, count, classes)) is not None:
        _check_places(table, count, max(len(block), count * (len(block) == 1)), inputs)
        return Labels(block, "all columns")
    place = _label_place(table, column, files)
    if (labels := labels_in(table, place)).fault:
        return labels
    if files and (keys := _file_keys(table, place, files)):
        return Labels(_by_file(keys, labels.values, files), f"{labels.origin}, by the files' names")
    if inputs and (pair := _row_keys(table, place, inputs)):
        return Labels(
            _by_key(pair[0], labels.values, pair[1]), f"{labels.origin}, by the rows' names"
        )
    _check_places(table, count, len(labels.values), inputs)
    _check_order(table, place, count)
    return labels


def labels_from(
    path: PathLike, count: int, classes: int, column: LabelColumn, named: Sequence[Path] | Table
) -> Labels:
    """`named` is what gives the inputs names: their files, or their table."""
    with opened(path, MAX_MODEL_BYTES) as file:
        if is_arrays(peek(file, 8)):
            labels = read_labels(file, column)
        else:
            table = parse_table(
                decode(contents(file, MAX_TEXT_BYTES)), HEADINGS, max(count, classes)
            )
            labels = _from_table(table, count, classes, column, named)
    return labels._replace(origin=f"{path} ({labels.origin})")


def checked_labels(labels: Labels, count: int, classes: int) -> np.ndarray:
    """Each input's class."""
    found = labels.values
    if labels.fault:
        raise InputError(labels.fault)
    if found.shape == (count, classes) and (np.sort(found) == np.eye(classes)[-1]).all():
        found = found.argmax(1)
    if found.size != count:
        raise InputError(f"there are {found.size} labels for {count} inputs")
    found = found.ravel()
    if len(wrong := np.flatnonzero(~np.isin(found, np.arange(classes)))):
        raise InputError(
            f"input {wrong[0]} has the label {found[wrong[0]]:g}, but the network's classes "
            f"are 0 to {classes - 1}"
        )
    return found.astype(int)
