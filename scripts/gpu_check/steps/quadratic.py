"""The quadratic bound's proposer on the GPU, against the host's kernel."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from gpu_check import models
from gpu_check.steps import Check, Facts, Setting, figure, require
from incbab.base.options import Options
from incbab.base.stats import Meter
from incbab.bounds.backend import choose_backend
from incbab.bounds.fold import fold
from incbab.bounds.lowering import lower
from incbab.bounds.neurons import bound_root
from incbab.bounds.quadratic.solver import Solver
from incbab.network.load import network_from_onnx
from incbab.properties.build import make_box
from incbab.properties.query import Form

_WEIGHTS = np.ones(1)


def _solver(side: int, tuned: bool) -> Solver:
    """With `tuned`, all is on the host. Without, the proposer is on the GPU."""
    model = models.convolutional((3, side, side), (16, 32), (100, 10))
    network = network_from_onnx(model, "convolutional")
    options = Options(device="cpu") if tuned else Options(device="cuda", kernels="reference")
    system = lower(network.expansion, [Form((), ((0, 1.0),))], choose_backend(options, 1))
    x = models.point(network.inputs).astype(float)
    root = bound_root(system, make_box(x - 0.03, x + 0.03), Meter())
    return Solver(fold(root, Meter()), Meter())


def _run(solver: Solver, domains: int) -> tuple[float, float]:
    """The estimate of the output's least, and the seconds for each domain."""
    bounds = solver.root.ranges.bounds[0].cpu().numpy().copy()
    bounds[1, -1] = 1e3  # so high that each attempt ends at its first look
    solver.prepare([_WEIGHTS])
    attempts = [solver.attempt(solver.domain(bounds), _WEIGHTS, None) for _ in range(domains)]
    start = time.perf_counter()
    solver.run(attempts)
    return attempts[-1].estimate + 1e3, (time.perf_counter() - start) / domains


def _compare(side: int, batches: tuple[int, ...]) -> Facts:
    host = _solver(side, tuned=True)
    gpu = _solver(side, tuned=False)
    _run(host, 1)
    expected, seconds = _run(host, 1)
    facts = {"ms for a domain on one core": figure(1e3 * seconds)}
    for domains in batches:
        found, seconds = _run(gpu, domains)
        require(abs(found - expected) < 0.01, f"it estimates {found}, and the host {expected}")
        facts[f"ms for each of {domains}"] = figure(1e3 * seconds)
    return facts


def checks(setting: Setting) -> Iterator[Check]:
    setting.gpu()
    size = (8, (2,)) if setting.simulated else (32, (1, 16, 256))
    yield Check("the proposer", partial(_compare, *size))
