"""The cache on disk."""

import re
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from incbab import Session, linear_query, radius
from incbab.base.clock import NEVER
from incbab.lemmas import disk
from incbab.lemmas.lemma import ProvedCases, Record
from incbab.network.export import dense_model
from incbab.properties.problem import problems
from incbab.properties.region import Region
from oracle import as_network, least_excess, random_layers
from written import constant, model

LAYERS = random_layers(np.random.default_rng(1), [6, 16, 16, 1])


@pytest.fixture(scope="module")
def optimum():
    return least_excess(LAYERS, -np.ones(6), np.ones(6), [[1]], np.zeros(1))


@pytest.fixture
def ask(tmp_path, optimum):
    """Each question goes to a new session, so only the disk can carry anything over."""

    def ask(reach, gap, layers=LAYERS, domains=None, **options):
        session = Session(
            as_network(layers), cache=tmp_path, **({"split": "relu", "attack": False} | options)
        )
        return session.verify(
            linear_query([-reach] * 6, [reach] * 6, ([1], [optimum + gap])), domains=domains
        )

    return ask


def change(folder, statement, *values):
    with closing(sqlite3.connect(folder / disk.NAME)) as database, database:
        database.execute(statement, values)


def test_proofs_and_witnesses_outlive_a_session(ask):
    assert ask(1, -0.01).stats.domains > 0 and ask(1, 0.01).stats.domains > 0
    for question, verdict in (((0.9, -0.02), "unsat"), ((1.1, 0.01), "sat")):
        result = ask(*question)
        assert (result.verdict, result.stats.domains) == (verdict, 0)
    assert ask(1, -0.01, reuse="off").stats.domains > 0


