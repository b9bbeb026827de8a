"""Accuracy over a data set, and the signs that its inputs were misread."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from incbab.errors import InputError
from incbab.inputs.reader import SMALLEST_IMAGE, Inputs

_BATCH, _BATCH_VALUES = 256, 1 << 18  # inputs that are screened together, and their size in all


class Accuracy(NamedTuple):
    clean: float
    certified: list[float]  # for each radius
    attacked: list[float]

    @classmethod
    def of(cls, correct: Sequence[bool], verdicts: Sequence[Sequence[str]]) -> "Accuracy":
        table = np.array(verdicts)
        shares = (table == "unsat").mean(0), (table != "sat").mean(0)
        return cls(float(np.mean(correct)), shares[0].tolist(), shares[1].tolist())


def batch_size(inputs: Inputs) -> int:
    return max(1, min(_BATCH, _BATCH_VALUES // inputs.stored.shape[1]))


def raw_pixels_doubt(inputs: Inputs) -> str:
    x = inputs.stored
    if inputs.clip is not None or x.shape[1] < SMALLEST_IMAGE or x.min() < 0:
        return ""
    return (
        "the values look like pixels of 0 to 255, but are floats, which are not divided; "
        "store them as uint8 or, if the model reads them raw, give 0 and 255 as the clip"
    ) * bool(127 < x.max() <= 255 and (x == x.round()).all())


def check_units(inputs: Inputs, labelled: bool, normalises: bool) -> None:
    """Before a data set is certified."""
    if doubt := raw_pixels_doubt(inputs):
        raise InputError(doubt)
    if not labelled:
        warnings.warn(
            "there are no labels, so the network's own predictions stand in", stacklevel=3
        )
    x = inputs.stored
    # Pixels take few values, and keep them when they are normalised.
    pixels = x.shape[1] >= SMALLEST_IMAGE and len(np.unique(x[:64])) <= min(768, x[:64].size / 4)
    if pixels and inputs.clip is None and x.min() < 0:
        advice = (
            "mean and std would normalise them again"
            if normalises
            else "epsilon is not in pixel units"
        )
        warnings.warn(
            f"the inputs look normalised already, so {advice}; give the pixels, with mean and std",
            stacklevel=3,
        )


def chance_doubt(correct: Sequence[bool], classes: int) -> str:
    count, chance = max(len(correct), 1), 1 / classes
    reach = min(chance + max(0.05, 2 * math.sqrt(chance * (1 - chance) / count)), (1 + chance) / 2)
    if count < 5 or (clean := sum(correct) / count) > reach:
        return ""
    return (
        f"the clean accuracy is {clean:.1%}, near chance. The usual reasons are a normalisation "
        "that is missing or made twice (see mean and std), pixels on another scale, channels in "
        "another order, and labels that number the classes differently"
    )


def accuracy_of(rows: list[dict[str, Any]], radii: int) -> Accuracy:
    """Of `certify`'s rows. One that failed counts as neither correct nor refuted."""
    verdicts = [row.get("verdicts", ["unknown"] * radii) for row in rows]
    return Accuracy.of([row.get("correct", False) for row in rows], verdicts)
