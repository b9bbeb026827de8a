"""A minimal set of features whose values alone keep a prediction, found by binary search.

Only a proof frees a feature, so the features not yet freed are sufficient at every moment. A
feature is fixed for good by a witness that moves it and freed features alone; freeing more later
leaves that witness valid, which makes the final set minimal.
"""

import builtins
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from incbab.base.errors import InputError
from incbab.base.files import PathLike
from incbab.base.stats import Stats
from incbab.inputs.layout import feature_grid, per_input
from incbab.inputs.reader import Clip, Source
from incbab.inputs.reading import Reading
from incbab.properties.neighbourhood import Units, checked_epsilon
from incbab.properties.region import Region
from incbab.session import Result, Session
from incbab.workflows.evidence import evidence, search_time
from incbab.workflows.importance import least_important_first
from incbab.workflows.prediction import Prediction, for_each_input
from incbab.workflows.task import Task

_QUERY_SHARE = 0.05  # of the time limit for one query, until the undecided are tried again


@dataclass(frozen=True, eq=False)
class Explanation:
    fixed: list[int]  # the features that must keep their values
    undecided: list[int]  # those among them that no witness shows to be needed
    witnesses: dict[int, np.ndarray]  # for each of the others
    history: list[tuple[float, int]]  # seconds, and the size of the set from then on
    label: int
    stats: Stats
    seconds: float
    proof: Path | None = None  # if one was wanted and written,
    property: Path | None = None  # and the VNN-LIB file that it proves
    reason: str = ""  # why there is none
    read: Reading | None = None  # how the input was read

    @builtins.property
    def complete(self) -> bool:
        return not self.undecided


class _Search:
    def __init__(
        self, prediction: Prediction, widest: Region, features: np.ndarray, task: Task
    ) -> None:
        self._prediction = prediction
        self._widest = widest
        self._features = features
        self._task = task
        self._seconds = _QUERY_SHARE * task.remaining
        self.ends = np.stack([prediction.x] * 2)  # with the freed features open
        self.freed = np.zeros(len(features), bool)
        self.witnesses: dict[int, np.ndarray] = {}
        self.history = [(0.0, len(features))]

    def try_to_free(
        self, candidates: np.ndarray, seconds: float, domains: int | None = None
    ) -> Result:
        ends = self.ends.copy()
        inputs = self._features[candidates].ravel()
        ends[:, inputs] = self._widest.ends[:, inputs]
        query = self._prediction.can_change_in(Region(ends))
        timeout = min(seconds, self._task.remaining)
        result = self._task.count(
            self._prediction.session.verify(query, timeout=timeout, domains=domains)
        )
        if result.verdict == "unsat":
            self.ends = ends
            self.freed[candidates] = True
            self.history.append((self._task.seconds, int(np.count_nonzero(~self.freed))))
        elif result.witness is not None and len(candidates) == 1:
            self.witnesses[int(candidates[0])] = self._prediction.around.in_pixels(result.witness)
        return result

    def visit(self, candidates: np.ndarray) -> None:
        """Free all the candidates at once or, failing that, each half in turn."""
        candidates = candidates[~self.freed[candidates]]
        if not (self._task.remaining and len(candidates)):
            return
        verdict = self.try_to_free(candidates, self._seconds).verdict
        if verdict == "timeout" and not self.freed.any():
            self._free_cheaply(candidates)
        if verdict != "unsat" and len(candidates) > 1:
            self.visit(candidates[: len(candidates) // 2])
            self.visit(candidates[len(candidates) // 2 :])

    def _free_cheaply(self, candidates: np.ndarray) -> None:
        """Halving may time out at every level, so first free ever more while that is easy."""
        start = 0
        count = 1
        while start < len(candidates) and self._task.remaining:
            result = self.try_to_free(candidates[start : start + count], math.inf, domains=1)
            self._seconds = max(self._seconds, 2 * result.seconds)
            if result.verdict != "unsat":
                return
            start = start + count
            count = 4 * count

    def undecided(self) -> list[int]:
        return [f for f in np.flatnonzero(~self.freed).tolist() if f not in self.witnesses]


@for_each_input
def explain(
    session: Session,
    x: Source,
    *,
    epsilon: ArrayLike = 0.05,
    clip: Clip | None = None,
    channels: str | None = None,
    threshold: float | None = None,
    mean: ArrayLike | None = None,
    std: ArrayLike | None = None,
    scale: float | None = None,
    label_column: str | None = None,
    timeout: float | None = None,
    proof: PathLike | None = None,
) -> Explanation:
    """Find features of `x` that keep its prediction while all others move by up to `epsilon`."""
    task = Task(search_time(timeout, proof))
    units = Units.checked(clip, channels, "inf", mean, std, scale)
    prediction = Prediction(session, x, units, threshold)
    if prediction.tied:
        raise InputError(
            "two classes tie for this input, so no set of features keeps its prediction"
        )
    shape = session.input_shape
    label = prediction.label
    widest = prediction.ball(per_input(checked_epsilon(epsilon), "epsilon", shape, channels))
    grid = feature_grid(shape, channels)
    features = grid.reshape(-1, grid.shape[2])
    search = _Search(prediction, widest, features, task)
    search.visit(least_important_first(prediction, widest, features))
    for feature in search.undecided():
        if task.remaining:
            search.try_to_free(np.array([feature]), task.remaining / 2)
    fixed = np.flatnonzero(~search.freed).tolist()
    shown = evidence(session, prediction.can_change_in(Region(search.ends)), proof, task, timeout)
    return Explanation(
        fixed,
        search.undecided(),
        search.witnesses,
        search.history,
        label,
        task.stats,
        task.seconds,
        *shown,
    )
