"""A query cut into problems: groups of cases that can share one root."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from incbab.properties.query import Case, Form, Region, Row

FEW_INPUTS = 12  # up to here, splitting inputs beats splitting many neurons, and sampling pays
HALVABLE_INPUTS = 40  # with more, it never does
_FEW_BOXES = 8  # up to here each gets its own root, which is tighter than one for their hull
# A larger problem shares more work, but its root is looser and every domain carries all its forms.
_MAX_CASES = 2048
_POOLED_CASES = 256
_MAX_FORMS = 256
_ALWAYS = (Row(Form((), ()), 1.0),)  # stands in for a conjunction of no rows


@dataclass(frozen=True, eq=False)
class Problem:
    region: Region  # contains every case's
    cases: tuple[Case, ...]

    @cached_property
    def shares_box(self) -> bool:
        return all(case.region is self.region for case in self.cases)

    @cached_property
    def boxes(self) -> np.ndarray:
        """(cases, 2, inputs), or (1, 2, inputs) if they share one."""
        return (
            self.region.ends[None]
            if self.shares_box
            else np.stack([c.region.ends for c in self.cases])
        )

    @cached_property
    def forms(self) -> tuple[Form, ...]:
        return tuple(sorted({row.form for case in self.cases for row in case.rows or _ALWAYS}))

    @cached_property
    def limits(self) -> np.ndarray:
        """(cases, forms); infinite where a case does not use a form."""
        column = {form: index for index, form in enumerate(self.forms)}
        limits = np.full((len(self.cases), len(column)), np.inf)
        for index, case in enumerate(self.cases):
            for form, limit, *_ in case.rows or _ALWAYS:
                limits[index, column[form]] = min(limit, limits[index, column[form]])
        return limits

    @cached_property
    def conjunctive(self) -> bool:
        return any(len(case.rows) > 1 for case in self.cases)

    @cached_property
    def free_inputs(self) -> int:
        return int(np.count_nonzero(self.region.lower < self.region.upper))


def _chunks(cases: Sequence[Case], size: int, most_forms: int) -> Iterator[tuple[Case, ...]]:
    start = 0
    forms = set[Form]()
    for index, case in enumerate(cases):
        if index - start == size or len(forms) > most_forms:
            yield tuple(cases[start:index])
            start = index
            forms = set()
        forms.update(row.form for row in case.rows)
    yield tuple(cases[start:])


def problems(cases: Sequence[Case], may_pool: bool, dear_root: bool = False) -> Iterator[Problem]:
    """One for each box or, if `may_pool`, many small boxes side by side within their hull."""
    most_forms = _MAX_CASES if dear_root else _MAX_FORMS
    by_box: dict[Region, list[Case]] = {}
    for case in cases:
        by_box.setdefault(case.region, []).append(case)
    may_pool = may_pool and not any(box.ball for box in by_box)  # a hull would forget them
    if may_pool and len(by_box) > _FEW_BOXES and len(cases[0].region.lower) <= FEW_INPUTS:
        # Neighbours go together: in a small hull, few neurons are open.
        corners = np.stack([case.region.lower for case in cases])
        order = np.argsort(corners[:, np.ptp(corners, axis=0).argmax()], kind="stable")
        for chunk in _chunks([cases[index] for index in order], _POOLED_CASES, most_forms):
            yield Problem(Region.hull(np.stack([case.region.ends for case in chunk])), chunk)
    else:
        for box, group in by_box.items():
            yield from (Problem(box, chunk) for chunk in _chunks(group, _MAX_CASES, most_forms))
