"""Proofs and their checker: against a MILP, onnxruntime, planted witnesses and damaged files."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from graphs import MAKERS, RandomGraph
from incbab import InputError, Session, explain, linear_query, radius
from incbab.cli.main import main
from incbab.network.export import dense_model
from incbab.network.load import network_from_onnx
from incbab.properties.vnnlib.reader import parse_query
from incbab.properties.vnnlib.writer import query_text
from incbab_check import BadFile, Invalid, functions
from incbab_check.__main__ import judge
from incbab_check.__main__ import main as check_command
from incbab_check.check import check
from incbab_check.claim import read_claim
from incbab_check.model import read_model
from incbab_check.operators import RULES
from incbab_check.proof import Proof, read_proof
from incbab_kernels import FUNCTIONS, kind_of
from oracle import least_excess, random_layers
from test_operators import WIDER, attempt

STORED = Path(__file__).parent / "stored" / "proof1"


class Instance:
    """A network with its least output, and files for a threshold on that."""

    def __init__(self, folder, seed, sizes):
        self.layers, self.ones = (
            random_layers(np.random.default_rng(seed), sizes),
            np.ones(sizes[0]),
        )
        self.least = least_excess(self.layers, -self.ones, self.ones, [[1]], np.zeros(1))
        self.net, self.spec, self.proof = (
            folder / name for name in ("n.onnx", "q.vnnlib", "p.proof")
        )
        self.net.write_bytes(dense_model(self.layers))

    def ask(self, gap):
        self.spec.write_text(
            query_text(linear_query(-self.ones, self.ones, ([1], [self.least - gap])))
        )
        return self.spec

    def status(self):
        return judge(str(self.net), str(self.spec), str(self.proof))[0]


@pytest.mark.parametrize("seed", range(12))
def test_a_proof_checks_and_fails_for_a_false_claim(tmp_path, seed, be_impatient, monkeypatch):
    one = Instance(tmp_path, seed, [5, 12, 12, 12, 1])
    options = [{"split": "relu"}, {"split": "input"}, {"split": "relu", "retighten": True}, {}][
        seed % 4
    ]
    if seed >= 4:
        be_impatient(monkeypatch, rival=seed % 4 == 3, milp=seed >= 8)
    monkeypatch.setattr("incbab.lemmas.proof_files._TINY", 0)  # so that only this test checks it
    result = Session(one.net, **options).verify(one.ask(1e-3), proof=one.proof)
    assert (result.verdict, result.proof, one.status()) == ("unsat", one.proof, 0)
    one.ask(-1e-5)
    assert one.status() == 1
    # Even with the false limit written into the proof, no bound reaches it.
    proof = read_proof(one.proof.read_bytes())
    forged = [part._replace(case_limit=part.case_limit + 1.1e-3) for part in proof.parts]
    one.proof.write_bytes(Proof("real", forged).to_bytes())
    assert "not positive" in judge(*map(str, (one.net, one.spec, one.proof)))[1]
    one.proof.write_bytes(proof.to_bytes())
    one.ask(1e-3)
    *hidden, (weight, bias) = one.layers
    one.net.write_bytes(dense_model([*hidden, (weight, bias - 1.1e-3)]))
    assert one.status() == 1


@pytest.mark.parametrize("split", ["relu", "input"])
@pytest.mark.parametrize("curve", ["Tanh", *functions.CURVES])
def test_a_search_through_curves_has_a_proof(curve, split, tmp_path):
    model = onnx.load_from_string(
        dense_model(random_layers(np.random.default_rng(1), [2, 5, 4, 1]))
    )
    model.opset_import[0].version = 20
    next(node for node in model.graph.node if node.op_type == "Relu").op_type = curve
    network, axis = network_from_onnx(model.SerializeToString(), curve), np.linspace(-1, 1, 201)
    least = network.graph(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)).min()
    query = linear_query([-1, -1], [1, 1], ([1], [least - 0.02]))
    result = Session(network, split=split).verify(query, proof=tmp_path / "p")
    assert result.proof, result.reason
    (part,) = read_proof(result.proof.read_bytes()).parts
    forged = Proof("real", [part._replace(case_limit=part.case_limit + 0.0201)])
    with pytest.raises(Invalid):
        check(read_model(network.model, "real"), [], forged)


def test_no_change_to_a_proof_shows_a_false_claim(tmp_path):
    one, random = Instance(tmp_path, 0, [3, 8, 8, 1]), np.random.default_rng(0)
    model, outcomes = read_model(one.net.read_bytes(), "real"), []
    for split in ("relu", "input"):
        Session(one.net, split=split).verify(one.ask(1e-3), proof=one.proof)
        (part,) = read_proof(one.proof.read_bytes()).parts
        part = part._replace(case_limit=part.case_limit + 1.1e-3)
        cases = read_claim(one.ask(-1e-5).read_bytes(), 3, 1)
        for _ in range(700):
            name = random.choice(part._fields)
            array = getattr(part, name)
            array = array.astype(float if array.dtype.kind == "f" else np.int64)
            wild = (
                [np.nan, np.inf, -np.inf, 1e300, -1e30, 0.5] if array.dtype.kind == "f" else [2**40]
            )
            for place in (
                random.integers(array.size, size=random.integers(1, 9)) if array.size else ()
            ):
                array.flat[place] = random.choice([*wild, -1, 0, 1, 3, random.integers(-2, 40)])
            data = bytearray(Proof("real", [part._replace(**{name: array})]).to_bytes())
            if random.random() < 0.3:
                data[random.integers(len(data))] = random.integers(256)
                data = data[: random.choice([len(data), random.integers(len(data))])]
            with pytest.raises((BadFile, Invalid)) as caught:
                check(model, cases, read_proof(bytes(data)))
            outcomes.append(caught.type)
    assert min(outcomes.count(BadFile), outcomes.count(Invalid)) > 200


@pytest.mark.parametrize("operator", sorted(RULES.keys() & MAKERS.keys()))
def test_the_checker_reads_each_operator_as_onnxruntime_does(operator, tmp_path):
    read = 0
    for seed in range(25):
        g = RandomGraph([seed, 7, *operator.encode()])
        g.x = g.pick(WIDER.get(operator, MAKERS[operator]), MAKERS[operator])(g, operator)
        if not attempt(g):
            continue
        data, x = (
            g.model(),
            g.rng.normal(size=g.graph.inputs).astype(np.float32),
        )
        try:
            model = read_model(data, "real")
        except BadFile:
            continue
        network, read = network_from_onnx(data, "random"), read + 1
        y = network.runtime(x).ravel()
        np.testing.assert_allclose(model.outputs_at(x), y, rtol=1e-4, atol=1e-4)
        if read <= 2:  # a planted witness is never excluded, and a far threshold has a proof
            for arithmetic, gap in (("float32", 0), ("real", -1e-4), ("real", 0.5 + abs(y[0]))):
                query = linear_query(x - 1e-3 * (gap > 0), x, (np.eye(len(y))[0], [y[0] - gap]))
                result = Session(network, arithmetic=arithmetic).verify(query, proof=tmp_path / "p")
                assert bool(result.proof) == (result.verdict == "unsat") == (gap > 0), result.reason
    assert read or operator in ("Resize", "Upsample")


@pytest.mark.parametrize("name", ["Relu", "Linear", *functions.CURVES])
def test_the_least_of_a_function_is_a_close_lower_bound(name):
    random = np.random.default_rng(0)
    (a, lam), (low, high) = random.normal(size=(2, 400)), np.sort(random.normal(0, 3, (2, 400)), 0)
    z = np.concatenate([np.linspace(low, high, 4001), np.clip([[-3], [0], [3]], low, high)])
    sampled = (a * FUNCTIONS[kind_of(name)].value(z) - lam * z).min(0)
    found = functions.least(name, a, lam, low, high)
    assert (found <= sampled + 1e-12).all() and np.allclose(found, sampled, atol=1e-4)


@pytest.mark.parametrize(
    "assertion",
    [
        "(or (and (>= Y_0 1) (<= X_0 0.5)) (not (<= (* 2 Y_1) (- Y_0 (/ X_1 4)))))",
        "(=> (< 0.2 X_0 0.7) (let ((d (- Y_0 Y_1))) (distinct d (twice X_1))))",
        "(and (= Y_0 Y_1) (or (> (* -3 X_0) -1) false))",
    ],
)
def test_the_two_readers_of_properties_agree(assertion):
    text = "".join(f"(declare-const {v} Real)" for v in ("X_0", "X_1", "Y_0", "Y_1"))
    text += "(define-fun twice ((a Real)) Real (+ a a)) (assert (and (<= 0 X_0 1) (<= -1 X_1 1)))"
    text += f"(assert {assertion})"
    ours, theirs = parse_query(text).cases, read_claim(text.encode(), 2, 2)
    points, hits = np.random.default_rng(0).uniform(-1, 2, (600, 4)), 0
    points[::2, 3] = points[::2, 2]
    for v in points:
        within = lambda ends, v=v: (ends[0] <= v[:2]).all() and (v[:2] <= ends[1]).all()  # noqa: E731
        expected = any(within(case.region.ends) and case.holds(v[:2], v[2:]) for case in ours)
        hits += expected
        assert expected == any(
            within(box)
            and all(sum(c * v[i] for i, c in form) <= limit for form, limit in rows.items())
            for box, rows in theirs
        )
    assert 0 < hits < len(points)


def test_float32_covers_what_the_reals_do_not(tmp_path):
    nodes = [("Add", ["x", "c"], ["a"]), ("Relu", ["a"], ["r"]), ("Sub", ["r", "c"], ["y"])]
    ports = [[helper.make_tensor_value_info(n, TensorProto.FLOAT, [1])] for n in "xy"]
    constant = [numpy_helper.from_array(np.float32([2**23]), "c")]
    graph = helper.make_graph([helper.make_node(*node) for node in nodes], "g", *ports, constant)
    opsets = [helper.make_opsetid("", 17)]
    onnx.save(
        helper.make_model(graph, opset_imports=opsets, ir_version=8), net := tmp_path / "n.onnx"
    )
    query = linear_query([0.25], [0.75], ([-1], [-0.875]))
    assert Session(net, arithmetic="float32").verify(query, timeout=5).verdict == "sat"
    query = linear_query([0.25], [0.45], ([-1], [-0.6]))  # within the room, but with no witness
    assert Session(net, arithmetic="real").verify(query, proof=tmp_path / "p").proof
    result = Session(net, arithmetic="float32").verify(query, proof=tmp_path / "p", timeout=5)
    assert (result.verdict, result.proof) == ("unknown", None)


def test_the_commands(tmp_path, capsys):
    one = Instance(tmp_path, 1, [4, 10, 10, 1])
    files = [str(one.net), str(one.ask(0.01))]
    for arithmetic, status in (("real", 1), ("float32", 0)):
        assert (
            main(
                [
                    "verify",
                    *files,
                    "--proof",
                    str(one.proof),
                    "--arithmetic",
                    arithmetic,
                    "--json",
                ]
            )
            == 0
        )
        assert json.loads(capsys.readouterr().out)["arithmetic"] == arithmetic
        assert check_command([*files, str(one.proof), "--arithmetic", "float32"]) == status
        assert capsys.readouterr().out.split()[0] == ("valid", "invalid")[status]
    model = onnx.load(one.net)  # the same model, saved in another way
    onnx.save(
        onnx.compose.add_prefix(model, "again/"),
        one.net,
        save_as_external_data=True,
        size_threshold=0,
        location="w",
    )
    script = "import sys; from incbab_check.__main__ import main; status = main(sys.argv[1:])\n"
    script += "sys.exit(status or bool({'incbab', 'torch', 'numba'} & sys.modules.keys()))"
    subprocess.run([sys.executable, "-c", script, *files, one.proof], check=True)
    assert check_command([*files, files[1]]) == 2
    with pytest.raises(InputError, match="not a proof"):
        Session(one.net).verify(one.spec, proof=one.spec)
    assert Session(one.net).verify(one.ask(-0.01), proof=one.proof).verdict == "sat"
    assert not one.proof.exists()


def test_a_verdict_without_a_proof_says_why(tmp_path):
    g = RandomGraph([1])
    g.grow("Sin")
    network = network_from_onnx(g.model(), "random")
    x = np.zeros(network.inputs)
    query = linear_query(x, x + 0.1, (np.eye(network.outputs)[0], [-2]))
    result = Session(network).verify(query, proof=tmp_path / "p")
    assert (result.verdict, result.proof) == ("unsat", None) and "Sin" in result.reason
    result = Session(network, arithmetic="float32").verify(query, proof=tmp_path / "p")
    assert (result.verdict, result.proof) == ("unsat", None) and "Sin" in result.reason


def test_radii_and_explanations_have_proofs_even_from_a_warm_cache(tmp_path):
    (net := tmp_path / "n.onnx").write_bytes(
        dense_model(random_layers(np.random.default_rng(2), [6, 12, 3]))
    )
    x = np.linspace(-0.5, 0.5, 6, dtype=np.float32)
    for _ in range(2):
        session = Session(net, cache=tmp_path / "cache")
        found = radius(session, x, proof=tmp_path / "r.proof")
        fixed = explain(session, x, epsilon=2 * found.upper, proof=tmp_path / "e.proof")
        for result in (found, fixed):
            assert judge(str(net), str(result.property), str(result.proof))[0] == 0
        (box,), (freed,) = (parse_query(r.property.read_text()).regions for r in (found, fixed))
        assert np.allclose(box.upper - x, found.lower) and found.lower > 0
        assert np.flatnonzero(freed.lower == freed.upper).tolist() == fixed.fixed


def test_a_run_saves_and_checks_its_proofs(tmp_path):
    one = Instance(tmp_path, 1, [4, 10, 1])
    one.ask(-0.1).rename(tmp_path / "sat.vnnlib")
    (tmp_path / "list.csv").write_text(f"n.onnx,{one.ask(0.1).name},60\nn.onnx,sat.vnnlib,60\n")
    words = ["bench", str(tmp_path / "list.csv"), "--out", str(run := tmp_path / "run")]
    assert main([*words, "--check"]) == main(["report", str(run)]) == 0
    rows = list(csv.DictReader((run / "results.csv").read_text().splitlines()))
    assert [(row["proof"], row["checked"]) for row in rows] == [
        ("proofs/0.proof", "valid"),
        ("", ""),
    ]
    assert "<td>checked</td>" in (run / "report.html").read_text()
    assert main(words) == 2  # a run without proofs is another run


def test_the_stored_proof_still_checks():
    assert judge(*(str(STORED / name) for name in ("n.onnx", "q.vnnlib", "p.proof")))[0] == 0


@pytest.mark.parametrize("seed", range(3))
def test_what_clause_learning_found_is_proved(tmp_path, seed, monkeypatch):
    from incbab.planning import refutation, solvers

    one, made, trace_of = Instance(tmp_path, seed, [14, 14, 1]), [], refutation.trace_of
    monkeypatch.setattr(solvers.Solvers, "are_due", lambda *_: True)
    monkeypatch.setattr(refutation, "trace_of", lambda *a: made.append(trace_of(*a)) or made[-1])
    assert Session(one.net, milp=False).verify(spec := one.ask(1e-3), proof=one.proof).proof
    assert len(made[0].leaves) > 1 and judge(str(one.net), str(spec), str(one.proof))[0] == 0


@pytest.mark.parametrize(("seed", "inputs"), [(0, 14), (1, 14), (2, 14), (3, 14), (4, 3), (6, 4)])
def test_an_old_proof_is_only_a_hint(tmp_path, seed, inputs, be_impatient, monkeypatch):
    one = Instance(tmp_path, seed, [inputs, 12, 12, 1])
    if seed % 2:
        be_impatient(monkeypatch)
    assert Session(one.net).verify(one.ask(0.01), proof=one.proof).proof
    monkeypatch.setattr("incbab.planning.plan._TRIAL_LIMIT", 0)
    random = np.random.default_rng(seed)
    one.layers = [
        (w * random.choice([0.99, 1.01], w.shape).astype(w.dtype), b) for w, b in one.layers
    ]
    one.net.write_bytes(dense_model(one.layers))
    one.least = least_excess(one.layers, -one.ones, one.ones, [[1]], np.zeros(1))
    result = Session(one.net).verify(one.ask(0.01), start_from=one.proof)
    assert result.verdict == "unsat" and result.stats.inherited
    result = Session(one.net).verify(spec := one.ask(0.01), start_from=one.proof, proof=one.proof)
    assert result.stats.inherited and judge(str(one.net), str(spec), str(one.proof))[0] == 0
    assert (
        Session(one.net, attack=False).verify(one.ask(-1e-3), start_from=one.proof).verdict == "sat"
    )


def test_a_proof_that_does_not_fit_gives_a_warning(tmp_path):
    one = Instance(tmp_path, 0, [3, 5, 1])
    one.proof.write_bytes((STORED / "p.proof").read_bytes()[:-9])
    for old, cause in ((STORED / "p.proof", "another architecture"), (one.proof, "truncated")):
        with pytest.warns(UserWarning, match=cause):
            assert Session(one.net).verify(one.ask(0.1), start_from=old).verdict == "unsat"
