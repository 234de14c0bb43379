"""Chooses the back end of each batch."""

import functools
from typing import Any

from bdl import _numba
from bdl.optim import _generic, _state
from bdl.optim._batch import Backend, Batch
from bdl.optim._options import Group

_NAMES = {"bdl.optim._fused": "numba", "bdl.optim._triton": "triton"}


def name(backend: Any) -> str:
    return _NAMES.get(backend.__name__, "generic")


@functools.cache
def _numba_backend() -> Backend:
    if not _numba.is_enabled():
        return _generic
    from bdl.optim import _fused  # a GPU run never pays for importing numba

    return _fused


def assign(group: Group, batches: list[Batch]) -> None:
    """Give each batch its back end, and note in the group which noise its chain now has."""
    is_new = not any(state["step"] for batch in batches for state in batch.states)
    for batch in batches:
        batch.backend = _numba_backend() if group["fused"] and batch.on_cpu else _generic
        if not batch.weights[0].is_cpu:
            if is_new:
                _state.set_version(group, on_device=True)
            batch.whole_draws = _state.has_earlier_noise(group)
