"""The commands, as a user runs them."""

import csv
import gzip
import json
import os
import re
import subprocess
import sys
from contextlib import suppress

import numpy as np
import onnxruntime
import pytest

from incbab.cli.arguments import make_parser
from incbab.cli.main import main
from incbab.network.export import ModelWriter, dense_model

ABS = [(np.array([[1], [-1]]), np.zeros(2)), (np.ones((1, 2)), np.zeros(1))]  # y = |x|
HEAD = "(declare-const X_0 Real)(declare-const Y_0 Real)(assert (>= X_0 -1))"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    model, writer = dense_model(ABS), ModelWriter(1)
    files = {
        "abs.onnx": model,
        "packed.onnx.gz": gzip.compress(model),
        "cut.onnx": model[:-60],
        "cut.onnx.gz": gzip.compress(model)[:-9],
        "nan.onnx": dense_model([(np.full((1, 1), np.nan), np.zeros(1))]),
        "wide.onnx": dense_model([(np.ones((1, 2)), np.zeros(1))]),
        "atan.onnx": writer.finish(writer.node("Atan", writer.input), 1),
        "lfs.onnx": b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n",
        "safe.vnnlib": f"{HEAD}(assert (<= X_0 1))(assert (>= Y_0 1.5))".encode(),
        "unsafe.vnnlib": f"{HEAD}(assert (<= X_0 1))(assert (>= Y_0 0.5))".encode(),
        "open.vnnlib": f"{HEAD}(assert (>= Y_0 0.5))".encode(),
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def incbab(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "incbab", *map(str, arguments)], capture_output=True, text=True
    )


def test_verify_writes_a_witness_that_replays(folder):
    run = incbab("verify", "packed.onnx", "unsafe.vnnlib", "--result", "result.txt")
    text = (folder / "result.txt").read_text()
    assert run.returncode == 0 and run.stdout == text and text.startswith("sat\n((X_0 ")
    x = np.float32(re.search(r"X_0 (\S+)\)", text)[1]).reshape(1, 1)
    assert (
        abs(x) <= 1 and onnxruntime.InferenceSession("abs.onnx").run(None, {"input": x})[0] >= 0.5
    )


def test_json_is_one_line(folder, capsys):
    assert main(["verify", "abs.onnx", "safe.vnnlib", "--json"]) == 0
    (summary,) = capsys.readouterr().out.splitlines()
    assert json.loads(summary)["verdict"] == "unsat"


@pytest.mark.parametrize(("limit", "verdict"), [("100", "unsat"), ("1e-9", "timeout")])
def test_json_always_names_the_arithmetic(folder, capsys, limit, verdict):
    words = ["verify", "abs.onnx", "safe.vnnlib", "--json", "--arithmetic", "real"]
    assert main([*words, "--timeout", limit]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["verdict"], summary["arithmetic"]) == (verdict, "real")


def test_a_spent_limit_is_a_timeout(folder):
    run = incbab(
        "verify", "abs.onnx", "safe.vnnlib", "--timeout", "0.001", "--result", "result.txt"
    )
    assert (run.returncode, run.stdout, (folder / "result.txt").read_text()) == (
        0,
        "timeout\n",
        "timeout\n",
    )


@pytest.mark.parametrize(
    ("net", "spec", "message"),
    [
        ("none.onnx", "safe.vnnlib", "none.onnx: No such file"),
        ("abs.onnx", "none.vnnlib", "none.vnnlib: No such file"),
        ("cut.onnx", "safe.vnnlib", "cut.onnx: .*truncated"),
        ("cut.onnx.gz", "safe.vnnlib", "cut.onnx.gz: .*truncated"),
        ("safe.vnnlib", "abs.onnx", "safe.vnnlib: this is a property"),
        ("abs.onnx", "abs.onnx", "abs.onnx: this is not VNN-LIB"),
        ("nan.onnx", "safe.vnnlib", "nan.onnx: .*NaN"),
        ("atan.onnx", "safe.vnnlib", "atan.onnx: the operator Atan"),
        ("lfs.onnx", "safe.vnnlib", "lfs.onnx: this is a Git LFS pointer"),
        ("abs.onnx", "open.vnnlib", "open.vnnlib: input X_0 is unbounded"),
        ("wide.onnx", "safe.vnnlib", "safe.vnnlib: the property has 1 inputs"),
    ],
)
def test_bad_input_gets_one_line_and_no_verdict(folder, capsys, monkeypatch, net, spec, message):
    monkeypatch.setattr("incbab.network.load.find_spec", lambda name: None)  # no fallback
    assert main(["verify", net, spec]) == 2
    out, err = capsys.readouterr()
    assert out == "" and len(err.splitlines()) == 1 and re.search(message, err)


