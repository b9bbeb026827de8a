"""The conflict analyser against brute force, and within the search."""

import itertools

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

from incbab.base.names import Names
from incbab.bounds.backend import Backend
from incbab.bounds.lowering import lower
from incbab.conflicts.analyser import ConflictAnalyser
from incbab.conflicts.pool import Conflicts, Phases
from oracle import as_network, least_excess, random_layers

CPU = Backend(torch.device("cpu"))
NEURONS = Names(np.array([0, 3, 4, 7, 8, 11, 20])[::-1])  # names need not ascend


def random_phases(rng, count, density):
    signs = rng.choice([-1, 1], (count, len(NEURONS)))
    phases = (signs * (rng.random(signs.shape) < density)).astype(np.int8)
    return Phases(rng.integers(0, 2, count), phases, NEURONS)


def unit_propagation(conflicts, assignment):
    assignment = assignment.copy()
    for _ in range(len(assignment) + 1):
        for conflict in conflicts:
            unmet = np.flatnonzero((conflict != 0) & (conflict != assignment))
            if len(unmet) == 0:
                return None
            if len(unmet) == 1 and assignment[unmet[0]] == 0:
                assignment[unmet[0]] = -conflict[unmet[0]]
    return assignment


def completions(conflicts, assignment):
    full = np.array(list(itertools.product(*((v,) if v else (-1, 1) for v in assignment))))
    return full[~((conflicts == 0) | (conflicts == full[:, None])).all(2).any(1)]


@pytest.mark.parametrize("seed", range(24))
def test_propagation_and_solving_match_brute_force(seed):
    rng = np.random.default_rng(seed)
    stored, batch = random_phases(rng, 4 + 4 * seed, 0.5 + seed / 60), random_phases(rng, 150, 0.3)
    analyser = ConflictAnalyser()
    analyser.begin_query([Conflicts.from_phases(*stored)])
    refuted, implied = analyser.propagate(batch)
    solved = analyser.propagate(batch, solve=True).refuted
    for index, (case, phases) in enumerate(zip(batch.case, batch.phases, strict=True)):
        conflicts = stored.phases[stored.case == case]
        expected = unit_propagation(conflicts, phases)
        possible = completions(conflicts, phases)
        assert solved[index] == (len(possible) == 0)
        # Merged conflicts may show more than unit propagation does, but never less or too much.
        if refuted[index]:
            assert len(possible) == 0
        else:
            assert expected is not None
            extended = phases + implied[index]
            assert ((expected == 0) | (expected == extended)).all()
            assert ((extended == 0) | (extended == possible)).all()


def random_leaves(rng, phases):
    free = np.flatnonzero(phases == 0)
    if not len(free) or (phases.any() and rng.random() < 0.2):
        return [phases]
    depth = int(np.count_nonzero(phases)) + 1
    split = depth * np.eye(len(phases), dtype=np.int8)[rng.choice(free)]
    return random_leaves(rng, phases + split) + random_leaves(rng, phases - split)


@pytest.mark.parametrize("seed", range(8))
def test_the_leaves_of_a_finished_subtree_merge(seed):
    rng = np.random.default_rng(seed)
    leaves = rng.permutation(random_leaves(rng, np.zeros(len(NEURONS), np.int8)))
    roots = Phases(np.arange(2), np.zeros((2, len(NEURONS)), np.int8), NEURONS)
    analyser = ConflictAnalyser()
    analyser.begin_query([Conflicts.from_phases(np.zeros(len(leaves)), leaves, NEURONS)])
    assert analyser.propagate(roots).refuted.tolist() == [True, False]
    analyser.begin_query([Conflicts.from_phases(np.zeros(len(leaves) - 1), leaves[1:], NEURONS)])
    refuted, implied = analyser.propagate(roots, solve=True)
    assert not refuted.any() and (implied[0] == np.sign(leaves[0])).all()


def test_phases_of_folded_neurons_count_as_assumptions():
    analyser = ConflictAnalyser()
    both_active = Phases(np.zeros(1, int), np.ones((1, 2), np.int8), Names(np.array([2, 5])))
    analyser.begin_query([Conflicts.from_phases(*both_active)])
    open_domain = Phases(np.zeros(1, int), np.zeros((1, 1), np.int8), Names(np.array([5])))
    assert analyser.propagate(open_domain).implied.tolist() == [[0]]
    analyser.assume(np.array([1, 0], np.int8), Names(np.array([2, 5])))
    assert analyser.propagate(open_domain).implied.tolist() == [[-1]]


