"""Runs code that was written for one point on many at once."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from bdl._devices import CPU
from bdl._hidden_state import HiddenState, entropy_requests
from bdl._nested import map_tensors
from bdl._seeds import seeded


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


def _numbers_in(result: Any) -> list[np.ndarray]:
    found: list[np.ndarray] = []

    def note_other(item: Any) -> None:
        if isinstance(item, int | float | np.number | np.bool_ | np.ndarray):
            found.append(np.array(item, dtype=float))

    map_tensors(lambda t: found.append(t.detach().cpu().double().numpy()), result, note_other)
    return found


def _agree(first: Any, second: Any) -> bool:
    # Not exactly, since a GPU may add in another order each time.
    return all(
        a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)
        for a, b in zip(_numbers_in(first), _numbers_in(second), strict=True)
    )


def uses_hidden_randomness(call: Callable[[], Any]) -> bool:
    """Whether `call` draws noise that vmap cannot see, and would so give to every row alike.

    That is any noise but that of torch's global generators, and anything else that changes the
    result from call to call. It makes three calls, and leaves the generators as they were.
    """
    start = HiddenState(call)
    try:
        with seeded(0, CPU):
            call()  # a first call may import modules and fill caches
        with seeded(0, CPU), entropy_requests() as requests:
            first = call()
        with seeded(0, CPU):
            return bool(requests) or start.noise_was_drawn() or not _agree(first, call())
    finally:
        start.restore_generators()


class RowMap:
    """Stacks `function` of each row of a tensor or of a dict of tensors, with vmap if possible.

    vmap calls a function once for many rows. One that has hidden randomness or side effects, which
    its first rows show, is therefore called row by row.
    """

    def __init__(self, function: Callable[[Any], Any], *, chunk_size: int | None = 256) -> None:
        self._function, self._chunk_size = function, chunk_size
        self._may_vectorise: bool | None = None

    def _at(self, rows: Any, index: int) -> Any:
        return self._function(map_tensors(lambda column: column[index].clone(), rows))

    def _probe(self, rows: Any, results: list[Any]) -> bool:
        """Whether the function is pure. The loop goes on from `results`, so no row runs twice."""
        results.append(self._at(rows, 0))  # a first call may import modules and fill caches
        state = HiddenState(self._function)
        with entropy_requests() as requests:
            results.append(self._at(rows, 1))
        if requests or state.noise_was_drawn() or state.objects_changed():
            return False
        with seeded(0, CPU):
            return _agree(results[1], self._at(rows, 1))

    def __call__(self, rows: Any) -> Any:
        count = len(next(iter(rows.values())) if isinstance(rows, dict) else rows)
        results: list[Any] = []
        with trying(), validation(False):
            if self._may_vectorise is None and count > 1:
                self._may_vectorise = self._probe(rows, results)
            if self._may_vectorise:
                return torch.vmap(self._function, chunk_size=self._chunk_size)(rows)
        results += [self._at(rows, index) for index in range(len(results), count)]
        if isinstance(results[0], dict):
            return {key: _stack([result[key] for result in results]) for key in results[0]}
        return _stack(results)


def _stack(results: list[Any]) -> torch.Tensor:
    return torch.stack([torch.as_tensor(result) for result in results])


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """One use of a `RowMap`. Keep the object instead, where the same function is mapped often."""
    return RowMap(function)(rows)