def test_bench_goes_on_after_an_error(folder):
    lines = ["abs.onnx,safe.vnnlib,9", "cut.onnx,safe.vnnlib,9", "packed.onnx,unsafe.vnnlib,9"]
    (folder / "list.csv").write_text("\n".join(lines))
    assert incbab("bench", "list.csv", "--out", "run").returncode == 0
    rows = list(csv.DictReader((folder / "run/results.csv").read_text().splitlines()))
    assert list(rows[0])[:5] == ["onnx", "vnnlib", "verdict", "seconds", "witness"]
    assert [row["verdict"] for row in rows] == ["unsat", "error", "sat"]
    assert "cut.onnx" in rows[1]["error"]
    assert (folder / "run" / rows[2]["witness"]).read_text().startswith("sat\n")


def test_demo_proves_one_property_and_refutes_another(capsys):
    assert main(["demo"]) == 0
    assert re.findall(r"^(\w+): ", capsys.readouterr().out, re.MULTILINE) == ["unsat", "sat"]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "incbab", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "verify" in run.stdout and not re.search("torch|numpy|onnx|rich", run.stderr)


@pytest.mark.parametrize(
    ("family", "flags"), [("test", []), ("hazards", []), ("hazards", ["--no-attack"])]
)
def test_the_referee_accepts_the_small_families(shared, tmp_path, family, flags):
    instances = shared / "benchmarks" / family / "instances.csv"
    assert incbab("bench", instances, "--out", tmp_path, *flags).returncode == 0
    everything = str(len(instances.read_text().split()))
    referee = [
        sys.executable,
        shared / "tools/referee",
        instances,
        tmp_path,
        "--min-solved",
        everything,
    ]
    assert subprocess.run(referee).returncode == 0


@pytest.mark.parametrize(
    ("line", "key", "expected"),
    [
        ("verify abs.onnx safe.vnnlib", "verdict", "unsat"),
        ("split abs.onnx unsafe.vnnlib", "verdict", "sat"),
        ("bounds abs.onnx safe.vnnlib", "greatest_seen", [1]),
        ("bench list.csv --out run", "errors", 1),
        ("radius abs.onnx x.npy --threshold 0.5", "counts", {"complete": 1}),
        ("explain abs.onnx x.npy --threshold 0.5", "counts", {"complete": 1}),
        ("supports --vnnlib-versions", "vnnlib-versions", ["1.0", "2.0"]),
        ("demo", "digits_small.vnnlib", "unsat"),
    ],
)
def test_json_alone(folder, capsys, line, key, expected):
    (folder / "list.csv").write_text("abs.onnx,safe.vnnlib,9\ncut.onnx,safe.vnnlib,9")
    np.save("x.npy", np.zeros((1, 1)))
    assert main([*line.split(), "--json", "--threads", "1"]) == 0
    assert json.loads(capsys.readouterr().out)[key] == expected


def test_a_terminal_shows_the_bar_and_then_a_summary(folder):
    (folder / "list.csv").write_text("cut.onnx,unsafe.vnnlib,9\nabs.onnx,safe.vnnlib,9")
    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "incbab", "bench", "list.csv", "--out", "run"]
    environment, shown = os.environ | {"TERM": "xterm", "COLUMNS": "100"}, b""
    with subprocess.Popen(command, stderr=theirs, env=environment), suppress(OSError):
        os.close(theirs)
        while data := os.read(ours, 4096):
            shown += data
    os.close(ours)
    text = re.sub(r"\x1b\[[\d;?]*\w", "", shown.decode())
    assert re.search(r"2/2 +[\d:]+ left 1 error, 1 unsat +safe.vnnlib on abs.onnx", text)
    assert re.search(r"done in .* s: 1 unsat, 1 error\s*$", text)


def test_help_explains_every_option_and_puts_the_engine_last():
    commands = next(a for a in make_parser()._actions if a.dest == "command").choices
    for name, parser in commands.items():
        assert all(action.help.split("(default")[0] for action in parser._actions), name
        text = parser.format_help()
        assert "--reuse" not in text or text.index("--json") < text.index("the engine:")