def test_conflicts_outlive_a_session(ask):
    whole = ask(1, -0.01, reuse="off").stats.domains
    assert ask(1, -0.01, domains=whole * 3 // 4).verdict == "timeout"
    rest = ask(1, -0.01)
    assert rest.verdict == "unsat" and rest.stats.propagations > 0


def test_nothing_is_believed_for_where_it_was_found(ask, monkeypatch, tmp_path):
    assert (ask(1, -0.01).verdict, ask(1, 0.5).verdict) == ("unsat", "sat")
    shifted = [*LAYERS[:-1], (LAYERS[-1][0], LAYERS[-1][1] - 1)]
    assert ask(1, -0.01, shifted).verdict == "sat"
    monkeypatch.setattr(disk, "signature", lambda box: np.zeros(32))  # now every key matches
    change(tmp_path, "UPDATE records SET key = ?", bytes(8 * 33))
    assert (ask(1.5, -0.01).verdict, ask(1, 0.001).verdict, ask(0.01, 0.5).verdict) == (
        "sat",
        "sat",
        "unsat",
    )


@pytest.mark.parametrize("damage", ["garbage", "truncated", "record"])
def test_a_damaged_cache_is_set_aside(ask, tmp_path, damage):
    ask(1, -0.01)
    path = tmp_path / disk.NAME
    if damage == "record":
        data = path.read_bytes()
        assert data.count(b"[true]") == 1
        path.write_bytes(data.replace(b"[true]", b"[1   ]"))
    else:
        path.write_bytes(b"no database" * 99 if damage == "garbage" else path.read_bytes()[:5000])
    with pytest.warns(UserWarning, match="set aside: it is damaged"):
        assert ask(1, -0.01).stats.domains > 0
    assert len(list(tmp_path.glob("*.damaged-*"))) == 1 and ask(1, -0.01).stats.domains == 0


def test_a_newer_cache_is_left_alone(ask, tmp_path):
    ask(1, -0.01)
    change(tmp_path, "PRAGMA user_version = 99")
    before = (tmp_path / disk.NAME).read_bytes()
    with pytest.warns(UserWarning, match="a newer incbab"):
        assert ask(1, -0.01).stats.domains > 0
    assert (tmp_path / disk.NAME).read_bytes() == before


def test_the_size_limit_drops_the_oldest(tmp_path):
    network = as_network(random_layers(np.random.default_rng(0), [2000, 2, 1]))
    queries = [
        linear_query(np.full(2000, i), np.full(2000, i + 0.5), ([1], [-1e9])) for i in range(80)
    ]
    session = Session(network, cache=tmp_path, cache_mb=1)
    assert {session.verify(query).verdict for query in queries} == {"unsat"}
    assert 1 << 19 < (tmp_path / disk.NAME).stat().st_size <= 1 << 20
    session.forget()
    assert session.verify(queries[-1]).stats.domains == 0 < session.verify(queries[0]).stats.domains


def test_processes_share_a_cache(tmp_path):
    layers = random_layers(np.random.default_rng(3), [9, 10, 8, 3])
    x = np.random.default_rng(0).random((16, 9))
    (tmp_path / "n.onnx").write_bytes(dense_model(layers))
    np.save(tmp_path / "x.npy", x)
    command = [
        sys.executable,
        "-m",
        "incbab",
        "radius",
        "n.onnx",
        "x.npy",
        "--cache",
        "cache",
        "--threads",
        "1",
        "--index",
    ]
    runs = [
        subprocess.Popen([*command, part], cwd=tmp_path, stderr=subprocess.PIPE)
        for part in ("0:10", "6:16")
    ]
    for run in runs:
        assert re.fullmatch(rb"done in .* 0 errors\n", run.communicate()[1]) and not run.returncode
    for point in x:
        warm, cold = (
            radius(Session(as_network(layers), cache=cache), point)
            for cache in (tmp_path / "cache", None)
        )
        assert warm.complete and warm.stats.domains == 0 < cold.stats.domains
        assert warm.lower <= cold.upper and cold.lower <= warm.upper


def test_a_repeated_radius_goes_straight_to_its_ends(tmp_path):
    rng = np.random.default_rng(0)
    network, x = as_network(random_layers(rng, [6, 16, 16, 3])), rng.normal(size=6)
    cold, warm = (radius(Session(network, cache=tmp_path), x) for _ in range(2))
    assert (warm.lower, warm.upper) == (cold.lower, cold.upper)
    assert warm.stats.domains == 0 and warm.stats.queries <= 4 < cold.stats.queries


def test_witnesses_with_the_same_key_do_not_hide_the_one_in_the_box(tmp_path):
    network = as_network(random_layers(np.random.default_rng(0), [32, 4, 1]))
    cache, box = (
        disk.DiskCache(tmp_path, network, "model", 1 << 24),
        Region(np.outer([-1, 1], np.ones(32))),
    )
    cache.keep_witness(np.zeros(32), box, NEVER)
    for size in range(2, 50):  # outside the box, but their sums over pairs of inputs are zero
        cache.keep_witness(np.tile([size, -size], 16), Region(np.zeros((2, 32))), NEVER)
    assert [x.tolist() for x in cache.witnesses(box, NEVER)] == [[0] * 32]


def filed_as_format_2(folder, session, query):
    """A claim that `query` holds, whether it does or not, as that release would have filed it."""
    network, problem = session._network.over_the_reals, next(problems(query.cases, False))
    cache = disk.DiskCache(folder, network, "real", 1 << 24)
    cache._digests.records = [cache._digests.witnesses]
    cache.keep_record(Record(problem, [ProvedCases(np.ones(1, bool))]), NEVER)


@pytest.mark.parametrize(
    ("body", "arithmetic", "believed"),
    [
        ("y = Abs(x)", "real", True),
        ("y = Abs(x)", "model", False),
        ("a = Exp(x)  y = Abs(a)", "real", False),
        ("a = Abs(x)  y = Sqrt(a)", "real", False),
        ("i = Cast <to = 6> (x)  a = Cast <to = 1> (i)  y = Abs(a)", "real", False),
        (constant("c", 1e-9) + "a = Mul(x, c)  b = Abs(a)  y = Div(b, c)", "real", False),
    ],
)
def test_format_2_is_believed_only_where_it_cannot_be_wrong(body, arithmetic, believed, tmp_path):
    session = Session(model(body), cache=tmp_path, arithmetic=arithmetic)
    query = linear_query([-2], [2], ([-1], [-1]))  # this can happen
    filed_as_format_2(tmp_path, session, query)
    assert session.verify(query).verdict == ("unsat" if believed else "sat")


def test_a_locked_cache_is_waited_for_only_within_the_time_limit(tmp_path, monkeypatch):
    net, query = model("y = Abs(x)"), linear_query([-1], [1], ([-1], [-2]))
    assert Session(net, cache=tmp_path).verify(query)
    monkeypatch.setattr(disk, "_LONGEST_WAIT", 3600)
    with closing(sqlite3.connect(tmp_path / disk.NAME, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.warns(UserWarning, match="locked"):
            result = Session(net, cache=tmp_path).verify(query, timeout=10)
    assert (result.verdict, result.stats.cached) == ("unsat", 0)


def test_another_programs_database_is_left_alone(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / disk.NAME)) as other:
        other.execute("CREATE TABLE records (name TEXT)")
    before = path.read_bytes()
    with pytest.warns(UserWarning, match="another program"):
        assert Session(model("y = Abs(x)"), cache=tmp_path).verify(
            linear_query([0], [1], ([1], [-1]))
        )
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
