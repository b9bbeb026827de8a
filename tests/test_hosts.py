"""Inside someone else's program, and on a machine that is shared."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import highspy
import numpy as np
import pytest
import torch

from incbab import Session, linear_query
from incbab.base.process import spare_memory, usable_cores
from incbab.exact import highs
from incbab_kernels.cpu.threads import Helpers
from oracle import as_network, least_excess, random_layers

FORK = """
import multiprocessing, numpy as np, torch, incbab
from oracle import as_network, random_layers
torch.set_num_threads(2)
torch.ones(1 << 22).exp().sum()  # the caller's OpenMP threads exist
session = incbab.Session(as_network(random_layers(np.random.default_rng(0), [20, 200, 200, 1])))
def ask(limit):
    query = incbab.linear_query(-np.ones(20), np.ones(20), ([1], [limit]))
    return session.verify(query, domains=3000).stats.domains
print(ask(-8))
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(*pool.map_async(ask, [-7, -7.5]).get(100))
"""
READ_ONLY = """
import numba.core.caching as caching, os, tempfile
ensure = caching._CacheLocator.ensure_cache_path
def refuse(self):
    if not self.get_cache_path().startswith(tempfile.gettempdir()):
        raise PermissionError
    ensure(self)
caching._CacheLocator.ensure_cache_path = refuse
from incbab_kernels.cpu import cache, program
print(cache.folder())
"""


def python(program, **environment):
    options = {"cwd": Path(__file__).parent, "env": os.environ | environment, "timeout": 200}
    return subprocess.check_output([sys.executable, "-c", program], text=True, **options)


@pytest.fixture(scope="module")
def task():
    layers, ones = random_layers(np.random.default_rng(1), [6, 10, 10, 1]), np.ones(6)
    optimum = least_excess(layers, -ones, ones, [[1]], np.zeros(1))
    gaps = {0.01: "sat", -0.02: "unsat", 0.02: "sat", -0.01: "unsat"}
    queries = [linear_query(-ones, ones, ([1], [optimum + gap])) for gap in gaps]
    return as_network(layers), queries, list(gaps.values())


def test_a_forked_child_can_use_the_session():
    assert python(FORK).split() == ["3000"] * 3


def test_threads_share_a_session(task):
    network, queries, verdicts = task
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(Session(network, reuse="off").verify, queries * 4)
    assert [result.verdict for result in results] == verdicts * 4


def settings():
    tf32 = torch.backends.cuda.matmul.allow_tf32, torch.get_float32_matmul_precision()
    modes = torch.get_default_device(), torch.get_default_dtype(), torch.is_grad_enabled()
    return tf32, modes, torch.get_num_threads(), torch.get_rng_state().tolist(), np.geterr()


@pytest.mark.parametrize("kernels", ["tuned", "reference"])
def test_the_callers_settings_neither_matter_nor_change(task, kernels, request):
    network, queries, verdicts = task
    for change, theirs, usual in (
        (torch.set_default_device, "meta", None),
        (torch.set_default_dtype, torch.float64, torch.float32),
        (torch.set_float32_matmul_precision, "high", "highest"),
        (torch.set_num_threads, 2, 1),
    ):
        change(theirs)
        request.addfinalizer(lambda change=change, usual=usual: change(usual))
    with torch.inference_mode():
        before, session = settings(), Session(network, kernels=kernels)
        assert [session.verify(query).verdict for query in queries] == verdicts
        assert settings() == before


def test_our_highs_and_the_callers_keep_apart(monkeypatch):
    def theirs():
        solver = highspy.Highs()
        solver.silent()
        solver.setOptionValue("threads", 2)
        x = solver.addVariable(0, 5)
        solver.addConstr(x >= 1)
        return solver.minimize(x)

    def both():
        session = Session(as_network([(np.ones((1, 1)), np.zeros(1))]))
        first = theirs()
        session.verify(linear_query([0], [1], ([[1], [-1]], [0.1, -0.1])))  # ends in an LP
        return first, theirs()

    ours, solve = [], highs.solve
    monkeypatch.setattr(highs, "solve", lambda *a, **k: ours.append(solve(*a, **k)) or ours[-1])
    with ThreadPoolExecutor(1) as fresh:
        assert fresh.submit(both).result() == (highspy.HighsStatus.kOk,) * 2
    assert ours and None not in ours


def test_without_a_writable_package_or_home_the_kernels_go_to_a_temporary_folder(tmp_path):
    assert Path(python(READ_ONLY, TMPDIR=str(tmp_path)).strip()).is_relative_to(tmp_path)


def test_a_helper_without_a_core_is_not_waited_for(monkeypatch):
    late, ranks = [], []
    monkeypatch.setattr("_thread.start_new_thread", lambda *call: late.append(call))
    Helpers().share(ranks.append, 3)
    for function, arguments in late:
        function(*arguments)
    assert len(late) == 2 and ranks == [0]


def test_a_helper_that_holds_work_is_waited_for_and_heard():
    started = threading.Event()

    def work(rank):
        if rank:
            started.set()
            raise KeyError
        started.wait(60)

    with pytest.raises(KeyError):
        Helpers().share(work, 2)


@pytest.mark.parametrize(
    ("groups", "files", "slurm", "cores"),
    [
        ("0::/a/b", {"a/cpu.max": "400000 100000", "a/b/cpu.max": "max 100000"}, "", 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, "", 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, "", 16),
        ("0::/", {}, "3", 3),
    ],
)
def test_cores_follow_quotas_and_allotments(tmp_path, monkeypatch, groups, files, slurm, cores):
    for name, text in {"cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    assert usable_cores(tmp_path / "cgroup", tmp_path) == cores


def test_spare_memory_respects_a_cgroup(tmp_path):
    (tmp_path / "self").mkdir()
    (tmp_path / "self/statm").write_text("0 0")
    (tmp_path / "self/cgroup").write_text("0::/job/step\n")
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/step/memory.max").write_text("max\n")
    assert spare_memory(tmp_path, tmp_path) > 12345
    (tmp_path / "job/memory.max").write_text("12345\n")
    assert spare_memory(tmp_path, tmp_path) == 12345


def test_an_engine_made_during_a_query_has_the_callers_threads(monkeypatch):
    from incbab.base.guest import plain_torch
    from incbab.bounds import backend

    monkeypatch.setattr(backend, "usable_cores", lambda: 8)
    torch.set_num_threads(3)
    try:
        with plain_torch(), plain_torch():
            assert backend.usable_threads() == 3
    finally:
        torch.set_num_threads(1)
