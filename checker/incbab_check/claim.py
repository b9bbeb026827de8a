"""A VNN-LIB file as cases. The claim is that no input lies in any of them.

Arithmetic is exact. Each number then becomes the nearest float64, and every bound allows for half
a step. A strict comparison is read as one that is not, which only makes a case larger.
"""

import itertools
import math
import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from incbab_check import BadFile
from incbab_check.model import Form

Term = Any  # a word, or a list of terms
Linear = dict[int, Fraction]  # by place among the inputs and then the outputs; -1 is the constant
Rows = list[tuple[Form, float]]  # each form is at most its limit

_NUMBER = re.compile(r"[+-]?(\d{1,400}\.?\d{0,1200}|\.\d{1,1200})([eE][+-]?\d{1,3})?", re.ASCII)
_WORD = re.compile(r"[()]|[^\s()\[]+(?:\s*\[[^\]]*\])?|\S")
# Whether `a` compared with `b` allows a <= b, and a >= b: as alternatives of the signs of a - b.
_SIGNS = {"<=": [[1]], "<": [[1]], ">=": [[-1]], ">": [[-1]], "=": [[1, -1]], "!=": [[1], [-1]]}
_OPPOSITES = {"<=": ">", "<": ">=", ">=": "<", ">": "<=", "=": "!=", "!=": "="}
_MOST_STEPS, _MOST_ROWS = 50_000_000, 20_000_000


class Case(NamedTuple):
    box: np.ndarray  # (2, inputs)
    limits: dict[Form, float]


def _parse(text: str) -> list[Term]:
    stack: list[list[Term]] = [[]]
    for word in _WORD.findall(re.sub(";.*", "", text)):
        if word == "(":
            stack.append([])
        elif word == ")":
            stack[-2].append(stack.pop())
        else:
            stack[-1].append("".join(word.split()))
    (commands,) = stack
    return commands


def _nearest(value: Fraction) -> float:
    if value and not 1e-290 < abs(value) < 1e308:
        raise BadFile("a number is too large or too small")
    return float(value)


class _Reader:
    def __init__(self, inputs: int, outputs: int) -> None:
        self.places: dict[str, int] = {}
        self.macros: dict[str, tuple[list[str], Term]] = {}
        self._free, self._steps = [range(inputs), range(inputs, inputs + outputs)], 0

    def declare(self, name: str) -> None:
        if not (match := re.fullmatch(r"([XY])_(0|[1-9][0-9]*)", name)):
            raise BadFile(f"the variable {name[:40]!r} is neither X_i nor Y_j")
        self.places[name] = self._free[match[1] == "Y"][int(match[2])]

    def declare_network(self, parts: list[Term]) -> None:
        for head, name, *words in parts:
            side = ("declare-input", "declare-output").index(head)
            shape = list(map(int, re.findall(r"\d+", "".join(words).partition("[")[2])))
            if (size := math.prod(shape)) > len(self._free[side]):
                raise BadFile("it declares more than the network has")
            for index, place in zip(np.ndindex(*shape), self._free[side], strict=False):
                self.places[f"{name}[{','.join(map(str, index))}]" if shape else name] = place
            self._free[side] = self._free[side][size:]
        if any(self._free):
            raise BadFile("it declares less than the network has")

    def expanded(self, term: Term, scope: dict[str, Term]) -> Term:
        """Without `let` and defined names."""
        self._step()
        whole: list[Term] = [term] if isinstance(term, str) else term
        head, *rest = whole
        if head == "let":
            return self.expanded(rest[1], scope | {n: self.expanded(t, scope) for n, t in rest[0]})
        rest = [self.expanded(part, scope) for part in rest]
        if isinstance(term, str) and term in scope:
            return scope[term]
        if head in self.macros:
            names, body = self.macros[head]
            return self.expanded(body, dict(zip(names, rest, strict=True)))
        return term if isinstance(term, str) else [head, *rest]

    def _step(self) -> None:
        self._steps += 1
        if self._steps > _MOST_STEPS:
            raise BadFile("it is too long")

    def _linear(self, term: Term) -> Linear:
        self._step()
        if isinstance(term, str):
            if term not in self.places and not _NUMBER.fullmatch(term):
                raise BadFile(f"{term[:40]!r} is neither a number nor a declared variable")
            return {self.places[term]: Fraction(1)} if term in self.places else {-1: Fraction(term)}
        if term[0] == "-" and len(term) == 2:
            return {place: -c for place, c in self._linear(term[1]).items()}
        total = self._linear(term[1])
        for part in map(self._linear, term[2:]):
            if term[0] in ("+", "-"):
                for place, c in part.items():
                    total[place] = total.get(place, 0) + (c if term[0] == "+" else -c)
                continue
            total, part = (
                (part, total) if term[0] == "*" and total.keys() == {-1} else (total, part)
            )
            if term[0] not in ("*", "/") or part.keys() != {-1}:
                raise BadFile("arithmetic that is not linear is beyond the checker")
            factor = part[-1] if term[0] == "*" else 1 / part[-1]
            total = {place: c * factor for place, c in total.items()}
            if any(
                c.numerator.bit_length() + c.denominator.bit_length() > 1 << 16
                for c in total.values()
            ):
                raise BadFile("a number is too long")
        return total

    def _row(self, left: Term, right: Term, sign: int) -> tuple[Form, float]:
        linear = self._linear(["-", left, right] if sign > 0 else ["-", right, left])
        limit, terms = -linear.pop(-1, Fraction(0)), sorted(t for t in linear.items() if t[1])
        size = abs(terms[0][1]) if len(terms) == 1 else 1
        return tuple((place, _nearest(c / size)) for place, c in terms), _nearest(limit / size)

    def alternatives(self, term: Term, negated: bool = False) -> list[Rows]:
        if term in ("true", "false"):
            return [[]] if (term == "true") != negated else []
        head, operands = {"==": "=", "distinct": "!="}.get(term[0], term[0]), term[1:]
        if head == "not":
            (only,) = operands
            return self.alternatives(only, not negated)
        if head in ("and", "or", "=>"):
            premises = len(operands) - 1 if head == "=>" else 0
            parts = [
                self.alternatives(t, negated != (i < premises)) for i, t in enumerate(operands)
            ]
            every = (head == "and") != negated
        else:
            signs = _SIGNS[_OPPOSITES[head] if negated else head]
            pairs = (
                itertools.combinations(operands, 2)
                if head == "!="
                else itertools.pairwise(operands)
            )
            parts = [[[self._row(a, b, sign) for sign in own] for own in signs] for a, b in pairs]
            every = not negated
        return list(_product(parts)) if every else [rows for part in parts for rows in part]


