"""Every feature with every other: the verdicts are right, and each feature has its effect.

All ask how low one function can fall: the difference of two random networks, given as two or as
one. A MILP knows the answer. The true query needs ReLU splits. Its false twin has witnesses only
around the deepest point, and the attack is off, so a bound that cuts off too much loses them.

A wrong verdict always fails. A feature without effect raises `Declined` if the user is told, and
`Ignored` if not. The table of gaps expects only the first.
"""

import itertools
import warnings
from contextlib import ExitStack
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from scipy.optimize import differential_evolution

import simulated
from conftest import lean_on_the_quadratic_bound, treat_as_large
from incbab import InputError, Session, certify, compare, linear_query, robustness
from incbab.bounds import backend
from incbab.bounds.large.sweep import Sweep
from incbab.bounds.quadratic.attempt import Attempt
from incbab.network.export import dense_model
from incbab_check.__main__ import main as incbab_check
from oracle import as_network, least_excess, preactivations, random_layers

FEATURES = (
    "ball",
    "proof",
    "float32",
    "cache",
    "start_from",
    "screening",
    "two_networks",  # a VNN-LIB 2.0 property
    "compare",
    "graph_route",
    "gpu",
)

# Gaps that later work closes. Until then, the user must be told.
LATER_GAPS = {
    "ball+proof": "the checker learns balls with the work on a proof for every unsat",
    "proof+two_networks": "it learns several networks with the work on a proof for every unsat",
    "start_from+two_networks": "no proof fits two networks before there is one for every unsat",
    "screening+graph_route": "its trees need the work on a real search for large networks",
}

# No call takes both. VNN-LIB has no ball, so `ball+compare` stands for a ball on two networks.
INEXPRESSIBLE = {
    "ball+two_networks",
    "start_from+screening",
    "proof+compare",
    "start_from+compare",
    "screening+compare",
    "two_networks+compare",
}

INPUTS = 4
SEED = 4  # its queries need some dozens of domains, few enough for screening
WIDTH = 4
TRUE_BY = 0.02
FALSE_BY = 0.002
# Radii of balls whose centre is 2 away from the deepest point. The boxes around both hold it.
SHORT_OF_IT = 1.9
PAST_IT = 2.001
ONES = np.ones(INPUTS)
MOST_DOMAINS = 5000  # so that a search that has lost its way fails, and does not hang

needs_simulation = pytest.mark.skipif(
    torch.cuda.is_available(), reason="a real GPU cannot be simulated"
)


class Declined(Exception):
    """A feature had no effect, and a reason, a warning or an error said so."""


class Ignored(Exception):
    """A feature had no effect, and nothing said so."""


def two_networks():
    """F and G. F lies far below G, so that the least of F - G is also its greatest size."""
    random = np.random.default_rng(SEED)
    f = random_layers(random, [INPUTS, WIDTH, WIDTH, 1])
    g = random_layers(random, [INPUTS, WIDTH, WIDTH, 1])
    f[-1][1][0] -= 10
    return f, g


def one_network():
    """F - G."""
    f, g = two_networks()
    return [
        (np.vstack([f[0][0], g[0][0]]), np.append(f[0][1], g[0][1])),
        (block_diag(f[1][0], g[1][0]), np.append(f[1][1], g[1][1])),
        (np.hstack([f[2][0], -g[2][0]]), f[2][1] - g[2][1]),
    ]


def least_in(lower, upper):
    return least_excess(one_network(), lower, upper, [[1]], np.zeros(1))


@cache
def least():
    return least_in(-ONES, ONES)


