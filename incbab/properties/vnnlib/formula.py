"""From a parsed assertion to a disjunction of conjunctions of rows.

Arithmetic is exact, and each row is rounded outwards once. A number that is compared with a bare
variable is instead read as the nearest float64, as VNN-COMP's scorer reads it; so a pinned input
stays pinned. The margin of every bound covers that half step.
"""

import itertools
import math
from collections.abc import Iterable
from fractions import Fraction

from incbab.properties.query import ExactRow, Form, Row, rounded_up
from incbab.properties.vnnlib.declarations import INPUT, Declarations
from incbab.properties.vnnlib.effort import Effort
from incbab.properties.vnnlib.syntax import NUMBER, Node, SyntaxProblem, shown
from incbab.properties.vnnlib.terms import CONSTANT, MAX_DIGITS, Linear, TermReader, is_short

MAX_CASES = 1_000_000
MAX_ROWS = 20_000_000  # summed over the cases
_ROUNDS = 2  # how often the largest formula may be multiplied out, in all
_SMALLEST = 1e-290  # of a coefficient: below it, rounding is no longer relative
# Each comparison of `a` with `b` as (or (and ...)) of (sign, strict): sign * (a - b) <= 0.
_COMPARISONS = {
    "<=": [[(1, False)]],
    "<": [[(1, True)]],
    ">=": [[(-1, False)]],
    ">": [[(-1, True)]],
    "=": [[(1, False), (-1, False)]],
    "==": [[(1, False), (-1, False)]],
    "!=": [[(1, True)], [(-1, True)]],
    "distinct": [[(1, True)], [(-1, True)]],
}
_OPPOSITES = {
    "<=": ">",
    "<": ">=",
    ">=": "<",
    ">": "<=",
    "=": "!=",
    "==": "!=",
    "!=": "=",
    "distinct": "=",
}

Disjunction = list[tuple[Row, ...]]


