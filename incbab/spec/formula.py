"""From a parsed assertion to a disjunction of conjunctions of rows."""

import itertools
import math
import re
from collections.abc import Iterable

from incbab.clock import Deadline
from incbab.spec.declarations import INPUT, Declarations
from incbab.spec.query import Form, Row
from incbab.spec.syntax import Node, SyntaxProblem, shown

MAX_CASES = 1_000_000
MAX_ROWS = 20_000_000  # summed over the cases
_NUMBER = re.compile(r"[+-]?([0-9]++\.?[0-9]*+|\.[0-9]++)([eE][+-]?[0-9]++)?")
# Each comparison of `a` with `b` as (or (and ...)) of (sign, strict): sign * (a - b) <= 0.
_COMPARISONS = {
    "<=": [[(1, False)]],
    "<": [[(1, True)]],
    ">=": [[(-1, False)]],
    ">": [[(-1, True)]],
    "=": [[(1, False), (-1, False)]],
    "==": [[(1, False), (-1, False)]],
    "!=": [[(1, True)], [(-1, True)]],
}
_CONSTANT = (-1, 0)

Disjunction = list[tuple[Row, ...]]
Linear = dict[tuple[int, int], float]  # (side, index) or _CONSTANT -> coefficient


class FormulaReader:
    def __init__(self, declarations: Declarations, deadline: Deadline) -> None:
        self._declarations, self._deadline = declarations, deadline
        self._forms: dict[Form, Form] = {}  # equal forms share one object

    def plain_bound(self, term: Node | str) -> Row | None:
        """A shortcut for `(<= X_i number)` and `(>= X_i number)`; an image has thousands."""
        if len(term) != 3 or term[0] not in ("<=", ">="):
            return None
        name, number = term[1], term[2]
        if not (isinstance(name, str) and isinstance(number, str) and _NUMBER.fullmatch(number)):
            return None
        side, index = self._declarations.find(name) or _CONSTANT
        sign = 1.0 if term[0] == "<=" else -1.0
        if side != INPUT or math.isinf(limit := float(number)):
            return None
        return Row(Form(((index, sign),), ()), sign * limit + 0.0)

    def read(self, term: Node | str, parent: Node) -> Disjunction:
        if isinstance(term, str):
            raise SyntaxProblem(parent, f"expected a comparison but found {shown(term)}", term)
        if bound := self.plain_bound(term):
            return [(bound,)]
        head = term[0] if term else ""
        if head == "and":
            return self.conjoin([self.read(part, term) for part in term[1:]], term)
        if head == "or":
            cases: Disjunction = []
            rows = 0
            for part in term[1:]:
                added = self.read(part, term)
                cases += added
                rows += sum(map(len, added))
                self._check_size(len(cases), rows, term)
            return cases
        if not isinstance(head, str) or head not in _COMPARISONS:
            raise SyntaxProblem(term, f"expected 'and', 'or' or a comparison, not {shown(head)}")
        if len(term) != 3:
            raise SyntaxProblem(term, f"'{head}' takes two operands")
        difference = _sum([self._linear(term[1], term), _scaled(self._linear(term[2], term), -1)])
        if not all(map(math.isfinite, difference.values())):
            raise SyntaxProblem(term, "a number here is too large")
        return [
            tuple(self._row(difference, sign, strict) for sign, strict in conjunction)
            for conjunction in _COMPARISONS[head]
        ]

    def conjoin(self, parts: list[Disjunction], where: Node) -> Disjunction:
        """Multiply out, after checking how large the result would be."""
        common = tuple(row for part in parts if len(part) == 1 for row in part[0])
        choices = [part for part in parts if len(part) != 1]
        if not all(choices):
            return []
        cases, mean_rows = 1, float(len(common))
        for part in choices:
            cases, mean_rows = cases * len(part), mean_rows + sum(map(len, part)) / len(part)
            self._check_size(cases, cases * mean_rows, where)
        result = []
        for choice in itertools.product(*choices):
            self._deadline.check()
            result.append(sum(choice, common))
        return result

    def _check_size(self, cases: int, rows: float, where: Node) -> None:
        self._deadline.check()
        if cases > MAX_CASES or rows > MAX_ROWS:
            limits = f"{MAX_CASES:,} cases or {MAX_ROWS:,} comparisons"
            raise SyntaxProblem(where, f"multiplied out, this passes the limit of {limits}")

    def _row(self, difference: Linear, sign: int, strict: bool) -> Row:
        inputs: list[tuple[int, float]] = []
        outputs: list[tuple[int, float]] = []
        for (side, index), coefficient in sorted(difference.items()):
            if coefficient and side >= 0:
                (inputs if side == INPUT else outputs).append((index, sign * coefficient))
        form = Form(tuple(inputs), tuple(outputs))
        limit = -sign * difference.get(_CONSTANT, 0.0) + 0.0
        return Row(self._forms.setdefault(form, form), limit, strict)

    def _linear(self, term: Node | str, parent: Node) -> Linear:
        if isinstance(term, str):
            if variable := self._declarations.find(term):
                return {variable: 1.0}
            if _NUMBER.fullmatch(term):
                return {_CONSTANT: float(term)}
            problem = f"{shown(term)} is neither a number nor a declared variable"
            raise SyntaxProblem(parent, problem, term)
        head = term[0] if len(term) > 1 else ""
        if head not in ("+", "-", "*", "/"):
            raise SyntaxProblem(term, f"{shown(head)} is not linear arithmetic (+, -, *, /)")
        first, *rest = (self._linear(part, term) for part in term[1:])
        if head == "+":
            return _sum([first, *rest])
        if head == "-":
            return _sum([first, _scaled(_sum(rest), -1)]) if rest else _scaled(first, -1)
        for factor in rest:
            first = _product(first, factor, term) if head == "*" else _quotient(first, factor, term)
        return first


def _scaled(linear: Linear, factor: float) -> Linear:
    return {key: factor * value for key, value in linear.items()}


def _sum(parts: Iterable[Linear]) -> Linear:
    total: Linear = {}
    for part in parts:
        for key, value in part.items():
            total[key] = total.get(key, 0.0) + value
    return total


def _product(left: Linear, right: Linear, where: Node) -> Linear:
    for constant, other in ((left, right), (right, left)):
        if constant.keys() == {_CONSTANT}:
            return _scaled(other, constant[_CONSTANT])
    raise SyntaxProblem(where, "a product of variables is non-linear, which is not supported")


def _quotient(left: Linear, right: Linear, where: Node) -> Linear:
    if right.keys() != {_CONSTANT}:
        raise SyntaxProblem(where, "division by a variable is non-linear, which is not supported")
    if right[_CONSTANT] == 0:
        raise SyntaxProblem(where, "division by zero")
    return {key: value / right[_CONSTANT] for key, value in left.items()}
