"""Overflow, underflow and -0.0, in every function of the table and in whole models."""

import itertools

import numpy as np
import pytest
import torch

from conftest import treat_as_large
from incbab_kernels import FUNCTIONS, Kind, curves
from incbab_kernels.cpu.curves import line
from written import can_reach, constant, model, run

ENDS = [-1e150, -1e40, -745.2, -1.0, -1e-160, -5e-324, -0.0, 0.0, 5e-324, 1e-160, 1e-9, 1.0, 340.0]
CURVES = [kind for kind, f in enumerate(FUNCTIONS) if kind > Kind.PRODUCT and not f.stairs]


def by_torch(kind, low, high, side, alpha):
    low, high, side, alpha = (
        torch.tensor([v]).double() * 1 for v in np.array([low, high, side, alpha])
    )
    slope = curves.tilted_chord(kind, low, high, alpha)
    return float(slope), float(curves.intercept(kind, low, high, side, slope)[0])


@pytest.mark.parametrize("kind", CURVES, ids=lambda kind: FUNCTIONS[kind].name)
def test_a_line_holds_or_is_not_finite(kind):
    shares = np.concatenate([np.linspace(0, 1, 33), 2.0 ** -np.arange(6, 1000, 7)])
    for (low, high), side in itertools.product(itertools.combinations(ENDS, 2), (1.0, -1.0)):
        z = np.concatenate([low + shares * (high - low), high - shares * (high - low)])
        with np.errstate(all="ignore"):
            f = FUNCTIONS[kind].value(z.clip(low, high))
            for find in (line, by_torch):
                slope, intercept = find(kind, low, high, side, 0.01)[:2]
                terms = np.abs(f).max() + abs(slope) * max(-low, high)
                if np.isfinite(intercept) and terms < 1e150:  # past that, nothing is proved
                    gap = side * (f - slope * z - intercept)
                    assert gap.min() >= -1e-12 * terms - 1e-112, (low, high, side)


def doubles(body):
    return model(body, "double[1] x", "double[1] y")


def scaled(name, source, *factors):
    """One operator for each factor, with the result called `name`."""
    body = ""
    for number, factor in enumerate(factors):
        result = name if number == len(factors) - 1 else f"{name}{number}"
        body += constant(f"{name}_by{number}", factor, "double")
        body += f"{result} = Mul({source}, {name}_by{number})\n"
        source = result
    return body


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    "body",
    [
        scaled("y", "x", 1e-200, 1e-200, 1e300, 1e100),
        scaled("a", "x", 1e-200, 1e-200) + "b = Relu(a)" + scaled("y", "b", 1e300, 1e100),
        scaled("a", "x", 1e-200) + "b = Mul(a, a)" + scaled("y", "b", 1e300, 1e100),
        scaled("a", "x", -800.0) + "b = Exp(a)" + scaled("y", "b", 1e300, 1e48),
    ],
)
def test_what_underflows_and_is_then_enlarged_is_not_taken_for_zero(body, large, monkeypatch):
    """Over the reals each gives 1 or more at x = 1. As it runs, it gives 0: so no witness."""
    if large:
        treat_as_large(monkeypatch)
    result = can_reach(doubles(body), 0.999, 1, 0.5, timeout=2, arithmetic="real")
    assert result.verdict in ("unknown", "timeout")


@pytest.mark.parametrize("kernels", ["tuned", "reference"])
def test_a_root_whose_range_ends_at_negative_zero(kernels):
    body = constant("zero", 0.0) + constant("up", 1e3) + constant("down", 1e6)
    body += (
        "m = Min(x, zero)  n = Neg(m)  r = Sqrt(n)  a = Mul(r, up)  b = Mul(n, down)  y = Sub(a, b)"
    )
    net = model(body)
    assert run(net, [-2.5e-7]) > 0.24
    result = can_reach(net, -1, 1, 0.24, 5, arithmetic="real", attack=False, kernels=kernels)
    assert result.verdict != "unsat"


@pytest.mark.parametrize("kernels", ["tuned", "reference"])
@pytest.mark.parametrize("top", [340.0, 700.0, 709.7])
def test_an_exp_near_the_end_of_the_range(top, kernels):
    body = constant("less", top - 1e-6, "double") + scaled("a", "x", top)
    body += "b = Exp(a)  c = Exp(less)  d = Div(b, c)  y = Relu(d)"
    assert run(doubles(body), [1.0]) >= 1
    result = can_reach(
        doubles(body), 0.99, 1, 1, 3, arithmetic="real", attack=False, kernels=kernels
    )
    assert result.verdict != "unsat"


def test_neurons_with_tiny_ranges_mislead_no_solver(be_impatient, monkeypatch):
    be_impatient(monkeypatch, milp=True)
    body = constant("at", [0.3, 0.6], "double") + "d = Sub(x, at)" + scaled("s", "d", 1e-9)
    body += "a = Abs(s)  t = ReduceSum(a)" + scaled("y", "t", -1e15)
    net = model(body, "double[2] x", "double[1] y")
    options = {"arithmetic": "real", "attack": False, "split": "relu"}
    assert can_reach(net, [0, 0], [1, 1], -0.5, **options).verdict == "sat"