class FormulaReader:
    def __init__(self, declarations: Declarations, effort: Effort) -> None:
        self._declarations = declarations
        self._effort = effort
        self._terms = TermReader(declarations, effort)
        self._cases_made = 0
        self._rows_made = 0.0
        self._forms: dict[Form, Form] = {}  # equal forms share one object
        self._plain: dict[tuple[object, ...], Disjunction] = {}

    def _against_number(
        self, name: Node | str, number: Node | str, sign: float, strict: bool
    ) -> Row | None:
        """`sign * (name - number) <= 0`, if these are a bare variable and a bare number."""
        if isinstance(number, Node):
            negated = len(number) == 2 and number[0] == "-" and isinstance(number[1], str)
            number = f"-{number[1]}" if negated else ""
        if not (isinstance(name, str) and len(number) <= MAX_DIGITS and NUMBER.fullmatch(number)):
            return None
        variable = self._declarations.find(name)
        limit = sign * float(number) + 0.0
        if variable is None or not (_SMALLEST < abs(limit) < math.inf or _is_zero(number)):
            return None
        terms = ((variable[1], sign),)
        if variable[0] == INPUT:
            return Row(Form(terms, ()), limit, strict, None, number)
        return Row(self._forms.setdefault(form := Form((), terms), form), limit, strict)

    def plain_bound(self, term: Node | str) -> Row | None:
        """A shortcut for `(<= X_i number)` and `(>= X_i number)`."""
        if len(term) != 3 or term[0] not in ("<=", ">="):
            return None
        row = self._against_number(term[1], term[2], 1.0 if term[0] == "<=" else -1.0, False)
        return row if row and row.form.inputs else None

    def read(self, term: Node | str, parent: Node, negated: bool = False) -> Disjunction:
        """The result may be shared: files with many boxes repeat their comparisons."""
        if type(term) is Node and len(term) == 3 and Node not in map(type, term):
            if (key := (negated, *term)) not in self._plain:
                self._plain[key] = self._read(term, parent, negated)
            return self._plain[key]
        return self._read(term, parent, negated)

    def _read(self, term: Node | str, parent: Node, negated: bool) -> Disjunction:
        if term in ("true", "false"):
            return [()] if (term == "true") != negated else []
        if isinstance(term, str):
            raise SyntaxProblem(parent, f"expected a comparison but found {shown(term)}", term)
        head, operands = (term[0], term[1:]) if term else ("", [])
        if head == "not" and len(operands) == 1:
            return self.read(operands[0], term, not negated)
        if head in ("and", "or") or (head == "=>" and len(operands) > 1):
            premises = len(operands) - 1 if head == "=>" else 0
            parts = (
                self.read(part, term, negated != (i < premises)) for i, part in enumerate(operands)
            )
            return self._combine(parts, (head == "and") != negated, term)
        if not isinstance(head, str) or head not in _COMPARISONS:
            raise SyntaxProblem(term, f"expected a connective or a comparison, not {shown(head)}")
        if len(operands) < 2:
            raise SyntaxProblem(term, f"'{head}' takes at least two operands")
        if head in ("!=", "distinct"):
            self._effort.take(len(operands) ** 2)
        pairs = (
            itertools.combinations(operands, 2)
            if head in ("!=", "distinct")
            else itertools.pairwise(operands)
        )
        meaning = _COMPARISONS[_OPPOSITES[head] if negated else head]
        links = (
            [tuple(self._comparison(term, pair, *row) for row in rows) for rows in meaning]
            for pair in pairs
        )
        return next(links) if len(operands) == 2 else self._combine(links, not negated, term)

    def _combine(self, parts: Iterable[Disjunction], every: bool, where: Node) -> Disjunction:
        if every:
            return self.conjoin(list(parts), where)
        cases: Disjunction = []
        rows = 0
        for part in parts:
            cases += part
            rows += sum(map(len, part))
            self._check_size(len(cases), rows, where)
        self._count(len(cases), 0, where)
        return cases

    def _comparison(self, term: Node, pair: tuple[Node | str, ...], sign: int, strict: bool) -> Row:
        self._effort.take(3)
        left, right = pair if sign > 0 else pair[::-1]
        if row := self._against_number(pair[0], pair[1], float(sign), strict) or (
            self._against_number(pair[1], pair[0], float(-sign), strict)
        ):
            return row
        return self._row(self._terms.difference(left, right, term), strict, term)

    def conjoin(self, parts: list[Disjunction], where: Node) -> Disjunction:
        """Multiply out, after checking how large the result would be."""
        common = tuple(row for part in parts if len(part) == 1 for row in part[0])
        choices = [part for part in parts if len(part) != 1]
        if not all(choices):
            return []
        if not choices:
            return [common]
        if len(choices) == 1 and not common:
            return choices[0]
        cases = 1
        mean_rows = float(len(common))
        for part in choices:
            cases *= len(part)
            mean_rows += sum(map(len, part)) / len(part)
            self._check_size(cases, cases * mean_rows, where)
        self._count(cases, cases * mean_rows, where)
        result = [common]
        for part in choices:
            self._effort.deadline.check()
            result = [rows + more for rows in result for more in part]
        return result

    def _count(self, cases: int, rows: float, where: Node) -> None:
        """Many large formulas are too much too, though each is within the limit."""
        self._cases_made += cases
        self._rows_made += rows
        self._check_size(self._cases_made / _ROUNDS, self._rows_made / _ROUNDS, where)

    def _check_size(self, cases: float, rows: float, where: Node) -> None:
        self._effort.take(1)
        if cases > MAX_CASES or rows > MAX_ROWS:
            limits = f"{MAX_CASES:,} cases or {MAX_ROWS:,} comparisons"
            raise SyntaxProblem(where, f"multiplied out, this passes the limit of {limits}")

    def _row(self, linear: Linear, strict: bool, where: Node) -> Row:
        """`linear <= 0`."""
        self._effort.take(10 + 5 * len(linear))
        limit = Fraction(-linear.pop(CONSTANT, 0))
        terms = sorted((key, Fraction(c)) for key, c in linear.items() if c)
        if len(terms) == 1:  # so that a bound is rounded once, and not again when it is divided
            ((key, c),) = terms
            terms = [(key, c / abs(c))]
            limit = limit / abs(c)
        if math.isinf(rounded := rounded_up(limit)) or any(
            not _SMALLEST < abs(c) < 1e308 for _, c in terms
        ):
            raise SyntaxProblem(where, "a number here is too large or too small")
        parts = [
            [(i, c) for (side, i), c in terms if (side == INPUT) == own] for own in (True, False)
        ]
        form = Form(*(tuple((i, float(c)) for i, c in part) for part in parts))
        exact = None
        if rounded != limit or any(float(c) != c for _, c in terms):
            exact = ExactRow(tuple(parts[0]), tuple(parts[1]), limit)
        return Row(self._forms.setdefault(form, form), rounded, strict, exact)


def _is_zero(number: str) -> bool:
    return is_short(number) and not number.lower().partition("e")[0].strip("+-0.")
