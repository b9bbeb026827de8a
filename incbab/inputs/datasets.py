"""Many inputs and their labels: from arrays, tables, folders of images and torch's data sets."""

import math
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from incbab.base.errors import InputError
from incbab.base.files import (
    MAX_MODEL_BYTES,
    MAX_TEXT_BYTES,
    blaming,
    contents,
    decode,
    is_packed,
    opened,
    peek,
)
from incbab.inputs.columns import HEADINGS, inputs_in
from incbab.inputs.folders import FOLDER_ORDERS, START_BYTES, read_folder, starts_as_text
from incbab.inputs.held import Held, Labels
from incbab.inputs.labels import checked_labels, labels_from
from incbab.inputs.naming import LabelColumn, inputs_among, labels_among
from incbab.inputs.reader import (
    Arranged,
    Hints,
    Inputs,
    Source,
    arrange,
    hold,
    hold_file,
    numbers,
    scaled,
)
from incbab.inputs.reading import Reading
from incbab.inputs.scale import Clip, Rescales, never
from incbab.inputs.tables import Table, parse_table

_UNSAID = LabelColumn()


class Data(NamedTuple):
    inputs: Inputs
    labels: Labels | None  # unchecked, since only some commands need them; see `labels_of`
    files: list[Path]  # if each input has its own
    is_set: bool  # the source is of a kind that holds any number of inputs
    table: Table | None  # if all came from one
    column: LabelColumn
    left_out: list[str]  # files and columns

    def reading(self, labels: Labels | None = None) -> Reading:
        origin = None if labels is None else labels.origin
        return Reading.of(self.inputs, origin, [one for one in self.left_out if one != origin])


def _is_path(source: Source) -> bool:
    return isinstance(source, str | os.PathLike)


def _torch_kind(source: Source, name: str) -> bool:
    data = sys.modules.get("torch.utils.data")
    return bool(data and isinstance(source, getattr(data, name)))


def _is_list_of_images(source: Source) -> bool:
    if not (isinstance(source, list | tuple) and source):
        return False
    return _is_path(source[0]) or hasattr(source[0], "getpixel")


def _naming(source: Source) -> AbstractContextManager:
    return blaming(source) if _is_path(source) else nullcontext()


def _items(source: Any) -> Iterator[Any]:
    indexed = _torch_kind(source, "Dataset") and not _torch_kind(source, "IterableDataset")
    return (source[index] for index in range(len(source))) if indexed else iter(source)


def _item_labels(item: Any, column: LabelColumn) -> Labels | None:
    if isinstance(item, Mapping):
        name = labels_among(list(item), inputs_among(list(item)), item, column)
        return None if name is None else Labels(numbers(item[name], "a label"), f"the key {name!r}")
    if column.among([]) or not isinstance(item, list | tuple) or len(item) < 2:
        return None
    return Labels(numbers(item[1], "a label"), "each item's second part")


def _held_item(item: Any, column: LabelColumn, is_batch: bool) -> Held:
    if isinstance(item, Mapping):
        held = hold(item[inputs_among(list(item))])
    else:
        held = hold(item[0] if isinstance(item, list | tuple) else item)
    try:
        labels = _item_labels(item, column)
    except InputError as fault:
        labels = Labels.refused(str(fault))
    if labels is not None and not is_batch:
        labels = labels._replace(values=labels.values[None])
    return held._replace(labels=labels)


