"""A MkDocs hook that writes a page of the API reference for each public package.

A page only names its objects, and mkdocstrings fills in their signatures and docstrings.
"""

import inspect
import json
from collections.abc import Iterator
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import bdl
from tools import public_api

_SECTION = "API reference"  # in the navigation of mkdocs.yml
_PUBLIC = {"bdl": bdl} | dict(public_api.public_names())
_PACKAGES = [name for name, value in _PUBLIC.items() if inspect.ismodule(value)]


def on_config(config: MkDocsConfig) -> None:
    section = next(entry[_SECTION] for entry in config.nav if _SECTION in entry)
    section += [{package: f"api/{package}.md"} for package in _PACKAGES]


def on_files(files: Files, *, config: MkDocsConfig) -> Files:
    for package in _PACKAGES:
        files.append(File.generated(config, f"api/{package}.md", content=_page(package)))
    files.src_uris["api/index.md"].content_string += _table("Package", _PACKAGES)
    return files


def _page(package: str) -> str:
    names = [n for n in _PUBLIC if n.rpartition(".")[0] == package and n not in _PACKAGES]
    exported = [getattr(_PUBLIC[package], name) for name in _PUBLIC[package].__all__]
    # A package may also export names that the page of bdl itself describes.
    listed = [n for n, value in _PUBLIC.items() if value in exported and n not in _PACKAGES]
    heading = _directive(package, heading_level=1)
    entries = [entry for name in names for entry in _entries(name, _PUBLIC[name])]
    return "\n".join([heading, _table("Name", listed), *entries])


def _table(heading: str, names: list[str]) -> str:
    rows = (f"| [`{name}`][{name}] | {_summary(_PUBLIC[name])} |\n" for name in names)
    return f"\n| {heading} | Summary |\n|---|---|\n{''.join(rows)}"


def _summary(value: Any) -> str:
    return value.__doc__.strip().splitlines()[0]


def _directive(name: str, **options: Any) -> str:
    return f"::: {name}\n    options: {json.dumps(options)}\n"


def _entries(name: str, value: Any) -> Iterator[str]:
    if not inspect.isclass(value):
        yield _directive(name)
        return
    is_built = public_api.is_built_by_users(value)
    yield _directive(name, merge_init_into_class=is_built)
    fields = [f"`{field}`" for field in public_api.fields(value) if not field.startswith("_")]
    if fields and not is_built and "Attributes:" not in value.__doc__:
        yield f"Fields: {', '.join(fields)}.\n"
    # What a class inherits from a public class is described there.
    bases = [public_api.own_members(b) for b in value.__mro__[1:] if b in _PUBLIC.values()]
    for member, function in public_api.own_members(value).items():
        if not any(base.get(member) is function for base in bases):
            yield _directive(
                f"{name}.{member}",
                heading_level=3,
                show_root_full_path=False,
                separate_signature=not isinstance(function, property),
            )