def _product(parts: list[list[Rows]]) -> Iterator[Rows]:
    longest = sum(max(map(len, part), default=0) for part in parts)
    if math.prod(map(len, parts)) * (longest + 1) > _MOST_ROWS:
        raise BadFile("multiplied out, it has too many cases")
    return ([row for rows in choice for row in rows] for choice in itertools.product(*parts))


def _narrowed(case: Case, rows: Rows) -> Case:
    box, limits = case.box, dict(case.limits)
    for form, limit in rows:
        if len(form) == 1 and form[0][0] < box.shape[1]:
            box, ((place, sign),) = box.copy() if box is case.box else box, form
            box[int(sign > 0), place] = sign * min(limit, sign * box[int(sign > 0), place])
        else:
            limits[form] = min(limit, limits.get(form, math.inf))
    return Case(box, limits)


def _cases(text: str, inputs: int, outputs: int) -> list[Case]:
    reader, parts = _Reader(inputs, outputs), []
    for head, *rest in _parse(text):
        if head == "assert":
            (term,) = rest
            parts.append(reader.alternatives(reader.expanded(term, {})))
        elif head in ("declare-const", "declare-fun"):
            reader.declare(rest[0])
        elif head == "declare-network":
            reader.declare_network(rest[1:])
        elif head == "define-fun":
            reader.macros[rest[0]] = [name for name, _ in rest[1]], rest[3]
        elif head not in (
            "vnnlib-version",
            "set-logic",
            "set-info",
            "set-option",
            "check-sat",
            "get-model",
            "exit",
        ):
            raise BadFile(f"the command {str(head)[:40]!r} is beyond the checker")
    everything = Case(np.repeat([[-math.inf], [math.inf]], inputs, 1), {})
    common = _narrowed(everything, [row for part in parts if len(part) == 1 for row in part[0]])
    cases = (_narrowed(common, rows) for rows in _product([p for p in parts if len(p) != 1]))
    return [case for case in cases if (case.box[0] <= case.box[1]).all()]  # rounding keeps order


def read_claim(data: bytes, inputs: int, outputs: int) -> list[Case]:
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return _cases(text.replace("\r", "\n"), inputs, outputs)
    except (
        ValueError,
        TypeError,
        LookupError,
        ArithmeticError,
        AttributeError,
        RecursionError,
    ) as error:
        raise BadFile(f"this is not VNN-LIB that fits the network ({error!r})") from error
