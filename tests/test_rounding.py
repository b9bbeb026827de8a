"""Rounding and ties, where the right answer is known by construction."""

import csv
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from incbab import Session, linear_query
from incbab.network.export import ModelWriter
from incbab.network.load import network_from_onnx
from incbab.properties.vnnlib.reader import parse_query
from oracle import as_network, least_excess, random_layers

HEAD = "(declare-const X_0 Real)(declare-const Y_0 Real)"
decimals = st.builds("{}e{}".format, st.integers(1, 10**18), st.integers(-25, 5))


def network_of(build):
    writer = ModelWriter(1)
    return network_from_onnx(writer.finish(build(writer), 1), "a test network")


def verdict(network, assertion):
    box = "(assert (>= X_0 -3))(assert (<= X_0 3))"
    query = parse_query(f"{HEAD}{box}(assert {assertion})")
    return Session(network).verify(query, domains=50).verdict


@given(decimals, decimals, decimals)
def test_arithmetic_in_a_bound_is_exact_and_rounds_outwards_once(a, b, c):
    bounds = f"(assert (>= (* {c} X_0) (- {a} {b}))) (assert (<= (* {c} X_0) (+ {a} {b})))"
    (box,) = parse_query(f"{HEAD}{bounds}(assert (<= Y_0 0))").regions
    (a, b, c), (low, high) = map(Fraction, (a, b, c)), box.ends[:, 0].tolist()
    assert low <= (a - b) / c < float(np.nextafter(low, np.inf))
    assert float(np.nextafter(high, -np.inf)) < (a + b) / c <= high


@given(st.lists(st.tuples(st.sampled_from(["<=", ">="]), st.floats(-9, 9).map(repr)), max_size=5))
def test_bounds_read_in_bulk_are_those_read_one_by_one(bounds):
    text = "".join(f"(assert ({op} X_0 {n}))" for op, n in [("<=", 9), (">=", -9), *bounds])
    bulk, single = (
        parse_query(f"{HEAD}{spelling}(assert (<= Y_0 0))")
        for spelling in (text, text.replace("(assert", "( assert"))
    )
    assert [box.ends.tolist() for box in bulk.regions] == [
        box.ends.tolist() for box in single.regions
    ]


@pytest.mark.parametrize("far", [1e6, 1e12, 1e20, 3e38])
def test_a_far_clip_loses_nothing(far):
    clip = network_of(lambda w: w.node("Clip", w.input, w.constant(-far), w.constant(far)))
    assert verdict(clip, "(>= Y_0 2.999)") == verdict(clip, "(<= Y_0 -2.999)") == "sat"
    assert verdict(clip, "(>= Y_0 3.001)") == verdict(clip, "(<= Y_0 -3.001)") == "unsat"


def test_strict_ties_need_no_search():
    relu = network_of(lambda w: w.node("Relu", w.input))
    clip = network_of(lambda w: w.node("Clip", w.input, w.constant(-0.5), w.constant(0.75)))
    for network, relation, end in ((relu, "<", 0), (clip, ">", 0.75), (clip, "<", -0.5)):
        assert verdict(network, f"({relation} Y_0 {end})") == "unsat"
        assert verdict(network, f"({relation}= Y_0 {end})") == "sat"


def test_the_shared_traps_get_no_false_proof(shared):
    folder, sessions, solved = shared / "benchmarks/rounding", {}, 0
    for row in csv.DictReader((folder / "expected.csv").open()):
        session = sessions.setdefault(row["onnx"], Session(folder / row["onnx"]))
        found = session.verify(folder / row["vnnlib"], domains=5000).verdict
        assert {found, row["verdict"]} != {"sat", "unsat"}, row
        solved += found == row["verdict"]
    assert solved >= 8


def test_a_conflict_keeps_a_split_that_the_fold_drops(shared, tmp_path):
    folder = shared / "benchmarks/rounding"
    options = {"retighten": True, "split": "relu", "reuse": "conflicts", "attack": False}
    for _ in range(2):
        session = Session(folder / "onnx/unread_neuron.onnx", cache=tmp_path, **options)
        assert session.verify(folder / "vnnlib/unread_neuron.vnnlib").verdict == "sat"


@pytest.mark.parametrize("sizes", [[12, 10, 10], [10, 6, 6, 6], [6, 8, 8, 8], [35, 6, 6, 6]])
@pytest.mark.parametrize("seed", range(3))
def test_few_relus_need_few_domains_whatever_the_inputs(sizes, seed):
    layers, ones = random_layers(np.random.default_rng(seed), [*sizes, 1]), np.ones(sizes[0])
    optimum = least_excess(layers, -ones, ones, [[1]], np.zeros(1))
    for gap, expected in ((1e-3, "sat"), (-1e-3, "unsat")):
        query = linear_query(-ones, ones, ([1], [optimum + gap]))
        result = Session(as_network(layers), attack=False).verify(query, domains=20_000)
        assert result.verdict == expected
