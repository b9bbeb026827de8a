"""A minimal set of features whose values alone keep a prediction, found by binary search.

Only a proof frees a feature, so the features not yet freed are sufficient at every moment. A
feature is fixed for good by a witness that moves it and freed features alone; freeing more later
leaves that witness valid, which makes the final set minimal.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from incbab.errors import InputError
from incbab.session import Result, Session
from incbab.spec.build import Robustness, ball
from incbab.spec.query import Box
from incbab.stats import Stats
from incbab.workflows.features import feature_grid
from incbab.workflows.importance import least_important_first
from incbab.workflows.task import Task, classified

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

    @property
    def complete(self) -> bool:
        return not self.undecided


class _Search:
    def __init__(
        self,
        session: Session,
        x: np.ndarray,
        label: int,
        widest: Box,
        features: np.ndarray,
        task: Task,
    ) -> None:
        self._session, self._label, self._widest, self._features = session, label, widest, features
        self._task, self._seconds = task, _QUERY_SHARE * task.remaining
        self._ends = np.stack([x, x])  # with the freed features open
        self.freed = np.zeros(len(features), bool)
        self.witnesses: dict[int, np.ndarray] = {}
        self.history = [(0.0, len(features))]

    def try_to_free(self, candidates: np.ndarray, seconds: float) -> Result:
        ends, inputs = self._ends.copy(), self._features[candidates].ravel()
        ends[:, inputs] = self._widest.ends[:, inputs]
        query, timeout = Robustness(Box(ends), self._label), min(seconds, self._task.remaining)
        result = self._task.count(self._session.verify(query, timeout=timeout))
        if result.verdict == "unsat":
            self._ends, self.freed[candidates] = ends, True
            self.history.append((self._task.seconds, int(np.count_nonzero(~self.freed))))
        elif result.witness is not None and len(candidates) == 1:
            self.witnesses[int(candidates[0])] = result.witness
        return result

    def visit(self, candidates: np.ndarray) -> None:
        """Free all the candidates at once or, failing that, each half in turn."""
        if self._task.remaining and self.try_to_free(candidates, self._seconds).verdict != "unsat":
            self.halve(candidates)

    def halve(self, candidates: np.ndarray) -> None:
        if len(candidates) > 1:
            self.visit(candidates[: len(candidates) // 2])
            self.visit(candidates[len(candidates) // 2 :])

    def undecided(self) -> list[int]:
        return [f for f in np.flatnonzero(~self.freed).tolist() if f not in self.witnesses]


def explain(
    session: Session,
    x: ArrayLike,
    *,
    epsilon: float = 0.05,
    clip: tuple[float, float] | None = None,
    channels: str | None = None,
    timeout: float | None = None,
) -> Explanation:
    """Find features of `x` that keep its prediction while all others move by up to `epsilon`."""
    task, (point, label) = Task(timeout), classified(session, x)
    output = session.predict(point)
    if np.count_nonzero(output == output.max()) > 1:
        raise InputError(
            "two outputs tie for this input, so no set of features keeps its prediction"
        )
    grid, widest = feature_grid(session.input_shape, channels), ball(point, epsilon, clip)
    features = grid.reshape(-1, grid.shape[2])
    search = _Search(session, point, label, widest, features, task)
    search.visit(least_important_first(session, point, label, widest, features))
    for feature in search.undecided():
        if task.remaining:
            search.try_to_free(np.array([feature]), task.remaining / 2)
    fixed = np.flatnonzero(~search.freed).tolist()
    return Explanation(
        fixed, search.undecided(), search.witnesses, search.history, label, task.stats, task.seconds
    )
