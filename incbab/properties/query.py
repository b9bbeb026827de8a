"""A query describes the *unsafe* set, as a union of cases. It is `sat` if any case has a point."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from incbab.base.errors import InputError
from incbab.properties.region import Region

Terms = tuple[tuple[int, float], ...]  # (flat index, coefficient), by ascending index


class Form(NamedTuple):
    """A linear function of the inputs and outputs."""

    inputs: Terms
    outputs: Terms


class ExactRow(NamedTuple):
    """A row as its file states it, where float64 cannot."""

    inputs: tuple[tuple[int, Fraction], ...]
    outputs: tuple[tuple[int, Fraction], ...]
    limit: Fraction


class Row(NamedTuple):
    """`form <= limit`, or `<` if strict. A proof for `<=` serves both.

    Proofs use `form` and `limit`: the limit is rounded up, and `bounds.lowering` charges for
    the rounding of the coefficients. Witnesses are held to the exact row.
    """

    form: Form
    limit: float
    strict: bool = False
    exact: ExactRow | None = None
    literal: str = ""  # in a plain bound on an input: the number as it was written

    def as_exact(self) -> ExactRow:
        if self.exact:
            return self.exact
        inputs, outputs = (tuple((i, Fraction(c)) for i, c in part) for part in self.form)
        return ExactRow(inputs, outputs, Fraction(self.limit))

    def terms(self, x: np.ndarray, y: np.ndarray) -> list[float]:
        """Of the form, at this input and output."""
        terms = [c * float(x[i]) for i, c in self.form.inputs]
        return terms + [c * float(y[i]) for i, c in self.form.outputs]

    def holds(self, x: np.ndarray, y: np.ndarray) -> bool:
        terms = self.terms(x, y)
        excess = sum(terms) - self.limit
        size = sum(map(abs, terms)) + abs(self.limit)
        if not math.isfinite(size) or abs(excess) > 1e-9 * size + 1e-300:
            return excess < 0
        inputs, outputs, limit = self.as_exact()
        pairs = [(c, x[i]) for i, c in inputs] + [(c, y[i]) for i, c in outputs]
        value = sum(c * Fraction(float(number)) for c, number in pairs)
        return value < limit if self.strict else value <= limit

    def fails_throughout(self, ends: np.ndarray) -> bool:
        """Whether no outputs within `ends` (2, outputs) meet the row; exactly, so ties count."""
        worst = [float(ends[int(c < 0), i]) for i, c in self.form.outputs]
        if self.form.inputs or not all(map(math.isfinite, worst)):
            return False
        _, outputs, limit = self.as_exact()
        least = sum(c * Fraction(end) for (_, c), end in zip(outputs, worst, strict=True))
        return least >= limit if self.strict else least > limit


def rounded_up(value: Fraction) -> float:
    """The least float64 that is no smaller; infinite if `value` is too large either way."""
    if abs(value) > 1e308:
        return math.inf
    nearest = float(value)
    return nearest if nearest >= value else math.nextafter(nearest, math.inf)


class Case(NamedTuple):
    """The inputs in a box at which every row holds."""

    region: Region
    rows: tuple[Row, ...]
    stated: tuple[Row, ...] | None = (
        None  # the model's rows, where `rows` look behind its last node
    )

    def holds(self, x: np.ndarray, y: np.ndarray) -> bool:
        return all(row.holds(x, y) for row in (self.rows if self.stated is None else self.stated))


class Variable(NamedTuple):
    """A tensor as VNN-LIB 2.0 declares it."""

    name: str
    element: str
    shape: tuple[int, ...]
    is_output: bool = False
    node: str = ""  # of a hidden tensor, which counts as an output: its name in the model

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class DeclaredNetwork(NamedTuple):
    name: str
    equal_to: str  # the network whose file it shares; else its own name
    variables: tuple[Variable, ...]


class View(NamedTuple):
    """What a VNN-LIB 2.0 query looks at, where that is more than one network's outputs.

    Its inputs are those of all the networks. Its outputs are each network's hidden tensors and
    outputs, and then the products.
    """

    networks: tuple[DeclaredNetwork, ...]
    ties: tuple[int, ...]  # for each input, the first one that it is asserted to equal
    products: tuple[tuple[tuple[int, int], ...], ...]  # each factor is (is_output, index)


@dataclass(frozen=True, eq=False)
class Query:
    """Is there an input in one of these cases?"""

    cases: tuple[Case, ...]
    inputs: int
    outputs: int
    source: str = "the query"  # for messages
    network_name: str | None = None  # these two come from VNN-LIB 2.0 files alone
    variables: tuple[Variable, ...] = ()
    unbounded: str = ""  # if so, why the boxes are only a part of the region: `sat` alone counts
    lists_outputs: bool = True  # if not, the network may have more, which the query does not use
    view: View | None = None
    vacuous: str = ""  # if its file leaves no input to ask about, which range is empty

    @property
    def is_from_file(self) -> bool:
        return self.source != Query.source

    def check_fits(self, inputs: int, outputs: int, element: str) -> None:
        if self.view:  # each of its networks is checked when they are put together
            return
        for declared in {v.element for v in self.variables if not v.is_output} - {"real", element}:
            raise InputError(
                f"{self.source}: the input is declared {declared}, but the network's is {element}"
            )
        if (
            self.inputs != inputs
            or self.outputs > outputs
            or (self.lists_outputs and self.outputs < outputs)
        ):
            raise InputError(
                f"{self.source}: the property has {self.inputs} inputs and {self.outputs} outputs, "
                f"but the network has {inputs} and {outputs}"
            )

    def require_bounded(self) -> None:
        if self.unbounded:
            raise InputError(f"{self.source}: {self.unbounded}")

    @cached_property
    def regions(self) -> tuple[Region, ...]:
        return tuple(dict.fromkeys(case.region for case in self.cases))
