"""The tuned kernels equal the torch reference, and both bound what they claim to."""

from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array

from incbab_kernels import Descent, Detail, Kind, Ranges, Schedule, SparseSystem, Tasks, kind_of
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
