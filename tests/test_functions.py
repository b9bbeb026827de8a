"""The table's own test: every entry's lines, range and derivative, on both backends."""

import numpy as np
import pytest
import torch

from incbab_kernels import FUNCTIONS, Kind, curves, lines
from incbab_kernels.cpu.curves import line

KINDS = [kind for kind in range(len(FUNCTIONS)) if kind > Kind.PRODUCT or kind in (2, 3)]
NAMES = [FUNCTIONS[kind].name for kind in KINDS]


def ranges(kind, count=300):
    """Wide and narrow ones, some with an end on a bend; and points within them, ends included."""
    rng = np.random.default_rng(kind)
    low = rng.normal(size=count) * 10 ** rng.uniform(-3, 1.5, count)
    low[:30] = rng.choice([0, *FUNCTIONS[kind].bends], 30) + 1e-9 * FUNCTIONS[kind].stairs
    high = low + 10 ** rng.uniform(-8, 1.5, count) * (rng.random(count) < 0.95)
    points = low + np.linspace(0, 1, 2001)[:, None] * (high - low)
    return torch.tensor(low), torch.tensor(high), points.clip(low, high)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("side", [1.0, -1.0])
@pytest.mark.parametrize("kind", KINDS, ids=NAMES)
def test_lines_are_sound_tight_and_the_same_on_both_backends(kind, side):
    (low, high, z), function = ranges(kind), FUNCTIONS[kind]
    alpha = torch.tensor(np.random.default_rng(0).normal(0, 1, len(low)))
    slope = curves.tilted_chord(kind, low, high, alpha)
    intercept = curves.intercept(kind, low, high, torch.full_like(low, side), slope)[0].numpy()
    defined = np.isfinite(function.value(z)).all(0) & ~curves.is_undefined(kind, low, high).numpy()
    assert np.isnan(intercept[~defined]).all() and np.isfinite(intercept[defined]).all()
    distance = (side * (function.value(z) - slope.numpy() * z - intercept))[:, defined]
    terms = (np.abs(function.value(z)) + np.abs(slope.numpy() * z)).max(0)[defined]
    assert (distance.min(0) >= -1e-13 * terms).all()
    assert (distance.min(0) <= 0.05 * distance.max(0) + 1e-13 * terms).mean() > 0.97
    fused = np.array(
        [
            line(kind, *map(float, ends), side, float(a))
            for *ends, a in zip(low, high, alpha, strict=True)
        ]
    )
    distance = (side * (function.value(z) - fused[:, 0] * z - fused[:, 1]))[:, defined]
    assert np.isnan(fused[~defined, 1]).all() and (distance.min(0) >= -1e-13 * terms).all()
    wide = defined & (high - low > 1e-3).numpy()
    np.testing.assert_allclose(fused[wide, 1], intercept[wide], rtol=1e-6, atol=1e-9)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", KINDS, ids=NAMES)
def test_an_entry_describes_its_function(kind):
    (low, high, z), function = ranges(kind), FUNCTIONS[kind]
    values, ends = function.value(z), lines.image(kind, torch.stack([low, high])).numpy()
    slack = 1e-14 * np.abs(values)
    assert not ((values < ends[0] - slack) | (values > ends[1] + slack)).any()
    assert not ((values < function.range[0]) | (values > function.range[1])).any()
    np.testing.assert_allclose(lines.activate(kind, torch.tensor(z)), values, 1e-12, 1e-300)
    if not function.stairs:
        z = np.linspace(-5.01, 5, 200)
        slopes = (function.value(z + 1e-6) - function.value(z - 1e-6)) / 2e-6
        known = np.isfinite(slopes) & np.isfinite(function.derivative(z))
        np.testing.assert_allclose(function.derivative(z)[known], slopes[known], 1e-5, 1e-7)
        assert not function.increasing or (function.derivative(z) > 0).all()
