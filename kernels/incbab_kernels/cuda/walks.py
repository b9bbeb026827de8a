"""Whole calls as one kernel each, for small systems of ReLUs: all layers, and all steps.

A program takes a tile of T tasks through the layers, B neurons at a time. What it has stored, its
other threads may read only after a barrier. `net` is W (N, variables), b, the layers' table, and
the numbers of inputs and of variables. `ball` holds a row for each task or domain, at steps of
`ball_step`; a `norm` of 0 says that there is none.
"""

import triton
import triton.language as tl
from triton.language import tensor as Tile

from incbab_kernels import interface
from incbab_kernels.cuda import balls
from incbab_kernels.cuda.relu import (
    BETA,
    COEFFICIENT,
    HIGH,
    LOW,
    MOMENTUM,
    TINY,
    VARIANCE,
    adam,
    ascend,
    kernel,
    line,
    relax,
)
from incbab_kernels.cuda.tiles import INFINITY, ROUNDING, B, columns, same

NOVELTY = tl.constexpr(1 - interface.AVERAGING)


@triton.jit
def _layer(net: Tile, number: Tile) -> tuple[Tile, ...]:
    """Its first and last variables, those that it reads, and whether it is linear."""
    row = net[2] + 5 * number
    linear = tl.load(row + 4) + tl.zeros([1, 1], tl.int32)
    return tl.load(row), tl.load(row + 1), tl.load(row + 2), tl.load(row + 3), linear


@triton.jit
def _of_neurons(net: Tile, vector: Tile, column: Tile, layer: Tile) -> Tile:
    return tl.load(vector + column - net[3], column < layer[1], 0)


@triton.jit
def _pull(net: Tile, layer: Tile, start: Tile, values: Tile, valid: Tile) -> Tile:
    """z (T, B) of the neurons from variable `start` on."""
    neuron, inside = columns(start, layer[1], valid, B)
    z = tl.where(inside, _of_neurons(net, net[1], neuron, layer), 0)
    for first in range(layer[2], layer[3], B):
        read, present = columns(first, layer[3], valid, B)
        place = net[0] + (neuron - net[3]) * net[4] + tl.trans(read)
        weight = tl.load(place, (neuron < layer[1]) & (tl.trans(read) < layer[3]), 0)
        z += tl.dot(
            tl.load(values + read, present, 0), weight, input_precision="ieee", out_dtype=z.dtype
        )
    return z


@triton.jit
def _push(net: Tile, layer: Tile, start: Tile, lam: Tile, coefficient: Tile, valid: Tile) -> None:
    neuron = start + tl.arange(0, B)[:, None]
    for first in range(layer[2], layer[3], B):
        read, present = columns(first, layer[3], valid, B)
        place = net[0] + (neuron - net[3]) * net[4] + read
        weight = tl.load(place, (neuron < layer[1]) & (read < layer[3]), 0)
        added = tl.dot(lam, weight, input_precision="ieee", out_dtype=lam.dtype)
        tl.store(coefficient + read, tl.load(coefficient + read, present, 0) + added, present)
    tl.debug_barrier()


@triton.jit
def _clear(coefficient: Tile, stop: Tile, valid: Tile) -> None:
    tl.debug_barrier()
    for start in range(0, stop, B):
        column, inside = columns(start, stop, valid, B)
        tl.store(coefficient + column, 0, inside)
    tl.debug_barrier()


@triton.jit
def _least(domain: Tile, slopes: Tile, points: Tile, valid: Tile, KEEPS: tl.constexpr) -> Tile:
    """As `balls.least`, where there may be only a box."""
    lows, highs, _ball, norm, inputs = domain
    if norm != 0:
        value = balls.least(domain, slopes, points, valid, KEEPS)
    else:
        total = tl.zeros([valid.shape[0], B], slopes.dtype.element_ty)
        for start in range(0, inputs, B):
            column, inside = columns(start, inputs, valid, B)
            a = tl.load(slopes + column, inside, 0)
            x = tl.load(tl.where(a < 0, highs + column, lows + column), inside, 0)
            if KEEPS:
                tl.store(points + column, x, inside)
            total += a * x
        value = tl.sum(total, 1, keep_dims=True)
    return value


