"""The declarations and plain bounds that open most files, read in bulk: an image has thousands."""

import re
from typing import NamedTuple

import numpy as np

from incbab.base.clock import Deadline
from incbab.properties.query import Form, Row
from incbab.properties.vnnlib.declarations import INPUT, OUTPUT, Declarations

_INDEX = r"(?:0|[1-9][0-9]{0,8})"
# Too short to overflow or to vanish in float64; any other number takes the general path.
_NUMBER = r"-?[0-9]{1,40}+(?:\.[0-9]{0,99}+)?+(?:[eE][+-]?[0-9]{1,2}+)?+"
_DECLARATIONS = re.compile(rf"(?:\s*+\(declare-const [XY]_{_INDEX} Real\)){{1,8192}}+")
_BOUNDS = re.compile(rf"(?:\s*+\(assert \([<>]= X_{_INDEX} {_NUMBER}\)\)){{1,8192}}+")


class Preamble(NamedTuple):
    length: int  # in characters
    tokens: int
    input: np.ndarray  # (bounds,) the input that each bounds
    upper: np.ndarray  # (bounds,) bool
    numbers: list[str]

    def ends(self, inputs: int) -> np.ndarray:
        ends = np.repeat([[-np.inf], [np.inf]], inputs, 1)
        values = np.array(self.numbers, float)
        np.maximum.at(ends[0], self.input[~self.upper], values[~self.upper] + 0.0)
        np.minimum.at(ends[1], self.input[self.upper], values[self.upper] + 0.0)
        return ends

    def rows(self, inputs: set[int]) -> list[Row]:
        """The bounds on some inputs, as the general path would give them."""
        rows = []
        for place in np.flatnonzero(np.isin(self.input, list(inputs))).tolist():
            sign = 1.0 if self.upper[place] else -1.0
            number = self.numbers[place]
            form = Form(((int(self.input[place]), sign),), ())
            rows.append(Row(form, sign * float(number), literal=number))
        return rows


def read_preamble(text: str, declarations: Declarations, deadline: Deadline) -> Preamble:
    """`text` has no comments. Whatever is unusual, or wrong, is left for the general path."""
    length = 0
    tokens = 0
    known = declarations.known
    index = list[int]()
    upper = list[bool]()
    numbers = list[str]()
    while True:
        deadline.check()
        if match := _DECLARATIONS.match(text, length):
            names = match[0].replace(")", " ").split()[1::3]
            known.update({n: (INPUT if n[0] == "X" else OUTPUT, int(n[2:])) for n in names})
            tokens += 5 * len(names)
        elif match := _BOUNDS.match(text, length):
            words = match[0].replace(")", " ").split()
            if not known.keys() >= set(words[2::4]):
                break
            index += [known[name][1] for name in words[2::4]]
            upper += [relation == "(<=" for relation in words[1::4]]
            numbers += words[3::4]
            tokens += 2 * len(words)
        else:
            break
        length = match.end()
    return Preamble(length, tokens, np.array(index, int), np.array(upper, bool), numbers)