def test_use_before_begin_query_raises():
    with pytest.raises(RuntimeError, match="begin_query"):
        ConflictAnalyser().propagate(random_phases(np.random.default_rng(0), 1, 0.5))


def excess_with_phases(layers, net, literals, ends, row, limit):
    """By MILP. Each phase becomes one more row: a further output, through a pair of ReLUs."""
    ((weight, bias), (out, offset)), neurons = layers, np.abs(literals) - 1
    z = net.matrix.weight[neurons, : net.inputs].toarray(), net.matrix.bias[neurons]
    w, b = (-np.sign(literals) * part.T for part in z)
    hidden = np.vstack([weight, w.T, -w.T]), np.concatenate([bias, b, -b])
    unit = np.eye(len(literals))
    last = block_diag(row @ out, np.hstack([unit, -unit])), np.append(row @ offset, 0 * b)
    return least_excess([hidden, last], *ends, np.eye(len(b) + 1), np.append(limit, 0 * b))


@pytest.mark.parametrize("seed", range(4))
def test_conflicts_hold_in_every_box_that_adopts_them(seed, monkeypatch):
    from incbab import Session, linear_query
    from incbab.search.shortening import ClosingMultipliers

    random, ones, adopted = np.random.default_rng(seed), np.ones(5), []
    layers, recheck = random_layers(random, [5, 18, 2]), ClosingMultipliers.recheck
    monkeypatch.setattr(
        ClosingMultipliers,
        "recheck",
        lambda *given: adopted.extend(found := recheck(*given)) or found,
    )
    monkeypatch.setattr("incbab.attack.witnesses.confirm", lambda *_: None)  # search false ones too
    monkeypatch.setattr("incbab.planning.moves._ADOPT_AFTER", 0)
    network = as_network(layers)
    session = Session(network, reuse="conflicts", split="relu", milp=False)
    limits = [least_excess(layers, -ones, ones, [row], np.zeros(1)) - 0.02 for row in np.eye(2)]
    unsafe, checked = list(zip(np.eye(2), limits, strict=True)), 0
    for ends in ([-ones, ones], [-1.03 * ones, 1.03 * ones], [-ones + 0.2, ones + 0.2]):
        adopted.clear()
        session.verify(query := linear_query(*ends, *unsafe), domains=600)
        net = lower(network.expansion, [case.rows[0].form for case in query.cases], CPU)
        for found in adopted:
            for index in random.permutation(len(found.case))[:8]:
                phases = found.phases[index, : len(found.names)]
                literals = np.sign(phases) * (net.names.columns_of(found.names.array) + 1)
                row, limit = unsafe[found.case[index]]
                assert (
                    excess_with_phases(layers, net, literals[literals != 0], ends, row, limit)
                    > -1e-7
                )
                checked += 1
    assert checked
    adopted.clear()
    paper = Session(as_network(layers), reuse="conflicts", split="relu", whole_paths=True)
    for reach in (1, 1.03):
        paper.verify(linear_query(-reach * ones, reach * ones, *unsafe), domains=600)
    assert not adopted


