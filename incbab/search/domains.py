"""Subproblems as rows of tensors.

A *domain* is one case, within a box, with the ranges of some neurons cut down by splits. Thousands
are bounded at once, so there is no Python object for any of them: `Domains` holds one tensor for
each field, with a row for each domain.

The invariant behind every `unsat`: each unsafe point of a case lies in some open domain, and that
domain's box and ranges hold at that point. They need hold nowhere else. So a domain may shrink by
any argument that keeps its unsafe points, and one whose ends cross has none.

The axes are D for domains, n for inputs, and N for neurons, of which the property's rows come last.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from incbab.bounds.neurons import Root, default_duals
from incbab_kernels import BETA, LOWER, UPPER, Ranges

IMPLIED = 127  # the size of such an entry in a path; a split's is its depth, up to one less


class Domains(NamedTuple):
    case: Tensor  # (D,) int64
    box: Tensor  # (D, 2, n), or (D, 2, 0) while all share the root's
    bounds: Tensor  # (D, 2, N) each neuron's range; a row's upper end is its limit
    duals: Tensor  # (D, 2, N) the parent's alpha and beta, as a warm start
    path: Tensor  # (D, N) int8: the sign is a phase, set by a split or IMPLIED by conflicts
    value: Tensor  # (D,) the parent's bound
    share: Tensor  # (D,) of its case: a half for each split
    node: Tensor  # (D,) int64: its number in the tree's trace, if one is recorded

    @property
    def size(self) -> int:
        return self.case.shape[0]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)

    @property
    def own_boxes(self) -> bool:
        return self.box.shape[2] > 0

    def take(self, index: Tensor) -> "Domains":
        """A copy of these rows."""
        return Domains(*(part.index_select(0, index) for part in self))

    def where(self, mask: Tensor) -> "Domains":
        return self.take(mask.nonzero().squeeze(1))

    def between(self, start: int, stop: int) -> "Domains":
        """A view of these rows."""
        return Domains(*(part[start:stop] for part in self))

    def ranges(self, root: Root) -> Ranges:
        """As the kernels take them. What narrows these narrows the domains."""
        box = self.box if self.own_boxes else root.ranges.box
        ball = root.case_balls.take(self.case) if root.case_balls else root.ranges.ball
        return Ranges(box, self.bounds, root.ranges.scale, ball)

    def with_boxes(self, root: Root) -> "Domains":
        """Each with a box of its own, so that it can shrink."""
        if self.own_boxes:
            return self
        return self._replace(box=root.ranges.box.repeat(self.size, 1, 1))

    def empty(self) -> Tensor:
        """(D,) where some lower end has passed its upper end."""
        crossed = (self.bounds[:, LOWER] > self.bounds[:, UPPER]).any(1)
        if self.own_boxes:
            crossed |= (self.box[:, LOWER] > self.box[:, UPPER]).any(1)
        return crossed

    def fix(self, domain: Tensor, neuron: Tensor, entry: Tensor) -> None:
        """Impose phases, given as a path's entries at these places, in place."""
        width = self.path.shape[1]
        is_inactive = entry < 0
        # An inactive ReLU's upper end falls to zero, and an active one's lower end rises to it.
        place = (2 * domain + is_inactive) * width + neuron  # in the flattened bounds
        old = self.bounds.take(place)
        self.bounds.put_(place, torch.where(is_inactive, old.clamp(max=0), old.clamp(min=0)))
        self.path.put_(domain * width + neuron, entry)


def joined(parts: list[Domains]) -> Domains:
    return parts[0] if len(parts) == 1 else Domains(*map(torch.cat, zip(*parts, strict=True)))


def meet(ends: Tensor, other: Tensor) -> Tensor:
    """The intersections of ranges (count, 2, width)."""
    low = ends[:, LOWER].maximum(other[:, LOWER])
    high = ends[:, UPPER].minimum(other[:, UPPER])
    return torch.stack([low, high], 1)


def only_touches(met: Tensor, box: Tensor) -> Tensor:
    """(count,) which intersections with `box` are flat where it is not. They can be dropped.

    From an unsafe point, some open domain reaches on into each orthant that its case's box does:
    both halves of a split keep the cut, and clipping stops short of such a point.
    """
    is_flat = met[:, LOWER] == met[:, UPPER]
    has_width = box[:, LOWER] < box[:, UPPER]
    return (is_flat & has_width).any(1)


def whole_cases(root: Root, case: Tensor, limits: Tensor) -> Domains:
    """One domain for each of these cases, given every case's limits (cases, rows)."""
    system = root.system
    count = len(case)
    limits = limits.index_select(0, case)
    bounds = root.ranges.bounds.repeat(count, 1, 1)
    bounds[:, UPPER, system.hidden :] = limits
    # A case is refuted by a weighted sum of its rows. To begin with, all weigh the same.
    duals = default_duals(system, count)
    is_used = limits < torch.inf
    duals[:, BETA, system.hidden :] = is_used / is_used.sum(1, keepdim=True)
    ones = bounds.new_ones(count)
    return Domains(
        case=case.clone(),  # a frontier writes into its first domains, so nothing may be shared
        box=bounds.new_empty(count, 2, 0),
        bounds=bounds,
        duals=duals,
        path=torch.zeros(count, system.neurons, dtype=torch.int8, device=system.device),
        value=-ones,
        share=ones,
        node=torch.zeros_like(case),
    )
