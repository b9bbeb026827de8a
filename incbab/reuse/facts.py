"""What one query leaves for the next: each kind of fact, what it assumes, and when it applies.

To add a kind, write a class with `Fact`'s two members and give `Inheritance` a field for it. Then
have `warm_start.WarmStart` use that field, and add the fact to its `record`.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from incbab.bounds.neurons import Root
from incbab.bounds.probing import NeuronTrees
from incbab.conflicts.pool import Conflicts, Pool
from incbab.properties.problem import Problem
from incbab.reuse import refinement
from incbab.search.domains import Domains
from incbab.search.leaves import Leaves
from incbab.search.modes import Mode
from incbab.search.shortening import Kept

_FOLD_RANGE = 1024  # how much smaller a box's numbers may be, before it is better folded anew
_NEARBY = 0.5  # the overlap of two boxes below which a fresh tree beats a replayed one


@dataclass(frozen=True)
class Relation:
    """How a new problem stands to an old one."""

    new: Problem
    old: Problem

    @cached_property
    def refines(self) -> np.ndarray:
        """(new cases, old cases)."""
        return refinement.refinements(self.new, self.old)

    @cached_property
    def same_question(self) -> bool:
        """Whether the cases have the same forms, whatever their boxes and limits."""
        new = self.new
        old = self.old
        return old.forms == new.forms and np.array_equal(old.limits < np.inf, new.limits < np.inf)


@dataclass
class Inheritance:
    """What a new problem may start from. Only a fact's `apply` fills it in."""

    proved: np.ndarray  # (cases,) bool
    conflicts: list[Conflicts] = field(default_factory=list)
    multipliers: Kept | None = None
    boxes: "BoxConflicts | None" = None
    neurons: "NeuronBounds | None" = None
    fold: "Fold | None" = None
    frontier: "OpenFrontier | None" = None
    resumes: np.ndarray | None = None  # (cases,) the frontier's case that each refines, or -1
    hints: "Hints | None" = None
    stalled: bool = False
    cached: int = 0  # how many records on disk added to this


class Fact(Protocol):
    @property
    def nbytes(self) -> int: ...

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        """Add whatever still holds for the new problem; say whether there was anything."""


class ProvedCases(NamedTuple):
    """These cases have no point. That assumes their boxes and rows, so it passes to refinements."""

    proved: np.ndarray  # (cases,) bool

    @property
    def nbytes(self) -> int:
        return self.proved.nbytes

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        proved = (relation.refines & self.proved).any(1)
        inheritance.proved |= proved
        return bool(proved.any())


class LearnedConflicts(NamedTuple):
    """A case has no point with these phases. That passes to its refinements: the paper's method.

    A conflict must assume nothing else: `search.learning` records none that might.
    """

    pool: Pool

    @property
    def nbytes(self) -> int:
        return self.pool.nbytes

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        refines = relation.refines & ~inheritance.proved[:, None]
        if not refines.any():
            return False
        conflicts = self.pool.conflicts()
        pairs = np.argwhere(refines & (np.bincount(conflicts.case, minlength=refines.shape[1]) > 0))
        inheritance.conflicts += [conflicts.for_case(old, new) for new, old in pairs.tolist()]
        return len(pairs) > 0


class ConflictMultipliers(NamedTuple):
    """Conflicts with the multipliers that closed them. Those assume nothing, as they are tested."""

    kept: Kept

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.kept.parts)

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        if inheritance.multipliers is None and relation.same_question:
            inheritance.multipliers = self.kept
        return inheritance.multipliers is self.kept


class BoxConflicts(NamedTuple):
    """Conflicts whose literals are bounds on inputs, kept as the boxes that they leave.

    Each closed or clipped part of a box is one. A covered case has no point outside its boxes, and
    that passes to its refinements.
    """

    case: np.ndarray  # (boxes,)
    ends: np.ndarray  # (boxes, 2, the graph's inputs)
    share: np.ndarray  # (boxes,)
    covered: np.ndarray  # (cases,) bool

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        if inheritance.boxes is not None:
            return False
        usable = relation.refines & self.covered
        if not (usable.any(1) | inheritance.proved).all():
            return False
        case, index = np.nonzero(usable.argmax(1)[:, None] == self.case)
        own = relation.new.boxes[case % len(relation.new.boxes)]
        low = np.maximum(own[:, 0], self.ends[index, 0])
        high = np.minimum(own[:, 1], self.ends[index, 1])
        left = (low <= high).all(1) & ~inheritance.proved[case]
        inheritance.boxes = BoxConflicts(
            case[left], np.stack([low, high], 1)[left], self.share[index[left]], usable.any(1)
        )
        inheritance.proved |= np.bincount(case[left], minlength=len(usable)) == 0
        return True


