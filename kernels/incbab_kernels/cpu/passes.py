"""The two passes of one optimisation step, over a workspace of lanes. See `interface`."""

import numpy as np

from incbab_kernels.cpu import curves
from incbab_kernels.cpu.balls import Balls, least
from incbab_kernels.cpu.lanes import (
    Vector,
    absolute,
    exp,
    filled,
    larger,
    load,
    log,
    smaller,
    sqrt,
    store,
    where,
)
from incbab_kernels.cpu.matrix import (
    COEFFICIENT,
    HIGH,
    LAM,
    LOW,
    SHARED_SLOTS,
    H,
    Packed,
    Z,
    clamp,
    inline,
    kernel,
    pull,
    push,
)
from incbab_kernels.functions import Kind
from incbab_kernels.interface import AVERAGING, MOMENTUM, SHARING_REACH, TILT, VARIANCE
from incbab_kernels.precision import ROUNDING, TINY

ALPHA, BETA, SLOPE, INTERCEPT, TOUCH, MEAN_Z, MEAN_H = range(SHARED_SLOTS, SHARED_SLOTS + 7)
# These take two slots each.
ALPHA_MOMENTS = SHARED_SLOTS + 7
BETA_MOMENTS = SHARED_SLOTS + 9
TYPICAL = SHARED_SLOTS + 11  # indexed by layer: its mean |A|
STATE = SHARED_SLOTS + 12  # indexed by the following
VALUE, STEP, PACE, FIRST_CORRECTION, SECOND_CORRECTION = range(5)


@inline
def sigmoid(z: Vector) -> Vector:
    return 1 / (1 + exp(0 - z))


@inline
def _relu_line(
    low: Vector, high: Vector, a: Vector, alpha: Vector, one: Vector
) -> tuple[Vector, Vector]:
    """Slope and intercept."""
    is_open = (low < 0) & (high > 0)
    chord = high / (high - low)
    alpha = where(alpha == alpha, clamp(alpha, 0, 1), where(chord > 0.5, one, 0))
    slope = where(is_open, where(a < 0, chord, alpha), where(high > 0, one, 0))
    return slope, where(is_open & (a < 0), 0 - chord * low, 0)


@inline
def _smooth_line(
    kind: int, low: Vector, high: Vector, a: Vector, alpha: Vector
) -> tuple[Vector, Vector, Vector]:
    """Slope, intercept and touching point: alpha tilts the chord, then it is moved to touch."""
    alpha = where(alpha == alpha, alpha, TILT)
    if kind == Kind.SIGMOID:
        at_low = sigmoid(low)
        at_high = sigmoid(high)
        left = at_low * (1 - at_low)
        right = at_high * (1 - at_high)
        steepest = where((low < 0) & (high > 0), 0.25, larger(left, right))
        flattest = smaller(left, right)
        chord = clamp((at_high - at_low) / (high - low + TINY), flattest, steepest)
        slope = chord + 0.25 * alpha * (steepest - flattest)
        tangent = clamp(slope, 1e-300, 0.25)
        level = 2 * tangent / (1 + sqrt(1 - 4 * tangent))
        turn = log(level / (1 - level))  # where f' = slope, on the convex side
        inner = clamp(where(a < 0, 0 - turn, turn), low, high)
        at_inner = sigmoid(inner)
    else:
        at_low = low * low
        at_high = high * high
        slope = low + high + 0.5 * alpha * (high - low)
        inner = clamp(slope / 2, low, high)
        at_inner = inner * inner
    touch = inner
    intercept = at_inner - slope * inner
    for end, height in ((low, at_low - slope * low), (high, at_high - slope * high)):
        beyond = ((a < 0) & (height > intercept)) | ((a >= 0) & (height < intercept))
        touch = where(beyond, end, touch)
        intercept = where(beyond, height, intercept)
    return slope, intercept, touch


@inline
def _planes(work: np.ndarray, i: int) -> tuple[Vector, Vector, Vector, Vector]:
    """Of the pair at i: McCormick's two slopes on the first neuron, then those on the second."""
    above = load(work, COEFFICIENT, i) < 0
    low = load(work, LOW, i)
    high = load(work, HIGH, i)
    near = where(above, high, low)
    far = where(above, low, high)
    return load(work, LOW, i + 1), load(work, HIGH, i + 1), near, far


