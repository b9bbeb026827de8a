"""A VNN-LIB file as cases. The claim is that no input lies in any of them.

Arithmetic is exact. Each number then becomes the nearest float64, and every bound allows for half
a step. A strict comparison is read as one that is not, which only makes a case larger. A command
or an operator that is not named here is refused.
"""

import itertools
import json
import math
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from incbab_check import BadFile, require
from incbab_check.model import Form
from incbab_check.ports import Ports
from incbab_check.syntax import NUMBER, Macros, Steps, Term, commands, shown
from incbab_check.variables import Variables

Linear = dict[int, Fraction]  # by place among the inputs and then the outputs; -1 is the constant
Rows = list[tuple[Form, float]]  # each form is at most its limit

# Whether `a` compared with `b` allows a <= b, and a >= b: as alternatives of the signs of a - b.
_SIGNS = {"<=": [[1]], "<": [[1]], ">=": [[-1]], ">": [[-1]], "=": [[1, -1]], "!=": [[1], [-1]]}
_OPPOSITES = {"<=": ">", "<": ">=", ">=": "<", ">": "<=", "=": "!=", "!=": "="}
_SYNONYMS = {"==": "=", "distinct": "!="}
_REMARKS = ("set-logic", "set-info", "set-option", "get-model")
_MOST_DIGITS = 4000  # of a numeral, and the value of its exponent
_LEAST = 1e-290  # of a number's size: below it, rounding is not relative
_GREATEST = 1e308
_MOST_CASES = 1_000_000
_MOST_ROWS = 20_000_000
_MOST_BOX_ENTRIES = 1 << 27
_ROUNDS = 2  # how often the largest formula may be multiplied out, in all


class Case(NamedTuple):
    box: np.ndarray  # (2, inputs)
    limits: dict[Form, float]


def _nearest(value: Fraction) -> float:
    if value and not _LEAST < abs(value) < _GREATEST:
        raise BadFile("a number is too large or too small")
    return float(value)


def _number(word: str) -> Fraction:
    if not (match := NUMBER.fullmatch(word)):
        raise BadFile(f"{shown(word)} is neither a number nor a declared variable")
    if len(word) > _MOST_DIGITS or abs(int((match[2] or "e0")[1:])) > _MOST_DIGITS:
        raise BadFile(f"a numeral passes the limit of {_MOST_DIGITS:,} digits")
    return Fraction(word)


