"""Units of work, as they travel to a worker and back. Nothing here needs torch."""

from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from incbab.base.options import Options
from incbab.base.stats import Stats
from incbab.inputs.reader import Inputs
from incbab.runs.instances import Instance
from incbab.runs.sources import Digests
from incbab.runs.stored import Row, stored_stats

Identity = tuple[int, int]  # of a job within its run: the variant and the key

_LONGEST_CAUSE = 2000  # characters; the reader of CSV has a limit


class Fault(Enum):
    """Why a job has no answer."""

    INPUT = auto()  # a file or a value that cannot be used
    TIME = auto()  # the limit passed while loading, or the solver hung
    INTERNAL = auto()  # any other exception, a lack of memory included
    DEATH = auto()  # of the solver's process, or of its worker


class Output(NamedTuple):
    row: Row
    files: dict[str, bytes]  # by path within the run folder
    fault: Fault | None = None


class Batch(NamedTuple):
    """Inputs that `certify` screens together, when a worker gets the first job of any of them."""

    keys: list[int]
    inputs: Inputs
    labels: np.ndarray | None
    files: list[str]  # each one's, if it has its own


@dataclass(frozen=True, slots=True)
class Job:
    variant: int  # which of the run's folders gets the output
    key: int  # the instance's position in its list, or the input's index
    workflow: str  # verify, split, radius, explain or certify
    network: Path
    subject: Instance | np.ndarray
    settings: dict[str, Any]  # the workflow's keyword arguments
    timeout: float | None
    options: Options
    cache: Path | None
    proofs: bool = False
    check: bool = False  # each proof, with the checker
    batch: Batch | None = None
    network_digests: Digests | None = None  # what the run has recorded of the two files
    spec_digests: Digests | None = None

    @property
    def identity(self) -> Identity:
        return self.variant, self.key

    @property
    def name(self) -> str:
        if isinstance(self.subject, Instance):
            return f"{self.subject.spec.name} on {self.network.name}"
        return f"input {self.key}"

    @property
    def time_limit(self) -> float | None:
        """`certify` has its timeout for each radius, for its batch and for a proof."""
        turns = len(self.settings["epsilon"]) + 1 + self.proofs if self.batch else 1
        return self.timeout and turns * self.timeout

    @property
    def affinity(self) -> tuple[Path, int]:
        """Jobs that share this can inherit from each other."""
        if self.batch:
            return self.network, self.batch.keys[0]
        return self.network, -1 if isinstance(self.subject, Instance) else self.key

    def row(self, seconds: float, stats: Stats, arithmetic: str = "", **facts: Any) -> Row:
        seconds = round(seconds, 4)
        if arithmetic not in ("", self.options.arithmetic):
            facts["arithmetic"] = arithmetic
        if not isinstance(self.subject, Instance):
            facts |= {"proof": None, "checked": ""} if self.proofs else {}
            return {"index": self.key, **facts, "seconds": seconds, "stats": stored_stats(stats)}
        facts |= {"proof": "", "checked": ""} if self.proofs else {}
        start = {"onnx": self.subject.onnx, "vnnlib": self.subject.vnnlib, "instance": self.key}
        times = {"seconds": seconds, "time_limit": self.timeout or 0.0}
        return start | times | stored_stats(stats) | facts

    def failed(self, fault: Fault, cause: str, seconds: float) -> Output:
        facts: Row = {"complete": False}
        if isinstance(self.subject, Instance):
            facts = {"verdict": "timeout" if fault is Fault.TIME else "error"}
        error = " ".join(cause.split())[:_LONGEST_CAUSE]
        return Output(self.row(seconds, Stats(), **facts, error=error), {}, fault)
