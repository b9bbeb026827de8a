"""How fast a GPU is: measured on the first use of each kind of card, and stored.

The search plans by these figures. If each run measured its own, no two would plan alike, and a run
with a budget in domains would not repeat.
"""

import json
import math
import os
import re
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import torch

_SIDE = 2048  # of a matrix: its product fills the largest card, and takes the smallest 0.1 s
_STREAMED = 1 << 24  # float32 values: read and written, they pass any card's cache
_LAUNCHES = 200
_ROUNDS = 5  # the fastest counts, since the first loads the kernel and any may be disturbed


class Speeds(NamedTuple):
    launch_seconds: float  # to start one of torch's operators
    wait_seconds: float  # for the host to get a result
    float32_rate: float  # multiply-adds a second, in a matrix product
    float64_rate: float
    bytes_a_second: float  # read or written
    multiprocessors: int


def best_seconds(work: Callable[[], object], device: torch.device) -> float:
    times = []
    for _ in range(_ROUNDS):
        torch.cuda.synchronize(device)
        start = perf_counter()
        work()
        torch.cuda.synchronize(device)
        times.append(perf_counter() - start)
    return min(times)


def _product_rate(device: torch.device, dtype: torch.dtype) -> float:
    matrix = torch.full((_SIDE, _SIDE), 0.1, dtype=dtype, device=device)
    return _SIDE**3 / best_seconds(lambda: matrix @ matrix, device)


def measure(device: torch.device) -> Speeds:
    """This takes well under a second."""
    one = torch.zeros(1, dtype=torch.float32, device=device)
    many = torch.zeros(_STREAMED, dtype=torch.float32, device=device)
    launches = best_seconds(lambda: [one.add_(1) for _ in range(_LAUNCHES)], device)
    waits = best_seconds(lambda: [one.item() for _ in range(_LAUNCHES)], device)
    return Speeds(
        launch_seconds=launches / _LAUNCHES,
        wait_seconds=waits / _LAUNCHES,
        float32_rate=_product_rate(device, torch.float32),
        float64_rate=_product_rate(device, torch.float64),
        bytes_a_second=2 * many.nbytes / best_seconds(lambda: many.add_(1), device),
        multiprocessors=torch.cuda.get_device_properties(device).multi_processor_count,
    )


def speeds_file(device: torch.device) -> Path:
    """A slice of a card has a name of its own, and fewer multiprocessors."""
    card = torch.cuda.get_device_properties(device)
    kind = re.sub(r"\W+", "-", f"{card.name} {card.multi_processor_count}")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home, "incbab", "cards", f"{kind}.json")


def _read(path: Path) -> Speeds | None:
    """None if the file is absent or damaged."""
    with suppress(OSError, ValueError, TypeError):
        speeds = Speeds(**json.loads(path.read_bytes()))
        if all(0 < figure < math.inf for figure in speeds):
            return speeds
    return None


def _store(path: Path, speeds: Speeds) -> None:
    """Where several workers measure at once, the first to finish decides for all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        whole = Path(folder, path.name)
        whole.write_text(json.dumps(speeds._asdict(), indent=1))
        try:
            os.link(whole, path)
        except OSError:  # another was first, the file there is damaged, or links are unknown here
            if _read(path) is None:
                whole.replace(path)


@cache
def speeds_of(device: torch.device) -> Speeds:
    path = speeds_file(device)
    if stored := _read(path):
        return stored
    measured = measure(device)
    try:
        _store(path, measured)
    except OSError as error:
        warnings.warn(
            f"{path}: the GPU's speeds cannot be stored ({error.strerror}), so runs may not repeat "
            "exactly; set XDG_CACHE_HOME to a folder that can be written",
            stacklevel=2,
        )
    return _read(path) or measured
