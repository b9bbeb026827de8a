"""Time limits."""

import math
import time
from dataclasses import dataclass

from incbab.errors import OutOfBudget


@dataclass(frozen=True)
class Deadline:
    """A moment on the monotonic clock; by default, never."""

    end: float = math.inf

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        return cls() if seconds is None else cls(time.monotonic() + seconds)

    @property
    def remaining(self) -> float:
        return max(0.0, self.end - time.monotonic())

    def check(self) -> None:
        if time.monotonic() >= self.end:
            raise OutOfBudget


NEVER = Deadline()
