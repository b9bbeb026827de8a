"""Many inputs and their labels: from arrays, tables, folders of images and torch's data sets."""

import math
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from incbab.errors import InputError
from incbab.files import MAX_MODEL_BYTES, blaming, decode, extension, read_bytes
from incbab.inputs import tables
from incbab.inputs.layout import image_shape
from incbab.inputs.reader import (
    LABEL_NAMES,
    SMALLEST_IMAGE,
    Clip,
    Held,
    Inputs,
    Source,
    arrays_in,
    fit,
    hold,
    numbers,
)

_TABLES = (".csv", ".tsv", ".txt")
_IN_FOLDERS = re.compile(r"\.(png|jpe?g|bmp|tiff?|p[gp]m|gif|webp|npy)")


class Data(NamedTuple):
    inputs: Inputs
    given_labels: Any  # unchecked, since only some commands need them; see `labels_of`
    files: list[Path]  # if each input has its own


class _Part(NamedTuple):
    held: Held
    file: Path | None = None


def _is_path(source: Source) -> bool:
    return isinstance(source, str | os.PathLike)


def _torch_kind(source: Source, name: str) -> bool:
    data = sys.modules.get("torch.utils.data")
    return bool(data and isinstance(source, getattr(data, name)))


def _is_list_of_images(source: Source) -> bool:
    if not (isinstance(source, list | tuple) and source):
        return False
    return _is_path(source[0]) or hasattr(source[0], "getpixel")


def is_data_set(source: Source) -> bool:
    """Whether it is of a kind that holds any number of inputs."""
    if _is_path(source):
        return os.path.isdir(source) or extension(source) in _TABLES
    return _is_list_of_images(source) or any(
        _torch_kind(source, k) for k in ("Dataset", "DataLoader")
    )


def _naming(source: Source) -> AbstractContextManager:
    return blaming(source) if _is_path(source) else nullcontext()


def _listed(folder: Path) -> list[Path]:
    """In the order of a file manager: 2 comes before 10."""
    paths = (path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX")))
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda m: m[0].zfill(20), path.name))


def _images_in(folder: Path) -> list[Path]:
    return [
        path
        for path in _listed(folder)
        if path.is_file() and _IN_FOLDERS.fullmatch(extension(path))
    ]


def _folder(folder: Path, classes: int) -> Iterator[_Part]:
    """A subfolder's label is its name if that is a number, or else its place, as in ImageFolder."""
    inner = [path for path in _listed(folder) if path.is_dir()]
    loose, classed = _images_in(folder), [(path, own) for own in inner for path in _images_in(own)]
    if bool(loose) == bool(classed):
        cause = "images both in it and in its subfolders" if loose else "no images in it"
        raise InputError(f"{folder}: there are {cause}")
    names = sorted(path.name for path in inner)
    numbered = all(name.isdecimal() for name in names)
    yield from (_Part(hold(path), path) for path in loose)
    for path, own in classed:
        label: Any = int(own.name) if numbered else names.index(own.name)
        if not numbered and len(names) != classes:
            label = f"the folder {own.name}, one of {len(names)} for {classes} classes"
        yield _Part(hold(path)._replace(labels=np.array([label])), path)


def _like_labels(column: np.ndarray, classes: int) -> bool:
    return len(set(column)) > 2 and set(column) <= set(range(classes))


def _label_column(header: list[str], table: np.ndarray, size: int, classes: int) -> int | None:
    named = [i for i, name in enumerate(header) if name.lower() in LABEL_NAMES]
    width = table.shape[1]
    if width == size + 1:
        if not (named or np.ptp(table[:, 0])) and _like_labels(table[:, -1], classes):
            raise InputError("the labels seem to be in the last column; they must come first")
        return named[-1] if named else 0
    if width != size:
        raise InputError(f"a row has {width} values, but the network takes {size}, after a label")
    # An image's first value is much like its second; and `y` may name a small table's input.
    odd = size >= SMALLEST_IMAGE and len(set(table[:, 1]) & set(range(classes))) < 2
    if (odd and _like_labels(table[:, 0], classes)) or any(len(header[i]) > 1 for i in named):
        raise InputError(f"a row has {size - 1} values and a label, but the network takes {size}")
    return None


def _table(path: Source, size: int, classes: int) -> Held:
    header, table = tables.numbers_of(tables.cells_of(decode(read_bytes(path, MAX_MODEL_BYTES))))
    labels, column = None, _label_column(header, table, size, classes)
    if column is not None:
        labels, table = table[:, column], np.delete(table, column, 1)
    if size >= SMALLEST_IMAGE and (table == table.round()).all() and table.min() >= 0:
        # Whole numbers are pixels if they fill most of a byte; otherwise their scale is unknown.
        table = table.astype(np.uint8 if 127 < table.max() <= 255 else np.int64)
    return Held(table, labels=labels)


