"""Keeps the work of reading in proportion to a file's length, with or without a deadline."""

from fractions import Fraction

from incbab.base.clock import Deadline
from incbab.base.errors import InputError

FREE_STEPS = 1_000_000  # a step takes a microsecond or two
STEPS_PER_WORD = 20
_STEPS_PER_LOOK = 1000  # at the clock


class TooMuchEffort(InputError):
    """The steps have run out."""


class Effort:
    def __init__(self, deadline: Deadline, steps: int = FREE_STEPS) -> None:
        self.deadline = deadline
        self._allowed = steps
        self._taken = 0
        self._next_look = 0

    def allow_for(self, words: int) -> None:
        self.deadline.check()
        self._allowed += STEPS_PER_WORD * words

    def take(self, steps: int) -> None:
        self._taken += steps
        if self._taken < self._next_look:
            return
        self._next_look = self._taken + _STEPS_PER_LOOK
        self.deadline.check()
        if self._taken > self._allowed:
            limit = f"{FREE_STEPS:,} steps and {STEPS_PER_WORD} for each word"
            raise TooMuchEffort(f"written out, the property passes the limit of {limit}")

    def pay_for(self, number: Fraction | int) -> int:
        """Arithmetic takes time by the square of a number's length. Gives that length, in bits."""
        bits = number.numerator.bit_length() + number.denominator.bit_length()
        self.take(1 + (bits // 1000) ** 2)
        return bits
