"""What a user is told, or given, when the machine lacks something."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from incbab import InputError, Session
from incbab.network.converted import ConvertedModel, _library
from incbab.network.load import load_network

ROOT = Path(__file__).parent.parent
DIGITS = ROOT / "incbab/assets/digits.onnx"
# Runs `-c` code as if it were another version, and only logs `-m` commands.
STAND_IN = """#!{python} -S
import os, shutil, sys, types
with open({log!r}, "a") as log:
    print({name!r}, *sys.argv[1:3], file=log)
if sys.argv[1] == "-c":
    sys.version_info = {version!r}
    for module in ("pip", "ensurepip"):
        sys.modules[module] = types.ModuleType(module) if {pip} else None
    exec(sys.argv[2])
elif sys.argv[2] == "venv":
    os.makedirs(sys.argv[-1] + "/bin", exist_ok=True)
    shutil.copy(sys.argv[0], sys.argv[-1] + "/bin/python")
"""


class Machine:
    """A copy of the scripts, and a PATH with no Python but the stand-ins."""

    def __init__(self, folder):
        self.folder, self.log = folder, folder / "log"
        for name in ("scripts", "vnncomp"):
            shutil.copytree(ROOT / name, folder / name)
        for name in ("pyproject.toml", "constraints.txt"):
            shutil.copy(ROOT / name, folder)
        (folder / "bin").mkdir()
        for tool in ("bash", "cat", "cksum", "dirname", "grep"):
            (folder / "bin" / tool).symlink_to(shutil.which(tool))
        self.add("bin/python3", 10)

    def add(self, name, minor, level="final", pip=True):
        path, version = self.folder / name, (3, minor, 0, level, 0)
        path.parent.mkdir(parents=True, exist_ok=True)
        facts = {"python": sys.executable, "log": str(self.log), "version": version, "pip": pip}
        path.write_text(STAND_IN.format(name=path.name, **facts))
        path.chmod(0o755)

    def install(self, **variables):
        command = [self.folder / "vnncomp/install_tool.sh", "v1"]
        variables["PATH"] = str(self.folder / "bin")
        return subprocess.run(command, env=variables, capture_output=True, text=True, timeout=60)


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize("leftover", [False, True])
def test_a_later_python_is_found_beside_an_old_one(machine, leftover):
    machine.add("bin/python3.13", 13, pip=False)
    machine.add("bin/python3.12", 12)
    if leftover:
        machine.add(".venv/bin/python", 10)
    assert machine.install().returncode == 0
    steps = [line for line in machine.log.read_text().splitlines() if " -m " in line]
    modules = "venv", "pip", "pip", "compileall", "incbab_kernels.warm"
    assert steps == [f"python3.12 -m {module}" for module in modules]


def test_without_a_suitable_python_it_says_what_to_install(machine):
    machine.add("bin/python3.11", 11, level="candidate")
    result = machine.install()
    assert result.returncode == 1 and "apt install python3.12-venv" in result.stderr
    assert not (machine.folder / ".venv").exists()


def test_a_bare_image_gets_the_venv_package(machine):
    machine.add("bin/python3", 12, pip=False)
    machine.add("complete", 12)
    copy = f"{shutil.which('cp')} {machine.folder}/complete {machine.folder}/bin/python3"
    for name in ("sudo", "apt-get"):
        (machine.folder / "bin" / name).write_text(f'#!/bin/sh\necho "$@"\n{copy}\n')
        (machine.folder / "bin" / name).chmod(0o755)
    result = machine.install()
    assert result.returncode == 0 and "install -y python3-venv" in result.stdout


def test_a_named_python_is_used_or_refused(machine):
    machine.add("bin/python3.12", 12)
    machine.add("bin/newest", 99)
    assert "Tried: python3\n" in machine.install(PYTHON="python3").stderr
    assert machine.install(PYTHON="newest").returncode == 0
    assert "newest -m venv" in machine.log.read_text()


@pytest.mark.parametrize(
    ("present", "advice"),
    [
        ("", "install onnx2torch from PyPI and auto_LiRPA from its GitHub"),
        ("onnx2torch", "install auto_LiRPA from its GitHub"),
        ("auto_LiRPA", "install onnx2torch from PyPI;"),
    ],
)
def test_a_second_opinion_names_what_it_lacks(present, advice, monkeypatch):
    monkeypatch.setattr("incbab.engines.fallback.find_spec", lambda name: name == present)
    with pytest.raises(InputError, match=advice):
        Session(DIGITS, engine="auto_lirpa")


def test_a_library_that_does_not_import_is_not_the_models_fault(tmp_path, monkeypatch):
    (tmp_path / "onnx2torch.py").write_text("raise RuntimeError('no such operator')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "onnx2torch", raising=False)
    _library.cache_clear()
    with pytest.raises(InputError, match=r"^onnx2torch is installed, but .*no such operator"):
        ConvertedModel(load_network(DIGITS), "")
