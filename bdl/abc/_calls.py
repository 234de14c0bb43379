"""Calls a user's simulator or summary, whether it takes a batch of tensors or one NumPy array."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdl._devices import moved
from bdl._tensors import as_float

Batched = Callable[[Tensor], Tensor]


def _tensor(value: Any, like: Tensor) -> Tensor:
    if not isinstance(value, Tensor):
        value = torch.from_numpy(np.array(value))
    return moved(as_float(value), like.device)


def _together(function: Callable[[Any], Any]) -> Batched:
    return lambda batch: _tensor(function(batch), batch)


def _singly(function: Callable[[Any], Any]) -> Batched:
    def call(batch: Tensor) -> Tensor:
        results = [function(row) for row in batch.cpu().numpy()]
        arrays = [np.asarray(r.cpu() if isinstance(r, Tensor) else r) for r in results]
        if len(shapes := {array.shape for array in arrays}) > 1:
            raise ValueError(
                f"results must all have one shape, got {sorted(map(list, shapes))[:3]}"
            )
        return _tensor(np.stack(arrays), batch)

    return call


def as_batched(
    name: str,
    function: Callable[[Any], Any],
    batched: bool | None,
    trial: Tensor,
    shape: torch.Size | None,
) -> tuple[Batched, Tensor]:
    """`function` on batches, and its result for `trial`. `shape` is one result's, if known."""
    if not callable(function):
        raise ValueError(f"{name} must be a function, got {function!r}")
    problems, cause = [], None
    for together in (True, False) if batched is None else (batched,):
        call, label = (_together, "a batch") if together else (_singly, "one NumPy array")
        try:
            result = call(function)(trial.clone())
            # A function of one data set can return as many statistics as the trial has rows.
            single = result[:1] if shape is not None else call(function)(trial[:1])
        except Exception as error:
            if batched is not None:
                raise
            problems.append(f"for {label} it raised {type(error).__name__}: {error}")
            cause = cause or error
            continue
        wanted = single.shape[1:] if shape is None else shape
        if (result.shape, single.shape) == ((len(trial), *wanted), (1, *wanted)):
            return call(function), result
        found = list(result.shape if together else result.shape[1:])
        problems.append(f"for {label}{f' of {len(trial)}' * together} it gave shape {found}")
    goal = "statistics" if shape is None else f"data shaped like observed, {list(shape)},"
    raise ValueError(
        f"{name} must give {goal} for each row of its input; {'; '.join(problems)}"
    ) from cause
