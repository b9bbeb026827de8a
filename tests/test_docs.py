"""The manual's examples run, and its lists match the code."""

import re
import shlex
import subprocess
from dataclasses import fields
from pathlib import Path

import pytest

from incbab.base.options import Options
from incbab.cli.main import main
from incbab.network.importer.operators import OPERATORS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    (tmp_path / "incbab").mkdir()
    (tmp_path / "incbab/assets").symlink_to(ROOT / "incbab/assets")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, checkout):
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "console")], ids=lambda p: p.name)
def test_console_examples(page, checkout, capsys):
    examples = re.findall(
        r"^\$ incbab (.*)\n(?!\$)?([^$\n]*)", "".join(blocks(page, "console")), re.MULTILINE
    )
    assert examples
    for script in blocks(page, "sh"):
        if script.startswith("echo"):  # it makes a file for the commands that follow
            subprocess.run(script, shell=True, check=True)
    Path("variants.toml").write_text("".join(blocks(page, "toml")))
    for command, first_line in examples:
        assert main(shlex.split(command)) == 0
        assert capsys.readouterr().out.startswith(first_line)


def test_every_operator_and_option_is_listed():
    assert set(OPERATORS) <= set(re.findall(r"\w+", (ROOT / "docs/formats.md").read_text()))
    flags = set(re.findall(r"--(?:no-)?([\w-]+)", (ROOT / "docs/commands.md").read_text()))
    assert {option.name.replace("_", "-") for option in fields(Options)} <= flags


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
