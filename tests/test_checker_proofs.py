"""Each format of a proof. What format 2 states of the search is a guide, and never believed."""

from pathlib import Path

import numpy as np
import pytest
from onnx.helper import make_node

from incbab_check import BadFile, Invalid
from incbab_check.__main__ import judge
from incbab_check.bounds import System
from incbab_check.check import check, forms_of
from incbab_check.claim import Case
from incbab_check.former import by_names
from incbab_check.model import read_model
from incbab_check.proof import BOUND, NARROW, Part, Proof, read_proof, unstated
from random_nodes import model_of
from test_checker_numbers import accepts, chain, proof_of

STORED = Path(__file__).parent / "stored"
FILES = ("n.onnx", "q.vnnlib", "p.proof")
UNIT_BOX = np.array([[-1.0], [1.0]])


def stored(version):
    net, _, proof = ((STORED / f"proof{version}" / name).read_bytes() for name in FILES)
    return net, read_proof(proof)


def changed(proof, **arrays):
    (part,) = proof.parts
    return read_proof(proof._replace(parts=[part._replace(**arrays)]).to_bytes())


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_proof_checks_and_is_written_as_it_was_read(version):
    paths = [STORED / f"proof{version}" / name for name in FILES]
    assert judge(*map(str, paths))[0] == 0
    _, proof = stored(version)
    assert proof.version == version and proof.to_bytes() == paths[2].read_bytes()


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_format_has_its_own_number_of_arrays(version):
    data = stored(version)[1].to_bytes()
    with pytest.raises(BadFile, match="arrays"):
        read_proof(data.replace(b"proof %d" % version, b"proof %d" % (version % 3 + 1), 1))


@pytest.mark.parametrize("action", [BOUND, NARROW])
def test_no_change_to_format_2_refutes_a_planted_witness(action):
    net, proof = stored(2)
    model = read_model(net, "real")
    rng = np.random.default_rng(0)
    points = rng.uniform(-1.3, 1.3, (1000, 3)).clip(-1, 1)
    reached = min(model.outputs_at(x)[0] for x in points)
    (part,) = proof.parts
    part = part._replace(
        case_limit=np.array([[reached + 1e-9]]),
        action=np.where(part.action > 0, action, 0),
        margin_row=np.zeros(len(part.action), int),
        margin_start=np.array([0, 3]),
        margin_place=np.arange(3),
        margin_value=np.full(3, 1e-6),
    )
    names = [*Part._fields[6:30], *Part._fields[21:30], "root_ends", "lemma_value"]
    judged = 0
    for _ in range(150):
        name = rng.choice(names)
        array = getattr(part, name)
        wild = [np.nan, np.inf, -np.inf, 1e300, -1e30, 0.5] * (array.dtype.kind == "f")
        array = array.astype(float if wild else np.int64)
        for place in rng.integers(array.size, size=rng.integers(1, 9)):
            array.flat[place] = rng.choice([*wild, -1, 0, 1, 3, rng.integers(-2, 16)])
        with pytest.raises((BadFile, Invalid)) as caught:
            check(model, [], changed(Proof("real", [part]), **{name: array}))
        judged += "not positive" in str(caught.value)
    assert judged > 50


def one_relu():
    """y = relu(x)."""
    return read_model(chain([np.ones((1, 1))], ["Relu"]).SerializeToString(), "real")


def test_a_stated_range_may_widen_ours_and_never_narrows_it():
    model = one_relu()
    network = model.with_forms([((1, 1.0),)])
    for stated, expected in (
        ([-3, 0.5], [-3, 1]),
        ([0.5, 2], [-1, 2]),
        ([np.inf, -np.inf], [-1, 1]),
        ([np.nan, np.inf], [-1, 1]),
    ):
        with np.errstate(all="ignore"):
            ends = System(network, UNIT_BOX, np.reshape(stated, (2, 1))).root.ends
        np.testing.assert_allclose(ends.ravel(), expected)
    with pytest.raises(Invalid, match="other neurons"):
        check(model, [], changed(proof_of(UNIT_BOX, 1, -9, 1, hidden=1), root_ends=np.ones((2, 2))))


@pytest.mark.parametrize(("high", "lean", "closes"), [(2, None, 0), (2, 0, 1), (0.5, 1, 0)])
def test_a_lean_replaces_the_default_slope(high, lean, closes):
    """relu(x) >= 0 refutes relu(x) <= -0.5, and relu(x) >= x does not."""
    proof = proof_of(np.array([[-1.0], [high]]), 1, -0.5, 1, hidden=1)
    if lean is not None:
        arrays = np.array([0, 1]), np.array([0]), np.int8([lean])
        proof = changed(
            proof, **dict(zip(("lean_start", "lean_place", "lean_value"), arrays, strict=True))
        )
    assert accepts(one_relu(), proof) == closes


