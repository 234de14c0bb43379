"""The site builds without a warning, and holds what the pages on a Git host cannot."""

import json
import re

import pytest

from tests.helpers import ROOT
from tools import public_api

pytest.importorskip("mkdocs", reason="needs the docs extra")

from mkdocs.commands.build import build
from mkdocs.config import load_config
from mkdocs.exceptions import Abort


def build_site(folder, **settings):
    build(load_config(str(ROOT / "mkdocs.yml"), strict=True, site_dir=str(folder), **settings))
    return {p.relative_to(folder).as_posix(): p.read_text("utf-8") for p in folder.rglob("*.html")}


def build_page(folder, text):
    """A site of one page, in a repository that has a README and a config."""
    (folder / "docs/part").mkdir(parents=True)
    (folder / "docs/part/page.md").write_text(text, "utf-8")
    (folder / "README.md").write_text("# Home\n\n[A page](docs/part/page.md)")
    (folder / "run.yaml").write_text("name: <b>")
    hooks = ["tools/site/repository.py", "tools/site/formulas.py"]
    settings = {"nav": ["index.md", "part/page.md"], "plugins": [], "hooks": hooks}
    return build_site(folder / "site", docs_dir=str(folder / "docs"), **settings)


def test_the_site_has_every_public_name_and_needs_no_network(tmp_path):
    """One test, since each worker would build the site again."""
    pages = build_site(tmp_path)
    index = json.loads((tmp_path / "search/search_index.json").read_text("utf-8"))
    searchable = {entry["location"].partition("#")[2]: entry["text"] for entry in index["docs"]}
    public = dict(public_api.public_names())
    for name, value in public.items():
        assert searchable.get(name) or f"api/{name}.html" in pages, f"the reference lacks {name}"
        if isinstance(value, type):
            with_bases = [other for other in public if public[other] in value.__mro__]
            for member in public_api.own_members(value):
                assert any(searchable.get(f"{c}.{member}") for c in with_bases), (name, member)
    for name, html in pages.items():
        assert not re.search(r'<(script|link|img)[^>]*="(https?:)?//', html), name


def test_links_out_of_the_manual_lead_to_pages_of_the_site(tmp_path):
    text = "[Home](../../README.md#home), [config](../../run.yaml) and `f[0](../../run.yaml)`"
    pages = build_page(tmp_path, text)
    assert '<a href="part/page.html">A page' in pages["index.html"]
    assert '<a href="../index.html#home">Home' in pages["part/page.html"]
    assert '<a href="../source/run.yaml.html">config' in pages["part/page.html"]
    assert "<code>f[0](../../run.yaml)</code>" in pages["part/page.html"]
    assert "&lt;b&gt;" in pages["source/run.yaml.html"]


def test_formulas_become_mathml(tmp_path):
    html = build_page(tmp_path, "If $a < b$, then\n\n$$\n\\frac{a}{b}\n$$\n")["part/page.html"]
    assert re.findall(r'<math [^>]*display="(\w+)"', html) == ["inline", "block"]
    assert "<mfrac>" in html


@pytest.mark.parametrize("text", ["[a](../../gone.py)", "[a](#nowhere)", r"$\fraction{a}{b}$"])
def test_a_fault_in_a_page_fails_the_build(text, tmp_path):
    with pytest.raises(Abort, match="1 warning"):
        build_page(tmp_path, text)
