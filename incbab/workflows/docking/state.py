"""Where the loop stands, and its file."""

import io
import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from incbab.errors import InputError
from incbab.network.export import Dense
from incbab.writing import write_atomically

FORMAT = 1


@dataclass
class State:
    settings: dict[str, Any]  # what a continued run must share with this one
    controller: list[Dense]
    certificate: list[Dense]
    pool: np.ndarray = field(default_factory=lambda: np.zeros((0, 4), np.float32))
    rounds: list[dict[str, float]] = field(default_factory=list)  # those verified
    trained: bool = False  # since the last verification

    def save(self, path: Path) -> None:
        header = {
            "format": FORMAT,
            "settings": self.settings,
            "rounds": self.rounds,
            "trained": self.trained,
        }
        arrays: dict[str, Any] = {"header": json.dumps(header), "pool": self.pool}
        for name, layers in (("controller", self.controller), ("certificate", self.certificate)):
            for index, (weight, bias) in enumerate(layers):
                arrays[f"{name}_weight_{index}"], arrays[f"{name}_bias_{index}"] = weight, bias
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        write_atomically(path, buffer.getvalue())

    @classmethod
    def load(cls, path: Path) -> "State":
        try:
            with np.load(path) as file:
                arrays = dict(file)
            header = json.loads(str(arrays["header"]))
            newer = header["format"] > FORMAT
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path}: the saved state is damaged ({error})") from error
        if newer:
            raise InputError(f"{path}: a newer incbab wrote this (format {header['format']})")
        controller, certificate = (
            [
                (arrays[key], arrays[key.replace("weight", "bias")])
                for key in arrays
                if key.startswith(f"{name}_weight")
            ]
            for name in ("controller", "certificate")
        )
        return cls(
            header["settings"],
            controller,
            certificate,
            arrays["pool"],
            header["rounds"],
            header["trained"],
        )