@cache
def ball_centre():
    """One step inwards from the deepest point, along every axis."""
    layers = one_network()
    deepest = differential_evolution(
        lambda x: preactivations(layers, x)[-1].item(), [(-1, 1)] * INPUTS, tol=1e-6, seed=0
    )
    assert deepest.fun < least() + FALSE_BY / 2
    outwards = np.sign(deepest.x)
    centre = deepest.x - outwards

    # In four dimensions, a point of a ball is at most half its radius out along some axis. So four
    # boxes cover the smaller ball, and the MILP shows that none of them holds a witness.
    for axis in range(INPUTS):
        ends = np.stack([-ONES, ONES])
        ends[int(outwards[axis] > 0), axis] = centre[axis] + outwards[axis] * SHORT_OF_IT / 2
        assert least_in(*ends) > least() + 2 * FALSE_BY
    return centre.astype("f4")


def property_text(limit, radius, on_two_networks):
    """In VNN-LIB 2.0: can the output, or the difference of two, fall to `limit`?"""
    ports = "(declare-input {} real [1,4]) (declare-output {} real [1,1])"
    lines = ["(vnnlib-version <2.0>)", f"(declare-network F {ports.format('X', 'Y')})"]
    claims = [f"(and (>= X[0,{i}] -1.0) (<= X[0,{i}] 1.0))" for i in range(INPUTS)]
    value = "Y[0,0]"
    if on_two_networks:
        lines.append(f"(declare-network G {ports.format('U', 'V')})")
        claims += [f"(== X[0,{i}] U[0,{i}])" for i in range(INPUTS)]
        value = "(- Y[0,0] V[0,0])"
    if radius:  # for the checker
        steps = [f"(- X[0,{i}] {middle:.30f})" for i, middle in enumerate(ball_centre().tolist())]
        squares = " ".join(f"(* {step} {step})" for step in steps)
        claims.append(f"(<= (+ {squares}) {radius**2 - 1e-6:.6f})")
    claims.append(f"(<= {value} {limit:.6f})")
    return "\n".join([*lines, *(f"(assert {claim})" for claim in claims)])


class Scene:
    """The files, options and questions for some features, and the features that had no effect."""

    def __init__(self, features, folder):
        self.features = features
        self.folder = folder
        self.without_effect = []
        self.said = []  # reasons and warnings
        self.options = {"attack": False, "split": "relu", "device": "cpu"}
        if "float32" in features:
            self.options["arithmetic"] = "float32"
        if "cache" in features:
            self.options["cache"] = folder / "cache"
        if "gpu" in features:  # the interpreted kernels would take minutes
            self.options |= {"device": "cuda", "kernels": "reference"}
        self.network = self.save("network", one_network())
        self.both = dict(zip("FG", map(self.save, "fg", two_networks()), strict=True))
        self.centre = ball_centre() if "ball" in features else np.zeros(INPUTS, "f4")
        self.arguments = {"domains": MOST_DOMAINS}  # of `verify`
        if "proof" in features:
            self.arguments["proof"] = folder / "new.proof"
        if "start_from" in features:
            self.arguments["start_from"] = self.proof_for_other_weights()

    def save(self, name, layers):
        path = self.folder / f"{name}.onnx"
        path.write_bytes(dense_model(layers))
        return path

    def proof_for_other_weights(self):
        query = linear_query(-ONES, ONES, ([1], [least() - TRUE_BY]))
        layers = [(np.float32(0.9999) * weight, bias) for weight, bias in one_network()]
        session = Session(as_network(layers), split="relu", device="cpu")
        path = session.verify(query, proof=self.folder / "old.proof").proof
        assert path
        return path

    def expect(self, feature, had_effect):
        if feature in self.features and not had_effect:
            self.without_effect.append(feature)

    def session(self):
        networks = self.both if "two_networks" in self.features else self.network
        return Session(networks, **self.options)

    def limit(self, holds):
        """In a box, the true query's limit is out of reach. A ball stops short of it instead."""
        is_out_of_reach = holds and "ball" not in self.features
        return round(least() + (-TRUE_BY if is_out_of_reach else FALSE_BY), 6)

    def radius(self, holds):
        if "ball" not in self.features:
            return None
        return SHORT_OF_IT if holds else PAST_IT

    def region(self, holds):
        """As `robustness` and `certify` take it."""
        radius = self.radius(holds)
        return {"epsilon": radius or 1, "norm": 2 if radius else "inf", "clip": (-1, 1)}

    def property_file(self, holds):
        path = self.folder / f"{holds}.vnnlib"
        on_two = "two_networks" in self.features
        path.write_text(property_text(self.limit(holds), self.radius(holds), on_two))
        return path

    def question(self, holds):
        if "two_networks" in self.features:
            return self.property_file(holds)
        return robustness(self.centre, 1, threshold=self.limit(holds), **self.region(holds))

    def assert_is_witness(self, witness):
        x = witness.ravel()[:INPUTS].astype(float)
        assert np.abs(x).max() <= 1
        assert np.linalg.norm(x - self.centre) <= PAST_IT
        assert preactivations(one_network(), x)[-1].item() <= self.limit(False) + 1e-5

    def expect_a_valid_proof(self, proof):
        self.expect("proof", proof is not None)
        if proof is not None:
            files = [self.network, self.property_file(True), proof]
            arithmetic = self.options.get("arithmetic", "real")
            assert incbab_check([*map(str, files), "--arithmetic", arithmetic]) == 0

    def expect_the_cache_to_answer(self, first, second):
        """The two are `stats`. A proof's leaves may be bounded again."""
        most = first.domains if "proof" in self.features else 0
        self.expect("cache", second.cached > 0 and second.domains <= most)


