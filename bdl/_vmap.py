"""Runs code that was written for one point on many at once."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.distributions import Distribution


@contextlib.contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Switch the argument checks of distributions, which branch on values and so cannot batch."""
    previous = Distribution._validate_args
    pyro: Any = sys.modules.get("pyro")
    try:
        with pyro.validation_enabled(enabled) if pyro else contextlib.nullcontext():
            Distribution.set_default_validate_args(enabled)
            yield
    finally:
        Distribution.set_default_validate_args(previous)


@contextlib.contextmanager
def trying() -> Iterator[None]:
    """Any failure only rules out a route. A real fault in the model shows again in the loop."""
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        yield


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """Stack `function` of each row of a tensor or of a dict of tensors, with vmap if possible."""
    with trying(), validation(False):
        return torch.vmap(function, chunk_size=256)(rows)
    if isinstance(rows, dict):
        rows = [dict(zip(rows, values, strict=True)) for values in zip(*rows.values(), strict=True)]
    results = [function(row) for row in rows]
    if isinstance(results[0], dict):
        return {key: torch.stack([torch.as_tensor(r[key]) for r in results]) for key in results[0]}
    return torch.stack([torch.as_tensor(result) for result in results])
