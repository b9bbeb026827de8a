"""The report, read as text and in Chromium."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

from incbab import linear_query
from incbab.cli.main import main
from incbab.network.export import dense_model
from incbab.properties.vnnlib.writer import query_text
from incbab.runs.report.runs import load_runs, scores
from oracle import random_layers

HOSTILE = "=1+<img src=x onerror=alert(1)>$_$.vnnlib"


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
        assert main(["bench", "list.csv", "--timeout", seconds, "--out", f"at{seconds}"]) == 0
    assert main(["report", "at3"]) == 0 and "warning" not in capsys.readouterr().err
    assert "<img" not in Path("at3/report.html").read_text()
    assert main(["report", "at3", "at5"]) == 0
    for text in (capsys.readouterr().err, Path("at3/report.html").read_text()):
        assert "the time limit differs between these runs (at3: 3 s, at5: 5 s)" in text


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
