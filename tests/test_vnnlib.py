"""Properties: what is read, and what is refused."""

import gzip
import itertools
import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from incbab import InputError, load_query
from incbab.properties.vnnlib.reader import parse_query
from incbab.properties.vnnlib.writer import query_text

NAMES = ["X_0", "X_1", "Y_0", "Y_1"]
HEAD = "".join(f"(declare-const {name} Real)\n" for name in NAMES)
BOX = "(assert (and (>= X_0 -2) (<= X_0 2) (>= X_1 -2) (<= X_1 2)))\n"
RELATIONS = {
    "<=": operator.le,
    "<": operator.lt,
    ">=": operator.ge,
    ">": operator.gt,
    "==": operator.eq,
    "!=": operator.ne,
}

# Small integers and halves keep the arithmetic exact, so ties are tested too.
numbers = st.sampled_from([-2, -1, -0.5, 0, 0.5, 1, 2])
terms = st.recursive(
    st.sampled_from(NAMES) | numbers,
    lambda inner: (
        st.tuples(st.sampled_from("+-"), inner, inner)
        | st.tuples(st.just("-"), inner)
        | st.tuples(st.just("*"), numbers, inner)
    ),
    max_leaves=3,
)
formulas = st.recursive(
    st.tuples(st.sampled_from(list(RELATIONS)), terms, terms),
    lambda inner: st.builds(
        lambda head, parts: (head, *parts),
        st.sampled_from(["and", "or"]),
        st.lists(inner, max_size=3),
    ),
    max_leaves=6,
)


def printed(term):
    return f"({' '.join(map(printed, term))})" if isinstance(term, tuple) else str(term)


def value(term, point):
    if not isinstance(term, tuple):
        return point.get(term, term)
    head, parts = term[0], [value(part, point) for part in term[1:]]
    if head in ("and", "or"):
        return all(parts) if head == "and" else any(parts)
    if len(parts) == 1:
        return -parts[0]
    return {**RELATIONS, "+": operator.add, "-": operator.sub, "*": operator.mul}[head](*parts)


def contains(query, x, y):
    return any(
        (box.lower <= x).all() and (x <= box.upper).all() and all(row.holds(x, y) for row in rows)
        for box, rows in query.cases
    )


@settings(max_examples=200)
@given(st.lists(formulas, min_size=1, max_size=2))
def test_printed_formulas_parse_back_to_the_same_truth(assertions):
    query = parse_query(HEAD + BOX + "".join(f"(assert {printed(a)})" for a in assertions))
    again = parse_query(query_text(query))
    for point in np.random.default_rng(0).integers(-4, 5, (25, 4)) / 2:
        expected = all(value(a, dict(zip(NAMES, point, strict=True))) for a in assertions)
        assert contains(query, point[:2], point[2:]) == expected
        assert contains(again, point[:2], point[2:]) == expected


def test_cases_share_their_box_and_empty_ones_go():
    text = HEAD + BOX + "(assert (or (<= Y_0 1) (<= Y_1 1) (and (>= X_0 3) (<= Y_0 0))))"
    query = parse_query(text)
    assert len(query.cases) == 2 and len(query.boxes) == 1


def test_twenty_thousand_disjuncts():
    cases = (
        f"(and (>= X_0 {i / 2e4}) (<= X_0 {(i + 1) / 2e4}) (<= Y_0 {i}))" for i in range(20_000)
    )
    query = parse_query(HEAD + BOX + f"(assert (or {' '.join(cases)}))")
    assert len(query.boxes) == 20_000 and query.cases[-1].rows[0].limit == 19_999


@pytest.mark.parametrize(
    ("encoding", "newline", "packed"),
    list(
        itertools.product(
            ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"], ["\n", "\r\n", "\r"], [0, 1]
        )
    ),
)
def test_files_as_people_save_them(tmp_path, encoding, newline, packed):
    text = "; propriété (é\n\n" + HEAD + BOX + "(assert (<= Y_0 1e-1))"
    data = text.replace("\n", newline).encode(encoding)
    path = tmp_path / "sûreté.VNNLIB"
    (tmp_path / f"{path.name}{'.gz' * packed}").write_bytes(gzip.compress(data) if packed else data)
    assert query_text(load_query(path)) == query_text(parse_query(text))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEAD + BOX + "(assert (<= Y_0 1)", "line 6, column 1: .*never closed"),
        (HEAD + BOX + "; (\n(assert (<= Y_0  Y_7))", "line 7, column 18: 'Y_7' is neither"),
        (HEAD + BOX + "(assert (<= Y_0 nan))", "'nan' is neither"),
        (HEAD + BOX + "(assert (<= Y_0 1e999))", "too large"),
        (HEAD + BOX + "(assert (<= (* X_0 Y_0) 1))", "non-linear"),
        (HEAD + BOX + "(assert (not (<= Y_0 1)))", "not 'not'"),
        (HEAD + BOX + "(assert (<= Y_0 1)))", r"expected '\('"),
        (HEAD + "(assert (<= X_0 1))", "X_0 is unbounded: it has no lower"),
        (HEAD + "(declare-const X_5 Real)" + BOX, "X_2 is not declared"),
        (HEAD, "no assertion"),
        (HEAD + BOX + "(assert " + "(and " * 10_000, "nesting"),
        (HEAD + BOX + "(assert (or (<= Y_0 1) (<= Y_1 1)))" * 60, "passes the limit"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "bad.vnnlib").write_text(text)
    with pytest.raises(InputError, match=f"bad.vnnlib: .*{cause}"):
        load_query(tmp_path / "bad.vnnlib")
