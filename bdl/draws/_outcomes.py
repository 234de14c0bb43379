"""A function of each single draw, and draws that are not finite."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from bdl._seeds import seeded, seeded_beyond_torch
from bdl._vmap import map_rows

_MOST_NAMED = 5


def _not_finite(values: Tensor) -> Tensor:
    """Which draws, [chain, draw], have an element that is NaN or infinite."""
    return ~values.isfinite().unsqueeze(-1).flatten(2).all(-1)


def warn_if_not_finite(values: Mapping[str, Tensor], consequence: str) -> None:
    # The sum is the quick test; only overflow or a bad value makes it fail.
    masks = {name: _not_finite(v) for name, v in values.items() if not v.sum().isfinite()}
    found = [
        f"{name} is NaN or infinite in {int(mask.sum())} of {mask.numel()} draws"
        for name, mask in masks.items()
        if mask.any()
    ]
    if found:
        more = [f"{len(found) - _MOST_NAMED} more variables"] * (len(found) > _MOST_NAMED)
        warnings.warn(f"{', and '.join(found[:_MOST_NAMED] + more)}. {consequence}", stacklevel=3)


class Watched(dict[str, Tensor]):
    """One draw, which notes the variables that are read from it."""

    def __init__(self, values: Mapping[str, Tensor], read: set[str]) -> None:
        super().__init__(values)
        self._read = read

    def __getitem__(self, name: str) -> Tensor:
        self._read.add(name)
        return super().__getitem__(name)


def _or_nan(outcome: Callable[[Any], Any], draw: dict[str, Tensor], like: Tensor) -> Tensor:
    """A distribution refuses a parameter that is NaN, which must not cost the other draws."""
    try:
        return torch.as_tensor(outcome(draw), device=like.device)
    except (ValueError, RuntimeError, OverflowError):
        return torch.full(like.shape, math.nan, device=like.device)


def of_each_draw(
    function: Callable[[dict[str, Tensor]], Any], values: Mapping[str, Tensor], seed: int | None
) -> Tensor:
    """The results as [chain, draw, ...]. A result that is a distribution is sampled."""

    def outcome(draw: dict[str, Tensor]) -> Any:
        result = function(draw)
        return result.sample() if isinstance(result, Distribution) else result

    first = next(iter(values.values()))
    spoiled = torch.stack([_not_finite(v).flatten().cpu() for v in values.values()]).any(0)
    apart = spoiled & ~spoiled.all()
    together, singly = (mask.nonzero()[:, 0] for mask in (~apart, apart))

    def take(rows: Tensor) -> dict[str, Tensor]:
        """Copies, so a function that writes to its argument cannot change the draws."""
        return {n: v.flatten(0, 1).index_select(0, rows.to(v.device)) for n, v in values.items()}

    with seeded(seed, first.device), seeded_beyond_torch(seed), torch.no_grad():
        results = map_rows(outcome, take(together))
        if not isinstance(results, Tensor):
            raise TypeError("the function must return one tensor or one distribution")
        if len(singly):
            columns = take(singly)
            draws = ({n: v[index] for n, v in columns.items()} for index in range(len(singly)))
            rest = torch.stack([_or_nan(outcome, draw, results[0]) for draw in draws])
            order = torch.cat([together, singly]).argsort().to(results.device)
            results = torch.cat([results, rest])[order]
    return results.unflatten(0, first.shape[:2])
