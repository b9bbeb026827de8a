"""A row belongs to the bytes that were solved, and a failure is never the last word."""

import gc
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import psutil
import pytest

from in_process import solve_in_process
from incbab import InputError, Session, linear_query
from incbab.cli.commands import bench
from incbab.cli.main import main
from incbab.network.export import dense_model
from incbab.properties.vnnlib.writer import query_text
from incbab.runs.jobs import Fault
from incbab.runs.report.runs import by_task, load_runs
from incbab.runs.sources import as_recorded, file_hash
from incbab.runs.tables import read_rows
from incbab.runs.workers import workbench

BENCH = ["bench", "list.csv", "--out", "run"]


def save_model(path, scale, external=False):
    """y = scale * |x|, so that `q.vnnlib` is unsat at a scale of 1 and sat at 5."""
    layers = [(np.array([[1], [-1]]), np.zeros(2)), (np.full((1, 2), scale), np.zeros(1))]
    Path(path).parent.mkdir(exist_ok=True)
    if external:  # onnx would append to it
        Path(path).with_name("weights").unlink(missing_ok=True)
    model = onnx.load_from_string(dense_model(layers))
    onnx.save(model, path, save_as_external_data=external, location="weights", size_threshold=0)


def save_property(path, limit=2):
    Path(path).write_text(query_text(linear_query([-1], [1], ([-1], [-limit]))))


@pytest.fixture(autouse=True)
def before_job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_model("one.onnx", 1)
    save_model("five.onnx", 5)
    save_property("q.vnnlib")
    return solve_in_process(monkeypatch)


def write_list(*lines):
    Path("list.csv").write_text("".join(f"{line},60\n" for line in lines))


def rows(folder="run"):
    return sorted(read_rows(Path(folder, "results.csv")), key=lambda row: row["instance"])


def verdicts(folder="run"):
    return [row["verdict"] for row in rows(folder)]


@pytest.mark.parametrize("kind", ["network", "weights", "property"])
def test_a_file_replaced_during_a_run_gives_no_verdict(kind, before_job):
    def put(scale):
        if kind == "property":
            save_property("p.vnnlib", 10 / scale)
        else:
            save_model("n.onnx", scale, external=kind == "weights")

    save_model("n.onnx", 5)
    save_property("p.vnnlib")
    put(5)
    write_list("one.onnx,q.vnnlib", "n.onnx,p.vnnlib")
    before_job.append(lambda job: put(1))
    assert main(BENCH) == 0 and verdicts() == ["unsat", "error"]
    assert "changed since the run began" in rows()[1]["error"]
    before_job.clear()
    put(5)
    assert main(BENCH) == 0 and verdicts() == ["unsat", "sat"]
    put(1)
    assert main(BENCH) == 2 and verdicts() == ["unsat", "sat"]


def test_a_file_that_is_put_back_while_it_is_read_is_noticed():
    path = Path("five.onnx")
    with pytest.raises(InputError, match="has changed"), as_recorded(path, (file_hash(path),)):
        shutil.copy(path, "kept")
        shutil.copy("one.onnx", path)
        os.replace("kept", path)


def test_a_list_replaced_before_it_is_hashed_is_refused(monkeypatch, capsys):
    def read_and_replace(path, read=bench.read_instances):
        instances = read(path)
        write_list("five.onnx,q.vnnlib")
        return instances

    write_list("one.onnx,q.vnnlib")
    monkeypatch.setattr(bench, "read_instances", read_and_replace)
    assert main(BENCH) == 2 and "list.csv: the file has changed" in capsys.readouterr().err


def test_a_proof_is_not_checked_against_other_bytes(before_job):
    write_list(*["one.onnx,q.vnnlib"] * 2)
    before_job.append(lambda job: job.key and save_model("one.onnx", 0.5))
    assert main([*BENCH, "--check"]) == 0 and verdicts() == ["unsat"] * 2
    assert [row["checked"].split(":")[0] for row in rows()] == ["valid", "not checked"]


def test_a_late_or_mended_file_costs_no_finished_row(before_job):
    Path("cut.onnx").write_bytes(b"\x08")
    write_list("one.onnx,q.vnnlib", "five.onnx,late.vnnlib", "cut.onnx,q.vnnlib")
    assert main(BENCH) == 0 and verdicts() == ["unsat", "error", "error"]
    save_property("late.vnnlib")
    save_model("cut.onnx", 1, external=True)
    before_job.append((solved := []).append)
    assert main(BENCH) == 0 and verdicts() == ["unsat", "sat", "unsat"]
    assert [job.key for job in solved] == [1, 2]
    files = json.loads(Path("run/run.json").read_text())["files"]
    assert files["late.vnnlib"] == file_hash(Path("late.vnnlib"))
    assert files["weights beside cut.onnx"] == file_hash(Path("weights"))