def ask_by_verify(scene):
    session = scene.session()
    proved = session.verify(scene.question(True), **scene.arguments)
    assert proved.verdict == "unsat"
    scene.said.append(proved.reason)
    scene.expect_a_valid_proof(proved.proof)
    scene.expect("float32", proved.arithmetic == "float32")
    scene.expect("start_from", proved.stats.inherited > 0)
    if "start_from" not in scene.features:
        assert proved.stats.domains > 4, "the query is too easy to test a search"
    if "cache" in scene.features:
        session = scene.session()
        again = session.verify(scene.question(True), **scene.arguments)
        assert again.verdict == "unsat"
        scene.expect_a_valid_proof(again.proof)
        scene.expect_the_cache_to_answer(proved.stats, again.stats)

    # The twin meets all that the true query has left behind.
    refuted = session.verify(scene.question(False), **scene.arguments)
    assert (refuted.verdict, refuted.proof) == ("sat", None)
    scene.assert_is_witness(refuted.witness)


def ask_by_screening(scene):
    session = scene.session()
    proved, twin = session.screen([scene.question(True), scene.question(False)])
    assert proved.verdict in ("unsat", "unknown")
    assert twin.verdict in ("sat", "unknown")
    scene.said.append(proved.reason)
    scene.expect("screening", proved.verdict == "unsat")
    scene.expect("float32", proved.arithmetic == "float32")
    if "cache" in scene.features:
        (again,) = scene.session().screen([scene.question(True)])
        assert again.verdict == "unsat"
        scene.expect_the_cache_to_answer(proved.stats, again.stats)

    assert session.verify(scene.question(True)).verdict == "unsat"
    refuted = session.verify(scene.question(False))
    assert refuted.verdict == "sat"
    scene.assert_is_witness(refuted.witness)


def certify_and_watch(scene, holds, **arguments):
    """The answers for one input, and the verdicts that `certify` got from screening."""
    session = scene.session()
    screen = session.screen
    verdicts = []

    def watched(*queries, **limits):
        results = screen(*queries, **limits)
        verdicts.extend(result.verdict for result in results)
        return results

    arguments |= scene.region(holds)
    with patch.object(session, "screen", watched):
        table = certify(session, scene.centre[None], threshold=scene.limit(holds), **arguments)
    return table.inputs[0], verdicts


