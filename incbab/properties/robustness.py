"""Robustness: can the prediction change near an input?"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from incbab.errors import InputError
from incbab.inputs.layout import check_layout, per_input
from incbab.inputs.reader import Clip, Held, Source, divisor_of, hold, numbers, one_input
from incbab.properties.build import over_box
from incbab.properties.query import Box, Form, Query, Row


def checked_epsilon(epsilon: ArrayLike) -> np.ndarray:
    radii = numbers(epsilon, "epsilon").astype(float)
    if not (radii.size and (radii >= 0).all() and (radii < np.inf).all()):
        raise InputError(f"epsilon must be finite and not negative, but is {epsilon!r}")
    return radii


def checked_clip(clip: Clip | None) -> Clip | None:
    if clip is None:
        return None
    if not hasattr(clip, "__len__") or len(clip) != 2:
        raise InputError(
            "clip must be a pair (low, high); each is a number, or one for each channel"
        )
    low, high = (numbers(end, "clip").astype(float) for end in clip)
    return low, high


def valid_range(
    x: np.ndarray, clip: Clip | None, shape: tuple[int, ...], channels: str | None
) -> Box:
    """`clip` for each input. The flat input `x` must lie within it."""
    low, high = (-math.inf, math.inf) if clip is None else clip
    ends = np.stack([per_input(np.asarray(end), "clip", shape, channels) for end in (low, high)])
    box = Box(ends)
    # An end such as -mean / std is seldom a float32, and the darkest pixel rounds just past it.
    if not box.holds_rounded(x, steps=4):
        raise InputError(f"the input has values outside the range {low} to {high}")
    return Box(np.stack([np.minimum(ends[0], x), np.maximum(ends[1], x)]))


def ball(x: np.ndarray, epsilon: np.ndarray | float, within: Box) -> Box:
    """The inputs within `epsilon` of the flat input `x` in every coordinate."""
    return Box(np.stack([x - epsilon, x + epsilon]).clip(*within.ends))


class _Neighbourhood(NamedTuple):
    """A ball whose layout waits for the network's shape."""

    held: Held
    epsilon: np.ndarray
    clip: Clip | None
    channels: str | None

    def box(self, shape: tuple[int, ...]) -> Box:
        x, clip = one_input(self.held, shape, self.clip, self.channels)
        x, epsilon = x.astype(float), per_input(self.epsilon, "epsilon", shape, self.channels)
        return ball(x, epsilon, valid_range(x, clip, shape, self.channels))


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

    region: Box | _Neighbourhood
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
) -> Robustness:
    """Ask whether, within `epsilon` of `x`, another output can reach `label`'s.

    A network with one output needs a `threshold`: its class is 1 above that, and 0 below.
    """
    held, clip = hold(x), checked_clip(clip)
    check_layout(channels)
    if clip is not None and clip[0].size == clip[1].size == 1:  # this needs no network to refuse
        values = held.values.ravel() / divisor_of(held.values, clip)
        valid_range(values, clip, values.shape, None)
    try:
        label = int(label)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the label must be one whole number, but is {label!r}") from error
    region = _Neighbourhood(held, checked_epsilon(epsilon), clip, channels)
    return Robustness(region, label, None if threshold is None else float(threshold))
