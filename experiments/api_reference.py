"""Writes docs/api.md from the docstrings of the public names."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bdl
from bdl._files import write_text

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
HEAD = """\
# API reference

Built from the docstrings by `python -m experiments.api_reference`. Only the names here are public.
"""


def public_names() -> Iterator[tuple[str, Any]]:
    """Classes at the top level first, then each package followed by its members."""
    top = {name: getattr(bdl, name) for name in sorted([*bdl.__all__, "huggingface", "sklearn"])}
    yield from ((f"bdl.{n}", value) for n, value in top.items() if not inspect.ismodule(value))
    for name, module in top.items():
        if inspect.ismodule(module):
            yield f"bdl.{name}", module
            members = ((member, getattr(module, member)) for member in module.__all__)
            yield from (
                (f"bdl.{name}.{n}", value) for n, value in members if top.get(n) is not value
            )


def own_members(kind: type) -> dict[str, Any]:
    """The documented methods and properties that bdl itself defines."""
    members = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("bdl."):
            for name, value in vars(base).items():
                # torch wraps an optimizer's step when the first instance is made.
                value = inspect.unwrap(getattr(value, "__func__", value))
                wanted = inspect.isfunction(value) or isinstance(value, property)
                if wanted and value.__doc__ and not name.startswith("_"):
                    members[name] = value
    return members


def is_built_by_users(kind: type) -> bool:
    """Results are only read, so their constructors are no part of the interface."""
    results = (
        "Fit Approximation Marginal Estimate Difference Refined Summary Prediction Convergence"
    )
    results += " Reading Verdict ConjugateModel Predictive FlatTarget Probe Settings Error Warning"
    results += " Calibrated"
    return not kind.__name__.endswith(tuple(results.split()))


def parameters(function: Any) -> list[inspect.Parameter]:
    found = inspect.signature(function).parameters.values()
    return [p.replace(annotation=p.empty) for p in found if p.name not in ("self", "cls")]


def call(name: str, value: Any) -> str:
    if isinstance(value, property) or (inspect.isclass(value) and not is_built_by_users(value)):
        return name
    return f"{name}{inspect.Signature(parameters(value))}"


def prose(value: Any) -> str:
    text, _, arguments = inspect.cleandoc(value.__doc__).partition("Args:\n")
    arguments = re.sub(r"^ {4}(\w+):", r"- `\1`:", arguments, flags=re.MULTILINE)
    return (text + re.sub(r"^ {8}", "  ", arguments, flags=re.MULTILINE)).strip()


def fields(kind: type) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))


def render() -> str:
    parts = [HEAD, "## bdl\n"]
    for name, value in public_names():
        if inspect.ismodule(value):
            parts.append(f"## {name}\n\n{prose(value)}\n")
            continue
        parts.append(f"### {name}\n")
        if (line := call(short := name.rpartition(".")[2], value)) != short:
            parts.append(f"`{line}`\n")
        parts.append(f"{prose(value)}\n")
        if inspect.isclass(value):
            if not is_built_by_users(value) and fields(value):
                parts.append(f"Fields: {', '.join(f'`{field}`' for field in fields(value))}.\n")
            inherited = [
                own_members(b) for b in value.__mro__[1:] if b.__name__ in public_classes()
            ]
            for member, function in own_members(value).items():
                if not any(members.get(member) is function for members in inherited):
                    parts.append(f"**`.{call(member, function)}`** {prose(function)}\n")
    return "\n".join(parts)


def public_classes() -> set[str]:
    return {value.__name__ for _, value in public_names() if inspect.isclass(value)}


if __name__ == "__main__":
    write_text(PAGE, render())
