"""Every bound holds at sampled points and corners, and folding changes nothing."""

import itertools

import numpy as np
import pytest
import torch

from incbab.base.stats import Meter
from incbab.bounds.backend import Backend
from incbab.bounds.fold import fold
from incbab.bounds.lowering import lower
from incbab.bounds.margins import bound_margins, clipped
from incbab.bounds.neurons import bound_root, optimise_ranges
from incbab.exact import milp
from incbab.properties.build import make_box
from incbab.properties.query import Form
from incbab.search.domains import whole_cases
from incbab.search.probing import probe
from incbab.search.recorder import Recorder
from incbab_kernels import Schedule
from oracle import as_network, least_excess, random_layers
from test_kernels import evaluate

CPU = Backend(torch.device("cpu"))
FORMS = (Form((), ((0, 1.0),)), Form(((1, 2.0),), ((0, -1.0), (1, 1.0))))


def make_root(seed, radius):
    rng = np.random.default_rng(seed)
    graph = as_network(random_layers(rng, [5, 20, 20, 20, 2])).expansion
    centre, radii = rng.normal(size=5), radius * np.array([1, 1, 0, 1, 1])
    box = make_box(centre - radii, centre + radii)
    share = np.vstack([rng.random((2000, 5)), list(itertools.product((0, 1), repeat=5))])
    points = torch.tensor(box.lower + share * (box.upper - box.lower))
    return bound_root(lower(graph, FORMS, CPU), box, Meter()), points


def assert_holds(root, points):
    z, (low, high) = (
        evaluate(root.system.layout, points[:, root.system.free]),
        root.ranges.bounds[0],
    )
    assert (low <= z).all() and (z <= high).all()
    return z[:, root.system.hidden :]


@pytest.mark.parametrize("radius", [0, 0.05, 0.5])
@pytest.mark.parametrize("seed", range(4))
def test_bounds_hold_through_folding_and_tightening(seed, radius):
    root, points = make_root(seed, radius)
    rows = assert_holds(root, points)
    small = fold(root, Meter())
    assert small.system.neurons < root.system.neurons and small.system.inputs < root.system.inputs
    torch.testing.assert_close(assert_holds(small, points), rows)
    before = small.ranges.bounds.clone()
    list(optimise_ranges(small.system, small.ranges, Schedule(20), Meter()))
    assert_holds(small, points)
    assert radius < 0.5 or not torch.equal(before, small.ranges.bounds)
    limits = torch.tensor([[0, torch.inf], [torch.inf, 0], [0, 0]]).double()
    domains = whole_cases(small, torch.arange(3), limits)
    bound = bound_margins(
        small.system, domains.ranges(small), domains.duals, Schedule(20), Meter(), True
    )
    assert (bound.value <= (rows[:, None] - limits).amax(2).amin(0)).all()


def probed(root, old):
    recorder = Recorder(root.system, room=1 << 30, proves=False)
    probe(root, 8, Meter(), recorder, old)
    return recorder.trace()


@pytest.mark.parametrize("seed", range(4))
def test_probing_beats_alpha_and_its_trees_hold_in_another_box(seed):
    root, points = make_root(seed, 0.5)
    root = fold(root, Meter())
    list(optimise_ranges(root.system, root.ranges, Schedule(20), Meter()))
    before = root.ranges.bounds.clone()
    neuron_trees = probed(root, None)
    assert_holds(root, points)
    assert (root.ranges.bounds - before)[:, 0, : root.system.hidden].max() > 0.01
    for radius in (0.3, 0.7):
        other, points = make_root(seed, radius)
        other = fold(other, Meter())
        loose = other.ranges.bounds.clone()
        neuron_trees = probed(other, neuron_trees)
        assert_holds(other, points)
        assert not torch.equal(loose, other.ranges.bounds)


@pytest.mark.parametrize("seed", range(3))
def test_the_milp_picks_the_neurons_that_are_loosely_bounded_and_changes_no_bound(seed):
    layers = random_layers(np.random.default_rng(seed), [4, 7, 6, 4, 1])
    layers[1][0][:, 0] *= 1e-9  # too small for HiGHS
    box = make_box(-np.ones(4), np.ones(4))
    root = bound_root(lower(as_network(layers).expansion, FORMS[:1], CPU), box, Meter())
    loose = root.ranges.bounds.clone()
    chosen = milp.worth_tightening(root, 10_000, Meter())
    assert chosen.any() and torch.equal(loose, root.ranges.bounds)
    for index, row in enumerate(np.eye(4)):
        low, high = loose[0, :, 13 + index].tolist()
        least, negated = (least_excess(layers[:3], *box.ends, s * row, [0]) for s in (1, -1))
        if low < 0 < high and max(least / -low, negated / high) > -0.8:
            assert chosen[13 + index]


def test_clipping_keeps_every_point_where_the_bound_is_not_positive():
    generator = torch.Generator().manual_seed(0)
    box = torch.randn(200, 2, 3, generator=generator).double().sort(1).values
    slope = torch.randn(200, 3, generator=generator).double().round()
    value = -torch.rand(200, generator=generator).double()
    value[0], slope[1] = -torch.inf, torch.nan
    points = torch.lerp(
        box[:, :1], box[:, 1:], torch.rand(200, 500, 3, generator=generator).double()
    )
    best = torch.where(slope < 0, box[:, 1], box[:, 0])
    unsafe = ~(value[:, None] + ((points - best[:, None]) * slope[:, None]).sum(2) > 0)
    small = clipped(box, value, slope)
    inside = ((points >= small[:, :1]) & (points <= small[:, 1:])).all(2)
    assert inside[unsafe].all() and inside.float().mean() < 0.7
