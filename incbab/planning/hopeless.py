"""Noticing that a search cannot end in a proof, because some point is within rounding of unsafe.

No domain around that point can close, however small it gets. This only ends a search as `unknown`,
so it needs no soundness argument.
"""

import numpy as np
import torch

from incbab.attack.gradient import NearMiss
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import CROWN, Root, bound_root, tightening_work
from incbab.properties.region import Region
from incbab.search import modes
from incbab.search.context import Context
from incbab.search.domains import whole_cases
from incbab_kernels import Detail

# A margin of under this many times the room counts as within it. Nearer to the room than that,
# domains would have to become so small that the search would not end.
_LEEWAY = 1.1


def doubting_work(root: Root) -> float:
    """Of `is_within_rounding`. At a point hardly a ReLU is open, but every curve is."""
    return 20 * root.system.costs.call + (
        tightening_work(root, CROWN) if root.system.smooth_layers else 0
    )


def is_within_rounding(context: Context, root: Root, miss: NearMiss) -> bool:
    """Whether the bound fails even on the box that is just this point."""
    x = miss.point(context.problem)
    alone = bound_root(root.system, Region(np.stack([x, x])), context.meter)
    alone.ranges.scale.mul_(_LEEWAY)
    domain = whole_cases(alone, miss.case.view(1), context.limits)
    ranges = domain.ranges(alone)
    bound = bound_margins(
        alone.system, ranges, domain.duals, modes.ROOT, context.meter, detail=Detail.NONE
    )
    return not bool(torch.all(bound.value > 0))
