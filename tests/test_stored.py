"""What each format stored still opens. Never regenerate a sample: add one for a new format."""

import json
import shutil
from dataclasses import fields
from pathlib import Path

import pytest

from in_process import solve_in_process
from incbab import Session
from incbab.base.options import Options
from incbab.base.stats import Stats
from incbab.cli.main import main
from incbab.runs import stored as format_
from incbab.runs.tables import read_rows, stats_of
from incbab.workflows.docking.state import State

STORED = Path(__file__).parent / "stored"


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "v1", tmp_path / "v1"))
    solve_in_process(monkeypatch)


def test_run_folders_continue_and_report(capsys):
    assert main(["bench", "list.csv", "--out", "bench"]) == 0
    assert main(["radius", "net.onnx", "x.npy", "--out", "radius"]) == 0
    assert main(["explain", "net.onnx", "x.npy", "--epsilon", "1", "--out", "explain"]) == 0
    out, err = capsys.readouterr()
    assert "1 sat, 1 unsat" in out and err.count("rows were already in") == 3
    assert main(["report", "bench", "radius", "explain"]) == 0


COMMANDS = {
    "bench": "bench list.csv --proofs",
    "radius": "radius net.onnx x.npy --proofs",
    "explain": "explain net.onnx x.npy --epsilon 1",
    "certify": "certify net.onnx x.npy --epsilon 0.01,0.5",
}


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_of_each_command_continues_and_reports(version, capsys):
    shutil.copytree(STORED / f"runs{version}", "runs")
    samples = [name for name in COMMANDS if Path("runs", name).exists()]
    assert main(["report", "runs"]) == 0
    for name in samples:
        assert main([*COMMANDS[name].split(), "--out", f"runs/{name}"]) == 0
    assert capsys.readouterr().err.count("rows were already in") == len(samples) > 1


def test_a_run_of_format_1_gets_its_missing_rows_over_the_reals(capsys):
    table = Path("bench/results.csv")
    first, _ = read_rows(table)
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:2]))
    words = ["bench", "list.csv", "--out", "bench"]
    assert main([*words, "--arithmetic", "float32"]) == 2
    assert "arithmetic was 'real' and is now 'float32'" in capsys.readouterr().err
    assert main(words) == 0
    old, new = read_rows(table)
    assert old == first | {"arithmetic": ""} and (new["verdict"], new["cached"]) == ("sat", 0)
    manifest = json.loads(Path("bench/run.json").read_text())
    assert (manifest["format"], manifest["options"]["arithmetic"]) == (format_.FORMAT, "real")


def test_a_run_keeps_its_arithmetic_and_passes_over_an_option_that_is_gone(capsys):
    manifest = json.loads(Path("bench/run.json").read_text())
    manifest["options"] |= {"arithmetic": "float32", "long_gone": True}
    Path("bench/run.json").write_text(json.dumps(manifest))
    assert main(["bench", "list.csv", "--out", "bench"]) == 0
    assert "continues under --arithmetic float32" in capsys.readouterr().err


def test_every_option_and_counter_has_a_stored_name():
    assert format_.stored_options(Options()).keys() == {one.name for one in fields(Options)}
    assert format_.stored_stats(Stats()).keys() == Stats().as_dict().keys()
    assert format_.stored_stats(Stats()).keys() <= format_.COLUMNS.keys()


@pytest.mark.parametrize("name", COMMANDS)
def test_a_run_writes_only_fields_that_are_written_down(name):
    assert main([*COMMANDS[name].split(), "--check", "--out", "new"]) == 0
    manifest = json.loads(Path("new/run.json").read_text())
    assert manifest.keys() == format_.MANIFEST.keys()
    assert manifest["settings"].keys() <= set(format_.SETTINGS[name])
    row = next(read_rows(next(Path("new").glob("results.*"))))
    assert row.keys() <= set(format_.FIELDS.get(name) or format_.COLUMNS | format_.PROOF_COLUMNS)
    assert stats_of(row)["queries"] > 0


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("version", "arithmetic", "proves"),
    [
        (1, "real", False),
        (2, "real", True),
        (2, "model", False),
        (3, "model", True),
        (4, "model", True),
        (4, "real", True),
    ],
)
def test_the_cache_answers(version, arithmetic, proves):
    """Format 1's proofs may be wrong, and format 2's are about the reals. All witnesses count."""
    cache = shutil.copytree(STORED / f"v{version}/cache", "copy")
    session = Session("net.onnx", cache=cache, attack=False, arithmetic=arithmetic)
    safe, unsafe = (session.verify(f"{name}.vnnlib") for name in ("safe", "unsafe"))
    assert (safe.verdict, safe.stats.domains == 0) == ("unsat", proves)
    assert (unsafe.verdict, unsafe.stats.domains, unsafe.from_cache) == ("sat", 0, True)


@pytest.mark.parametrize(
    ("sample", "arithmetic"), [("v1/docking.npz", "real"), ("runs2/docking.npz", "model")]
)
def test_a_docking_state_loads(sample, arithmetic):
    state = State.load(STORED / sample)
    assert state.settings["arithmetic"] == arithmetic
    assert [len(bias) for _, bias in state.certificate] == [3, 1]
    assert state.rounds == [{"proved": 1, "cells": 680, "seconds": 2.0}] and len(state.pool) == 5
