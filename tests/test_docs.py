"""The manual's examples run, and its commands and links are real."""

import re
import shlex

import pytest

from bdl.cli import _config, _parser
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert "bdl" in namespace


def test_commands_parse(monkeypatch):
    monkeypatch.chdir(ROOT)
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    words = [shlex.split(line.removeprefix(".venv/bin/"), comments=True) for line in lines]
    commands = [parts[1:] for parts in words if parts[:1] == ["bdl"]]
    assert commands
    for command, *args in commands:
        if command == "demo":
            assert _parser().parse_args([command, *args]).out
        else:
            args = [re.sub(r"runs/(\w+)_0/config", r"configs/\1", arg) for arg in args]
            _config.check_complete(command, _config.parse(_config.build_parser(command), args))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
