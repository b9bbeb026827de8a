"""Random sequences of related queries: reuse never changes a verdict."""

import gc

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from incbab import InputError, Session, linear_query, robustness
from incbab.bounds.system import System
from incbab.conflicts.analyser import ConflictAnalyser, Propagation
from incbab.conflicts.pool import Conflicts
from incbab.lemmas import refinement
from incbab.lemmas.lemma import LearnedConflicts
from incbab.lemmas.memory import Memory
from oracle import as_network, least_excess, random_layers

LEVELS = ("off", "conflicts", "full")
ROWS = np.array([[1, 0], [2, 0], [0, 1], [1, -1], [-1, 0]], float)
seeds = st.integers(0, 10_000)


class RelatedQueries(RuleBasedStateMachine):
    @initialize(seed=seeds, split=st.sampled_from(["relu", "relu", "input"]), attack=st.booleans())
    def start(self, seed, split, attack):
        self.layers = random_layers(np.random.default_rng(seed), [3, 5, 5, 2])
        self.network, self.options = as_network(self.layers), {"split": split, "attack": attack}
        self.sessions = [
            Session(self.network, reuse=level, shorten=seed % 3 == 0, **self.options)
            for level in LEVELS
        ]
        self.box, self.pushed = np.array([[-1.0] * 3, [1.0] * 3]), []
        self.change_rows(seed, 0.02, None)

    def optimum(self, rows, limits):
        return least_excess(self.layers, *self.box, rows, limits)

    @rule(
        seed=seeds,
        change=st.sampled_from(["shrink", "halve", "grow", "move"]),
        domains=st.sampled_from([None, None, 4, 12]),
    )
    def change_box(self, seed, change, domains):
        rng, width = np.random.default_rng(seed), self.box[1] - self.box[0]
        step = rng.uniform(0, 0.15, (2, 3)) * width
        if change == "halve":
            self.box[seed % 2, seed % 3] = self.box[:, seed % 3].mean()
        else:
            self.box += {
                "shrink": step * [[1], [-1]],
                "grow": step * [[-2], [2]],
                "move": step[0] - step[1],
            }[change]
        self.ask(domains)

    @rule(seed=seeds, gap=st.sampled_from([0.02, 0.002, -0.02]), domains=st.sampled_from([None, 6]))
    def change_rows(self, seed, gap, domains):
        rng, self.cases = np.random.default_rng(seed), []
        for count in rng.integers(1, 3, rng.integers(1, 3)):
            rows = ROWS[rng.choice(len(ROWS), count, replace=False)]
            self.cases.append((rows, np.full(count, self.optimum(rows, np.zeros(count)) - gap)))
        self.ask(domains)

    @rule(shift=st.sampled_from([-0.03, 0, 0.03]))
    def change_limits(self, shift):
        self.cases = [(rows, limits + shift) for rows, limits in self.cases]
        self.ask(None)

    @rule(seed=seeds)
    def push(self, seed):
        rng = np.random.default_rng(seed)
        bounds = self.box + rng.uniform(-0.2, 0.2, (2, 3))
        outputs = (ROWS[[seed % len(ROWS)]], rng.normal(0.5, 1, 1))
        self.pushed.append((bounds, outputs))
        for session in self.sessions:
            session.push(lower=bounds[0], upper=bounds[1], outputs=outputs)
        self.ask(None)

    @precondition(lambda self: self.pushed)
    @rule()
    def pop(self):
        self.pushed.pop()
        for session in self.sessions:
            session.pop()
        self.ask(None)

    def ask(self, domains):
        boxes = np.array([self.box, *(bounds for bounds, _ in self.pushed)])
        lower, upper = boxes[:, 0].max(0), boxes[:, 1].min(0)
        cases = [
            tuple(
                map(
                    np.concatenate, zip(case, *(outputs for _, outputs in self.pushed), strict=True)
                )
            )
            for case in self.cases
        ]
        empty = (lower > upper).any()
        excess = (
            1 if empty else min(least_excess(self.layers, lower, upper, *case) for case in cases)
        )
        if abs(excess) < 1e-4:
            return
        expected = "unsat" if excess > 0 else "sat"
        fresh = Session(self.network, **self.options).verify(linear_query(lower, upper, *cases))
        assert fresh.verdict == expected
        for session in self.sessions:
            verdict = session.verify(
                linear_query(*self.box, *self.cases), domains=domains or 50_000
            ).verdict
            assert verdict == expected or (domains and verdict == "timeout"), "reuse misled"

    def teardown(self):
        """Every conflict that was recorded excludes only what is infeasible."""
        for session in getattr(self, "sessions", []):
            for record in session._engine.space.store.memory.records:
                pools = [fact.pool.conflicts() for fact in record.only(LearnedConflicts).facts]
                cases, lengths, flat = Conflicts.joined(pools)
                conflicts = list(zip(cases, np.split(flat, lengths.cumsum()), strict=False))
                for case in {case for case, _ in conflicts}:
                    box, rows, _ = record.problem.cases[case]
                    matrix = [[dict(row.form.outputs).get(j, 0) for j in range(2)] for row in rows]
                    problem = (self.layers, *box.ends, matrix, np.array([r.limit for r in rows]))
                    if least_excess(*problem) <= -1e-6:  # otherwise any phases are infeasible
                        for literals in (own for index, own in conflicts if index == case):
                            by_number = literals - np.sign(literals) * len(box.lower)
                            assert least_excess(*problem, by_number) > -1e-6


