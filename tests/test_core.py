"""The core's own types: names, traces, compact domains, objectives and the one store."""

from pathlib import Path

import numpy as np
import pytest
import torch

from conftest import treat_as_large
from incbab import Session, linear_query
from incbab.base.names import NAMELESS, Names
from incbab.base.parts import Part
from incbab.base.stats import Meter
from incbab.bounds.backend import Backend
from incbab.bounds.fold import fold
from incbab.bounds.large.operators import Operators
from incbab.bounds.large.program import DeviceGraph
from incbab.bounds.lowering import lower
from incbab.bounds.neurons import bound_root
from incbab.conflicts.pool import Conflicts, Pool
from incbab.lemmas import former
from incbab.lemmas.lemma import LearnedConflicts, Record
from incbab.lemmas.trace import NONE, Forest, unfold
from incbab.network.export import ModelWriter
from incbab.network.load import network_from_onnx
from incbab.properties.build import make_box
from incbab.properties.problem import problems
from incbab.properties.query import Case, Form, Query
from incbab.search import compact
from incbab.search.domains import whole_cases
from incbab.search.frontier import Frontier
from oracle import as_network, least_excess, random_layers

CPU = Backend(torch.device("cpu"))
Y = Form((), ((0, 1.0),))


def convolutional(random, prunes):
    writer = ModelWriter(32)
    x = writer.node("Reshape", writer.input, writer.constant([1, 2, 4, 4], np.int64))
    for _ in range(2):
        weights = random.normal(size=(2, 2, 3, 3))
        weights *= random.random(weights.shape) > 0.6 * prunes
        x = writer.node("Relu", writer.node("Conv", x, writer.constant(weights), pads=[1] * 4))
    last = random_layers(random, [32, 1])
    model = writer.finish(writer.dense(writer.node("Flatten", x), last), 1)
    return network_from_onnx(model, "convolutional").over_the_reals


@pytest.mark.parametrize("prunes", [False, True])
def test_a_name_means_one_neuron_in_every_layout(prunes):
    """At a point, each neuron's range is its value. Pruning changes the matrix's order."""
    random = np.random.default_rng(0)
    network = convolutional(random, prunes)
    x = random.normal(size=32)
    expected = network.graph.neurons_at(x)
    written_out = lower(network.expansion, [Y], CPU)
    on_graph = DeviceGraph(network.graph, Operators(CPU), "real").with_rows([Y])
    folded = fold(bound_root(written_out, make_box(x - 0.3, x + 0.3), Meter()), Meter()).system
    assert 0 < folded.hidden < written_out.hidden
    for system in (written_out, on_graph, folded):
        low = bound_root(system, make_box(x, x), Meter()).ranges.bounds[0, 0, : system.hidden]
        is_named = system.names.array != NAMELESS
        assert (np.diff(system.names.array) < 0).any(), "so the order is no help"
        np.testing.assert_allclose(
            low[is_named], expected[system.names.array[is_named] - 32], atol=1e-6
        )


def test_a_nameless_column_is_never_found():
    names = Names(np.array([7, NAMELESS, 3]))
    assert names.columns_of(np.array([3, 7, NAMELESS, 5, 9])).tolist() == [2, 0, -1, -1, -1]


def random_forest(random, trees):
    """Some nodes are split twice, which leaves orphans, and some have a single child."""
    child = [NONE] * trees
    name = [NONE] * trees
    for _ in range(40):
        node = random.integers(len(child))
        child[node] = len(child)
        name[node] = random.integers(-1, 3)
        count = 1 if name[node] == NONE else 2
        child += [NONE] * count
        name += [NONE] * count
    return Forest(np.array(child), np.array(name), random.normal(size=len(child)))


