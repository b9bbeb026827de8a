"""The two readers of VNN-LIB and the reader of proofs, on random, damaged and swelling files."""

import gzip
import json
import random
import re
import time
from pathlib import Path

import numpy as np
import pytest

from incbab import InputError
from incbab.properties.vnnlib.reader import parse_query
from incbab.properties.vnnlib.writer import query_text
from incbab_check import BadFile, Invalid
from incbab_check.__main__ import judge
from incbab_check.check import check
from incbab_check.claim import read_claim
from incbab_check.model import read_model
from incbab_check.proof import Proof, read_proof

STORED = Path(__file__).parent / "stored" / "proof1"
SCALARS = ["X_0", "X_1", "Y_0", "Y_1"]
HEAD = "".join(f"(declare-const {name} Real)\n" for name in SCALARS)
BOX = "".join(f"(assert (>= X_{i} -2))(assert (<= X_{i} 2))\n" for i in range(2))
NETWORK = "(declare-network n (declare-input X real [1,2]) (declare-output Y real [2]))\n"
ELEMENTS = ["X[0,0]", "X[0, 1]", "Y[0]", "Y[1]"]
NUMBERS = ["0", "1", "-1", "2.", ".5", "-0.0", "+1.5", "25e-2", "0.1", "(- 1)", "(/ 1 3)"]
RELATIONS = ["<=", "<", ">=", ">", "<=", ">=", "=", "==", "!=", "distinct"]
TRAPS = [
    *("(assert false)", ") (assert false) (set-info :x", "declare-network", "(", ")", ";", "\\"),
    *("(declare-const X_2 Real)", "[", "]", "let", "define-fun", "x0 >= 1", "é", "(exit)"),
]
ODD = [
    *(
        '"',
        "|",
        ";",
        "\r",
        "(",
        ")",
        "()",
        "",
        "",
        "[",
        "[0]",
        "X[0 1]",
        "X_9",
        "Y_01",
        "|a|",
        "abs",
    ),
    *(
        "1e999",
        "1e-999",
        "nan",
        "\u0661",
        "1_0",
        "1/2",
        "#x1",
        "true",
        "let",
        "Int",
        "(exit)",
        "\x00",
    ),
]
# Where only one of the two may refuse: what the checker lacks, and what it need not ask.
ONE_SIDED = "unbounded|not linear|network has|too large or too small|cannot tell"


class RandomProperty:
    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.pick = self.rng.choice
        self.is_new = self.rng.random() < 0.3
        self.names = ELEMENTS if self.is_new else SCALARS

    def several(self, make, least, *arguments):
        return " ".join(make(*arguments) for _ in range(self.rng.randint(least, 3)))

    def term(self, depth, names):
        kind = self.rng.randrange(9 if depth else 3)
        if kind < 3:
            return self.pick(names if kind else NUMBERS)
        if kind < 6:
            return f"({self.pick('+-')} {self.several(self.term, 1, depth - 1, names)})"
        inner = self.term(depth - 1, names)
        return [f"(* {self.pick(NUMBERS)} {inner})", f"(/ {inner} -4)", f"(f {inner})"][kind - 6]

    def formula(self, depth, names):
        kind = self.rng.randrange(8 if depth else 3)
        if kind < 3:
            operands = [self.term(kind, names) for _ in range(self.pick([2, 2, 2, 3]))]
            return f"({self.pick(RELATIONS)} {' '.join(operands)})"
        if kind < 6:
            head = ["and", "or", "=>"][kind - 3]
            return f"({head} {self.several(self.formula, 2 * (head == '=>'), depth - 1, names)})"
        if kind == 6:
            return f"(not {self.pick([self.formula(depth - 1, names)] * 4 + ['true', 'false'])})"
        name = self.pick(["a", "|a|", "|(;|", "Y_0"])
        return f"(let (({name} {self.term(1, names)})) {self.formula(depth - 1, [*names, name])})"

    def commands(self):
        box = [
            f"(assert ({r} {x} {end}))"
            for x in self.names[:2]
            for r, end in ((">=", -2), ("<=", 2))
        ]
        return [
            *([NETWORK] if self.is_new else HEAD.splitlines()),
            *box,
            f"(define-fun f ((a Real)) Real (- a {self.pick(self.names)}))",
            *(f"(assert {self.formula(self.pick([0, 1, 1, 2]), self.names)})" for _ in "ab"),
        ]

    def remark(self):
        def hiding(*marks):
            return " ".join(self.rng.choices([*TRAPS, *marks], k=3))

        string, symbol = hiding("|", '""', "\n"), hiding('"', "\n")
        comment = hiding('"', "|") + self.pick(["\n", "\r", "\r\n"])
        return self.pick(
            [f'(set-info :a "{string}")', f"(set-info :b |{symbol}|)", f";{comment}", ""]
        )

    def damaged(self, text):
        words = re.findall(r"[()]|\s+|[^\s()]+", text)
        for _ in range(self.pick([1, 1, 2, 3])):
            place = self.pick([self.rng.randrange(len(words)), -self.rng.randrange(1, 40)])
            words[place] = self.pick(
                [self.pick(ODD), self.pick(words), words[place] + self.pick(ODD)]
            )
        return "".join(words)


