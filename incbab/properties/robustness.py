"""Robustness: can the prediction change near an input?"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from incbab.errors import InputError
from incbab.inputs.layout import per_input
from incbab.inputs.reader import Clip, Held, Source, divisor_of, hold, one_input
from incbab.properties.build import over_box
from incbab.properties.neighbourhood import Neighbourhood, Norm, Units, checked_epsilon, valid_range
from incbab.properties.query import Box, Form, Query, Row


class _Unplaced(NamedTuple):
    """A neighbourhood whose layout waits for the network's shape."""

    held: Held
    epsilon: np.ndarray
    units: Units

    def box(self, shape: tuple[int, ...]) -> Box:
        x, clip = one_input(self.held, shape, self.units.clip, self.units.channels)
        around = Neighbourhood(x, self.units._replace(clip=clip), shape)
        return around.within(per_input(self.epsilon, "epsilon", shape, self.units.channels))


def check_classifier(outputs: int, threshold: float | None) -> None:
    if threshold is None and outputs == 1:
        raise InputError(
            "the network has one output, so there is no rival class; if it is a binary classifier, "
            "give the threshold between its classes: 0 for a logit, 0.5 for a probability"
        )
    if threshold is not None and outputs != 1:
        raise InputError(f"a threshold is for a network with one output, but this has {outputs}")
    if threshold is not None and not math.isfinite(threshold):
        raise InputError(f"the threshold must be finite, but is {threshold}")


@lru_cache(maxsize=32)
def _changes(label: int, outputs: int, threshold: float | None) -> tuple[tuple[Row, ...], ...]:
    """Each way for the prediction to stop being `label`."""
    check_classifier(outputs, threshold)
    if not 0 <= label < max(outputs, 2):
        raise InputError(f"the label {label} is not one of the network's {max(outputs, 2)} classes")
    if threshold is not None:
        sign = 1.0 if label else -1.0
        return ((Row(Form((), ((0, sign),)), sign * threshold + 0.0),),)
    forms = (sorted([(label, 1.0), (rival, -1.0)]) for rival in range(outputs) if rival != label)
    return tuple((Row(Form((), tuple(form)), 0.0),) for form in forms)


@dataclass(frozen=True, eq=False)
class Robustness:
    """A question that becomes a `Query` once the network is known."""

    region: Box | _Unplaced
    label: int
    threshold: float | None = None

    def for_outputs(self, outputs: int, input_shape: tuple[int, ...] | None = None) -> Query:
        region = self.region
        if not isinstance(region, Box):
            region = region.box(region.held.values.shape if input_shape is None else input_shape)
        return over_box(region, _changes(self.label, outputs, self.threshold), outputs)


def robustness(
    x: Source,
    label: int,
    epsilon: ArrayLike,
    clip: Clip | None = None,
    *,
    threshold: float | None = None,
    channels: str | None = None,
    norm: Norm = "inf",
    mean: ArrayLike | None = None,
    std: ArrayLike | None = None,
) -> Robustness:
    """Ask whether, within `epsilon` of `x`, another output can reach `label`'s.

    A network with one output needs a `threshold`: its class is 1 above that, and 0 below.
    With `mean` and `std`, the model sees `(x - mean) / std`, and all else is in x's units.
    """
    held, units = hold(x), Units.checked(clip, channels, norm, mean, std)
    clip = units.clip
    if clip is not None and clip[0].size == clip[1].size == 1:  # this needs no network to refuse
        values = held.values.ravel() / divisor_of(held.values, clip)
        valid_range(values, clip, values.shape, None)
    try:
        label = int(label)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the label must be one whole number, but is {label!r}") from error
    region = _Unplaced(held, checked_epsilon(epsilon), units)
    return Robustness(region, label, None if threshold is None else float(threshold))