@triton.jit
def _backward(
    net: Tile, batch: Tile, domain: Tile, slack: Tile, top: Tile, margins: Tile, valid: Tile
) -> Tile:
    """As the reference's. `batch` is the tasks' state, the step between fields, and values."""
    state, field, values = batch
    coefficient = state + COEFFICIENT * field
    layer = _layer(net, top)
    _clear(coefficient, layer[1], valid)
    total = tl.zeros([valid.shape[0], B], state.dtype.element_ty)
    for start in range(layer[0], layer[1], B):
        neuron, inside = columns(start, layer[1], valid, B)
        lam = tl.load(state + BETA * field + neuron, inside, 0)
        lam = tl.where(same(margins, 1) & (lam < 0), 0, lam)
        limit = tl.load(state + HIGH * field + neuron, inside & same(margins, 1) & (lam > 0), 0)
        total += lam * (_of_neurons(net, net[1], neuron, layer) - limit - ROUNDING * tl.abs(limit))
        total -= tl.abs(lam) * _of_neurons(net, slack, neuron, layer)
        _push(net, layer, start, lam, coefficient, valid)
    for back in range(top):
        own = _layer(net, top - 1 - back)
        for start in range(own[0], own[1], B):
            neuron, inside = columns(start, own[1], valid, B)
            bias = _of_neurons(net, net[1], neuron, own)
            margin = _of_neurons(net, slack, neuron, own)
            lam, constant = relax(state + neuron, inside, field, bias, margin, own[4])
            total += constant
            _push(net, own, start, lam, coefficient, valid)
    value = tl.sum(total, 1, keep_dims=True) + _least(domain, coefficient, values, valid, True)
    tl.debug_barrier()
    return value


@triton.jit
def _forward(net: Tile, batch: Tile, top: Tile, pace: Tile, valid: Tile) -> None:
    state, field, values = batch
    for number in range(top):
        layer = _layer(net, number)
        typical = tl.zeros(valid.shape, state.dtype.element_ty)
        for start in range(layer[0], layer[1], B):
            neuron, inside = columns(start, layer[1], valid, B)
            a = tl.load(state + COEFFICIENT * field + neuron, inside, 0)
            typical += tl.sum(tl.abs(a), 1, keep_dims=True) / (layer[1] - layer[0])
        for start in range(layer[0], layer[1], B):
            neuron, inside = columns(start, layer[1], valid, B)
            z = _pull(net, layer, start, values, valid)
            h = ascend(state + neuron, inside, field, z, typical, pace, layer[4])
            tl.store(values + neuron, h, inside)
        tl.debug_barrier()


@triton.jit
def _reweigh(net: Tile, batch: Tile, top: Tile, rate: Tile, valid: Tile) -> None:
    """As `lines.reweigh`. The rows' values hold their excess meanwhile."""
    state, field, values = batch
    rows = _layer(net, top)
    mean = tl.zeros(valid.shape, state.dtype.element_ty)
    total = mean + TINY
    for stage in tl.static_range(3):
        for start in range(rows[0], rows[1], B):
            row, inside = columns(start, rows[1], valid, B)
            limit = tl.load(state + HIGH * field + row, inside, INFINITY)
            weight = tl.maximum(tl.load(state + BETA * field + row, inside, 0), 0)
            if stage == 0:
                excess = tl.where(
                    limit < INFINITY, _pull(net, rows, start, values, valid) - limit, 0
                )
                tl.store(values + row, excess, inside)
                mean += tl.sum(weight * excess, 1, keep_dims=True)
            elif stage == 1:
                gradient = tl.where(limit < INFINITY, tl.load(values + row, inside, 0) - mean, 0)
                weight += rate * (weight + 0.02) * adam(state + row, inside, field, gradient)
                weight = tl.where(limit < INFINITY, tl.maximum(weight, 1e-12), 0)
                total += tl.sum(weight, 1, keep_dims=True)
                tl.store(state + BETA * field + row, weight, inside)
            else:
                tl.store(state + BETA * field + row, weight / total, inside)
        tl.debug_barrier()


