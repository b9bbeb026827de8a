"""The packages that a GPU node is likely to lack, carried along as wheels."""

import subprocess
import sys
import zipfile
from importlib.util import find_spec
from pathlib import Path

# The name of each distribution's wheel, and of the module that shows it to be installed.
CARRIED = {
    "highspy": "highspy",
    "python_sat": "pysat",
    "six": "six",
    "rich": "rich",
    "markdown_it_py": "markdown_it",
    "mdurl": "mdurl",
    "pygments": "pygments",
}
_PYTHONS = ("3.11", "3.12", "3.13", "3.14")  # the node's may differ from this machine's
_PLATFORMS = ("2014", "_2_17", "_2_24", "_2_26", "_2_27", "_2_28")


def prepare(folder: Path, constraints: Path) -> int:
    """For Linux on x86-64, at the versions that we test. Gives an exit status."""
    for version in _PYTHONS:
        command = [sys.executable, "-m", "pip", "download", "--quiet", "--dest", str(folder)]
        command += ["--no-deps", "--only-binary", ":all:", "--constraint", str(constraints)]
        command += ["--python-version", version]
        command += [f"--platform=manylinux{tag}_x86_64" for tag in _PLATFORMS]
        if subprocess.run([*command, *CARRIED]).returncode:
            print(f"check-gpu: pip could not fetch the wheels for {version}", file=sys.stderr)
            return 1
    size = sum(wheel.stat().st_size for wheel in folder.glob("*.whl"))
    print(f"{folder} holds {size / 2**20:.0f} MiB of wheels; take it along with the checkout")
    return 0


def _wheel_of(name: str, folder: Path) -> Path | None:
    """The one that was fetched last, of those that suit this Python."""
    tags = ("py3", "py2.py3", f"cp{sys.version_info.major}{sys.version_info.minor}")
    wheels = [
        wheel
        for wheel in folder.glob("*.whl")
        if wheel.name.lower().startswith(f"{name}-") and wheel.stem.split("-")[-3] in tags
    ]
    return max(wheels, key=lambda wheel: wheel.stat().st_mtime, default=None)


def unpack_missing(folder: Path, target: Path) -> list[str]:
    """Into `target`, for the module path; this needs no pip. Gives the modules still missing."""
    missing = []
    for name, module in CARRIED.items():
        if find_spec(module):
            continue
        if wheel := _wheel_of(name, folder):
            with zipfile.ZipFile(wheel) as archive:
                archive.extractall(target)
        else:
            missing.append(module)
    return missing
