"""Robustness: can the prediction change near an input?"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from incbab.base.errors import InputError
from incbab.inputs.layout import per_input
from incbab.inputs.reader import Clip, Held, Source, arrange, hold, number, scaled
from incbab.inputs.scale import Rescales, never, scale_of
from incbab.properties.build import over_box
from incbab.properties.neighbourhood import Neighbourhood, Norm, Units, checked_epsilon, valid_range
from incbab.properties.query import Form, Query, Row
from incbab.properties.region import Region


class _Unplaced(NamedTuple):
    """A neighbourhood whose layout waits for the network's shape."""

    held: Held
    epsilon: np.ndarray
    units: Units

    def box(self, shape: tuple[int, ...], rescales: Rescales) -> Region:
        part = arrange(self.held, shape, self.units.channels)
        # Nothing tells the caller of a range, so a shape alone must not narrow the question.
        by_shape = self.units.mean is not None
        inputs = scaled([part], shape, self.units.hints, rescales, by_shape)
        around = Neighbourhood(inputs.only(), self.units.of(inputs), shape)
        return around.within(per_input(self.epsilon, "epsilon", shape, inputs.channels))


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


def checked_threshold(threshold: float | None) -> float | None:
    return None if threshold is None else number(threshold, "the threshold")


def _checked_label(label: int) -> int:
    if not (value := number(label, "the label")).is_integer():
        raise InputError(
            f"the label must be a class's number, but is {value}; epsilon comes after it"
        )
    return int(value)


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

    region: Region | _Unplaced
    label: int
    threshold: float | None = None

    def for_outputs(
        self, outputs: int, input_shape: tuple[int, ...] | None = None, rescales: Rescales = never
    ) -> Query:
        region = self.region
        if not isinstance(region, Region):
            shape = region.held.values.shape if input_shape is None else input_shape
            region = region.box(shape, rescales)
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
    scale: float | None = None,
) -> Robustness:
    """Ask whether, within `epsilon` of `x`, another output can reach `label`'s.

    A network with one output needs a `threshold`: its class is 1 above that, and 0 below.
    With `mean` and `std`, the model sees `(x - mean) / std`, and all else is in x's units.
    """
    held = hold(x)
    units = Units.checked(clip, channels, norm, mean, std, scale)
    clip = units.clip
    if clip is not None and clip[0].size == clip[1].size == 1:  # this needs no network to refuse
        values = held.values.ravel() / scale_of(held, False, units.scale, clip, never).divisor
        valid_range(values, clip, values.shape, None)
    region = _Unplaced(held, checked_epsilon(epsilon), units)
    return Robustness(region, _checked_label(label), checked_threshold(threshold))
