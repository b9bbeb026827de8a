"""Terms of a property, in exact arithmetic. A product of variables counts as one more output."""

import itertools
import re
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction

from incbab.properties.vnnlib.declarations import MAX_PRODUCTS, Declarations
from incbab.properties.vnnlib.syntax import Node, SyntaxProblem, shown

NUMBER = re.compile(r"[+-]?([0-9]++\.?[0-9]*+|\.[0-9]++)([eE][+-]?[0-9]++)?")
CONSTANT = (-1, 0)
_MAX_DIGITS = 4000  # of a number or its exponent's value; exact arithmetic has no other limit

Linear = dict[tuple[int, int], Fraction | int]  # (side, index) or CONSTANT -> coefficient


def read_linear(term: Node | str, parent: Node, declarations: Declarations) -> Linear:
    if isinstance(term, str):
        if variable := declarations.find(term):
            return {variable: 1}
        return {CONSTANT: _number(term, parent)}
    head = term[0] if len(term) > 1 else ""
    if head not in ("+", "-", "*", "/"):
        raise SyntaxProblem(term, f"{shown(head)} is not linear arithmetic (+, -, *, /)")
    first, *rest = (read_linear(part, term, declarations) for part in term[1:])
    if head == "+":
        return _sum([first, *rest], term)
    if head == "-":
        return difference(first, _sum(rest, term), term) if rest else _scaled(first, -1, term)
    for factor in rest:
        if head == "*":
            first = _product(first, factor, term, declarations)
        else:
            first = _quotient(first, factor, term)
    return first


def is_short(number: str) -> bool:
    """Whether a number's exact value is of a size that we compute with."""
    exponent = number.lower().partition("e")[2]
    return len(number) <= _MAX_DIGITS and abs(int(exponent or 0)) <= _MAX_DIGITS


def _number(text: str, parent: Node) -> Fraction:
    if not NUMBER.fullmatch(text):
        problem = f"{shown(text)} is neither a number nor a declared variable"
        raise SyntaxProblem(parent, problem, text)
    if not is_short(text):
        raise SyntaxProblem(parent, "this number is too large, too small or too long", text)
    return Fraction(Decimal(text))


def _checked(value: Fraction | int, where: Node) -> Fraction | int:
    if value.numerator.bit_length() + value.denominator.bit_length() > 16 * _MAX_DIGITS:
        raise SyntaxProblem(where, "a number here is too large, too small or too long")
    return value


def _scaled(linear: Linear, factor: Fraction | int, where: Node) -> Linear:
    return {key: _checked(factor * value, where) for key, value in linear.items()}


def _sum(parts: Iterable[Linear], where: Node) -> Linear:
    total: Linear = {}
    for part in parts:
        for key, value in part.items():
            total[key] = _checked(total[key] + value, where) if key in total else value
    return total


def difference(left: Linear, right: Linear, where: Node) -> Linear:
    return _sum([left, {key: -value for key, value in right.items()}], where)


def _product(left: Linear, right: Linear, where: Node, declarations: Declarations) -> Linear:
    for constant, other in ((left, right), (right, left)):
        if constant.keys() == {CONSTANT}:
            return _scaled(other, constant[CONSTANT], where)
    if len(left) * len(right) > MAX_PRODUCTS:
        raise SyntaxProblem(where, f"this passes the limit of {MAX_PRODUCTS:,} products")
    parts = []
    for (one, c), (two, d) in itertools.product(left.items(), right.items()):
        key = max(one, two) if CONSTANT in (one, two) else declarations.product(one, two, where)
        parts.append({key: _checked(c * d, where)})
    return _sum(parts, where)


def _quotient(left: Linear, right: Linear, where: Node) -> Linear:
    if right.keys() != {CONSTANT}:
        raise SyntaxProblem(where, "division by a variable is non-linear, which is not supported")
    if right[CONSTANT] == 0:
        raise SyntaxProblem(where, "division by zero")
    return _scaled(left, 1 / Fraction(right[CONSTANT]), where)
