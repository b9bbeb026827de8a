"""A `Query` as VNN-LIB 1.0, in the plain forms that other verifiers read where it can be."""

import numpy as np

from incbab.properties.query import Query, Row
from incbab.properties.region import Region


def _number(value: float) -> str:
    return np.format_float_positional(value + 0.0, trim="0")


def _row(row: Row) -> str:
    terms = [(f"{name}_{i}", c) for name, part in zip("XY", row.form, strict=True) for i, c in part]
    less, greater = ("<", ">") if row.strict else ("<=", ">=")
    names = {c: name for name, c in terms}
    if len(terms) == 2 and names.keys() == {1, -1} and row.limit == 0:
        return f"({less} {names[1]} {names[-1]})"
    if len(terms) == 1 and names.keys() <= {1, -1}:
        name, sign = terms[0]
        return f"({less if sign > 0 else greater} {name} {_number(sign * row.limit)})"
    total = " ".join(f"(* {_number(c)} {name})" for name, c in terms)
    return f"({less} (+ 0.0 {total}) {_number(row.limit)})"


def _ends(box: Region) -> list[str]:
    return [
        f"({relation} X_{index} {_number(end)})"
        for index, ends in enumerate(box.ends.T.tolist())
        for relation, end in zip((">=", "<="), ends, strict=True)
    ]


def query_text(query: Query) -> str:
    sizes = (("X", query.inputs), ("Y", query.outputs))
    lines = [f"(declare-const {name}_{i} Real)" for name, size in sizes for i in range(size)]
    shared = len(query.regions) == 1
    if shared:
        lines += [f"(assert {end})" for end in _ends(query.regions[0])]
    lines.append("(assert (or")
    for box, rows, _ in query.cases:
        lines.append(f"  (and {' '.join([*([] if shared else _ends(box)), *map(_row, rows)])})")
    return "\n".join([*lines, "))", ""])
