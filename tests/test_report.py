"""The report, read as text and in Chromium."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from in_process import solve_in_process
from incbab import linear_query
from incbab.cli.main import main
from incbab.network.export import dense_model
from incbab.properties.vnnlib.writer import query_text
from incbab.runs.report.runs import load_runs, scores
from oracle import random_layers

HOSTILE = "=1+<img src=x onerror=alert(1)>$_$.vnnlib"


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    solve_in_process(monkeypatch)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Runs of each command; `wrong` claims `unsat` where `right` has a witness."""
    folder = tmp_path_factory.mktemp("report")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        Path("n.onnx").write_bytes(
            dense_model(random_layers(np.random.default_rng(3), [9, 10, 8, 3]))
        )
        for name, limit in (("safe.vnnlib", -99), (HOSTILE, 99)):
            Path(name).write_text(
                query_text(linear_query(np.zeros(9), np.ones(9), ([1, 0, 0], [limit])))
            )
        Path("list.csv").write_text(f"n.onnx,safe.vnnlib\nn.onnx,{HOSTILE}\nn.onnx,none.vnnlib\n")
        np.save("x.npy", np.random.default_rng(0).random((3, 9)))
        assert main(["bench", "list.csv", "--out", "right"]) == 0
        assert main(["radius", "n.onnx", "x.npy", "--out", "radius"]) == 0
        assert main(["explain", "n.onnx", "x.npy", "--epsilon", "1", "--out", "_<b>$x^$"]) == 0
        table = shutil.copytree(folder / "right", folder / "wrong") / "results.csv"
        table.write_text(table.read_text().replace(",sat,", ",unsat,"))
        assert main(["report", ".", "--out", "page.html"]) == 0
    return folder


def test_scores_follow_the_competition(runs):
    assert list(scores(load_runs([runs / "right", runs / "wrong"])).values()) == [
        (20, 100),
        (-140, 0),
    ]


def test_a_name_is_never_a_formula(runs):
    rows = list(csv.reader((runs / "right/results.csv").read_text().splitlines()))
    assert (
        rows[2][1] == f"'{HOSTILE}" and load_runs([runs / "right"])[0].rows[1]["vnnlib"] == HOSTILE
    )


