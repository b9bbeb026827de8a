"""Units of work, as they travel to a worker and back. Nothing here needs torch."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from incbab.inputs.reader import Inputs
from incbab.options import Options
from incbab.runs.instances import Instance
from incbab.stats import Stats

Row = dict[str, Any]
Identity = tuple[int, int]  # of a job within its run: the variant and the key

OUT_OF_MEMORY = "out of memory"  # in a row's error, also where the kernel killed the solver
_GPU_ERROR = re.compile(r"internal failure.*(CUDA|CUBLAS|CUSPARSE|cuDNN|AcceleratorError)")


def ran_out_of_memory(row: Row) -> bool:
    return OUT_OF_MEMORY in row.get("error", "") or "bad_alloc" in row.get("error", "")


def spoils_the_solver(row: Row) -> bool:
    """Memory stays full or fragmented, and after most CUDA errors every later call fails too."""
    return ran_out_of_memory(row) or bool(_GPU_ERROR.search(row.get("error", "")))


class Output(NamedTuple):
    row: Row
    files: dict[str, bytes]  # by path within the run folder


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

    def row(self, seconds: float, stats: Stats, **facts: Any) -> Row:
        if self.proofs:
            facts = {
                "proof": "" if isinstance(self.subject, Instance) else None,
                "checked": "",
            } | facts
        if isinstance(self.subject, Instance):
            start = {"onnx": self.subject.onnx, "vnnlib": self.subject.vnnlib, "instance": self.key}
            return start | {"seconds": round(seconds, 4), **stats.as_dict(), **facts}
        return {"index": self.key, **facts, "seconds": round(seconds, 4), "stats": stats.as_dict()}

    def failed(self, cause: str, seconds: float, verdict: str = "error") -> Output:
        facts = {"verdict": verdict} if isinstance(self.subject, Instance) else {"complete": False}
        return Output(self.row(seconds, Stats(), **facts, error=" ".join(cause.split())), {})