def _from_torch(source: Any) -> Iterator[_Part]:
    indexed = _torch_kind(source, "Dataset") and not _torch_kind(source, "IterableDataset")
    for item in (source[index] for index in range(len(source))) if indexed else source:
        if isinstance(item, dict):
            label = [item[name] for name in LABEL_NAMES if name in item]
            item = [next(value for name, value in item.items() if name not in LABEL_NAMES), *label]
        x, *rest = item if isinstance(item, list | tuple) else [item]
        labels = numbers(rest[0], "a label") if rest else None
        if labels is not None and not _torch_kind(source, "DataLoader"):
            labels = labels[None]
        yield _Part(hold(x)._replace(labels=labels))


def _parts(source: Source, size: int, classes: int) -> Iterator[_Part]:
    if _is_list_of_images(source):
        yield from (part for one in source for part in _parts(one, size, classes))
    elif not is_data_set(source):
        yield _Part(hold(source), Path(source) if _is_path(source) else None)
    elif not _is_path(source):
        yield from _from_torch(source)
    elif os.path.isdir(source):
        yield from _folder(Path(source), classes)
    else:
        with blaming(source):
            part = _Part(_table(source, size, classes), Path(source))
        yield part


def _joined(batches: Sequence[Inputs]) -> Inputs:
    if len(batches) == 1:
        return batches[0]
    if len({batch.divisor for batch in batches}) == 1:
        return batches[0]._replace(stored=np.concatenate([batch.stored for batch in batches]))
    if any(batch.divisor == 1 for batch in batches):
        raise InputError("some inputs are pixels and others are plain numbers; give one kind")
    return Inputs(
        np.concatenate([b.stored.astype(np.float32) / b.divisor for b in batches]), batches[0].clip
    )


def _doubt_layout(x: np.ndarray, shape: tuple[int, ...]) -> None:
    """Flat colour images say nothing of their order, but the right one is far smoother."""
    if len(shape := image_shape(shape)) != 3 or (shape[0] == 3) == (shape[2] == 3):
        return
    plane, x = shape[1:] if shape[0] == 3 else shape[:2], x[:64].astype(float)
    first, last = x.reshape(-1, 3, *plane), np.moveaxis(x.reshape(-1, *plane, 3), 3, 1)
    own, other = (
        sum(np.abs(np.diff(image, axis=axis)).mean() for axis in (1, 2, 3))
        for image in ((first, last) if shape[0] == 3 else (last, first))
    )
    if min(plane) > 1 and other < 0.7 * own:
        order = "last" if shape[0] == 3 else "first"
        warnings.warn(
            f"these flat inputs look like images with channels {order}, but the network takes "
            f"{shape}, and they are read in its order",
            stacklevel=2,
        )


def read_data(
    source: Source, shape: tuple[int, ...], classes: int, clip: Clip | None, layout: str | None
) -> Data:
    parts, batches = list(_parts(source, math.prod(shape), classes)), []
    if not parts:
        raise InputError("the data set is empty")
    for held, file in parts:
        with _naming(file):
            batches.append(fit(held, shape, clip, layout))
    inputs, labels = _joined(batches), [part.held.labels for part in parts]
    if parts[0].held.values.shape[-1:] == (math.prod(shape),):
        _doubt_layout(inputs.stored, shape)
    given = [np.atleast_1d(own) for own in labels if own is not None]
    files = [part.file for part in parts if part.file]
    return Data(
        inputs,
        np.concatenate(given) if given else None,
        files if len(files) == len(inputs.stored) else [],
    )


def _labels_in(path: Source, files: list[Path]) -> np.ndarray:
    """An array, a list of numbers, or lines of a file's name and its label."""
    if held := arrays_in(data := read_bytes(path, MAX_MODEL_BYTES)):
        return held.values if held.labels is None else held.labels
    lines = tables.cells_of(decode(data))
    by_name = {
        Path(cells[0].strip()).name: (n, cells[-1:]) for n, cells in lines if len(cells) == 2
    }
    if any(file.name in by_name for file in files):
        if missing := [file.name for file in files if file.name not in by_name]:
            raise InputError(f"there is no label for {missing[0]}")
        lines = [by_name[file.name] for file in files]
    return tables.numbers_of(lines)[1]


def labels_of(data: Data, labels: Source | None, classes: int) -> np.ndarray | None:
    """Each input's class, from `labels` or else from the data."""
    count = len(data.inputs.stored)
    with _naming(labels):
        if _is_path(labels):
            found = _labels_in(labels, data.files)
        else:
            found = data.given_labels if labels is None else numbers(labels, "labels")
        if found is None:
            return None
        if found.dtype.kind not in "fiub":
            raise InputError(f"labels must be the classes' numbers, but one is {found.flat[0]!s}")
        if found.shape == (count, classes) and (np.sort(found) == np.eye(classes)[-1]).all():
            found = found.argmax(1)
        if found.size != count:
            raise InputError(f"there are {found.size} labels for {count} inputs")
        if len(wrong := np.flatnonzero(~np.isin(found := found.ravel(), np.arange(classes)))):
            raise InputError(
                f"input {wrong[0]} has the label {found[wrong[0]]:g}, but the network's classes "
                f"are 0 to {classes - 1}"
            )
    return found.astype(int)
