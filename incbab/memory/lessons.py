"""The lessons of earlier queries, within a memory budget; the least recently used go first."""

from collections import OrderedDict, deque
from collections.abc import Collection
from itertools import islice, takewhile

import numpy as np

from incbab.memory import refinement
from incbab.search.lesson import Inheritance, Lesson
from incbab.search.problem import Problem
from incbab.spec.query import Box

_MAX_LESSONS = 2048
_MAX_CONSULTED = 64  # of those whose boxes may contain the new one, the smallest
_BLOCKS = 16
_SEEDS, _SEEDED_POINTS = 4, 16


def signature(box: Box) -> np.ndarray:
    """Sums over blocks of inputs. A box within another has no larger sum, rounded or not."""
    inputs = box.ends.shape[1]
    sums = np.add.reduceat(box.ends, np.arange(_BLOCKS) * inputs // _BLOCKS, axis=1)
    return np.concatenate([-sums[0], sums[1]])


class Memory:
    def __init__(self, reuse: str, budget_bytes: int) -> None:
        self._reuse, self._budget = reuse, budget_bytes
        self._slots: OrderedDict[int, tuple[object, Lesson, int]] = OrderedDict()  # owner, bytes
        self._free: list[int] = []
        self._signatures = np.full((_MAX_LESSONS, 2 * _BLOCKS), np.nan)
        self._seeds: deque[np.ndarray] = deque(maxlen=_SEEDS)
        self._latest_tree: int | None = None
        self.nbytes = 0

    def remember_witness(self, x: np.ndarray) -> None:
        if self._reuse == "full":
            self._seeds.appendleft(x.ravel().astype(float))

    def within_level(self, lesson: Lesson) -> Lesson:
        """The paper's method passes on conflicts and nothing else."""
        if self._reuse == "conflicts":
            return Lesson(lesson.problem, np.zeros_like(lesson.proved), lesson.conflicts)
        return lesson

    def remember(self, owner: object, lesson: Lesson) -> None:
        """`owner` stands for the query, so that a later one can name it."""
        if self._reuse == "off" or not (
            lesson.conflicts.size or lesson.root or lesson.proved.any()
        ):
            return
        if lesson.nbytes > self._budget:
            lesson = Lesson(lesson.problem, lesson.proved, neurons=lesson.neurons)
        size = lesson.nbytes
        while self._slots and (
            self.nbytes + size > self._budget or len(self._slots) == _MAX_LESSONS
        ):
            self._forget_oldest()
        if size <= self._budget:
            slot = self._free.pop() if self._free else len(self._slots)
            self._slots[slot] = (owner, lesson, size)
            self._signatures[slot] = signature(lesson.problem.box)
            self.nbytes += size
            self._latest_tree = slot if lesson.starts else self._latest_tree

    def _forget_oldest(self) -> None:
        slot, (_, _, size) = self._slots.popitem(last=False)
        self._signatures[slot] = np.nan
        self._free.append(slot)
        self.nbytes -= size
        self._latest_tree = None if slot == self._latest_tree else self._latest_tree

    def inheritance(self, problem: Problem, owners: Collection[object] | None) -> Inheritance:
        """From the lessons of `owners`, or of all queries, that `problem` refines."""
        heir = Inheritance(np.zeros(len(problem.cases), bool))
        if owners is None or owners:
            heir.relative = self._relative(problem)
        for slot in self._candidates(problem) if self._slots else ():
            owner, lesson, _ = self._slots[slot]
            if (owners is None or owner in owners) and inherit(heir, problem, lesson):
                self._slots.move_to_end(slot)
                if heir.proved.all():
                    break
        return heir

    def _candidates(self, problem: Problem) -> list[int]:
        signatures = self._signatures[: len(self._slots) + len(self._free)]
        slots = np.flatnonzero((signatures >= signature(problem.box)).all(1))[::-1]
        return list(slots[np.argsort(signatures[slots].sum(1), kind="stable")][:_MAX_CONSULTED])

    def seeds(self, problem: Problem) -> list[np.ndarray]:
        """The newest witnesses, as far back as they lie about as near to the box as it is wide."""
        box, newest = problem.box, islice(self._seeds, max(1, _SEEDED_POINTS // len(problem.cases)))
        width = 2 * (box.upper - box.lower).sum()
        return list(
            takewhile(lambda x: np.abs(x - x.clip(box.lower, box.upper)).sum() <= width, newest)
        )

    def _relative(self, problem: Problem) -> Lesson | None:
        """The latest tree, if it answered the same question about an overlapping box."""
        if self._latest_tree is None:
            return None
        lesson = self._slots[self._latest_tree][1]
        old = lesson.problem
        alike = old.forms == problem.forms and np.array_equal(
            old.limits < np.inf, problem.limits < np.inf
        )
        if not (alike and old.shares_box and problem.shares_box):
            return None
        return lesson if old.box.overlap(problem.box) > 0.5 else None


def inherit(heir: Inheritance, problem: Problem, lesson: Lesson) -> bool:
    """Add to `heir` what `lesson` proves about `problem`; say whether there was anything."""
    refines = refinement.refinements(problem, lesson.problem)
    heir.proved |= (refines & lesson.proved).any(1)
    refines_open = refines & ~heir.proved[:, None]
    if lesson.conflicts.size and refines_open.any():
        conflicts = lesson.conflicts.conflicts()
        pairs = np.argwhere(
            refines_open & (np.bincount(conflicts.case, minlength=refines.shape[1]) > 0)
        )
        heir.conflicts += [conflicts.for_case(old, new) for new, old in pairs.tolist()]
    if (
        heir.parent is None
        and lesson.neurons is not None
        and lesson.problem.box.contains(problem.box)
    ):
        heir.parent = lesson
        if lesson.unfinished and lesson.problem.forms == problem.forms:
            usable = refines_open & lesson.unfinished.covered
            heir.resumes = np.where(usable.any(1), usable.argmax(1), -1)
    return bool(refines.any()) or heir.parent is lesson
