"""The tuned kernels equal the torch reference, and both bound what they claim to."""

from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.optimize import brentq, linprog
from scipy.sparse import csr_array

from incbab_kernels import (
    PAIRABLE,
    Descent,
    Detail,
    Kind,
    Pairs,
    Ranges,
    Schedule,
    SparseSystem,
    Tasks,
    kind_of,
)
from incbab_kernels.balls import Ball
from incbab_kernels.lines import activate
from incbab_kernels.selection import compile_system

CPU = torch.device("cpu")
STACKS = [
    (Kind.RELU, Kind.RELU, Kind.RELU),
    (Kind.SIGMOID, Kind.LINEAR, Kind.RELU),
    (Kind.RELU, Kind.SQUARE, Kind.SIGMOID),
    (kind_of("Gelu"), Kind.PRODUCT, kind_of("Sin")),
    (kind_of("Step"), kind_of("Ceil"), Kind.RELU),
    (),
]


@pytest.fixture(autouse=True, params=[1, 2], ids=["one thread", "two threads"])
def threads(request, monkeypatch):
    monkeypatch.setattr("incbab_kernels.cpu.program._THREAD_WORK", 1)
    monkeypatch.setitem(globals(), "compile_system", partial(compile_system, threads=request.param))


def random_system(seed, kinds, inputs=5, rows=3):
    rng = np.random.default_rng(seed)
    widths = rng.integers(3, 12, len(kinds))
    starts = np.cumsum([0, *(widths + widths % 2 * np.equal(kinds, Kind.PRODUCT)), rows])
    weight = np.zeros((starts[-1], inputs + starts[-1]))
    for first, last in pairwise(starts):
        shape = (last - first, inputs + first)
        weight[first:last, : inputs + first] = rng.normal(0, 0.5, shape) * (rng.random(shape) < 0.6)
    for kind, first, last in zip(kinds, starts, starts[1:], strict=False):
        if kind == Kind.PRODUCT:  # both of a pair are read alike
            weight[:, inputs + first + 1 : inputs + last : 2] = weight[
                :, inputs + first : inputs + last : 2
            ]
    bias = rng.normal(0, 0.3, starts[-1])
    return SparseSystem(csr_array(weight), bias, tuple(map(int, starts)), (*kinds, Kind.LINEAR))


def evaluate(system, x):
    weight, bias = torch.tensor(system.weight.toarray()), torch.tensor(system.bias)
    values, n = torch.nn.functional.pad(x, (0, system.neurons)), system.inputs
    for kind, first, last in zip(system.kinds, system.starts, system.starts[1:], strict=False):
        values[:, n + first : n + last] = activate(
            kind, (values @ weight.T + bias)[:, first:last].contiguous()
        )
    return values @ weight.T + bias


def sampled_region(system, domains=37):
    """Boxes with corners and inner points, and bounds that cut some of the points off."""
    generator = torch.Generator().manual_seed(0)
    box = torch.randn(domains, 2, system.inputs, generator=generator).double().sort(1).values
    box[0, 1] = box[0, 0]
    share = (torch.rand(domains, 400, system.inputs, generator=generator) * 2 - 0.5).clamp(0, 1)
    x = box[:, :1] + share * (box[:, 1:] - box[:, :1])
    z = evaluate(system, x.flatten(0, 1)).view(domains, 400, -1)
    bounds = torch.stack([z[:, :50].amin(1) - 0.01, z[:, :50].amax(1) + 0.01], 1)
    inside = ((z >= bounds[:, :1]) & (z <= bounds[:, 1:]))[:, :, : system.hidden].all(2)
    bounds[:, 1, system.hidden :] = z[:, :, system.hidden :].amin(1) - 0.1
    bounds[::2, 1, -1] = torch.inf
    return Ranges(box, bounds, torch.full((system.neurons,), 100.0).double()), z, inside


def paired_system(kind, noise, inputs=3, width=6):
    """Two networks of two layers, each followed by its differences. The rows subtract them."""
    rng = np.random.default_rng(kind)
    starts = (*range(0, 7 * width, width), 6 * width + 3)
    weight = np.zeros((starts[-1], inputs + starts[-1] + 1))  # the last column is the bias
    reads = [np.arange(inputs), np.arange(inputs)]  # of each network
    pairs = {}
    for layer in (0, 3, 6):
        count = width if layer < 6 else 3
        one = rng.normal(0, 0.7, (count, len(reads[0]) + 1))
        both = np.zeros((2, count, weight.shape[1]))
        both[0][:, [*reads[0], -1]] = one
        both[1][:, [*reads[1], -1]] = one * rng.normal(1, noise, one.shape)
        if layer == 6:
            weight[starts[layer] :] = both[1] - both[0]
            break
        first, second, own = starts[layer] + np.arange(3 * width).reshape(3, width)
        order = rng.permutation(width)
        weight[first] = both[0]
        weight[second] = both[1]
        weight[own] = (both[1] - both[0])[order]
        pairs[layer + 2] = Pairs(kind, first[order], second[order])
        reads = [inputs + first, inputs + second]
    kinds = (kind, kind, Kind.LINEAR) * 2 + (Kind.LINEAR,)
    return SparseSystem(csr_array(weight[:, :-1]), weight[:, -1].copy(), starts, kinds, pairs)