def ask_by_certify(scene):
    """`screen` takes no file for a proof, but `certify` screens and writes proofs."""
    proved, screened = certify_and_watch(scene, True, proofs=scene.folder / "true")
    assert proved.verdicts == ["unsat"]
    scene.said.append(proved.reason)
    scene.expect("screening", screened == ["unsat"])
    scene.expect_a_valid_proof(proved.proof)

    refuted, _ = certify_and_watch(scene, False, proofs=scene.folder / "false")
    assert (refuted.verdicts, refuted.proof) == (["sat"], None)
    scene.assert_is_witness(refuted.witness)


def ask_by_compare(scene):
    def compared(holds):
        arguments = scene.options | {"tolerance": -scene.limit(holds), "timeout": 30}
        return compare(*scene.both.values(), scene.question(holds), **arguments)

    proved = compared(True)
    assert proved.verdict == "unsat"
    scene.said.append(proved.reason)
    scene.expect("compare", proved.differential)
    if "cache" in scene.features:
        again = compared(True)
        assert again.verdict == "unsat"
        scene.expect_the_cache_to_answer(proved.stats, again.stats)

    refuted = compared(False)
    assert refuted.verdict == "sat"
    scene.assert_is_witness(refuted.witness)


def way_to_ask(features):
    if "compare" in features:
        return ask_by_compare
    if "screening" in features:
        return ask_by_certify if "proof" in features else ask_by_screening
    return ask_by_verify


def marked(name):
    """A parameter, expected to fail if it is a gap."""
    marks = [needs_simulation] if "gpu" in name else []
    if name in LATER_GAPS:
        marks.append(pytest.mark.xfail(reason=LATER_GAPS[name], raises=Declined, strict=True))
    return pytest.param(name, marks=marks)


PAIRS = [*FEATURES, *map("+".join, itertools.combinations(FEATURES, 2))]


@pytest.mark.parametrize("pair", [marked(name) for name in PAIRS if name not in INEXPRESSIBLE])
def test_features_combine(pair, tmp_path, monkeypatch):
    features = pair.split("+")
    scene = Scene(features, tmp_path)
    if "graph_route" in features:
        treat_as_large(monkeypatch, folds=False)
    with ExitStack() as stack:
        caught = stack.enter_context(warnings.catch_warnings(record=True, action="always"))
        sweeps = stack.enter_context(
            patch.object(Sweep, "run", autospec=True, side_effect=Sweep.run)
        )
        device = stack.enter_context(simulated.Device()) if "gpu" in features else None
        way_to_ask(features)(scene)
    scene.expect("graph_route", sweeps.called)
    scene.expect("gpu", device and device.launches > 0)

    scene.said += [str(one.message) for one in caught if one.category is UserWarning]
    said = "; ".join(filter(None, scene.said))
    if scene.without_effect:
        raise (Declined if said else Ignored)(f"{scene.without_effect}: {said}")
    assert not said, "what works needs no excuse"


@pytest.mark.parametrize(
    "pair",
    [
        marked(name)
        for name in (
            "ball",
            "proof+float32",
            "cache",
            "proof+start_from",
            "two_networks",
            "proof+gpu",
        )
    ],
)
def test_they_combine_with_the_quadratic_bound(pair, tmp_path, monkeypatch):
    lean_on_the_quadratic_bound(monkeypatch)
    with patch.object(Attempt, "test", autospec=True, side_effect=Attempt.test) as tested:
        test_features_combine(pair, tmp_path, monkeypatch)
    assert tested.called


def test_what_no_call_takes_is_refused(tmp_path):
    scene = Scene(["start_from"], tmp_path)
    old = scene.arguments["start_from"]
    question = scene.question(True)
    with pytest.raises(TypeError, match="start_from"):
        scene.session().screen([question], start_from=old)
    with pytest.raises(TypeError, match="start_from"):
        certify(scene.session(), np.zeros((1, INPUTS)), epsilon=1, start_from=old)
    for name in ("proof", "start_from"):
        with pytest.raises(InputError, match=f"no option '{name}'"):
            compare(scene.network, scene.network, question, tolerance=1, **{name: old})
    about_two = Scene(["two_networks"], tmp_path).question(True)
    with pytest.raises(InputError):
        compare(scene.network, scene.network, about_two, tolerance=1)