def test_unequal_limits_are_named_and_empty_plots_left_out(runs, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("list.csv").write_text(f"{runs / 'n.onnx'},none.vnnlib\n")
    for seconds in ("3", "5"):
        assert main(["bench", "list.csv", "--timeout", seconds, "--out", f"at{seconds}"]) == 2
    assert main(["report", "at3"]) == 0 and "warning" not in capsys.readouterr().err
    assert "<img" not in Path("at3/report.html").read_text()
    assert main(["report", "at3", "at5"]) == 0
    for text in (capsys.readouterr().err, Path("at3/report.html").read_text()):
        assert "the time limit differs between these runs (at3: 3 s, at5: 5 s)" in text


def changed_copy(run, copy, rows=lambda row: row, **settings):
    """Of a run on a data set."""
    shutil.copytree(run, copy)
    manifest = json.loads((copy / "run.json").read_text())
    manifest["settings"] |= settings
    (copy / "run.json").write_text(json.dumps(manifest))
    lines = (copy / "results.jsonl").read_text().splitlines()
    changed = (json.dumps(rows(json.loads(line))) + "\n" for line in lines)
    (copy / "results.jsonl").write_text("".join(changed))
    return copy


def page_of(tmp_path, *folders):
    assert main(["report", *map(str, folders), "--out", str(tmp_path / "page.htm")]) == 0
    return re.sub(r'src="data:[^"]*"', "", (tmp_path / "page.htm").read_text())


def cells(page, table):
    body = re.search(rf'<table id="{table}">.*?<tbody>(.*?)</tbody>', page, re.DOTALL)[1]
    return [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in body.splitlines()]


def test_limits_are_compared_task_by_task(runs, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    line = f"{runs / 'n.onnx'},{runs / 'safe.vnnlib'}"
    Path("a.csv").write_text(f"{line},50\n")
    Path("b.csv").write_text(f"{line},50\n{runs / 'n.onnx'},other.vnnlib,7\n")
    assert main(["bench", "a.csv", "--out", "a"]) == main(["bench", "b.csv", "--out", "b"]) == 0
    assert main(["bench", "b.csv", "--out", "c", "--timeout", "50"]) == 0
    assert "differs" not in page_of(tmp_path, "a", "b") + page_of(tmp_path, "a", "c")
    assert "differs between these runs (b: 7 s, c: 50 s)" in page_of(tmp_path, "a", "b", "c")


def test_another_threshold_is_another_task(runs, tmp_path):
    def farther(row):
        return row | {"lower": 10 * row["upper"], "upper": None}

    same = changed_copy(runs / "radius", tmp_path / "same", farther, precision=0.5)
    other = changed_copy(runs / "radius", tmp_path / "other", farther, threshold=0.5)
    assert "Verdicts disagree (3)" in page_of(tmp_path, runs / "radius", same)
    assert "Verdicts disagree" not in page_of(tmp_path, runs / "radius", other)


def test_a_lower_end_is_rounded_down(runs, tmp_path):
    ends = {"lower": 0.1234599, "upper": 0.1244501}
    copy = changed_copy(runs / "radius", tmp_path / "copy", lambda row: row | ends)
    assert cells(page_of(tmp_path, copy), "tasks")[0][2] == "0.12345 to 0.12446"


def test_accuracy_needs_labels_and_a_failure_is_no_mistake(runs, tmp_path):
    def second_fails(row):
        failure = {"complete": False, "error": "the solver crashed"}
        kept = {key: row[key] for key in ("index", "seconds", "stats")}
        return kept | failure if row["index"] == 1 else row

    words = ["certify", runs / "n.onnx", runs / "x.npy", "--epsilon", "0.00012349"]
    assert main([*map(str, words), "--out", str(tmp_path / "plain")]) == 0
    page = page_of(tmp_path, tmp_path / "plain")
    assert "accuracy" not in page.lower()
    assert cells(page, "robustness") == [["plain", "inf", "0.0001234", "3", "0", "100", "100"]]
    copy = changed_copy(tmp_path / "plain", tmp_path / "copy", second_fails, labels="a hash")
    page = page_of(tmp_path, copy)
    assert cells(page, "accuracy")[0][3:] == ["3", "1", "100", "66.67", "100"]
    assert [row[2] for row in cells(page, "tasks")] == ["unsat", "error", "unsat"]


def test_missing_witnesses_are_named_and_cost_no_points(runs, tmp_path, capsys):
    bare = shutil.copytree(runs / "right", tmp_path / "bare")
    shutil.rmtree(bare / "witnesses")
    for text in (page_of(tmp_path, bare), capsys.readouterr().err):
        assert "1 of 1 witnesses are missing" in text
    assert list(scores(load_runs([bare])).values()) == [(20, 100)]


def test_a_report_replaces_only_a_report(runs, tmp_path, capsys):
    run = shutil.copytree(runs / "radius", tmp_path / "run")
    (run / "report.html").write_text("mine")
    (tmp_path / "link.html").symlink_to(run / "run.json")
    before = {path: path.read_bytes() for path in run.glob("*.*")}
    for flags, cause in [
        (["--out", run / "results.jsonl"], "this is an input"),
        (["--out", tmp_path / "link.html"], "this is an input"),
        (["--out", run / "table.csv"], "must end in .html"),
        ([], "is not a report"),
    ]:
        assert main(["report", str(run), *map(str, flags)]) == 2
        assert cause in capsys.readouterr().err
    assert {path: path.read_bytes() for path in run.glob("*.*")} == before
    (run / "report.html").unlink()
    assert main(["report", str(run)]) == main(["report", str(run)]) == 0


def test_what_is_not_a_run_is_refused(tmp_path, capsys):
    assert main(["report", str(tmp_path)]) == 2 and "not a run folder" in capsys.readouterr().err


def test_the_page_in_chromium(runs):
    browser_path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser_path:
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        page, events = playwright.chromium.launch(executable_path=browser_path).new_page(), []
        for event in ("dialog", "pageerror"):
            page.on(event, lambda happening: events.append(happening))
        page.on(
            "request",
            lambda request: request.url.startswith(("data:", "file:")) or events.append(request),
        )
        page.goto((runs / "page.html").as_uri())
        assert page.locator("h2").first.inner_text() == "Verdicts disagree (1)"
        assert HOSTILE in page.locator("#disagreements").inner_text()
        widths = page.locator("img").evaluate_all(
            "images => images.map(image => image.naturalWidth)"
        )
        assert len(widths) == 9 + 3 and min(widths) > 0 and page.locator("b").count() == 0
        for descending in (False, True):
            page.locator("#tasks th", has_text="seconds").click()
            seconds = list(map(float, page.locator("#tasks td:nth-child(4)").all_inner_texts()))
            assert len(seconds) == 12 and seconds == sorted(seconds, reverse=descending)
        assert not events