class NeuronBounds(NamedTuple):
    """Each neuron's ends. They assume the box and no row, so they pass to any box within it."""

    bounds: Tensor  # (2, the graph's hidden neurons)

    @property
    def nbytes(self) -> int:
        return self.bounds.nbytes

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        if inheritance.neurons is None and relation.old.region.contains(relation.new.region):
            inheritance.neurons = self
        return inheritance.neurons is self


class Fold(NamedTuple):
    """A root, perhaps folded. It assumes the box of `neurons`, and computes the old forms.

    It also keeps that box's rounding margin, which would swamp far smaller numbers.
    """

    root: Root
    neurons: NeuronBounds

    @property
    def nbytes(self) -> int:
        graph = self.root.graph.ranges.bounds.nbytes if self.root.graph else 0
        return self.root.ranges.bounds.nbytes + self.root.system.own_bytes + graph

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        if inheritance.neurons is self.neurons and relation.old.forms == relation.new.forms:
            old, new = (np.abs(one.region.ends).sum() for one in (relation.old, relation.new))
            inheritance.fold = self if old <= _FOLD_RANGE * new else None
        return inheritance.fold is self


class OpenFrontier(NamedTuple):
    """A covered case has no point outside these domains. That passes to its refinements.

    The domains live on `fold`, so they assume what it does.
    """

    fold: Fold
    mode: Mode
    domains: Domains
    covered: np.ndarray  # (cases,) bool
    by_path: bool  # each domain assumes only its case and its path, and so may become a conflict
    work: float  # that went into it

    @property
    def nbytes(self) -> int:
        return self.domains.nbytes

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        if inheritance.fold is self.fold:
            usable = relation.refines & self.covered
            inheritance.frontier = self
            inheritance.resumes = np.where(usable.any(1), usable.argmax(1), -1)
        return inheritance.frontier is self


class Hints(NamedTuple):
    """Splits and multipliers that worked. They assume nothing, as all is bounded again.

    They are worth trying for the same question about a nearby box.
    """

    multipliers: Leaves | None  # one for each case, unsplit
    leaves: list[Leaves]  # in parts
    work: float  # that went into the tree behind `leaves`
    level: int  # of its root
    source: Problem | None  # that it proved
    neuron_trees: NeuronTrees | None

    @property
    def nbytes(self) -> int:
        parts = (self.multipliers, *self.leaves, self.neuron_trees)
        return sum(array.nbytes for part in parts for array in part or ())

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        new = relation.new
        old = relation.old
        if (
            inheritance.hints is None
            and relation.same_question
            and old.shares_box
            and new.shares_box
            and old.region.overlap(new.region) > _NEARBY
        ):
            inheritance.hints = self
        return inheritance.hints is self

    def were_for_part_of(self, problem: Problem) -> bool:
        """Then no fresh tree is likely to be smaller than the one behind `leaves`."""
        return bool(self.source and refinement.refinements(self.source, problem).any(1).all())


class Stalled:
    """An attack failed, and so did a short search. That assumes nothing, and only orders moves."""

    nbytes = 0

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        same = relation.new.region.contains(relation.old.region) and bool(relation.refines.any())
        inheritance.stalled |= same
        return same


class Record(NamedTuple):
    """The facts of one problem, the most valuable first. Each may rest on those before it."""

    problem: Problem
    facts: list[Fact]

    @property
    def nbytes(self) -> int:
        problem = self.problem
        boxes = problem.region.ends.nbytes * (1 if problem.shares_box else len(problem.cases))
        return 2048 + boxes + problem.limits.nbytes + sum(fact.nbytes for fact in self.facts)

    def only(self, *kinds: type) -> "Record":
        return Record(self.problem, [fact for fact in self.facts if isinstance(fact, kinds)])

    def apply(self, problem: Problem, inheritance: Inheritance) -> bool:
        relation = Relation(problem, self.problem)
        return sum(fact.apply(relation, inheritance) for fact in self.facts) > 0