def longer_search():
    """A network, and a true query that takes some hundred domains."""
    layers = random_layers(np.random.default_rng(1), [6, 12, 12, 1])
    ones = np.ones(6)
    limit = least_excess(layers, -ones, ones, [[1]], np.zeros(1)) - 0.01
    return as_network(layers), linear_query(-ones, ones, ([1], [limit]))


@pytest.mark.parametrize("arithmetic", ["model", "real"])
def test_a_proof_replays_the_search_that_has_just_ended(arithmetic, tmp_path):
    scene = Scene(["proof"], tmp_path)
    session = Session(scene.network, arithmetic=arithmetic, **scene.options)
    first = session.verify(scene.question(True))
    again = session.verify(scene.question(True), **scene.arguments)
    assert first.verdict == again.verdict == "unsat"
    assert again.proof and again.stats.moves["hints"]
    scene.expect_a_valid_proof(again.proof)
    # It inherits the proved case and its leaves. Each is bounded once, and nothing is split.
    assert 4 < again.stats.domains <= again.stats.inherited < first.stats.domains


def moved_late(network, query, monkeypatch, **options):
    """The result of a search that moves to the GPU late, and its domains up to the move."""
    on_the_cpu = [0]

    def note(stats, _):
        if not device.launches:
            on_the_cpu.append(stats.domains)

    # The CPU gets ever less patience, until the search moves.
    for work in 1.5e9 / 1.4 ** np.arange(15):
        monkeypatch.setattr("incbab.engines.devices._CPU_WORK", work)
        with simulated.Device() as device:
            result = Session(network, device="auto", **options).verify(query, progress=note)
        if device.launches:
            return result, on_the_cpu[-1]
    pytest.fail("the search never moved")


@needs_simulation
@pytest.mark.parametrize("split", ["relu", "input"])
def test_a_move_to_the_gpu_keeps_the_work(split, monkeypatch):
    # A GPU splits ahead to fill its batches, which would drown the counts of so small a search.
    costs = backend.gpu_costs
    monkeypatch.setattr(backend, "gpu_costs", lambda card: costs(card)._replace(least_batch=8))
    network, query = longer_search()
    options = {"split": split, "attack": False, "kernels": "reference"}
    with simulated.Device():
        afresh = Session(network, device="cuda", **options).verify(query)
    moved, before = moved_late(network, query, monkeypatch, **options)
    assert afresh.verdict == moved.verdict == "unsat"
    assert before > afresh.stats.domains / 8, "it moved too early to show anything"
    after = moved.stats.domains - before
    if after >= afresh.stats.domains:
        raise Ignored(f"{after} domains after {before}, and {afresh.stats.domains} afresh")


@needs_simulation
@pytest.mark.parametrize("feature", ["ball", "proof"])
def test_auto_takes_the_gpu_for_balls_and_proofs(feature, tmp_path, monkeypatch):
    """Over the reals a proof's search is the only one, so no other can make the launches."""
    monkeypatch.setattr("incbab.engines.devices._CPU_WORK", 1.0)
    scene = Scene([feature], tmp_path)
    scene.options |= {"device": "auto", "kernels": "reference", "arithmetic": "real"}
    with simulated.Device() as device:
        ask_by_verify(scene)
    assert not scene.without_effect
    if not device.launches:
        raise Ignored("it stayed on the CPU")


@pytest.mark.parametrize("norm", ["inf", "2"])
def test_certify_is_screened(norm, tmp_path):
    scene = Scene(["ball"] if norm == "2" else [], tmp_path)
    proved, screened = certify_and_watch(scene, True)
    refuted, _ = certify_and_watch(scene, False)
    assert (proved.verdicts, refuted.verdicts) == (["unsat"], ["sat"])
    if screened != ["unsat"]:
        raise Ignored(f"screening gave {screened}")
