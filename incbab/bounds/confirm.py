"""The test of multipliers that were found outside the kernels, as by a linear program.

Any multipliers give a valid bound, so whoever proposes them need not be trusted. The exact
backward pass decides, just as it does for the multipliers that the search finds.
"""

import torch
from torch import Tensor

from incbab.bounds.neurons import CROWN
from incbab.bounds.system import System
from incbab_kernels import BETA, Program, Ranges, Tasks

# Rows that weigh less than this, beside the largest beta, are too light to be the unit.
_LIGHTEST_ROWS = 1e-6


def confirmed(system: System, ranges: Ranges, proposal: Tensor) -> Tensor | None:
    """Duals (1, 2, N) in float64 whose exact bound closes this one domain, or None.

    They are the `proposal` (1, 2, N) with its betas rescaled, and rounded to float32 if that does
    no harm. The system must be written out.
    """
    duals = _normalised(system, proposal)
    short = duals.float()
    if _closes(system.program, ranges, short):
        return short.double()
    # Near a tie the last digits matter. The CPU's kernel is compiled for duals in float32 alone,
    # so the same pass is made by the walk in torch.
    walk = system.program if system.walks_in_torch else system.walk
    return duals if _closes(walk, ranges, duals) else None


def _closes(program: Program, ranges: Ranges, duals: Tensor) -> bool:
    domain = torch.zeros(1, dtype=torch.int64, device=duals.device)
    bound = program.bound(ranges, Tasks(domain, duals), CROWN, exact=True)
    return bool(bound.value > 0)  # NaN closes nothing


def _normalised(system: System, proposal: Tensor) -> Tensor:
    """A copy whose rows' weights sum to 1 or, if those are next to nothing, whose top beta is 1.

    A bound is proportional to the betas, so its sign stays. But the pass pays for underflow in
    proportion to them too, and that is enough only if they are not all tiny.
    """
    duals = proposal.double().clone()
    beta = duals[0, BETA]
    rows = beta[system.hidden :].clamp_(min=0).sum()
    largest = beta.abs().max()
    beta /= torch.where(rows > _LIGHTEST_ROWS * largest, rows, largest)  # all zero gives NaN
    return duals