def attempt(read, *arguments):
    try:
        return read(*arguments)
    except (InputError, BadFile) as error:
        return str(error)


def inside(points, box, rows):
    met = ((box[0] <= points[:, :2]) & (points[:, :2] <= box[1])).all(1)
    for form, limit in rows:
        met &= sum(c * points[:, place] for place, c in form) <= limit + 1e-12
    return met


def both_read(text):
    """If they do, their cases hold the same points. Either may only refuse with a reason."""
    query, claim = attempt(parse_query, text), attempt(read_claim, text.encode(), 2, 2)
    if refusals := [outcome for outcome in (query, claim) if isinstance(outcome, str)]:
        assert len(refusals) == 2 or re.search(ONE_SIDED, refusals[0]), (text, refusals)
        return False
    if query.unbounded or (query.inputs, query.view) != (2, None):
        return False
    points = np.random.default_rng(0).uniform(-2.2, 2.2, (200, 4))
    points[100:] = np.round(2 * points[100:]) / 2
    ours, theirs = np.zeros((2, len(points)), bool)
    for box, rows, _ in query.cases:
        forms = [(*row.form.inputs, *((2 + j, c) for j, c in row.form.outputs)) for row in rows]
        ours |= inside(points, box.ends, zip(forms, (row.limit for row in rows), strict=True))
    for box, limits in claim:
        theirs |= inside(points, box + np.array([[-1e-12], [1e-12]]), limits.items())
    # Only on a tie may the checker, which drops no strict comparison, keep a point more.
    assert (ours[:100] == theirs[:100]).all() and (ours <= theirs).all(), text
    assert not (query.vacuous and ours.any()), text
    return True


def fuzz_properties(seed):
    """Whether the whole file was read, and how many damaged ones were."""
    maker = RandomProperty(seed)
    commands = maker.commands()
    plain = "".join(commands)
    if len(plain) > 800 or not both_read(plain):
        return 0, 0
    remarked = "".join(maker.remark() + command for command in commands) + maker.remark()
    assert both_read(remarked)
    assert query_text(parse_query(remarked)) == query_text(parse_query(plain)), remarked
    return 1, sum(both_read(maker.damaged(maker.pick([plain, remarked]))) for _ in range(8))


def test_the_readers_of_properties_agree():
    whole, damaged = np.sum([fuzz_properties(seed) for seed in range(150)], 0)
    assert whole > 100 and damaged > 50


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("(assert (>= (abs Y_0) 1))", "'abs'"),
        ("(assert (>= (ite Y_0) 1))", "'ite'"),
        ("(assert (not (<= Y_0)))", "operands"),
        ("(assert (<= (/ Y_0) 1))", "operands"),
        ("(assert (=> (<= Y_0 1)))", "=>"),
        ("(assert (let ((a 1)) (<= Y_0 a) false))", "let"),
        ("(assert (let ((1 2)) (<= Y_0 1)))", "'1' cannot be a name"),
        ("(define-fun + ((a Real)) Real 0)", "cannot be a name"),
        ("(define-fun Y_0 () Real 0)", "both declared and defined"),
        ("(declare-const Y_1 Int)", "declare-const X_i Real"),
        ("(push 1)(assert false)(pop 1)", "'push'"),
        ("(check-sat)(assert false)", "after the question"),
        ("(exit)(assert false)", "after the question"),
        ('(set-info :a "b)(assert false)', 'line 7.*" is never closed'),
        ("(assert (>= Y_0 2)", r"line 7.*'\(' is never closed"),
        (f"(assert (> X_0 1.{'0' * 5000}))", "4,000 digits"),
    ],
    ids=lambda text: text[:40],
)
def test_both_refuse_with_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_query(HEAD + BOX + text)
    with pytest.raises(BadFile, match=cause):
        read_claim((HEAD + BOX + text).encode(), 2, 2)


def doubled(first, step, use, times=40):
    lets = "".join(f"(let ((a {step}))" for _ in range(times))
    return f"(assert (let ((a {first})) {lets}{use}{')' * times}))"


