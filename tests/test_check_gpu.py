"""`scripts/check-gpu` itself. CI runs its short form on the simulated device."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from argparse import Namespace
from pathlib import Path

import pytest
import torch

from gpu_check import driver, wheels

ROOT = Path(__file__).parent.parent
pytest.importorskip("triton")


def check_gpu(root, folder, *words):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    command = [root / "scripts/check-gpu", *words]
    environment = os.environ | {"PATH": path, "PIP_NO_INDEX": "1"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def findings(folder, status):
    report = json.loads((folder / "check-gpu.json").read_text())
    return [check for check in report["checks"] if check["status"] == status]


def test_a_broken_kernel_fails_it_and_is_named(tmp_path):
    for name in ("incbab", "kernels", "checker", "scripts", "tests"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    source = tmp_path / "kernels/incbab_kernels/cuda/walks.py"
    right = "side * tl.load(net[1] + neuron, valid, 0) - tl.load(slack + neuron, valid, 0)"
    assert right in source.read_text()
    source.write_text(source.read_text().replace(right, f"{right} + 1e-9"))
    done = check_gpu(tmp_path, tmp_path, "--simulated", "--short", "--steps", "kernels")
    assert done.returncode == 1 and "FAILED  kernels: tighten_kernel" in done.stdout
    assert [one["name"] for one in findings(tmp_path, "FAILED")] == [
        "tighten_kernel equals the reference"
    ]


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_without_a_gpu_it_fails_and_says_why(tmp_path):
    assert check_gpu(ROOT, tmp_path, "--steps", "machine").returncode == 1
    (failure,) = findings(tmp_path, "FAILED")
    assert failure["name"] == "card" and failure["reason"].endswith(("CUDA", "GPU is visible"))


STEP = """
import json, os, sys, time
def tell(**finding): print(json.dumps(finding), flush=True)
tell(name="first"); tell(name="first", status="ok"); tell(name="second")
{"machine": lambda: os.abort(), "kernels": lambda: time.sleep(100)}.get(sys.argv[1], int)()
tell(name="second", status="ok"); tell(name=None)
"""


def test_a_crash_or_a_hang_costs_only_the_rest_of_its_step(tmp_path, monkeypatch):
    (tmp_path / "gpu_check").mkdir()
    (tmp_path / "gpu_check/__init__.py").touch()
    (tmp_path / "gpu_check/runner.py").write_text(STEP)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(driver, "LIMITS", {"machine": 60, "kernels": 2, "costs": 60})
    monkeypatch.setattr(driver, "_WITHOUT_NUMBA", tuple(driver.LIMITS))
    out = tmp_path / "check-gpu.json"
    args = Namespace(out=out, simulated=False, short=False, wheels=tmp_path, steps=driver.LIMITS)
    assert driver.run(args) == 1
    crash, hang = findings(tmp_path, "FAILED")
    assert (crash["step"], crash["name"]) == ("machine", "second") and "-6" in crash["reason"]
    assert (hang["step"], hang["name"]) == ("kernels", "second") and "ran out" in hang["reason"]
    assert [one["step"] for one in findings(tmp_path, "ok")].count("costs") == 2


def test_it_overwrites_no_other_file(tmp_path):
    (tmp_path / "check-gpu.json").write_text("mine")
    done = check_gpu(ROOT, tmp_path, "--simulated")
    assert done.returncode == 2 and (tmp_path / "check-gpu.json").read_text() == "mine"


def test_only_missing_packages_are_unpacked_and_only_for_this_python(tmp_path, monkeypatch):
    carried = {"one": "absent_one", "two": "absent_two", "numpy": "numpy"}
    monkeypatch.setattr(wheels, "CARRIED", carried)
    own = f"cp3{sys.version_info.minor}"
    for name, tag in (("one", own), ("one", "cp27"), ("two", "cp27"), ("numpy", "py3")):
        with zipfile.ZipFile(tmp_path / f"{name}-1-{tag}-none-any.whl", "w") as wheel:
            wheel.writestr(f"{name}_{tag}.py", "")
    assert wheels.unpack_missing(tmp_path, tmp_path / "site") == ["absent_two"]
    assert [path.name for path in (tmp_path / "site").iterdir()] == [f"one_{own}.py"]