@pytest.mark.parametrize("seed", range(12))
def test_clause_learning_and_each_of_its_conflicts_agree_with_a_milp(seed):
    from incbab.base.stats import Meter
    from incbab.bounds.neurons import bound_root
    from incbab.exact.clause_learning import ClauseLearner
    from incbab.properties.build import make_box
    from incbab.properties.query import Form

    layers, ones = random_layers(np.random.default_rng(seed), [4, 12, 1]), np.ones(4)
    least, gap = least_excess(layers, -ones, ones, [[1]], np.zeros(1)), (0.01, -0.01)[seed % 3 == 0]
    expansion = as_network(layers).over_the_reals.expansion
    net = lower(expansion, [Form((), ((0, 1.0),))], Backend(torch.device("cpu")))
    root = bound_root(net, box := make_box(-ones, ones), Meter())
    learner = ClauseLearner(root, box.ends, np.array([least - gap]), Meter())
    assert learner.run() == (gap > 0) and (len(learner.paths) or gap < 0)
    for path in learner.paths:
        neurons = np.flatnonzero(path)
        literals = path[neurons] * (1 + neurons)
        assert excess_with_phases(layers, net, literals, box.ends, [1], least - gap) > 0
    (weight, bias), (out, offset) = layers
    if gap < 0:
        assert out @ np.maximum(weight @ learner.point + bias, 0) + offset <= least - gap + 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_conflicts_on_inputs_exclude_no_witness(seed):
    from incbab import Session, linear_query
    from incbab.planning.caches import BoxConflicts

    layers, ones = random_layers(np.random.default_rng(seed), [3, 20, 20, 1]), np.ones(3)
    limit = least_excess(layers, -ones, ones, [[1]], np.zeros(1)) + (0.01, -1e-3)[seed % 2]
    network, query = as_network(layers), linear_query(-ones, ones, ([1], [limit]))
    with pytest.MonkeyPatch.context() as patch:  # so that a false property is searched too
        patch.setattr("incbab.attack.witnesses.confirm", lambda *_: None)
        session = Session(network, reuse="conflicts", split="input")
        assert (first := session.verify(query, domains=12)).verdict == "timeout"
    (record,) = session._engine.space.store.memory.records
    (fact,) = record.only(BoxConflicts).facts
    left = fact.saved.domains.box.numpy()
    assert np.ptp(left, axis=1).prod(1).sum() < 8
    # Cut the box at every end: a cell that is left out must be empty by the MILP.
    random = np.random.default_rng(seed)
    cuts = [np.unique([-1, 1, *left[:, :, i].ravel()]) for i in range(3)]
    for _ in range(8):
        low, high = np.array([axis[random.integers(len(axis) - 1) :][:2] for axis in cuts]).T
        if not ((left[:, 0] <= low) & (high <= left[:, 1])).all(1).any():
            assert least_excess(layers, low, high, [[1]], np.array([limit])) > -1e-7
    result = session.verify(query)
    assert result.verdict == ("sat", "unsat")[seed % 2]
    assert seed % 2 == 0 or (
        result.stats.implied and first.stats.conflicts + result.stats.conflicts
    )


@pytest.mark.parametrize("reuse", ["conflicts", "full"])
@pytest.mark.parametrize("centre", [(0.0, 0.0), (0.0, 0.3125), (0.5, -0.25)])
def test_a_witness_on_the_cut_survives_in_each_part_that_touches_it(reuse, centre):
    """Only `centre` is unsafe, where the first splits fall. A zigzag keeps the bounds loose."""
    from incbab import Session, linear_query

    eye, centre, ones = np.eye(2), np.array(centre), np.ones(2)
    knots = np.linspace(-0.875, 0.875, 8)
    first = np.vstack([eye, -eye, *[np.tile([1.0, 1.0], (8, 1))] * 2])
    bias = np.concatenate([-centre, centre, knots, knots])
    last = np.concatenate([np.ones(4), np.full(8, 4.0), np.full(8, -4.0)])[None]
    network = as_network([(first, bias), (last, np.zeros(1))])
    for corner in itertools.product([-1.0, 1.0], repeat=2):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("incbab.attack.witnesses.confirm", lambda *_: None)
            session = Session(network, reuse=reuse, split="input", attack=False)
            whole = session.verify(linear_query(-ones, ones, ([1], [0.0])), domains=12)
        assert whole.verdict == "timeout"
        for low, high in (np.sort([centre, corner], 0), (centre, centre)):
            part = session.verify(linear_query(low, high, ([1], [0.0])), inherit=[whole])
            assert part.verdict == "sat"
            assert part.stats.implied + part.stats.inherited or low is high


def test_a_half_inherits_no_domain_that_only_touches_it():
    from incbab.search.domains import only_touches

    box = torch.tensor([[[0.0, 2.0], [1.0, 2.0]]])
    met = torch.tensor([[[0.0, 2.0], [0.0, 2.0]], [[0.0, 2.0], [0.5, 2.0]]])
    assert only_touches(met, box).tolist() == [True, False]
