"""A budget as users write it: `5s` or `2000d`."""

import math
import re
from typing import NamedTuple

from incbab.base.errors import InputError


class Budget(NamedTuple):
    seconds: float = math.inf
    domains: int | None = None

    @classmethod
    def parse(cls, text: str) -> "Budget":
        match = re.fullmatch(r"(\d*\.?\d+)s|(\d+)d", str(text).strip())
        if match is None or not float(match[1] or match[2]):
            raise InputError(
                f"a budget is positive seconds or domains, as in 5s or 2000d, not {text!r}"
            )
        return cls(float(match[1])) if match[1] else cls(domains=int(match[2]))

    def times(self, factor: float) -> "Budget":
        domains = None if self.domains is None else math.ceil(self.domains * factor)
        return Budget(self.seconds * factor, domains)
