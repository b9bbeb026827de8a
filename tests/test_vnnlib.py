"""Properties: what is read, and what is refused."""

import gzip
import itertools
import operator
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from incbab import InputError, Session, load_query
from incbab.network.export import dense_model
from incbab.properties.vnnlib.reader import parse_query
from incbab.properties.vnnlib.writer import query_text

NAMES = ["X_0", "X_1", "Y_0", "Y_1"]
HEAD = "".join(f"(declare-const {name} Real)\n" for name in NAMES)
BOX = "(assert (and (>= X_0 -2) (<= X_0 2) (>= X_1 -2) (<= X_1 2)))\n"
TWO = "(declare-network F (declare-input X real [1,2]) (declare-output Y real [1]))"
HUGE = "(declare-input X real [4096,4096])"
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
    if head == "not":
        return not parts[0]
    if head == "=>":
        return not all(parts[:-1]) or parts[-1]
    if head in RELATIONS:
        pairs = itertools.combinations(parts, 2) if head == "!=" else itertools.pairwise(parts)
        return all(RELATIONS[head](*pair) for pair in pairs)
    if len(parts) == 1:
        return -parts[0]
    return {**RELATIONS, "+": operator.add, "-": operator.sub, "*": operator.mul}[head](*parts)


def contains(query, x, y):
    return any(
        (box.lower <= x).all() and (x <= box.upper).all() and all(row.holds(x, y) for row in rows)
        for box, rows, _ in query.cases
    )


connected = st.recursive(
    formulas | st.tuples(st.sampled_from(list(RELATIONS)), *[st.sampled_from([*NAMES, 0.5])] * 3),
    lambda inner: st.tuples(st.just("not"), inner) | st.tuples(st.just("=>"), inner, inner),
    max_leaves=3,
)


@settings(max_examples=200)
@given(st.lists(connected, min_size=1, max_size=2))
def test_printed_formulas_parse_back_to_the_same_truth(assertions):
    query = parse_query(HEAD + BOX + "".join(f"(assert {printed(a)})" for a in assertions))
    again = parse_query(query_text(query))
    for point in np.random.default_rng(0).integers(-4, 5, (25, 4)) / 2:
        expected = all(value(a, dict(zip(NAMES, point, strict=True))) for a in assertions)
        assert contains(query, point[:2], point[2:]) == expected
        assert contains(again, point[:2], point[2:]) == expected


PLAIN = HEAD + BOX + "(assert (<= (+ Y_0 (* -2 Y_1)) 0.5))"


@pytest.mark.parametrize(
    "text",
    [
        re.sub(r"declare-const (\S+)", r"declare-fun \1 ()", PLAIN),
        HEAD + BOX + "(define-fun gap ((a Real) (b Real)) Real (- a (* 2 b)))"
        "(define-fun half () Real 0.5)(assert (<= (gap Y_0 Y_1) half))",
        HEAD + BOX + "(assert (let ((a Y_1) (b Y_0)) (let ((a b) (b a)) (not (> (- a b b) 0.5)))))",
        "// Marabou\nx0 >= -2\nx0 <= 2\nx1 >= -2\n x1<=2\n\n+y0 -2y1 <= 0.5\n",
    ],
)
def test_other_ways_to_say_the_same(text):
    assert query_text(parse_query(text)) == query_text(parse_query(PLAIN))


def test_bounds_that_follow_from_other_constraints():
    diamond = "".join(
        f"(assert (<= (+ {a} {b}) 1))"
        for a in ("X_0", "(- X_0)")
        for b in ("(* 2 X_1)", "(* -2 X_1)")
    )
    (box,) = parse_query(HEAD + diamond).regions
    assert box.ends.tolist() == [[-1, -0.5], [1, 0.5]]
    (box,) = parse_query(HEAD + "(assert (<= 0 X_0 X_1))(assert (<= (+ X_0 X_1) 3))").regions
    assert (box.lower <= 0).all() and (box.upper >= [1.5, 3]).all() and box.upper.max() < 3.01


@pytest.mark.parametrize("seed", range(4))
def test_mutated_files_are_read_or_refused(seed):
    rng = np.random.default_rng(seed)
    texts = [
        HEAD + BOX + "(define-fun f ((a Real)) Bool (=> (< 0 a 1) (not (= a Y_1))))"
        "(assert (let ((b (+ X_0 Y_0))) (f b)))",
        "(vnnlib-version <2.0>)(declare-network N (declare-input A real [1]) "
        "(declare-input B real []) (declare-output Y real [2]))"
        "(assert (<= 0 A[0] B 1))(assert (> Y[0] Y[1]))",
        "x0 >= -2\nx0 <= 2\n+y0 -2y1 <= 0.5\n",
    ]
    outcomes = set()
    for _ in range(1500):
        words = re.findall(r"[()\n]|[^\s()]+", texts[rng.integers(3)])
        for place in rng.integers(len(words), size=rng.integers(1, 3)):
            words[place] = rng.choice(["", "()", "1e9999", *words])
        try:
            outcomes.add(type(parse_query(" ".join(words))))
        except InputError:
            outcomes.add(InputError)
    assert len(outcomes) == 2


def test_cases_share_their_box_and_empty_ones_go():
    text = HEAD + BOX + "(assert (or (<= Y_0 1) (<= Y_1 1) (and (>= X_0 3) (<= Y_0 0))))"
    query = parse_query(text)
    assert len(query.cases) == 2 and len(query.regions) == 1


