"""What the engine is asked: is there a point in any of these cases?

A query describes the *unsafe* set as a union of *cases*. A case is a region of inputs with some
*rows*, each of which limits a linear *form* of the inputs x and the outputs y:

    x in region   and   form_j(x, y) <= limit_j   for every j

One point in one case makes the query `sat`. It is `unsat` once every case is shown to be empty.

Bounding the neurons in a region is the dearest step of an easy query, and does not depend on any
row. So cases with the same region are solved together, as one *problem*. The forms of all its cases
become one last layer of the network, and each case is then just a row of limits on that layer.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from incbab.properties.query import Case, Form, Row
from incbab.properties.region import Region

FEW_INPUTS = 12  # up to here, splitting inputs beats splitting many neurons, and sampling pays
HALVABLE_INPUTS = 40  # with more, it never does
_FEW_REGIONS = 8  # up to here each gets its own root, which is tighter than one for their hull
# A larger problem shares more work, but its root is looser and every domain carries all its forms.
_MAX_CASES = 2048
_POOLED_CASES = 256
_MAX_FORMS = 256
_ALWAYS = (Row(Form((), ()), 1.0),)  # 0 <= 1 stands in for a conjunction of no rows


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
        if self.shares_box:
            return self.region.ends[None]
        return np.stack([case.region.ends for case in self.cases])

    @cached_property
    def forms(self) -> tuple[Form, ...]:
        """Sorted, so that related problems get the same last layer."""
        return tuple(sorted({row.form for case in self.cases for row in case.rows or _ALWAYS}))

    @cached_property
    def limits(self) -> np.ndarray:
        """(cases, forms); infinite where a case does not use a form."""
        column_of = {form: column for column, form in enumerate(self.forms)}
        limits = np.full((len(self.cases), len(self.forms)), np.inf)
        for number, case in enumerate(self.cases):
            for row in case.rows or _ALWAYS:
                place = (number, column_of[row.form])
                limits[place] = min(row.limit, limits[place])  # of two limits, the stricter counts
        return limits

    @cached_property
    def conjunctive(self) -> bool:
        """Whether some case has several rows."""
        return any(len(case.rows) > 1 for case in self.cases)

    @cached_property
    def has_a_row_each(self) -> bool:
        """Whether the cases have one region, and each limits just one form that no other does."""
        is_used = self.limits < np.inf
        return self.shares_box and all((is_used.sum(axis) == 1).all() for axis in (0, 1))

    @cached_property
    def free_inputs(self) -> int:
        return int(np.count_nonzero(self.region.lower < self.region.upper))


def problems(cases: Sequence[Case], may_pool: bool, dear_root: bool = False) -> Iterator[Problem]:
    """One for each region or, if `may_pool`, many small boxes side by side within their hull.

    With a `dear_root`, more forms are put up with, so that fewer roots are needed.
    """
    most_forms = _MAX_CASES if dear_root else _MAX_FORMS
    by_region: dict[Region, list[Case]] = {}
    for case in cases:
        by_region.setdefault(case.region, []).append(case)
    if may_pool and _are_many_small_boxes(list(by_region)):
        yield from _pooled(cases, most_forms)
        return
    for region, group in by_region.items():
        for chunk in _chunks(group, _MAX_CASES, most_forms):
            yield Problem(region, chunk)


def _are_many_small_boxes(regions: list[Region]) -> bool:
    if len(regions) <= _FEW_REGIONS or any(region.ball for region in regions):
        return False
    return len(regions[0].lower) <= FEW_INPUTS


def _pooled(cases: Sequence[Case], most_forms: int) -> Iterator[Problem]:
    """Neighbours go together, since few neurons are open in a small hull."""
    corners = np.stack([case.region.lower for case in cases])  # (cases, inputs)
    widest = np.ptp(corners, axis=0).argmax()
    order = np.argsort(corners[:, widest], kind="stable")
    for chunk in _chunks([cases[index] for index in order], _POOLED_CASES, most_forms):
        hull = Region.hull(np.stack([case.region.ends for case in chunk]))
        yield Problem(hull, chunk)


def _chunks(cases: Sequence[Case], size: int, most_forms: int) -> Iterator[tuple[Case, ...]]:
    """Runs of at most `size` cases. A run also ends once it has more than `most_forms` forms."""
    start = 0
    forms = set[Form]()
    for index, case in enumerate(cases):
        if index - start == size or len(forms) > most_forms:
            yield tuple(cases[start:index])
            start = index
            forms = set()
        forms.update(row.form for row in case.rows)
    yield tuple(cases[start:])
