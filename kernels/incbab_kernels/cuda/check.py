"""Trust the Triton kernels on a device only after they have matched the reference there."""

import warnings
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from scipy.sparse import csr_array

from incbab_kernels.functions import Kind
from incbab_kernels.interface import Region, Schedule, System, Tasks
from incbab_kernels.reference import ReferenceProgram

_INPUTS, _STARTS, _DOMAINS = 7, (0, 300, 337, 339), 9  # one layer is wider than a block


def _sample(device: torch.device) -> tuple[System, Region]:
    rng, neurons = np.random.default_rng(0), _STARTS[-1]
    weight = np.zeros((neurons, _INPUTS + neurons))
    for first, last in pairwise(_STARTS):
        weight[first:last, : _INPUTS + first] = rng.normal(0, 0.1, (last - first, _INPUTS + first))
    system = System(
        csr_array(weight), rng.normal(0, 0.1, neurons), _STARTS, (Kind.RELU, Kind.RELU, Kind.LINEAR)
    )
    ends = (np.sort(rng.normal(size=(_DOMAINS, 2, size)), 1) for size in (_INPUTS, neurons))
    return system, Region(
        *(torch.tensor(part, device=device) for part in (*ends, np.ones(neurons)))
    )


def compare(program: type[ReferenceProgram], device: torch.device) -> None:
    """Raise unless `program` gives the reference's bounds and multipliers."""
    system, region = _sample(device)
    for exact, steps, tolerance in (
        (True, 0, 1e-11),
        (True, 3, 1e-4),
        (False, 0, 1e-3),
        (False, 1, 1e-2),
    ):
        results = []
        for kind in (program, ReferenceProgram):
            duals = torch.zeros(_DOMAINS, 2, system.neurons, device=device)
            duals[:, 0, ::2], duals[:, 1, system.hidden :] = torch.nan, 0.5
            tasks = Tasks(torch.arange(_DOMAINS, device=device), duals)
            results.append(
                (kind.of(system, device).bound(region, tasks, Schedule(steps), exact).value, duals)
            )
        torch.testing.assert_close(
            results[0], results[1], atol=tolerance, rtol=tolerance, equal_nan=True
        )


@cache
def checked_program(device: torch.device) -> type[ReferenceProgram]:
    try:
        from incbab_kernels.cuda.program import TritonProgram

        compare(TritonProgram, device)
    except Exception as error:  # missing, unable to compile, or wrong: the answer is the same
        cause = " ".join(str(error).split())[:200]
        warnings.warn(
            f"the Triton kernels failed on {device}; using plain torch ({cause})", stacklevel=2
        )
        return ReferenceProgram
    return TritonProgram
