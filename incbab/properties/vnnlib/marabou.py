"""Marabou's text format: a comparison on each line, such as `+y0 -0.5x1 <= 3`."""

import re

from incbab.base.clock import Deadline
from incbab.base.errors import InputError

_NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?+"
_TERM = re.compile(rf"\s*+([+-]?)\s*+(?:({_NUMBER})\s*+\*?)?+\s*+([xy])([0-9]{{1,9}}+)")
_LINE = re.compile(
    rf"((?:{_TERM.pattern})++)\s*+(?P<relation><=|>=|=)\s*+(?P<limit>[+-]?{_NUMBER})\s*+"
)
_COMMENT = re.compile(r"(?://|#)[^\n]*")


def is_marabou(text: str) -> bool:
    return bool(_TERM.match(_COMMENT.sub("", text[: 1 << 16])))


def as_vnnlib(text: str, deadline: Deadline) -> str:
    declarations = {}
    assertions = []
    for number, line in enumerate(_COMMENT.sub("", text).split("\n"), 1):
        if not line.strip():
            continue
        deadline.check()
        if not (match := _LINE.fullmatch(line)):
            raise InputError(
                f"line {number}: expected inputs x and outputs y, a comparison and a number"
            )
        terms = []
        for sign, factor, side, index in _TERM.findall(match[1]):
            name = f"{side.upper()}_{int(index)}"
            declarations[name] = f"(declare-const {name} Real)"
            terms.append(f"(* {sign}{factor or 1} {name})" if factor or sign == "-" else name)
        total = terms[0] if len(terms) == 1 else f"(+ {' '.join(terms)})"
        assertions.append(f"(assert ({match['relation']} {total} {match['limit']}))")
    return "\n".join([*declarations.values(), *assertions])
