"""`run.json`: what a run folder is of, so that only the same run can continue it."""

import json
import os
import platform
import shutil
import subprocess
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

from incbab import __version__
from incbab.base.errors import InputError
from incbab.base.options import Options
from incbab.base.process import usable_cores
from incbab.runs.stored import (
    BESIDE,
    FORMAT,
    INSTANCE_LIST,
    MANIFEST,
    Manifest,
    Row,
    stored_options,
    upgraded,
)

NAME = "run.json"
_LIBRARIES = ("torch", "numba", "numpy", "scipy", "onnx", "onnxruntime", "python-sat", "highspy")


def _hardware() -> dict[str, Any]:
    processor = platform.processor()
    info = Path("/proc/cpuinfo")
    gpus = []
    if info.exists():
        names = (
            line.split(":")[1].strip()
            for line in info.read_text().splitlines()
            if line.startswith("model name")
        )
        processor = next(names, processor)
    if tool := shutil.which("nvidia-smi"):
        listing = subprocess.run(
            [tool, "--query-gpu=name", "--format=csv,noheader"], capture_output=True, text=True
        )
        gpus = listing.stdout.splitlines() if listing.returncode == 0 else []
    memory = (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") >> 20
        if hasattr(os, "sysconf")
        else None
    )
    return {
        "processor": processor,
        "cores": usable_cores(),
        "memory_mb": memory,
        "gpus": gpus,
        "system": platform.platform(),
    }


def describe(
    command: str,
    settings: dict[str, Any],
    options: Options,
    files: dict[str, str | None],
    cache: Path | None,
) -> Manifest:
    versions = {"incbab": __version__, "python": platform.python_version()}
    manifest = {
        "format": FORMAT,
        "command": command,
        "settings": settings,
        "options": stored_options(options),
        "files": files,
        "caches": [] if cache is None else [str(cache)],
        "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
        "hardware": _hardware(),
    }
    return dict(json.loads(json.dumps(manifest)))


def read_manifest(folder: Path) -> Manifest:
    path = folder / NAME
    try:
        written = json.loads(path.read_bytes())
        if written["format"] <= FORMAT:
            manifest = upgraded(written)
            for field, kind in MANIFEST.items():
                if not isinstance(manifest[field], kind):
                    raise TypeError(field)
            return manifest
    except OSError as error:
        raise InputError(
            f"{folder}: this is not a run folder ({NAME}: {error.strerror})"
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: the file is damaged ({error})") from error
    raise InputError(f"{path}: a newer incbab wrote this (format {written['format']})")


def differences(old: Manifest, new: Manifest, kept: list[Row]) -> list[str]:
    """What keeps `new` from continuing the `kept` rows. Versions, hardware and cache may change."""
    if old["command"] != new["command"]:
        return [f"the command was {old['command']}"]
    added = (
        name for name, value in new["settings"].items() if value and name not in old["settings"]
    )
    return [
        *_changes(old["settings"], new["settings"], old["settings"]),
        *_changes(old["options"], new["options"], new["options"]),
        *(f"{name} was not set" for name in added),
        *(f"{name} has changed" for name in _changed_files(old["files"], new["files"], kept)),
    ]


def _changes(old: dict[str, Any], new: dict[str, Any], names: Iterable[str]) -> list[str]:
    return [
        f"{name} was {old[name]!r} and is now {new.get(name)!r}"
        for name in names
        if new.get(name) != old[name]
    ]


def _changed_files(old: dict[str, Any], new: dict[str, Any], kept: list[Row]) -> list[str]:
    """Only those that a kept row rests on: another may have been mended, or have come late."""
    changed = [name for name, digest in old.items() if new.get(name) != digest]
    if not kept or "onnx" not in kept[0]:
        return changed if kept else []
    used = {INSTANCE_LIST, *(row[column] for row in kept for column in ("onnx", "vnnlib"))}
    return [name for name in changed if name in used or name.partition(BESIDE)[2] in used]


def continued(old: Manifest, new: Manifest) -> Manifest:
    caches = list(dict.fromkeys(old["caches"] + new["caches"]))
    return old | {"files": new["files"], "caches": caches}