@pytest.mark.parametrize("kind", PAIRABLE)
@pytest.mark.parametrize("noise", [1e-3, 0.3])
@pytest.mark.parametrize("steps", [0, 3])
def test_pairs_agree_and_hold(kind, noise, steps):
    system = paired_system(kind, noise)
    ranges, z, _ = sampled_region(system)
    # Nearly as tight as the samples allow. On an end itself, rounding would pick the gradient.
    ranges.bounds[:, 0] = z.amin(1) - 1e-6
    ranges.bounds[:, 1] = z.amax(1) + 1e-6
    rows = torch.arange(system.hidden, system.neurons)
    domain, neuron, side = torch.cartesian_prod(torch.arange(len(z)), rows, torch.tensor([1, -1])).T
    tasks = Tasks(domain, None, -1, neuron, side)

    def bounds(layout, tuned):
        program = compile_system(layout, CPU, tuned)
        return program.bound(ranges, tasks, Schedule(steps, beta_rate=0), True, Detail.ALL)

    tuned = bounds(system, True)
    torch.testing.assert_close(tuned[:2], bounds(system, False)[:2], atol=1e-7, rtol=1e-7)
    least = (side[:, None] * z[domain, :, neuron]).amin(1)
    assert (tuned.value <= least).all()
    if noise < 0.01:
        apart = bounds(replace(system, pairs={}), True).value
        assert (least - tuned.value).median() < 0.1 * (least - apart).median()


@pytest.mark.parametrize("kind", PAIRABLE)
@pytest.mark.parametrize("tuned", [True, False])
def test_a_pairs_lines_hold_and_touch(kind, tuned):
    """The inputs are z and d. A row takes t d off h' - h, and so tests the line's slope too."""
    tilts = np.array([0, 0.1, 0.25, 0.5, 1])
    hidden = [[1, 0, 0, 0], [1, 1, 0, 0], [0, 1, 0, 0]]
    weight = np.pad([*hidden, *([0, -tilt, -1, 1] for tilt in tilts)], ((0, 0), (0, 6)))
    pairs = {2: Pairs(kind, np.array([0]), np.array([1]))}
    kinds = (kind, kind, Kind.LINEAR, Kind.LINEAR)
    system = SparseSystem(csr_array(weight), np.zeros(8), (0, 1, 2, 3, 8), kinds, pairs)
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform([-2, -6], [1.5, 1], (300, 1, 2))
    box = torch.tensor(np.sort(rng.normal(size=(300, 2, 2)), 1) * sizes)
    shares = torch.cartesian_prod(*[torch.linspace(0, 1, n).double() for n in (201, 5)])
    x = box[:, :1] + shares * (box[:, 1:] - box[:, :1])
    z = evaluate(system, x.flatten(0, 1)).view(300, len(shares), -1)
    ranges = Ranges(box, torch.stack([z.amin(1), z.amax(1)], 1), torch.full((8,), 100.0).double())
    grid = torch.cartesian_prod(torch.arange(300), torch.arange(3, 8), torch.tensor([1, -1]))
    domain, neuron, side = grid.T
    tasks = Tasks(domain, None, -1, neuron, side)
    bound = compile_system(system, CPU, tuned).bound(ranges, tasks, Schedule(), True, Detail.ALL)
    least = (side[:, None] * z[domain, :, neuron]).amin(1)
    assert (bound.value <= least).all()
    is_shared = bound.coefficient[:, 4] != 0
    slack = ((least - bound.value) / box[domain, :, 1].abs().amax(1))[is_shared]
    assert len(slack) > 1000 and slack.median() < 0.01


def fresh_duals(system, ranges):
    duals = torch.zeros(len(ranges.bounds), 2, system.neurons)
    duals[:, 0] = torch.nan
    used = ranges.bounds[:, 1, system.hidden :].isfinite()
    duals[:, 1, system.hidden :] = used / used.sum(1, keepdim=True)
    return duals


