"""Each kernel against the reference, on a sample. A GPU's are trusted only once they match."""

import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from incbab_kernels.functions import Kind
from incbab_kernels.interface import Descent, Program, Region, Schedule, System, Tasks
from incbab_kernels.reference import ReferenceProgram

_INPUTS, _STARTS, _DOMAINS = 7, (0, 300, 337, 339), 19  # wider than a block, longer than a tile

Maker = Callable[[System, torch.device], Program]


class Trial(NamedTuple):
    name: str
    tolerance: float
    run: Callable[[Program, Region], Any]


def sample(device: torch.device, second: int = Kind.RELU) -> tuple[System, Region]:
    rng, neurons = np.random.default_rng(0), _STARTS[-1]
    weight = np.zeros((neurons, _INPUTS + neurons))
    for first, last in pairwise(_STARTS):
        weight[first:last, : _INPUTS + first] = rng.normal(0, 0.1, (last - first, _INPUTS + first))
    kinds = (Kind.RELU, second, Kind.LINEAR)
    system = System(csr_array(weight), rng.normal(0, 0.1, neurons), _STARTS, kinds)
    ends = (np.sort(rng.normal(size=(_DOMAINS, 2, size)), 1) for size in (_INPUTS, neurons))
    parts = (torch.tensor(part, device=device) for part in (*ends, np.ones(neurons)))
    return system, Region(*parts)


def _margins(exact: bool, steps: int, program: Program, region: Region) -> tuple[Tensor, Tensor]:
    duals = torch.zeros_like(region.bounds, dtype=torch.float32)
    duals[:, 0] = 0.25  # not zero: there a curve's line touches twice, and rounding picks the step
    duals[:, 0, ::2], duals[:, 1, _STARTS[-2] :] = torch.nan, 0.5
    tasks = Tasks(torch.arange(_DOMAINS, device=duals.device), duals)
    return program.bound(region, tasks, Schedule(steps), exact).value, duals


def _neurons(program: Program, region: Region) -> Tensor:
    """The ends of one neuron in each domain."""
    domain = torch.arange(_DOMAINS, device=region.box.device)
    neuron, bounds = _STARTS[1] + domain, region.bounds.clone()
    if hasattr(program, "tighten"):
        bounds[domain, 0, neuron], bounds[domain, 1, neuron] = -1e9, 1e9
        chosen = domain[:, None] == torch.arange(_STARTS[2] - _STARTS[1], device=domain.device)
        program.tighten(region._replace(bounds=bounds), 1, chosen, True)
        return bounds[domain, :, neuron]
    tasks = {s: Tasks(domain, None, 1, neuron, torch.full_like(domain, s)) for s in (1, -1)}
    ends = [s * program.bound(region, own, Schedule(), True).value for s, own in tasks.items()]
    return torch.stack(ends, 1)


def _attack(program: Program, region: Region) -> tuple[Tensor, Tensor]:
    points, limits = region.box.mean(1).float(), region.bounds[:, 1, _STARTS[-2] :].contiguous()
    return program.descend(points, region.box, limits, Descent(2)), points


TRIALS = (
    Trial("margins in float64", 1e-11, partial(_margins, True, 0)),
    Trial("optimising in float64", 1e-4, partial(_margins, True, 3)),
    Trial("margins in float32", 1e-3, partial(_margins, False, 0)),
    Trial("optimising in float32", 1e-2, partial(_margins, False, 1)),
    Trial("neurons", 1e-11, _neurons),
    Trial("attack", 1e-3, _attack),
)


def comparisons(make: Maker, device: torch.device) -> Iterator[tuple[str, Callable[[], Any], str]]:
    """Each trial's name, a way to run it again, and what was wrong with it, if anything."""
    for label, second in (("ReLU", Kind.RELU), ("sigmoid", Kind.SIGMOID)):
        system, region = sample(device, second)
        program, reference = make(system, device), ReferenceProgram.of(system, device)
        for name, tolerance, run in TRIALS:
            # A curve's steps amplify rounding, so only the bounds that they reach are compared.
            fault, guesses = "", second != Kind.RELU and name.startswith("optimising")
            tolerance = max(tolerance, 1e-2 * guesses)
            try:
                results = run(program, region), run(reference, region)
                results = (results[0][0], results[1][0]) if guesses else results
                torch.testing.assert_close(*results, atol=tolerance, rtol=tolerance, equal_nan=True)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # unable to compile, or wrong: the answer is the same
                fault = " ".join(str(error).split())[:200] or repr(error)
            yield f"{label}, {name}", partial(run, program, region), fault


@cache
def checked_program(device: torch.device) -> type[ReferenceProgram]:
    """This also compiles every Triton kernel, so none compiles later."""
    try:
        from incbab_kernels.cuda.fused import FusedProgram
    except ImportError as error:
        fault = str(error)
    else:
        fault = next(filter(None, (f for *_, f in comparisons(FusedProgram.of, device))), "")
        if not fault:
            return FusedProgram
    needs = "they need a C compiler, and `incbab doctor` says more"
    warnings.warn(
        f"the Triton kernels failed on {device} ({fault}); using plain torch; {needs}", stacklevel=2
    )
    return ReferenceProgram
