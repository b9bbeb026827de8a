"""Accuracy over a data set."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from incbab.inputs.reader import Inputs

_BATCH = 256  # inputs that are screened together
_BATCH_VALUES = 1 << 18  # their size in all


class Accuracy(NamedTuple):
    clean: float  # NaN if no input could be classified
    certified: list[float]  # for each radius
    attacked: list[float]

    @classmethod
    def of(cls, correct: Sequence[bool], verdicts: Sequence[Sequence[str]]) -> "Accuracy":
        table = np.array(verdicts)
        shares = (table == "unsat").mean(0), (table != "sat").mean(0)
        clean = float(np.mean(correct)) if correct else math.nan
        return cls(clean, shares[0].tolist(), shares[1].tolist())


def batch_size(inputs: Inputs) -> int:
    return max(1, min(_BATCH, _BATCH_VALUES // inputs.stored.shape[1]))


def chance_doubt(correct: Sequence[bool], classes: int) -> str:
    count = max(len(correct), 1)
    chance = 1 / classes
    reach = min(chance + max(0.05, 2 * math.sqrt(chance * (1 - chance) / count)), (1 + chance) / 2)
    if count < 5 or (clean := sum(correct) / count) > reach:
        return ""
    return (
        f"the clean accuracy is {clean:.1%}, near chance. The usual reasons are a normalisation "
        "that is missing or made twice (see mean and std), pixels on another scale, channels in "
        "another order, and labels that number the classes differently"
    )


def accuracy_of(rows: list[dict[str, Any]], radii: int) -> Accuracy:
    """Of `certify`'s rows. One that failed is undecided, and no part of the clean accuracy."""
    verdicts = [row.get("verdicts", ["unknown"] * radii) for row in rows]
    return Accuracy.of([row["correct"] for row in rows if "correct" in row], verdicts)