CALLS = "".join(f"(define-fun f{i + 1} ((a Real)) Real (f{i} (f{i} a)))" for i in range(40))
CHOICES = "(or (<= Y_0 1) (<= Y_1 1))"
SWELLING = {
    "calls": f"(define-fun f0 ((a Real)) Real a){CALLS}(assert (>= (f40 Y_0) 2))",
    "formulas": doubled("(>= Y_0 2)", "(and a a)", "a"),
    "sums": doubled("Y_0", "(+ a a)", "(<= a 0)"),
    "squares": doubled("1.1", "(* a a)", "(<= a Y_0)", 16),
    "many assertions": doubled("(>= Y_0 2)", "(and a a)", "a", 15) * 200,
    "long numbers": doubled("(/ 7e3999 3e-3999)", "(- a a)", "(<= a Y_0)", 17),
    "pairs": f"(assert (distinct {'Y_0 ' * 20_000}))",
    "choices": f"(assert {CHOICES})" * 60,
    "nesting": "(assert " + "(not " * 10_000,
}


@pytest.mark.parametrize("kind", SWELLING)
def test_a_file_that_swells_is_refused_quickly(kind):
    text = HEAD + BOX + SWELLING[kind]
    start = time.process_time()
    assert re.search("limit|too long", attempt(parse_query, text))
    assert re.search("limit|too long", attempt(read_claim, text.encode(), 2, 2))
    assert time.process_time() - start < 20


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_the_checker_reads_text_as_people_save_it(encoding):
    text = f"; propriété (\r{HEAD}{BOX}(assert (<= Y_1 3))".replace("\n", "\r\n")
    ((box, limits),) = read_claim(text.encode(encoding), 2, 2)
    assert box.tolist() == [[-2, -2], [2, 2]] and limits == {((3, 1.0),): 3}


def test_the_checker_names_a_variable_that_the_network_lacks():
    with pytest.raises(BadFile, match="the network has no X_1"):
        read_claim((HEAD + BOX).encode(), 1, 2)


def damaged_proof(data, seed):
    rng = random.Random(seed)
    first, header, body = data.split(b"\n", 2)
    kind = rng.randrange(4)
    if kind == 0:
        words = re.findall(rb'[0-9]+|"[^"]*"|.', first + b"\n" + header, re.DOTALL)
        odd = [b"", b"-1", b"1e3", b"01", b"9" * 12, b"true", b"[]", b'"|O"', b'"float32"', b"\xff"]
        words[rng.randrange(len(words))] = rng.choice([rng.choice(odd), rng.choice(words)])
        return b"".join(words) + b"\n" + body
    if kind == 1:
        place = rng.randrange(len(data))
        return data[:place] + rng.randbytes(2) + data[place + 2 :] * rng.randrange(2)
    arithmetic, (part, *_), version = read_proof(data)
    name = rng.choice(part._fields)
    array = getattr(part, name)
    if kind == 2:
        array = rng.choice([array[:0], array[1:], array[None], array.ravel(), array[::-1], array.T])
    with np.errstate(all="ignore"):
        array = array.astype(
            rng.choice(["<f4", "<f8"] if array.dtype.kind == "f" else ["i1", "u2", "i8"])
        )
    if kind == 3 and array.size:
        ends = (np.finfo if array.dtype.kind == "f" else np.iinfo)(array.dtype)
        array.flat[rng.randrange(array.size)] = rng.choice([ends.min, ends.max, 0, 1])
    return Proof(arithmetic, [part._replace(**{name: array})], version).to_bytes()


def fuzz_proofs(seeds, folder=STORED):
    """The ways in which they end."""
    model, outcomes = read_model((folder / "n.onnx").read_bytes(), "real"), []
    cases = read_claim((folder / "q.vnnlib").read_bytes(), model.inputs, model.outputs)
    for seed in seeds:
        try:
            check(model, cases, read_proof(damaged_proof((folder / "p.proof").read_bytes(), seed)))
            outcomes.append(None)
        except (BadFile, Invalid) as error:
            outcomes.append(type(error))
    return outcomes


@pytest.mark.parametrize("folder", ["proof1", "proof2", "proof3"])
def test_a_damaged_proof_is_judged_or_refused(folder):
    assert set(fuzz_proofs(range(200), STORED.parent / folder)) == {None, BadFile, Invalid}


def test_a_proofs_header_is_json_of_one_form():
    first, header, body = (data := (STORED / "p.proof").read_bytes()).split(b"\n", 2)
    spaced = json.dumps(dict(reversed(json.loads(header).items()))).encode()
    assert read_proof(b"\n".join([first, spaced, body])).to_bytes() == data
    for other in (b"[" + b"[[[]]]," * 10**6 + b"0]", header.replace(b"real", b"exact")):
        with pytest.raises(BadFile, match="its header"):
            read_proof(b"\n".join([first, other, body]))


def test_a_packed_property_has_a_limit(tmp_path):
    (tmp_path / "q.gz").write_bytes(gzip.compress(b" " * (1 << 20)) * 257)
    status, text = judge(*map(str, (STORED / "n.onnx", tmp_path / "q.gz", STORED / "p.proof")))
    assert status == 2 and "q.gz: it unpacks to more than the limit of 256 MB" in text
