"""How inputs were read, for the output."""

from typing import Any, NamedTuple

import numpy as np

from incbab.inputs.reader import Inputs

_SHOWN = 5


class Reading(NamedTuple):
    inputs: int  # how many
    scale: float  # what the stored values were divided by
    clip: list[Any] | None  # the range of a valid input
    labels: str | None  # where they came from, if they were used
    left_out: list[str]  # a folder's files, or a table's columns, that are no inputs

    @classmethod
    def of(cls, inputs: Inputs, labels: str | None, left_out: list[str]) -> "Reading":
        clip = None if inputs.clip is None else [np.asarray(end).tolist() for end in inputs.clip]
        return cls(len(inputs.stored), inputs.divisor, clip, labels, left_out)

    def __str__(self) -> str:
        parts = ["as stored" if self.scale == 1 else f"divided by {self.scale:g}"]
        if self.clip is None:
            parts.append("with no range")
        else:
            low, high = (f"{end:g}" if np.ndim(end) == 0 else str(end) for end in self.clip)
            parts.append(f"within {low} to {high}")
        if self.labels:
            parts.append(f"labelled by {self.labels}")
        text = f"read {self.inputs} input{'s' * (self.inputs != 1)} {', '.join(parts)}"
        more = f" and {len(self.left_out) - _SHOWN} more" * (len(self.left_out) > _SHOWN)
        return (
            f"{text}; left out {', '.join(self.left_out[:_SHOWN])}{more}" if self.left_out else text
        )