@kernel
def _choose_lines(work: np.ndarray, kind: int, first: int, last: int) -> None:
    """SLOPE, INTERCEPT and TOUCH, for a layer of products or of any function in the table."""
    for i in range(first, last, 2 if kind == Kind.PRODUCT else 1):
        if kind == Kind.PRODUCT:
            blend = load(work, ALPHA, i)
            (p0, p1, q0, q1) = _planes(work, i)
            share = clamp(0.5 + where(blend == blend, blend, TILT), 0, 1)
            store(work, SLOPE, i, (1 - share) * p0 + share * p1)
            store(work, SLOPE, i + 1, (1 - share) * q0 + share * q1)
            for own in (i, i + 1):
                store(work, INTERCEPT, own, ((share - 1) * p0 * q0 - share * p1 * q1) / 2)
            continue
        for side in (1.0, -1.0):
            latest = (np.nan, np.nan, np.nan)
            line = (0.0, 0.0, 0.0)  # lanes mostly ask the same
            for lane in range(work.shape[2]):
                if (work[COEFFICIENT, i, lane] < 0) == (side < 0):
                    alpha = np.float64(work[ALPHA, i, lane])
                    low = np.float64(work[LOW, i, lane])
                    high = np.float64(work[HIGH, i, lane])
                    tilt = alpha if alpha == alpha else TILT
                    if (low, high, tilt) != latest:
                        latest = (low, high, tilt)
                        line = curves.line(kind, low, high, side, tilt)
                    work[SLOPE, i, lane], work[INTERCEPT, i, lane], work[TOUCH, i, lane] = line


@kernel
def _relax(packed: Packed, work: np.ndarray, scale: np.ndarray, layer: int) -> None:
    """From a hidden layer's COEFFICIENT to its LAM, adding its constants to VALUE."""
    kind = packed.kinds[layer]
    first = packed.starts[layer]
    last = packed.starts[layer + 1]
    total = load(work, STATE, VALUE)
    typical = filled(work, 0)
    bias = packed.bias
    inputs = packed.inputs
    if kind >= Kind.PRODUCT:
        _choose_lines(work, kind, first, last)
    for i in range(first, last):
        a = load(work, COEFFICIENT, i)
        beta = load(work, BETA, i)
        low = load(work, LOW, i)
        high = load(work, HIGH, i)
        slope = filled(work, 1)
        intercept = filled(work, 0)
        if kind == Kind.RELU:
            slope, intercept = _relu_line(low, high, a, load(work, ALPHA, i), slope)
        elif kind >= Kind.PRODUCT:
            slope = load(work, SLOPE, i)
            intercept = load(work, INTERCEPT, i)
        elif kind != Kind.LINEAR:
            slope, intercept, touch = _smooth_line(kind, low, high, a, load(work, ALPHA, i))
            store(work, TOUCH, i, touch)
        lam = slope * a + beta
        store(work, LAM, i, lam)
        store(work, SLOPE, i, slope)
        store(work, INTERCEPT, i, intercept)
        slack = (absolute(lam) + absolute(beta)) * (ROUNDING * scale[i - inputs])
        total += a * intercept + lam * bias[i] - larger(beta * low, beta * high) - slack
        typical += absolute(a)
    store(work, STATE, VALUE, total)
    store(work, TYPICAL, layer, typical / (last - first))


@inline
def _wedge(work: np.ndarray, kind: int, first: int, second: int) -> tuple[Vector, Vector, Vector]:
    """The flattest and the steepest slope between a pair's operands, and its reach."""
    if kind == Kind.RELU:
        one = smaller(load(work, HIGH, first), 0 - load(work, LOW, first))
        other = smaller(load(work, HIGH, second), 0 - load(work, LOW, second))
        return filled(work, 0), filled(work, 1), larger(one, other)
    low = smaller(load(work, LOW, first), load(work, LOW, second))
    high = larger(load(work, HIGH, first), load(work, HIGH, second))
    at_low = sigmoid(low)
    at_high = sigmoid(high)
    if kind != Kind.SIGMOID:  # these are a softplus's slopes
        return at_low, at_high, (high - low) / 4
    at_peak = clamp(filled(work, 0.5), at_low, at_high)
    flattest = smaller(at_low * (1 - at_low), at_high * (1 - at_high))
    return flattest, at_peak * (1 - at_peak), (high - low) / 4


