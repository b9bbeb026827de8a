"""What a source holds, before it is scaled and put in a network's order."""

from typing import NamedTuple

import numpy as np

from incbab.base.errors import InputError

MAX_INPUT_VALUES = 1 << 26  # of one input
_WHITES = (("uint8", 255), ("uint16", 65535))


class Labels(NamedTuple):
    """Unchecked, since only `certify` needs them."""

    values: np.ndarray
    origin: str  # for the output
    fault: str = ""  # why they cannot be used

    @classmethod
    def refused(cls, fault: str) -> "Labels":
        return cls(np.empty(0), "", fault)


class Held(NamedTuple):
    values: np.ndarray
    white: int = 0  # the largest value of their type, if that is one in which pixels are kept
    is_image: bool = False  # they are those of an image file, as (height, width, channels)
    labels: Labels | None = None

    @classmethod
    def of(cls, values: np.ndarray, labels: Labels | None = None) -> "Held":
        return cls(values, dict(_WHITES).get(values.dtype.name, 0), labels=labels)

    def checked(self) -> "Held":
        values = self.values
        if values.dtype.kind not in "fiub" or not values.size:
            raise InputError(f"there are no real numbers here, but {values.size} of {values.dtype}")
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise InputError("the input holds NaN or infinity")
        return self
