"""What is public in bdl. The API reference and the tests of the interface both read it here."""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any

import bdl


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


def fields(kind: type) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))