@pytest.mark.parametrize("seed", range(12))
def test_every_point_lies_in_one_leaf_of_each_tree_however_it_is_cut(seed):
    random = np.random.default_rng(seed)
    forest = random_forest(random, 3)
    may_split = random.random(len(forest.child)) < 0.9
    most = (np.inf, 6)[seed % 2]
    trace = unfold(forest, np.array([5, 7, 9]), np.arange(3), may_split, most).about(
        np.array([5, 9])
    )
    leaves = trace.leaves
    assert 2 <= len(leaves) <= most
    splits = trace.splits_above(leaves)
    assert (np.bincount(splits.leaf, minlength=len(leaves)) == trace.depth[leaves]).all()
    for x in random.normal(size=(50, 3)):
        is_outside = (x[splits.name] > splits.point) != splits.is_above
        inside = np.delete(leaves, splits.leaf[is_outside])
        assert sorted(trace.goal[inside]) == [5, 9]


def test_restored_domains_keep_their_phases_and_share_no_memory():
    random = np.random.default_rng(1)
    system = lower(convolutional(random, False).expansion, [Y], CPU)
    x = random.normal(size=32)
    root = bound_root(system, make_box(x - 0.2, x + 0.2), Meter())
    small = fold(root, Meter())
    case = torch.zeros(1, dtype=torch.long)
    limits = torch.zeros(1, 1).double()
    domains = whole_cases(root, case, limits)
    name = small.system.names.array[small.system.relaxed(small.ranges.bounds)[0].nonzero()[0]]
    (column,) = system.names.columns_of(np.array([name]))
    domains.fix(case, torch.tensor([column]), torch.tensor([-1], dtype=torch.int8))
    packing = compact.Packing(root)
    for saved in (compact.whole(system, domains), packing.saved(packing.packed(domains))):
        before = [part.clone() for part in saved.domains]
        again = compact.restored(small, saved.take(case), whole_cases(small, case, limits))
        (there,) = small.system.names.columns_of(np.array([name]))
        assert again.path.nonzero().tolist() == [[0, there]]
        assert again.bounds[0, 0, there] < again.bounds[0, 1, there] == 0
        for part in again:
            part.fill_(3)
        for part, old in zip(saved.domains, before, strict=True):
            torch.testing.assert_close(part, old, equal_nan=True)


def searched(seed, widths):
    layers = random_layers(np.random.default_rng(seed), widths)
    ones = np.ones(widths[0])
    return layers, ones, least_excess(layers, -ones, ones, [[1]], np.zeros(1))


def test_on_the_graph_a_frontier_is_compact_and_the_root_is_tightened(monkeypatch, be_impatient):
    layers, ones, least = searched(2, [14, 10, 10, 1])
    stable = np.zeros((400, 14), np.float32), np.ones(400, np.float32)
    layers[0] = np.vstack([layers[0][0], stable[0]]), np.append(layers[0][1], stable[1])
    layers[1] = np.pad(layers[1][0], ((0, 0), (0, 400))), layers[1][1]
    treat_as_large(monkeypatch, folds=False)
    be_impatient(monkeypatch)
    sizes = []
    push = Frontier.push
    monkeypatch.setattr(
        Frontier, "push", lambda own, new: sizes.append(own.row_bytes) or push(own, new)
    )
    session = Session(as_network(layers), attack=False)
    result = session.verify(linear_query(-ones, ones, ([1], [least - 0.05])))
    assert result.verdict == "unsat"
    assert result.stats.moves["alpha-tightening"] and result.stats.moves["neuron-trees"]
    assert 0 < max(sizes) < 420  # under a byte for each neuron
    assert not session.verify(linear_query(-ones, ones, ([1], [least + 0.01])))