def run_machine(examples):
    limits = settings(
        max_examples=examples,
        stateful_step_count=8,
        phases=[Phase.generate],
        report_multiple_bugs=False,
    )
    run_state_machine_as_test(RelatedQueries, settings=limits)


def test_reuse_never_changes_a_verdict():
    run_machine(15)


def test_the_machine_catches_a_missing_refinement_check(monkeypatch):
    monkeypatch.setattr(
        refinement, "refinements", lambda new, old: np.ones((len(new.cases), len(old.cases)), bool)
    )
    monkeypatch.setattr(RelatedQueries, "teardown", lambda self: None)
    with pytest.raises(AssertionError, match="reuse misled"):
        run_machine(20)


@pytest.fixture(scope="module")
def hard():
    """A network, and a function from a box's radius to a query that is just unsat at 1."""
    layers = random_layers(np.random.default_rng(1), [6, 16, 16, 1])
    limit = least_excess(layers, -np.ones(6), np.ones(6), [[1]], np.zeros(1)) - 0.01
    return as_network(layers), lambda r, scale=1: linear_query(
        [-r] * 6, [r] * 6, ([scale], [scale * limit])
    )


def test_a_second_run_with_the_first_ones_conflicts_prunes_and_agrees(hard):
    network, query = hard
    session = Session(network, split="relu", reuse="conflicts", attack=False)
    first, second = session.verify(query(1)), session.verify(query(1))
    assert first.verdict == second.verdict == "unsat" and first.stats.conflicts > 0
    assert second.stats.pruned > 0 and second.stats.domains < first.stats.domains / 2