@dataclass
class _Gathering:
    """The parts of a data set, as they are read."""

    shape: tuple[int, ...]
    classes: int
    layout: str | None
    column: LabelColumn
    folder_order: str | None
    parts: list[Arranged] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    is_set: bool = False

    def add(self, source: Source) -> None:
        if _is_list_of_images(source):
            self.is_set = True
            for one in source:
                self.add(one)
        elif _torch_kind(source, "Dataset") or _torch_kind(source, "DataLoader"):
            self.is_set = True
            for item in _items(source):
                self._keep(_held_item(item, self.column, _torch_kind(source, "DataLoader")))
        elif not _is_path(source):
            self._keep(hold(source))
        elif os.path.isdir(source):
            self.is_set = True
            self._add_folder(Path(source))
        else:
            self._add_file(Path(source))

    def _keep(self, held: Held) -> None:
        self.parts.append(arrange(held, self.shape, self.layout))

    def _add_folder(self, path: Path) -> None:
        with blaming(path):
            folder = read_folder(path, self.classes, self.folder_order)
        self.left_out += map(str, folder.left_out)
        for place, one in enumerate(folder.files):
            with blaming(one), opened(one, MAX_MODEL_BYTES) as file:
                held = hold_file(file, self.shape, self.classes, self.column)
                if labels := folder.labels:
                    count = 1 if held.is_image else held.values.size // math.prod(self.shape)
                    own = labels.values[place : place + 1].repeat(count)
                    held = held._replace(labels=labels._replace(values=own))
                self._keep(held)
            self.files.append(one)

    def _add_table(self, file: BinaryIO) -> None:
        limit = MAX_TEXT_BYTES if is_packed(file) else MAX_MODEL_BYTES
        size = math.prod(self.shape)
        table = parse_table(decode(contents(file, limit)), HEADINGS, size)
        held, aside = inputs_in(table, size, self.classes, self.column)
        self._keep(held)
        self.tables.append(table)
        self.left_out += aside
        self.is_set = True

    def _add_file(self, path: Path) -> None:
        with blaming(path), opened(path, MAX_MODEL_BYTES) as file:
            if starts_as_text(peek(file, START_BYTES)):
                self._add_table(file)
            else:
                self._keep(hold_file(file, self.shape, self.classes, self.column))
        self.files.append(path)


def _joined_labels(parts: Sequence[Held], column: LabelColumn) -> Labels | None:
    given = [part.labels for part in parts if part.labels is not None]
    if column.choice == "none" or not (given or column.choice):
        return None
    if not given:
        return Labels.refused(
            f"--label-column {column.choice} is given, but there is no such column"
        )
    if faults := [one for one in given if one.fault]:
        return faults[0]
    values = [np.atleast_1d(one.values) for one in given]
    if len(given) < len(parts) or len({one.shape[1:] for one in values}) > 1:
        return Labels.refused("some of the inputs have no labels, or labels of another form")
    for one, part in zip(values, parts, strict=True):
        if one.size % len(part.values):
            return Labels.refused(f"there are {one.size} labels for {len(part.values)} inputs")
    return Labels(np.concatenate(values), given[0].origin)


def read_data(
    source: Source,
    shape: tuple[int, ...],
    classes: int,
    clip: Clip | None,
    layout: str | None,
    *,
    scale: float | None = None,
    rescales: Rescales = never,
    column: LabelColumn = _UNSAID,
    folder_order: str | None = None,
) -> Data:
    if folder_order not in (None, *FOLDER_ORDERS):
        raise InputError(f"folder_order must be numeric or alphabetical, not {folder_order!r}")
    found = _Gathering(shape, classes, layout, column, folder_order)
    found.add(source)
    if not found.parts:
        raise InputError("the data set is empty")
    with _naming(source[0] if _is_list_of_images(source) else source):
        inputs = scaled(found.parts, shape, Hints(clip, layout, scale), rescales)
    return Data(
        inputs,
        _joined_labels([part.held for part in found.parts], column),
        found.files if len(found.files) == len(inputs.stored) else [],
        found.is_set,
        found.tables[0] if len(found.tables) == len(found.parts) == 1 else None,
        column,
        found.left_out,
    )


def true_labels(data: Data, labels: Source | None, classes: int) -> Labels | None:
    """Each input's class, from `labels` or else from the data."""
    count = len(data.inputs.stored)
    found = data.labels
    with _naming(labels):
        if isinstance(labels, str | os.PathLike):
            found = labels_from(labels, count, classes, data.column, data.table or data.files)
        elif labels is not None:
            found = Labels(numbers(labels, "labels"), "the argument")
        return found and found._replace(values=checked_labels(found, count, classes))


def labels_of(data: Data, labels: Source | None, classes: int) -> np.ndarray | None:
    found = true_labels(data, labels, classes)
    return None if found is None else found.values