@kernel
def bound_kernel(
    weight: Tile,
    bias: Tile,
    table: Tile,
    inputs: Tile,
    variables: Tile,
    ball: Tile,
    ball_step: Tile,
    norm: Tile,
    state: Tile,
    values: Tile,
    slack: Tile,
    value_out: Tile,
    tasks: Tile,
    top: Tile,
    margins: Tile,
    steps: Tile,
    rates: Tile,
    T: tl.constexpr,
) -> None:
    """`state` is (fields, tasks, variables), and `rates` the rest of a `Schedule`."""
    task = tl.program_id(0).to(tl.int64) * T + tl.arange(0, T)[:, None]
    net = (weight, bias, table, inputs, variables)
    valid = task < tasks
    batch = (state + task * variables, tasks.to(tl.int64) * variables, values + task * variables)
    domain = (
        batch[0] + LOW * batch[1],
        batch[0] + HIGH * batch[1],
        ball + task * ball_step,
        norm,
        inputs,
    )
    value = _backward(net, batch, domain, slack, top, margins, valid)
    # Adam's two corrections, and the decay of its rate.
    first = 0.0
    second = 0.0
    decay = 1.0
    for step in range(steps):
        running = valid & ~(value > rates[3])
        first = MOMENTUM * first + 1
        second = VARIANCE * second + 1
        size = decay * tl.sqrt(second) / first
        decay = decay * rates[2]
        if tl.max(running.to(tl.int32)) > 0:
            pace = (rates[0] * size, rates[1] * size, tl.where(step == 0, 1.0, NOVELTY))
            _forward(net, batch, top, pace, running)
            if margins != 0:
                _reweigh(net, batch, top, pace[0], running)
            value = tl.where(
                running, _backward(net, batch, domain, slack, top, margins, running), value
            )
    tl.store(value_out + task, value, valid)


@triton.jit
def _crown(
    net: Tile, ranges: Tile, top: Tile, neuron: Tile, side: Tile, coefficient: Tile, valid: Tile
) -> Tile:
    """A lower bound on `side * z`. `ranges` is the tasks' domains, bounds and slack."""
    domain, bounds, slack = ranges
    layer = _layer(net, top)
    neurons = net[4] - net[3]
    _clear(coefficient, layer[0], valid)
    for start in range(layer[2], layer[3], B):
        read, inside = columns(start, layer[3], valid, B)
        tl.store(
            coefficient + read, side * tl.load(net[0] + neuron * net[4] + read, inside, 0), inside
        )
    tl.debug_barrier()
    total = tl.zeros([valid.shape[0], B], bounds.dtype.element_ty)
    for back in range(top):
        own = _layer(net, top - 1 - back)
        for start in range(own[0], own[1], B):
            column, inside = columns(start, own[1], valid, B)
            low = tl.load(bounds + column - net[3], inside, 0)
            high = tl.load(bounds + neurons + column - net[3], inside, 0)
            a = tl.load(coefficient + column, inside, 0)
            slope, intercept = line(low, high, a * float("nan"), a, own[4])
            total += a * intercept + slope * a * _of_neurons(net, net[1], column, own)
            total -= tl.abs(slope * a) * _of_neurons(net, slack, column, own)
            _push(net, own, start, slope * a, coefficient, valid)
    value = tl.sum(total, 1, keep_dims=True) + _least(
        domain, coefficient, coefficient, valid, False
    )
    return value + side * tl.load(net[1] + neuron, valid, 0) - tl.load(slack + neuron, valid, 0)


