"""What each format stored still opens. Never regenerate a sample: add one for a new format."""

import shutil
from pathlib import Path

import pytest

from incbab import Session
from incbab.cli.main import main
from incbab.workflows.docking.state import State

STORED = Path(__file__).parent / "stored"


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "v1", tmp_path / "v1"))


def test_run_folders_continue_and_report(capsys):
    assert main(["bench", "list.csv", "--out", "bench"]) == 0
    assert main(["radius", "net.onnx", "x.npy", "--out", "radius"]) == 0
    assert main(["explain", "net.onnx", "x.npy", "--epsilon", "1", "--out", "explain"]) == 0
    out, err = capsys.readouterr()
    assert "1 sat, 1 unsat" in out and err.count("rows were already in") == 3
    assert main(["report", "bench", "radius", "explain"]) == 0


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("version", "proves"), [(1, False), (2, True)])
def test_the_cache_answers(version, proves):
    """Format 1's proofs may be wrong, so only its witnesses count."""
    cache = shutil.copytree(STORED / f"v{version}/cache", "copy")
    session = Session("net.onnx", cache=cache, attack=False)
    safe, unsafe = (session.verify(f"{name}.vnnlib") for name in ("safe", "unsafe"))
    assert (safe.verdict, safe.stats.domains == 0) == ("unsat", proves)
    assert (unsafe.verdict, unsafe.stats.domains, unsafe.from_cache) == ("sat", 0, True)


def test_a_docking_state_loads():
    state = State.load(Path("docking.npz"))
    assert [len(bias) for _, bias in state.certificate] == [3, 1]
    assert state.rounds == [{"proved": 1, "cells": 680, "seconds": 2.0}] and len(state.pool) == 5
