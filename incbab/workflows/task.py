"""The shared clock and counters of a task's many queries."""

import math
import time

import numpy as np
from numpy.typing import ArrayLike

from incbab.clock import Deadline
from incbab.errors import InputError
from incbab.session import Result, Session
from incbab.stats import Stats


class Task:
    def __init__(self, timeout: float | None) -> None:
        self.stats = Stats()
        self.deadline = Deadline.after(timeout)
        self._start = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        return self.deadline.remaining

    def count(self, result: Result) -> Result:
        self.stats.add(result.stats)
        return result


def require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive number, but is {value}")


def classified(session: Session, x: ArrayLike) -> tuple[np.ndarray, int]:
    """The flat input, as the model's type holds it, and the label that the model gives it."""
    output = session.predict(x)
    if len(output) < 2:
        raise InputError("a prediction needs at least two outputs, but the network has one")
    if not np.isfinite(output).all():
        raise InputError("the network's output for this input is not finite")
    return np.asarray(x, session.input_dtype).ravel().astype(np.float64), int(output.argmax())
