"""Where the loop stands, and its file. All the names in that file are written out here.

It is an npz with `header`, `pool`, and `NETWORK_weight_I` and `NETWORK_bias_I` for each layer of
the `controller` and the `certificate`. Format 2 added the setting `arithmetic`.
"""

import io
import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from incbab.base.errors import InputError
from incbab.base.writing import write_atomically
from incbab.network.export import Dense

FORMAT = 2


def stored_settings(
    limit: float, samples: int, seed: int, controller_hash: str | None, arithmetic: str
) -> dict[str, Any]:
    """What a continued run must share with the first."""
    return {
        "limit": limit,
        "samples": samples,
        "seed": seed,
        "controller": controller_hash,
        "arithmetic": arithmetic,
    }


@dataclass
class State:
    settings: dict[str, Any]
    controller: list[Dense]
    certificate: list[Dense]
    pool: np.ndarray = field(default_factory=lambda: np.zeros((0, 4), np.float32))
    rounds: list[dict[str, float]] = field(default_factory=list)  # those verified
    trained: bool = False  # since the last verification

    def add_round(self, proved: int, cells: int, seconds: float) -> None:
        self.rounds.append({"proved": proved, "cells": cells, "seconds": seconds})
        self.trained = False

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
                arrays[f"{name}_weight_{index}"] = weight
                arrays[f"{name}_bias_{index}"] = bias
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        write_atomically(path, buffer.getvalue(), durable=True)

    @classmethod
    def load(cls, path: Path) -> "State":
        try:
            with np.load(path) as file:
                arrays = dict(file)
            header = json.loads(str(arrays["header"]))
            if header["format"] <= FORMAT:
                return cls(
                    {"arithmetic": "real"} | header["settings"],
                    _layers(arrays, "controller"),
                    _layers(arrays, "certificate"),
                    arrays["pool"],
                    header["rounds"],
                    header["trained"],
                )
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path}: the saved state is damaged ({error})") from error
        raise InputError(f"{path}: a newer incbab wrote this (format {header['format']})")


def _layers(arrays: dict[str, np.ndarray], name: str) -> list[Dense]:
    count = sum(key.startswith(f"{name}_weight_") for key in arrays)
    return [(arrays[f"{name}_weight_{i}"], arrays[f"{name}_bias_{i}"]) for i in range(count)]