@pytest.mark.parametrize("kinds", STACKS)
@pytest.mark.parametrize(("steps", "exact"), [(0, True), (0, False), (2, False), (6, True)])
def test_margins_agree_and_hold(kinds, steps, exact):
    system = random_system(1, kinds)
    ranges, z, inside = sampled_region(system)
    results = []
    for tuned in (True, False):
        tasks = Tasks(torch.arange(len(z)), fresh_duals(system, ranges))
        bound = compile_system(system, CPU, tuned).bound(
            ranges, tasks, Schedule(steps), exact, Detail.ALL
        )
        excess = (z - ranges.bounds[:, 1:])[:, :, system.hidden :].amax(2)
        assert (bound.value <= excess.where(inside, torch.inf).amin(1) + 1e-4 * (not exact)).all()
        results.append((*bound, tasks.duals))
    if steps and not exact:
        # Adam turns a float32 rounding error in a gradient of zero into a whole step.
        assert (results[0][0] - results[1][0]).abs().quantile(0.75) < 1e-4
    else:
        tolerance = 1e-5 if exact else 1e-3
        torch.testing.assert_close(*results, atol=tolerance, rtol=tolerance, equal_nan=True)


@pytest.mark.parametrize("kinds", STACKS[:3])
@pytest.mark.parametrize("steps", [0, 5])
def test_neuron_bounds_agree_and_hold(kinds, steps):
    system = random_system(2, kinds)
    ranges, z, inside = sampled_region(system)
    for layer in range(len(system.kinds)):
        neurons = torch.arange(system.starts[layer], system.starts[layer + 1])
        grid = torch.cartesian_prod(torch.arange(len(z)), neurons, torch.tensor([1, -1]))
        domain, neuron, side = grid.T
        tasks = Tasks(domain, None, layer, neuron, side)
        tuned, plain = (
            compile_system(system, CPU, tuned).bound(ranges, tasks, Schedule(steps), True).value
            for tuned in (True, False)
        )
        torch.testing.assert_close(tuned, plain, atol=1e-7, rtol=1e-7)
        signed = side[:, None] * z[domain, :, neuron]
        assert (tuned <= signed.where(inside[domain], torch.inf).amin(1)).all()


@pytest.mark.parametrize("kinds", STACKS)
def test_descent_agrees_and_reports_its_points(kinds):
    system = random_system(3, kinds)
    ranges, _, _ = sampled_region(system)
    limits, results = ranges.bounds[:, 1, system.hidden :], []
    for tuned in (True, False):
        points = ranges.box.mean(1).float()
        value = compile_system(system, CPU, tuned).descend(points, ranges.box, limits, Descent(4))
        truth = (evaluate(system, points.double())[:, system.hidden :] - limits).amax(1)
        torch.testing.assert_close(value.double(), truth, atol=1e-4, rtol=1e-4)
        results.append(points)
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)
    assert not torch.equal(results[0], ranges.box.mean(1).float())


def test_intervals_agree():
    system = random_system(4, STACKS[0])
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(2, system.weight.shape[1], generator=generator).double().sort(0).values
    tuned, plain = (compile_system(system, CPU, tuned) for tuned in (True, False))
    for layer in range(len(system.kinds)):
        torch.testing.assert_close(tuned.intervals(layer, values), plain.intervals(layer, values))


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf, 3e38])
def test_wild_multipliers_never_prove_a_feasible_domain(tuned, poison):
    system = random_system(5, STACKS[0])
    ranges, z, _ = sampled_region(system)
    ranges.bounds[:, 1, system.hidden :] = z[:, 0, system.hidden :]
    duals = torch.full((len(z), 2, system.neurons), poison)
    tasks = Tasks(torch.arange(len(z)), duals)
    assert not (
        compile_system(system, CPU, tuned).bound(ranges, tasks, Schedule(), True).value > 0
    ).any()


def linear_system(weight):
    """Rows that read the inputs, and nothing else."""
    rows = len(weight)
    matrix = csr_array(np.hstack([weight, np.zeros((rows, rows))]))
    return SparseSystem(matrix, np.zeros(rows), (0, rows), (Kind.LINEAR,))