@pytest.mark.parametrize("sat_check", ["root", "node"])
def test_conflicts_of_a_stopped_search_prune_its_refinement(hard, sat_check):
    network, query = hard
    session = Session(network, split="relu", reuse="conflicts", sat_check=sat_check)
    whole = session.verify(query(1), inherit=[]).stats.domains
    session = Session(network, split="relu", reuse="conflicts", sat_check=sat_check)
    assert session.verify(query(1), domains=whole * 3 // 4).verdict == "timeout"
    again = session.verify(query(1))
    assert again.verdict == "unsat" and again.stats.propagations > 0 and again.stats.domains < whole


@pytest.mark.parametrize("split", ["relu", "input"])
def test_full_reuse_resumes_a_frontier_and_keeps_a_proof(hard, split):
    network, query = hard
    whole = Session(network, split=split).verify(query(1)).stats.domains
    session = Session(network, split=split)
    stopped = session.verify(query(1), domains=whole * 3 // 4)
    rest = session.verify(query(1), inherit=[stopped])
    assert (
        rest.verdict == "unsat" and rest.stats.inherited > 0 and rest.stats.domains < 0.75 * whole
    )
    assert session.verify(query(0.9, scale=2)).stats.domains == 0
    assert session.verify(query(1), inherit=[]).stats.domains == whole


@pytest.mark.parametrize("reuse", ["conflicts", "full"])
def test_only_full_reuse_rests_an_analyser_that_saves_nothing(hard, reuse, monkeypatch):
    asked, verdicts = [], []

    def nothing(self, batch, solve=False):
        asked[-1] += len(batch.case)
        return Propagation(np.zeros(len(batch.case), bool), np.zeros_like(batch.phases))

    monkeypatch.setattr(ConflictAnalyser, "propagate", nothing)
    network, query = hard
    whole = Session(network, split="relu").verify(query(1)).stats.domains
    for window in (10**9, 1):
        monkeypatch.setattr("incbab.search.learning._WINDOW", window)
        session = Session(network, split="relu", reuse=reuse)
        asked.append(0)
        verdicts += [session.verify(query(1), domains=n).verdict for n in (whole // 2, None)]
    assert verdicts == ["timeout", "unsat"] * 2
    assert asked[1] < asked[0] if reuse == "full" else asked[1] == asked[0] > 0


def test_a_larger_box_replays_the_tree_but_assumes_nothing(hard):
    network, query = hard
    session = Session(network, split="relu", attack=False)
    session.verify(query(0.99))
    larger = session.verify(query(1))
    assert (
        larger.verdict == "unsat" and larger.stats.inherited > 1 and larger.stats.propagations == 0
    )
    assert session.verify(query(1.2)).verdict == "sat"


def test_naming_a_query_that_is_not_refined_raises(hard):
    network, query = hard
    session = Session(network)
    small = session.verify(query(0.1))
    with pytest.raises(InputError, match="does not refine"):
        session.verify(query(0.2), inherit=[small])
    with pytest.raises(InputError, match="does not refine"):
        session.verify(query(0.1, scale=-1), inherit=[small])
    with pytest.raises(InputError, match="this session"):
        Session(network).verify(query(0.1), inherit=[small])


def test_memory_keeps_to_its_budget(hard):
    network, query = hard
    session = Session(network)
    session._engine.space.store.memory = memory = Memory(20_000)
    for radius in np.linspace(0.01, 0.1, 30):
        assert session.verify(query(radius)).stats.domains > 0
        assert 0 < memory.nbytes <= 20_000
    assert session.verify(query(0.1)).stats.domains == 0


def test_pushed_constraints_alone_are_a_query(hard):
    session = Session(hard[0])
    with pytest.raises(InputError, match="push finite bounds"):
        session.verify()
    session.push(lower=0, upper=0.1)
    assert session.verify().verdict == "sat"
    session.push(outputs=([[1]], [-100]))
    assert session.verify().verdict == "unsat"
    session.pop()
    assert session.verify().verdict == "sat"
    session.pop()
    with pytest.raises(InputError, match="no matching push"):
        session.pop()


def test_bad_robustness_queries_are_refused(hard):
    with pytest.raises(InputError, match="epsilon"):
        robustness(np.zeros(6), 0, -1)
    with pytest.raises(InputError, match="label 3"):
        Session(hard[0]).verify(robustness(np.zeros(6), 3, 0.1, threshold=0))


def test_a_batch_shares_its_stats_out():
    rng = np.random.default_rng(0)
    session = Session(as_network(random_layers(rng, [4, 12, 1])))
    queries = [linear_query(x, x + 0.1, ([1], [-50])) for x in rng.normal(size=(7, 4))]
    domains = [result.stats.domains for result in session.screen(queries)]
    assert sum(domains) >= 7 and max(domains) - min(domains) <= 1


def test_records_keep_no_more_compiled_networks_alive_than_the_engine_does():
    rng = np.random.default_rng(0)
    session = Session(as_network(random_layers(rng, [4, 12, 3])))
    before = {id(net) for net in gc.get_objects() if type(net) is System}
    for x in rng.normal(size=(40, 4)):
        assert session.verify(linear_query(x, x + 0.01, (rng.normal(size=3), [-50])))
    gc.collect()
    assert sum(type(net) is System and id(net) not in before for net in gc.get_objects()) <= 16
