"""The manual's examples run, and its lists match the code."""

import re
import shlex
import subprocess
import sys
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
    """A comment after a `print` is what it prints, with `...` for anything."""
    code = "\n".join(blocks(page, "python"))
    lines = code.splitlines()

    def checked_print(*values):
        _, _, promised = lines[sys._getframe(1).f_lineno - 1].partition("  # ")
        pattern = ".*".join(map(re.escape, promised.split("...")))
        assert re.fullmatch(pattern, " ".join(map(str, values)).strip()), values

    exec(code, {"print": checked_print})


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
    tables = (ROOT / "docs/commands.md").read_text() + (ROOT / "docs/options.md").read_text()
    flags = set(re.findall(r"--(?:no-)?([\w-]+)", tables))
    assert {option.name.replace("_", "-") for option in fields(Options)} <= flags


def anchors(page):
    """Of its headings, as GitHub makes them."""
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_first_page_lists_every_other():
    listed = re.findall(r"^\|.*", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"docs/([\w-]+\.md)", "".join(listed))) == {p.name for p in PAGES[1:]}