@kernel
def _share(packed: Packed, work: np.ndarray, scale: np.ndarray, layer: int) -> None:
    """`_relax` for a layer of differences: `pairs.share` has the formulas."""
    total = load(work, STATE, VALUE)
    for i in range(packed.starts[layer], packed.starts[layer + 1]):
        first = packed.pairs[i, 1]
        second = packed.pairs[i, 2]
        flattest, steepest, reach = _wedge(work, packed.pairs[i, 0], first, second)
        low = load(work, LOW, i)
        high = load(work, HIGH, i)
        below = larger(0, 0 - low)
        above = larger(0, high)
        size = larger(below, above)

        on_first = load(work, COEFFICIENT, first)
        on_second = load(work, COEFFICIENT, second)
        opposed = clamp(on_second, smaller(0 - on_first, 0), larger(0 - on_first, 0))
        alpha = load(work, ALPHA, i)
        pays = size < where(alpha == alpha, 0, SHARING_REACH * reach)
        shared = where(pays, opposed, 0)
        store(work, COEFFICIENT, first, on_first + shared)
        store(work, COEFFICIENT, second, on_second - shared)
        store(work, COEFFICIENT, i, shared)

        blend = below / (below + above + TINY)
        spread = steepest - flattest
        gap = spread * larger(blend * above, (1 - blend) * below) + ROUNDING * size
        slope = where(shared < 0, steepest - blend * spread, flattest + blend * spread)
        slope = where(pays, slope, 0)
        intercept = where(pays, where(shared < 0, gap, 0 - gap), 0)
        store(work, SLOPE, i, slope)
        store(work, INTERCEPT, i, intercept)

        beta = load(work, BETA, i)
        lam = slope * shared + beta
        store(work, LAM, i, lam)
        slack = (absolute(lam) + absolute(beta)) * (ROUNDING * scale[i - packed.inputs])
        total += shared * intercept + lam * packed.bias[i] - larger(beta * low, beta * high) - slack
    store(work, STATE, VALUE, total)


@kernel
def _follow(packed: Packed, work: np.ndarray, layer: int) -> None:
    """As `pairs.follow`, once a layer of differences has its H."""
    for i in range(packed.starts[layer], packed.starts[layer + 1]):
        first = packed.pairs[i, 1]
        second = packed.pairs[i, 2]
        one = load(work, H, first)
        other = load(work, H, second)
        change = load(work, H, i)
        is_shared = absolute(load(work, COEFFICIENT, i)) > 0
        left = absolute(load(work, COEFFICIENT, second))
        store(work, H, second, where(is_shared & (left == 0), one + change, other))
        store(work, H, first, where(is_shared & (left > 0), other - change, one))


@inline
def _has_pairs(packed: Packed, layer: int) -> bool:
    return bool(packed.pairs[packed.starts[layer], 0])


@kernel
def backward(
    packed: Packed, work: np.ndarray, scale: np.ndarray, balls: Balls, top: int, margins: bool
) -> None:
    """Put each lane's bound in VALUE. Layer `top`'s BETA holds the objective."""
    inputs = packed.inputs
    starts = packed.starts
    for i in range(starts[top]):
        store(work, COEFFICIENT, i, 0)
    total = filled(work, 0)
    for i in range(starts[top], starts[top + 1]):
        lam = load(work, BETA, i)
        if margins:
            lam = larger(lam, 0)
            limit = where(lam > 0, load(work, HIGH, i), 0)
            total -= lam * (limit + ROUNDING * absolute(limit))
        store(work, LAM, i, lam)
        total += lam * packed.bias[i] - absolute(lam) * (ROUNDING * scale[i - inputs])
    store(work, STATE, VALUE, total)
    push(packed, work, top)
    for layer in range(top - 1, -1, -1):
        if _has_pairs(packed, layer):
            _share(packed, work, scale, layer)
        else:
            _relax(packed, work, scale, layer)
        push(packed, work, layer)
    total = load(work, STATE, VALUE)
    if balls.norm:
        total += least(balls, work, COEFFICIENT, H)
    else:
        for i in range(inputs):
            a = load(work, COEFFICIENT, i)
            x = where(a < 0, load(work, HIGH, i), load(work, LOW, i))
            store(work, H, i, x)
            total += a * x
    store(work, STATE, VALUE, total)


@inline
def _adam(work: np.ndarray, slot: int, i: int, gradient: Vector, started: Vector) -> Vector:
    mean = where(started, load(work, slot, i), 0) * MOMENTUM + gradient
    square = where(started, load(work, slot + 1, i), 0) * VARIANCE + gradient * gradient
    store(work, slot, i, mean)
    store(work, slot + 1, i, square)
    return mean / sqrt(square + TINY)


@inline
def _moved_beta(beta: Vector, change: Vector, gradient: Vector) -> Vector:
    """Beta stops at zero, and leaves it only towards a violated bound."""
    side = where(beta == 0, gradient, beta)
    return where(side > 0, larger(beta + change, 0), where(side < 0, smaller(beta + change, 0), 0))