@kernel
def tighten_kernel(
    weight: Tile,
    bias: Tile,
    table: Tile,
    inputs: Tile,
    variables: Tile,
    box: Tile,
    box_step: Tile,
    ball: Tile,
    ball_step: Tile,
    norm: Tile,
    bounds: Tile,
    slack: Tile,
    places: Tile,
    count: Tile,
    top: Tile,
    scratch: Tile,
    slopes: Tile,
    keeps: Tile,
    T: tl.constexpr,
) -> None:
    """CROWN on both ends of the first `count` of `places` in (domains, the layer's width).

    The host does not know the count, so each program takes tiles until none is left.
    """
    net = (weight, bias, table, inputs, variables)
    lane = tl.arange(0, T)[:, None]
    layer = _layer(net, top)
    neurons = variables - inputs
    tasks = 2 * tl.load(count)
    coefficient = scratch + (tl.program_id(0).to(tl.int64) * T + lane) * variables
    for first in range(tl.program_id(0) * T, tasks.to(tl.int32), tl.num_programs(0) * T):
        valid = first + lane < tasks
        upper = lane % 2
        place = tl.load(places + (first + lane) // 2, valid, 0)
        domain = place // (layer[1] - layer[0])
        neuron = place % (layer[1] - layer[0]) + layer[0] - inputs
        own = bounds + domain * 2 * neurons
        side = (1 - 2 * upper).to(bounds.dtype.element_ty)
        lows = box + domain * box_step
        ranges = ((lows, lows + inputs, ball + domain * ball_step, norm, inputs), own, slack)
        value = _crown(net, ranges, top, neuron, side, coefficient, valid)
        end = own + upper * neurons + neuron
        is_tighter = (value > side * tl.load(end, valid, 0)) & (value < INFINITY)
        tl.store(end, side * value, valid & is_tighter)
        for start in range(0, inputs * keeps, B):
            column, inside = columns(start, inputs, valid, B)
            a = tl.load(coefficient + column, inside, 0)
            tl.store(slopes + (2 * place + upper) * inputs + column, tl.abs(a), inside)


@triton.jit
def _worst_row(net: Tile, top: Tile, values: Tile, limits: Tile, valid: Tile) -> Tile:
    """Runs the system. The rows' values are their excess over `limits`; give the largest."""
    worst = tl.full(valid.shape, -INFINITY, tl.float32)
    for number in range(top + 1):
        layer = _layer(net, number)
        for start in range(layer[0], layer[1], B):
            neuron, inside = columns(start, layer[1], valid, B)
            z = _pull(net, layer, start, values, valid)
            z -= tl.load(limits + neuron - layer[0], inside & same(number, top), 0).to(tl.float32)
            tl.store(values + neuron, tl.where((z < 0) & (layer[4] == 0), 0, z), inside)
            excess = tl.where(inside & same(number, top), z, -INFINITY)
            worst = tl.maximum(worst, tl.max(excess, 1, keep_dims=True))
        tl.debug_barrier()
    return worst


@triton.jit
def _gradient(
    net: Tile, top: Tile, values: Tile, worst: Tile, coefficient: Tile, valid: Tile
) -> None:
    _clear(coefficient, net[4], valid)
    for back in range(top + 1):
        layer = _layer(net, top - back)
        for start in range(layer[0], layer[1], B):
            neuron, inside = columns(start, layer[1], valid, B)
            h = tl.load(values + neuron, inside, 0)
            weight = tl.where(h >= worst, 1, tl.where(h > 0, h / worst, 0))
            lam = tl.load(coefficient + neuron, inside & ((h > 0) | (layer[4] != 0)), 0)
            _push(
                net,
                layer,
                start,
                tl.where(inside & same(back, 0), weight, lam),
                coefficient,
                valid,
            )


@kernel
def descend_kernel(
    weight: Tile,
    bias: Tile,
    table: Tile,
    inputs: Tile,
    variables: Tile,
    box: Tile,
    box_step: Tile,
    ball: Tile,
    ball_step: Tile,
    norm: Tile,
    points: Tile,
    limits: Tile,
    scratch: Tile,
    least_out: Tile,
    count: Tile,
    top: Tile,
    steps: Tile,
    rates: Tile,
    T: tl.constexpr,
) -> None:
    """As the reference's. `scratch` (points, 3, variables) is zero: values, gradient, velocity."""
    point = tl.program_id(0).to(tl.int64) * T + tl.arange(0, T)[:, None]
    net = (weight, bias, table, inputs, variables)
    valid = point < count
    rows = _layer(net, top)
    values = scratch + point * 3 * variables
    size = rates[0] * 1.0
    least = tl.full([T, 1], INFINITY, tl.float32)
    best = points + point * inputs
    lows = box + point * box_step
    domain = (lows, lows + inputs, ball + point * ball_step, norm, inputs)
    for step in range(steps + 1):
        in_box = tl.where(norm == 0, size, 0.0)  # a ball has a step of its own, below
        for start in range(0, inputs, B):
            column, inside = columns(start, inputs, valid, B)
            low = tl.load(lows + column, inside, 0).to(tl.float32)
            high = tl.load(lows + inputs + column, inside, 0).to(tl.float32)
            velocity = 0.5 * tl.load(values + 2 * variables + column, inside, 0)
            velocity += tl.load(values + variables + column, inside, 0)
            tl.store(values + 2 * variables + column, velocity, inside)
            x = tl.load(values + column, inside, 0) + tl.load(
                best + column, inside & same(step, 0), 0
            )
            x -= in_box * (high - low) * tl.where(velocity > 0, 1, tl.where(velocity < 0, -1, 0))
            tl.store(values + column, tl.minimum(tl.maximum(x, low), high), inside)
        tl.debug_barrier()
        if norm != 0:
            if step == 0:
                balls.pull_in(domain, values, valid)
            else:
                share = tl.minimum(2 * size, 1.0)
                balls.step_within(
                    domain, values, values + 2 * variables, values + variables, share, valid
                )
            tl.debug_barrier()
        size *= tl.where(step == 0, 1.0, rates[1])
        worst = _worst_row(net, top, values, limits + point * (rows[1] - rows[0]), valid)
        for start in range(0, inputs, B):
            column, inside = columns(start, inputs, valid & ((worst < least) | same(step, 0)), B)
            tl.store(best + column, tl.load(values + column, inside, 0), inside)
        least = tl.where(worst < least, worst, least)
        if step < steps:
            _gradient(net, top, values, worst, values + variables, valid)
    tl.store(least_out + point, least, valid)