@pytest.mark.parametrize("split", ["relu", "input"])
@pytest.mark.parametrize("seed", range(4))
def test_an_objective_is_bounded_at_every_moment_and_ends_at_the_milps(seed, split):
    layers, ones, least = searched(seed, [4, 10, 10, 1])
    query = Query((Case(make_box(-ones, ones), ()),), 4, 1)
    network = as_network(layers)
    bounds = []
    for domains in (2, 10, 40, None):
        session = Session(network, split=split, attack=seed % 2 == 0)
        (proved,), best, result = session.minimise(query, [Y], [100], [1e-3], domains=domains)
        assert proved <= least + 1e-7
        bounds.append(proved)
    assert result.verdict == "unsat" and least - 1e-3 - 1e-5 <= proved
    assert best[Y].y.item() <= least + 1e-3 + 1e-5
    assert bounds[2] > -np.inf, "a search that is cut short has proved something"


def test_an_objective_keeps_to_the_other_rows():
    """The second output is held below its middle, where the first is not least."""
    layers = random_layers(np.random.default_rng(3), [3, 12, 2])
    ones = np.ones(3)
    session = Session(as_network(layers), split="relu")
    ceiling = least_excess(layers, -ones, ones, [[0, 1]], np.zeros(1)) + 0.2
    query = linear_query(-ones, ones, ([0, 1], [ceiling]))

    def has_a_point_below(limit):
        return least_excess(layers, -ones, ones, np.eye(2), np.array([limit, ceiling])) <= 0

    for domains in (3, 20, None):
        session.forget()
        (proved,), best, _ = session.minimise(query, [Y], [100], [1e-3], domains=domains)
        assert not has_a_point_below(max(proved, -1e3) - 1e-6)
    assert has_a_point_below(proved + 2e-3) and best[Y].y[0, 1] <= ceiling
    assert proved > least_excess(layers, -ones, ones, [[1, 0]], np.zeros(1)) + 0.01


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize(
    ("first", "then", "serves"),
    [("float32", "real", True), ("float32", "model", True), ("real", "float32", False)],
)
def test_a_lemma_serves_weaker_arithmetics_alone(
    first, then, serves, is_large, tmp_path, monkeypatch
):
    if is_large:
        treat_as_large(monkeypatch)
    layers, ones, least = searched(0, [4, 8, 1])
    query = linear_query(-ones, ones, ([1], [least - 0.05]))
    assert Session(as_network(layers), cache=tmp_path, arithmetic=first).verify(query)
    result = Session(as_network(layers), cache=tmp_path, arithmetic=then).verify(query)
    assert result.verdict == "unsat" and (result.stats.domains == 0 < result.stats.cached) == serves


def test_an_earlier_formats_literals_are_given_names():
    network = convolutional(np.random.default_rng(0), prunes=True)
    names = former.names_by_number(network)
    (problem,) = problems([Case(make_box(-np.ones(32), np.ones(32)), ())], may_pool=False)
    old = Conflicts(*(np.array(part, np.int32) for part in ([0, 0], [2, 1], [1, -6, 10_000])))
    record = former.with_names(Record(problem, [LearnedConflicts(Pool(old))]), names)
    new = record.facts[0].pool.conflicts()
    system = lower(network.expansion, [Y], CPU)
    assert new.size == 1 and np.sign(new.literals).tolist() == [1, -1]
    assert system.names.columns_of(np.abs(new.literals) - 1).tolist() == [0, 5]


def test_conflicts_on_disk_serve_another_layout(tmp_path, monkeypatch):
    layers, ones, least = searched(1, [6, 16, 16, 1])
    query = linear_query(-ones, ones, ([1], [least - 0.01]))
    options = {"cache": tmp_path, "split": "relu", "arithmetic": "float32"}
    assert Session(as_network(layers), **options).verify(query, domains=150).verdict == "timeout"
    treat_as_large(monkeypatch)
    result = Session(as_network(layers), **options).verify(query)
    assert (
        result.verdict == "unsat" and result.stats.propagations and result.stats.moves["conflicts"]
    )


def test_the_manual_lists_every_part():
    page = (Path(__file__).parent.parent / "docs" / "architecture.md").read_text()
    assert [part.label for part in Part if f"`{part.label}`" not in page] == []