@pytest.mark.parametrize(
    "remark",
    [
        '(set-info :source "one declare-network block")',
        "(set-info :source |declare-network|)",
        "(set-info :source (declare-network G))",
        "(define-fun declare-network-size () Real 1)",
    ],
)
def test_only_a_second_network_ties_inputs(remark):
    query = parse_query(f"{remark}{TWO}(assert (<= 0 X[0,0] X[0,1] 1))(assert (= X[0,0] X[0,1]))")
    assert contains(query, np.ones(2), np.zeros(1)) and not contains(query, np.eye(2)[0], [0])


def test_long_files_are_cut_between_tokens(monkeypatch):
    text = TWO + '(set-info :a " ( ; ) ")(assert (<= 0 X[0, 0] X[ 0 , 1 ] 1))(assert (< Y[0] 3))'
    whole = query_text(parse_query(text))
    for size in range(1, 20):
        monkeypatch.setattr("incbab.properties.vnnlib.syntax._PIECE", size)
        assert query_text(parse_query(text)) == whole


def test_a_hidden_tensors_name_is_any_string():
    text = TWO.replace("(declare-out", '(declare-hidden H real [2] "a; (b) [0]") (declare-out')
    assert parse_query(text + "(assert true)").variables[1].node == "a; (b) [0]"


def test_no_range_ends_at_negative_zero():
    bounds = "(assert (<= -1 X_0 (- 1e-400)))(assert (<= -0.0 X_1 -0.0))"
    (box,) = parse_query(HEAD + bounds).regions
    assert np.signbit(box.ends).tolist() == [[True, False], [False, False]]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (HEAD + "(assert (>= X_1 1))(assert (<= X_1 -1))" + BOX, "X_1 .* end is 1 .* end -1$"),
        (HEAD + BOX + "(assert (or (<= 3 X_0) (<= X_1 -4)))", "X_0 .* end is 3 .* end 2$"),
        (HEAD + BOX + "(assert (<= 3 X_0))(assert false)", "X_0 .* end is 3 .* end 2$"),
        (HEAD + BOX + "(assert (> X_1 2))", "X_1 .* lower end 2.0 and its upper end 2.0"),
        (TWO + "(assert (<= 0 X[0,0] 1))(assert (<= 5 X[0,1] 4))", r"X\[0,1\] .* 5 .* 4$"),
        (HEAD + "(assert (<= 3 X_0 X_1 1))", "X_0 .* end is 3 .* end 1$"),
        (HEAD + BOX + "(assert (>= (+ X_0 X_1) 5))", "X_0 .* end is 3 .* end 2$"),
        (HEAD + BOX + "(assert (<= 1 (+ X_0 X_1) 0))", "X_0, X_1 contradict"),
        (HEAD + BOX + "(assert (or))", "false, whatever"),
        (HEAD + BOX + "(assert (or (<= 3 X_0) (<= Y_0 0)))", "^$"),
        (HEAD + BOX + "(assert (>= (+ X_0 X_1) 4))", "^$"),
        (HEAD + BOX + "(assert (<= 1 Y_0 0))", "^$"),
    ],
)
def test_a_file_that_leaves_no_input_says_why(text, reason):
    assert re.search(reason, parse_query(text).vacuous)


def test_swapped_bounds_are_unsat_with_their_reason(tmp_path):
    (tmp_path / "n.onnx").write_bytes(dense_model([(np.eye(2), np.zeros(2))]))
    (tmp_path / "q.vnnlib").write_text(HEAD + BOX + "(assert (<= 1 X_0 -1))")
    result = Session(tmp_path / "n.onnx").verify(tmp_path / "q.vnnlib")
    assert result.verdict == "unsat" and "the range of X_0 is empty" in result.reason


def test_twenty_thousand_disjuncts():
    cases = (
        f"(and (>= X_0 {i / 2e4}) (<= X_0 {(i + 1) / 2e4}) (<= Y_0 {i}))" for i in range(20_000)
    )
    query = parse_query(HEAD + BOX + f"(assert (or {' '.join(cases)}))")
    assert len(query.regions) == 20_000 and query.cases[-1].rows[0].limit == 19_999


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
        (HEAD + BOX + "(assert (xor (<= Y_0 1)))", "not 'xor'"),
        (HEAD + BOX + "(define-fun f ((a Real)) Real (f a))(assert (<= (f 1) Y_0))", "nesting"),
        (HEAD + BOX + "(define-fun f ((a Real)) Real a)(assert (<= f Y_0))", "takes 1 operands"),
        (
            HEAD
            + BOX
            + "(assert (let ((a Y_0))"
            + "(let ((a (+ a a)))" * 30
            + "(<= a 0)"
            + ")" * 32,
            "written out",
        ),
        ("x0 >= 0\nx0 <= 1\nh_1_2 >= 0", "line 3: expected inputs"),
        ("x0 >= 0\nx0 <= 1\nx0*y0 >= 1", "line 3: expected inputs"),
        (
            f"(declare-network n {HUGE} (declare-output Y real [1]))(assert true)",
            "16,777,216 inputs",
        ),
        (TWO + "(assert (<= 0 X[0 1] 1))", r"'X\[0 1\]' is neither"),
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
