"""`Ball.least` and `Ball.pulled_in`, with a ball for each lane. `balls` has the method and proof.

A call with a ball has `SLOTS` more slots, at the end of its workspace. They are `own` here.
"""

from typing import NamedTuple

import numpy as np

from incbab_kernels.balls import (
    FEW_INPUTS,
    GROWTH,
    HALVINGS,
    INPUTS_PER_ROUNDING,
    NEWTON_STEPS,
    NEWTON_STEPS_FOR_FEW,
    STEEP,
)
from incbab_kernels.cpu.lanes import (
    Vector,
    absolute,
    everywhere,
    filled,
    larger,
    load,
    smaller,
    sqrt,
    store,
    where,
)
from incbab_kernels.cpu.matrix import HIGH, LOW, H, clamp, inline, kernel
from incbab_kernels.precision import ROUNDING, TINY

CENTRE, SLOPE, NEAR, FAR, STATE = range(5)
SLOTS = STATE + 1
# In STATE. SPARE is what the inputs steeper than m leave of an L1 ball's radius.
RADIUS, MULTIPLIER, SPARE, LEAST = range(4)


class Balls(NamedTuple):
    """`Ball` as arrays. Where there is none, the norm is 0."""

    norm: int
    centre: np.ndarray
    scale: np.ndarray
    radius: np.ndarray


@kernel
def copy_in(balls: Balls, work: np.ndarray, lane: int, row: int) -> None:
    """Give `lane` the ball of this domain or point."""
    own = work[-SLOTS:]
    index = min(row, len(balls.radius) - 1)
    centre = balls.centre[index]
    for i in range(np.uint64(len(centre))):
        own[CENTRE, i, np.uint64(lane)] = centre[i]
    own[STATE, RADIUS, lane] = balls.radius[index]


@kernel
def _multiplier_in_l2(own: np.ndarray, inputs: int) -> None:
    """MULTIPLIER, by the reference's steps."""
    radius = load(own, STATE, RADIUS)
    budget = radius * radius + TINY
    length = filled(own, 0)
    rate = filled(own, TINY)
    for i in range(inputs):
        g = load(own, SLOPE, i)
        near = load(own, NEAR, i)
        far = load(own, FAR, i)
        length += near * near
        rate += where(far * far > near * near, g * g, 0)
    reach = smaller(larger(budget - length, TINY) / rate, 1 / TINY)
    for _ in range(NEWTON_STEPS if inputs > FEW_INPUTS else NEWTON_STEPS_FOR_FEW):
        length = filled(own, 0)
        rate = filled(own, TINY)
        for i in range(inputs):
            g = load(own, SLOPE, i)
            near = load(own, NEAR, i)
            far = load(own, FAR, i)
            free = g * g * reach
            length += clamp(free, near * near, far * far)
            rate += where(larger(free, near * near) < far * far, g * g, 0)
        reach = smaller(reach + larger(budget - length, 0) / rate, reach * GROWTH)
        reach = smaller(reach, 1 / TINY)
    store(own, STATE, MULTIPLIER, 1 / sqrt(reach))


@inline
def _slope_and_room(own: np.ndarray, i: int) -> tuple[Vector, Vector]:
    """An input that cannot move counts as flat."""
    room = absolute(load(own, FAR, i) - load(own, NEAR, i))
    return where(room > 0, absolute(load(own, SLOPE, i)), 0), room


@kernel
def _multiplier_in_l1(own: np.ndarray, inputs: int) -> None:
    """MULTIPLIER and SPARE. Lanes cannot sort, so it bisects.

    m is the least slope such that the room of all steeper inputs fits in the radius. Each end of
    the bracket moves on to the next slope that an input has, so the two soon meet.
    """
    budget = load(own, STATE, RADIUS)
    high = filled(own, 0)
    for i in range(inputs):
        budget -= absolute(load(own, NEAR, i))
        high = larger(_slope_and_room(own, i)[0], high)
    high = where(budget < 0, STEEP * high + 1, high)
    low = where(budget < 0, high, 0)
    spare = budget
    for _ in range(HALVINGS):
        if everywhere(where(low < high, high, 0) == 0):
            break
        middle = (low + high) / 2
        spent = filled(own, 0)
        next_below = filled(own, 0)
        next_above = high
        for i in range(inputs):
            slope, room = _slope_and_room(own, i)
            spent += where(slope > middle, room, 0)
            next_below = larger(where(slope > middle, 0, slope), next_below)
            next_above = smaller(where(slope > middle, slope, high), next_above)
        fits = (low < high) & (spent <= budget)
        spare = where(fits, budget - spent, spare)
        high = where(fits, next_below, high)
        low = where(fits, low, next_above)
    store(own, STATE, MULTIPLIER, high)
    store(own, STATE, SPARE, spare)