class _Reader:
    def __init__(self, variables: Variables, steps: Steps) -> None:
        self._variables = variables
        self._steps = steps
        self._plain: dict[tuple[str, str, int], tuple[Form, float]] = {}
        self._room = _ROUNDS * np.array([_MOST_CASES, _MOST_ROWS], float)

    def _paid(self, value: Fraction) -> Fraction:
        """Arithmetic takes time by the square of a number's length."""
        bits = value.numerator.bit_length() + value.denominator.bit_length()
        if bits > 16 * _MOST_DIGITS:
            raise BadFile("a number is too long")
        self._steps.take(1 + (bits // 1000) ** 2)
        return value

    def _linear(self, term: Term) -> Linear:
        self._steps.take(1)
        if isinstance(term, str):
            place = self._variables.find(term)
            return {-1: self._paid(_number(term))} if place is None else {place: Fraction(1)}
        head, *operands = term or [""]
        require(head in ("+", "-", "*", "/"), f"the function {shown(head)}")
        if len(operands) < 1 + (head == "/"):
            raise BadFile(f"{shown(head)} has too few operands")
        total = {} if head == "-" and len(operands) == 1 else self._linear(operands.pop(0))
        for part in map(self._linear, operands):
            if head in ("+", "-"):
                for place, c in part.items():
                    total[place] = self._paid(total.get(place, 0) + (c if head == "+" else -c))
                continue
            if head == "*" and total.keys() == {-1}:
                total, part = part, total
            require(part.keys() == {-1}, "arithmetic that is not linear")
            if head == "/" and not part[-1]:
                raise BadFile("it divides by zero")
            factor = part[-1] if head == "*" else 1 / part[-1]
            total = {place: self._paid(c * factor) for place, c in total.items()}
        return total

    def _row(self, left: Term, right: Term, sign: int) -> tuple[Form, float]:
        if not (isinstance(left, str) and isinstance(right, str)):
            return self._new_row(left, right, sign)
        if (key := (left, right, sign)) not in self._plain:  # files with many boxes repeat these
            self._plain[key] = self._bound(*key) or self._new_row(*key)
        return self._plain[key]

    def _bound(self, name: str, number: str, sign: int) -> tuple[Form, float] | None:
        """An image has thousands. `float` gives the nearest too, and needs no fractions."""
        place = self._variables.find(name)
        if place is None or len(number) > 100 or not NUMBER.fullmatch(number):
            return None
        limit = sign * float(number)
        return (((place, float(sign)),), limit) if _LEAST < abs(limit) < _GREATEST else None

    def _new_row(self, left: Term, right: Term, sign: int) -> tuple[Form, float]:
        self._steps.take(8)
        linear = self._linear(["-", left, right] if sign > 0 else ["-", right, left])
        limit = -linear.pop(-1, Fraction(0))
        terms = sorted(term for term in linear.items() if term[1])
        size = abs(terms[0][1]) if len(terms) == 1 else 1
        form = tuple((place, _nearest(c / size)) for place, c in terms)
        if len(form) == 2 and form[0][1] == -form[1][1]:  # behind a Softmax, that must be exact
            require(terms[0][1] == -terms[1][1], "a difference that float64 cannot tell")
        return form, _nearest(limit / size)

    def alternatives(self, term: Term, negated: bool = False) -> list[Rows]:
        self._steps.take(2)
        if term in ("true", "false"):
            return [[]] if (term == "true") != negated else []
        if isinstance(term, str) or not term or not isinstance(term[0], str):
            raise BadFile(f"expected a comparison but found {shown(term)}")
        head = _SYNONYMS.get(term[0], term[0])
        operands = term[1:]
        require(head in _SIGNS or head in ("not", "and", "or", "=>"), f"the relation {shown(head)}")
        if head not in ("and", "or") and (
            len(operands) != 1 if head == "not" else len(operands) < 2
        ):
            raise BadFile(f"{shown(head)} has the wrong number of operands")
        if head == "not":
            return self.alternatives(operands[0], not negated)
        if head in _SIGNS:
            return self._comparisons(head, operands, negated)
        premises = len(operands) - 1 if head == "=>" else 0
        parts = [self.alternatives(t, negated != (i < premises)) for i, t in enumerate(operands)]
        return self.product(parts) if (head == "and") != negated else self._union(parts)

    def _comparisons(self, head: str, operands: list[Term], negated: bool) -> list[Rows]:
        signs = _SIGNS[_OPPOSITES[head] if negated else head]
        if head == "!=":
            self._steps.take(len(operands) ** 2)
        pairs = (
            itertools.combinations(operands, 2) if head == "!=" else itertools.pairwise(operands)
        )
        parts = [[[self._row(a, b, sign) for sign in own] for own in signs] for a, b in pairs]
        return self._union(parts) if negated else self.product(parts)

    def _union(self, parts: list[list[Rows]]) -> list[Rows]:
        if len(parts) == 1:
            return parts[0]
        self.make_room(sum(map(len, parts)), 0)
        return [rows for part in parts for rows in part]

    def product(self, parts: list[list[Rows]], common: int = 0) -> list[Rows]:
        """Each case is to get `common` further rows."""
        if not all(parts):
            return []
        if len(parts) == 1 and not common:
            return parts[0]
        cases = 1
        rows = float(common)
        for part in parts:
            cases = min(cases * len(part), _MOST_CASES + 1)
            rows += sum(map(len, part)) / len(part)
        if cases > 1:
            self.make_room(cases, cases * rows)
        return [list(itertools.chain(*choice)) for choice in itertools.product(*parts)]

    def make_room(self, cases: int, rows: float) -> None:
        self._room -= cases, rows
        if cases > _MOST_CASES or rows > _MOST_ROWS or self._room.min() < 0:
            limits = f"{_MOST_CASES:,} cases or {_MOST_ROWS:,} comparisons"
            raise BadFile(f"multiplied out, it passes the limit of {limits}")


def _is_bound(form: Form, inputs: int) -> bool:
    return len(form) == 1 and form[0][0] < inputs


def _narrowed(case: Case, rows: Iterable[tuple[Form, float]]) -> Case:
    box = case.box
    limits = dict(case.limits)
    for form, limit in rows:
        if _is_bound(form, box.shape[1]):
            box = box.copy() if box is case.box else box
            ((place, sign),) = form
            box[int(sign > 0), place] = sign * min(limit, sign * box[int(sign > 0), place])
        else:
            limits[form] = min(limit, limits.get(form, math.inf))
    return Case(box, limits)


def _assertions(text: str, variables: Variables, steps: Steps) -> Iterable[Term]:
    macros = Macros(steps)
    has_macros = "let" in text or "define-fun" in text
    is_over = False
    for command in commands(text, steps):
        head, *operands = command or [""]
        if head in ("check-sat", "exit"):
            is_over = True
        elif head in _REMARKS:
            continue
        elif is_over:
            raise BadFile(f"{shown(head)} comes after the question has been put")
        elif head == "assert":
            if len(operands) != 1:
                raise BadFile("'assert' takes one formula")
            yield macros.expanded(operands[0]) if has_macros else operands[0]
        elif head in ("declare-const", "declare-fun"):
            variables.declare_scalar(command)
        elif head == "declare-network":
            variables.declare_network(command)
        elif head == "define-fun":
            macros.define(operands)
        else:
            require(head == "vnnlib-version", f"the command {shown(head)}")
            require(operands in (["<2.0>"], ["2.0"]), "this version of VNN-LIB")
    for name in filter(variables.is_declared, macros.functions):
        raise BadFile(f"{shown(name)} is both declared and defined")
    variables.finish()


def _cases(text: str, variables: Variables, inputs: int) -> list[Case]:
    steps = Steps()
    reader = _Reader(variables, steps)
    parts = [reader.alternatives(term) for term in _assertions(text, variables, steps)]
    if not parts:
        raise BadFile("there is no assertion; is this a whole VNN-LIB file?")
    everything = Case(np.repeat([[-math.inf], [math.inf]], inputs, 1), {})
    common = _narrowed(everything, (row for part in parts if len(part) == 1 for row in part[0]))
    choices = reader.product([part for part in parts if len(part) != 1], len(common.limits))
    boxes = sum(any(_is_bound(form, inputs) for form, _ in rows) for rows in choices)
    if boxes * inputs > _MOST_BOX_ENTRIES:
        raise BadFile(f"boxes times inputs passes the limit of {_MOST_BOX_ENTRIES:,}")
    if (common.box[0] > common.box[1]).any():  # rounding keeps order, so the exact ends cross too
        return []
    cases = (_narrowed(common, rows) for rows in choices)
    return [c for c in cases if c.box is common.box or (c.box[0] <= c.box[1]).all()]


def read_claim(data: bytes, inputs: int, outputs: int, ports: Ports | None = None) -> list[Case]:
    """With `ports`, the declarations must fit the model's tensors, and not only their sizes."""
    try:
        # Bytes that are not UTF-8, as in an old file's comments, stay distinct.
        text = data.decode(json.detect_encoding(data), "surrogateescape")
        return _cases(text, Variables(inputs, outputs, ports), inputs)
    except UnicodeError as error:
        raise BadFile(f"this is not text ({error})") from error
    except RecursionError as error:
        raise BadFile("written out, its nesting passes the limit") from error
