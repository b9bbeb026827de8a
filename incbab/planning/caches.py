"""Facts that are tensors in the search's own form. Losing one costs only time."""

from dataclasses import dataclass, replace

import numpy as np

from incbab.base.parts import Part
from incbab.bounds.neurons import Root
from incbab.bounds.quadratic.multipliers import Certificate
from incbab.lemmas.lemma import Fact, Inheritance, NeuronRanges, Relation
from incbab.search.compact import Saved
from incbab.search.modes import Mode
from incbab.search.shortening import Kept

_FOLD_RANGE = 1024  # how much smaller a box's numbers may be, before it is better folded anew


@dataclass(frozen=True, eq=False)
class Fold(Fact):
    """A root, perhaps folded. It assumes the region of `ranges`, and computes the old forms.

    It also keeps that region's rounding margin, which would swamp far smaller numbers.
    """

    part = Part.OLD_FOLD
    is_on_device = True

    root: Root
    ranges: NeuronRanges

    @property
    def nbytes(self) -> int:
        graph = self.root.graph.ranges.bounds.nbytes if self.root.graph else 0
        return self.root.ranges.bounds.nbytes + self.root.system.own_bytes + graph

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        if inheritance.get(NeuronRanges) is not self.ranges:
            return False
        old_size = np.abs(relation.old.region.ends).sum()
        new_size = np.abs(relation.new.region.ends).sum()
        suits = relation.old.forms == relation.new.forms and old_size <= _FOLD_RANGE * new_size
        return suits and inheritance.take(self)


@dataclass(frozen=True, eq=False)
class OpenFrontier(Fact):
    """A covered case has no point outside these domains. That passes to its refinements."""

    part = Part.FRONTIER
    is_on_device = True

    saved: Saved
    mode: Mode
    covered: np.ndarray  # (cases,) bool
    by_path: bool  # each domain assumes only its case and its path, and so may become a conflict
    work: float  # that went into it
    fold: Fold | None  # that suits the domains best
    resumes: np.ndarray | None = None  # once inherited: the old case that each refines, or -1

    @property
    def nbytes(self) -> int:
        return self.saved.nbytes

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        has_its_fold = inheritance.get(Fold) is self.fold  # and so the forms are the same
        return has_its_fold and inheritance.take(self._for(relation))

    def _for(self, relation: Relation) -> "OpenFrontier":
        usable = relation.refines & self.covered  # (new cases, old cases)
        if self.mode.is_joint:  # its domains know each case by its row
            is_alike = relation.same_question and relation.new.shares_box
            usable &= is_alike and np.eye(len(usable), dtype=bool)
        return replace(self, resumes=np.where(usable.any(1), usable.argmax(1), -1))


class BoxConflicts(OpenFrontier):
    """Conflicts whose literals are bounds on inputs, kept as the boxes that they leave.

    Each closed or clipped part of a box is one. They say nothing of neurons or rows.
    """

    part = Part.BOX_CONFLICTS
    is_conflict = True
    is_on_device = False

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        if inheritance.get(BoxConflicts):
            return False
        own = self._for(relation)
        assert own.resumes is not None
        if not ((own.resumes >= 0) | inheritance.proved).all():
            return False
        # A case whose box meets none of those that were left has no point.
        case, index = np.nonzero(own.resumes[:, None] == self.saved.domains.case.numpy())
        left = self.saved.domains.box.numpy()[index]
        new = relation.new.boxes[case % len(relation.new.boxes)][:, :, self.saved.free]
        meets = ((left[:, 0] <= new[:, 1]) & (new[:, 0] <= left[:, 1])).all(1)
        inheritance.proved |= np.bincount(case[meets], minlength=len(own.resumes)) == 0
        return inheritance.take(own)


@dataclass(frozen=True, eq=False)
class ClosedDomains(Fact):
    """Conflicts with the multipliers that closed them. Those assume nothing, as they are tested."""

    part = Part.CLOSED_DOMAINS
    is_hint = True
    is_conflict = True

    kept: Kept

    @property
    def nbytes(self) -> int:
        return self.kept.closed.nbytes

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        if inheritance.get(ClosedDomains):
            return False
        return relation.same_question and inheritance.take(self)


@dataclass(frozen=True, eq=False)
class Convexity(Fact):
    """A form is convex on one fold. That assumes nothing else, so it goes where the fold goes."""

    part = Part.CONVEXITY

    certificate: Certificate

    @property
    def nbytes(self) -> int:
        return self.certificate.convex.factor_bytes

    def apply(self, relation: Relation, inheritance: Inheritance) -> bool:
        fold = inheritance.get(Fold)
        system = self.certificate.convex.reduced.system
        return fold is not None and fold.root.system.layout is system and inheritance.take(self)
