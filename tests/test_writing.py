"""No command loses a file of the user's, leaves one half written, or writes outside its folder."""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest

from in_process import solve_in_process
from incbab import InputError, Session, certify, docking, linear_query, radius
from incbab.base.writing import write_as_told
from incbab.cli.main import main
from incbab.network.export import dense_model
from incbab.properties.vnnlib.writer import query_text
from incbab.workflows.docking import system, training
from incbab.workflows.docking.state import State
from incbab_check.__main__ import judge
from oracle import random_layers

ABS = [(np.array([[1], [-1]]), np.zeros(2)), (np.ones((1, 2)), np.zeros(1))]
NAMED = """(vnnlib-version <2.0>)
(declare-network n (declare-input {0} real [1,1]) (declare-output Y real [1,1]))
(assert (<= -1 {0}[0,0] 1)) (assert (>= Y[0,0] 0.5))"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solve_in_process(monkeypatch)
    model = onnx.load_from_string(dense_model(ABS))
    onnx.save(model, "n.onnx", save_as_external_data=True, location="weights", size_threshold=0)
    for name, limit in (("holds", 2), ("fails", 0.5)):
        Path(f"{name}.vnnlib").write_text(query_text(linear_query([-1], [1], ([-1], [-limit]))))
    np.save("x.npy", np.array([[0.25]], np.float32))


def plant(name):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("mine")
    return Path(name)


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("command", ["verify", "split"])
@pytest.mark.parametrize("target", ["holds.vnnlib", "./n.onnx", "weights", "soft", "hard"])
def test_a_result_never_replaces_an_input(command, target, capsys):
    os.symlink("holds.vnnlib", "soft")
    os.link("n.onnx", "hard")
    before = everything()
    assert main([command, "n.onnx", "holds.vnnlib", "--result", target]) == 2
    assert "this is an input" in capsys.readouterr().err and everything() == before


def test_a_result_is_whole_or_says_error():
    Path("wide.onnx").write_bytes(dense_model([(np.ones((1, 300)), np.zeros(1))]))
    query = linear_query(np.zeros(300), np.ones(300), ([-1], [-1]))
    Path("wide.vnnlib").write_text(query_text(query))
    run = subprocess.run(
        [sys.executable, "-m", "incbab", "verify", "wide.onnx", "wide.vnnlib", "--result", "r"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
    )
    assert run.returncode == 2 and "r: File too large" in run.stderr
    assert run.stdout.startswith("sat\n") and Path("r").read_text() == "error\n"
    assert not list(Path().glob(".*"))


def test_a_named_link_or_pipe_stays_one():
    target = plant("elsewhere/r")
    target.chmod(0o600)
    os.symlink(target, "link")
    write_as_told(Path("link"), b"new")
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        assert main(["verify", "n.onnx", "holds.vnnlib", "--result", "pipe"]) == 0
        assert pipe.read() == "unsat\n"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("words", "status"),
    [
        ("holds.vnnlib", 0),
        ("fails.vnnlib", 0),
        ("misspelt.vnnlib", 2),
        ("holds.vnnlib --timeout 1e-9", 0),
        ("holds.vnnlib --result p", 2),
    ],
)
def test_a_proof_to_start_from_stays_until_a_new_one_replaces_it(words, status):
    assert main(["verify", "n.onnx", "holds.vnnlib", "--proof", "p"]) == 0
    assert main(["verify", "n.onnx", *words.split(), "--proof", "p", "--from", "./p"]) == status
    assert judge("n.onnx", "holds.vnnlib", "p")[0] == 0


def test_no_other_proof_stays_beside_a_new_verdict():
    assert main(["verify", "n.onnx", "holds.vnnlib", "--proof", "p"]) == 0
    assert main(["verify", "n.onnx", "misspelt.vnnlib", "--proof", "p"]) == 2 and Path("p").exists()
    assert main(["verify", "n.onnx", "fails.vnnlib", "--proof", "p", "--timeout", "1e-9"]) == 0
    assert not Path("p").exists()


def test_tensors_stay_in_their_folder_and_replace_only_tensors(capsys):
    words = ["verify", "named.vnnlib", "--network", "n=n.onnx", "--serialise-assignments", "out"]
    mine = plant("out/taken.pb")
    for name, cause in [("../escaped", "cannot name a file"), ("taken", "exists and is not")]:
        Path("named.vnnlib").write_text(NAMED.format(name))
        assert main(words) == 2 and cause in capsys.readouterr().err
    assert list(Path().rglob("*.pb")) == [mine] and mine.read_text() == "mine"
    Path("named.vnnlib").write_text(NAMED.format("X"))
    assert main(words) == main(words) == 0 and onnx.load_tensor("out/X.pb").name == "X"


def test_a_workflow_keeps_a_property_that_it_did_not_write():
    def prove(x):
        found = radius(session, np.array([x]), threshold=0.5, proof="r.proof")
        assert judge("n.onnx", str(found.property), "r.proof")[0] == 0
        return found.property.name

    session = Session("n.onnx")
    mine = plant("r.vnnlib")
    assert [prove(0.25), prove(0.125)] == ["r-2.vnnlib"] * 2
    with open("r-2.vnnlib", "a") as edited:
        edited.write("; mine")
    assert prove(0.25) == "r-3.vnnlib" and mine.read_text() == "mine"
    mine = plant("proofs/0.vnnlib")
    found = certify(session, "x.npy", [0], epsilon=0.1, threshold=0.5, proofs="proofs")
    assert found.inputs[0].property.name == "0-2.vnnlib" and mine.read_text() == "mine"


def test_a_run_gives_its_files_other_names_than_the_users():
    mine = [
        plant(f"run/{name}") for name in ("proofs/0.vnnlib", "proofs/0.proof", "witnesses/0.npy")
    ]
    assert (
        main(["radius", "n.onnx", "x.npy", "--threshold", "0.5", "--proofs", "--out", "run"]) == 0
    )
    row = json.loads(Path("run/results.jsonl").read_text())
    assert judge("n.onnx", f"run/{row['property']}", f"run/{row['proof']}")[0] == 0
    assert abs(np.load(f"run/{row['witness']}")) >= 0.5
    assert {path.read_text() for path in mine} == {"mine"}


@pytest.mark.parametrize("name", ["results.csv", "run.json", ".lock", "witnesses"])
@pytest.mark.parametrize("linked", [False, True])
def test_a_folder_that_has_no_room_for_a_run_is_refused(name, linked, capsys):
    Path("list.csv").write_text("n.onnx,fails.vnnlib,60\n")
    mine = plant(f"elsewhere/{name}" if linked else f"run/{name}")
    if linked:
        Path("run").mkdir()
        Path("run", name).symlink_to((mine.parent if name == "witnesses" else mine).absolute())
    assert main(["bench", "list.csv", "--out", "run"]) == 2 and name in capsys.readouterr().err
    assert mine.read_text() == "mine" and not list(Path().rglob("0.txt"))


@pytest.fixture
def dock(monkeypatch):
    """A loop of three cells that is never complete."""
    some = system.cells(2.0)[::300]
    monkeypatch.setattr(system, "cells", lambda limit: some)
    monkeypatch.setattr(training, "_MAX_EPOCHS", 1)
    Path("c.onnx").write_bytes(dense_model(random_layers(np.random.default_rng(0), [4, 3, 2])))
    return lambda **more: docking("run", controller="c.onnx", samples=50, timeout=1e-9, **more)


@pytest.mark.parametrize(
    "name", ["controller.onnx", "instances.csv", "vnnlib/step_1.vnnlib", "onnx", "state.npz"]
)
def test_docking_refuses_a_folder_with_the_users_files(dock, name):
    mine = plant(f"run/{name}")
    with pytest.raises(InputError, match=name):
        dock(max_rounds=1)
    assert mine.read_text() == "mine"


def test_docking_deletes_only_its_own_proofs(dock):
    mine = [plant(f"run/proofs/round_{number}/notes.txt") for number in (0, 1)]
    assert dock(max_rounds=2).rounds == 2
    assert {path.read_text() for path in mine} == {"mine"}


def test_docking_keeps_the_arithmetic_that_it_began_with(dock, capsys):
    """Its networks are float64, so a search under float32 is refused, and is seen to be tried."""
    with pytest.raises(InputError, match="float32"):
        dock(arithmetic="float32")
    assert dock(max_rounds=1, arithmetic="real").arithmetic == "real"
    state = State.load(Path("run/state.npz"))
    state.settings["arithmetic"] = "float32"
    state.save(Path("run/state.npz"))
    words = "docking --out run --controller c.onnx --samples 50 --timeout 1e-9 --max-rounds 2"
    assert main([*words.split(), "--arithmetic", "real"]) == 2
    assert "different arithmetic (float32)" in capsys.readouterr().err
    assert main(words.split()) == 2
    said, *_, refusal = capsys.readouterr().err.splitlines()
    assert "continues under --arithmetic float32" in said and "float32" in refusal
