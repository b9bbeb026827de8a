"""What one query leaves for the next: each kind of fact, what it assumes, and when it applies.

A *lemma* says that some set has no unsafe point: a whole case, a case with some phases fixed, or
all that lies beyond a neuron's range. It is about one graph in one arithmetic, and it assumes the
region and the rows that it was proved under. There is one test of when it applies: whatever is
impossible in a case is impossible in every case that *refines* it, by having a smaller region and
stricter rows. A lemma speaks of neurons by their names, so it serves any fold on any device.

A *hint* assumes nothing, because all that it says is checked again. It may come from another
region, and even from other weights. It can only change how long a query takes.

To add a kind, write a `Fact`, name it in `base/parts.py`, and have `planning/warm_start.py` record
it and use it.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple, TypeVar, cast

import numpy as np
from torch import Tensor

from incbab.base.names import Names
from incbab.base.parts import Part
from incbab.conflicts.pool import Conflicts, Pool
from incbab.lemmas import refinement
from incbab.lemmas.trace import Trace
from incbab.properties.problem import Problem

_NEARBY = 0.5  # the overlap of two boxes below which a fresh tree beats a replayed one

F = TypeVar("F", bound="Fact")


@dataclass(frozen=True)
class Relation:
    """How a new problem stands to an old one."""

    new: Problem
    old: Problem

    @cached_property
    def refines(self) -> np.ndarray:
        """(new cases, old cases) bool."""
        return refinement.refinements(self.new, self.old)

    @cached_property
    def same_question(self) -> bool:
        """Whether the cases have the same forms, whatever their regions and limits."""
        if self.old.forms != self.new.forms:
            return False
        return np.array_equal(self.old.limits < np.inf, self.new.limits < np.inf)


@dataclass
class Inheritance:
    """What a new problem may start from. Only a fact's `apply` fills it in."""

    proved: np.ndarray  # (cases,) bool
    conflicts: list[Conflicts] = field(default_factory=list)
    facts: dict[type, "Fact"] = field(default_factory=dict)  # one at most of each other kind
    used: set[Part] = field(default_factory=set)
    cached: int = 0  # how many records on disk added to this

    @classmethod
    def nothing(cls, problem: Problem) -> "Inheritance":
        return cls(np.zeros(len(problem.cases), bool))

    def get(self, kind: type[F]) -> F | None:
        return cast(F | None, self.facts.get(kind))

    def take(self, fact: "Fact") -> bool:
        """The first of its kind stays, as the store offers the best first. Say if that is this."""
        return self.facts.setdefault(type(fact), fact) is fact

    def only_hints(self) -> "Inheritance":
        """A proof must derive all that it uses, so it can take over no lemma."""
        hints = {kind: fact for kind, fact in self.facts.items() if isinstance(fact, Hints)}
        return Inheritance(np.zeros_like(self.proved), facts=dict(hints))


class Fact:
    part: ClassVar[Part]
    is_hint: ClassVar[bool] = False
    is_conflict: ClassVar[bool] = False  # only these pass on under `--reuse conflicts`
    is_on_device: ClassVar[bool] = False  # then it goes when that device runs out of memory

    @property
    def nbytes(self) -> int:
        raise NotImplementedError

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        """Add whatever still holds for the new problem; say whether there was anything."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class ProvedCases(Fact):
    """These cases have no point. So neither has any case that refines one of them."""

    part = Part.PROVED_CASES

    proved: np.ndarray  # (cases,) bool

    @property
    def nbytes(self) -> int:
        return self.proved.nbytes

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        proved = (relation.refines & self.proved).any(1)
        inheritance.proved |= proved
        return bool(proved.any())


@dataclass(frozen=True, eq=False)
class LearnedConflicts(Fact):
    """A case has no point with these phases. That passes to its refinements: the paper's method.

    A conflict must assume nothing else: `search.learning` records none that might.
    """

    part = Part.CONFLICTS
    is_conflict = True

    pool: Pool

    @property
    def nbytes(self) -> int:
        return self.pool.nbytes

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        refines = relation.refines & ~inheritance.proved[:, None]
        if not refines.any():
            return False
        conflicts = self.pool.conflicts()
        has_conflicts = np.bincount(conflicts.case, minlength=refines.shape[1]) > 0
        pairs = np.argwhere(refines & has_conflicts).tolist()
        inheritance.conflicts += [conflicts.for_case(old, new) for new, old in pairs]
        return bool(pairs)


@dataclass(frozen=True, eq=False)
class NeuronRanges(Fact):
    """Each neuron's ends. They assume the region and no row, so they pass to any within it."""

    part = Part.RANGES

    names: Names
    bounds: Tensor  # (2, those neurons), on the host

    @property
    def nbytes(self) -> int:
        return self.bounds.nbytes

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        if inheritance.get(NeuronRanges):
            return False
        return relation.old.region.contains(relation.new.region) and inheritance.take(self)


@dataclass(frozen=True, eq=False)
class Hints(Fact):
    """Splits and multipliers that worked: worth a try for the same question about a nearby box."""

    part = Part.HINTS
    is_hint = True

    whole_cases: Trace | None = None  # the multipliers of each case, before any split
    case_trees: Trace | None = None
    neuron_trees: Trace | None = None  # whose goal is twice a name, plus one for the upper end
    work: float = 0.0  # that went into `case_trees`
    level: int = 0  # of their root
    source: Problem | None = None  # that they proved; None if they were read from a proof
    quadratic_trees: Trace | None = None  # of the cases that the quadratic bound closed
    quadratic_source: Problem | None = None  # the same for those

    @property
    def nbytes(self) -> int:
        traces = (self.whole_cases, self.case_trees, self.neuron_trees, self.quadratic_trees)
        return sum(trace.nbytes for trace in traces if trace)

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        new = relation.new
        old = relation.old
        if inheritance.get(Hints) or not (new.shares_box and old.shares_box):
            return False
        is_nearby = relation.same_question and old.region.overlap(new.region) > _NEARBY
        return is_nearby and inheritance.take(self)

    def were_for_part_of(self, problem: Problem) -> bool:
        """Then no fresh tree is likely to be smaller than `case_trees`."""
        return bool(self.source and refinement.refinements(self.source, problem).any(1).all())


class Stalled(Fact):
    """An attack failed, and so did a short search. That only changes the order of the moves."""

    part = Part.STALLED
    nbytes = 0

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        is_same = relation.new.region.contains(relation.old.region) and relation.refines.any()
        return bool(is_same) and inheritance.take(self)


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
        used = [fact.part for fact in self.facts if fact.apply(relation, inheritance)]
        inheritance.used.update(used)
        return bool(used)
