"""What one search leaves behind, and what the next may start from."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from incbab.bounds.neurons import Root
from incbab.bounds.probing import Forest
from incbab.conflicts.pool import Conflicts, Pool
from incbab.search.domains import Domains
from incbab.search.problem import Problem
from incbab.search.tactics import Tactic


class Leaves(NamedTuple):
    """The leaves of ReLU trees. Each case's cover all inputs, so they suit any box."""

    origin: np.ndarray  # (columns,) neurons of the graph
    case: Tensor  # (L,)
    trail: Tensor  # (L, columns) splits alone
    duals: Tensor  # (L, 2, columns)
    value: Tensor  # (L,)
    share: Tensor  # (L,)

    def between(self, start: int, stop: int | None) -> "Leaves":
        return Leaves(self.origin, *(part[start:stop] for part in self[1:]))


class Unfinished(NamedTuple):
    """A search that stopped. For the cases in `covered`, no unsafe point is outside `domains`."""

    tactic: Tactic
    domains: Domains
    covered: np.ndarray  # (cases,) bool
    trails: bool  # each domain assumes only its case and its trail, and so may become a conflict


@dataclass(eq=False)
class Lesson:
    """Filled in as a search goes, so that it is true whenever the search is cut short."""

    problem: Problem
    proved: np.ndarray  # (cases,) bool
    conflicts: Pool = field(default_factory=Pool)
    neurons: Tensor | None = None  # (2, the graph's hidden neurons): bounds over the box
    root: Root | None = None  # perhaps folded; `unfinished` lives on it
    unfinished: Unfinished | None = None
    leaves: Leaves | None = None
    forest: Forest | None = None  # the neurons' own trees
    starts: Leaves | None = None  # one for each case, unsplit: the root's multipliers
    work: float = 0.0  # spent on trees
    leaves_work: float = 0.0  # on the tree behind `leaves`, which may be an earlier query's

    @property
    def nbytes(self) -> int:
        parts = [self.problem.limits, self.neurons, self.conflicts, *(self.leaves or ())]
        parts += [*(self.starts or ()), *(self.forest or ())]
        parts += [self.unfinished.domains] if self.unfinished else []
        boxes = self.problem.box.ends.nbytes * (1 if self.problem.shares_box else len(self.proved))
        held = sum(part.nbytes for part in parts if part is not None)
        if self.root:
            held += self.root.region.bounds.nbytes + self.root.net.own_bytes
        return 2048 + boxes + held


@dataclass
class Inheritance:
    """Only a `Memory`, which checks refinement, fills this in."""

    proved: np.ndarray  # (cases,) bool: they refine a proved case
    conflicts: list[Conflicts] = field(default_factory=list)
    parent: Lesson | None = None  # its box contains this problem's
    resumes: np.ndarray | None = None  # (cases,) the parent's unfinished case refined, or -1
    relative: Lesson | None = None  # the same cases but for box and limits; nothing is assumed
    seeded: bool = False  # witnesses near the box were tried, which beats a random attack
