"""From whatever a fit returns to a few nearly independent draws, and to ranks among them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from bdl._devices import moved
from bdl._reading import is_frame, split_frame
from bdl._tensors import Tensors
from bdl.diagnostics import mixing

_MOST_WATCHED = 30  # elements whose effective size is measured
_ROUNDINGS = 4  # within which two values are tied


class MismatchError(ValueError):
    """The fit's result does not suit the prior. That is a slip in the call, not a failed fit."""


def _laid_out(name: str, value: Any, truth: Tensor) -> Tensor:
    """Draws as [chain, draw, *shape], from that or from [draw, *shape]."""
    draws = value.detach() if isinstance(value, Tensor) else torch.as_tensor(np.array(value))
    own = [size for size in truth.shape if size != 1]
    for leading in (2, 1):
        fits = [size for size in draws.shape[leading:] if size != 1] == own
        # Draws [draw, 1] of a variable with one element are one chain, and not many of one draw.
        if fits and draws.ndim >= leading and draws.shape[leading - 1] > leading - 1:
            return draws.reshape(-1, draws.shape[leading - 1], *truth.shape)
    raise MismatchError(
        f"the prior's {name!r} has shape {list(truth.shape)}, and fit gave {list(draws.shape)}: "
        "return draws as [draw, *shape] or as [chain, draw, *shape]"
    )


class Posterior:
    """The draws of the variables that a fit's result shares with the truth."""

    def __init__(self, result: Any, truth: Tensors, most: int) -> None:
        if is_frame(result):  # whose own sample method draws rows
            result = dict(split_frame(result))
        self._most, self._are_independent = most, hasattr(result, "sample")
        if self._are_independent:
            result = result.sample((most,) if isinstance(result, Distribution) else most)
        if hasattr(result, "__array__") and not hasattr(result, "keys") and len(truth) == 1:
            result = dict.fromkeys(truth, result)
        if not isinstance(result, Mapping):
            raise MismatchError(
                "fit must return Draws, an object with a sample method, or a dict of draws or of "
                f"distributions; got {type(result).__name__}"
            )
        if not (shared := {name: result[name] for name in truth if name in result}):
            raise MismatchError(
                f"fit gave {list(result)}, and the prior {list(truth)}: use the same names"
            )
        self._are_independent |= all(isinstance(v, Distribution) for v in shared.values())
        self._chains = {
            name: _laid_out(
                name, v.sample((most,)) if isinstance(v, Distribution) else v, truth[name]
            )
            for name, v in shared.items()
        }
        if len({draws.shape[:2] for draws in self._chains.values()}) > 1:
            raise MismatchError("fit must give the same number of draws of each variable")
        if not any(draws.isfinite().any() for draws in self._chains.values()):
            raise FloatingPointError("every draw is NaN or infinite")
        self._stats = getattr(result, "stats", {})
        self.labels = {
            name: dims
            for name, dims in getattr(result, "labels", {}).items()
            if name in shared and shared[name].shape[2:] == truth[name].shape
        }

    def _weights(self, count: int) -> np.ndarray:
        if "log_weight" in self._stats:
            weights = self._stats["log_weight"].cpu().double().flatten().softmax(0).numpy()
        elif "weight" in self._stats:
            weights = self._stats["weight"].cpu().double().flatten().numpy()
        else:
            weights = np.ones(count)
        return weights / weights.sum()

    def _effective_size(self, weights: np.ndarray) -> float:
        columns = [draws.unsqueeze(-1).flatten(2).cpu().double() for draws in self._chains.values()]
        table = torch.cat(columns, -1)
        table = table[..., :: math.ceil(table.shape[-1] / _MOST_WATCHED)].nan_to_num(0, 0, 0)
        if (table != table.round()).any():  # so equal draws are copies, as resampling makes them
            _, groups = np.unique(table.flatten(0, 1).numpy(), axis=0, return_inverse=True)
            weights = np.bincount(groups.ravel(), weights)
        size = 1 / np.square(weights).sum()
        if table.shape[1] < mixing.MIN_DRAWS:
            return size
        sizes = torch.cat([mixing.ess(table), mixing.ess(table, method="tail")])
        return min(size, sizes.nan_to_num(math.inf).min().item())

    def thinned(self) -> Tensors:
        """Evenly spaced draws [draw, *shape]: as many as are effective, up to the limit."""
        pooled = {name: draws.flatten(0, 1) for name, draws in self._chains.items()}
        weights = self._weights(len(next(iter(pooled.values()))))
        size = len(weights) if self._are_independent else self._effective_size(weights)
        count = max(1, min(self._most, round(size)))
        marks = (np.arange(count) + torch.rand((), device="cpu").item()) / count
        rows = torch.from_numpy(np.searchsorted(weights.cumsum()[:-1], marks, side="right"))
        return {name: draws[rows.to(draws.device)] for name, draws in pooled.items()}


def with_truth_first(truth: Tensor, draws: Tensor) -> Tensor:
    """Both in the type of the fit, so that they are rounded alike, and where the truth is."""
    draws = moved(draws, truth.device)
    return torch.cat([(truth.to(draws.dtype) if draws.is_floating_point() else truth)[None], draws])


def in_type_of(truth: Tensor, values: Tensor) -> Tensor:
    """The user's functions are written for the prior's types. Fractions stay fractions."""
    converted = values.to(truth.dtype)
    return converted if truth.is_floating_point() or (converted == values).all() else values


def rank_of_first(values: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """For each element, the first value's rank on a scale from 0 to 1, and whether all are tied.

    The rank is spread evenly over its ties and its own step, which makes it exactly uniform for
    any number of exchangeable values. NaN counts as the largest value.
    """
    tolerance = _ROUNDINGS * torch.finfo(values.dtype).eps if values.is_floating_point() else 0
    table = values.unsqueeze(-1).flatten(1).cpu().double().nan_to_num(math.inf, math.inf, -math.inf)
    is_tied = torch.isclose(table, table[0], rtol=tolerance, atol=0)
    below = ((table < table[0]) & ~is_tied).sum(0)
    rank = (below + torch.rand_like(table[0]) * is_tied.sum(0)) / len(table)
    return rank.numpy(), is_tied.all(0).numpy()