def test_a_lemma_gives_the_weaker_of_what_is_stated_and_what_is_proved():
    net, proof = stored(2)
    model = read_model(net, "real")
    value = proof.parts[0].lemma_value
    assert accepts(model, changed(proof, lemma_value=np.full_like(value, np.nan)))
    assert accepts(model, changed(proof, lemma_value=value + 100))
    assert not accepts(model, changed(proof, lemma_value=value - 100))


@pytest.mark.parametrize(
    ("margin", "limit", "closes"), [(0.4, -0.5, 1), (0.6, -0.5, 0), (-9, 0.1, 0), (np.nan, 0.1, 0)]
)
def test_a_stated_margin_can_only_weaken_a_bound(margin, limit, closes):
    """relu(x) >= 0 here. The margin is on the form, whose place follows the one neuron."""
    proof = changed(
        proof_of(np.array([[-1.0], [0.5]]), 1, limit, 1, hidden=1),
        margin_row=np.array([0]),
        margin_start=np.array([0, 1]),
        margin_place=np.array([1]),
        margin_value=np.float32([margin]),
    )
    assert accepts(one_relu(), proof) == closes


@pytest.mark.parametrize(
    ("refuted", "claimed", "is_valid"),
    [(0, 0, 1), (0.5, 0, 1), (0.5, -0.1, 1), (0.5, 0.4, 0), (0.9, 0.9, 0), (-0.1, -0.1, 0)],
)
def test_behind_a_softmax_a_limit_stands_for_zero(refuted, claimed, is_valid):
    """The scores differ by 1, and so the probabilities by 0.46."""
    nodes = [make_node("Add", ["x", "c"], ["z"]), make_node("Softmax", ["z"], ["y"])]
    model = model_of(nodes, {"x": [1, 1]}, {"y": None}, {"c": np.float32([1, 0])})
    form = {"form_start": np.array([0, 2]), "form_place": np.array([1, 2])}
    proof = changed(proof_of(UNIT_BOX, 1, refuted, 1), **form, form_value=np.array([1.0, -1]))
    case = Case(UNIT_BOX, {forms_of(proof.parts[0])[0]: claimed})
    model = read_model(model.SerializeToString(), "real")
    if is_valid:
        check(model, [case], proof)
    else:
        with pytest.raises(Invalid):
            check(model, [case], proof)


def test_a_renumbered_proof_checks_where_the_numbers_are_the_same():
    net, proof = stored(1)
    renumbered = read_proof(by_names(proof, net).to_bytes())
    assert renumbered.version == 3 and accepts(read_model(net, "real"), renumbered)
    with pytest.raises(BadFile, match="another architecture"):
        by_names(proof, chain([np.ones((3, 5)), np.ones((5, 1))], ["Relu"] * 2).SerializeToString())


def test_format_1_numbers_linear_layers_and_follows_the_order_of_operands():
    """It has Relu(x), two linear neurons, Relu(wide), and the Max's; which asks for b first."""
    nodes = [
        make_node("Relu", ["x"], ["a"]),
        make_node("MatMul", ["x", "down"], ["narrow"]),
        make_node("MatMul", ["narrow", "up"], ["wide"]),
        make_node("Relu", ["wide"], ["b"]),
        make_node("Max", ["a", "b"], ["m"]),
        make_node("ReduceSum", ["m"], ["y"]),
    ]
    constants = {"down": np.ones((100, 2), "f4"), "up": np.ones((2, 100), "f4")}
    net = model_of(nodes, {"x": [1, 100]}, {"y": None}, constants).SerializeToString()
    box = UNIT_BOX.repeat(100, 1)
    slopes = {7: 0.25, 101: 1.0, 102 + 7: 0.5, 202 + 7: 0.75}
    for split, variable in ((100 + 7, 100 + 107), (100 + 101, -1)):
        (part,) = proof_of(box, 1, -1e4, 1, slopes=slopes, hidden=302, split=(split, 0)).parts
        old = Proof("real", [Part(*part[:21], *unstated(0, 3))], version=1)
        assert accepts(read_model(net, "real"), old)
        (new,) = read_proof(by_names(old, net).to_bytes()).parts
        assert new.slope_place[:3].tolist() == [107, 7, 207] and new.beta_place[0] == 300
        assert new.slope_value[:3].tolist() == [0.25, 0.5, 0.75]
        assert (new.variable[0], new.child[0]) == (variable, 1 if variable >= 0 else -1)
