"""The files in a folder of inputs, and the classes that its subfolders stand for."""

import mimetypes
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from incbab.base.errors import InputError
from incbab.base.files import decode
from incbab.inputs.arrays import is_arrays
from incbab.inputs.held import Labels
from incbab.inputs.tables import is_text

FOLDER_ORDERS = ("numeric", "alphabetical")
START_BYTES = 1024
_SYSTEM = (".", "__MACOSX", "Thumbs.db")  # how the names begin that a file manager hides


class Folder(NamedTuple):
    files: list[Path]
    left_out: list[Path]
    labels: Labels | None


def starts_as_text(start: bytes) -> bool:
    is_netpbm = re.match(rb"P[1-6f]\s+(#|\d+\s+\d)", start)  # whose header is text
    return not (is_arrays(start) or is_netpbm) and is_text(decode(start))


def _is_input(path: Path) -> bool:
    """All is but notes, so that an image which cannot be read is refused, and not left out."""
    if path.name.startswith(_SYSTEM):
        return False
    if not path.is_file() or (mimetypes.guess_type(path)[0] or "").startswith("image/"):
        return True
    with path.open("rb") as file:
        return not starts_as_text(file.read(START_BYTES))


def _listed(folder: Path) -> list[Path]:
    """In the order of a file manager: 2 comes before 10."""
    paths = sorted(folder.iterdir())
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda m: m[0].zfill(20), path.name))


def _is_subfolder(path: Path) -> bool:
    return path.is_dir() and not path.name.startswith(_SYSTEM)


def _walk(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    if (real := folder.resolve()) in above:
        raise InputError(f"{folder} is a link to a folder that holds it")
    for path in _listed(folder):
        yield from _walk(path, (*above, real)) if _is_subfolder(path) else [path]


def _class_numbers(names: list[str], classes: int, order: str | None) -> list[int]:
    """A folder's name may be its class, or torchvision may have numbered it by the alphabet."""
    places = {name: place for place, name in enumerate(sorted(names))}
    alphabetical = [places[name] for name in names]
    numeric = [int(name) for name in names] if all(map(str.isdecimal, names)) else None
    if numeric is None and order == "numeric":
        raise InputError("--folder-order numeric needs folders whose names are numbers")
    if numeric is not None and order is None:
        padded = len(set(map(len, names))) == 1 and any(re.match(r"0\d", name) for name in names)
        if sorted(alphabetical) != alphabetical or (classes > 10 and not padded):
            raise InputError(
                "the folders' names may be the classes, but torchvision puts 10 before 2; say "
                "with --folder-order numeric or alphabetical how the network was trained"
            )
        order = "numeric" if len(names) != classes else "alphabetical"
    if numeric is not None and order == "numeric":
        return numeric
    if len(names) != classes:
        raise InputError(
            f"the folder {names[0]} is one of {len(names)} for {classes} classes; "
            "each class needs one, even if it is empty"
        )
    return alphabetical


def _labels(folder: Path, files: list[Path], classes: int, order: str | None) -> Labels:
    names = [path.name for path in _listed(folder) if _is_subfolder(path)]
    inner = [file.relative_to(folder).parts for file in files]
    direct = {parts[0] for parts in inner if len(parts) == 2}
    deeper = {parts[:2] for parts in inner if parts[0] not in direct}
    if len(deeper) > len(tops := sorted({top for top, _ in deeper})):
        return Labels.refused(
            f"the folder {tops[0]} may be a class, or hold the classes; give the folder whose "
            "subfolders hold the images"
        )
    try:
        numbers = dict(zip(names, _class_numbers(names, classes, order), strict=True))
    except InputError as fault:
        return Labels.refused(str(fault))
    by_name = all(name.isdecimal() and int(name) == own for name, own in numbers.items())
    origin = "the folders' names" if by_name else "the folders' places in the alphabet"
    return Labels(np.array([numbers[parts[0]] for parts in inner]), origin)


def read_folder(folder: Path, classes: int, order: str | None) -> Folder:
    try:
        kinds = {path: _is_input(path) for path in _walk(folder)}
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from error
    files = [path for path, is_input in kinds.items() if is_input]
    left_out = [path for path, is_input in kinds.items() if not is_input]
    loose = [file for file in files if file.parent == folder]
    if not files:
        raise InputError("there are no images in it")
    if 0 < len(loose) < len(files):
        raise InputError(f"there are images both in it, as {loose[0].name}, and in its subfolders")
    return Folder(files, left_out, None if loose else _labels(folder, files, classes, order))
