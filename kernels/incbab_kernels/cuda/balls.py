"""`Ball.least` and `Ball.pulled_in` on a tile of tasks. `balls` has the method and the proof.

`domain` says where the inputs lie: pointers (T, 1) to each task's lower ends, to its upper ends
and to its ball, and then the norm and n. A ball is one row: the centre, the scale and the radius.
Nothing is kept between the passes over the inputs, since loading again is cheaper than spilling.
"""

import triton
import triton.language as tl
from triton.language import tensor as Tile

from incbab_kernels import balls
from incbab_kernels.cuda.relu import TINY
from incbab_kernels.cuda.tiles import INFINITY, ROUNDING, B, columns, same

FEW_INPUTS = tl.constexpr(balls.FEW_INPUTS)
GROWTH = tl.constexpr(balls.GROWTH)
HALVINGS = tl.constexpr(balls.HALVINGS)
INPUTS_PER_ROUNDING = tl.constexpr(balls.INPUTS_PER_ROUNDING)
NEWTON_STEPS = tl.constexpr(balls.NEWTON_STEPS)
NEWTON_STEPS_FOR_FEW = tl.constexpr(balls.NEWTON_STEPS_FOR_FEW)
STEEP = tl.constexpr(balls.STEEP)


@triton.jit
def _total(terms: Tile) -> Tile:
    return tl.sum(terms, 1, keep_dims=True)


@triton.jit
def _clamp(value: Tile, low: Tile, high: Tile) -> Tile:
    return tl.minimum(tl.maximum(value, low), high)


@triton.jit
def _radius(domain: Tile, vector: Tile, valid: Tile) -> Tile:
    return tl.load(domain[2] + 2 * domain[4], valid, 0).to(vector.dtype.element_ty)


@triton.jit
def _inputs(domain: Tile, vector: Tile, start: Tile, valid: Tile) -> tuple[Tile, ...]:
    """B entries of `vector`, and in its precision their ends, centres and scales."""
    column, inside = columns(start, domain[4], valid, B)
    entries = tl.load(vector + column, inside, 0)
    low = tl.load(domain[0] + column, inside, 0).to(entries.dtype)
    high = tl.load(domain[1] + column, inside, 0).to(entries.dtype)
    centre = tl.load(domain[2] + column, inside, 0).to(entries.dtype)
    scale = tl.load(domain[2] + domain[4] + column, inside, 1).to(entries.dtype)
    return entries, low, high, centre, scale


@triton.jit
def _steps(a: Tile, low: Tile, high: Tile, centre: Tile, scale: Tile) -> tuple[Tile, Tile, Tile]:
    """g, near and far."""
    near = (_clamp(centre, low, high) - centre) * scale
    far = (tl.where(a < 0, high, low) - centre) * scale
    return a / scale, near, far


@triton.jit
def _steps_from(domain: Tile, slopes: Tile, start: Tile, valid: Tile) -> tuple[Tile, Tile, Tile]:
    a, low, high, centre, scale = _inputs(domain, slopes, start, valid)
    return _steps(a, low, high, centre, scale)


@triton.jit
def _multiplier_in_l2(domain: Tile, slopes: Tile, budget: Tile, valid: Tile) -> Tile:
    """By the reference's steps. Its start is a first step here, from a reach of zero."""
    reach = tl.zeros_like(budget)
    for step in range(1 + tl.where(domain[4] > FEW_INPUTS, NEWTON_STEPS, NEWTON_STEPS_FOR_FEW)):
        length = tl.zeros_like(budget)
        rate = length + TINY
        for start in range(0, domain[4], B):
            g, near, far = _steps_from(domain, slopes, start, valid)
            free = tl.maximum(g * g * reach, near * near)
            length += _total(tl.minimum(free, far * far))
            rate += _total(tl.where(free < far * far, g * g, 0))
        first = tl.maximum(budget - length, TINY) / rate
        later = tl.minimum(reach + tl.maximum(budget - length, 0) / rate, reach * GROWTH)
        reach = tl.minimum(tl.where(same(step, 0), first, later), 1 / TINY)
    return 1 / tl.sqrt(reach)


