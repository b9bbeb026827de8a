"""`run.json`: what a run folder is of, so that only the same run can continue it."""

import hashlib
import json
import os
import platform
import shutil
import subprocess
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

from incbab import __version__
from incbab.errors import InputError
from incbab.files import locate
from incbab.options import Options
from incbab.process import usable_cores

FORMAT = 1
NAME = "run.json"
_LIBRARIES = ("torch", "numba", "numpy", "scipy", "onnx", "onnxruntime", "python-sat", "highspy")

Manifest = dict[str, Any]


def file_hash(path: Path) -> str | None:
    try:
        with locate(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _hardware() -> dict[str, Any]:
    processor, info, gpus = platform.processor(), Path("/proc/cpuinfo"), []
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
    command: str, settings: dict[str, Any], options: Options, files: dict[str, str | None]
) -> Manifest:
    versions = {"incbab": __version__, "python": platform.python_version()}
    manifest = {
        "format": FORMAT,
        "command": command,
        "settings": settings,
        "options": asdict(options),
        "files": files,
        "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
        "hardware": _hardware(),
    }
    return dict(json.loads(json.dumps(manifest)))


def read_manifest(folder: Path) -> Manifest:
    path = folder / NAME
    try:
        manifest: Manifest = json.loads(path.read_bytes())
        if manifest["format"] <= FORMAT:
            # An option added since then had its default.
            return manifest | {"options": asdict(Options()) | manifest["options"]}
    except OSError as error:
        raise InputError(
            f"{folder}: this is not a run folder ({NAME}: {error.strerror})"
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: the file is damaged ({error})") from error
    raise InputError(f"{path}: a newer incbab wrote this (format {manifest['format']})")


def differences(old: Manifest, new: Manifest) -> list[str]:
    """Versions and hardware are recorded, but may change between sittings."""
    if old["command"] != new["command"]:
        return [f"the command was {old['command']}"]
    found = [
        f"{name} was {value!r} and is now {new[part].get(name)!r}"
        for part in ("settings", "options")
        for name, value in old[part].items()
        if new[part].get(name) != value
    ]
    added = sorted(
        name for name in new["settings"].keys() - old["settings"].keys() if new["settings"][name]
    )
    return (
        found
        + [f"{name} was not set" for name in added]
        + [
            f"{name} has changed"
            for name, value in new["files"].items()
            if old["files"].get(name, value) != value
        ]
    )
