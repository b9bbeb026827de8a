"""Terms of a property, in exact arithmetic. A product of variables counts as one more output."""

import itertools
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction

from incbab.properties.vnnlib.declarations import MAX_PRODUCTS, Declarations
from incbab.properties.vnnlib.effort import Effort
from incbab.properties.vnnlib.syntax import NUMBER, Node, SyntaxProblem, shown

CONSTANT = (-1, 0)
MAX_DIGITS = 4000  # of a numeral, and the value of its exponent

Linear = dict[tuple[int, int], Fraction | int]  # (side, index) or CONSTANT -> coefficient


def is_short(number: str) -> bool:
    """Whether a number's exact value is of a size that we compute with."""
    if len(number) > MAX_DIGITS:
        return False
    return abs(int(number.lower().partition("e")[2] or 0)) <= MAX_DIGITS


class TermReader:
    def __init__(self, declarations: Declarations, effort: Effort) -> None:
        self._declarations = declarations
        self._effort = effort

    def difference(self, left: Node | str, right: Node | str, where: Node) -> Linear:
        return self._minus(self._read(left, where), self._read(right, where), where)

    def _read(self, term: Node | str, parent: Node) -> Linear:
        if isinstance(term, str):
            if variable := self._declarations.find(term):
                return {variable: 1}
            return {CONSTANT: self._number(term, parent)}
        head = term[0] if term else ""
        if head not in ("+", "-", "*", "/"):
            raise SyntaxProblem(term, f"{shown(head)} is not linear arithmetic (+, -, *, /)")
        if len(term) < 2 + (head == "/"):
            raise SyntaxProblem(term, f"{shown(head)} has too few operands")
        first, *rest = (self._read(part, term) for part in term[1:])
        if head == "+":
            return self._sum([first, *rest], term)
        if head == "-":
            if not rest:
                return self._scaled(first, -1, term)
            return self._minus(first, self._sum(rest, term), term)
        for factor in rest:
            first = (self._product if head == "*" else self._quotient)(first, factor, term)
        return first

    def _number(self, text: str, parent: Node) -> Fraction | int:
        if not NUMBER.fullmatch(text):
            problem = f"{shown(text)} is neither a number nor a declared variable"
            raise SyntaxProblem(parent, problem, text)
        if not is_short(text):
            limit = f"{MAX_DIGITS:,} digits"
            raise SyntaxProblem(parent, f"this number passes the limit of {limit}", text)
        self._effort.take(2)
        return self._checked(Fraction(Decimal(text)), parent)

    def _checked(self, value: Fraction | int, where: Node) -> Fraction | int:
        if self._effort.pay_for(value) > 16 * MAX_DIGITS:
            raise SyntaxProblem(where, "a number here is too large, too small or too long")
        return value

    def _scaled(self, linear: Linear, factor: Fraction | int, where: Node) -> Linear:
        return {key: self._checked(factor * value, where) for key, value in linear.items()}

    def _sum(self, parts: Iterable[Linear], where: Node) -> Linear:
        total: Linear = {}
        for part in parts:
            self._effort.take(1 + len(part) // 8)
            for key, value in part.items():
                total[key] = self._checked(total[key] + value, where) if key in total else value
        return total

    def _minus(self, left: Linear, right: Linear, where: Node) -> Linear:
        return self._sum([left, {key: -value for key, value in right.items()}], where)

    def _product(self, left: Linear, right: Linear, where: Node) -> Linear:
        for constant, other in ((left, right), (right, left)):
            if constant.keys() == {CONSTANT}:
                return self._scaled(other, constant[CONSTANT], where)
        if len(left) * len(right) > MAX_PRODUCTS:
            raise SyntaxProblem(where, f"this passes the limit of {MAX_PRODUCTS:,} products")
        parts = []
        for (one, c), (two, d) in itertools.product(left.items(), right.items()):
            is_linear = CONSTANT in (one, two)
            key = max(one, two) if is_linear else self._declarations.product(one, two, where)
            parts.append({key: self._checked(c * d, where)})
        return self._sum(parts, where)

    def _quotient(self, left: Linear, right: Linear, where: Node) -> Linear:
        if right.keys() != {CONSTANT}:
            problem = "division by a variable is non-linear, which is not supported"
            raise SyntaxProblem(where, problem)
        if right[CONSTANT] == 0:
            raise SyntaxProblem(where, "division by zero")
        return self._scaled(left, 1 / Fraction(right[CONSTANT]), where)