def test_a_run_in_which_every_row_failed_exits_2(capsys):
    write_list("none.onnx,q.vnnlib", "one.onnx,none.vnnlib")
    assert main([*BENCH, "--json"]) == 2
    out, err = capsys.readouterr()
    assert json.loads(out)["errors"] == 2 and "every row failed" in err.splitlines()[-1]
    write_list("one.onnx,q.vnnlib")
    assert main(BENCH) == 0 and verdicts() == ["unsat"]


def test_a_failed_input_is_tried_again(monkeypatch):
    np.save("x.npy", np.array([[0.25], [0.75]], np.float32))
    words = ["radius", "one.onnx", "x.npy", "--threshold", "0.5", "--out", "run"]
    with monkeypatch.context() as patch:
        patch.setitem(workbench._WORKFLOWS, "radius", lambda *_: 1 / 0)
        assert main(words) == 2
    assert main(words) == 0
    assert [row["label"] for row in read_rows(Path("run/results.jsonl"))] == [0, 1]


def test_a_cause_is_its_type_and_not_its_words(before_job):
    write_list("out of memory.onnx,q.vnnlib")
    before_job.append((jobs := []).append)
    assert main(BENCH) == 2
    assert workbench.Workbench().run(jobs[0]).fault is Fault.INPUT


def test_a_reason_is_no_error_and_another_arithmetic_is_named(before_job, monkeypatch):
    def verify(*args, plain=Session.verify, **named):
        return replace(plain(*args, **named), reason="out of\nmemory", arithmetic="float32")

    write_list("one.onnx,q.vnnlib")
    monkeypatch.setattr(Session, "verify", verify)
    before_job.append((solved := []).append)
    assert main(BENCH) == main(BENCH) == 0 and len(solved) == 1
    (row,) = rows()
    assert (row["verdict"], row["error"], row["arithmetic"]) == (
        "unsat",
        "out of memory",
        "float32",
    )


def test_alternating_networks_leave_nothing_behind(before_job, request):
    gc.disable()  # a worker's collector hardly ever runs by itself
    gc.freeze()
    request.addfinalizer(gc.enable)
    request.addfinalizer(gc.unfreeze)
    write_list(*["one.onnx,q.vnnlib", "five.onnx,q.vnnlib"] * 10)
    files = []
    before_job.append(lambda job: files.append(psutil.Process().num_fds()))
    assert main([*BENCH, "--cache", "cache"]) == 0 and verdicts() == ["unsat", "sat"] * 10
    assert files[-1] <= files[2]


def test_each_variant_has_a_cache_of_its_own_and_the_report_says_what_it_gave(capsys):
    write_list("one.onnx,q.vnnlib", "five.onnx,q.vnnlib")
    Path("v.toml").write_text("[a]\nseed = 0\n[b]\nseed = 1\n")
    words = ["bench", "list.csv", "--variants", "v.toml", "--cache", "cache", "--out"]
    assert main([*words, "cold"]) == main(["report", "cold"]) == 0
    assert [row["cached"] for name in "ab" for row in rows(f"cold/{name}")] == [0] * 4
    assert "warning" not in capsys.readouterr().err
    assert main([*words, "warm"]) == main(["report", "warm"]) == 0
    assert f"b: the cache ({Path.cwd()}/cache/b) answered 2 of 2 rows" in capsys.readouterr().err
    assert Path("warm/report.html").read_text().count("answered from the cache") == 4


def test_other_external_weights_are_another_task():
    for name, scale in (("a", 1), ("b", 5), ("c", 5)):
        save_model(f"{name}/n.onnx", scale, external=True)
        write_list(f"{name}/n.onnx,q.vnnlib")
        assert main(["bench", "list.csv", "--out", f"runs/{name}"]) == 0
    assert Path("a/n.onnx").read_bytes() == Path("b/n.onnx").read_bytes()
    tasks = by_task(load_runs([Path("runs")]))
    assert [[run.name for run, _ in task] for task in tasks] == [["a"], ["b", "c"]]
