"""The examples of the manual and the docstrings run, and the commands and links are real."""

import inspect
import re
import shlex
import textwrap
from pathlib import Path
from typing import NamedTuple

import pytest

from bdl.cli import _parser, main
from bdl.cli._commands import configure
from tests.helpers import ROOT
from tools import public_api

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))  # test_tutorials.py runs these
FENCE = re.compile(r"^([ >]*)(`{3,}|~{3,})([^`\n]*)\n(.*?)^\1\2", re.DOTALL | re.MULTILINE)
TESTED = re.compile(r'(python|sh|powershell|text)|(python|yaml) title="([\w.]+)"')
EXAMPLE = re.compile(r"^ *(Examples?:$|```|>>>)", re.MULTILINE)
IN_VENV = re.compile(r"^\.venv(/bin/|\\Scripts\\)")


class Block(NamedTuple):
    language: str
    file: str | None  # a block with a title is a file that the reader saves
    text: str


def read_blocks(text):
    for indent, _, info, content in FENCE.findall(text):
        tested = TESTED.fullmatch(info)
        assert tested, f"no test runs a block fenced {info!r}; the fences are {TESTED.pattern}"
        yield Block(tested[1] or tested[2], tested[3], re.sub(f"(?m)^{indent}", "", content))


def blocks(page, *languages):
    return [block for block in read_blocks(page.read_text("utf-8")) if block.language in languages]


def run_python(page, replacements=()):
    """Run a page's Python, with each (old, new) text replaced, and return its variables."""
    code = "\n".join(block.text for block in blocks(page, "python"))
    for old, new in replacements:
        assert old in code
        code = code.replace(old, new)
    namespace = {"__name__": "example"}
    exec(compile(code, page.name, "exec"), namespace)
    return namespace


def commands(block):
    lines = block.text.replace("\\\n", " ").splitlines()
    words = (shlex.split(IN_VENV.sub("", line), comments=True) for line in lines)
    return [parts[1:] for parts in words if parts[:1] == ["bdl"]]


def page_id(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


@pytest.mark.parametrize("page", [page for page in PAGES if page not in TUTORIALS], ids=page_id)
def test_examples_run_and_commands_parse(page, workplace):
    """A command runs if its config is a file that the page has made. The others take too long."""
    namespace = {"__name__": "example"}
    for block in blocks(page, "python", "yaml", "sh", "powershell"):
        if block.file:
            Path(block.file).write_text(block.text, "utf-8")
        elif block.language == "python":
            exec(compile(block.text, page.name, "exec"), namespace)
        else:
            for command, *args in commands(block):
                if any(arg.endswith(".yaml") and Path(arg).exists() for arg in args):
                    assert main([command, *args]) == 0
                else:
                    check_parses(command, args)
    assert "bdl" in namespace or not blocks(page, "python")


def check_parses(command, args):
    if command in ("check", "demo"):
        assert _parser().parse_args([command, *args]).command == command
    else:
        args = [re.sub(r"runs/(\w+)_0/config", r"configs/\1", arg) for arg in args]
        configure(
            command, [re.sub("^configs/", f"{ROOT.as_posix()}/bdl/configs/", a) for a in args]
        )


def docstrings_with_examples():
    """A method that several classes inherit is listed once."""
    names = {}
    for name, value in public_api.public_names():
        names.setdefault(value.__doc__, name)
        if inspect.isclass(value):
            for member, function in public_api.own_members(value).items():
                names.setdefault(function.__doc__, f"{name}.{member}")
    return [pytest.param(text, id=name) for text, name in names.items() if EXAMPLE.search(text)]


def run_examples(docstring):
    examples = list(read_blocks(inspect.cleandoc(docstring)))
    assert {example.language for example in examples} == {"python"}, "fence it as ```python"
    for example in examples:
        exec(compile(example.text, "docstring", "exec"), {"__name__": "example"})


@pytest.mark.parametrize("docstring", docstrings_with_examples())
def test_a_docstrings_examples_run(docstring, workplace):
    run_examples(docstring)


@pytest.mark.parametrize(
    ("example", "error"),
    [
        ("```python\n1 / 0\n```", ZeroDivisionError),
        ("```python\nx = 1\n```\n\n```python\nx\n```", NameError),
        (">>> 1 + 1", AssertionError),
    ],
)
def test_a_broken_example_in_a_docstring_fails(example, error):
    with pytest.raises(error):
        run_examples(f"A summary.\n\nExample:\n{textwrap.indent(example, '    ')}\n")


@pytest.mark.parametrize(
    "fence", ["```py", "```", "```Python", "~~~bash", "  ```pycon", "```yaml", "```python skip"]
)
def test_a_fence_that_would_not_run_is_refused(fence):
    with pytest.raises(AssertionError, match="no test runs"):
        list(read_blocks(f"Text.\n\n{fence}\nx = 1\n{fence.rstrip('Pabchiklmnopsty ')}\n"))


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
