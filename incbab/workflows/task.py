"""The shared clock and counters of a task's many queries."""

import math
import time

from incbab.base.clock import Deadline
from incbab.base.errors import InputError
from incbab.base.stats import Stats
from incbab.session import Result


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