@kernel
def _minimise(balls: Balls, work: np.ndarray, source: int, target: int) -> None:
    """From MULTIPLIER to LEAST, and to the minimiser in slot `target`."""
    own = work[-SLOTS:]
    inputs = len(balls.scale)
    m = load(own, STATE, MULTIPLIER)
    spare = larger(load(own, STATE, SPARE), 0)
    radius = load(own, STATE, RADIUS)
    budget = radius if balls.norm == 1 else radius * radius + TINY
    minus_inverse = -1 / m
    value = filled(work, 0)
    in_box = filled(work, 0)
    length = filled(work, 0)
    sizes = m * budget
    for i in range(inputs):
        a = load(work, source, i)
        low = load(work, LOW, i)
        high = load(work, HIGH, i)
        centre = load(own, CENTRE, i)
        g = load(own, SLOPE, i)
        near = load(own, NEAR, i)
        far = load(own, FAR, i)
        if balls.norm == 1:
            d = where(absolute(g) > m, far, near)
            spent = where((absolute(g) == m) & (m > 0), smaller(absolute(far - near), spare), 0)
            spare -= spent
            step = where(g < 0, d + spent, d - spent)
            length += absolute(d)
            slope = absolute(g) + m
        else:
            d = clamp(g * minus_inverse, smaller(near, far), larger(near, far))
            step = d
            length += d * d
            slope = absolute(g) + m * absolute(d)
        value += a * centre + g * d
        in_box += a * where(a < 0, high, low)
        sizes += slope * (absolute(centre) * balls.scale[i] + absolute(far))
        store(work, target, i, clamp(centre + step * (1 / balls.scale[i]), low, high))
    value += m * (length - budget) / balls.norm
    if work.itemsize == 8:
        value -= ROUNDING * (1 + inputs / INPUTS_PER_ROUNDING) * sizes
    value = where(value < np.inf, value, -np.inf)  # an overflow proves nothing
    store(own, STATE, LEAST, larger(value, in_box))


@inline
def least(balls: Balls, work: np.ndarray, source: int, target: int) -> Vector:
    """A lower bound on a.x, for the a in slot `source`. Its x goes to slot `target`."""
    own = work[-SLOTS:]
    inputs = len(balls.scale)
    for i in range(inputs):
        a = load(work, source, i)
        low = load(work, LOW, i)
        high = load(work, HIGH, i)
        centre = load(own, CENTRE, i)
        scale = balls.scale[i]
        store(own, SLOPE, i, a * (1 / scale))
        store(own, NEAR, i, (clamp(centre, low, high) - centre) * scale)
        store(own, FAR, i, (where(a < 0, high, low) - centre) * scale)
    if balls.norm == 1:
        _multiplier_in_l1(own, inputs)
    else:
        _multiplier_in_l2(own, inputs)
    _minimise(balls, work, source, target)
    return load(own, STATE, LEAST)


@kernel
def pull_in(balls: Balls, work: np.ndarray) -> None:
    """Move the points of the box in H into their balls."""
    own = work[-SLOTS:]
    inputs = len(balls.scale)
    inner = filled(work, 0)
    outer = filled(work, 0)
    for i in range(inputs):
        centre = load(own, CENTRE, i)
        nearest = clamp(centre, load(work, LOW, i), load(work, HIGH, i))
        near = absolute(nearest - centre) * balls.scale[i]
        step = absolute(load(work, H, i) - centre) * balls.scale[i]
        inner += near if balls.norm == 1 else near * near
        outer += step if balls.norm == 1 else step * step
    if balls.norm == 2:
        inner = sqrt(inner)
        outer = sqrt(outer)
    share = clamp((load(own, STATE, RADIUS) - inner) / (outer - inner + TINY), 0, 1)
    for i in range(inputs):
        low = load(work, LOW, i)
        high = load(work, HIGH, i)
        nearest = clamp(load(own, CENTRE, i), low, high)
        store(work, H, i, clamp(nearest + share * (load(work, H, i) - nearest), low, high))