def hard_balls(norm, inputs, radii=(0.0, 1e-12, 1e-6, 0.05, 0.4, 1.5, 1e3)):
    """Boxes, a ball for each, and a point that is in both.

    Each radius comes with a centre inside the box, with one outside, and with pinned inputs.
    """
    rng = np.random.default_rng(inputs)
    count = 3 * len(radii)
    box = np.sort(rng.normal(size=(count, 2, inputs)), 1)
    box[2::3, 1, ::2] = box[2::3, 0, ::2]
    point = box[:, 0] + rng.random((count, inputs)) * (box[:, 1] - box[:, 0])
    point[1::3, :2] = box[1::3, 1, :2]
    scale = rng.uniform(0.5, 2, inputs)
    radius = np.repeat(radii, 3)
    centre = point.copy()
    centre[1::3, :2] += 0.3 * radius[1::3, None] / scale[:2]
    ball = Ball(norm, *map(torch.tensor, (centre, scale, radius)))
    return torch.tensor(box), ball, torch.tensor(point)


def distances(ball, x):
    """Of points (balls, points, n) from their centres."""
    return ((x - ball.centre[:, None]) * ball.scale).norm(ball.norm, dim=2)


def lowest_point(a, box, ball):
    """Where a.x is least in one box and ball: by an LP in L1, and by a root in L2."""
    centre = ball.centre[0].numpy()
    scale = ball.scale.numpy()
    radius = ball.radius.item()
    if radius == 0:
        return centre
    low, high = (box.numpy() - centre) * scale / radius
    if ball.norm == 1:  # the step is up - down
        up = zip(low.clip(0), high.clip(0), strict=True)
        down = zip((-high).clip(0), (-low).clip(0), strict=True)
        cost = np.append(a / scale, -a / scale)
        parts = linprog(cost, np.ones((1, len(cost))), [1], bounds=[*up, *down]).x.reshape(2, -1)
        return centre + (parts[0] - parts[1]) * radius / scale

    def step(length):
        return (-length * a / scale).clip(low, high)

    length = 1e9
    if np.linalg.norm(step(length)) > 1:
        length = brentq(lambda one: np.linalg.norm(step(one)) - 1, 0, length, maxiter=500)
    return centre + step(length) * radius / scale