@triton.jit
def _multiplier_in_l1(domain: Tile, slopes: Tile, radius: Tile, valid: Tile) -> tuple[Tile, Tile]:
    """m, and what the steeper inputs leave of the radius. It bisects as the CPU's kernel does."""
    budget = radius
    high = tl.zeros_like(radius)
    for start in range(0, domain[4], B):
        g, near, far = _steps_from(domain, slopes, start, valid)
        budget -= _total(tl.abs(near))
        high = tl.maximum(high, tl.max(tl.where(far != near, tl.abs(g), 0), 1, keep_dims=True))
    high = tl.where(budget < 0, STEEP * high + 1, high)
    low = tl.where(budget < 0, high, 0)
    spare = budget
    for _ in range(HALVINGS):
        if tl.max((low < high).to(tl.int32)) > 0:
            middle = (low + high) / 2
            spent = tl.zeros_like(radius)
            next_below = tl.zeros_like(radius)
            next_above = high
            for start in range(0, domain[4], B):
                g, near, far = _steps_from(domain, slopes, start, valid)
                slope = tl.where(far != near, tl.abs(g), 0)
                spent += _total(tl.where(slope > middle, tl.abs(far - near), 0))
                below = tl.max(tl.where(slope > middle, 0, slope), 1, keep_dims=True)
                above = tl.min(tl.where(slope > middle, slope, high), 1, keep_dims=True)
                next_below = tl.maximum(next_below, below)
                next_above = tl.minimum(next_above, above)
            fits = (low < high) & (spent <= budget)
            spare = tl.where(fits, budget - spent, spare)
            high = tl.where(fits, next_below, high)
            low = tl.where(fits, low, next_above)
    return high, tl.maximum(spare, 0)


@triton.jit
def least(domain: Tile, slopes: Tile, points: Tile, valid: Tile, KEEPS: tl.constexpr) -> Tile:
    """A lower bound (T, 1) on a.x, for the a at `slopes`. With `KEEPS`, x goes to `points`."""
    norm = domain[3]
    budget = _radius(domain, slopes, valid)
    if norm == 1:
        m, spare = _multiplier_in_l1(domain, slopes, budget, valid)
    else:
        budget = budget * budget + TINY
        m = _multiplier_in_l2(domain, slopes, budget, valid)
        spare = tl.zeros_like(m)
    value = tl.zeros_like(m)
    in_box = tl.zeros_like(m)
    length = tl.zeros_like(m)
    sizes = m * budget
    for start in range(0, domain[4], B):
        a, low, high, centre, scale = _inputs(domain, slopes, start, valid)
        g, near, far = _steps(a, low, high, centre, scale)
        if norm == 1:
            d = tl.where(tl.abs(g) > m, far, near)
            pull = tl.zeros_like(d) + 1
        else:
            d = _clamp(-g / m, tl.minimum(near, far), tl.maximum(near, far))
            pull = tl.abs(d)
        value += _total(a * centre + g * d)
        in_box += _total(a * tl.where(a < 0, high, low))
        length += _total(pull * tl.abs(d))
        sizes += _total((tl.abs(g) + m * pull) * (tl.abs(centre) * scale + tl.abs(far)))
        if KEEPS:
            room = tl.where((tl.abs(g) == m) & (m > 0), tl.abs(far - near), 0)
            spent = _clamp(spare - (tl.cumsum(room, 1) - room), 0, room)
            spare = tl.maximum(spare - _total(room), 0)
            step = tl.where(g < 0, d + spent, d - spent)
            column, inside = columns(start, domain[4], valid, B)
            tl.store(points + column, _clamp(centre + step / scale, low, high), inside)
    value += m * (length - budget) / norm
    if value.dtype == tl.float64:
        value -= ROUNDING * (1 + domain[4] / INPUTS_PER_ROUNDING) * sizes
    return tl.where((value > in_box) & (value < INFINITY), value, in_box)


@triton.jit
def pull_in(domain: Tile, points: Tile, valid: Tile) -> None:
    """Move the points of the box at `points` into their balls."""
    in_l1 = same(domain[3], 1)
    radius = _radius(domain, points, valid)
    inner = tl.zeros_like(radius)
    outer = tl.zeros_like(radius)
    for start in range(0, domain[4], B):
        x, low, high, centre, scale = _inputs(domain, points, start, valid)
        near = tl.abs(_clamp(centre, low, high) - centre) * scale
        step = tl.abs(x - centre) * scale
        inner += _total(tl.where(in_l1, near, near * near))
        outer += _total(tl.where(in_l1, step, step * step))
    inner = tl.where(in_l1, inner, tl.sqrt(inner))
    outer = tl.where(in_l1, outer, tl.sqrt(outer))
    share = _clamp((radius - inner) / (outer - inner + TINY), 0, 1)
    tl.debug_barrier()
    for start in range(0, domain[4], B):
        x, low, high, centre, scale = _inputs(domain, points, start, valid)
        nearest = _clamp(centre, low, high)
        column, inside = columns(start, domain[4], valid, B)
        tl.store(points + column, _clamp(nearest + share * (x - nearest), low, high), inside)


@triton.jit
def step_within(
    domain: Tile, points: Tile, slopes: Tile, goals: Tile, share: Tile, valid: Tile
) -> None:
    """Frank and Wolfe's step: a `share` of the way to where the slope is least, kept at `goals`."""
    least(domain, slopes, goals, valid, True)
    tl.debug_barrier()
    for start in range(0, domain[4], B):
        x, low, high, _centre, _scale = _inputs(domain, points, start, valid)
        column, inside = columns(start, domain[4], valid, B)
        x += share * (tl.load(goals + column, inside, 0) - x)
        tl.store(points + column, _clamp(x, low, high), inside)