@kernel
def _ascend(
    packed: Packed, work: np.ndarray, layer: int, alpha_rate: float, beta_rate: float
) -> None:
    """From a hidden layer's Z to its H along the chosen lines, stepping ALPHA and BETA."""
    kind = packed.kinds[layer]
    typical = load(work, TYPICAL, layer)
    started = load(work, STATE, STEP) > 0
    pace = _corrected_pace(work)
    for i in range(packed.starts[layer], packed.starts[layer + 1]):
        z = load(work, Z, i)
        a = load(work, COEFFICIENT, i)
        slope = load(work, SLOPE, i)
        h = slope * z + load(work, INTERCEPT, i)
        store(work, H, i, h)
        store(work, MEAN_Z, i, where(started, z + AVERAGING * (load(work, MEAN_Z, i) - z), z))
        store(work, MEAN_H, i, where(started, h + AVERAGING * (load(work, MEAN_H, i) - h), h))
        if kind == Kind.LINEAR:
            continue
        low = load(work, LOW, i)
        high = load(work, HIGH, i)
        alpha = load(work, ALPHA, i)
        beta = load(work, BETA, i)
        excess = z - where(beta > 0, high, where(beta < 0, low, clamp(z, low, high)))
        reach = beta_rate * (absolute(a) + absolute(beta) + typical)
        if kind == Kind.RELU:
            # An open ReLU has only an alpha and a fixed one only a beta: one Adam serves both.
            is_open = (low < 0) & (high > 0)
            gradient = where(is_open, larger(a, 0) * z, excess)
            move = pace * _adam(work, ALPHA_MOMENTS, i, gradient, started)
            store(
                work,
                ALPHA,
                i,
                where(is_open & (a > 0), clamp(slope + alpha_rate * move, 0, 1), alpha),
            )
            store(work, BETA, i, where(is_open, 0, _moved_beta(beta, reach * move, excess)))
        else:
            gain = z - load(work, TOUCH, i)
            if kind == Kind.PRODUCT:
                pair = i - (i - packed.starts[layer]) % 2
                p0, p1, q0, q1 = _planes(work, pair)
                gain = (p1 - p0) * load(work, Z, pair) + (q1 - q0) * load(work, Z, pair + 1)
                gain += p0 * q0 - p1 * q1
            move = pace * _adam(work, ALPHA_MOMENTS, i, a * gain, started)
            store(work, ALPHA, i, where(alpha == alpha, alpha, TILT) + alpha_rate * move)
            move = pace * _adam(work, BETA_MOMENTS, i, excess, started)
            store(work, BETA, i, _moved_beta(beta, reach * move, excess))


@inline
def _corrected_pace(work: np.ndarray) -> Vector:
    first = load(work, STATE, FIRST_CORRECTION)
    second = load(work, STATE, SECOND_CORRECTION)
    return load(work, STATE, PACE) * sqrt(second) / first


@kernel
def _reweigh(packed: Packed, work: np.ndarray, layer: int, rate: float) -> None:
    """Step the rows' weights on the simplex, towards the rows furthest above their limits."""
    rows = range(packed.starts[layer], packed.starts[layer + 1])
    started = load(work, STATE, STEP) > 0
    pace = _corrected_pace(work)
    mean = filled(work, 0)
    total = filled(work, 0)
    for i in rows:
        weight = load(work, LAM, i)
        mean += where(weight > 0, weight * (load(work, Z, i) - load(work, HIGH, i)), 0)
    for i in rows:
        limit = load(work, HIGH, i)
        weight = load(work, LAM, i)
        gradient = where(limit < np.inf, load(work, Z, i) - limit - mean, 0)
        move = pace * _adam(work, BETA_MOMENTS, i, gradient, started)
        weight = where(limit < np.inf, larger(weight + rate * (weight + 0.02) * move, 1e-12), 0)
        store(work, BETA, i, weight)
        total += weight
    for i in rows:
        store(work, BETA, i, load(work, BETA, i) / (total + TINY))


@kernel
def forward(packed: Packed, work: np.ndarray, top: int, margins: bool, rates: np.ndarray) -> None:
    """Follow the minimiser forwards, which gives the gradients, and take one step."""
    store(work, STATE, FIRST_CORRECTION, load(work, STATE, FIRST_CORRECTION) * MOMENTUM + 1)
    store(work, STATE, SECOND_CORRECTION, load(work, STATE, SECOND_CORRECTION) * VARIANCE + 1)
    for layer in range(top):
        pull(packed, work, layer)
        _ascend(packed, work, layer, rates[0], rates[1])
        if _has_pairs(packed, layer):
            _follow(packed, work, layer)
    if margins:
        pull(packed, work, top)
        _reweigh(packed, work, top, rates[0])
    store(work, STATE, STEP, load(work, STATE, STEP) + 1)
    store(work, STATE, PACE, load(work, STATE, PACE) * rates[2])