def least_of_rows(program, box, ball, exact):
    """Each row's bound (domains, rows), with the tasks in no order and no rounding in the scale."""
    rows = program.system.neurons
    ranges = Ranges(box, box.new_zeros(len(box), 2, rows), box.new_zeros(rows), ball)
    order = torch.randperm(len(box) * rows, generator=torch.Generator().manual_seed(0))
    tasks = Tasks(order // rows, None, 0, order % rows, torch.ones_like(order))
    return program.bound(ranges, tasks, Schedule(), exact).value[order.argsort()].view(-1, rows)


def assert_meets_the_optimum(make, norm, inputs, exact):
    weight = np.random.default_rng(0).normal(size=(3, inputs))
    weight[1] = np.sign(weight[1]) * (np.arange(inputs) % 3 > 0)  # some flat
    box, ball, point = hard_balls(norm, inputs)
    weight[2] = ball.scale.numpy()  # all tied
    found = least_of_rows(make(linear_system(weight)), box, ball, exact)
    for domain, row in np.ndindex(found.shape):
        a = weight[row]
        best = a @ lowest_point(a, box[domain], ball.take([domain]))
        gain = a @ point[domain].numpy() - best
        assert found[domain, row] <= best + (1e-12 if exact else 1e-4)
        assert found[domain, row] >= best - 0.02 * gain - (1e-8 if exact else 1e-3)


def assert_pays_for_rounding(make, norm):
    """Far from the origin, a.centre cancels badly. Fractions give its exact value."""
    rng = np.random.default_rng(0)
    weight = rng.normal(size=(4, 40))
    centre = torch.tensor(rng.normal(0, 1e8, (10, 40)))
    ball = Ball(norm, centre, torch.ones(40).double(), torch.zeros(10).double())
    box = torch.stack([centre - 1, centre + 1], 1)
    found = least_of_rows(make(linear_system(weight)), box, ball, True)
    for domain, row in np.ndindex(found.shape):
        pairs = zip(weight[row], centre[domain].tolist(), strict=True)
        value = sum(Fraction(a) * Fraction(x) for a, x in pairs)
        assert value - Fraction(1, 10) < Fraction(found[domain, row].item()) <= value


def assert_attacks_within_balls(make, norm):
    system = random_system(3, STACKS[0])
    box, ball, _ = hard_balls(norm, system.inputs)
    limits = torch.zeros(len(box), 3).double()
    results = []
    for program in (make(system), compile_system(system, CPU, False)):
        points = box[:, 0].float()
        start = program.descend(points.clone(), box, limits, Descent(0), ball)
        least = program.descend(points, box, limits, Descent(6), ball)
        x = points.double()
        assert (distances(ball, x[:, None])[:, 0] <= ball.radius + 1e-4).all()
        assert ((x >= box[:, 0] - 1e-6) & (x <= box[:, 1] + 1e-6)).all()
        worst = evaluate(system, x)[:, system.hidden :].amax(1)
        torch.testing.assert_close(least, worst.float(), atol=1e-4, rtol=1e-4)
        assert (least < start - 1e-3)[ball.radius > 0.01].all()
        results.append(least)
    torch.testing.assert_close(*results, atol=1e-3, rtol=1e-3)


def on_the_cpu(tuned):
    return lambda system: compile_system(system, CPU, tuned)


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("norm", [1, 2])
class TestBalls:
    @pytest.mark.parametrize("inputs", [3, 100])
    @pytest.mark.parametrize("exact", [True, False])
    def test_a_linear_bound_meets_the_optimum(self, tuned, norm, inputs, exact):
        assert_meets_the_optimum(on_the_cpu(tuned), norm, inputs, exact)

    def test_rounding_is_paid_for(self, tuned, norm):
        assert_pays_for_rounding(on_the_cpu(tuned), norm)

    def test_an_attack_stays_inside(self, tuned, norm):
        assert_attacks_within_balls(on_the_cpu(tuned), norm)

    def test_a_shared_ball_is_the_same_as_its_copies(self, tuned, norm):
        box, ball, _ = hard_balls(norm, 5)
        program = compile_system(linear_system(np.ones((2, 5))), CPU, tuned)
        box = box[[12] * 20]
        shared = least_of_rows(program, box, ball.take([12]), True)
        assert shared.equal(least_of_rows(program, box, ball.take([12] * 20), True))

    @pytest.mark.parametrize("poison", [torch.nan, torch.inf, 1e300])
    def test_a_wild_radius_leaves_the_box(self, tuned, norm, poison):
        box, ball, _ = hard_balls(norm, 5)
        program = compile_system(linear_system(np.ones((2, 5))), CPU, tuned)
        wild = ball._replace(radius=torch.full_like(ball.radius, poison))
        found = least_of_rows(program, box, wild, True)
        torch.testing.assert_close(found, least_of_rows(program, box, None, True))

    def test_a_ball_that_misses_the_box_closes_it(self, tuned, norm):
        box, ball, _ = hard_balls(norm, 5, radii=[0.5])
        program = compile_system(linear_system(np.ones((2, 5))), CPU, tuned)
        assert (least_of_rows(program, box, ball._replace(centre=box[:, 1] + 1), True) > 1e3).all()

    def test_a_ball_of_another_shape_is_refused(self, tuned, norm):
        box, ball, _ = hard_balls(norm, 5)
        program = compile_system(linear_system(np.ones((2, 5))), CPU, tuned)
        for wrong in (
            ball.take([0, 1]),
            ball._replace(scale=ball.scale[1:]),
            ball._replace(norm=3),
        ):
            with pytest.raises(ValueError, match="a ball"):
                least_of_rows(program, box, wrong, True)


@pytest.mark.parametrize("kinds", STACKS[:3])
@pytest.mark.parametrize("norm", [1, 2])
def test_margins_in_balls_agree_and_hold(kinds, norm):
    system = random_system(1, kinds)
    box, ball, point = hard_balls(norm, system.inputs)
    generator = torch.Generator().manual_seed(0)
    way = torch.randn(len(box), 2000, system.inputs, generator=generator).double()
    way /= (way * ball.scale).norm(norm, dim=2, keepdim=True)
    x = ball.centre[:, None] + 0.999 * ball.radius[:, None, None] * way
    x = x.clamp(box[:, :1], box[:, 1:])
    x = x.where((distances(ball, x) <= ball.radius[:, None])[..., None], point[:, None])
    z = evaluate(system, x.flatten(0, 1)).view(len(box), -1, system.neurons)
    bounds = torch.stack([z.amin(1) - 0.01, z.amax(1) + 0.01], 1)
    bounds[:, 1, system.hidden :] = 0
    ranges = Ranges(box, bounds, torch.full((system.neurons,), 100.0).double(), ball)

    def margins(tuned, ranges, steps=4):
        tasks = Tasks(torch.arange(len(box)), fresh_duals(system, ranges))
        program = compile_system(system, CPU, tuned)
        return program.bound(ranges, tasks, Schedule(steps, goal=torch.inf), True).value

    found = margins(True, ranges)
    assert (found <= z[:, :, system.hidden :].amax(2).amin(1)).all()
    torch.testing.assert_close(found, margins(False, ranges), atol=1e-5, rtol=1e-5)
    gain = margins(True, ranges, 0) - margins(True, ranges._replace(ball=None), 0)
    assert (gain > 0.01)[ball.radius < 0.1].all()
