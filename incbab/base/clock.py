"""Time limits."""

import math
import time
from dataclasses import dataclass
from numbers import Real

from incbab.base.errors import InputError, OutOfBudget


@dataclass(frozen=True)
class Deadline:
    """A moment on the monotonic clock; by default, never."""

    end: float = math.inf

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        if seconds is None:
            return cls()
        if not isinstance(seconds, Real) or math.isnan(seconds):
            raise InputError(f"a time limit must be a number of seconds, but is {seconds!r}")
        return cls(time.monotonic() + seconds)

    @property
    def remaining(self) -> float:
        return max(0.0, self.end - time.monotonic())

    def check(self) -> None:
        if time.monotonic() >= self.end:
            raise OutOfBudget


NEVER = Deadline()
