"""Calls a user's simulator or summary, whether it takes a batch of tensors or one at a time."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdl._devices import moved
from bdl._hidden_state import HiddenState, entropy_requests
from bdl._seeds import seeded
from bdl._vmap import trying

Function = Callable[[Any], Any]

_COPIES = 16  # that many equal results, twice over, are no chance


class ShapeError(ValueError):
    """A result has the wrong shape."""


@dataclasses.dataclass
class Outcomes:
    values: Tensor  # of the rows that did not raise
    errors: dict[int, Exception]  # by row
    unrepeated: Exception | None = None  # what the batch raised, if none of its rows did


@dataclasses.dataclass
class Call:
    """One way to call a function. `split` makes its arguments, and is `None` for whole batches."""

    manner: str
    function: Function
    read: Callable[[Any], Any]  # from a result to a tensor or an array
    split: Callable[[Tensor], Iterable[Any]] | None = None
    shape: tuple[int, ...] | None = None  # of one result, once it is known
    row_by_row: bool = False

    def _check(self, found: tuple[int, ...], wanted: tuple[int, ...]) -> None:
        if found != wanted:
            raise ShapeError(f"it gave shape {list(found)}, not {list(wanted)}")

    def _together(self, batch: Tensor) -> Tensor:
        # A copy, since the function may work in place.
        result = self.read(self.function(batch.clone()))
        if not isinstance(result, Tensor):
            result = torch.from_numpy(np.array(result))
        shape = result.shape[1:] if self.shape is None else self.shape
        if len(batch) == 1 and self.shape is not None and result.numel() == np.prod(shape):
            result = result.reshape(1, *shape)  # it may have been squeezed
        self._check(result.shape, (len(batch), *shape))
        return moved(result, batch.device)

    def _one(self, argument: Any) -> np.ndarray:
        result = self.read(self.function(argument))
        # A copy, since the function may write its next result in the same place.
        array = result.numpy(force=True).copy() if isinstance(result, Tensor) else np.array(result)
        self._check(array.shape, array.shape if self.shape is None else self.shape)
        return array

    def strictly(self, batch: Tensor) -> Tensor:
        """The results, or the first error."""
        if self.split is None:
            return self._together(batch)
        return _stacked([self._one(argument) for argument in self.split(batch)], batch)

    def __call__(self, batch: Tensor) -> Outcomes:
        if self.split is not None:
            arrays, errors = _each(self._one, self.split(batch))
            return Outcomes(_stacked(arrays, batch), errors)
        raised = None
        if not self.row_by_row and len(batch) > 1:
            try:
                return Outcomes(self._together(batch), {})
            except Exception as error:
                # Not half by half: repeated tries would hide failures that come by chance.
                raised = error
        rows, errors = _each(self._together, batch.split(1))
        return Outcomes(torch.cat(rows) if rows else batch[:0], errors, None if errors else raised)


def _each(function: Function, arguments: Iterable[Any]) -> tuple[list[Any], dict[int, Exception]]:
    results: list[Any] = []
    errors: dict[int, Exception] = {}
    for index, argument in enumerate(arguments):
        try:
            results.append(function(argument))
        except Exception as error:
            # Only the first is quoted, and a traceback keeps its frames' arrays alive.
            errors[index] = error.with_traceback(None) if errors else error
    return results, errors


def _stacked(arrays: list[np.ndarray], batch: Tensor) -> Tensor:
    return moved(torch.from_numpy(np.array(arrays)), batch.device) if arrays else batch[:0]


def numpy_rows(batch: Tensor) -> np.ndarray:
    return batch.numpy(force=True).copy()


class _Noise:
    """The present state of torch's generator on the CPU, and of all others that are in reach."""

    def __init__(self, function: Function) -> None:
        self.hidden, self._own = HiddenState(function), torch.get_rng_state()

    def has_moved(self) -> bool:
        return not self._own.equal(torch.get_rng_state()) or self.hidden.noise_was_drawn()


def watched(call: Call, batch: Tensor) -> tuple[Tensor, bool, bool]:
    """The results, whether they drew any noise, and whether some of it was not torch's own."""
    start = _Noise(call.function)
    # A manner that the function was not written for may well draw warnings.
    with warnings.catch_warnings(action="ignore"), entropy_requests() as requests:
        results = call.strictly(batch)
    hidden = bool(requests) or start.hidden.noise_was_drawn()
    # Noise on a GPU leaves the CPU's generator as it was.
    return results, hidden or start.has_moved() or not batch.is_cpu, hidden


def shares_noise(call: Call, row: Tensor, most_rows: int) -> bool:
    """Whether some noise is drawn once for a whole batch, as in `theta + torch.randn(2)`."""
    copies = row.expand(max(2, min(_COPIES, most_rows)), *row.shape)
    with trying():
        with leaving_no_trace(call, row.device):
            first, second = call.strictly(copies), call.strictly(copies)
        constant = (first == first[0]).all(0) & (second == second[0]).all(0)
        if (constant & (first[0] != second[0])).any():
            return True
        # Noise that seldom changes the result shows only in how much of it is drawn.
        return bool(constant.all()) and draw_alike(call, copies[:1], call, copies)
    return False


def draw_alike(first: Call, rows: Tensor, second: Call, other_rows: Tensor) -> bool:
    """Whether two calls of a function both draw noise, and exactly as much of it."""
    with leaving_no_trace(first, rows.device):
        start = _Noise(first.function)
        first(rows)
        is_noisy, end = start.has_moved(), _Noise(first.function)
    with leaving_no_trace(second, rows.device):
        second(other_rows)
        return is_noisy and not end.has_moved()


@contextlib.contextmanager
def leaving_no_trace(call: Call, device: torch.device) -> Iterator[None]:
    """Put back the generators that the function draws on, so that a probe changes no run."""
    state = HiddenState(call.function)
    try:
        with seeded(0, device):
            yield
    finally:
        state.restore_generators()


def refusal(name: str, goal: str, errors: dict[str, Exception]) -> ValueError:
    """The error for a function that works in no manner."""
    problems = "; ".join(f"for {manner} {described(error)}" for manner, error in errors.items())
    refused = ValueError(f"{name} must give {goal} for each row of its input; {problems}")
    refused.__cause__ = next(iter(errors.values()))
    return refused


def described(error: Exception) -> str:
    if isinstance(error, ShapeError):
        return str(error)
    return f"it raised {type(error).__name__}: {error}"
