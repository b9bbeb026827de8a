"""Trouble with Numba's cache costs a compilation, and never an answer."""

import errno
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching

from incbab_kernels.cpu import cache

SOURCE = """
from incbab_kernels.cpu.cache import cached_jit

@cached_jit()
def double(x):
    return 2 * x
"""
DAMAGE = {
    "empty": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "zeros": lambda data: bytes(len(data)),
    "one bit": lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:],
}


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives a function that imports a small kernel as a new process would."""
    (source := tmp_path / "small.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(cache, "folder", lambda: tmp_path / "__pycache__")

    def load():
        spec = importlib.util.spec_from_file_location("small", source)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "small", module)
        spec.loader.exec_module(module)
        assert module.double(21) == 42
        cache.mark_filled([module])
        return "loaded" if module.double.stats.cache_hits else "compiled"

    return load


@pytest.mark.parametrize(
    ("ending", "damage"),
    [*(("nbi", name) for name in ("empty", "cut", "zeros")), *(("nbc", name) for name in DAMAGE)],
)
def test_a_damaged_file_is_compiled_again(fresh, ending, damage):
    assert [fresh(), fresh()] == ["compiled", "loaded"] and cache.is_filled()
    (path,) = cache.folder().glob(f"*.{ending}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    if damage in ("empty", "cut"):  # seen in time to keep the compiler out of a time limit
        assert not cache.is_filled()
    assert [fresh(), fresh()] == ["compiled", "loaded"] and cache.is_filled()


def test_a_full_disk_leaves_the_cache_unfilled(fresh, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_save_data", full)
        assert fresh() == "compiled" and not cache.is_filled()
    assert [fresh(), fresh()] == ["compiled", "loaded"]


def test_the_command_answers_where_numba_is_switched_off():
    assets = Path(__file__).parent.parent / "incbab/assets"
    words = ["verify", assets / "digits.onnx", assets / "digits_small.vnnlib"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    answer = subprocess.check_output([sys.executable, "-m", "incbab", *words], env=environment)
    assert answer == b"unsat\n"
