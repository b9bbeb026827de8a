"""Large runs: resuming, isolation, variants and clusters, with real processes."""

import csv
import json
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from distributed import KilledWorker, LocalCluster

from incbab import linear_query
from incbab.base.options import Options
from incbab.base.stats import Stats
from incbab.base.writing import exclusive
from incbab.cli.main import main
from incbab.network.export import dense_model
from incbab.properties.vnnlib.writer import query_text
from incbab.runs.instances import read_instances
from incbab.runs.jobs import Job, Output
from incbab.runs.tables import read_rows
from incbab.runs.workers import cluster, isolation
from incbab.runs.workers.dispatch import Dispatcher
from incbab.runs.workers.isolation import IsolatedSolver, Seat
from oracle import random_layers

BENCH = [sys.executable, "-m", "incbab", "bench", "list.csv", "--out", "run"]
EASY = {"safe": "unsat", "unsafe": "sat"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    (tmp_path / "small.onnx").write_bytes(dense_model(random_layers(rng, [2, 4, 1])))
    (tmp_path / "large.onnx").write_bytes(dense_model(random_layers(rng, [50, 200, 200, 200, 1])))
    for name, inputs, limit in (("safe", 2, -99), ("unsafe", 2, 99), ("hard", 50, -12)):
        query = linear_query(-np.ones(inputs), np.ones(inputs), ([1], [limit]))
        (tmp_path / f"{name}.vnnlib").write_text(query_text(query))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def write_list(names, hard_seconds=2):
    """Give the verdicts that the list must get."""
    lines = (
        f"small.onnx,{name}.vnnlib,60" if name in EASY else f"large.onnx,hard.vnnlib,{hard_seconds}"
        for name in names
    )
    Path("list.csv").write_text("\n".join(lines))
    return [EASY.get(name, "timeout") for name in names]


def verdicts(folder="run"):
    """Asserts that each instance has one row, and each row all its cells and its witness."""
    lines = list(csv.reader(Path(folder, "results.csv").read_text().splitlines()))
    assert {len(line) for line in lines} == {len(lines[0])}
    rows = sorted(read_rows(Path(folder, "results.csv")), key=lambda row: row["instance"])
    assert [row["instance"] for row in rows] == list(range(len(lines) - 1))
    assert all(
        Path(folder, row["witness"]).read_text().endswith("))\n")
        for row in rows
        if row["verdict"] == "sat"
    )
    return [row["verdict"] for row in rows]


def wait_until(condition, seconds=120):
    end = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < end, "gave up waiting"
        time.sleep(0.005)
    return value


def row_count():
    table = Path("run/results.csv")
    return table.read_bytes().count(b"\n") - 1 if table.exists() else 0


def test_a_run_killed_twenty_times_loses_nothing(folder):
    rng = random.Random(0)
    expected = write_list([rng.choice(list(EASY)) for _ in range(1500)])
    for attempt in range(20):
        with subprocess.Popen(BENCH, stderr=subprocess.DEVNULL, start_new_session=True) as run:
            if attempt % 3:  # the others die while starting up
                wait_until(lambda rows=row_count(): row_count() > rows)  # noqa: B008
            time.sleep(rng.uniform(0, 0.03 if attempt % 3 else 0.8))
            os.killpg(run.pid, signal.SIGKILL) if attempt % 2 else run.kill()
    assert 0 < row_count() < len(expected)
    with open("run/results.csv", "a") as table:
        table.write("small.onnx,safe.vnnlib,sa")  # as a power cut might leave it
    subprocess.run(BENCH, stderr=subprocess.DEVNULL, check=True)
    assert verdicts() == expected


def heed_ctrl_c():
    """A shell's background job ignores it, and a child would inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_ctrl_c_and_a_full_disk_lose_no_finished_row(folder):
    resource = pytest.importorskip("resource")
    expected = write_list(["unsafe", "hard", *["safe"] * 60], hard_seconds=1)
    with subprocess.Popen(
        BENCH, stderr=subprocess.PIPE, text=True, start_new_session=True, preexec_fn=heed_ctrl_c
    ) as run:
        wait_until(lambda: row_count() == 1)
        os.killpg(run.pid, signal.SIGINT)
        assert run.wait() == 130 and "Traceback" not in (said := run.stderr.read())
        assert "Run the same command again to resume" in said
    full = subprocess.run(
        BENCH,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)),
    )
    assert full.returncode == 2 and "results.csv: File too large" in full.stderr
    assert 2 < len(verdicts()) < len(expected)
    assert main(BENCH[3:]) == 0 and verdicts() == expected


def test_a_different_run_or_a_second_writer_is_refused(folder, capsys):
    write_list(["safe"])
    assert main(BENCH[3:]) == 0
    recorded = json.loads(Path("run/run.json").read_text())
    assert (
        recorded["format"] == 2 and recorded["versions"]["torch"] and recorded["hardware"]["cores"]
    )

    def refusal(*flags):
        assert main([*BENCH[3:], *flags]) == 2
        return capsys.readouterr().err

    assert "reuse was 'full' and is now 'off'" in refusal("--reuse", "off")
    with exclusive(Path("run")):
        assert "another run is writing" in refusal()
    Path("safe.vnnlib").write_text(Path("unsafe.vnnlib").read_text())
    assert "safe.vnnlib has changed" in refusal()
    Path("run/run.json").write_text(json.dumps(recorded | {"format": 99}))
    assert "a newer incbab" in refusal()
    assert verdicts() == ["unsat"]


@pytest.mark.parametrize(
    ("sent", "verdict", "cause"),
    [
        ("SIGSTOP", "timeout", "hung"),
        ("SIGSEGV", "error", "crashed"),
        ("SIGKILL", "error", "out of memory"),
    ],
)
def test_a_hang_or_a_crash_costs_one_instance(folder, sent, verdict, cause):
    write_list(["safe", "hard", "unsafe"], hard_seconds=3)
    with subprocess.Popen(BENCH) as run:
        wait_until(lambda: row_count() == 1)
        time.sleep(0.3)
        psutil.Process(run.pid).children()[0].send_signal(getattr(signal, sent))
    assert run.returncode == 0 and verdicts() == ["unsat", verdict, "sat"]
    assert cause in list(read_rows(Path("run/results.csv")))[1]["error"]


def make_job(key, network, instance=None):
    return Job(0, key, "verify", Path(network), instance, {}, 60, Options(), None)


def test_related_jobs_go_to_one_worker(folder):
    write_list(["safe"])
    (instance,) = read_instances("list.csv")
    dispatcher = Dispatcher(
        make_job(key, "ab"[key % 2] if key < 6 else "a", instance) for key in range(9)
    )
    dispatcher.take_back("x", dispatcher.next_for("x", 3))
    taken = [job.key for worker in "xyxyxyyyxx" for job in dispatcher.next_for(worker, 1)]
    assert taken == [0, 1, 2, 3, 4, 5, 7, 8, 6]
    with closing(IsolatedSolver()) as solver:
        first, second = (
            solver.run(make_job(key, instance.network, instance), Seat()).row for key in range(2)
        )
    assert first["domains"] > second["domains"] == 0


def test_variants_are_interleaved_and_misspellings_are_caught(folder, capsys):
    expected = write_list(["safe", "unsafe"])
    Path("v.toml").write_text(
        '[plain]\nreuse = "off"\n[halving]\nworkflow = "split"\nfirst-budget = "9d"\n'
    )
    assert main([*BENCH[3:], "--variants", "v.toml"]) == 0
    assert [line.split()[3] for line in capsys.readouterr().err.splitlines()[:-1]] == [
        "plain",
        "halving",
        "halving",
        "plain",
    ]
    assert verdicts("run/plain") == verdicts("run/halving") == expected
    assert json.loads(Path("run/halving/run.json").read_text())["settings"]["first_budget"] == "9d"
    for line, hint in [
        ("resue = 'off'", "did you mean 'reuse'"),
        ("reuse = 'ful'", "did you mean 'full'"),
        ("branching = 'arae'", "did you mean 'area'"),
        ("timeout = -1", "positive"),
        ("attack = 'no'", "of type bool"),
    ]:
        Path("v.toml").write_text(f"[one]\n{line}")
        assert main([*BENCH[3:], "--variants", "v.toml"]) == 2 and hint in capsys.readouterr().err


def test_local_workers_open_no_socket(folder):
    expected = write_list(["safe", "unsafe", "hard"] * 2, hard_seconds=1)
    with subprocess.Popen([*BENCH, "--workers", "2"]) as run:
        wait_until(row_count)
        process = psutil.Process(run.pid)
        assert len(solvers := process.children()) == 2
        assert not any(one.net_connections("inet") for one in (process, *solvers))
        assert not any(c.laddr for one in (process, *solvers) for c in one.net_connections("unix"))
    assert run.returncode == 0 and verdicts() == expected


def in_process_cluster(workers):
    return LocalCluster(n_workers=workers, processes=False, dashboard_address=None)


@pytest.mark.parametrize("bundle_seconds", [0, 600])
def test_bundles_lose_no_job_and_hold_back_no_row(folder, monkeypatch, bundle_seconds):
    expected = write_list(["safe", "unsafe", "safe", "hard"], hard_seconds=600)
    jobs = [make_job(key, one.network, one) for key, one in enumerate(read_instances("list.csv"))]
    next_for = Dispatcher.next_for
    monkeypatch.setattr(Dispatcher, "next_for", lambda self, worker, _: next_for(self, worker, 4))
    monkeypatch.setattr(cluster, "_BUNDLE_SECONDS", bundle_seconds)
    with ExitStack() as stack:
        local = stack.enter_context(in_process_cluster(1))
        outputs = cluster.solve_on_cluster(jobs, local.scheduler_address, 1, lambda job: None)
        stack.enter_context(closing(outputs))
        rows = [output.row for _, output in islice(outputs, 3)]
        assert [row["verdict"] for row in rows] == expected[:3]
        assert psutil.Process().children()[-1].cpu_percent(1) > 5, "the last job is still running"


class Cluster:
    """A scheduler and its workers, each in a process of its own."""

    def __init__(self, stack):
        self._stack = stack
        self.scheduler = self._dask("scheduler", "--port", "0", "--scheduler-file", "s.json")
        wait_until(lambda: Path("s.json").exists() and Path("s.json").read_text().endswith("}"))
        self.address = json.loads(Path("s.json").read_text())["address"]

    def start(self, *command, stderr=subprocess.DEVNULL):
        process = self._stack.enter_context(subprocess.Popen(command, stderr=stderr, text=True))
        self._stack.callback(process.kill)
        return process

    def _dask(self, *words):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        return self.start(sys.executable, "-m", "dask", *words, *local)

    def worker(self):
        return self._dask("worker", self.address, "--no-nanny", "--nthreads", "1")


def test_a_cluster_that_loses_a_worker_gives_every_row_once(folder):
    expected = write_list(["safe", "hard", "unsafe", "hard"] * 2 + ["safe", "unsafe"] * 5)
    with ExitStack() as stack:
        dask = Cluster(stack)
        workers = [dask.worker() for _ in range(2)]
        run = dask.start(*BENCH, "--scheduler", dask.address)
        wait_until(
            lambda: "timeout" in [row["verdict"] for row in read_rows(Path("run/results.csv"))]
        )

        def busy():
            return [
                w
                for w in workers
                if any(c.cpu_percent(0.1) > 20 for c in psutil.Process(w.pid).children())
            ]

        wait_until(busy)[0].kill()
        assert row_count() < len(expected) and run.wait(120) == 0
    assert verdicts() == expected


def hold_back(folder, monkeypatch, name):
    """A solver that is about to read this property makes `waiting`, and waits while `hold` is."""
    (folder / "hold").touch()
    (folder / "sitecustomize.py").write_text(
        "import os, sys, time\n"
        "def hook(event, args):\n"
        f"    if event == 'open' and str(args[0]).endswith('/{name}.vnnlib'):\n"
        "        while 'torch' in sys.modules and os.path.exists('hold'):\n"
        "            open('waiting', 'w').close()\n"
        "            time.sleep(0.01)\n"
        "sys.addaudithook(hook)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


def test_a_cluster_may_be_without_workers_for_a_while(folder, monkeypatch):
    """As when a queueing system ends every process of its jobs, and later starts new ones."""
    expected = write_list(["safe", "unsafe", "safe"])
    hold_back(folder, monkeypatch, "unsafe")
    with ExitStack() as stack:
        dask = Cluster(stack)
        run = dask.start(*BENCH, "--scheduler", dask.address, stderr=subprocess.PIPE)
        for sent in (signal.SIGKILL, signal.SIGTERM):
            assert any("no workers" in line for line in run.stderr)
            worker = psutil.Process(dask.worker().pid)
            wait_until(Path("waiting").exists)
            (solver,) = worker.children()
            for process in (solver, worker):
                process.send_signal(sent)
            worker.wait(60)
            Path("waiting").unlink()
        assert any("no workers" in line for line in run.stderr)
        Path("hold").unlink()
        dask.worker()
        assert run.wait(120) == 0
    assert verdicts() == expected


def test_a_lost_scheduler_ends_the_run_and_says_so(folder, monkeypatch, capsys):
    write_list(["safe"])
    monkeypatch.setattr(cluster, "_JOIN_SECONDS", 2)
    with ExitStack() as stack:
        dask = Cluster(stack)
        waiting = SimpleNamespace(warn=lambda *_, **__: dask.scheduler.kill())
        monkeypatch.setattr(cluster, "warnings", waiting)
        assert main([*BENCH[3:], "--scheduler", dask.address]) == 2
    assert "the scheduler is lost" in capsys.readouterr().err


def test_only_the_job_that_keeps_killing_its_workers_is_blamed(folder, monkeypatch):
    def attempt(solver, job, seat):
        if job.key == 1:
            attempts.append(job)
            raise KilledWorker("a task", SimpleNamespace(address="a worker"), 0)
        return Output(job.row(0.001, Stats(), verdict="unsat"), {})

    write_list(["safe"] * 40)
    attempts = []
    monkeypatch.setattr(cluster, "_attempt", attempt)
    monkeypatch.setattr(cluster, "_LOOK_SECONDS", 0.01)
    with in_process_cluster(1) as local:
        assert main([*BENCH[3:], "--scheduler", local.scheduler_address]) == 0
    assert verdicts() == ["unsat", "error", *["unsat"] * 38]
    assert len(attempts) >= cluster._MOST_DEATHS


def test_a_suspended_run_goes_on_and_loses_no_verdict(folder, monkeypatch):
    Path("list.csv").write_text("small.onnx,safe.vnnlib,3\n" * 2)
    hold_back(folder, monkeypatch, "safe")
    with subprocess.Popen([*BENCH, "--workers", "2"], start_new_session=True) as run:
        wait_until(Path("waiting").exists)
        os.killpg(run.pid, signal.SIGSTOP)
        time.sleep(3 + isolation._LOOK_SECONDS)  # past the time limit
        Path("hold").unlink()
        os.killpg(run.pid, signal.SIGCONT)
    assert run.returncode == 0 and verdicts() == ["unsat"] * 2


def test_a_row_out_of_memory_costs_only_itself_and_is_tried_again(folder, monkeypatch):
    """In the first run, one network leaves its worker unable to load any other."""
    (folder / "sitecustomize.py").write_text(
        "import incbab.base.files as files\n"
        "read, full = files.read_bytes, []\n"
        "def short(path, *rest):\n"
        "    full.extend([1] * ('large' in str(path)))\n"
        "    if full: raise MemoryError\n"
        "    return read(path, *rest)\n"
        "files.read_bytes = short\n"
    )
    expected = write_list(["safe", "hard", "unsafe"], hard_seconds=1)
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        assert main(BENCH[3:]) == 0
    assert verdicts() == ["unsat", "error", "sat"]
    assert main(BENCH[3:]) == 0
    assert verdicts() == expected
